"""The entries of the moment matrix that the cliques hold, and the McCormick and triangle rows among them.

The matrix is that of (1, s), where s is x scaled to [-1, 1]. Three indices i, j, k and two signs p, q give the row
1 + p M_ij + q M_ik + p q M_jk >= 0. It is McCormick's if one of them is the constant's, and else a triangle.
"""

from collections import defaultdict
from itertools import combinations

import numpy as np

from scip_gtri.problem.qcqp import ONE
from scip_gtri.support.arrays import Floats, Ints, sorted_set

_SIGNS = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]], float)
_VIOLATION = 1e-4
"""A row is added only if it is violated by more than this."""


def by_order(blocks: list[Ints]) -> list[Ints]:
    """The blocks of each order as the rows of one array."""
    groups = defaultdict(list)
    for block in blocks:
        groups[len(block)].append(block)
    return [np.array(groups[order]) for order in sorted(groups)]


class Pattern:
    """Entry 0 is the constant, and entry 1 + i is s_i. A cut's code is four times its triple plus its signs."""

    def __init__(self, size: int, cliques: list[Ints]) -> None:
        self.size, self.blocks = size, [np.append(ONE, clique) for clique in cliques]
        groups = by_order(self.blocks)
        keys = (self._keys(group[:, :, None], group[:, None, :]).ravel() for group in groups)
        self._sorted = sorted_set(np.concatenate([np.arange(size + 1), *keys]))
        self.second, self.first = (part - 1 for part in np.divmod(self._sorted, size + 1))
        """The variables of each entry."""
        triples = [np.empty((0, 3), np.int64)]
        for group in (group for group in groups if group.shape[1] > 2):
            i, j, k = group[:, list(combinations(range(group.shape[1]), 3))].reshape(-1, 3).T
            triples.append(np.column_stack([self.entries(i, j), self.entries(i, k), self.entries(j, k)]))
        every = np.concatenate(triples)
        self._triples = every[np.unique(every[:, 0] * len(self) + every[:, 1], return_index=True)[1]]

    def __len__(self) -> int:
        return len(self._sorted)

    def _keys(self, i: Ints, j: Ints) -> Ints:
        return (np.minimum(i, j).astype(np.int64) + 1) * (self.size + 1) + np.maximum(i, j) + 1

    def entries(self, i: Ints, j: Ints) -> Ints:
        found = np.searchsorted(self._sorted, keys := self._keys(i, j))
        if not np.array_equal(self._sorted.take(found, mode="clip"), keys):
            raise AssertionError("a product lies in no clique")
        return found

    def rows_of(self, cuts: Ints) -> tuple[Ints, Floats]:
        """Three entries and three signs for each cut. Their sum is at least -1."""
        return self._triples[cuts // 4], _SIGNS[cuts % 4]

    def violated(self, moments: Floats, with_triangles: bool, most: int) -> Ints:
        """The most violated cuts."""
        slack = 1 + moments[self._triples] @ _SIGNS.T
        slack[(self._triples[:, 0] > self.size) & (not with_triangles)] = np.inf
        found = np.flatnonzero(slack.ravel() < -_VIOLATION)
        return found[np.argsort(slack.ravel()[found], kind="stable")[:most]]
