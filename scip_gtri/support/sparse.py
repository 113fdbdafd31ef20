"""SciPy's sparse matrices, loaded on first use: that takes a tenth of a second, and many solves need none."""

from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from scip_gtri.support.arrays import Floats, Ints
from scip_gtri.support.loading import current_loading

Sparse: TypeAlias = Any
"""A `scipy.sparse.csr_array`."""


class Entries(NamedTuple):
    """A matrix in compressed rows, as kernels take it."""

    indptr: Ints
    indices: Ints
    data: Floats

    @staticmethod
    def of(matrix: Sparse) -> "Entries":
        return Entries(matrix.indptr.astype("int32"), matrix.indices.astype("int32"), matrix.data)


@cache
def _load_sparse() -> Any:
    with current_loading.get()():
        import scipy.sparse

    return scipy.sparse


def csr_array(*arguments: Any, **options: Any) -> Sparse:
    return _load_sparse().csr_array(*arguments, **options)


def vstack(matrices: list[Sparse]) -> Sparse:
    return _load_sparse().vstack(matrices, format="csr")


def lines_of(matrix: Sparse, chosen: Ints) -> tuple[Ints, Ints, Floats]:
    """The entries of some compressed rows or columns: each one's line among the chosen, its index, and its value.

    SciPy's indexing takes several times as long on the small parts that a node needs.
    """
    starts = matrix.indptr[chosen]
    counts = matrix.indptr[chosen + 1] - starts
    line = np.repeat(np.arange(len(chosen)), counts)
    entries = np.arange(len(line)) + (starts - np.cumsum(counts) + counts)[line]
    return line, matrix.indices[entries], matrix.data[entries]
