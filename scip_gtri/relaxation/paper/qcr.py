"""The paper's node bound: one SDP at the root, then the convex QP (P*) that its dual defines."""

from dataclasses import dataclass, replace

import numpy as np

from scip_gtri.errors import BackendError
from scip_gtri.relaxation.backends.base import Backend, Goal
from scip_gtri.relaxation.backends.cutting_planes import CuttingPlanes
from scip_gtri.relaxation.certificate import dual_residual
from scip_gtri.relaxation.sdp import Frame, Iterate, Multipliers, Sdp, Solution
from scip_gtri.support.arrays import Floats, Ints

_RIDGE = 1e-9
"""Eigenvalues are raised to this share of the largest, so that other solvers' tests of convexity pass."""


@dataclass(frozen=True)
class Convexification:
    """The paper's S0*, on the given variables."""

    variables: Ints
    matrix: Floats

    @staticmethod
    def from_dual(sdp: Sdp, multipliers: Multipliers) -> "Convexification":
        """S0* = Q0 + sum(alpha_r Q_r) + Phi + Delta, without the negative eigenvalues of an inexact dual."""
        frame = sdp.frame
        matrix = frame.packing.form(dual_residual(sdp, multipliers)[0])[1:, 1:]
        if not np.isfinite(matrix).all():
            raise BackendError("the root's dual solution is not finite")
        values, vectors = np.linalg.eigh(matrix)
        factor = (
            vectors
            * np.sqrt(np.maximum(values, _RIDGE * np.abs(values).max(initial=0.0)))
            / frame.radius[frame.block, None]
        )
        return Convexification(frame.block, factor @ factor.T)

    def scaled(self, frame: Frame) -> Floats:
        """The matrix in a node's scaled variables. Any PSD matrix gives a valid bound."""
        _, here, there = np.intersect1d(frame.block, self.variables, return_indices=True)
        matrix = np.zeros((len(frame.block), len(frame.block)))
        matrix[np.ix_(here, here)] = self.matrix[np.ix_(there, there)]
        return matrix * np.outer(frame.radius[frame.block], frame.radius[frame.block])


@dataclass
class Qcr:
    root: Backend
    nodes: CuttingPlanes
    convexification: Convexification | None = None

    def solve(self, sdp: Sdp, start: Iterate | None, goal: Goal) -> Solution:
        if self.convexification is not None:
            return self.nodes.solve(sdp, start, goal, self.convexification.scaled(sdp.frame))
        root = self.root.solve(sdp, None, replace(goal, haste=0.0))
        if root.bound >= goal.target or goal.stopped():
            return root
        self.convexification = Convexification.from_dual(sdp, root.proof)
        solution = self.solve(sdp, root.iterate, replace(goal, haste=0.0))
        return solution if solution.bound >= root.bound else replace(solution, bound=root.bound, proof=root.proof)
