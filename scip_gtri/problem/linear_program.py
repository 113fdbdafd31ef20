"""The one way to HiGHS, which solves the LPs that we need outside SCIP."""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from scip_gtri.problem.qcqp import Box, Qcqp
from scip_gtri.support.arrays import Floats, Ints
from scip_gtri.support.loading import current_loading
from scip_gtri.support.sparse import Entries, Sparse
from scip_gtri.support.waiting import told_if_left

_ITERATIONS_PER_LINE = 20
"""An LP gets this many iterations per row and column; the simplex method needs about one unless it cycles."""
_WORK_BETWEEN_POLLS = 1e5
_BY_ROWS, _MINIMISE, _DUAL, _PRIMAL = 2, 1, 1, 4
"""HiGHS's codes for a matrix's format, the sense, and the two simplex methods."""


class LpSolution(NamedTuple):
    x: Floats
    value: float
    multipliers: Floats
    """Of the rows: positive on a lower side and negative on an upper one."""


@cache
def _load_highs() -> Any:
    with current_loading.get()():
        import highspy

    return highspy


class Simplex:
    """Solves one LP after another, each from the last one's basis if their shapes agree."""

    def __init__(self, stopped: Callable[[], bool]) -> None:
        self._highs, self._stopped, self._shape = _load_highs().Highs(), stopped, (0, 0)
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("presolve", "off")  # it can loop forever on an unbounded LP
        self._highs.setOptionValue("simplex_dual_edge_weight_strategy", 1)  # Devex, whose weights cost no start-up
        self.work = self._entries = 0.0
        self._is_loaded = False

    def load(self, rows: Entries, lhs: Floats, rhs: Floats, box: Box, cost: Floats) -> None:
        highs, shape = self._highs, (len(cost), len(lhs))
        basis = highs.getBasis() if shape == self._shape else None
        self._shape, self._entries = shape, len(rows.data)
        self.work += 300 + 0.1 * self._entries + 0.5 * sum(shape)
        self._is_loaded = bool(
            np.isfinite(rows.data).all() and np.isfinite(cost).all() and not np.isnan([lhs, rhs]).any()
        )
        if self._is_loaded:
            sizes, continuous = (*shape, self._entries), np.zeros(len(cost), np.int32)
            status = highs.passModel(*sizes, _BY_ROWS, _MINIMISE, 0.0, cost, *box, lhs, rhs, *rows, continuous)
            self._is_loaded = status != _load_highs().HighsStatus.kError
        if self._is_loaded and basis is not None and basis.valid:
            highs.setBasis(basis)
        highs.setOptionValue("simplex_strategy", _DUAL)

    def load_problem(self, linear: Qcqp) -> None:
        first = linear.start[1]
        rows = Entries((linear.start[1:] - first).astype(np.int32), linear.left[first:], linear.coef[first:])
        cost = np.bincount(linear.left[:first], linear.coef[:first], linear.size).astype(float)
        self.load(rows, linear.lhs[1:], linear.rhs[1:], linear.box, cost)

    def change_cost(self, cost: Floats) -> None:
        if self._is_loaded:
            self._highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
            self._highs.setOptionValue("simplex_strategy", _PRIMAL)

    def fix(self, columns: Ints, values: Floats) -> None:
        if self._is_loaded:
            self._highs.changeColsBounds(len(columns), columns.astype(np.int32), values, values)

    def solve(self, work: float = np.inf) -> LpSolution | None:
        """None unless it ends optimal, within about this much work."""
        highs, statuses = self._highs, _load_highs().HighsModelStatus
        each = 5 + 0.012 * sum(self._shape) + 0.001 * self._entries
        left = min(1000 + _ITERATIONS_PER_LINE * sum(self._shape), work / each)
        highs.setOptionValue("simplex_iteration_limit", chunk := max(int(min(_WORK_BETWEEN_POLLS / each, left)), 100))
        while self._is_loaded and left > 0 and not self._stopped():
            highs.run()
            left -= chunk
            self.work += 100 + 0.5 * sum(self._shape) + 0.05 * self._entries
            self.work += each * max(highs.getInfo().simplex_iteration_count, 0)
            if highs.getModelStatus() == statuses.kOptimal:
                found = highs.getSolution()
                return LpSolution(np.array(found.col_value), highs.getObjectiveValue(), np.array(found.row_dual))
            if highs.getModelStatus() != statuses.kIterationLimit:
                break
        return None

    def reduced_costs(self) -> Floats:
        """At the last LP's solution."""
        return np.array(self._highs.getSolution().col_dual)

    def ray(self) -> Floats:
        """Multipliers that show the last LP to be infeasible; zeros if there are none."""
        is_infeasible = self._is_loaded and self._highs.getModelStatus() == _load_highs().HighsModelStatus.kInfeasible
        _, exists, ray = self._highs.getDualRay() if is_infeasible else (None, False, None)
        return np.array(ray) if exists else np.zeros(self._shape[1])


def minimise_each(
    costs: Iterable[Floats], matrix: Sparse, sides: Floats, box: Box, stopped: Callable[[], bool], work: float = np.inf
) -> list[LpSolution | None] | None:
    """Minimise each `cost @ x` over the box and `matrix @ x <= sides`, until this much work is done.

    None if it is stopped first. HiGHS does not always return in time, so it runs in a thread that can be left behind.
    """
    _load_highs()

    def solve(left_behind: Callable[[], bool]) -> list[LpSolution | None]:
        simplex, solutions = Simplex(left_behind), list[LpSolution | None]()
        for cost in costs:
            if simplex.work > work or left_behind():
                break
            if solutions:
                simplex.change_cost(cost)
            else:
                simplex.load(Entries.of(matrix), np.full(len(sides), -np.inf), sides, box, cost)
            found = simplex.solve(work - simplex.work)
            solutions.append(found and found._replace(multipliers=np.minimum(found.multipliers, 0.0)))
        return solutions

    return told_if_left(solve, stopped)


def minimise(cost: Floats, matrix: Sparse, sides: Floats, box: Box, stopped: Callable[[], bool]) -> LpSolution | None:
    solutions = minimise_each([cost], matrix, sides, box, stopped)
    return solutions[0] if solutions else None
