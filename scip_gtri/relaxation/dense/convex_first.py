"""For a convex objective: the plain QP over the linear rows, where the SDP is no better.

A first-order method needs ages for an optimum that is tiny beside the objective's range, as
convex ones often are. The QP's multipliers pass through the same certificate: a bound
1 +- s_i >= 0 is half of a square plus half of the row M_ii <= 1.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from scip_gtri.errors import BackendError
from scip_gtri.relaxation.backends.base import Backend, Goal
from scip_gtri.relaxation.backends.program import Program, ProgramSolver
from scip_gtri.relaxation.certificate import certify, dual_residual
from scip_gtri.relaxation.sdp import Iterate, Multipliers, Sdp, Solution


@np.errstate(over="ignore", invalid="ignore")  # the certificate refuses what a failed solve has blown up
def solve_qp(sdp: Sdp, solver: ProgramSolver, goal: Goal) -> Solution:
    frame, tables, rows = sdp.frame, sdp.frame.packing, sdp.rows
    columns, order = np.append(tables.position[0, 1:], np.arange(tables.size, frame.size)), frame.order
    matrix = rows.matrix[:, columns]
    linear = np.flatnonzero(np.diff(matrix.indptr) == np.diff(rows.matrix.indptr))
    norms = np.sqrt((matrix[linear] ** 2).sum(axis=1))
    norms[norms == 0] = 1.0
    scale, ones = float(np.abs(sdp.objective).max()) or 1.0, np.ones(len(columns))
    program = Program(
        sdp.objective[columns] / scale,
        csr_array(vstack([matrix[linear] / norms[:, None], eye_array(len(columns))])),
        np.append(rows.lower[linear] / norms, -ones),
        np.append(rows.upper[linear] / norms, ones),
        hessian=csr_array(np.pad(tables.form(sdp.objective)[1:, 1:] / scale, (0, len(frame.linear)))),
        accuracy=1e-12,
    )
    answer = solver(program, goal.stopped)
    if answer.infeasible or not np.isfinite(answer.primal).all():
        raise BackendError("the QP has no solution")
    weights, point = np.zeros(len(rows.keys)), np.append(1.0, answer.primal[: order - 1])
    weights[linear] = answer.duals[: len(linear)] * scale / norms
    diagonal = np.append(0.0, -0.5 * scale * np.abs(answer.duals[len(linear) :][: order - 1]))
    proof = Multipliers(weights, diagonal)
    diagonal[0] = point @ tables.form(dual_residual(sdp, proof)[0]) @ point
    moments = np.append(point[tables.row] * point[tables.column], answer.primal[order - 1 :])
    bound = certify(replace(sdp, equalities=None, shape=None), proof)
    return Solution(Iterate(frame, rows.keys, moments, proof), bound, proof, True, answer.iterations * order // 10)


@dataclass
class ConvexFirst:
    """The root tries both relaxations, and the tree goes on with the better."""

    semidefinite: Backend
    solver: ProgramSolver
    prefers_qp: bool | None = None

    def solve(self, sdp: Sdp, start: Iterate | None, goal: Goal) -> Solution:
        try:
            qp = None if self.prefers_qp is False else solve_qp(sdp, self.solver, goal)
        except BackendError:
            qp = None
        if qp is not None and (self.prefers_qp or qp.bound >= goal.target):
            return qp
        solution = self.semidefinite.solve(
            sdp, start, goal if qp is None else replace(goal, iterations=min(goal.iterations, 400))
        )
        if qp is None:
            return solution
        self.prefers_qp = solution.bound <= qp.bound
        return qp if self.prefers_qp else self.semidefinite.solve(sdp, solution.iterate, goal)
