"""A cheap diagonal D for which S + D is PSD. It foretells a certificate, and no bound rests on it.

Each entry of D costs the bound its size times the largest value of the moment matrix there. Equal entries cost the
least eigenvalue times the trace. But S mostly lacks in one direction v, and entries that grow with |v| then cost
about a third less.
"""

import math
from typing import NamedTuple

import numpy as np

from scip_gtri.relaxation.dense.admm.cone import Tracker
from scip_gtri.support.arrays import Floats
from scip_gtri.support.jit import subroutine
from scip_gtri.support.simd.algebra import ROWS, combine, dot, reflect_rows

_ROUNDING, _PRECISE_ROUNDING = 5e-7, 1e-14
"""In single and double precision, eigenvalues are taken to be off by this share of the matrix's norm."""
_HALVINGS = 13
"""The least eigenvalue is located by this many bisection steps on a logarithmic scale."""
_EVENNESS = 0.3
"""Added to the eigenvector's squares, of mean 1, so that no weight vanishes."""
_HOPE = 0.55, 0.8
"""The first change of weights, and a later one, hardly ever lower the cost to less than this share."""


class Shift(NamedTuple):
    """D is a multiple of `weights` at first. `changes` says how often they may be changed."""

    weights: Floats
    limit: Floats
    changes: int
    found: Floats
    """The cheapest D of the last search."""
    work: Floats


def shift_of(weights: Floats, limit: Floats, changes: int) -> Shift:
    return Shift(weights, limit, changes, np.zeros(len(limit)), np.empty((5, len(limit))))


@subroutine
def _tridiagonalise(matrix: Floats, normals: Floats, work: Floats, diagonal: Floats, off: Floats) -> None:
    """By reflections I - u u', whose u go to the rows of `normals`. Each is applied while the next is prepared."""
    order = len(diagonal)
    for i in range(work.shape[1]):
        work[0, i] = work[1, i] = 0.0
    for k in range(order - 1, -1, -1):
        combine(matrix, k, 1.0, work, 0, -work[1, k])
        combine(matrix, k, 1.0, work, 1, -work[0, k])
        diagonal[k], off[k] = matrix[k, k], 0.0
        for i in range(work.shape[1]):
            work[2, i], work[3, i] = matrix[k, i] if i < k else 0.0, 0.0
        squares, factor = dot(work, 2, work, 2), 0.0
        if squares > 1e-30:
            length = math.copysign(math.sqrt(squares), work[2, k - 1])
            off[k], factor = -length, 1.0 / math.sqrt(squares + length * work[2, k - 1])
            work[2, k - 1] += length
        combine(work, 2, factor, work, 3, 0.0)
        for row in range(0, k, ROWS):
            reflect_rows(matrix, row, work, k)
        along = work.dtype.type(0.5 * dot(work, 2, work, 3))
        for i in range(work.shape[1]):
            normals[k, i] = work[0, i] = work[2, i]
            work[1, i] = work[3, i] - along * work[2, i] if i < k else 0.0


@subroutine
def _factorises(diagonal: Floats, off: Floats, shift: float, pivots: Floats) -> bool:
    pivot = 1.0
    for i in range(len(diagonal)):
        pivots[i] = pivot = diagonal[i] + shift - off[i] * off[i] / pivot
        if not pivot > 0:
            return False
    return True


@subroutine
def _depth(diagonal: Floats, off: Floats, rounding: float, pivots: Floats) -> float:
    """A little more than a tridiagonal matrix's eigenvalues lack to be positive."""
    norm = 1e-100
    for i in range(len(diagonal)):
        norm = max(norm, abs(diagonal[i]) + abs(off[i]))
    enough, short = 3 * norm, 0.1 * rounding * norm
    for _ in range(_HALVINGS):
        middle = math.sqrt(enough * short)
        enough, short = (middle, short) if _factorises(diagonal, off, middle, pivots) else (enough, middle)
    return enough + rounding * norm


@subroutine
def _least_eigenvector(shift: Shift, depth: float, normals: Floats, out: Floats) -> None:
    """Into the first row of `out`, by two inverse iterations on the tridiagonal matrix."""
    diagonal, off, pivots, vector, order = shift.work[0], shift.work[1], shift.work[2], shift.work[3], len(shift.limit)
    _factorises(diagonal, off, depth, pivots)
    for i in range(order):
        vector[i] = 1.0 + 0.37 * (i * i % 7)
    for _ in range(2):
        for i in range(1, order):
            vector[i] -= off[i] / pivots[i - 1] * vector[i - 1]
        later = 0.0
        for i in range(order - 1, -1, -1):
            vector[i] = (depth * vector[i] - later) / pivots[i]
            later = off[i] * vector[i]
    for i in range(order):
        out[0, i] = vector[i]
    for k in range(1, order):
        combine(out, 0, 1.0, normals, k, -dot(out, 0, normals, k))


@subroutine
def cheapest(shift: Shift, scratch: Tracker, room: float) -> float:
    """The cost of a D for S = -`scratch.matrix`. Weights change only if that may bring it within `room`.

    If it is there at once they still change once, since a node that stays open gains by a better bound too.
    """
    matrix, normals, work, order = scratch.projection, scratch.spare, scratch.image, len(shift.limit)
    diagonal, off, weights, least = shift.work[0], shift.work[1], shift.work[4], np.inf
    for i in range(order):
        weights[i] = shift.weights[i]
    for change in range(shift.changes + 1):
        trace = 0.0
        for i in range(order):
            work[0, i], trace = 1.0 / math.sqrt(weights[i]), trace + weights[i] * shift.limit[i]
        for i in range(order):
            own = -work[0, i]
            for j in range(work.shape[1]):
                matrix[i, j] = own * work[0, j] * scratch.matrix[i, j]
        _tridiagonalise(matrix, normals, work, diagonal, off)
        depth = _depth(diagonal, off, _ROUNDING if matrix.itemsize < 8 else _PRECISE_ROUNDING, shift.work[2])
        if depth * trace < least:
            least = depth * trace
            for i in range(order):
                shift.found[i] = depth * weights[i]
        if change == shift.changes or not _HOPE[min(change, 1)] * least < room or (change and least <= room):
            break
        _least_eigenvector(shift, depth, normals, work)
        share = trace / (dot(work, 0, work, 0) + 1e-30)
        for i in range(order):
            weights[i] *= math.sqrt(share * work[0, i] * work[0, i] / (weights[i] * shift.limit[i]) + _EVENNESS)
    return least
