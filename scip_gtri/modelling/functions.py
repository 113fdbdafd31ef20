"""Arithmetic on whole arrays of quadratic functions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from scip_gtri.problem.qcqp import ONE
from scip_gtri.support.arrays import Floats, Ints

NOTHING = -1
"""In place of a function's number, the function zero."""
_DENSE = 0.1


def _product(left: Any, right: Any) -> Any:
    """BLAS is a hundred times faster than a sparse product of full matrices."""
    if all(part.nnz > _DENSE * part.shape[0] * part.shape[1] for part in (left, right)):
        return sparse.coo_array(left.toarray() @ right.toarray())
    return (left @ right).tocoo()


@dataclass(frozen=True)
class Functions:
    """Function `owner` has the term `coef * x[first] * x[second]`, with `first >= second`. Terms may repeat."""

    count: int
    owner: Ints
    first: Ints
    second: Ints
    coef: Floats

    @staticmethod
    def constants(values: ArrayLike) -> Functions:
        flat = np.asarray(values, float).ravel()
        owner = np.flatnonzero(flat)
        return Functions(len(flat), owner, np.full(len(owner), ONE), np.full(len(owner), ONE), flat[owner])

    @staticmethod
    def variables(numbers: Ints) -> Functions:
        count = len(numbers)
        return Functions(count, np.arange(count), numbers, np.full(count, ONE), np.ones(count))

    @staticmethod
    def sum(parts: Sequence[Functions]) -> Functions:
        columns = zip(*((part.owner, part.first, part.second, part.coef) for part in parts), strict=True)
        return Functions(max(part.count for part in parts), *map(np.concatenate, columns))

    @staticmethod
    def joined(parts: Sequence[Functions]) -> Functions:
        """One after the other."""
        ends = np.cumsum([part.count for part in parts]).tolist()
        pairs = zip(parts, ends, strict=True)
        return Functions.sum([replace(part, count=end, owner=part.owner + end - part.count) for part, end in pairs])

    @property
    def is_affine(self) -> bool:
        return bool((self.second == ONE).all())

    def scaled(self, factors: ArrayLike) -> Functions:
        coef = self.coef * np.broadcast_to(factors, self.count)[self.owner]
        kept = coef != 0
        return Functions(self.count, self.owner[kept], self.first[kept], self.second[kept], coef[kept])

    def taken(self, numbers: Ints) -> Functions:
        """The functions with these numbers, which may repeat or be `NOTHING`."""
        order = np.argsort(self.owner, kind="stable")
        begin, end = (np.searchsorted(self.owner[order], side) for side in (numbers, numbers + 1))
        owner = np.repeat(np.arange(len(numbers)), end - begin)
        terms = order[np.arange(len(owner)) + (end - np.cumsum(end - begin))[owner]]
        return Functions(len(numbers), owner, self.first[terms], self.second[terms], self.coef[terms])

    def added_into(self, targets: Ints, count: int) -> Functions:
        """Each function is added to one of `count` new ones."""
        return replace(self, count=count, owner=targets[self.owner])

    def mapped(self, matrix: Any) -> Functions:
        """A sparse matrix times the vector of functions."""
        keys, column = np.unique(((self.first + 1) << 32) + self.second + 1, return_inverse=True)
        image = _product(matrix, sparse.csr_array((self.coef, (self.owner, column)), shape=(self.count, len(keys))))
        keys = keys[image.col]
        return Functions(image.shape[0], image.row.astype(int), (keys >> 32) - 1, (keys & 0xFFFFFFFF) - 1, image.data)

    def times(self, other: Functions, targets: Ints, count: int) -> Functions:
        """Multiply affine functions pair by pair, and add each product to one of `count` new functions."""
        # With a row for each pair of a target and a variable, one product of matrices does all the sums.
        keys, row = np.unique((targets[self.owner] << 32) + self.first + 1, return_inverse=True)
        variables, column = np.unique(other.first, return_inverse=True)
        product = _product(
            sparse.csr_array((self.coef, (row, self.owner)), shape=(len(keys), self.count)),
            sparse.csr_array((other.coef, (other.owner, column)), shape=(other.count, len(variables))),
        )
        keys, j = keys[product.row], variables[product.col]
        i = (keys & 0xFFFFFFFF) - 1
        return Functions(count, keys >> 32, np.maximum(i, j), np.minimum(i, j), product.data)
