"""The certificate without an eigendecomposition.

As in `relaxation.certificate`, S is the objective less the weighted rows and a diagonal. If Cholesky's
method succeeds on S + shift I, no eigenvalue of S lies below -shift by more than its rounding error
(Higham, Accuracy and Stability of Numerical Algorithms, theorem 10.3).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array

from scip_gtri.relaxation.low_rank.functions import MAX_DENSE, Functions, Rows
from scip_gtri.support.arrays import EPSILON, Floats

_LANCZOS_STEPS = 60
"""The least eigenvalue is estimated by at most this many Lanczos steps."""


class Certified(NamedTuple):
    bound: float
    diagonal: Floats
    loss: float
    """What the bound lacks because the multipliers are not yet optimal."""
    work: float


def _least_eigenvalue(matrix: Floats) -> float:
    """Lanczos' estimate of the least eigenvalue, which errs on the high side."""
    basis = np.zeros((min(_LANCZOS_STEPS, len(matrix)), len(matrix)), np.float32)
    images, vector = np.zeros_like(basis), np.random.default_rng(0).standard_normal(len(matrix), np.float32)
    for step in range(len(basis)):
        for _ in range(2):
            vector = vector - basis.T @ (basis @ vector)
        basis[step] = vector / max(np.linalg.norm(vector), np.float32(1e-20))
        vector = images[step] = matrix @ basis[step]
    return float(np.linalg.eigvalsh((basis @ images.T).astype(float))[0])


def _proved_shift(slack: Floats) -> tuple[float, int]:
    """A shift that provably makes the matrix PSD, and the number of factorisations that it took."""
    size, order = float(np.abs(slack.diagonal()).mean()) or 1.0, len(slack)
    shift = size * (1.1 * max(-_least_eigenvalue((slack / size).astype(np.float32)), 0.0) + 1e-3)
    for attempt in range(1, 6):
        shifted = slack.copy()
        shifted[np.diag_indices(order)] += shift
        trace = float(np.abs(shifted.diagonal()).sum())
        if lapack.dpotrf(shifted.T, overwrite_a=True, clean=False)[1] == 0 and np.isfinite(shifted.diagonal()).all():
            return shift + 2 * (order + 2) * EPSILON * trace, attempt
        shift *= 1 + attempt
    return np.inf, attempt


def _residual(functions: Functions, rows: Rows, weights: Floats) -> tuple[Floats | csr_array, float]:
    """The objective less the weighted rows, and the constant that goes with it, lowered for rounding."""
    order, sides = functions.order, np.where(weights > 0, rows.lower, rows.upper)
    weights, sides = np.where(np.isfinite(sides), (weights, sides), 0.0)
    weighted = np.repeat(weights, np.diff(rows.start)) * rows.coef
    half = csr_array((weighted / 2, (rows.left, rows.right)), (order, order))
    magnitude = float(abs(functions.form).sum() + np.abs(weights) @ np.abs(sides) + np.abs(weighted).sum())
    error = (len(weights) + 4 * order) * EPSILON * magnitude
    return functions.form - (half + half.T), functions.offset + float(weights @ sides) - error


def certify(functions: Functions, rows: Rows, weights: Floats, factor: Floats) -> Certified:
    """A bound for any multipliers of the right sign. The factor only suggests the diagonal."""
    (slack, base), order, equal = (
        _residual(functions, rows, weights),
        functions.order,
        np.append(functions.binary, True),
    )
    squares = slack.diagonal()
    by_entries = base + float(np.abs(squares).sum() - abs(slack).sum() + squares[equal | (squares < 0)].sum())
    if order > MAX_DENSE or not np.isfinite(by_entries):
        return Certified(by_entries if np.isfinite(by_entries) else -np.inf, np.zeros(order), 0.0, 0.05 * slack.size)
    slack = slack if isinstance(slack, np.ndarray) else slack.toarray()
    diagonal = np.einsum("ij,ij->i", slack @ factor.astype(float), factor)
    diagonal = np.where(equal, diagonal, np.minimum(diagonal, 0.0))
    slack[np.diag_indices(order)] -= diagonal
    # The constant's row holds all linear terms. Standing for this number, it is no larger than the others.
    constant = 2.0 ** round(0.5 * np.log2(1 + order / 8))
    slack[-1] /= constant
    slack[:, -1] /= constant
    shift, attempts = _proved_shift(slack)
    loss = shift * (order - 1 + constant**2)
    bound = base + float(diagonal.sum() - 2 * order * EPSILON * np.abs(diagonal).sum()) - loss
    return Certified(max(bound, by_entries), diagonal, loss, 0.04 * order**2 + 1e-5 * attempts * order**3)
