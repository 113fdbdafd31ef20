"""ADMM between the PSD cone and the polyhedron, in Douglas-Rachford form.

With the objective c already divided by the penalty, one step is

    x = project_cone(a);   w = project_polyhedron(2x - a - c);   a += 1.75 (w - x).

Then x is the primal iterate, x - a the dual slack, and the polyhedron's multipliers are the dual.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from scip_gtri.relaxation.certificate import projected
from scip_gtri.relaxation.dense.admm.cone import LARGE_ORDER, Tracker, adopt, project, restart
from scip_gtri.relaxation.dense.admm.polyhedron import (
    Cuts,
    Diagonal,
    UnitRows,
    near_rows,
    numbers,
    pick_busy,
    sweep_diagonal,
    sweep_pentagons,
    sweep_rows,
    sweep_triangles,
    weighted_sides,
)
from scip_gtri.relaxation.dense.admm.shift import Shift, cheapest
from scip_gtri.relaxation.sdp import packing
from scip_gtri.support.arrays import Floats, Ints
from scip_gtri.support.jit import kernel, subroutine
from scip_gtri.support.simd.algebra import mirror, multiply, multiply_transposed

_STEP = 1.75
"""This is the over-relaxation factor of the Douglas-Rachford step."""
_FIRST_PROJECTIONS = 3
"""An inherited eigenvector basis gets this many projections on the cone to catch up with the child's matrix."""
STRETCH = 4
"""After each stretch of this many steps, the engine looks whether its multipliers would prove the target."""
_FAR = 3.0
"""It skips one such look if the shift has cost this many times what the target allows."""
_ROOT_TWO = np.sqrt(2.0)


class Vectors(NamedTuple):
    cost: Floats
    state: Floats
    primal: Floats
    push: Floats
    """The weighted sum of the rows: what the last projection on the polyhedron added."""
    linear_limit: Floats


Outlook = tuple[float, float, float, float]
"""The `values`, and the bound that is `foretold`: minus infinity where that was not worth working out."""


class Face(NamedTuple):
    """Linear equalities confine M to the complement of some orthonormal directions, the rows of `normals`."""

    excluded: int
    normals: Floats
    work: Floats


@subroutine
def _unpack(vector: Floats, order: int, sign: float, matrix: Floats) -> None:
    first = 0
    for i in range(order):
        part = vector[first : first + i + 1]
        for j in range(i):
            matrix[i, j] = part[j] * (sign / _ROOT_TWO)
        matrix[i, i] = sign * part[i]
        first += i + 1


@subroutine
def _pack(matrix: Floats, share: float, other: Floats, order: int, vector: Floats) -> None:
    first = 0
    for i in range(order):
        part = vector[first : first + i + 1]
        for j in range(i + 1):
            part[j] = (matrix[i, j] + share * other[i, j]) * _ROOT_TWO
        part[i] /= _ROOT_TWO
        first += i + 1


@subroutine
def _load(state: Floats, order: int, face: Face, tracker: Tracker) -> None:
    """Hand the matrix part of `state` to the tracker, confined to the face."""
    matrix, count, normals, width = tracker.matrix, face.excluded, face.normals, len(tracker.matrix)
    _unpack(state, order, tracker.sign[0], matrix)
    mirror(matrix, order)
    if count == 0:
        return
    # P A P - depth U'U = A - U'B - B'U, which moves the normals well into the part of the spectrum that is cut off.
    image, small, left, right = face.work[0], face.work[1], face.work[2], face.work[3]
    multiply(normals, matrix, image, count, order, order)
    multiply(image, face.work[4], small, count, order, count)
    for k in range(count):
        small[k, k] -= tracker.sign[1]
    multiply(small, normals, right, count, count, order)
    for k in range(count):
        for j in range(width):
            left[k, j] = right[count + k, j] = image[k, j] - 0.5 * right[k, j]
            left[count + k, j] = right[k, j] = normals[k, j]
    multiply_transposed(left, right, small, order, 2 * count, order)
    for i in range(order):
        for j in range(i + 1):
            matrix[i, j] -= small[i, j]
    mirror(matrix, order)


