"""Quadratic rows as second-order cones: convex ones, and cones that were written as a quadratic inequality.

A side of a row is `g(x) <= 0`, a quadratic form in (x, 1). With a PSD quadratic part it is |Fx|^2 <= t(x), a rotated
cone. If the entire form has one negative eigenvalue, it is |Fw| <= |v'w|, which is convex where the bounds or the
linear rows fix the sign of v'w. If it has no positive eigenvalue, the side holds everywhere and is left out.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from scip_gtri.problem.qcqp import ONE, Box, Qcqp
from scip_gtri.problem.spectra import Spectra, spectra
from scip_gtri.support.arrays import Floats, Ints, Mask
from scip_gtri.support.loading import current_loading
from scip_gtri.support.sparse import Sparse
from scip_gtri.support.tolerances import CANCELLATION, NEARLY_CONVEX, ROUNDED_DATA, SAFETY

_MAX_DENSE_FACTOR = 150
"""A larger block of a convex row is factorised by Cholesky's method, which keeps it sparse."""
_MAX_CONE_BLOCK = 1500
"""The largest block of a cone whose eigenvectors are computed."""
_MAX_SIGNS_FROM_ROWS = 2000
"""For at most this many cones, the linear rows are asked which half is meant."""


@dataclass(frozen=True)
class Cones:
    """The rows of `matrix @ (x, 1)` from each start to the next lie in a second-order cone, whose axis comes first."""

    matrix: Sparse
    starts: Ints
    slack: Floats
    """For each row, what a point gains there by using its quadratic row's tolerance."""
    is_rotated: Mask
    """For each cone, whether it is (t / s + s, t / s - s, 2 F x) for a convex row, with any s > 0."""

    @staticmethod
    def none(size: int) -> Cones:
        return Cones(csr_array((0, size + 1)), np.zeros(0, int), np.zeros(0), np.zeros(0, bool))

    @property
    def sizes(self) -> Ints:
        return np.diff(self.starts, append=self.matrix.shape[0])

    def then(self, other: Cones) -> Cones:
        return Cones(
            csr_array(vstack([self.matrix, other.matrix])),
            np.append(self.starts, other.starts + self.matrix.shape[0]),
            np.append(self.slack, other.slack),
            np.append(self.is_rotated, other.is_rotated),
        )

    def balanced_at(self, x: Floats) -> Cones:
        """With s^2 = t(x) in each rotated cone. Solvers lose digits where the two differ much."""
        first, values, count = self.starts[self.is_rotated], self.matrix @ np.append(x, 1.0), self.matrix.shape[0]
        ratio = np.abs(values[first] + values[first + 1]) / np.abs(values[first] - values[first + 1])
        factor = np.sqrt(np.clip(np.nan_to_num(ratio, nan=1.0), 1e-6, 1e12))
        along, across, diagonal = (1 / factor + factor) / 2, (1 / factor - factor) / 2, np.ones(count)
        diagonal[first] = diagonal[first + 1] = along
        places = (
            np.concatenate([np.arange(count), first, first + 1]),
            np.concatenate([np.arange(count), first + 1, first]),
        )
        boost = csr_array((np.concatenate([diagonal, across, across]), places), shape=(count, count))
        return Cones(csr_array(boost @ self.matrix), self.starts, boost @ self.slack, self.is_rotated)


def assembled(heads: list[Sparse], factors: Sparse, cone: Ints, slack: Floats) -> Cones:
    """Cone k has row k of each of the heads, then its factors. The heads get the slack."""
    count = len(slack)
    owner = np.append(np.tile(np.arange(count), len(heads)), cone)
    order = np.argsort(owner, kind="stable")
    matrix = csr_array(vstack([*heads, factors]))[order]
    slacks = np.append(np.tile(slack, len(heads)), np.zeros(len(cone)))[order]
    return Cones(matrix, np.searchsorted(owner[order], np.arange(count)), slacks, np.full(count, len(heads) == 2))


