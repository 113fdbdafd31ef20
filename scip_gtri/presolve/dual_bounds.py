"""Dual bound strengthening: a missing or far bound moves in to where the variable gains nothing by growing.

Exact. Beyond the new bound, moving the variable back does not raise the objective and breaks no row. So any
feasible point has one inside the new box that is as good.
"""

from dataclasses import replace

import numpy as np

from scip_gtri.presolve.step import Context, Step
from scip_gtri.problem.intervals import (
    far_ends,
    fill_missing_bounds,
    implied_bounds,
    sum_of_others,
    term_ranges,
    tightened,
)
from scip_gtri.problem.narrowing import DUAL_BOUNDS, Gate
from scip_gtri.problem.qcqp import ONE, Box, Qcqp
from scip_gtri.problem.slopes import slopes_over
from scip_gtri.support.arrays import Floats, Mask
from scip_gtri.support.tolerances import CANCELLATION, SCIP_EPSILON


def _rises_from(least: Floats, square: Floats, size: Floats) -> Floats:
    """The x from which on `least + 2 * square * x` is not negative. `size` is the magnitude of the terms in `least`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        turning = (CANCELLATION * size - least) / (2 * square)
    return np.where(square > 0, turning, np.where((square == 0) & (least >= -CANCELLATION * size), -np.inf, np.inf))


def _upper_limits(problem: Qcqp, box: Box) -> Floats:
    variable, function, least, most, square, size, most_size = slopes_over(problem, box)
    rising, falling = _rises_from(least, square, size), _rises_from(-most, -square, most_size)
    # A row that the variable helps, linearly, needs it only until it holds whatever the others do.
    low, high = term_ranges(problem, box)
    terms = np.flatnonzero(problem.right == ONE)
    row, coef = problem.owner[terms], problem.coef[terms]
    link = np.searchsorted(
        variable * problem.function_count + function,
        problem.left[terms].astype(np.int64) * problem.function_count + row,
    )
    plain = (least[link] == most[link]) & (square[link] == 0) & (size[link] == np.abs(coef)) & (row > 0)
    with np.errstate(invalid="ignore"):
        by_lhs = (problem.lhs[row] - sum_of_others(problem, low, -np.inf)[terms]) / coef
        by_rhs = (problem.rhs[row] - sum_of_others(problem, high, np.inf)[terms]) / coef
    falling[link[plain & (coef > 0)]] = by_lhs[plain & (coef > 0)]
    rising[link[plain & (coef < 0)]] = by_rhs[plain & (coef < 0)]
    needed = np.maximum(
        np.where((function == 0) | np.isfinite(problem.rhs[function]), rising, -np.inf),
        np.where(np.isfinite(problem.lhs[function]), falling, -np.inf),
    )
    limits = problem.box.lower.copy()
    np.maximum.at(limits, variable, np.where(np.isnan(needed), np.inf, needed))
    return np.where(problem.integer, np.ceil(limits), limits)


def strengthen(problem: Qcqp, context: Context) -> Step | None:
    # Nobody branches on our bounds of a linear variable, so the new one serves the relaxation alone.
    return _strengthened(problem, far_ends(problem.box).any(axis=0) & (context.may_drop_optima | ~problem.quadratic))


def strengthen_factors(problem: Qcqp, context: Context) -> Step | None:
    """Bound the unbounded variables in products that have no square: in SCIP they magnify their partners' tolerance."""
    wanted = problem.quadratic & ~problem.box.finite & context.may_drop_optima
    wanted[problem.left[problem.left == problem.right]] = False
    return _strengthened(problem, wanted & ~fill_missing_bounds(problem, problem.box).finite) if wanted.any() else None


def strengthen_farthest(problem: Qcqp, context: Context) -> Step | None:
    """Strengthen bounds of 1 / epsilon or more, with which SCIP's own dual reductions have lost optima."""
    wanted = problem.box.finite & (problem.box.extent * SCIP_EPSILON >= 1) & far_ends(problem.box).any(axis=0)
    step = _strengthened(problem, wanted & (problem.in_rows | problem.in_objective) & context.may_drop_optima)
    return step and replace(step, note="far bounds are strengthened by dual arguments", moves=True)


def _strengthened(problem: Qcqp, wanted: Mask) -> Step | None:
    box = problem.box
    if not wanted.any():
        return None
    # Far along an unbounded variable, a slope that is owed to the tolerance would look like a gain.
    known = box.intersect(implied_bounds(problem, box, loosened=False))
    known = known if (known.lower <= known.upper).all() else box
    mirrored = problem.rescaled(np.zeros(problem.size), np.full(problem.size, -1.0))
    high, low = _upper_limits(problem, known), -_upper_limits(mirrored, Box(-known.upper, -known.lower))
    upper = np.where(wanted & np.isinf(box.upper) & np.isfinite(high), high, box.upper)
    lower = np.where(wanted & np.isinf(box.lower) & np.isfinite(low), np.minimum(low, upper), box.lower)
    if (far := wanted & box.finite).any():
        high = box.clip(high)
        proposed = Box(*np.where(far, (np.minimum(box.clip(low), high), high), box))
        lower, upper = np.where(far, tightened(box, proposed), (lower, upper))
    smaller = Gate(problem.integer, may_drop_optima=True).narrow(box, Box(lower, upper), DUAL_BOUNDS)
    if smaller is None or np.array_equal(smaller, box):
        return None
    in_products = (problem.quadratic & (np.array(smaller) != box).any(axis=0)).any()
    note = "variables in products get bounds by dual arguments" if in_products else ""
    return Step(replace(problem, box=smaller), note, forward=smaller.clip, moves=bool(in_products))
