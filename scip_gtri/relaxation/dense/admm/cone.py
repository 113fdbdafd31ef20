"""Projection on the PSD cone of a matrix that barely moves and has few positive eigenvalues.

A few rows `basis` track the leading eigenvectors from one iteration to the next. One step filters
them with a Chebyshev polynomial that damps the negative spectrum, orthonormalises them, and
diagonalises the small projected matrix by Jacobi rotations. The result is inexact, but its error
vanishes as the iteration settles, and bounds never rest on it. So single precision will do, until
the iteration has come close to that.
"""

import ctypes
import math
from typing import NamedTuple

import numpy as np

from scip_gtri.support.arrays import Floats, Ints
from scip_gtri.support.jit import subroutine
from scip_gtri.support.simd.algebra import (
    ROWS,
    combine,
    dot,
    dots,
    mirror,
    multiply,
    multiply_transposed,
    rotate,
    subtract,
)
from scip_gtri.support.simd.code import BYTES

_SPARE = 3
"""At least this many eigenvectors beyond the positive ones are tracked, to catch eigenvalues that cross zero."""
LARGE_ORDER = 55
"""Above this order, products of matrices take most of an iteration, and a rougher step costs hardly any more steps."""
_POWER_STEPS = 16
"""After a start from a guessed basis, this many power iterations estimate the most negative eigenvalue."""
_FLIP = 0.55
"""If more than this share of the eigenvalues is positive, the negative ones may be tracked instead."""
_ANGLE, _PRECISE_ANGLE = 0.15, 0.03
"""In single and double precision, Jacobi rotations below these angles are left to a first-order correction."""
_DISORDER = 2.0
"""Positive eigenvalues are reordered only if they are out of order by more than this factor."""


class Tracker(NamedTuple):
    """The tracked subspace and work space. All matrices are padded with zeros for `multiply`."""

    matrix: Floats
    projection: Floats
    basis: Floats
    values: Floats
    probe: Floats
    """Its first row tracks the eigenvector of the most negative eigenvalue, where the filter's interval must end."""
    tracked: Ints
    """How many rows of `basis` are in use; then 1 if they are only a guess, without `values` and `probe`."""
    image: Floats
    spare: Floats
    small: Floats
    sign: Floats
    """Entry 0 is -1 if `matrix` is negated, else 1. Entry 1 is minus the eigenvalue given to a face's normals."""


def tracker(order: int, least_width: int, precise: bool) -> Tracker:
    kind = np.dtype(np.float64 if precise else np.float32)
    lanes = BYTES // kind.itemsize
    width = -(-max(order, least_width) // lanes) * lanes
    # Rows that start on a cache line make the products a third faster.
    memory = np.zeros((6 * width + 3) * width + lanes, kind)
    first = -ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) // kind.itemsize % lanes
    rows = memory[first : first - lanes].reshape(-1, width)
    matrix, projection, basis, image, spare, small = rows[:-3].reshape(6, width, width)
    tracked, sign = np.zeros(2, np.int64), np.array([1.0, 0.0])
    return Tracker(matrix, projection, basis, rows[-3], rows[-2:], tracked, image, spare, small, sign)


def restart(state: Tracker, order: int, normals: Floats | None = None, may_negate: bool = False) -> None:
    """Start tracking `state.matrix`, or its negative, from its exact eigenvectors. It vanishes on `normals`."""
    matrix, excluded = state.matrix[:order, :order], 0 if normals is None else len(normals)
    far = 2 * float(np.linalg.norm(matrix)) + 1
    values, vectors = np.linalg.eigh(matrix - far * normals.T @ normals if normals is not None and excluded else matrix)
    inside, positive = values[excluded:], int(np.count_nonzero(values > 0))
    if may_negate and positive > _FLIP * len(inside):
        state.sign[0], positive = -1.0, len(inside) - positive
        inside[:], vectors[:, excluded:] = -inside[::-1].copy(), vectors[:, excluded:][:, ::-1].copy()
    state.sign[1] = max(-0.7 * inside[0], 0.02 * inside[-1], 1e-9) if len(inside) else 1.0
    values[:excluded] = -state.sign[1]
    ranked = np.argsort(-values, kind="stable")
    state.basis[:order, :order], state.values[:order] = vectors.T[ranked], values[ranked]
    state.probe[0, :order] = vectors[:, ranked[-1]]
    state.tracked[0] = _wanted(positive, order)


def adopt(state: Tracker, order: int, basis: Floats) -> bool:
    """Start tracking from rows that nearly span the leading eigenvectors, unless they are too many for that."""
    if 4 * len(basis) > 3 * order or len(basis) % ROWS:
        return False
    state.basis[: len(basis), :order], state.tracked[:] = basis, (len(basis), 1)
    return True


