"""Using that sums of integers take integral values: in the sides of rows, and in a min-max objective.

Both are exact: a row is rounded outwards by its tolerance, and only if its data are exact multiples of a step.
"""

from dataclasses import replace

import numpy as np

from scip_gtri.presolve.step import Context, Step
from scip_gtri.problem.qcqp import Box, Qcqp
from scip_gtri.support.arrays import EPSILON
from scip_gtri.support.tolerances import FEASTOL

_LEAST_TOLERANCE = 1e-4 * FEASTOL
"""A row with at most this tolerance is not rounded, since it has been rounded before or holds exactly."""


def round_sides(problem: Qcqp, context: Context) -> Step | None:
    """A row on integers moves in steps. Its sides are rounded to them, and it then needs no tolerance."""
    count, owner, integer = problem.function_count, problem.owner, np.append(problem.integer, True)
    rows = np.bincount(owner, ~(integer[problem.left] & integer[problem.right]), count) == 0
    rows &= (np.diff(problem.start) > 0) & (problem.tolerance > _LEAST_TOLERANCE) & (np.arange(count) > 0)
    if not rows.any():
        return None
    size, unit = np.abs(problem.coef), np.full(count, np.inf)
    np.minimum.at(unit, owner, size)
    unit = np.where(np.bincount(owner, size != np.round(size), count) == 0, 1.0, unit)
    multiples = np.round(size / unit[owner])
    rows &= np.bincount(owner, (multiples * unit[owner] != size) | (multiples > 2**40), count) == 0
    divisor = np.zeros(count, np.int64)
    np.gcd.at(divisor, owner[rows[owner]], multiples[rows[owner]].astype(np.int64))
    step = np.where(rows, divisor * unit, 1.0)
    least = np.ceil((problem.lhs - problem.tolerance) / step * (1 - 4 * EPSILON * np.sign(problem.lhs)))
    most = np.floor((problem.rhs + problem.tolerance) / step * (1 + 4 * EPSILON * np.sign(problem.rhs)))
    rows &= least <= most  # an empty row is left for the tree to find
    if not rows.any():
        return None
    rounded = replace(
        problem,
        coef=np.where(rows[owner], np.round(problem.coef / step[owner]), problem.coef),
        lhs=np.where(rows, least, problem.lhs),
        rhs=np.where(rows, most, problem.rhs),
        tolerance=np.where(rows, 0.0, problem.tolerance),
    )
    return Step(rounded, "")


def integral_objective(problem: Qcqp, context: Context) -> Step | None:
    """Make the objective's variable an integer if it is the maximum of functions with integral values."""
    left, _, cost = problem.terms(0)
    if len(left) != 1 or problem.quadratic[t := left[0]] or problem.integer[t] or not context.may_drop_optima:
        return None
    own = (problem.left == t) & (problem.owner > 0)
    rows, unit = problem.owner[own], np.zeros(problem.function_count)
    unit[rows] = problem.coef[own] * np.sign(cost[0])
    others, integer = (unit[problem.owner] != 0) & ~own, np.append(problem.integer, True)
    sides = np.where(unit > 0, problem.lhs, problem.rhs)[rows]
    values = np.append(problem.coef[others] / unit[problem.owner[others]], sides / unit[rows])
    if not (len(rows) and np.isfinite(values).all() and np.array_equal(values, np.round(values))):
        return None
    if not (integer[problem.left[others]] & integer[problem.right[others]]).all():
        return None
    lower, upper, chosen = *problem.box, np.arange(problem.size) == t
    rest = lower[t] if cost[0] > 0 else upper[t]
    if np.isfinite(np.where(unit > 0, problem.rhs, problem.lhs)[rows]).any() or rest != np.round(rest):
        return None
    box = Box(np.where(chosen, np.ceil(lower), lower), np.where(chosen, np.floor(upper), upper))
    if box.lower[t] > box.upper[t]:
        return None
    towards = np.floor if cost[0] > 0 else np.ceil
    return Step(
        replace(problem, integer=problem.integer | chosen, box=box),
        "the objective takes whole values",
        forward=lambda x: np.where(chosen, towards(x + 10 * FEASTOL * np.sign(cost[0])), x),
    )
