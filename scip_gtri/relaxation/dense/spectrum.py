"""The least eigenvalue of a small symmetric matrix, faster than LAPACK finds them all. No bound rests on it."""

import math

import numpy as np

from scip_gtri.support.arrays import Floats
from scip_gtri.support.jit import builder, kernel

_LEAST_SHARE = 1e-14
"""Eigenvalues smaller than this share of the matrix's norm count as rounding errors."""
_HALVINGS = 14
"""The least eigenvalue is located by this many bisection steps on a logarithmic scale."""


@builder
def _tridiagonalise(matrix: Floats, off: Floats) -> None:
    """Tridiagonalise by Householder reflections. The diagonal stays in place; `off` gets the squared off-diagonal."""
    order = len(matrix)
    normal, image = np.zeros(order), np.zeros(order)
    for k in range(order - 1, 0, -1):
        squares = 0.0
        for i in range(k):
            normal[i], image[i] = matrix[k, i], 0.0
            squares += normal[i] * normal[i]
        off[k], length = squares, math.copysign(math.sqrt(squares), normal[k - 1])
        if squares < 1e-200:
            continue
        factor = 1.0 / (squares + length * normal[k - 1])
        normal[k - 1] += length
        for j in range(k):
            own, total = normal[j], 0.0
            for i in range(j):
                image[i] += own * matrix[j, i]
                total += matrix[j, i] * normal[i]
            image[j] = total + own * matrix[j, j]
        along = 0.0
        for i in range(k):
            along += 0.5 * factor * normal[i] * image[i]
        for i in range(k):
            image[i] = factor * (image[i] - along * normal[i])
        for j in range(k):
            own, other = normal[j], image[j]
            for i in range(j + 1):
                matrix[j, i] -= own * image[i] + other * normal[i]


@kernel
def least_eigenvalue(matrix: Floats) -> float:
    """A negative number just below the least eigenvalue, or just below zero if that is less. Overwrites `matrix`."""
    off, norm = np.zeros(len(matrix)), 1e-100
    _tridiagonalise(matrix, off)
    for i in range(len(matrix)):
        norm = max(norm, abs(matrix[i, i]) + math.sqrt(off[i]))
    enough, short = 3 * norm, _LEAST_SHARE * norm
    for _ in range(_HALVINGS):
        shift, pivot = math.sqrt(enough * short), 1.0
        for i in range(len(matrix)):
            if pivot > 0:
                pivot = matrix[i, i] + shift - off[i] / pivot
        enough, short = (shift, short) if pivot > 0 else (enough, shift)
    return -enough - _LEAST_SHARE * norm
