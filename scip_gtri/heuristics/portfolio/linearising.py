"""A linear problem that stands for a quadratic one on a box: by tangents at a point, or by McCormick's envelopes.

A product with a fixed factor is exact either way. So fixing a vertex cover of the products gives a restriction.
"""

from dataclasses import replace

import numpy as np

from scip_gtri.problem.intervals import function_ranges, implied_bounds
from scip_gtri.problem.qcqp import ONE, Box, Qcqp, Terms
from scip_gtri.support.arrays import Floats, Ints

_FAR = 1e7
"""No envelope is made from a bound beyond this."""
_NARROW = 1e-9
"""A variable counts as fixed if the rows leave it no wider a range."""
_REACH = 1e5
"""A range counts as far if it is wider than this multiple of the variable's size, or of 1."""


def widths_at(box: Box, x: Floats) -> Floats:
    """The ranges, where a far or missing bound counts as near x."""
    size = np.maximum(np.abs(x), 1.0)
    return np.where(box.upper - box.lower < _REACH * size, box.upper - box.lower, 2 * size)


def norms(problem: Qcqp, x: Floats) -> Floats:
    """How much each function varies."""
    widths = np.append(widths_at(problem.box, x), 1.0)
    sizes = problem.coef * widths[problem.left] * widths[problem.right]
    squares = np.bincount(problem.owner, sizes**2, problem.function_count)
    return np.where(squares > 0, np.sqrt(squares), 1.0)


def missed(problem: Qcqp, x: Floats) -> Floats:
    """By what share of its terms each row is missed."""
    values = problem.evaluate(x)
    return np.maximum(np.maximum(problem.lhs - values, values - problem.rhs), 0.0) / (1 + problem.magnitudes(x))


def restricted(problem: Qcqp, box: Box) -> Qcqp:
    """Without the variables that the box and single rows fix, and the rows that then hold anyway.

    A switch that is off leaves its flows no interior, and an interior-point method cannot cope with that.
    """
    for _ in range(8):
        fixed = ~box.free
        problem = replace(problem.substituted(np.where(fixed, box.lower, 0.0), 1.0 * ~fixed), box=box)
        single = problem.is_linear & (np.diff(problem.start) == 1)
        implied = box.intersect(implied_bounds(problem, box, loosened=False))
        narrow = box.free & (implied.upper - implied.lower <= _NARROW)
        box = box.intersect(implied_bounds(problem.select(single), box, loosened=False))
        narrow |= box.lower > box.upper
        box = Box(*np.where(narrow, problem.box.clip(implied.lower), box))
        problem = replace(problem.select(~single), box=box)
        if not narrow.any():
            break
    least, most = function_ranges(problem, box)
    return problem.select((least < problem.lhs - _NARROW) | (most > problem.rhs + _NARROW))


def with_cost(problem: Qcqp, cost: Floats) -> Qcqp:
    """The problem with a further cost on its first variables."""
    variables = np.arange(len(cost))
    terms = np.append(problem.left, variables), np.append(problem.right, 0 * variables + ONE)
    return problem.with_terms(np.append(problem.owner, 0 * variables), *terms, np.append(problem.coef, cost))


def _with_columns(problem: Qcqp, box: Box, lower: Floats, upper: Floats) -> Qcqp:
    longer = Box(np.append(box.lower, lower), np.append(box.upper, upper))
    return replace(problem, box=longer, integer=np.append(problem.integer, np.zeros(len(lower), bool)))


def _envelopes(problem: Qcqp, i: Ints, j: Ints, column: Ints, x: Floats) -> Qcqp:
    """The rows sign * (x_i - a)(x_j - b) >= 0 for bounds a and b, and a square's tangents inside its range."""
    lower, upper = problem.box
    inner = (x, *(np.nan_to_num(share * lower + (1 - share) * upper, nan=np.inf) for share in (0.25, 0.5, 0.75)))
    corners = [(lower[i], lower[j], 1.0), (upper[i], upper[j], 1.0), (lower[i], upper[j], -1.0)]
    corners += [(upper[i], np.where(i == j, np.inf, lower[j]), -1.0)]
    corners += [(np.where(i == j, at[i], np.inf), at[i], 1.0) for at in inner]
    a, b, sign = (
        np.concatenate([np.broadcast_to(part, len(i)) for part in parts]) for parts in zip(*corners, strict=True)
    )
    kept = np.flatnonzero((np.abs(a) < _FAR) & (np.abs(b) < _FAR))
    a, b, sign, product = a[kept], b[kept], sign[kept], kept % max(len(i), 1)
    variables = np.concatenate([column[product], i[product], j[product]])
    terms = Terms(variables, np.full(len(variables), ONE), np.concatenate([sign, -sign * b, -sign * a]))
    return problem.with_rows(np.tile(np.arange(len(a)), 3), terms, -sign * a * b, np.full(len(a), np.inf))


@np.errstate(invalid="ignore")
def linearised(problem: Qcqp, box: Box, x: Floats, by_envelopes: bool = False, binaries_exact: bool = True) -> Qcqp:
    """Its first variables and rows are the problem's. `x` lies in the box.

    A product with a binary factor always gets its envelopes, which are exact.
    """
    left, right, coef, size = problem.left, problem.right, problem.coef, problem.size
    free, binary, point = np.append(box.free, False), np.append(problem.binary, False), np.append(x, 1.0)
    finite = np.append(box.extent < _FAR, True)
    is_exact = (binary[left] & finite[right]) | (binary[right] & finite[left])
    lifted = free[left] & free[right] & ((is_exact & binaries_exact) | by_envelopes)
    pairs, pair = np.unique(left[lifted].astype(np.int64) * size + right[lifted], return_inverse=True)
    owner, i, j, factor = (part[~lifted] for part in (problem.owner, left, right, coef))
    on_i, on_j = factor * point[j] * free[i], factor * point[i] * free[j]
    constant = factor * point[i] * point[j] * (1.0 - free[i] - free[j])
    variables = np.concatenate([size + pair, i, j, np.full(len(i), ONE)])
    linear = _with_columns(problem, box, np.full(len(pairs), -np.inf), np.full(len(pairs), np.inf)).with_terms(
        np.concatenate([problem.owner[lifted], owner, owner, owner]),
        variables,
        np.full(len(variables), ONE),
        np.concatenate([coef[lifted], on_i, on_j, constant]),
    )
    return linear if not len(pairs) else _envelopes(linear, *np.divmod(pairs, size), size + np.arange(len(pairs)), x)


def elastic(linear: Qcqp, rows: Ints, prices: Floats) -> Qcqp:
    """The problem in which these rows may be missed, at these prices for each unit."""
    slacks, none = linear.size + np.arange(2 * len(rows)), np.zeros(2 * len(rows))
    variables = np.concatenate([linear.left, slacks, slacks])
    return _with_columns(linear, linear.box, none, none + np.inf).with_terms(
        np.concatenate([linear.owner, rows, rows, none.astype(int)]),
        variables,
        np.full(len(variables), ONE),
        np.concatenate([linear.coef, np.repeat([1.0, -1.0], len(rows)), prices, prices]),
    )
