"""One relaxation in the engine's coordinates, and the way back to ordinary ones."""

from typing import NamedTuple

import numpy as np

from scip_gtri.arrays import Floats
from scip_gtri.cuts import triangles
from scip_gtri.relaxation.backends.admm import cone, iteration, polyhedron
from scip_gtri.relaxation.certificate import dual_residual
from scip_gtri.relaxation.sdp import Iterate, Multipliers, Sdp
from scip_gtri.tune import T

_NO_CUTS = np.empty(0, np.int64)


class Progress(NamedTuple):
    """Uncertified signs of where the iteration stands, in the objective's units."""

    primal: float
    lagrangian: float
    dual: float
    residual: float


def _entry_scales(sdp: Sdp) -> Floats:
    """How much each row of the moment matrix counts in the engine's norm."""
    frame = sdp.frame
    norms = np.linalg.norm(frame.packing.form(sdp.objective)[1:], axis=1)
    scales = np.ones(frame.order)
    if len(norms) and norms.max() > 0:
        scales[1:] = np.maximum(norms / norms.max(), T.floor or 1e-2) ** T.gamma
        scales[1:] /= np.sqrt(np.mean(scales[1:] ** 2))
    scales[0] = T.d0 * frame.order**T.d0p
    return scales


class Engine:
    def __init__(self, sdp: Sdp, start: Iterate | None) -> None:
        self.sdp = sdp
        frame, packing = sdp.frame, sdp.frame.packing
        scales = _entry_scales(sdp)
        linear_scales = np.full(len(frame.linear), scales[0])
        # The engine's coordinates are the unknowns divided by `unit`; its norm is then Frobenius'.
        self.unit = 1.0 / np.concatenate(
            [scales[packing.row] * scales[packing.column] * np.sqrt(packing.copies), linear_scales]
        )
        cost = sdp.objective * self.unit
        self.penalty = T.rho * (float(np.linalg.norm(cost)) or 1.0) / frame.order * (frame.order / 40) ** T.rhop
        matrix = sdp.rows.matrix
        self.rows = polyhedron.unit_rows(
            matrix.indptr, matrix.indices, matrix.data, sdp.rows.lower, sdp.rows.upper, self.unit
        )
        self.diagonal = polyhedron.Diagonal(packing.diagonal, scales**2, sdp.binary, np.zeros(frame.order))
        self.tracker = cone.tracker(frame.order)
        self.face = self._face(scales)
        self.vectors = iteration.Vectors(
            cost / self.penalty, np.zeros(frame.size), np.zeros(frame.size), np.zeros(frame.size), linear_scales
        )
        self.cuts = polyhedron.cut_pool(_NO_CUTS, np.empty(0), _NO_CUTS, self.unit)
        if start is None:
            self.vectors.state[packing.diagonal] = self.diagonal.limit
        else:
            self._resume(start)
        self.refresh()
        self.near = polyhedron.near_rows(self.rows, self.vectors.primal, 0.0)

    def _face(self, scales: Floats) -> iteration.Face:
        order, equalities = self.sdp.frame.order, self.sdp.equalities
        if equalities is None:
            return iteration.Face(order, np.empty((0, 0)), np.empty((0, 0)), np.empty((0, 0, 0)))
        basis = np.linalg.qr(scales[:, None] * equalities.face)[0]
        columns = np.zeros(self.tracker.matrix.shape)
        columns[:order, : basis.shape[1]] = basis
        return iteration.Face(basis.shape[1], columns, columns.T.copy(), np.zeros((3, *columns.shape)))

    def _resume(self, start: Iterate) -> None:
        sdp, dual, penalty = self.sdp, start.multipliers, self.penalty
        usable = np.isfinite(np.where(dual.rows > 0, sdp.rows.lower, sdp.rows.upper))
        self.rows.weight[:] = np.where(usable, dual.rows, 0.0) * self.rows.norm / penalty
        diagonal = np.where(sdp.binary, dual.diagonal, np.minimum(dual.diagonal, 0.0))
        self.diagonal.weight[:] = diagonal / self.diagonal.limit / penalty
        self.cuts = polyhedron.cut_pool(dual.cuts, dual.weights / penalty, _NO_CUTS, self.unit)
        residual = dual_residual(sdp, dual)[0]
        self.vectors.push[:] = (sdp.objective - residual) * self.unit / penalty
        slack = residual if start.slack is None or T.noslack else start.slack
        self.vectors.state[:] = start.moments / self.unit - slack * self.unit / penalty

    def refresh(self) -> None:
        """Decompose the iterate exactly, in case the tracker has lost an eigenvector."""
        order = self.sdp.frame.order
        iteration.load(self.vectors.state, order, self.face, self.tracker)
        cone.restart(self.tracker, self.face.order)
        iteration.project_cone(self.vectors, order, self.face, self.tracker)

    def advance(self, steps: int) -> Progress:
        vectors = self.vectors
        residual, moved, pushed = iteration.iterate(
            steps,
            vectors,
            self.sdp.frame.order,
            self.face,
            self.tracker,
            self.rows,
            self.near,
            self.cuts,
            self.diagonal,
            T.alpha,
            T.sweeps,
        )
        self.near = polyhedron.near_rows(self.rows, vectors.primal, moved)
        primal = float(vectors.cost @ vectors.primal)
        dual = polyhedron.weighted_sides(self.rows, self.cuts, self.diagonal)
        offset, penalty = self.sdp.offset, self.penalty
        return Progress(
            offset + penalty * primal, offset + penalty * (primal - pushed + dual), offset + penalty * dual, residual
        )

    def separate(self, tolerance: float) -> int:
        """Drop the cuts without weight, add the most violated ones, and return how many came in."""
        sdp, cuts = self.sdp, self.cuts
        if not sdp.mccormick:
            return 0
        moments = sdp.frame.packing.matrix(self.vectors.primal * self.unit)
        added = triangles.separate(
            moments, cuts.codes[cuts.weight > 0], int(T.add * sdp.frame.order), tolerance, sdp.triangles
        )
        self.cuts = polyhedron.cut_pool(cuts.codes, cuts.weight, added, self.unit)
        return len(added)

    def multipliers(self) -> Multipliers:
        penalty, active = self.penalty, self.cuts.weight > 0
        return Multipliers(
            self.rows.weight * penalty / self.rows.norm,
            self.diagonal.weight * self.diagonal.limit * penalty,
            self.cuts.codes[active],
            self.cuts.weight[active] * penalty,
        )

    def iterate(self) -> Iterate:
        primal, state = self.vectors.primal, self.vectors.state
        slack = (primal - state) * self.penalty / self.unit
        return Iterate(self.sdp.frame, self.sdp.rows.keys, primal * self.unit, self.multipliers(), slack)
