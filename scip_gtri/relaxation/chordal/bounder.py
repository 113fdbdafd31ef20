"""A node of a tree on the cliques: rounds of cuts, range reduction, and a split where the products are most wrong."""

from typing import NamedTuple, Self

import numpy as np

from scip_gtri.problem.narrowing import PROPAGATION, RANGE_REDUCTION, ROUNDING, Slope
from scip_gtri.problem.qcqp import ONE, Box
from scip_gtri.relaxation.backends.program import ProgramSolver
from scip_gtri.relaxation.bounder import Bounder, Incumbent, NodeBound, Search, Setting
from scip_gtri.relaxation.chordal.certificate import certify
from scip_gtri.relaxation.chordal.completion import complete_means
from scip_gtri.relaxation.chordal.lifting import Dual, Duals, Lifted, lift
from scip_gtri.relaxation.chordal.pattern import Pattern
from scip_gtri.relaxation.dense.propagation import Propagator
from scip_gtri.relaxation.sdp import Allowance
from scip_gtri.relaxation.splits import Split, split_at, splittable
from scip_gtri.relaxation.work import block_iteration_work
from scip_gtri.support.arrays import Floats, Ints
from scip_gtri.support.tolerances import FEASTOL

_ROUNDS, _ROOT_ROUNDS = 2, 8
"""The most solves at a node, each with the cuts that the last one violated."""
_GAIN = 0.1
"""A round must close this share of the gap for another to follow."""
_WEIGHT = 1e-6
"""A cut stays if its multiplier is at least this share of the objective's norm."""
_EXACT = 1e-7
"""Products that explain less than this share of the objective's norm are right, and splitting will not help."""


class _Cuts(NamedTuple):
    codes: Ints

    def compact(self) -> tuple[Self, int]:
        return self, self.codes.nbytes

    def for_any_node(self) -> Self:
        return self


class Solved(NamedTuple):
    """One solve of a node. It guides the local search too."""

    lifted: Lifted
    duals: Duals
    moments: Floats
    spread: Floats
    """Each variable's standard deviation, if the moments were those of a distribution."""
    bound: float

    def row_weights(self, count: int) -> Floats:
        return np.append(self.duals.rows[: self.lifted.functions], np.zeros(count))[:count]

    def roundings(self, count: int, random: np.random.Generator) -> list[Floats]:
        mean = self.lifted.point(self.moments)
        return [mean, *(mean + self.spread * random.standard_normal((count, len(mean))))]


