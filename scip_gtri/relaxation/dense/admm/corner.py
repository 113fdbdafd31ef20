"""The engine in the coordinates of a `Shape`, where most variables are measured from an end of their range.

There the McCormick row of two anchored variables says that one entry is not negative, so all of
them are imposed at once. Every other cut has six entries. Multipliers are the same in any coordinates.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from scip_gtri.cuts import triangles
from scip_gtri.cuts.triangles import decode, packed
from scip_gtri.relaxation.certificate import CONSTANT_SHARE, dual_residual, projected
from scip_gtri.relaxation.dense.admm import iteration, polyhedron
from scip_gtri.relaxation.dense.admm.cone import Tracker
from scip_gtri.relaxation.dense.admm.engine import Progress, cone_of, coordinates
from scip_gtri.relaxation.dense.admm.iteration import STRETCH, Face, Outlook, Vectors
from scip_gtri.relaxation.dense.admm.polyhedron import Cuts, UnitRows
from scip_gtri.relaxation.dense.admm.shift import Shift, shift_of
from scip_gtri.relaxation.sdp import Iterate, Multipliers, Sdp, Shape, packing
from scip_gtri.support.arrays import Floats, Ints
from scip_gtri.support.jit import kernel, subroutine
from scip_gtri.support.sparse import Entries, Sparse, csr_array

_PENALTY = 1.0
"""This is ADMM's initial penalty for an objective whose norm equals the matrix's order."""
_CUTS_PER_VARIABLE = 5
"""One separation round adds at most this many cuts per row of the moment matrix."""
_SWEEPS = 2
"""Each ADMM iteration makes this many sweeps of Hildreth's method over the cuts and rows."""
_NO_CUTS = np.empty(0, np.int64)


class Limits(NamedTuple):
    """Bounds on single entries of the matrix, and their multipliers."""

    lower: Floats
    upper: Floats
    weight: Floats


@kernel
def _cut_pool(codes: Ints, weight: Floats, origin: Floats, unit: Floats) -> Cuts:
    """Each row's six coefficients are followed by the reciprocal of their squared norm, and its constant."""
    cuts = Cuts(codes, weight, np.zeros((len(codes), 6), np.uint32), np.zeros((len(codes), 8)))
    members, signs = np.empty(3, np.int64), np.empty(3)
    for row in range(len(codes)):
        members[0], members[1], members[2], signs[1], signs[2] = decode(codes[row])
        signs[0], value, position = 1.0, cuts.value[row], cuts.position[row]
        value[7] = 1.0
        for a in range(3):
            b = (a + 1) % 3
            i, j, sign = members[a], members[b], signs[a] * signs[b]
            # s_i = origin_i + way_i z_i, and entry 0 is the constant 1.
            way_i = 0.0 if i == 0 else 1.0 if origin[i] == 0 else -origin[i]
            way_j = 0.0 if j == 0 else 1.0 if origin[j] == 0 else -origin[j]
            at_i, at_j = 1.0 if i == 0 else origin[i], 1.0 if j == 0 else origin[j]
            position[a], position[3 + a] = packed(min(i, j), max(i, j)), packed(0, i)
            value[a] = sign * way_i * way_j
            value[3 + a] += sign * way_i * at_j
            value[3 + b] += sign * way_j * at_i
            value[7] += sign * at_i * at_j
        squares = 1e-300
        for a in range(6):
            value[a] *= unit[position[a]]
            squares += value[a] ** 2
        value[6] = 1.0 / squares
    return cuts


@subroutine
def _sweep_cuts(point: Floats, cuts: Cuts, chosen: Ints, busy: Ints) -> int:
    position, value, weight, count = cuts.position, cuts.value, cuts.weight, 0
    for row in chosen:
        slack = value[row, 7]
        for entry in range(6):
            slack += value[row, entry] * point[position[row, entry]]
        step = max(-slack * value[row, 6], -weight[row])
        if step != 0:
            weight[row] += step
            busy[count], count = row, count + 1
            for entry in range(6):
                point[position[row, entry]] += step * value[row, entry]
    return count


