"""Which variable to split, and where."""

from typing import NamedTuple

import numpy as np

from scip_gtri.arrays import Floats
from scip_gtri.problem.qcqp import Box, Qcqp
from scip_gtri.relaxation.lagrangian import Lagrangian
from scip_gtri.relaxation.sdp import Solution

_MIN_WIDTH = 1e-7
"""Narrower ranges, relative to their bounds, are not split."""


class Split(NamedTuple):
    variable: int
    point: float
    error: float
    """How much of the bound's weakness the relaxation's products explain."""


def _violated_row_scores(problem: Qcqp, x: Floats, spread: Floats) -> Floats:
    """Scores from the rows that the relaxed point breaks, for when no multiplier points at them."""
    values = problem.evaluate(x)
    broken = np.maximum(problem.lhs - values, values - problem.rhs) > 1e-7
    return np.where(problem.variables_in(broken), spread, 0.0)


def choose_split(
    problem: Qcqp, box: Box, solution: Solution, lagrangian: Lagrangian, gap: float, midpull: float
) -> Split | None:
    """Split the variable whose products the relaxation misjudges most, as the Lagrangian weighs them."""
    iterate = solution.iterate
    frame = iterate.frame
    block, radius = frame.block, frame.radius[frame.block]
    moments = frame.packing.matrix(iterate.moments)
    covariance = moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:])
    place = np.searchsorted(lagrangian.variables, block)
    weights = lagrangian.hessian[place][:, place] * np.outer(radius, 0.5 * radius)
    errors = weights * covariance
    if solution.curvature is not None:  # a QP has no cone to make these errors cancel
        errors = (np.abs(weights) + np.abs(solution.curvature)) * np.abs(covariance)
    # Among equal errors, a range that has been split less has more to give.
    whole = (problem.box.upper - problem.box.lower)[block]
    scores = np.zeros(problem.size)
    scores[block] = np.abs(errors.sum(axis=1)) * np.where(np.isfinite(whole), radius / np.maximum(whole, radius), 0.5)
    error = float(np.abs(errors).sum())

    x = frame.point(iterate.moments)
    width = np.where(frame.slot >= 0, box.upper - box.lower, 0.0)
    splittable = width > np.where(problem.integer, 0.5, _MIN_WIDTH * np.maximum(0.5, np.abs(x)))
    if error < 0.1 * gap:
        fraction = np.where(problem.integer & splittable, np.abs(x - np.round(x)), 0.0)
        spread = np.zeros(problem.size)
        spread[block] = np.abs(covariance).max(axis=1, initial=0.0)
        if fraction.max() > 1e-2:
            scores = fraction
        elif (fallback := _violated_row_scores(problem, x, spread) * splittable).max() > 1e-3:
            scores = fallback
    scores = scores * splittable
    variable = int(scores.argmax())
    if not scores[variable] > 0:
        return None
    lower, upper = box.lower[variable], box.upper[variable]
    value = min(max(x[variable], lower), upper)
    if problem.integer[variable]:
        value = 0.8 * value + 0.1 * (lower + upper)
        return Split(variable, min(np.floor(value), upper - 1) + 0.5, error)
    return Split(variable, (1 - midpull) * value + midpull * 0.5 * (lower + upper), error)
