"""The curvature and the factors of many quadratic forms at once, block by block.

A block is a set of variables that the products of one form connect. It is scaled to a unit diagonal first, so that
no variable's unit can hide another's curvature.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cholesky
from scipy.sparse import csc_array, eye_array
from scipy.sparse.linalg import splu

from scip_gtri.problem.graphs import linked
from scip_gtri.support.arrays import EPSILON, Floats, Ints, Mask
from scip_gtri.support.tolerances import NEARLY_CONVEX, SINGULAR

_SHIFTS = SINGULAR, 1e-9, 1e-7, 1e-5, NEARLY_CONVEX
"""What is added to the diagonal of a block too large for eigenvalues, in turn, until it can be factorised."""
_DENSE_SHARE = 0.1
"""A block with at least this share of nonzeros is factorised as a dense matrix."""


class Spectra(NamedTuple):
    """A place is a variable of one form. A form is the sum of its factors' squares, with their eigenvalues' signs."""

    form: Ints
    variable: Ints
    curvature: Floats
    """For each place, a d such that its form less the sum of d x^2 is PSD; minus infinity if none is known."""
    least: Floats
    """For each place, a lower bound on the least eigenvalue of its scaled block."""
    is_flat: Mask
    """The places whose curvature is negative only by what rounding leaves of a singular block."""
    block: Ints
    """For each place, its block's first place."""
    factor_form: Ints
    eigenvalue: Floats
    """Of each factor, in its scaled block. Those that rounding cannot tell from zero have no factor."""
    entries: tuple[Ints, Ints, Floats]
    """The factor, the place and the value of each of their coefficients."""


class _Blocks:
    def __init__(self, form: Ints, left: Ints, right: Ints, coef: Floats, size: int) -> None:
        keys, place = np.unique(np.tile(form.astype(np.int64), 2) * size + np.append(left, right), return_inverse=True)
        self.form, self.variable = np.divmod(keys, size)
        self.i, self.j = i, j = place.reshape(2, -1)
        count, square = len(keys), i == j
        self.diagonal = np.bincount(i[square], coef[square], count)
        self.beside = np.bincount(np.append(i[~square], j[~square]), np.tile(np.abs(coef[~square]) / 2, 2), count)
        self.scale = np.sqrt(np.where(self.diagonal != 0, np.abs(self.diagonal), self.beside))
        self.values = coef / (2 * self.scale[i] * self.scale[j])
        """The scaled matrix is the one with these entries plus its transpose."""
        self.label = linked(i[~square], j[~square], count)
        self.sizes = np.bincount(self.label, minlength=count)[self.label]

    def by_order(self, chosen: Mask, alone: int) -> Iterator[tuple[Ints, tuple[Ints, Ints, Ints], Floats]]:
        """The places of the chosen blocks of one order, a row each, and their entries. Above `alone`, one at a time."""
        kind = np.where(self.sizes > alone, self.label + len(self.label), self.sizes) * chosen
        places, terms = np.lexsort((self.label, kind)), np.argsort(kind[self.i], kind="stable")
        position, kinds = np.argsort(places), np.unique(kind[chosen])
        place_ends, term_ends = (
            np.searchsorted(keys, [kinds, kinds + 1]).T for keys in (kind[places], kind[self.i][terms])
        )
        for (first, last), (begin, end) in zip(place_ends, term_ends, strict=True):
            order, own = self.sizes[places[first]], terms[begin:end]
            block, row = np.divmod(position[self.i[own]] - first, order)
            yield (
                places[first:last].reshape(-1, order),
                (block, row, (position[self.j[own]] - first) % order),
                self.values[own],
            )


def _factorised(matrix: csc_array, shift: float) -> csc_array | None:
    """An F whose F'F is the matrix with the shift on its diagonal, if that is positive definite."""
    shifted = csc_array(matrix + shift * eye_array(order := matrix.shape[0]))
    try:
        if matrix.nnz >= _DENSE_SHARE * order**2:
            return csc_array(cholesky(shifted.toarray(), check_finite=False))
        parts = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except (LinAlgError, RuntimeError):
        return None
    if not ((pivots := parts.U.diagonal()) > 0).all() or not np.array_equal(parts.perm_r, parts.perm_c):
        return None
    return csc_array(parts.U / np.sqrt(pivots)[:, None])[:, parts.perm_c]


def spectra(form: Ints, left: Ints, right: Ints, coef: Floats, size: int, max_order: int, factors: bool) -> Spectra:
    """Of the forms with these products. A block above `max_order` is only tested for being PSD, or nearly so."""
    blocks = _Blocks(form, left, right, coef, size)
    count = len(blocks.form)
    least, is_flat = np.full(count, -np.inf), np.zeros(count, bool)
    surplus = blocks.diagonal - blocks.beside * (1 + blocks.sizes.clip(max=64) * EPSILON)
    lacks = np.bincount(blocks.label, surplus < -SINGULAR * blocks.diagonal, count)[blocks.label] > 0
    dominant = ~lacks & (blocks.sizes > max_order) & (not factors)
    least[dominant], is_flat[dominant] = (surplus / blocks.scale**2)[dominant], (surplus < 0)[dominant]
    eigenvalues: list[Floats] = []
    owners, entries, made = [], [], 0
    for places, (block, row, column), values in blocks.by_order(~dominant, max_order):
        if (order := places.shape[1]) > max_order:
            matrix = csc_array((values, (row, column)), shape=(order, order))
            found = ((shift, _factorised(matrix + matrix.T, shift)) for shift in _SHIFTS)
            shift, factor = next((pair for pair in found if pair[1] is not None), (np.inf, None))
            least[places], is_flat[places] = -2 * shift, shift == SINGULAR
            if factor is not None and factors:
                number, position = (sparse := factor.tocoo()).coords
                owners.append(np.full(order, blocks.form[places[0, 0]]))
                eigenvalues.append(np.ones(order))
                entries.append((made + number, places[0, position], sparse.data * blocks.scale[places[0, position]]))
                made += order
            continue
        stack = np.zeros((len(places), order, order))
        stack[block, row, column] = values
        stack += stack.transpose(0, 2, 1)
        roots, vectors = np.linalg.eigh(stack) if factors else (np.linalg.eigvalsh(stack), stack)
        error = 4 * order * EPSILON * np.abs(roots).max(axis=1, keepdims=True) * (order > 1)
        least[places], is_flat[places] = roots[:, :1] - error, np.abs(roots[:, :1]) <= error
        if factors:
            block, k = np.nonzero(np.abs(roots) > error)
            rows = vectors[block, :, k] * np.sqrt(np.abs(roots[block, k]))[:, None] * blocks.scale[places[block]]
            owners.append(blocks.form[places[block, 0]])
            eigenvalues.append(roots[block, k])
            entries.append((made + np.arange(len(block)).repeat(order), places[block].ravel(), rows.ravel()))
            made += len(block)
    number, place, value = (np.concatenate([np.empty(0, int), *(part[k] for part in entries)]) for k in range(3))
    return Spectra(
        blocks.form,
        blocks.variable,
        least * blocks.scale**2,
        least,
        is_flat,
        blocks.label,
        np.concatenate([np.empty(0, int), *owners]),
        np.concatenate([np.empty(0), *eigenvalues]),
        (number, place, value),
    )