@subroutine
def project_cone(vectors: Vectors, order: int, face: Face, tracker: Tracker) -> None:
    _load(vectors.state, order, face, tracker)
    project(tracker, order)
    if tracker.sign[0] < 0 and face.excluded:
        multiply_transposed(face.normals, face.normals, face.work[1], order, face.excluded, order)
        for i in range(order):
            for j in range(i + 1):
                tracker.projection[i, j] -= tracker.sign[1] * face.work[1, i, j]
    # The positive part of A is A plus that of -A.
    _pack(tracker.projection, min(tracker.sign[0], 0.0), tracker.matrix, order, vectors.primal)
    first = order * (order + 1) // 2
    for entry in range(len(vectors.linear_limit)):
        limit = vectors.linear_limit[entry]
        vectors.primal[first + entry] = min(max(vectors.state[first + entry], -limit), limit)


@subroutine
def catch_up(cone: tuple[Vectors, int, Face, Tracker], projections: int) -> None:
    """Were kernels to call `project_cone` themselves, it would be compiled a second time, with their options."""
    for _ in range(projections):
        project_cone(*cone)


@np.errstate(over="ignore", invalid="ignore")  # the solver refuses an iterate that has overflowed
def refresh(vectors: Vectors, order: int, face: Face, tracker: Tracker, may_negate: bool) -> None:
    """Decompose the iterate exactly, in case the tracker has lost an eigenvector. A projection must follow."""
    matrix, normals = packing(order).of_same_norm(vectors.state), face.normals[: face.excluded, :order]
    tracker.sign[0], tracker.matrix[:order, :order] = 1.0, projected(matrix, normals.T if face.excluded else None)
    restart(tracker, order, normals, may_negate)


def resume(vectors: Vectors, order: int, tracker: Tracker, basis: Floats | None) -> int:
    """Track from an inherited basis; return the projections that must follow, or 0 if it is of no use."""
    if basis is None or not adopt(tracker, order, basis):
        return 0
    # A face's normals go among the negative eigenvalues, which are those of the dual slack.
    tracker.sign[1] = max(float(np.linalg.norm(vectors.state - vectors.primal)) / order**0.5, 1e-9)
    return _FIRST_PROJECTIONS


def rescale(vectors: Vectors, change: float, weights: Iterable[Floats]) -> None:
    """Multiply the penalty by `change`, and keep the primal and the dual point."""
    vectors.state[:] = vectors.primal + (vectors.state - vectors.primal) / change
    for dual in (vectors.cost, vectors.push, *weights):
        dual /= change


@subroutine
def reflect(vectors: Vectors, sign: float) -> None:
    """Turn `push` into the point to project on the polyhedron, already pushed as it was the last time, or back."""
    cost, state, primal, push = vectors.cost, vectors.state, vectors.primal, vectors.push
    for entry in range(len(state)):
        push[entry] += sign * (2.0 * primal[entry] - state[entry] - cost[entry])


@subroutine
def step(vectors: Vectors, order: int, face: Face, tracker: Tracker) -> None:
    """Move towards the projected point in `push`, project on the cone, and leave the next point there."""
    state, primal, point = vectors.state, vectors.primal, vectors.push
    for entry in range(len(state)):
        move = _STEP * (point[entry] - primal[entry])
        state[entry] += move
        point[entry] -= 2.0 * primal[entry] + move
    project_cone(vectors, order, face, tracker)
    for entry in range(len(state)):
        point[entry] += 2.0 * primal[entry]