class _Sides(NamedTuple):
    """The terms of each `g(x) <= 0`. The constant 1 is the variable after the last."""

    row: Ints
    side: Ints
    left: Ints
    right: Ints
    coef: Floats

    @staticmethod
    def of(problem: Qcqp, rows: Mask) -> _Sides:
        above, below = (np.flatnonzero(rows & np.isfinite(end)) for end in (problem.rhs, problem.lhs))
        row, sign = np.append(above, below), np.repeat([1.0, -1.0], [len(above), len(below)])
        constant, lengths = np.append(-problem.rhs[above], problem.lhs[below]), np.diff(problem.start)[row]
        side = np.repeat(np.arange(len(row)), lengths)
        terms = np.arange(len(side)) + (problem.start[row] - np.cumsum(lengths) + lengths)[side]
        held = np.flatnonzero(constant)
        one, right = np.full(len(held), problem.size), problem.right[terms]
        return _Sides(
            row,
            np.append(side, held),
            np.append(problem.left[terms], one),
            np.append(np.where(right == ONE, problem.size, right), one),
            np.append(problem.coef[terms] * sign[side], constant[held]),
        )

    def spectra(self, terms: Mask, size: int, max_order: int) -> Spectra:
        parts = (part[terms] for part in (self.side, self.left, self.right, self.coef))
        return spectra(*parts, size + 1, max_order, factors=True)  # type: ignore[call-arg, arg-type, misc]


def _factors(found: Spectra, size: int) -> Sparse:
    number, place, value = found.entries
    return csr_array((value, (number, found.variable[place])), shape=(len(found.eigenvalue), size + 1))


@cache
def _load_nnls() -> Any:
    with current_loading.get()():
        from scipy.optimize import nnls

    return nnls


def _sign_from_rows(problem: Qcqp, box: Box, linear: Sparse, axis: Floats, factors: Floats, held: Ints) -> float:
    """The sign that the bounds and the linear rows among a cone's own variables give its axis, or zero.

    A sum of them that lies strictly inside the dual of one half is negative all over the other half.
    """
    size, variables = problem.size, held[held < problem.size]
    columns = linear[:, variables].tocsr()
    inside = np.flatnonzero(
        (np.diff(columns.indptr) > 0)
        & (np.diff(columns.indptr) == np.bincount(linear.indices, minlength=linear.shape[0]))
    )
    rows, unit = columns[inside].toarray(), np.eye(len(variables))
    slopes = np.vstack([rows, -rows, unit, -unit, 0 * unit[:1]])
    constants = np.concatenate(
        [-problem.lhs[inside], problem.rhs[inside], -box.lower[variables], box.upper[variables], [1.0]]
    )
    known = np.column_stack([slopes, constants])[np.isfinite(constants) & ((constants <= 0) | (held[-1] == size))]
    known, basis = known[:, : len(held)], np.vstack([axis, factors]).T
    for sign in (1.0, -1.0) if len(known) else ():
        total = _load_nnls()(known.T, sign * axis)[0] @ known
        weights = np.linalg.lstsq(basis, total)[0]
        is_spanned = np.linalg.norm(basis @ weights - total) <= CANCELLATION * len(held) * np.linalg.norm(total)
        if is_spanned and sign * weights[0] > (1 + SAFETY) * np.linalg.norm(weights[1:]):
            return sign
    return 0.0


def _signs(problem: Qcqp, box: Box, axes: Sparse, factors: Sparse, cone: Ints) -> Floats:
    """Of each cone's axis on the feasible set; zero if both halves may be meant."""
    owner, lower, upper = (
        np.repeat(np.arange(axes.shape[0]), np.diff(axes.indptr)),
        *(np.append(end, 1.0) for end in box),
    )
    largest = np.maximum.reduceat(np.abs(axes.data), axes.indptr[:-1])
    slope = np.where(np.abs(axes.data) > CANCELLATION * largest[owner], axes.data, 0.0)
    with np.errstate(invalid="ignore"):
        ends = np.nan_to_num([slope * lower[axes.indices], slope * upper[axes.indices]], posinf=np.inf, neginf=-np.inf)
    low, high = (np.bincount(owner, end, axes.shape[0]) for end in (ends.min(axis=0), ends.max(axis=0)))
    signs = np.where(low >= 0, 1.0, np.where(high <= 0, -1.0, 0.0))
    if 0 < len(doubtful := np.flatnonzero(signs == 0)) <= _MAX_SIGNS_FROM_ROWS:
        terms = problem.is_linear[problem.owner] & (problem.owner > 0)
        shape = problem.function_count, problem.size
        linear = csr_array((problem.coef[terms], (problem.owner[terms], problem.left[terms])), shape=shape).tocsc()
        for k in doubtful.tolist():
            own = vstack([axes[[k]], factors[cone == k]], format="csr")
            if len(held := np.unique(own.indices)) <= _MAX_DENSE_FACTOR:
                dense = own[:, held].toarray()
                signs[k] = _sign_from_rows(problem, box, linear, dense[0], dense[1:], held)
            if not signs[k]:
                break
    return signs


