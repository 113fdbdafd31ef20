"""The Shor+RLT+Triangle bound with a PSD block for each clique, in rounds that add the violated rows."""

import numpy as np

from scip_gtri.problem.narrowing import RANGE_REDUCTION, Slope
from scip_gtri.problem.qcqp import Box
from scip_gtri.relaxation.backends.program import ProgramSolver
from scip_gtri.relaxation.bounder import Incumbent, NodeBound, Search, Setting
from scip_gtri.relaxation.sdp import Allowance
from scip_gtri.relaxation.sparse.certificate import certify
from scip_gtri.relaxation.sparse.completion import complete_means
from scip_gtri.relaxation.sparse.dual import Dual
from scip_gtri.relaxation.sparse.lifting import lift_on_cliques
from scip_gtri.relaxation.sparse.node import Cuts, Solved, SparseBounder
from scip_gtri.relaxation.work import block_iteration_work
from scip_gtri.support.arrays import Ints

_ROUNDS, _ROOT_ROUNDS, _ALL_ROUNDS = 2, 8, 100
"""The most solves: at a node, at the root, and where the relaxation's own value is wanted."""
_GAIN = 0.1
"""A round must close this share of the gap for another to follow."""
_WEIGHT = 1e-6
"""A cut stays if its multiplier is at least this share of the objective's norm."""
_NO_CUTS = np.empty(0, np.int64)


class ChordalBounder(SparseBounder):
    def __init__(self, setting: Setting, cliques: list[Ints], solver: ProgramSolver) -> None:
        super().__init__(setting, cliques)
        self.solver = solver
        self._has_cuts = setting.parameter("relaxing/gtri/mccormick")
        self._has_triangles = setting.parameter("relaxing/gtri/triangles")

    def _solve(self, box: Box, cuts: Ints, allowance: Allowance, is_quick: bool = False) -> Solved:
        lifted = lift_on_cliques(self.problem, box, self.pattern, cuts, is_quick)
        answer = self.solver((dual := Dual(lifted)).program, self.stopped)
        duals, moments = dual.read(answer)
        self.iterations += answer.iterations
        self.work += 5000 + answer.iterations * block_iteration_work(dual.program.orders, dual.program.matrix.nnz)
        if is_quick and not duals.is_ray:
            complete_means(moments, lifted, self.pattern)
        return Solved(self.pattern, lifted, duals, moments, certify(lifted, duals, allowance))

    def _violated(self, solved: Solved) -> Ints:
        return self.pattern.violated(solved.moments, self._has_triangles, len(self.pattern) * self._has_cuts)

    def _reduced(self, box: Box, solved: Solved, cutoff: float) -> Box | None:
        """A linear variable cannot go far from a bound that has a multiplier."""
        if not (self.reduces and np.isfinite([cutoff, solved.bound]).all()):
            return box
        lifted, is_linear = solved.lifted, ~self.problem.quadratic & box.free & self.problem.box.finite
        weights = solved.duals.rows[lifted.functions :][: self.problem.size] * is_linear
        rates = np.abs(weights) / np.where(is_linear, lifted.radius, 1.0)
        smaller = self.gate.reduce(box, Slope(box, solved.bound, -np.sign(weights), rates), RANGE_REDUCTION, cutoff)
        return smaller and self._propagated(smaller, cutoff)

    def value(self, allowance: Allowance) -> float:
        """The bound on the entire box, with every row that the relaxation violates."""
        cuts, bound = _NO_CUTS, -np.inf
        if self._propagated(self.problem.box, np.inf) is None:
            return np.inf
        for _ in range(_ALL_ROUNDS):
            solved = self._solve(self.problem.box, cuts, allowance)
            bound, new = max(bound, solved.bound), np.setdiff1d(self._violated(solved), cuts)
            if solved.duals.is_ray or not len(new):
                break
            cuts = np.append(cuts, new)
        return bound

    def _bound(
        self, box: Box, parent: Cuts | None, incumbent: Incumbent, search: Search | None
    ) -> tuple[NodeBound, Incumbent]:
        cuts, bound = _NO_CUTS if parent is None else parent.codes, -np.inf
        for round_ in range(_ROOT_ROUNDS if parent is None else _ROUNDS):
            solved = self._solve(box, cuts, incumbent.allowance, is_quick=parent is None and round_ == 0)
            gain, bound = solved.bound - bound, max(bound, solved.bound)
            if parent is None and self.on_rise is not None:
                self.on_rise(bound, None)
            if bound < incumbent.target and search is not None and not (solved.duals.is_ray or self.stopped()):
                incumbent = search(solved)
            weights = solved.duals.rows[len(solved.duals.rows) - len(cuts) :]
            violated = self._violated(solved)
            cuts = np.union1d(cuts[weights > _WEIGHT * np.linalg.norm(solved.lifted.objective)], violated)
            gap = min(incumbent.target - bound, 1 + abs(bound))
            if not (gap > 0 and len(violated) and gain > _GAIN * gap) or self.stopped():
                break
        if bound >= incumbent.cutoff or (smaller := self._reduced(box, solved, incumbent.cutoff)) is None:
            return NodeBound(max(bound, incumbent.cutoff), box), incumbent
        return self._open_node(smaller, solved, bound, cuts), incumbent