@subroutine
def _sweep_limits(point: Floats, limits: Limits) -> None:
    lower, upper, pushed = limits
    for entry in range(len(pushed)):
        free = point[entry] - pushed[entry]
        above = free if free > lower[entry] else lower[entry]
        point[entry] = above if above < upper[entry] else upper[entry]
        pushed[entry] = point[entry] - free


@kernel
def _iterate(
    projections: int,
    steps: int,
    target: float,
    cone: tuple[Vectors, int, Face, Tracker],
    shift: Shift,
    rows: UnitRows,
    cuts: Cuts,
    limits: Limits,
) -> tuple[Outlook, int]:
    vectors, outlook, taken = cone[0], (0.0, 0.0, 0.0, -np.inf), 0
    iteration.catch_up(cone, projections)
    near = polyhedron.near_rows(rows, vectors.primal)
    every = polyhedron.numbers(len(cuts.weight)), near
    busy = polyhedron.numbers(len(cuts.weight)), polyhedron.numbers(len(near))
    while True:
        iteration.reflect(vectors, 1.0)
        for _ in range(min(STRETCH, steps - taken)):
            (added, own), taken = every, taken + 1
            for _ in range(_SWEEPS):
                added = busy[0][: _sweep_cuts(vectors.push, cuts, added, busy[0])]
                own = busy[1][: polyhedron.sweep_rows(vectors.push, rows, own, busy[1])]
                _sweep_limits(vectors.push, limits)
            iteration.step(*cone)
        iteration.reflect(vectors, -1.0)
        sides = polyhedron.sides_of_rows(rows) + limits.weight[0] * limits.lower[0]
        for row in range(len(cuts.weight)):
            sides -= cuts.weight[row] * cuts.value[row, 7]
        outlook = iteration.look(cone, shift, sides, target, outlook, taken == steps)
        if taken == steps or outlook[3] >= target:
            return outlook, taken


@cache
def _expansion_columns(order: int) -> Ints:
    """An entry of the matrix depends on its own in z, on the two in the first row, and on the constant."""
    tables = packing(order)
    first = tables.position[0]
    columns = np.arange(tables.size), first[tables.row], first[tables.column], np.zeros(tables.size, int)
    return np.stack(columns, axis=1).astype(np.int32).ravel()


def _expansion(sdp: Sdp, shape: Shape) -> Sparse:
    """The matrix that gives the ordinary unknowns from those in z. It has zeros and repeated entries."""
    tables, size = sdp.frame.packing, sdp.frame.size
    at, way = shape.origin.copy(), shape.way.copy()
    at[0], way[0] = 1.0, 0.0
    (way_i, at_i), (way_j, at_j) = ((way.take(index), at.take(index)) for index in (tables.row, tables.column))
    values, others = np.ones(3 * tables.size + size), np.arange(tables.size, size, dtype=np.int32)
    for place, (left, right) in enumerate(((way_i, way_j), (way_i, at_j), (at_i, way_j), (at_i, at_j))):
        np.multiply(left, right, out=values[place : 4 * tables.size : 4])
    start = np.append(np.arange(0, 4 * tables.size + 1, 4, dtype=np.int32), others + (3 * tables.size + 1))
    return csr_array((values, np.append(_expansion_columns(sdp.frame.order), others), start), shape=(size, size))