@subroutine
def values(vectors: Vectors, sides: float) -> tuple[float, float, float]:
    """The primal value, the Lagrangian's and the dual value. `sides` is the weighted sum of the rows' sides."""
    cost, primal, push, limits = vectors.cost, vectors.primal, vectors.push, vectors.linear_limit
    value = pushed = unmet = 0.0
    for entry in range(len(cost)):
        value += cost[entry] * primal[entry]
        pushed += push[entry] * primal[entry]
    first = len(cost) - len(limits)
    for entry in range(len(limits)):
        unmet += abs(cost[first + entry] - push[first + entry]) * limits[entry]
    return value, value - pushed + sides, sides - unmet


@subroutine
def foretold(cone: tuple[Vectors, int, Face, Tracker], shift: Shift, dual: float, target: float) -> float:
    """The bound that the multipliers should prove, once `shift.found` is taken from those of the diagonal."""
    (cost, _, _, push, _), order, face, tracker = cone
    sign = tracker.sign[0]
    for entry in range(len(cost)):
        push[entry] = sign * (push[entry] - cost[entry])
    _load(push, order, face, tracker)
    for entry in range(len(cost)):
        push[entry] = sign * push[entry] + cost[entry]
    return dual - cheapest(shift, tracker, dual - target)


@subroutine
def look(
    cone: tuple[Vectors, int, Face, Tracker], shift: Shift, sides: float, target: float, last: Outlook, is_end: bool
) -> Outlook:
    primal, lagrangian, dual = values(cone[0], sides)
    is_far = last[3] > -np.inf and last[2] - last[3] > _FAR * (last[2] - target)
    is_due = lagrangian >= target and dual >= target and (is_end or not is_far)
    return primal, lagrangian, dual, foretold(cone, shift, dual, target) if is_due else -np.inf


@subroutine
def _take_steps(
    steps: int,
    cone: tuple[Vectors, int, Face, Tracker],
    rows: UnitRows,
    cuts: Cuts,
    larger: Cuts,
    diagonal: Diagonal,
    every: tuple[Ints, Ints, Ints],
    busy: tuple[Ints, Ints, Ints],
) -> None:
    point, sweeps = cone[0].push, 2 if cone[1] > LARGE_ORDER else 3
    for _ in range(steps):
        five, three, own = every
        for sweep in range(sweeps):
            sweep_pentagons(point, larger, five)
            sweep_triangles(point, cuts, three)
            if sweep == 0:
                five, three = busy[0][: pick_busy(larger, busy[0])], busy[1][: pick_busy(cuts, busy[1])]
            if sweep == 0 or sweep == sweeps - 1:  # they are long, and a third sweep saves hardly an iteration
                own = busy[2][: sweep_rows(point, rows, own, busy[2])]
            sweep_diagonal(point, diagonal)
        step(*cone)


@kernel
def iterate(
    projections: int,
    steps: int,
    target: float,
    cone: tuple[Vectors, int, Face, Tracker],
    shift: Shift,
    rows: UnitRows,
    cuts: Cuts,
    larger: Cuts,
    diagonal: Diagonal,
) -> tuple[Outlook, int]:
    """Bring the primal point up to date by some projections, and take the steps, or as many as the target needs."""
    vectors, outlook, taken = cone[0], (0.0, 0.0, 0.0, -np.inf), 0
    catch_up(cone, projections)
    near = near_rows(rows, vectors.primal)
    every = numbers(len(larger.weight)), numbers(len(cuts.weight)), near
    busy = numbers(len(larger.weight)), numbers(len(cuts.weight)), numbers(len(near))
    while True:
        stretch = min(STRETCH, steps - taken)
        reflect(vectors, 1.0)
        _take_steps(stretch, cone, rows, cuts, larger, diagonal, every, busy)
        reflect(vectors, -1.0)
        taken += stretch
        outlook = look(cone, shift, weighted_sides(rows, cuts, larger, diagonal), target, outlook, taken == steps)
        if taken == steps or outlook[3] >= target:
            return outlook, taken
