"""The unit in which each variable's terms are of the same size as the other terms of their functions.

It minimises the sum of the distances, in logarithms, of all terms and sides from their function's level, and of all
units from their variable's range. Such a sum follows a change of units exactly, and outvotes a far bound or a big-M
instead of averaging it in.
"""

from functools import cache
from typing import Any

import numpy as np

from scip_gtri.problem.qcqp import ONE, Qcqp
from scip_gtri.support.arrays import Floats
from scip_gtri.support.loading import current_loading
from scip_gtri.support.sparse import csr_array
from scip_gtri.support.tolerances import FAR

_SIDE, _SWITCH, _RANGE, _FAR_RANGE, _AS_WRITTEN = 0.6, 0.5, 0.7, 0.2, 1e-3
"""These weigh a side, an integer's linear term, a range, a far range and the user's unit; other terms weigh 1."""
_REWEIGHTINGS = 10
"""The units are fitted by this many rounds of reweighted least squares."""
_MAX_DENSE_ENTRIES = 100_000
"""The fit is solved directly if its matrix has at most this many entries, and else by conjugate gradients."""
_MAX_WORK = 2e8
"""This budget, in terms times iterations over all rounds, sets the iteration limit of conjugate gradients."""
_WIDEST, _WIDEST_FAR = 2.0**17, 2.0**50
"""In its new unit, an ordinary range is at most about the first value wide, and a far range the second."""


@cache
def _load_conjugate_gradients() -> Any:
    with current_loading.get()():
        from scipy.sparse.linalg import cg

    return cg


def _least_distances(matrix: Any, wanted: Floats, votes: Floats) -> Floats:
    """Minimise `votes @ |matrix @ x - wanted|`, to about a half, by reweighted least squares."""
    x, weights = np.zeros(matrix.shape[1]), votes
    if matrix.shape[0] * matrix.shape[1] <= _MAX_DENSE_ENTRIES:
        matrix = matrix.toarray()
    iterations = int(np.clip(_MAX_WORK / _REWEIGHTINGS / len(votes), 20, 200))
    for _ in range(_REWEIGHTINGS):
        weighted = matrix.T * weights
        normal = weighted @ matrix
        if isinstance(normal, np.ndarray):  # a function without terms has no level
            x = np.linalg.solve(normal + np.diag(normal.diagonal() == 0), weighted @ wanted)
        else:
            jacobi = csr_array((1 / np.maximum(normal.diagonal(), _AS_WRITTEN**2), (np.arange(len(x)),) * 2))
            x = _load_conjugate_gradients()(normal, weighted @ wanted, x, rtol=1e-7, maxiter=iterations, M=jacobi)[0]
        weights = votes / np.maximum(np.abs(matrix @ x - wanted), 0.5)
    return x


def balanced_units(problem: Qcqp) -> Floats:
    """Powers of two. Integers and fixed variables keep 1."""
    size, count, width = problem.size, problem.function_count, problem.box.upper - problem.box.lower
    scalable, side = ~problem.integer & (width > 0), np.minimum(np.abs(problem.lhs), np.abs(problem.rhs))
    ranged, sided = np.flatnonzero(scalable & np.isfinite(width)), np.flatnonzero(np.isfinite(side) & (side > 0))
    moves, terms = np.append(scalable, False) * 1.0, np.arange(len(problem.coef))
    # The unknowns are the logarithms of the units, then the functions' levels.
    others = np.concatenate([size + sided, ranged, np.arange(size)])
    matrix = csr_array(
        (
            np.concatenate([moves[problem.left], moves[problem.right], -np.ones(len(terms)), np.ones(len(others))]),
            (
                np.append(np.tile(terms, 3), len(terms) + np.arange(len(others))),
                np.concatenate([problem.left, np.maximum(problem.right, 0), size + problem.owner, others]),
            ),
        ),
        shape=(len(terms) + len(others), size + count),
    )
    is_far = width[ranged] >= FAR
    wanted = np.log2(np.concatenate([1 / np.abs(problem.coef), side[sided], width[ranged], np.ones(size)]))
    votes = np.concatenate(
        [
            np.where(problem.integer[problem.left] & (problem.right == ONE), _SWITCH, 1.0),
            np.full(len(sided), _SIDE),
            np.where(is_far, _FAR_RANGE, _RANGE),
            np.full(size, _AS_WRITTEN),
        ]
    )
    logs = _least_distances(matrix, wanted, votes)[:size] * scalable
    logs[ranged] = np.clip(
        logs[ranged], np.log2(width[ranged] / np.where(is_far, _WIDEST_FAR, _WIDEST)), np.log2(width[ranged])
    )
    return 2.0 ** np.round(logs)
