"""One relaxation in the engine's coordinates, and the way back to ordinary ones."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scip_gtri.cuts import pentagons, triangles
from scip_gtri.relaxation.certificate import dual_residual
from scip_gtri.relaxation.dense.admm import cone, iteration, polyhedron
from scip_gtri.relaxation.dense.admm.shift import shift_of
from scip_gtri.relaxation.sdp import Iterate, Multipliers, Sdp
from scip_gtri.support.arrays import Floats, Ints, Mask
from scip_gtri.support.jit import kernel
from scip_gtri.support.sparse import Entries

_PENALTY, _PENALTY_ORDERS = 0.6, (40, 360)
"""This is ADMM's initial penalty for an objective whose norm equals the matrix's order.

Without rows it grows with the order's root between these orders, as ever more multipliers must build up.
"""
_CUTS_PER_VARIABLE = 10, 20
"""A round adds at most this many cuts per matrix row: the first up to order 100, the second from order 200 on."""
_SEEDS_PER_VARIABLE = 8
"""One round tries to grow five-point rows from at most this many active cuts per row of the moment matrix."""
_PENTAGONS_PER_VARIABLE = 6
"""One round adds at most this many five-point rows per row of the moment matrix."""

_WEIGHT_CHANGES = 3
"""How often the search for a cheap shift of the diagonal may change its weights."""
_PENTAGON_VIOLATION = 0.02
"""Unless the engine is eager, a five-point row must be violated by this much, and triangles must have run short."""

_NO_CUTS = np.empty(0, np.int64)
_NO_TRIANGLES = polyhedron.Cuts(_NO_CUTS, np.empty(0), np.empty((0, 3), np.uint32), np.empty((0, 4)))
_NO_PENTAGONS = polyhedron.Cuts(_NO_CUTS, np.empty(0), np.empty((0, 8), np.uint32), np.empty((0, 6)))


class Progress(NamedTuple):
    """Uncertified estimates of the relaxation's value, in the objective's units."""

    primal: float
    lagrangian: float
    dual: float
    foretold: float
    """The bound that `proof` should give, where that was worked out: always if it reaches the target."""
    steps: int

    @staticmethod
    def of(outlook: iteration.Outlook, steps: int, offset: float, penalty: float) -> "Progress":
        primal, lagrangian, dual, foretold = (offset + penalty * value for value in outlook)
        return Progress(primal, lagrangian, dual, foretold, steps)


def cone_of(normals: Floats | None, order: int, precise: bool) -> tuple[iteration.Face, cone.Tracker]:
    """The face and the eigenvector tracker for the PSD matrices that vanish on the orthonormal columns `normals`."""
    count = 0 if normals is None else normals.shape[1]
    tracker = cone.tracker(order, 2 * count, precise)
    squares = np.zeros((6, *(tracker.matrix.shape if count else (0, 0))), tracker.matrix.dtype)
    face = iteration.Face(count, squares[0], squares[1:])
    if normals is None:
        return face, tracker
    face.normals[:count, :order] = normals.T
    face.work[4] = face.normals.T
    return face, tracker


@kernel
def coordinates(objective: Floats, order: int) -> tuple[Floats, Floats]:
    """How much each row of the moment matrix counts in the engine's norm, and the unit of each unknown.

    The first row holds all linear terms, and a narrow variable has small coefficients. Weighing them
    accordingly saves about a third of the iterations. In these units the norm is Frobenius'.
    """
    scales, unit = np.zeros(order), np.empty(len(objective))
    for j in range(order):
        part, squares = objective[triangles.packed(0, j) :], 0.0
        for i in range(j):
            scales[i] += part[i] * part[i]
            squares += part[i] * part[i]
        scales[j] += squares + 4 * part[j] * part[j]
    most, total = 0.0, 0.0
    for j in range(1, order):
        most = max(most, scales[j])
    for j in range(1, order):
        scales[j] = max(scales[j] / most, 1e-4) ** 0.175 if most > 0 else 1.0
        total += scales[j] * scales[j]
    for j in range(order):
        scales[j] = scales[j] * np.sqrt((order - 1) / total) if j else 0.45 * np.sqrt(order)
        part = unit[triangles.packed(0, j) :]
        for i in range(j):
            part[i] = np.sqrt(0.5) / (scales[i] * scales[j])
        part[j] = 1.0 / (scales[j] * scales[j])
    for entry in range(triangles.packed(0, order), len(unit)):
        unit[entry] = 1.0 / scales[0]
    return scales, unit


@kernel
def _renewed(
    codes: Ints, weights: Floats, primal: Floats, unit: Floats, order: int, wanted: int, tolerance: float, triples: bool
) -> tuple[polyhedron.Cuts, Floats]:
    """Return a pool of the given and the most violated cuts, and the table that was searched."""
    moments = np.empty(len(unit))
    for entry in range(len(unit)):
        moments[entry] = primal[entry] * unit[entry]
    table = triangles.table_of(moments, order)
    added = triangles.separate(table, codes, wanted, tolerance, triples)
    return polyhedron.triangle_pool(codes, weights, added, unit), table


@kernel
def _set_up(
    objective: Floats,
    binary: Mask,
    sides: tuple[Entries, Floats, Floats],
    factor: float,
    point: tuple[Floats, Floats],
    dual: tuple[Floats, Floats, Floats],
) -> tuple[Floats, Floats, float, polyhedron.UnitRows, polyhedron.Diagonal, iteration.Vectors]:
    """The coordinates, the penalty and all but the cuts, at the given moments, slack, residual and multipliers."""
    (entries, lower, upper), (moments, slack), (residual, of_rows, of_diagonal) = sides, point, dual
    order, size, squares = len(binary), len(objective), 0.0
    scales, unit = coordinates(objective, order)
    for entry in range(size):
        squares += objective[entry] * unit[entry] * objective[entry] * unit[entry]
    penalty = factor * (np.sqrt(squares) if squares > 0 else 1.0) / order
    rows = polyhedron.unit_rows(entries, lower, upper, unit)
    for row in range(len(lower)):
        if abs(lower[row] if of_rows[row] > 0 else upper[row]) < np.inf:
            rows.weight[row] = of_rows[row] * rows.norm[row] / penalty
    diagonal = polyhedron.Diagonal(np.empty(order, np.uint32), np.empty(order), binary, np.empty(order))
    for i in range(order):
        diagonal.position[i], diagonal.limit[i] = triangles.packed(i, i), scales[i] * scales[i]
        diagonal.weight[i] = (of_diagonal[i] if binary[i] or of_diagonal[i] < 0 else 0.0) / diagonal.limit[i] / penalty
    cost, state, primal, push = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    for entry in range(size):
        scale = unit[entry] / penalty
        cost[entry], push[entry] = objective[entry] * scale, (objective[entry] - residual[entry]) * scale
        primal[entry] = moments[entry] / unit[entry]
        state[entry] = primal[entry] - slack[entry] * scale
    limits = np.empty(size - triangles.packed(0, order))
    for entry in range(len(limits)):
        limits[entry] = scales[0]
    return scales, unit, penalty, rows, diagonal, iteration.Vectors(cost, state, primal, push, limits)


def _center(sdp: Sdp) -> Iterate:
    frame = sdp.frame
    moments, dual = np.zeros(frame.size), Multipliers(np.zeros(len(sdp.rows.keys)), np.zeros(frame.order))
    moments[frame.packing.diagonal] = 1.0
    return Iterate(frame, sdp.rows.keys, moments, dual, np.zeros(frame.size))


class Engine:
    def __init__(self, sdp: Sdp, start: Iterate | None, violation: float = 0.0) -> None:
        """Given a `start`, the cuts that it violates by more than `violation` are added at once."""
        first, frame, rows = start or _center(sdp), sdp.frame, sdp.rows
        self.sdp, self.factor, dual = sdp, first.penalty, first.multipliers
        has_only_cuts = not len(rows.keys)
        self.is_eager = has_only_cuts and start is not None
        """Whether it is cuts that the bound lacks. The multipliers of rows, and a cold start, need iterations."""
        self._multipliers: Multipliers | None = None
        residual = dual_residual(sdp, dual)[0]
        growth = (min(max(frame.order, _PENALTY_ORDERS[0]), _PENALTY_ORDERS[1]) / _PENALTY_ORDERS[0]) ** 0.5
        self.scales, self.unit, self.penalty, self.rows, self.diagonal, self.vectors = _set_up(
            sdp.objective,
            sdp.binary,
            (rows.entries, rows.lower, rows.upper),
            self.factor * _PENALTY * (growth if has_only_cuts else 1.0),
            (first.moments, residual if first.slack is None else first.slack),
            (residual, dual.rows, dual.diagonal),
        )
        self.normals = (
            None if sdp.equalities is None else np.linalg.qr(sdp.equalities.normals / self.scales[:, None])[0]
        )
        self.face, self.tracker = cone_of(self.normals, frame.order, precise=False)
        self.shift = shift_of(np.ones(frame.order), self.diagonal.limit, _WEIGHT_CHANGES)
        self.cuts, self.pentagons, self._turn = _NO_TRIANGLES, _NO_PENTAGONS, len(dual.cuts)
        if len(dual.pentagons):
            weights = dual.pentagon_weights / self.penalty
            self.pentagons = polyhedron.pentagon_pool(dual.pentagons, weights, _NO_CUTS, self.scales)
        if start is not None:
            self._separate(dual.cuts, dual.weights / self.penalty, violation)
        basis = None if first.basis is None else first.basis * self.scales
        self._projections = iteration.resume(self.vectors, frame.order, self.tracker, basis)
        if not self._projections:
            self.refresh()

    def refresh(self, precise: bool = False) -> None:
        if precise and self.tracker.matrix.itemsize < 8:
            self.face, self.tracker = cone_of(self.normals, self.sdp.frame.order, precise)
        # In a box one eigenvalue towers over the rest, and the filter could not damp it.
        iteration.refresh(self.vectors, self.sdp.frame.order, self.face, self.tracker, may_negate=False)
        self._projections = 1

    def advance(self, steps: int, target: float = np.inf) -> Progress:
        """Take the steps, or as many as it takes until the `proof` should reach the target."""
        offset, penalty, cone = self.sdp.offset, self.penalty, (self.vectors, len(self.scales), self.face, self.tracker)
        rows, target = (self.rows, self.cuts, self.pentagons, self.diagonal), (target - offset) / penalty
        outlook, steps = iteration.iterate(self._projections, steps, target, cone, self.shift, *rows)
        self._projections, self._multipliers = 0, None
        return Progress.of(outlook, steps, offset, penalty)

    def separate(self, tolerance: float) -> None:
        """Drop the cuts without weight, and add the most violated ones."""
        self._separate(self.cuts.codes, self.cuts.weight, tolerance)

    def _separate(self, codes: Ints, weights: Floats, tolerance: float) -> None:
        sdp, order = self.sdp, self.sdp.frame.order
        if not sdp.mccormick:
            return
        wanted = order * min(max(order // 10, _CUTS_PER_VARIABLE[0]), _CUTS_PER_VARIABLE[1])
        point = self.vectors.primal, self.unit, order
        active, weights = polyhedron.weighted(codes, weights, 1.0)
        self.cuts, table = _renewed(active, weights, *point, wanted, tolerance, sdp.triangles)
        if sdp.pentagons and (self.is_eager or len(self.cuts.codes) - len(active) < wanted):
            self._turn += 1
            known, weights = polyhedron.weighted(*self.pentagons[:2], 1.0)
            tries, limit = _SEEDS_PER_VARIABLE * order, _PENTAGONS_PER_VARIABLE * order
            depth = tolerance if self.is_eager else _PENTAGON_VIOLATION
            added = pentagons.separate(table, active, self._turn, tries, known, limit, depth)
            self.pentagons = polyhedron.pentagon_pool(known, weights, added, self.scales)

    def multipliers(self) -> Multipliers:
        self._multipliers = self._multipliers or Multipliers(
            self.rows.weight * self.penalty / self.rows.norm,
            self.diagonal.weight * self.diagonal.limit * self.penalty,
            *polyhedron.weighted(*self.cuts[:2], self.penalty),
            *polyhedron.weighted(*self.pentagons[:2], self.penalty),
        )
        return self._multipliers

    def proof(self) -> Multipliers:
        """Those of the diagonal are lowered until the dual slack is PSD, which a Cholesky factorisation then proves."""
        dual = self.multipliers()
        return replace(dual, diagonal=dual.diagonal - self.penalty * self.shift.found * self.diagonal.limit)

    def iterate(self) -> Iterate:
        sdp, primal, state = self.sdp, self.vectors.primal, self.vectors.state
        slack = (primal - state) * self.penalty / self.unit
        basis = self.tracker.basis[: self.tracker.tracked[0], : sdp.frame.order] / self.scales
        return Iterate(sdp.frame, sdp.rows.keys, primal * self.unit, self.multipliers(), slack, self.factor, basis)

    def rescale(self, change: float) -> None:
        weights = self.rows.weight, self.cuts.weight, self.pentagons.weight, self.diagonal.weight
        iteration.rescale(self.vectors, change, weights)
        self.penalty, self.factor = self.penalty * change, self.factor * change
