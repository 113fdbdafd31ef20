"""All the work at one node: a certified bound, a smaller box, and a split."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from scip_gtri.problem.narrowing import MONOTONICITY, PROPAGATION, RANGE_REDUCTION, ROUNDING, TWO_ENDS, Gate, Slope
from scip_gtri.problem.qcqp import Box, Qcqp
from scip_gtri.problem.structure import optimal_at_an_end, zero_products
from scip_gtri.relaxation.backends.base import Backend, Goal
from scip_gtri.relaxation.bounder import Bounder, Incumbent, NodeBound, Search
from scip_gtri.relaxation.certificate import price_of_tolerance
from scip_gtri.relaxation.dense.branching import by_support, choose_split, to_both_ends
from scip_gtri.relaxation.dense.lagrangian import Lagrangian, pinned
from scip_gtri.relaxation.dense.lifting import lift
from scip_gtri.relaxation.dense.long_rows import LongRows
from scip_gtri.relaxation.dense.propagation import Propagator
from scip_gtri.relaxation.dense.reduction import next_share, perturb
from scip_gtri.relaxation.dense.strengthening import strengthen, uses_products
from scip_gtri.relaxation.record import Record
from scip_gtri.relaxation.sdp import Allowance, Iterate, Sdp, Solution
from scip_gtri.relaxation.work import iteration_work, setup_work
from scip_gtri.support.arrays import Floats, Mask
from scip_gtri.support.tolerances import SAFETY

_HASTE, _PERTURBED_HASTE = 1.8, 1.0
"""These set `Goal.haste` for a node below the root and for the perturbed solve of range reduction.

Iterations are better spent in the children than on a bound that will not prune.
"""
_LONG_SOLVE, _LATE_HORIZON = 4e6, 0.001
"""After this much work the tree may never close, so `Goal.horizon` shrinks to let its shallow nodes raise the bound."""
_FIXING_HASTE = 0.5
"""Both values above are multiplied by this in a problem with integers and rows, where a good bound fixes many."""
_ROOT_HASTE, _ROOT_SLIGHT = 0.1, 0.01
"""These set `Goal.haste` at the root, whose bound the user may be left with, and `Goal.slight` over the target."""
_PIN_SAFETY = 0.1
"""Monotonicity fixing keeps this share of a slope in reserve, as it is chosen with the parent's multipliers."""
_PERTURBED_ITERATIONS = 200
"""The perturbed solve of range reduction takes at most this many iterations."""
_FIXING_ORDER = 70
"""Above this order, fixing a few integers saves less than the second solve costs, so it takes ever more of them."""
_PENTAGON_ORDER = 55
"""Five-point rows are separated only above this matrix order; in smaller matrices they save no time."""


@dataclass(frozen=True)
class Options:
    mccormick: bool = True
    triangles: bool = True
    pentagons: bool = True
    multiply_rows: bool = True
    pinning: bool = True
    reduction: bool = True
    iterations: int = 1000
    root_iterations: int = 2000
    accuracy: float = 1e-5
    midpull: float = 0.8


class Inheritance(NamedTuple):
    """What a node leaves to its children."""

    iterate: Iterate
    rows: Mask
    """The rows that can still be violated."""
    pinnable: bool
    """Whether the children should look for variables to fix by monotonicity."""
    near: Mask
    """The rows that are worth taking."""
    bound: float = -np.inf
    """The node's bound, which the children use only to decide how accurately to solve."""

    @np.errstate(over="ignore")  # the engine refuses a start that has overflowed
    def compact(self) -> tuple[Self, int]:
        iterate = self.iterate
        frame, dual = iterate.frame, iterate.multipliers
        moments, weights = iterate.moments.astype(np.float32), dual.weights.astype(np.float32)
        slack = None if iterate.slack is None else iterate.slack.astype(np.float32)
        basis = None if iterate.basis is None else iterate.basis.astype(np.float32)
        size = (
            (0 if basis is None else basis.nbytes)
            + 2 * moments.nbytes
            + 3 * weights.nbytes
            + 2 * dual.pentagons.nbytes
            + 2 * dual.rows.nbytes
            + 5 * frame.center.nbytes
        )
        iterate = replace(
            iterate, moments=moments, slack=slack, basis=basis, multipliers=replace(dual, weights=weights)
        )
        return self._replace(iterate=iterate), size + self.rows.nbytes

    def for_any_node(self) -> Self:
        return self._replace(rows=np.ones_like(self.rows), pinnable=False, bound=-np.inf)