def _written_cones(
    problem: Qcqp, sides: _Sides, chosen: Mask, box: Callable[[], Box], hopeless: Mask
) -> tuple[Cones, Mask]:
    """The chosen sides that are cones; and which sides are settled, as such or because they always hold."""
    found, count = sides.spectra(chosen[sides.side], problem.size, _MAX_CONE_BLOCK), len(chosen)
    chosen = chosen & (np.bincount(found.form, np.bincount(found.block)[found.block] > _MAX_CONE_BLOCK, count) == 0)
    always = chosen & (np.bincount(found.factor_form, found.eigenvalue > ROUNDED_DATA, count) == 0)
    is_cone = chosen & ~always & (np.bincount(found.factor_form, found.eigenvalue < 0, count) == 1)
    if not is_cone.any() or (hopeless & ~is_cone & ~always).any():
        return Cones.none(problem.size), always
    matrix, own, number = _factors(found, problem.size), is_cone[found.factor_form], np.cumsum(is_cone) - 1
    negative, positive = (np.flatnonzero(own & (sign * found.eigenvalue > 0)) for sign in (-1, 1))
    axes, cone = matrix[negative[np.argsort(found.factor_form[negative])]], number[found.factor_form[positive]]
    if not (signs := _signs(problem, problem.box, axes, matrix[positive], cone)).all():
        signs = _signs(problem, box(), axes, matrix[positive], cone)
    kept, slack = signs != 0, np.sqrt(problem.tolerance[sides.row[is_cone]])
    is_cone[is_cone] = kept
    head, factors = csr_array(axes * signs[:, None])[kept], matrix[positive[kept[cone]]]
    return assembled([head], factors, (np.cumsum(kept) - 1)[cone[kept[cone]]], slack[kept]), always | is_cone


def _convex_rows(problem: Qcqp, sides: _Sides, found: Spectra, chosen: Mask, widening: Floats) -> Cones:
    count, size, number = int(chosen.sum()), problem.size, np.cumsum(chosen) - 1
    terms = chosen[sides.side] & (sides.right == size)
    room = csr_array((-sides.coef[terms], (number[sides.side[terms]], sides.left[terms])), shape=(count, size + 1))
    constant = room[:, [size]].toarray().ravel()
    varies = np.diff(room.indptr) > (constant != 0)
    balance = np.sqrt(np.where(varies | (constant == 0), np.maximum(np.abs(constant), 1.0), np.abs(constant)))
    places = np.arange(count), np.full(count, size)
    heads = [
        csr_array(
            room / balance[:, None] + csr_array((widening[chosen] / balance + sign * balance, places), shape=room.shape)
        )
        for sign in (1, -1)
    ]
    factors = np.flatnonzero(chosen[found.factor_form] & (found.eigenvalue > 0))
    slack = problem.tolerance[sides.row[chosen]] / balance
    return assembled(heads, 2 * _factors(found, size)[factors], number[found.factor_form[factors]], slack)


def cones_of(problem: Qcqp, rows: Mask, box: Callable[[], Box]) -> Cones | None:
    """The chosen quadratic rows, or None if one is not convex. `box` gives derived bounds, should they be needed."""
    sides, size = _Sides.of(problem, rows), problem.size
    if not (count := len(sides.row)):
        return Cones.none(size)
    found = sides.spectra(sides.right < size, size, _MAX_DENSE_FACTOR)
    bent = (found.least < 0) & ~found.is_flat
    is_bent, hopeless = (np.bincount(found.form, by, count) > 0 for by in (bent, found.least < -2 * NEARLY_CONVEX))
    written, settled = Cones.none(size), np.zeros(count, bool)
    widening: Floats = np.zeros(count)
    if is_bent.any():
        written, settled = _written_cones(problem, sides, is_bent, box, hopeless)
    if (hopeless & ~settled).any():
        return None
    if (bent := bent & ~settled[found.form]).any():
        # Leaving out the negative eigenvalues of rounded data adds at most this much to a row.
        widening = np.bincount(
            found.form[bent], -found.curvature[bent] * box().extent[found.variable[bent]] ** 2, count
        )
        if not np.isfinite(widening).all():
            return None
    return _convex_rows(problem, sides, found, ~settled, widening).then(written) if not settled.all() else written
