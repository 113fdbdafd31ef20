"""A back end made of an interior-point solver: solve, add the violated rows, solve again."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array, eye_array, vstack

from scip_gtri.cuts.family import CutFamily
from scip_gtri.cuts.general import paper_offsets
from scip_gtri.errors import BackendError
from scip_gtri.problem.qcqp import Box
from scip_gtri.relaxation.backends.base import Goal
from scip_gtri.relaxation.backends.program import Answer, Program, ProgramSolver
from scip_gtri.relaxation.certificate import certify
from scip_gtri.relaxation.dense.transfer import transfer
from scip_gtri.relaxation.sdp import Iterate, Multipliers, Sdp, Solution
from scip_gtri.support.arrays import Floats, Ints

_MAX_ROUNDS = 200
"""One relaxation gets at most this many rounds of solving and separating."""
_CUTS_PER_VARIABLE = 15
"""One round adds at most this many cuts per row of the moment matrix."""
_SLACK_CUT = 0.05
"""A cut with at least this much slack leaves the program after a round that raised the bound."""

_Block = tuple[csr_array, Floats, Floats]


def family_of(sdp: Sdp, global_lower: Floats | None) -> CutFamily:
    """The node's cuts: tight, or in the paper's form if the problem's own lower bounds are given."""
    frame, offsets = sdp.frame, None
    if global_lower is not None:
        offsets = paper_offsets(Box(frame.center - frame.radius, frame.center + frame.radius), global_lower)[
            frame.block
        ]
    return CutFamily(frame.order, frame.size, sdp.mccormick, sdp.triangles, offsets)


def _at_least(matrix: csr_array, side: float) -> _Block:
    return matrix, np.full(matrix.shape[0], side), np.full(matrix.shape[0], np.inf)


class _Formulation:
    """One relaxation as a `Program`, and the way back from the program's duals.

    With `curvature` H, a PSD matrix on s, the cone is dropped and `s'Hs - <H, S>` joins the objective.
    """

    def __init__(self, sdp: Sdp, family: CutFamily, curvature: Floats | None) -> None:
        self.sdp, self.family, self.curvature = sdp, family, curvature
        frame, tables, rows = sdp.frame, sdp.frame.packing, sdp.rows
        self.scale = float(np.abs(sdp.objective).max()) or 1.0
        self.norms = np.maximum(np.sqrt((rows.matrix**2).sum(axis=1)), 1e-300)
        identity = eye_array(frame.size, format="csr")
        self.bounded = np.arange(tables.size, frame.size)
        self.objective, self.hessian = sdp.objective / self.scale, None
        if curvature is not None:
            self.bounded = np.setdiff1d(np.arange(frame.size), tables.diagonal)
            self.objective[: tables.size] -= tables.coefficients(np.pad(curvature, (1, 0))) / self.scale
            entries, first = coo_array(curvature / self.scale), tables.position[0, 1:]
            self.hessian = csr_array((entries.data, (first[entries.row], first[entries.col])), shape=identity.shape)
        ones = np.ones(len(self.bounded))
        self.blocks: list[_Block] = [
            (diags_array(1 / self.norms) @ rows.matrix, rows.lower / self.norms, rows.upper / self.norms),
            (identity[tables.diagonal], np.where(sdp.binary, 1.0, -np.inf), np.ones(frame.order)),
            (identity[self.bounded], -ones, ones),
        ]
        if curvature is not None:
            squares = identity[tables.diagonal[1:]] + identity[np.zeros(frame.order - 1, int)]
            self.blocks += [_at_least(squares + sign * identity[tables.position[0, 1:]], 0.0) for sign in (2.0, -2.0)]
        if sdp.equalities is not None:
            for column in tables.position:
                zeros = np.zeros(len(sdp.equalities.matrix))
                self.blocks.append((csr_array(sdp.equalities.matrix) @ identity[column], zeros, zeros))

    def program(self, cuts: Ints) -> Program:
        matrices, lower, upper = zip(*self.blocks, _at_least(self.family.matrix(cuts), -1.0), strict=True)
        orders = (self.sdp.frame.order,) if self.curvature is None else ()
        return Program(
            self.objective,
            csr_array(vstack(matrices)),
            np.concatenate(lower),
            np.concatenate(upper),
            orders,
            self.hessian,
        )

    @np.errstate(all="ignore")  # a diverged solver overflows here, and the certificate then gives no bound
    def multipliers(self, answer: Answer, cuts: Ints, factor: float = 1.0) -> Multipliers:
        """Rows that are squares or equalities need no multiplier: the certificate finds those itself."""
        tables = self.sdp.frame.packing
        duals = answer.duals * self.scale * factor
        rows, diagonal, bounds, *_, weights = np.split(duals, np.cumsum([len(block[1]) for block in self.blocks]))
        # 1 +- M_ij is half of: a square, plus the diagonal rows of i and j.
        entries = self.bounded[self.bounded < tables.size]
        for ends in (tables.row, tables.column):
            diagonal = diagonal - np.bincount(ends[entries], 0.5 * np.abs(bounds[: len(entries)]), len(diagonal))
        if self.curvature is not None and not answer.infeasible:
            s = answer.primal[tables.position[0, 1:]]
            diagonal[0] -= s @ self.curvature @ s
        return Multipliers(rows / self.norms, diagonal, *self.family.plain(cuts, weights))

    def ray(self, program: Program, answer: Answer, cuts: Ints) -> Multipliers:
        """A ray of infeasibility, stretched until it dwarfs the objective."""
        sides = np.where(answer.duals > 0, program.lower, program.upper)
        gain = self.scale * float(answer.duals @ np.where(np.isfinite(sides), sides, 0.0))
        return self.multipliers(answer, cuts, 100 * (self.sdp.ceiling - self.sdp.offset) / gain if gain > 0 else 0.0)

    def value(self, x: Floats) -> float:
        return self.sdp.offset + self.scale * float(
            self.objective @ x + (0.0 if self.hessian is None else x @ self.hessian @ x)
        )