class _Solved(NamedTuple):
    sdp: Sdp
    solution: Solution
    lagrangian: Lagrangian | None
    """Given only if variables were fixed by monotonicity."""
    losses: Floats
    bound: float
    """Valid for the entire box, although the relaxation may have had variables fixed by monotonicity."""


class NodeBounder(Bounder):
    def __init__(
        self,
        problem: Qcqp,
        backend: Backend,
        options: Options,
        stopped: Callable[[], bool] = lambda: False,
        gate: Gate | None = None,
        record: Record | None = None,
    ) -> None:
        self.problem, self.backend, self.options, self.stopped = problem, backend, options, stopped
        self.gate = gate or Gate(problem.integer)
        self.record, self._provable = record or Record(), record is not None
        self.first_start: Iterate | None = None
        """A warm start for the root."""
        self._propagator = Propagator(problem)
        self._long_rows = LongRows(problem)
        self._at_an_end = optimal_at_an_end(problem)
        self._has_linear_rows = problem.has_linear_rows
        self._binary_share = 0.5
        self._haste = _FIXING_HASTE if problem.has_integers and problem.function_count > 1 else 1.0
        self._zeros = None if self._provable else zero_products(problem)
        self._allowance, self._work_before = Allowance(), 0.0

    def bound(
        self,
        box: Box,
        parent: Inheritance | None,
        incumbent: Incumbent,
        search: Search | None = None,
    ) -> NodeBound:
        """Bound one node. Rows that hold an unbounded variable are left out; the objective must hold none."""
        left, cutoff = self.gate.narrow(box, box, ROUNDING), incumbent.cutoff
        if left is not None and len(self._propagator.rows) and not self._provable:
            left = self.gate.narrow(left, self._propagator.run(left, cutoff), PROPAGATION, cutoff)
        node = NodeBound(np.inf, box) if left is None else self._bound(left, parent, incumbent, search)
        if self.gate.watch is not None:
            self.gate.watch.check_bound(box, min(node.bound, cutoff))
        return node

    def _bound(self, box: Box, parent: Inheritance | None, incumbent: Incumbent, search: Search | None) -> NodeBound:
        problem, options, self._allowance = self.problem, self.options, incumbent.allowance
        rows = np.ones(problem.function_count, bool) if parent is None else parent.rows
        usable = rows if parent is None else rows & parent.near
        usable = usable if box.finite.all() else usable & ~problem.functions_with(~box.finite)
        if parent is None:
            goal = Goal(incumbent.target, options.accuracy, _ROOT_HASTE, options.root_iterations, self.stopped)
            slight = _ROOT_SLIGHT * abs(incumbent.target) if np.isfinite(incumbent.target) else 0.0
            goal = replace(goal, on_rise=self.on_rise and self._report, slight=slight)
        else:
            haste = _HASTE * self._haste
            goal = Goal(incumbent.target, options.accuracy, haste, options.iterations, self.stopped, floor=parent.bound)
            goal = replace(goal, horizon=_LATE_HORIZON) if self.work > _LONG_SOLVE else goal
        start, sides = self.first_start, np.zeros(problem.size)
        if parent is not None:
            start = parent.iterate
            if parent.pinnable:
                known = np.where(usable[np.minimum(start.keys, len(rows) - 1)], start.multipliers.rows, 0.0)
                sides = Lagrangian.of(problem, box, start.keys, known).safe_pins(box, _PIN_SAFETY)[0]

        solved, sides = self._solve_pinned(box, usable, sides, start, goal)
        if solved is None:
            return NodeBound(np.inf, box)
        if search is not None and solved.bound < incumbent.target:
            before, incumbent = incumbent, search(solved.solution.iterate)
            self._allowance = incumbent.allowance
            if incumbent.target < before.target and solved.bound < incumbent.target and not self.stopped():
                goal = replace(goal, target=incumbent.target)
                again, sides = self._solve_pinned(box, usable, sides, solved.solution.iterate, goal)
                if again is None:
                    return NodeBound(np.inf, box)
                solved = again
        bound, sdp, solution = solved.bound, solved.sdp, solved.solution
        self.record.bound(sdp, solution.proof, solution.bound, sides)
        if bound >= incumbent.cutoff:
            return NodeBound(bound, box)
        if bound >= incumbent.target:  # only a smaller gap would open it again, so any split will do
            return NodeBound(bound, box, cuts=len(solution.proof.cuts))

        lagrangian = solved.lagrangian or Lagrangian.of(problem, box, sdp.rows.keys, solution.proof.rows)
        pinnable = options.pinning and not uses_products(sdp, solution.proof.rows)
        if options.reduction and bound > -np.inf and np.isfinite(incumbent.cutoff) and not self.stopped():
            bound, reduced = self._reduce(box, sides, solved, incumbent)
            if pinnable and reduced is not None:
                reduced, pinnable = self._pin(reduced, lagrangian, solved.bound, incumbent.cutoff)
            if reduced is None:
                return NodeBound(max(bound, incumbent.cutoff), box)
            box = reduced
        if not sides.any():
            alive = np.zeros(problem.function_count, bool)
            alive[sdp.rows.keys[sdp.rows.keys < problem.function_count]] = True
            rows = alive | (rows & ~usable)
        gap = min(incumbent.target - bound, 0.05 * sdp.scale)
        # A proof states one split at a time.
        room = 0.0 if self._provable or incumbent.target == np.inf else incumbent.target - solution.estimate
        split = choose_split(problem, box, solution, lagrangian, gap, options.midpull, room)
        if split is not None and self._at_an_end[split.variable] and self.gate.allows(TWO_ENDS):
            split = to_both_ends(box, split)
        elif split is not None and self._zeros is not None and len(self._zeros.x):
            split = by_support(problem, box, sdp.frame.point(solution.iterate.moments), self._zeros, split)
        near, lacks_a_row = self._long_rows.near(solution.iterate)
        stalled = not lacks_a_row and (
            split is None
            or not np.isfinite(bound)
            or (split.error < 0.05 * gap and not problem.integer[split.variable] and np.isfinite(incumbent.target))
        )
        return NodeBound(
            bound,
            box,
            split,
            Inheritance(solution.iterate, rows, pinnable, near, max(bound, goal.floor)),
            len(solution.proof.cuts),
            stalled,
            solution.iterate.frame.point(solution.iterate.moments) if stalled else None,
        )

    def _report(self, bound: float, iterate: Iterate, iterations: int) -> None:
        """The searches that run meanwhile get their share of the work so far."""
        assert self.on_rise is not None
        self.work = self._work_before + iterations * iteration_work(iterate.frame.size, 0)
        self.on_rise(bound, iterate)

    def _solve_pinned(
        self, box: Box, rows: Mask, sides: Floats, start: Iterate | None, goal: Goal
    ) -> tuple[_Solved | None, Floats]:
        """Solve with the monotonicity fixings in `sides`, and release those that turn out to weaken the bound."""
        options = self.options
        for attempt in range(3):
            has_pins = bool(np.count_nonzero(sides))
            sdp = lift(self.problem, pinned(box, sides) if has_pins else box, rows)
            if sdp.empty and not has_pins:
                self.record.empty(sdp.broken_row)
                return None, sides
            if sdp.empty:
                sides = np.zeros(len(sides))
                continue
            sdp = replace(
                sdp,
                mccormick=options.mccormick,
                triangles=options.triangles,
                pentagons=options.pentagons and sdp.frame.order > _PENTAGON_ORDER,
                allowance=self._allowance,
                provable=self._provable,
            )
            sdp = strengthen(self.problem, sdp, options.multiply_rows and not has_pins)
            solved = self._solve(sdp, box, sides, start, goal)
            if self._tolerance_matters(solved, goal):
                solved = self._solve(sdp.loosened(), box, sides, start, goal)
            if not has_pins or solved.bound >= goal.target:
                return solved, sides
            loss, room = solved.losses.sum(), min(goal.target, sdp.ceiling) - solved.solution.bound
            if loss < 0.05 * room or self.stopped():
                return solved, sides
            start = solved.solution.iterate
            sides = np.where((solved.losses > 0) | (attempt > 0 or loss == 0), 0.0, sides)
        raise AssertionError("the last attempt pins nothing")

    def _tolerance_matters(self, solved: _Solved, goal: Goal) -> bool:
        """Whether paying for the tolerance has cost a good part of what the bound lacks."""
        bound, sdp = solved.solution.bound, solved.sdp
        if bound >= goal.target or not sdp.rows.tolerance.any():
            return False
        paid = price_of_tolerance(sdp, solved.solution.iterate.multipliers) - sdp.allowance.at(bound)
        return paid > 0.2 * min(goal.target - bound, 0.05 * sdp.scale)

    def _solve(self, sdp: Sdp, box: Box, sides: Floats, start: Iterate | None, goal: Goal) -> _Solved:
        self._work_before = self.work
        solution = self.backend.solve(sdp, start, goal)
        self.iterations += solution.iterations
        size, entries = sdp.frame.size, len(sdp.rows.entries.data)
        first = sdp.rows.entries.indptr
        swept = int((first[1:] - first[:-1]) @ (solution.proof.rows != 0))
        self.work = self._work_before + setup_work(size, entries, self._has_linear_rows)
        self.work += solution.iterations * iteration_work(size, 2 * swept)
        if not np.count_nonzero(sides):
            return _Solved(sdp, solution, None, np.zeros(len(sides)), solution.bound)
        lagrangian = Lagrangian.of(self.problem, box, sdp.rows.keys, solution.proof.rows)
        losses = lagrangian.losses(box, sides)
        # Infeasibility after monotonicity fixing shows only that the Lagrangian lies above its ceiling.
        bound = min(solution.bound, sdp.ceiling) - float(losses.sum()) * (1 + SAFETY)
        return _Solved(sdp, solution, lagrangian, losses, bound)

    def _reduce(self, box: Box, sides: Floats, solved: _Solved, incumbent: Incumbent) -> tuple[float, Box | None]:
        sdp, iterate, bound, cutoff = solved.sdp, solved.solution.iterate, solved.bound, incumbent.cutoff
        left: Box | None = box
        perturbed, held, rates = perturb(sdp, iterate, cutoff - bound, self._binary_share)
        # Worth a second solve only if some integers' ranges, or a dozen others, would lose a good part.
        gains = 1 - (cutoff - bound) / np.maximum(rates * 2 * sdp.frame.radius, 1e-100)
        of_integer = min(_FIXING_ORDER / sdp.frame.order, 1.0) ** 2
        if np.where(self.problem.integer, of_integer * (gains > 0), np.maximum(gains, 0.0) / 6).sum() > 2:
            goal = Goal(
                incumbent.target,
                self.options.accuracy,
                _PERTURBED_HASTE * self._haste,
                _PERTURBED_ITERATIONS,
                self.stopped,
            )
            again = self._solve(perturbed, box, sides, iterate, goal)
            self.record.bound(perturbed, again.solution.proof, again.solution.bound, sides, held * rates)
            self._binary_share = next_share(self._binary_share, cutoff - bound, bound - again.bound)
            if again.bound >= cutoff:
                return again.bound, None
            bound = max(bound, again.bound)
            if left := self.gate.reduce(box, Slope(box, again.bound, held, rates), RANGE_REDUCTION, cutoff):
                self.record.narrow(left)
        return bound, left

    def _pin(self, box: Box, lagrangian: Lagrangian, bound: float, cutoff: float) -> tuple[Box | None, bool]:
        """What the Lagrangian's slopes leave of the box, and whether any variable can be fixed by monotonicity."""
        for turn in range(2):
            pins, margins = lagrangian.safe_pins(box, 0.0)
            if not pins.any():
                return box, turn > 0
            left = self.gate.reduce(box, Slope(box, bound, pins, margins), MONOTONICITY, cutoff)
            if left is None:
                return None, True
            self.record.narrow(box := left, pins)
        return box, True