@subroutine
def _wanted(positive: int, order: int) -> int:
    count = -(-(positive + _SPARE) // ROWS) * ROWS
    return order if 4 * count > 3 * order else count


@subroutine
def _depth(state: Tracker, order: int, count: int) -> float:
    """One power step towards the most negative eigenvalue; returns an estimate of its size."""
    probe, basis = state.probe, state.basis
    for i in range(order):
        probe[1, i] = dot(probe, 0, state.matrix, i)
    for row in range(count):
        if state.values[row] > 0:
            combine(probe, 1, 1.0, basis, row, -dot(probe, 1, basis, row))
    norm = math.sqrt(dot(probe, 1, probe, 1)) + 1e-15
    combine(probe, 0, 0.0, probe, 1, 1 / norm)
    return norm


@subroutine
def _filter(state: Tracker, order: int, count: int) -> None:
    """Apply the Chebyshev polynomial that is small between the lowest eigenvalue and the lowest tracked one."""
    values = state.values
    top = min(float(values[count - 1]), 0.0)
    depth = max(max(1.15 * _depth(state, order, count), -1.5 * top), 0.02 * values[0])
    middle, half = 0.5 * (top - depth), 0.5 * (top + depth)
    source, image, spare = state.basis, state.image, state.spare
    degree = 2 if order > LARGE_ORDER and source.itemsize < 8 else 3
    for factor in range(degree):
        root = math.cos(math.pi * (factor + 0.5) / degree)
        multiply(source, state.matrix, image, count, order, order)
        for row in range(count):
            combine(image, row, 1 / half, source, row, -middle / half - root)
        source, image, spare = image, spare, source
    for row in range(count if degree == 2 else 0):  # three factors take the rows through both buffers and back
        combine(state.basis, row, 0.0, source, row, 1.0)


@subroutine
def _orthonormalise(basis: Floats, count: int, small: Floats) -> None:
    """Gram-Schmidt, a tile of rows at a time."""
    for first in range(0, count, ROWS):
        last = min(first + ROWS, count)
        for i in range(first, last):
            combine(basis, i, 1.0 / math.sqrt(dot(basis, i, basis, i) + 1e-30), basis, i, 0.0)
            for j in range(i + 1, last):
                combine(basis, j, 1.0, basis, i, -dot(basis, i, basis, j))
        for later in range(last, count, ROWS):
            dots(basis, later, basis, first, small)
        for later in range(last, count, ROWS):
            subtract(basis, later, first, small)


@subroutine
def _invent(rows: Floats, row: int, order: int) -> None:
    for column in range(order):
        rows[row, column] = math.sin(1.0 + 7.3 * row * (column + 1) + 0.37 * column * column)


@subroutine
def _rotate(small: Floats, basis: Floats, count: int, i: int, j: int, cosine: float, sine: float) -> None:
    rotate(basis, i, j, cosine, sine, basis.shape[1])
    rotate(small, i, j, cosine, sine, count)
    first, second = cosine * small[i, i] - sine * small[i, j], sine * small[j, i] + cosine * small[j, j]
    between = sine * small[i, i] + cosine * small[i, j]
    for row in range(count):
        small[row, i], small[row, j] = small[i, row], small[j, row]
    small[i, i], small[j, j], small[i, j], small[j, i] = first, second, between, between


@subroutine
def _diagonalise(small: Floats, basis: Floats, count: int, angle: float) -> None:
    """Rotate until each entry of `small` is slight beside its two diagonal ones, and those roughly descend."""
    for _ in range(6):
        largest = 0.0
        for i in range(count):
            for j in range(i + 1, count):
                off, spread = small[i, j], small[j, j] - small[i, i]
                if abs(off) > angle * (abs(small[i, i]) + abs(small[j, j])) + 1e-14:
                    ratio = 0.5 * spread / off
                    tangent = math.copysign(1.0, ratio) / (abs(ratio) + math.sqrt(1.0 + ratio * ratio))
                    cosine = 1.0 / math.sqrt(1.0 + tangent * tangent)
                    _rotate(small, basis, count, i, j, cosine, tangent * cosine)
                    largest = max(largest, abs(tangent))
        if largest < 0.3:
            break
    for i in range(1, count):
        j = i
        while j > 0 and small[j, j] > max(small[j - 1, j - 1], _DISORDER * small[j - 1, j - 1]):
            _rotate(small, basis, count, j - 1, j, 0.0, 1.0)
            j -= 1


@subroutine
def project(state: Tracker, order: int) -> None:
    """Set `state.projection` to the positive part of `state.matrix`, approximately."""
    basis, small, values, count = state.basis, state.small, state.values, state.tracked[0]
    image, guessed = state.image, state.tracked[1]
    if count < order:
        if not guessed:
            _filter(state, order, count)
        for _ in range(1 + guessed):
            _orthonormalise(basis, count, small)
    multiply(basis, state.matrix, image, count, order, order)
    for i in range(0, count, ROWS):
        for j in range(0, i + 1, ROWS):
            dots(image, i, basis, j, small)
    mirror(small, count)
    # Without the filter, only rotations bring the basis to the eigenvectors.
    _diagonalise(small, basis, count, 1e-3 if count == order else _ANGLE if basis.itemsize < 8 else _PRECISE_ANGLE)

    positive = 0
    for i in range(count):
        values[i] = small[i, i]
        positive += values[i] > 0
    # The derivative of max(0, .) on matrices weighs entry (i, j) by its divided difference.
    for i in range(count):
        for j in range(max(i, positive), count):
            share = values[i] / (values[i] - values[j]) if i < positive else 0.0
            small[i, j] = small[j, i] = share * small[i, j]
    multiply(small, basis, image, count, count, order)
    multiply_transposed(basis, image, state.projection, order, count, order)

    if guessed:
        _invent(state.probe, 0, order)
        for _ in range(_POWER_STEPS):
            _depth(state, order, count)
        state.tracked[1] = 0
    wanted = _wanted(positive, order)
    if wanted > count:
        for row in range(count, wanted):
            values[row] = values[count - 1]
            _invent(basis, row, order)
        for _ in range(2):
            _orthonormalise(basis, wanted, small)
        state.tracked[0] = wanted
    else:
        state.tracked[0] = min(count, _wanted(positive + 1, order))
