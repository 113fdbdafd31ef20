"""What the sparse relaxations do alike at a node: propagate, and split where the products are wrong."""

from abc import abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np

from scip_gtri.problem.narrowing import PROPAGATION, ROUNDING
from scip_gtri.problem.qcqp import ONE, Box
from scip_gtri.relaxation.bounder import Bounder, Incumbent, NodeBound, Search, Setting
from scip_gtri.relaxation.dense.propagation import Propagator
from scip_gtri.relaxation.sparse.lifting import Duals, Lifted
from scip_gtri.relaxation.sparse.pattern import Pattern
from scip_gtri.relaxation.splits import Split, split_at, splittable
from scip_gtri.support.arrays import Floats, Ints
from scip_gtri.support.tolerances import FEASTOL

_EXACT = 1e-7
"""Products that explain less than this share of the objective's norm are right, and splitting will not help."""


class Cuts(NamedTuple):
    """What a node leaves to its children."""

    codes: Ints

    def compact(self) -> tuple[Self, int]:
        return self, self.codes.nbytes

    def for_any_node(self) -> Self:
        return self


class Solved(NamedTuple):
    """One solve of a node. It guides the local search too."""

    pattern: Pattern
    lifted: Lifted
    duals: Duals
    moments: Floats
    bound: float

    def row_weights(self, count: int) -> Floats:
        return np.append(self.duals.rows[: self.lifted.functions], np.zeros(count))[:count]

    def roundings(self, count: int, random: np.random.Generator) -> list[Floats]:
        """The means, and then points with the variances too."""
        first, moments, mean = self.pattern.first, self.moments, self.lifted.point(self.moments)
        is_square = (first == self.pattern.second) & (first != ONE)
        variance = np.bincount(first[is_square], (moments - moments[first + 1] ** 2)[is_square], len(mean))
        spread = self.lifted.radius * np.sqrt(variance.clip(0, 1))
        return [mean, *(mean + spread * random.standard_normal((count, len(mean))))]

    def errors(self) -> Floats:
        """For each variable, how much the errors of its products weigh in the Lagrangian."""
        lifted, moments, (first, second) = self.lifted, self.moments, (self.pattern.first, self.pattern.second)
        weights = np.abs(self.duals.rows[: lifted.functions])
        weights = np.append(1.0, weights[1:] + 1e-3 * weights.mean() + 1e-9 * np.abs(lifted.objective).max())
        errors = np.abs(moments - moments[first + 1] * moments[second + 1])
        errors *= abs(lifted.matrix[: lifted.functions]).T @ weights
        return np.bincount(np.append(first, second) + 1, np.tile(errors, 2), self.pattern.size + 1)[1:].astype(float)


class SparseBounder(Bounder):
    def __init__(self, setting: Setting, cliques: list[Ints]) -> None:
        problem, self.gate, self.stopped = setting.problem, setting.gate, setting.stopped
        self.problem = problem.select(~problem.functions_with(~problem.box.finite))
        self.pattern, self._propagator = Pattern(problem.size, cliques), Propagator(self.problem)
        self.reduces = setting.parameter("relaxing/gtri/reduction")
        self._midpull = setting.parameter("branching/gtri/midpull")

    @abstractmethod
    def _bound(self, box: Box, parent: Any, incumbent: Incumbent, search: Search | None) -> tuple[NodeBound, Incumbent]:
        """Of a box that has been propagated."""

    def bound(self, box: Box, parent: Cuts | None, incumbent: Incumbent, search: Search | None = None) -> NodeBound:
        if (self.problem.in_objective & ~self.problem.box.finite).any():  # the pattern has no place for such a variable
            return NodeBound(-np.inf, box, stalled=True)
        node, left = NodeBound(np.inf, box), self.gate.narrow(box, box, ROUNDING)
        if (left := left and self._propagated(left, incumbent.cutoff)) is not None:
            node, incumbent = self._bound(left, parent, incumbent, search)
        if self.gate.watch is not None:
            self.gate.watch.check_bound(box, min(node.bound, incumbent.cutoff))
        return node

    def _propagated(self, box: Box, cutoff: float) -> Box | None:
        finite = self.problem.box.finite
        tighter = np.where(finite, self._propagator.run(Box(*np.where(finite, box, 0.0)), cutoff), box)
        return self.gate.narrow(box, Box(*tighter), PROPAGATION, cutoff)

    def _open_node(self, box: Box, solved: Solved, bound: float, cuts: Ints) -> NodeBound:
        if solved.bound == -np.inf or solved.duals.is_ray:
            return NodeBound(bound, box, None, Cuts(cuts), stalled=True)
        split, point = self._split(box, solved), box.clip(solved.lifted.point(solved.moments))
        is_exact = split is None or split.error <= _EXACT * np.linalg.norm(solved.lifted.objective)
        is_exact = is_exact and not (split and self.problem.integer[split.variable])
        return NodeBound(bound, box, split, Cuts(cuts), len(cuts), is_exact, point if is_exact else None)

    def _split(self, box: Box, solved: Solved) -> Split | None:
        """A fractional integer, or else the variable whose products are most wrong."""
        problem, errors, x = self.problem, solved.errors(), box.clip(solved.lifted.point(solved.moments))
        chosen, fractions = splittable(problem, box), np.abs(x - np.round(x)) * problem.integer
        if (fractional := chosen & (fractions > 10 * FEASTOL)).any():
            k = int(np.where(fractional, fractions * (errors + 0.1 * errors.mean() + 1e-9), -1.0).argmax())
            return split_at(box, k, np.floor(x[k]) + 0.5, float(errors.sum()))
        if not (chosen := chosen & problem.quadratic & (errors > 0)).any():
            return None
        # Both factors share a product's error, and the one that has been split less should go next.
        shares = np.divide(box.upper - box.lower, np.ptp(problem.box, axis=0), out=0 * errors, where=chosen)
        k = int(np.where(chosen, errors * np.sqrt(shares), -1.0).argmax())
        point = x[k] + self._midpull * (0.5 * (box.lower[k] + box.upper[k]) - x[k])
        point = min(np.floor(point), box.upper[k] - 1) + 0.5 if problem.integer[k] else point
        return split_at(box, k, point, float(errors.sum()))
