"""Replacing far or missing bounds where the objective is strictly convex in those variables.

Exact. Any feasible point gives a value, and every point that is as good lies in a ball. With z the distance
from that point, in units that make the squares' coefficients 1, the objective rises by at least

    least * |z|^2 - |slopes| * |z| - (what the other variables can gain),

where `least` is the smallest eigenvalue of its form and `slopes` bounds its gradient, whatever the others do.
"""

from dataclasses import replace

import numpy as np

from scip_gtri.presolve.step import Context, Step
from scip_gtri.problem.intervals import derived_box, far_ends, function_ranges
from scip_gtri.problem.narrowing import LEVEL_SET, Gate
from scip_gtri.problem.qcqp import Box, Qcqp, Terms
from scip_gtri.problem.repair import repaired
from scip_gtri.problem.slopes import slopes_over
from scip_gtri.support.arrays import EPSILON, Floats, Mask
from scip_gtri.support.tolerances import FAR, PADDING, ROUNDED_DATA

_MAX_ORDER = 300
"""The presolver is skipped if more variables than this need bounds, as it computes dense eigenvalues."""
_SPARE = 1.25
"""The ball's radius is widened by this factor, which is far more than its rounding error."""


def least_eigenvalue(terms: Terms, chosen: Mask) -> float:
    """A lower bound on that of the form on the chosen variables, scaled to a unit diagonal; zero if none is found."""
    (left, right, coef), order, inside = terms, int(chosen.sum()), np.append(chosen, False)
    if not 0 < order <= _MAX_ORDER:
        return 0.0
    held, place, form = inside[left] & inside[right], np.cumsum(chosen) - 1, np.zeros((order, order))
    form[place[left[held]], place[right[held]]] = coef[held] / 2
    if not ((squares := 2 * form.diagonal()) > 0).all():
        return 0.0
    root = np.sqrt(squares)
    return float(np.linalg.eigvalsh((form + form.T) / root / root[:, None])[0] - 8 * order**2 * EPSILON)


def _radius(objective: Qcqp, box: Box, chosen: Mask, root: Floats, least: float, x: Floats) -> float:
    held = Box(*np.where(chosen, x, box))
    slopes = slopes_over(objective, held)
    own = 2 * slopes.square * x[slopes.variable]
    steepest = np.maximum(np.abs(slopes.least + own), np.abs(slopes.most + own))
    steepest += PADDING * (slopes.least_size + slopes.most_size + np.abs(own))
    slope = float(np.linalg.norm(np.bincount(slopes.variable, steepest, len(x))[chosen] / root))
    lowest = function_ranges(objective, held)[0][0]
    gain = max(objective.objective(x) - lowest, 0.0) + PADDING * (abs(lowest) + objective.magnitudes(x)[0])
    return float(_SPARE * (slope + np.sqrt(slope**2 + 4 * least * gain)) / (2 * least))


def confine(problem: Qcqp, context: Context) -> Step | None:
    left, right, coef = problem.terms(0)
    squares = np.bincount(left[left == right], coef[left == right], problem.size)
    if not context.may_drop_optima or not ((squares > 0) & far_ends(problem.box).any(axis=0)).any():
        return None
    box = derived_box(problem)
    if not 0 < (chosen := (squares > 0) & far_ends(box).any(axis=0)).sum() <= _MAX_ORDER:
        return None
    objective = replace(problem.select(np.zeros(problem.function_count, bool)), offset=0.0)
    root = np.sqrt(squares[chosen])
    if (least := least_eigenvalue(problem.terms(0), chosen)) < ROUNDED_DATA:
        return None
    # A point that leaves them near zero is likely to be the better one.
    origin = box.clip(np.zeros(problem.size))
    x = repaired(replace(problem, box=Box(*np.where(chosen, origin, problem.box))), origin)
    if x is None and (x := repaired(problem, origin)) is None:
        return None
    reach = np.full(problem.size, np.inf)
    with np.errstate(invalid="ignore", over="ignore"):
        reach[chosen] = np.maximum(_radius(objective, box, chosen, root, least, x) / root, 1.0)
    # A range that would still be far is no better than the one that the user wrote.
    if not (gains := reach < np.minimum(FAR, (box.upper - box.lower) / 4)).any():
        return None
    ball = Box(np.where(gains, np.floor(x - reach), -np.inf), np.where(gains, np.ceil(x + reach), np.inf))
    confined = Gate(problem.integer, may_drop_optima=True).narrow(problem.box, ball, LEVEL_SET)
    assert confined is not None
    note = "a solution confines the variables in which the objective is convex"
    return Step(replace(problem, box=confined), note, forward=confined.clip, moves=True)
