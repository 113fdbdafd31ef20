"""A problem's functions on a box scaled to [-1, 1], kept as terms, since no packed matrix would fit."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from scip_gtri.problem.qcqp import ONE, Box, Qcqp
from scip_gtri.support.arrays import EPSILON, Floats, Ints, Mask

MAX_DENSE = 6000
"""Up to this order, a matrix may be stored densely and factorised."""
_MAX_SQUARED_ENTRIES = 3e7
"""Squared linear equalities are added to the objective only if they have at most this many entries in total."""


class Rows(NamedTuple):
    """`lower <= sum(coef * M[left, right]) <= upper`, each of norm 1. The last index of M is the constant's."""

    start: Ints
    left: Ints
    right: Ints
    coef: Floats
    lower: Floats
    upper: Floats

    def followed_by(self, other: "Rows") -> "Rows":
        start = np.append(self.start, self.start[-1] + other.start[1:])
        return Rows(start, *(np.append(*pair) for pair in zip(self[1:], other[1:], strict=True)))


@dataclass(frozen=True)
class Functions:
    """Minimise `offset + <form, M>` over the rows and the moment matrices M of (s, 1)."""

    center: Floats
    radius: Floats
    variables: Ints
    """The problem's variables that s stands for."""
    binary: Mask
    form: Floats | csr_array
    offset: float
    """Lowered by the rounding error of scaling."""
    rows: Rows
    keys: Ints
    norms: Floats
    """Row k is the problem's row `keys[k]` divided by `norms[k]`, with its entire tolerance inside the sides."""

    @property
    def order(self) -> int:
        return len(self.variables) + 1


class _Scaled(NamedTuple):
    owner: Ints
    left: Ints
    right: Ints
    coef: Floats
    constant: Floats
    error: Floats


def _scaled(problem: Qcqp, center: Floats, radius: Floats, place: Ints) -> _Scaled:
    """Each product, then one linear term for each variable of a function."""
    owner, left, right, coef = problem.owner, problem.left, problem.right, problem.coef
    count, size, middle, reach = problem.function_count, problem.size, np.append(center, 1.0), np.append(radius, 0.0)
    on_left, on_right = coef * middle[right], coef * middle[left]
    constant = np.bincount(owner, on_left * middle[left], count)
    if count * size <= 4 * len(coef):
        slopes = np.bincount(owner * size + left, on_left, count * size)
        slopes += np.bincount(owner * size + np.maximum(right, 0), on_right * (right != ONE), count * size)
        links = np.arange(count * size)
    else:
        links, link = np.unique(
            np.append(owner * size + left, owner * size + np.maximum(right, 0)), return_inverse=True
        )
        slopes = np.bincount(link, np.append(on_left, on_right * (right != ONE)))
    row, variable = np.divmod(links, size)
    products, slopes = coef * reach[left] * reach[right], slopes * radius[variable]
    curved, flat = products != 0, slopes != 0
    return _Scaled(
        np.append(owner[curved], row[flat]),
        np.append(place[left[curved]], place[variable[flat]]),
        np.append(place[right[curved]], np.full(flat.sum(), place[ONE])),
        np.append(products[curved], slopes[flat]),
        constant,
        (np.diff(problem.start) + 8) * EPSILON * problem.magnitudes(np.abs(center) + radius),
    )


def _form(scaled: _Scaled, order: int) -> Floats | csr_array:
    own = scaled.owner == 0
    left, right, halves = scaled.left[own], scaled.right[own], scaled.coef[own] / 2
    if order > MAX_DENSE or 20 * len(halves) < order**2:
        half = csr_array((halves, (left, right)), shape=(order, order))
        return csr_array(half + half.T)
    dense = np.zeros((order, order))
    dense[left, right] = halves
    return dense + dense.T


def _with_squared_equalities(functions: Functions, equal: Mask) -> Functions:
    """Add a multiple of (a's - b)^2 per equality: nearly zero at feasible points, it confines the entire matrix."""
    rows, order = functions.rows, functions.order
    lengths = np.diff(rows.start) * equal
    if not equal.any() or order > MAX_DENSE or (lengths**2).sum() > _MAX_SQUARED_ENTRIES:
        return functions
    middle = (rows.lower[equal] + rows.upper[equal]) / 2
    sides = csr_array((-middle, (np.arange(len(middle)), np.full(len(middle), order - 1))), shape=(len(middle), order))
    normals = csr_array((rows.coef, rows.left, rows.start), shape=(len(equal), order))[equal] + sides
    form = functions.form
    weight = 4 * float(np.sqrt((form * form).sum() / order))
    squares = weight * (normals.T @ normals)
    slack = (rows.upper[equal] - rows.lower[equal]) / 2 + 4 * EPSILON * np.abs(middle)
    error = weight * float(slack @ slack) + (len(middle) + 8) * EPSILON * float(abs(squares).sum() + abs(form).sum())
    total = form + squares if 20 * squares.nnz < order**2 else form + squares.toarray()
    return replace(functions, form=total, offset=functions.offset - error)


def functions_of(problem: Qcqp, box: Box) -> Functions:
    """Scale the problem's functions to `box`, in which all their variables must be bounded."""
    lower, upper = np.where(box.finite, box, 0.0)
    center = 0.5 * (lower + upper)
    radius = np.maximum(upper - center, center - lower)
    variables = np.flatnonzero(radius > 0)
    place = np.full(problem.size + 1, len(variables), np.int32)
    place[variables] = np.arange(len(variables))
    scaled = _scaled(problem, center, radius, place)
    terms = np.flatnonzero(scaled.owner > 0)
    terms = terms[np.argsort(scaled.owner[terms], kind="stable")]
    keys, row, lengths = np.unique(scaled.owner[terms], return_inverse=True, return_counts=True)
    norms = 2.0 ** np.round(0.5 * np.log2(np.bincount(row, scaled.coef[terms] ** 2) + 1e-300))
    slack = (scaled.error + problem.tolerance)[keys]
    rows = Rows(
        np.append(0, np.cumsum(lengths)),
        scaled.left[terms],
        scaled.right[terms],
        scaled.coef[terms] / norms[row],
        ((problem.lhs - scaled.constant)[keys] - slack) / norms,
        ((problem.rhs - scaled.constant)[keys] + slack) / norms,
    )
    offset = (
        problem.offset + scaled.constant[0] - scaled.error[0] - problem.tolerance[0] - EPSILON * abs(problem.offset)
    )
    binary = (problem.integer & (radius == 0.5) & (center % 1 == 0.5))[variables]
    form = _form(scaled, len(variables) + 1)
    functions = Functions(center, radius, variables, binary, form, float(offset), rows, keys, norms)
    return _with_squared_equalities(functions, (problem.is_linear & (problem.lhs == problem.rhs))[keys])
