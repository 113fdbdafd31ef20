"""The relaxation of one node, and what solving it returns.

The node's box is scaled to [-1, 1]. The unknown is one vector: the packed moment matrix
M = [1 s'; s S] of the variables that appear in products, then the variables that appear only
linearly. Every entry of it lies in [-1, 1].
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import NamedTuple, Protocol

import numpy as np

from scip_gtri.support.arrays import Floats, Ints, Mask
from scip_gtri.support.sparse import Entries, Sparse, csr_array
from scip_gtri.support.tolerances import CEILING_MARGIN

FAMILY_KEYS = 1 << 62
"""From here on, the keys of rows name cuts that hold on the whole box."""


class Packing(NamedTuple):
    """Index tables between a symmetric matrix and its lower triangle, packed row by row."""

    row: Ints
    column: Ints
    position: Ints
    """The packed position of every entry of the full matrix."""
    diagonal: Ints
    copies: Floats
    """How often each packed entry stands in the full matrix."""
    root_copies: Floats

    @property
    def size(self) -> int:
        return len(self.row)

    def matrix(self, moments: Floats) -> Floats:
        """The matrix whose entries are `moments`."""
        return moments.take(self.position)

    def of_same_norm(self, vector: Floats) -> Floats:
        """The matrix that `vector` stands for where the Euclidean norm is Frobenius'."""
        return (vector[: self.size] / self.root_copies).take(self.position)

    def form(self, coefficients: Floats) -> Floats:
        """The symmetric C for which <C, M> is `coefficients` times the packed M."""
        return (coefficients[: self.size] / self.copies).take(self.position)

    def coefficients(self, form: Floats) -> Floats:
        """The inverse of `form`."""
        return form[self.row, self.column] * self.copies


@cache
def packing(order: int) -> Packing:
    row, column = (indices.astype(np.int32) for indices in np.tril_indices(order))
    position = np.empty((order, order), np.intp)  # `take` would convert any other kind, at every call
    position[row, column] = position[column, row] = np.arange(len(row))
    copies = np.where(row == column, 1.0, 2.0)
    return Packing(row, column, position, position.diagonal().copy(), copies, np.sqrt(copies))


@dataclass(frozen=True)
class Frame:
    """How a node's unknowns stand for the problem's variables: x = center + radius * s."""

    center: Floats
    radius: Floats
    block: Ints
    """The variables of rows 1, 2, ... of the moment matrix."""
    linear: Ints
    """The variables that follow the matrix. All others are constants."""
    place: Ints
    """Each variable's row of the moment matrix; 0 if it has none."""
    slot: Ints
    """Where each variable stands in the unknown vector; -1 for a constant."""

    @cached_property
    def order(self) -> int:
        return len(self.block) + 1

    @cached_property
    def packing(self) -> Packing:
        return packing(self.order)

    @cached_property
    def size(self) -> int:
        return self.packing.size + len(self.linear)

    def point(self, moments: Floats) -> Floats:
        """The problem's variables at a solution of the relaxation."""
        return self.center + self.radius * np.minimum(np.maximum(moments[self.slot], -1.0), 1.0)


@dataclass(frozen=True)
class Rows:
    """The constraints `lower <= matrix @ unknowns <= upper`."""

    entries: Entries
    width: int
    lower: Floats
    upper: Floats
    keys: Ints
    """Names that hold from node to node. A problem's row has its own index."""
    tolerance: Floats
    """By how much a feasible point may miss the sides. Back ends ignore it; the certificate pays for it."""

    @cached_property
    def matrix(self) -> Sparse:
        return csr_array(self.entries[::-1], shape=(len(self.keys), self.width))


@dataclass(frozen=True)
class Equalities:
    """Linear equalities `|matrix @ (1, s)| <= slack`, which confine M to a face of the cone."""

    matrix: Floats
    slack: Floats
    tolerance: Floats
    """What a feasible point may add to `slack`."""
    keys: Ints
    norms: Floats
    """Each is the problem's row of that key, divided by this."""

    @cached_property
    def inverse(self) -> Floats:
        return np.linalg.pinv(self.matrix, rcond=1e-5)

    @cached_property
    def normals(self) -> Floats:
        """An orthonormal basis, in columns, of what the rows span."""
        vectors, values, _ = np.linalg.svd(self.matrix.T, full_matrices=False)
        return vectors[:, values > 1e-5 * values[0]]


@dataclass(frozen=True)
class Shape:
    """Coordinates w in which the squares of all variables add up to at most their number.

    `size * w` is a variable's distance from the end of its range that `origin` names, or s itself
    where that is 0. Both arrays begin with an entry for the constant.
    """

    origin: Floats
    size: Floats

    @cached_property
    def way(self) -> Floats:
        """The sign with which each variable's s grows with its w."""
        return np.where(self.origin == 0, 1.0, -self.origin)

    @cached_property
    def basis(self) -> Floats:
        """The matrix that gives (1, s) from (1, w)."""
        basis = np.diag(self.way * self.size)
        basis[1:, 0] = self.origin[1:]
        return basis

    @cached_property
    def inverse(self) -> Floats:
        """The matrix that gives (1, size * w) from (1, s)."""
        inverse = np.diag(self.way)
        inverse[1:, 0] = -(self.way * self.origin)[1:]
        return inverse