@dataclass(frozen=True)
class CuttingPlanes:
    solver: ProgramSolver
    global_lower: Floats | None = None
    """Given for the paper's form of the triangles."""

    def solve(self, sdp: Sdp, start: Iterate | None, goal: Goal, curvature: Floats | None = None) -> Solution:
        """Solve the SDP or, given `curvature`, the convex QP. A zero curvature gives the LP."""
        frame, family = sdp.frame, family_of(sdp, self.global_lower)
        formulation = _Formulation(sdp, family, curvature)
        cuts = np.empty(0, np.int64)
        if start is not None:
            start = transfer(start, sdp)
            cuts = family.tightest(start.multipliers.cuts, start.moments)[0]
        bound, proof, iterations, previous = -np.inf, None, 0, -np.inf
        for _ in range(_MAX_ROUNDS):
            program = formulation.program(cuts)
            answer = self.solver(program, goal.stopped)
            iterations += answer.iterations
            multipliers = (
                formulation.ray(program, answer, cuts) if answer.infeasible else formulation.multipliers(answer, cuts)
            )
            value = certify(sdp, multipliers)
            if value > bound:
                bound, proof = value, multipliers
            if proof is None or (bound < np.inf and (answer.infeasible or not np.isfinite(answer.primal).all())):
                raise BackendError("the solver's answer proves no bound")
            moments = np.zeros(frame.size) if answer.infeasible else answer.primal
            estimate = formulation.value(moments)
            tolerance = 1e-3 if goal.haste else goal.accuracy
            added = family.violated(moments, cuts, _CUTS_PER_VARIABLE * frame.order, tolerance)
            hopeless = goal.haste > 0 and value - previous < 0.05 * min(goal.target - value, 0.05 * sdp.scale)
            if bound >= goal.target or len(added) == 0 or hopeless or goal.stopped():
                break
            # Dropping rows only after a gain rules out cycling.
            if value > previous + goal.tolerance(sdp, value):
                cuts = cuts[1 + family.matrix(cuts) @ moments < _SLACK_CUT]
            cuts, previous = np.concatenate([cuts, added]), value
        assert proof is not None
        weighty = multipliers.weights > 1e-6 * formulation.scale
        kept = Multipliers(
            multipliers.rows, multipliers.diagonal, multipliers.cuts[weighty], multipliers.weights[weighty]
        )
        converged = len(added) == 0 and estimate - bound < 3 * goal.tolerance(sdp, estimate)
        return Solution(Iterate(frame, sdp.rows.keys, moments, kept), bound, proof, converged, iterations, curvature)