class CornerEngine:
    is_eager = False

    def __init__(self, sdp: Sdp, start: Iterate | None, violation: float = 0.0) -> None:
        assert sdp.shape is not None
        self.sdp, self.shape, frame, tables = sdp, sdp.shape, sdp.frame, sdp.frame.packing
        form = self.shape.basis.T @ tables.form(sdp.objective) @ self.shape.basis
        normals = None if sdp.equalities is None else np.linalg.qr(self.shape.basis.T @ sdp.equalities.normals)[0]
        scales = coordinates(tables.coefficients(projected(form, normals)), frame.order)[0] / self.shape.size
        self.scales = scales
        linear_scales = np.full(len(frame.linear), scales[0])
        self.unit = 1 / np.append(scales[tables.row] * scales[tables.column] * np.sqrt(tables.copies), linear_scales)
        self.expansion = _expansion(sdp, self.shape)
        self._contraction = self.expansion.T
        cost = self._contraction @ sdp.objective
        self.offset, cost[0] = sdp.offset + cost[0], 0.0
        cost *= self.unit
        self.factor = 1.0 if start is None else start.penalty
        self.penalty = self.factor * _PENALTY * (float(np.linalg.norm(cost)) or 1.0) / frame.order
        self.rows = self._rows()
        self.normals = None if normals is None else np.linalg.qr(normals / (scales * self.shape.size)[:, None])[0]
        self.face, self.tracker = cone_of(self.normals, frame.order, precise=False)
        # The certificate shifts evenly in the shape's coordinates, where only the trace is bounded.
        limit = (scales * self.shape.size) ** 2
        self.shift = shift_of(np.append(CONSTANT_SHARE * frame.order, np.ones(frame.order - 1)) / limit, limit, 0)
        state, primal, push = (np.zeros(frame.size) for _ in range(3))
        self.vectors = Vectors(cost / self.penalty, state, primal, push, linear_scales)
        origin = self.shape.origin
        self.floors = np.flatnonzero(
            (origin[tables.row] * origin[tables.column] != 0) & (tables.row != tables.column) & sdp.mccormick
        )
        i, j = tables.column[self.floors].astype(np.int64), tables.row[self.floors].astype(np.int64)
        self.floor_codes = (i << 12 | j) << 2 | (origin[i] > 0) | 2 * (origin[j] > 0)
        self.limits = Limits(np.full(tables.size, -np.inf), np.full(tables.size, np.inf), np.zeros(tables.size))
        self.limits.lower[self.floors] = 0.0
        self.limits.lower[0] = self.limits.upper[0] = 1 / self.unit[0]
        self.cuts = _cut_pool(_NO_CUTS, np.empty(0), origin, self.unit)
        self._projections = 0
        if start is None:
            self.vectors.state[0] = 1 / self.unit[0]
        else:
            self._resume(start)
        if not self._projections:
            self.refresh()
        if start is not None:
            self.advance(0)  # for the projection
            self.separate(violation)

    def _rows(self) -> UnitRows:
        """The relaxation's own rows, followed by the rows M_ii <= 1."""
        sdp, diagonal = self.sdp, self.sdp.frame.packing.diagonal[1:]
        (start, index, value), count = sdp.rows.entries, np.arange(1, len(diagonal) + 1, dtype=np.int32)
        index, start = np.append(index, diagonal.astype(np.int32)), np.append(start, start[-1] + count)
        shape = len(start) - 1, sdp.frame.size
        matrix = csr_array((np.append(value, np.ones(len(diagonal))), index, start), shape=shape) @ self.expansion
        row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        self.constants = np.bincount(row, matrix.data * (matrix.indices == 0), matrix.shape[0])
        size = np.bincount(row, np.abs(matrix.data), matrix.shape[0])
        matrix.data[(matrix.indices == 0) | (np.abs(matrix.data) < 1e-13 * size[row])] = 0.0
        matrix.eliminate_zeros()
        lower = np.append(sdp.rows.lower, np.where(sdp.binary[1:], 1.0, -np.inf)) - self.constants
        upper = np.append(sdp.rows.upper, np.ones(len(diagonal))) - self.constants
        return polyhedron.unit_rows(Entries.of(matrix), lower, upper, self.unit)

    def _resume(self, start: Iterate) -> None:
        sdp, dual, penalty, tables = self.sdp, start.multipliers, self.penalty, self.sdp.frame.packing
        weights = np.append(dual.rows, dual.diagonal[1:])
        usable = np.isfinite(np.where(weights > 0, self.rows.lower, self.rows.upper))
        self.rows.weight[:] = np.where(usable, weights, 0.0) * self.rows.norm / penalty
        floor_at, places = np.full(tables.size, -1), triangles.entries(dual.cuts)[0][:, 2]
        floor_at[self.floors] = self.floor_codes
        is_floor = floor_at[places] == dual.cuts
        self.limits.weight[places[is_floor]] = dual.weights[is_floor] * self.unit[places[is_floor]] / penalty
        self.cuts = _cut_pool(dual.cuts[~is_floor], dual.weights[~is_floor] / penalty, self.shape.origin, self.unit)
        residual = dual_residual(sdp, Multipliers(dual.rows, dual.diagonal, dual.cuts, dual.weights))[0]
        left = self._contraction @ residual * self.unit / penalty
        self.vectors.push[:] = self.vectors.cost - left
        self.limits.weight[0] = self.vectors.push[0]
        slack = left if start.slack is None else self._contraction @ start.slack * self.unit / penalty
        inverse = self.shape.inverse
        moments = (inverse @ tables.matrix(start.moments) @ inverse.T)[tables.row, tables.column]
        self.vectors.primal[:] = np.append(moments, start.moments[tables.size :]) / self.unit
        self.vectors.state[:] = self.vectors.primal - slack
        basis = None if start.basis is None else start.basis @ inverse.T * self.scales
        self._projections = iteration.resume(self.vectors, sdp.frame.order, self.tracker, basis)

    def refresh(self, precise: bool = False) -> None:
        if precise and self.tracker.matrix.itemsize < 8:
            self.face, self.tracker = cone_of(self.normals, self.sdp.frame.order, precise)
        iteration.refresh(self.vectors, self.sdp.frame.order, self.face, self.tracker, may_negate=True)
        self._projections = 1

    def advance(self, steps: int, target: float = np.inf) -> Progress:
        cone, rows = (self.vectors, self.sdp.frame.order, self.face, self.tracker), (self.rows, self.cuts, self.limits)
        target = (target - self.offset) / self.penalty
        outlook, steps = _iterate(self._projections, steps, target, cone, self.shift, *rows)
        self._projections = 0
        return Progress.of(outlook, steps, self.offset, self.penalty)

    def separate(self, tolerance: float) -> None:
        sdp, order = self.sdp, self.sdp.frame.order
        if not sdp.mccormick:
            return
        table = triangles.table_of(self.expansion @ (self.vectors.primal * self.unit), order)
        active, weights = polyhedron.weighted(*self.cuts[:2], 1.0)
        known = np.append(active, self.floor_codes)
        added = triangles.separate(table, known, _CUTS_PER_VARIABLE * order, tolerance, sdp.triangles)
        weights = np.append(weights, np.zeros(len(added)))
        self.cuts = _cut_pool(np.append(active, added), weights, self.shape.origin, self.unit)

    def multipliers(self) -> Multipliers:
        penalty, count, cuts = self.penalty, len(self.sdp.rows.keys), self.cuts
        rows, floors = self.rows.weight * penalty / self.rows.norm, self.limits.weight[self.floors]
        # The constants that we moved into the sides are entries of M_00 to everyone else.
        first = self.limits.weight[0] / self.unit[0] - float(cuts.weight @ (cuts.value[:, 7] - 1))
        floors = floors * penalty / self.unit[self.floors]
        first = first * penalty - float(rows @ self.constants) + floors.sum() + self.offset - self.sdp.offset
        weights = np.append(cuts.weight * penalty, floors)
        codes = np.append(cuts.codes, self.floor_codes)
        return Multipliers(rows[:count], np.append(first, rows[count:]), codes[weights > 0], weights[weights > 0])

    def proof(self) -> Multipliers:
        """The certificate makes the shift itself, since it works in the shape's coordinates."""
        return self.multipliers()

    def iterate(self) -> Iterate:
        tables, primal = self.sdp.frame.packing, self.vectors.primal
        slack = (primal - self.vectors.state) * self.penalty / self.unit
        inverse = self.shape.inverse
        slack[: tables.size] = tables.coefficients(inverse.T @ tables.form(slack) @ inverse)
        moments = self.expansion @ (primal * self.unit)
        basis = None
        if self.tracker.sign[0] > 0:  # else it spans the dual slack
            basis = self.tracker.basis[: self.tracker.tracked[0], : len(inverse)] / (self.scales * self.shape.size)
            basis = basis @ self.shape.basis.T
        return Iterate(self.sdp.frame, self.sdp.rows.keys, moments, self.multipliers(), slack, self.factor, basis)

    def rescale(self, change: float) -> None:
        """Multiply the penalty, and keep the primal and the dual point."""
        iteration.rescale(self.vectors, change, (self.rows.weight, self.cuts.weight, self.limits.weight))
        self.penalty, self.factor = self.penalty * change, self.factor * change
