"""Recognising a problem that is convex once integrality is dropped, and writing it as a conic program."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.sparse import csr_array, vstack

from scip_gtri.problem.cones import Cones, cones_of
from scip_gtri.problem.intervals import derived_box
from scip_gtri.problem.qcqp import ONE, Box, Qcqp
from scip_gtri.problem.spectra import spectra
from scip_gtri.support.arrays import Floats, Ints, Mask
from scip_gtri.support.sparse import Sparse
from scip_gtri.support.tolerances import NEARLY_CONVEX

_MAX_EIGEN_ORDER = 300, 1500
"""The largest block of the objective whose least eigenvalue is computed: without integers, and with them."""


@dataclass(frozen=True)
class Conic:
    """Minimise x' hessian x + cost' x, with `lhs <= rows @ x <= rhs` and the cones."""

    hessian: Sparse
    cost: Floats
    rows: Sparse
    lhs: Floats
    rhs: Floats
    cones: Cones

    @cached_property
    def stacked(self) -> Sparse:
        """The linear rows, then those of the cones without their constants, by columns."""
        return vstack([self.rows, self.cones.matrix[:, :-1]], format="csc")

    @cached_property
    def constants(self) -> Floats:
        return np.append(np.zeros(len(self.lhs)), self.cones.matrix[:, [-1]].toarray())

    @cached_property
    def cone_of_row(self) -> Ints:
        return np.repeat(np.arange(len(self.cones.starts)), self.cones.sizes)


@dataclass(frozen=True)
class ConvexForm:
    problem: Qcqp
    conic: Conic
    functions: Ints
    """The problem's number for each linear row."""
    curvature: Floats
    """A diagonal that leaves the Hessian PSD when it is taken out. It is negative where rounded data are not convex."""
    is_flat: Mask
    """Where that is negative only by what rounding leaves of a singular matrix."""
    block: Ints
    """A label that is the same for variables which the objective's products connect."""

    def balanced_at(self, x: Floats) -> ConvexForm:
        cones = self.conic.cones
        return replace(self, conic=replace(self.conic, cones=cones.balanced_at(x))) if cones.is_rotated.any() else self


def box_from_rows(problem: Qcqp) -> Box:
    """With the bounds that single rows imply in place of missing and far ones."""
    first = problem.start[1]
    terms = {name: getattr(problem, name)[first:] for name in ("left", "right", "coef")}
    return derived_box(replace(problem, start=np.maximum(problem.start - first, 0), **terms))


def convex_form(problem: Qcqp) -> ConvexForm | None:
    """None if it is not recognised as convex. Fixed variables should have been replaced by their values."""
    (left, right, coef), size, box = problem.terms(0), problem.size, cache(lambda: box_from_rows(problem))
    curved = right != ONE
    i, j, half = left[curved], right[curved], coef[curved] / 2
    curvature, is_flat, block = np.zeros(size), np.zeros(size, bool), np.arange(size)
    if curved.any():
        found = spectra(np.zeros(len(i), int), i, j, 2 * half, size, _MAX_EIGEN_ORDER[problem.has_integers], False)
        curvature[found.variable], is_flat[found.variable] = found.curvature, found.is_flat
        block[found.variable] = found.variable[found.block]
        bent = (curvature < 0) & ~is_flat
        if found.least.min() < -2 * NEARLY_CONVEX or (
            (bent & ~problem.box.finite).any() and (bent & ~box().finite).any()
        ):
            return None
    rows = ~problem.is_linear & (np.arange(problem.function_count) > 0)
    # One row tells most nonconvex problems apart, long before all are factorised.
    if rows.sum() > 1 and cones_of(problem, np.arange(len(rows)) == rows.argmax(), box) is None:
        return None
    if (cones := cones_of(problem, rows, box)) is None:
        return None
    linear = problem.is_linear & (np.isfinite(problem.lhs) | np.isfinite(problem.rhs))
    terms, starts = linear[problem.owner], np.append(0, np.cumsum(np.diff(problem.start)[linear]))
    conic = Conic(
        csr_array((np.tile(half, 2), (np.append(i, j), np.append(j, i))), shape=(size, size)),
        np.bincount(left[~curved], coef[~curved], size).astype(float),
        csr_array((problem.coef[terms], problem.left[terms], starts), shape=(len(starts) - 1, size)),
        problem.lhs[linear],
        problem.rhs[linear],
        cones,
    )
    return ConvexForm(problem, conic, np.flatnonzero(linear), curvature, is_flat, block)
