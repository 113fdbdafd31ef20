"""Interval arithmetic on a problem's rows: bounds for the variables that have none, or only far ones."""

from dataclasses import replace

import numpy as np

from scip_gtri.problem.qcqp import ONE, Box, Qcqp
from scip_gtri.support.arrays import Floats, Mask
from scip_gtri.support.tolerances import FAR, PADDING

_ROUNDS = 20
"""Deriving missing or far bounds takes at most this many rounds of propagation."""
_POINT = 1e3 * PADDING
"""A derived range no wider than this share of its bounds' size counts as a single value plus padding."""


def term_ranges(problem: Qcqp, box: Box) -> tuple[Floats, Floats]:
    """The least and the largest value of each term."""
    lower, upper = np.append(box.lower, 1.0), np.append(box.upper, 1.0)
    left, right = problem.left, problem.right
    with np.errstate(invalid="ignore"):
        corners = np.array([a[left] * b[right] for a in (lower, upper) for b in (lower, upper)])
    corners[np.isnan(corners)] = 0.0  # zero times an infinite bound
    least, most = corners.min(axis=0), corners.max(axis=0)
    least = np.where(left == right, np.clip(0.0, lower[left], upper[left]) ** 2, least)
    ends = problem.coef * least, problem.coef * most
    return np.minimum(*ends), np.maximum(*ends)


def _sum_without_each(problem: Qcqp, values: Floats) -> Floats:
    """For each term, the sum of the others in its row. The largest is added apart, to keep its rounding out."""
    owner, count, size = problem.owner, problem.function_count, np.abs(values)
    filled, largest = np.diff(problem.start) > 0, np.zeros(count)
    largest[filled] = np.maximum.reduceat(size, problem.start[:-1][filled])
    apart = size == largest[owner]
    small, large = np.where(apart, 0.0, values), np.where(apart, values, 0.0)
    return (np.bincount(owner, small, count)[owner] - small) + (np.bincount(owner, large, count)[owner] - large)


def sum_of_others(problem: Qcqp, values: Floats, infinity: float, padding: float = PADDING) -> Floats:
    """For each term, the sum of the other terms of its row, padded towards `infinity`."""
    owner, infinite = problem.owner, np.isinf(values)
    finite = np.where(infinite, 0.0, values)
    total = _sum_without_each(problem, finite + np.sign(infinity) * padding * np.abs(finite))
    return np.where(np.bincount(owner, infinite, problem.function_count)[owner] > infinite, infinity, total)


def implied_bounds(problem: Qcqp, box: Box, loosened: bool = True) -> Box:
    """What single rows say of the variables that they hold linearly or squared.

    Unless the rows are `loosened`, neither their tolerance nor rounding is allowed for.
    """
    least, most = term_ranges(problem, box)
    slack, padding = problem.tolerance * loosened, PADDING * loosened
    rhs, lhs = (problem.rhs + slack) * (1 + padding * np.sign(problem.rhs)), problem.lhs - slack
    lhs = lhs * (1 - padding * np.sign(problem.lhs))
    above = (rhs[problem.owner] - sum_of_others(problem, least, -np.inf, padding)) / problem.coef
    below = (lhs[problem.owner] - sum_of_others(problem, most, np.inf, padding)) / problem.coef
    high, low = np.where(problem.coef > 0, above, below), np.where(problem.coef > 0, below, above)
    square = problem.left == problem.right
    high[square] = np.sqrt(np.maximum(high[square], 0.0))
    low[square] = -high[square]
    single = square | (problem.right == ONE)
    lower, upper = np.full(problem.size, -np.inf), np.full(problem.size, np.inf)
    np.maximum.at(lower, problem.left[single], low[single])
    np.minimum.at(upper, problem.left[single], high[single])
    return Box(lower, upper)


def fill_missing_bounds(problem: Qcqp, box: Box) -> Box:
    """Replace infinite bounds by what the rows imply. Finite bounds stay as they are."""
    for _ in range(_ROUNDS):
        if box.finite.all():
            break
        implied = implied_bounds(problem, box)
        lower = np.where(np.isinf(box.lower), np.minimum(implied.lower, box.upper), box.lower)
        upper = np.where(np.isinf(box.upper), np.maximum(implied.upper, lower), box.upper)
        if np.array_equal(lower, box.lower) and np.array_equal(upper, box.upper):
            break
        box = Box(lower, upper)
    return box


def far_ends(box: Box) -> Mask:
    """Two masks, for the lower and the upper bounds, of those that are infinite or far enough to stand for that."""
    nearest = box.clip(np.zeros(len(box.lower)))
    return np.array([nearest - box.lower >= FAR, box.upper - nearest >= FAR])


def tightened(box: Box, proposed: Box) -> Box:
    """The proposed bounds, where they take a quarter off a range. It is left no narrower than 1, which is ordinary."""
    inner = box.intersect(proposed)
    if (inner.lower > inner.upper).any():
        return box
    width = inner.upper - inner.lower
    gains = (width < 0.75 * (box.upper - box.lower)) & (box.upper - box.lower > 4)
    spare = np.where(gains, np.maximum(1 - width, 0.0), np.inf)
    return box.intersect(Box(inner.lower - spare, inner.upper + spare))


def tighten_far_bounds(problem: Qcqp, box: Box) -> Box:
    """Replace far bounds by what the rows imply. All others stay as they are."""
    far = box.finite & far_ends(box).any(axis=0)
    for _ in range(_ROUNDS * bool(far.any())):
        tighter = tightened(box, Box(*np.where(far, implied_bounds(problem, box), box)))
        if np.array_equal(tighter, box):
            break
        box = tighter
    return box


def derived_box(problem: Qcqp) -> Box:
    """A box that holds every feasible point, with missing and far bounds replaced by what single rows imply."""
    return tighten_far_bounds(problem, fill_missing_bounds(problem, problem.box))


def evident_box(problem: Qcqp) -> Box:
    """The box with missing bounds derived without tolerance, unless they leave a point. Not valid for pruning."""
    if problem.box.finite.all():
        return problem.box
    exact = fill_missing_bounds(replace(problem, tolerance=0 * problem.tolerance), problem.box)
    return Box(*np.where(exact.upper - exact.lower > _POINT * exact.extent, exact, problem.box))


def function_ranges(problem: Qcqp, box: Box) -> tuple[Floats, Floats]:
    """Bounds on each function, without the objective's offset and not padded for rounding."""
    least, most = (np.bincount(problem.owner, ends, problem.function_count) for ends in term_ranges(problem, box))
    return least.astype(float), most.astype(float)