class ChordalBounder(Bounder):
    def __init__(self, setting: Setting, cliques: list[Ints], solver: ProgramSolver) -> None:
        problem = setting.problem
        self.gate, self.stopped, self.solver = setting.gate, setting.stopped, solver
        self.problem = problem.select(~problem.functions_with(~problem.box.finite))
        self.pattern, self._propagator = Pattern(problem.size, cliques), Propagator(self.problem)
        self._has_cuts, self._has_triangles, self._reduces = (
            setting.parameter(f"relaxing/gtri/{name}") for name in ("mccormick", "triangles", "reduction")
        )
        self._midpull = setting.parameter("branching/gtri/midpull")

    def solve(self, box: Box, cuts: Ints, allowance: Allowance, is_quick: bool = False) -> Solved:
        lifted = lift(self.problem, box, self.pattern, cuts, is_quick)
        answer = self.solver((dual := Dual(lifted)).program, self.stopped)
        duals, moments = dual.read(answer)
        if is_quick and np.isfinite(moments).all() and not duals.is_ray:
            complete_means(moments, lifted, self.pattern)
        self.iterations += answer.iterations
        self.work += 3000 + answer.iterations * block_iteration_work(dual.program.orders, dual.program.matrix.nnz)
        first, is_square = self.pattern.first, (self.pattern.first == self.pattern.second) & (self.pattern.first != ONE)
        variance = np.bincount(first[is_square], (moments - moments[first + 1] ** 2)[is_square], self.problem.size)
        spread = lifted.radius * np.sqrt(variance.clip(0, 1))
        return Solved(lifted, duals, moments, spread, certify(lifted, duals, allowance))

    def next_cuts(self, solved: Solved, cuts: Ints) -> tuple[Ints, Ints]:
        """Those that carry weight, and those that are violated."""
        weights = solved.duals.rows[len(solved.duals.rows) - len(cuts) :]
        kept = cuts[weights > _WEIGHT * np.linalg.norm(solved.lifted.objective)]
        return kept, self.pattern.violated(solved.moments, self._has_triangles, len(self.pattern) * self._has_cuts)

    def bound(self, box: Box, parent: _Cuts | None, incumbent: Incumbent, search: Search | None = None) -> NodeBound:
        left = self.gate.narrow(box, box, ROUNDING)
        left = left and self._propagated(left, incumbent.cutoff)
        node, incumbent = (
            (NodeBound(np.inf, box), incumbent) if left is None else self._bound(left, parent, incumbent, search)
        )
        if self.gate.watch is not None:
            self.gate.watch.check_bound(box, min(node.bound, incumbent.cutoff))
        return node

    def _propagated(self, box: Box, cutoff: float) -> Box | None:
        known = Box(*np.where(self.problem.box.finite, box, 0.0))
        tighter = np.where(self.problem.box.finite, self._propagator.run(known, cutoff), box)
        return self.gate.narrow(box, Box(*tighter), PROPAGATION, cutoff)

    def _bound(
        self, box: Box, parent: _Cuts | None, incumbent: Incumbent, search: Search | None
    ) -> tuple[NodeBound, Incumbent]:
        cuts, bound = np.empty(0, np.int64) if parent is None else parent.codes, -np.inf
        for round_ in range(_ROOT_ROUNDS if parent is None else _ROUNDS):
            is_quick = parent is None and round_ == 0
            solved = self.solve(box, cuts, incumbent.allowance, is_quick)
            gain, bound = solved.bound - bound, max(bound, solved.bound)
            if parent is None and self.on_rise is not None:
                self.on_rise(bound, None)
            if bound < incumbent.target and search is not None and not solved.duals.is_ray:
                incumbent = search(solved)
            kept, violated = self.next_cuts(solved, cuts)
            cuts = np.union1d(kept, violated)
            gap = min(incumbent.target - bound, 1 + abs(bound))
            if not gap > 0 or self.stopped() or not len(violated) or not gain > _GAIN * gap:
                break
        if bound >= incumbent.cutoff:
            return NodeBound(bound, box), incumbent
        if (smaller := self._reduced(box, solved, incumbent.cutoff)) is None:
            return NodeBound(incumbent.cutoff, box), incumbent
        if solved.bound == -np.inf:
            return NodeBound(bound, smaller, None, _Cuts(cuts), stalled=True), incumbent
        split, point = self._split(smaller, solved), solved.lifted.point(solved.moments)
        is_exact = split is None or split.error <= _EXACT * np.linalg.norm(solved.lifted.objective)
        is_exact = is_exact and not (split and self.problem.integer[split.variable])
        return NodeBound(
            bound, smaller, split, _Cuts(cuts), len(kept), is_exact, point if is_exact else None
        ), incumbent

    def _reduced(self, box: Box, solved: Solved, cutoff: float) -> Box | None:
        """A linear variable cannot go far from a bound that has a multiplier."""
        if not (self._reduces and np.isfinite([cutoff, solved.bound]).all()):
            return box
        lifted, is_linear = solved.lifted, ~self.problem.quadratic & box.free & box.finite
        weights = solved.duals.rows[lifted.functions :][: self.problem.size] * is_linear
        rates = np.abs(weights) / np.where(is_linear, lifted.radius, 1.0)
        smaller = self.gate.reduce(box, Slope(box, solved.bound, -np.sign(weights), rates), RANGE_REDUCTION, cutoff)
        return smaller and self._propagated(smaller, cutoff)

    def _split(self, box: Box, solved: Solved) -> Split | None:
        """A fractional integer, or else the variable whose products' errors weigh most in the Lagrangian."""
        problem, lifted, moments, pattern = self.problem, solved.lifted, solved.moments, self.pattern
        weights = np.abs(solved.duals.rows[: lifted.functions])
        weights = np.append(1.0, weights[1:] + 1e-3 * weights.mean())
        errors = np.abs(moments - moments[pattern.first + 1] * moments[pattern.second + 1])
        errors *= abs(lifted.matrix[: lifted.functions]).T @ weights
        scores = np.bincount(np.append(pattern.first, pattern.second) + 1, np.tile(errors, 2), problem.size + 1)[1:]
        x, chosen = box.clip(lifted.point(moments)), splittable(problem, box)
        if (fractional := chosen & problem.integer & (np.abs(x - np.round(x)) > 10 * FEASTOL)).any():
            k = int(
                np.where(fractional, np.abs(x - np.round(x)) * (scores + 0.1 * scores.mean() + 1e-9), -1.0).argmax()
            )
            return split_at(box, k, np.floor(x[k]) + 0.5, float(errors.sum()))
        if not (chosen := chosen & problem.quadratic & (scores > 0)).any():
            return None
        k = int(np.where(chosen, scores, -1.0).argmax())
        point = x[k] + self._midpull * (0.5 * (box.lower[k] + box.upper[k]) - x[k])
        point = min(np.floor(point), box.upper[k] - 1) + 0.5 if problem.integer[k] else point
        return split_at(box, k, point, float(errors.sum()))
