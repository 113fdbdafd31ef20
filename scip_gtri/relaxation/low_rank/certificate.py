"""The certificate without an eigendecomposition.

As in `relaxation.certificate`, S is the objective less the weighted rows and a diagonal. If Cholesky's
method succeeds on S + shift I, no eigenvalue of S lies below -shift by more than its rounding error
(Higham, Accuracy and Stability of Numerical Algorithms, theorem 10.3). That holds for any order of the pivots and of
the sums, so a sparse matrix may first lose its short rows.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array, diags_array, eye_array

from scip_gtri.problem.graphs import independent_set
from scip_gtri.relaxation.low_rank.functions import MAX_DENSE, Functions, Rows
from scip_gtri.support.arrays import EPSILON, Floats
from scip_gtri.support.sparse import lines_of

_LANCZOS_STEPS = 60
"""The least eigenvalue is estimated by at most this many Lanczos steps."""
_SHORT_ROWS, _LEAST_PIVOTS = 0.3, 0.015
"""Pivots are taken from this share of the rows, the shortest, until a round finds less than the second share."""
_SMALL_CORE, _DENSE_CORE, _MAX_FILL = 1000, 0.05, 6e6
"""What is left goes to LAPACK at this order, at this share of nonzeros, or at this number of them."""


class Certified(NamedTuple):
    bound: float
    diagonal: Floats
    loss: float
    """What the bound lacks because the multipliers are not yet optimal."""
    work: float
    is_by_entries: bool = False
    """Whether the matrix was too large to factorise, so that the bound is only the sum of its entries' worst."""


def _least_eigenvalue(matrix: Floats | csr_array) -> float:
    """Lanczos' estimate of the least eigenvalue, which errs on the high side."""
    order = matrix.shape[0]
    basis = np.zeros((min(_LANCZOS_STEPS, order), order), np.float32)
    images = np.zeros_like(basis)
    vector = np.random.default_rng(0).standard_normal((int(order),), np.float32)
    for step in range(len(basis)):
        for _ in range(2):
            vector = vector - basis[:step].T @ (basis[:step] @ vector)
        basis[step] = vector / max(np.linalg.norm(vector), np.float32(1e-20))
        vector = images[step] = matrix @ basis[step]
    return float(np.linalg.eigvalsh((basis @ images.T).astype(float))[0])


def _is_thin(matrix: csr_array) -> bool:
    order = matrix.shape[0]
    return bool(order > _SMALL_CORE and matrix.nnz < min(_DENSE_CORE * order**2, _MAX_FILL))


def _core(matrix: csr_array) -> tuple[csr_array | None, float]:
    """Cholesky's steps on rows with few entries, many at a time. Return what is left, or None at a bad pivot."""
    random, work = np.random.default_rng(0), 0.0
    while _is_thin(matrix):
        pivots, lengths = matrix.diagonal(), np.diff(matrix.indptr)
        if not (pivots > 0).all():
            return None, work
        short = lengths <= np.quantile(lengths, _SHORT_ROWS)
        row, column, _ = lines_of(matrix, candidates := np.flatnonzero(short))
        apart = candidates[row] < column
        chosen = independent_set(candidates[row][apart], column[apart], lengths + random.random(len(short)), short)
        factor = diags_array(1 / np.sqrt(pivots[chosen])) @ matrix[chosen][:, ~chosen]
        matrix = csr_array(matrix[~chosen][:, ~chosen] - factor.T @ factor)
        work += 1000 + 0.02 * matrix.nnz
        if chosen.sum() < _LEAST_PIVOTS * len(chosen):
            break
    return matrix, work


def _factorise(matrix: Floats | csr_array, shift: float) -> tuple[bool | None, float]:
    """Whether Cholesky's method succeeds on the shifted matrix, or None if that is too large; and the work."""
    if isinstance(matrix, np.ndarray):
        dense, work = matrix.copy(), 0.0
        dense[np.diag_indices(len(dense))] += shift
    else:
        core, work = _core(csr_array(matrix + shift * eye_array(matrix.shape[0])))
        if core is None or core.shape[0] > MAX_DENSE:
            return (False if core is None else None), work
        dense = core.toarray()
    succeeds = not len(dense) or lapack.dpotrf(dense.T, overwrite_a=True, clean=False)[1] == 0
    return succeeds and bool(np.isfinite(dense.diagonal()).all()), work + 0.01 * dense.size + 1e-5 * len(dense) ** 3


def _proved_shift(slack: Floats | csr_array) -> tuple[float | None, float]:
    """A shift that provably makes the matrix PSD, or None if it is too large to tell; and the work."""
    size, order = float(np.abs(slack.diagonal()).mean()) or 1.0, slack.shape[0]
    shift = size * (1.1 * max(-_least_eigenvalue((slack / size).astype(np.float32)), 0.0) + 1e-3)
    work = 0.03 * slack.size + 3 * order
    for attempt in range(1, 6):
        succeeds, more = _factorise(slack, shift)
        work += more
        if succeeds is not False:
            trace = float(np.abs(slack.diagonal() + shift).sum())
            return (shift + 2 * (order + 4) * EPSILON * trace if succeeds else None), work
        shift *= 1 + attempt
    return np.inf, work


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
    slack, base = _residual(functions, rows, weights)
    order, equal, squares = functions.order, np.append(functions.binary, True), slack.diagonal()
    by_entries = base + float(np.abs(squares).sum() - abs(slack).sum() + squares[equal | (squares < 0)].sum())
    if not np.isfinite(by_entries):
        return Certified(-np.inf, np.zeros(order), 0.0, 0.05 * slack.size)
    diagonal = np.einsum("ij,ij->i", slack @ factor.astype(float), factor)
    diagonal = np.where(equal, diagonal, np.minimum(diagonal, 0.0))
    # The constant's row holds all linear terms. Standing for this number, it is no larger than the others.
    constant = 2.0 ** round(0.5 * np.log2(1 + order / 8))
    scales = np.append(np.ones(order - 1), 1 / constant)
    if isinstance(slack, np.ndarray):
        slack[np.diag_indices(order)] -= diagonal
        slack[-1] /= constant
        slack[:, -1] /= constant
    else:
        slack = csr_array(diags_array(scales) @ (slack - diags_array(diagonal)) @ diags_array(scales))
    shift, work = _proved_shift(slack)
    if shift is None:
        return Certified(by_entries, np.zeros(order), 0.0, work, is_by_entries=True)
    loss = shift * (order - 1 + constant**2)
    bound = base + float(diagonal.sum() - 2 * order * EPSILON * np.abs(diagonal).sum()) - loss
    return Certified(max(bound, by_entries), diagonal, loss, work)