class Allowance(NamedTuple):
    """By how much a point that uses the rows' tolerance may undercut a bound. No other point ever does."""

    relative: float = 0.0
    absolute: float = 0.0

    def at(self, value: float) -> float:
        return self.relative * abs(value) + self.absolute


@dataclass(frozen=True)
class Sdp:
    """Minimise `offset + objective @ unknowns` over the rows, M_ii <= 1, M_00 = 1 and M PSD."""

    frame: Frame
    objective: Floats
    offset: float
    """Lowered by the rounding error of scaling. Infinite if one row alone rules out the box."""
    rows: Rows
    binary: Mask
    """The diagonal entries that equal 1."""
    equalities: Equalities | None = None
    mccormick: bool = True
    triangles: bool = True
    pentagons: bool = False
    """Whether a back end may also separate five-point rows."""
    shape: Shape | None = None
    allowance: Allowance = field(default_factory=Allowance)
    broken_row: int = 0
    """The row that rules the box out, if one does."""
    provable: bool = False
    """Whether its certificate keeps to what a proof can state."""

    def loosened(self) -> Sdp:
        """With the tolerance inside the sides, for a back end to see where it matters."""
        extra = self.rows.tolerance
        rows = replace(self.rows, lower=self.rows.lower - extra, upper=self.rows.upper + extra, tolerance=0 * extra)
        return replace(self, rows=rows)

    @property
    def empty(self) -> bool:
        return self.offset == np.inf

    @cached_property
    def scale(self) -> float:
        """Roughly how much the objective varies over the box."""
        return (float(self.objective @ self.objective) * self.frame.order) ** 0.5 or 1.0

    @cached_property
    def ceiling(self) -> float:
        """No point of the box has a larger objective, so a bound above this proves infeasibility."""
        spread = float(np.abs(self.objective).sum())
        return self.offset + 1.001 * spread + CEILING_MARGIN * (1.0 + abs(self.offset))


@dataclass(frozen=True)
class Multipliers:
    """A dual point. Positive entries weigh lower sides, and negative entries upper sides."""

    rows: Floats
    diagonal: Floats
    cuts: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    weights: Floats = field(default_factory=lambda: np.empty(0))
    pentagons: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    pentagon_weights: Floats = field(default_factory=lambda: np.empty(0))


class Guide(Protocol):
    """What a relaxation's solution tells the local search."""

    def row_weights(self, count: int) -> Floats: ...

    def roundings(self, count: int, random: np.random.Generator) -> list[Floats]: ...


@dataclass(frozen=True)
class Iterate:
    """Where a back end stands, in the terms of one relaxation."""

    frame: Frame
    keys: Ints
    moments: Floats
    multipliers: Multipliers
    slack: Floats | None = None
    """The dual slack of the cone, packed like the objective, from back ends that can reuse it."""
    penalty: float = 1.0
    """What the first-order back end has learnt to multiply its penalty by."""
    basis: Floats | None = None
    """Rows that span the range of the moment matrix, the leading ones first."""

    def row_weights(self, count: int) -> Floats:
        """The multipliers of the problem's first functions."""
        weights, own = np.zeros(count), self.keys < count
        weights[self.keys[own]] = self.multipliers.rows[own]
        return weights

    def roundings(self, count: int, random: np.random.Generator) -> list[Floats]:
        """The relaxed point, then samples from the Gaussian with the relaxation's mean and covariance."""
        frame = self.frame
        mean = frame.point(self.moments)
        if count == 0:
            return [mean]
        matrix = frame.packing.matrix(self.moments)
        samples, noise = np.tile(mean, (count, 1)), random.standard_normal((count, len(frame.block)))
        try:
            factor = np.linalg.cholesky(matrix + 3e-3 * np.eye(len(matrix)))[1:, 1:]
        except np.linalg.LinAlgError:
            # Within the range of the matrix, the decomposition is small.
            span = np.eye(len(frame.block)) if self.basis is None else np.linalg.qr(self.basis[:, 1:].T)[0]
            values, vectors = np.linalg.eigh(span.T @ (matrix[1:, 1:] - np.outer(matrix[0, 1:], matrix[0, 1:])) @ span)
            factor = span @ (vectors * np.sqrt(np.maximum(values, 0.0)))
        samples[:, frame.block] += noise[:, : factor.shape[1]] @ factor.T * frame.radius[frame.block]
        return [mean, *samples]


@dataclass(frozen=True)
class Solution:
    """A back end's last iterate, and the best bound that was certified on the way."""

    iterate: Iterate
    bound: float
    proof: Multipliers
    """The multipliers that gave `bound`."""
    converged: bool
    """Whether the bound is as close to the relaxation's value as was asked."""
    iterations: int
    curvature: Floats | None = None
    """The part of the objective, as a matrix on s, that was kept as a convex function and not lifted."""
    estimate: float = np.inf
    """Of the relaxation's value, from a back end that may stop well short of it. It proves nothing."""
