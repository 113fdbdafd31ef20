"""McCormick and triangle rows as explicit matrices, in the tight form or the paper's.

A row's number is four times its code plus a pivot. Pivot 0 is the row itself. Pivots 1 to 3 are the
paper's three versions of a triangle: it, plus the McCormick row of two of its variables weighted by
the third's lower bound over its range.
"""

from math import comb

import numpy as np
from scipy.sparse import csr_array

from scip_gtri.cuts import triangles
from scip_gtri.support.arrays import Floats, Ints
from scip_gtri.support.jit import kernel

_MAX_CANDIDATES = 100_000
"""At most this many violated tight rows are examined as candidates for the paper's weaker form."""
_ROUNDING = 5e-7
"""The search for violated rows lowers its threshold by this much, because it works in single precision."""


@kernel
def _parts(rows: Ints, offsets: Floats) -> tuple[Ints, Floats]:
    """Each row as two codes and their weights."""
    codes, weights = np.empty((len(rows), 2), np.int64), np.zeros((len(rows), 2))
    for row in range(len(rows)):
        code, pivot = rows[row] >> 2, rows[row] & 3
        i, j, k, p, q = triangles.decode(code)
        codes[row, 0], codes[row, 1], weights[row, 0] = code, code, 1.0
        if pivot == 1:
            codes[row, 1], weights[row, 1] = triangles.encode(0, j, k, p, q), offsets[i]
        elif pivot == 2:
            codes[row, 1], weights[row, 1] = triangles.encode(0, i, k, p, p * q), offsets[j]
        elif pivot == 3:
            codes[row, 1], weights[row, 1] = triangles.encode(0, i, j, q, p * q), offsets[k]
        weights[row, 0], weights[row, 1] = 1 / (1 + weights[row, 1]), weights[row, 1] / (1 + weights[row, 1])
    return codes, weights


class CutFamily:
    """The rows `1 + matrix @ moments >= 0` of one box. With `offsets`, one for each variable, in the paper's form."""

    def __init__(self, order: int, size: int, mccormick: bool, with_triangles: bool, offsets: Floats | None) -> None:
        self.order, self.size, self.mccormick, self.with_triangles = (
            order,
            size,
            mccormick,
            mccormick and with_triangles,
        )
        self.paper = offsets is not None
        self.offsets = np.zeros(order) if offsets is None else np.append(0.0, offsets)

    @property
    def count(self) -> int:
        per_triple = (12 if self.paper else 4) * self.with_triangles
        return 4 * comb(self.order - 1, 2) * self.mccormick + per_triple * comb(self.order - 1, 3)

    def matrix(self, rows: Ints) -> csr_array:
        codes, weights = _parts(rows, self.offsets)
        positions, signs = triangles.entries(codes.ravel())
        values = (signs * weights.reshape(-1, 1)).ravel()
        matrix = csr_array((values, positions.ravel(), 6 * np.arange(len(rows) + 1)), shape=(len(rows), self.size))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def plain(self, rows: Ints, multipliers: Floats) -> tuple[Ints, Floats]:
        """Rewrite a weighted sum of these rows as one of tight rows, which are what the certificate takes."""
        codes, weights = _parts(rows, self.offsets)
        weights = (weights * multipliers[:, None]).ravel()
        unique, where = np.unique(codes.ravel()[weights > 0], return_inverse=True)
        return unique, np.bincount(where, weights[weights > 0], len(unique)).astype(float)

    def tightest(self, codes: Ints, moments: Floats) -> tuple[Ints, Floats]:
        """For each code, the version with the least slack at `moments`, and that slack."""
        versions = 4 * codes[:, None] + (
            np.where(triangles.is_triangle(codes)[:, None], np.arange(1, 4), 0) if self.paper else 0
        )
        slacks = (1 + self.matrix(versions.ravel()) @ moments).reshape(versions.shape)
        best = np.arange(len(codes)), slacks.argmin(axis=1)
        return versions[best], slacks[best]

    def violated(self, moments: Floats, known: Ints, limit: int, tolerance: float) -> Ints:
        """Up to `limit` of the rows that the point violates most."""
        if not self.mccormick or limit <= 0:
            return np.empty(0, np.int64)
        # The paper's rows are weaker than the tight ones, so those hold all the candidates.
        skipped, wanted = (known[:0], _MAX_CANDIDATES) if self.paper else (known >> 2, limit)
        table = triangles.table_of(np.ascontiguousarray(moments, float), self.order)
        found = triangles.separate(table, skipped, wanted, tolerance - _ROUNDING, self.with_triangles)
        rows, slacks = self.tightest(found, moments)
        new = (slacks < -tolerance) & ~np.isin(rows, known)
        return rows[new][np.argsort(slacks[new], kind="stable")[:limit]]
