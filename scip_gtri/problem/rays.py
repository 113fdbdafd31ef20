"""Proving a problem unbounded: a feasible point, and a ray from it along which the objective falls forever.

Along x + t d each function changes by `slope * t + curvature * t^2`.
"""

import numpy as np

from scip_gtri.arrays import Floats, Ints, Mask
from scip_gtri.problem.qcqp import ONE, Qcqp

_SIGNIFICANT = 1e-6
"""A slope counts as falling only if it stands out this much from the terms that make it up."""


def _stays_feasible(problem: Qcqp, function: Ints, slope: Floats, curvature: Floats) -> Mask:
    rises, falls = (slope > 0) | (curvature > 0), (slope < 0) | (curvature < 0)
    return ~(rises & np.isfinite(problem.rhs[function])) & ~(falls & np.isfinite(problem.lhs[function]))


def _falls_forever(slope: Floats, curvature: Floats, slope_size: Floats, curvature_size: Floats) -> Mask:
    return (curvature < -_SIGNIFICANT * curvature_size) | (
        (curvature_size == 0) & (slope < -_SIGNIFICANT * (1 + slope_size))
    )


def _along_an_axis(problem: Qcqp, x: Floats) -> bool:
    point, curved = np.append(x, 1.0), problem.right != ONE
    variable = np.concatenate([problem.left, problem.right[curved]]).astype(np.int64)
    owner = np.concatenate([problem.owner, problem.owner[curved]])
    parts = np.concatenate([problem.coef * point[problem.right], (problem.coef * point[problem.left])[curved]])
    links, link = np.unique(variable * problem.function_count + owner, return_inverse=True)
    variable, function = np.divmod(links, problem.function_count)
    slope, size = np.bincount(link, parts), np.bincount(link, np.abs(parts))
    curvature = np.bincount(link[: len(curved)], problem.coef * (problem.left == problem.right), len(links))
    for sign, bound in ((1.0, problem.box.upper), (-1.0, problem.box.lower)):
        blocked = np.isfinite(bound)
        blocked[variable[~_stays_feasible(problem, function, sign * slope, curvature)]] = True
        if np.any(
            (function == 0) & ~blocked[variable] & _falls_forever(sign * slope, curvature, size, np.abs(curvature))
        ):
            return True
    return False


def _along(problem: Qcqp, x: Floats, direction: Floats) -> bool:
    point, step = np.append(x, 1.0), np.append(direction, 0.0)
    i, j, count = problem.left, problem.right, problem.function_count
    parts = problem.coef * (step[i] * point[j] + point[i] * step[j]), problem.coef * step[i] * step[j]
    slope, curvature, *sizes = (np.bincount(problem.owner, part, count) for part in (*parts, *np.abs(parts)))
    return bool(
        _stays_feasible(problem, np.arange(count), slope, curvature).all()
        and _falls_forever(slope, curvature, *sizes)[0]
    )


def has_improving_ray(problem: Qcqp, x: Floats) -> bool:
    """Whether a ray is found from the feasible point `x`, or from it with its bounded variables at either end."""
    ends = [np.where(problem.box.finite, end, x) for end in problem.box]
    ends = [np.where(problem.integer, np.round(end), end) for end in ends]
    feasible = [
        end
        for end in ends
        if problem.violation(problem.evaluate(end)) == 0 and np.array_equal(problem.box.clip(end), end)
    ]
    return any(_from_point(problem, point) for point in (x, *feasible))


def _from_point(problem: Qcqp, x: Floats) -> bool:
    """Whether an axis, or the way in which the feasible point `x` has already run off, is such a ray."""
    lower, upper = problem.box
    outward = np.where((x > 0) & np.isinf(upper), 1.0, np.where((x < 0) & np.isinf(lower), -1.0, 0.0))
    open_ended = np.isinf(upper) * 1.0 - np.isinf(lower) + outward * (np.isinf(lower) & np.isinf(upper))
    directions = (outward, open_ended, outward * np.round(np.abs(x)))
    return _along_an_axis(problem, x) or any(_along(problem, x, direction) for direction in directions)
