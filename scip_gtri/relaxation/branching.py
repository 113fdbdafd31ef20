"""Which variable to split, and where."""

from typing import NamedTuple

import numpy as np

from scip_gtri.arrays import Floats, Mask
from scip_gtri.problem.narrowing import SPLIT, TWO_ENDS, Rule
from scip_gtri.problem.qcqp import Box, Qcqp
from scip_gtri.problem.structure import ZeroProducts
from scip_gtri.relaxation.lagrangian import Lagrangian
from scip_gtri.relaxation.sdp import Solution

_MIN_WIDTH = 1e-7
"""Narrower ranges, relative to their bounds, are not split."""
_FAR, _RUNNER_UP = 1.4, 0.6
"""A shortcut takes a gap of so many expected gains, and a second score of this share of the first."""


class Shortcut(NamedTuple):
    """The half of a range that holds the relaxed point gains little bound, and its solution is much the parent's.

    Far from pruning, that half is not solved, but split at once in the variable that came second.
    """

    first: int
    half: tuple[float, float]
    second: int
    point: float

    def split(self, box: Box) -> "Split | None":
        """None for any box but that half."""
        is_half = self.half[0] <= box.lower[self.first] and box.upper[self.first] <= self.half[1]
        divides = box.lower[self.second] < self.point < box.upper[self.second]
        return split_at(box, self.second, self.point, 0.0) if is_half and divides else None


class Split(NamedTuple):
    variable: int
    pieces: tuple[Box, ...]
    """Proposed; they pass the gate before they replace the box."""
    rule: Rule
    point: float
    """Where SCIP may split the variable instead, if it shares the tree with us."""
    error: float
    """How much of the bound's weakness the relaxation's products explain."""
    shortcut: Shortcut | None = None


def _with_range(box: Box, variable: int, lower: float, upper: float) -> Box:
    piece = Box(box.lower.copy(), box.upper.copy())
    piece.lower[variable], piece.upper[variable] = lower, upper
    return piece


def split_at(box: Box, variable: int, point: float, error: float) -> Split:
    lower, upper = box.lower[variable], box.upper[variable]
    pieces = _with_range(box, variable, lower, point), _with_range(box, variable, point, upper)
    return Split(variable, pieces, SPLIT, point, error)


def to_both_ends(box: Box, split: Split) -> Split:
    ends = box.lower[split.variable], box.upper[split.variable]
    pieces = tuple(_with_range(box, split.variable, end, end) for end in ends)
    return split._replace(pieces=pieces, rule=TWO_ENDS, shortcut=None)


def by_support(problem: Qcqp, box: Box, x: Floats, zeros: ZeroProducts, split: Split) -> Split:
    """Where rows x y = 0 apply, decide who may leave zero. Unlike halving ranges, that comes to an end."""
    if problem.integer[split.variable]:
        return split
    free = box.free[zeros.x] & box.free[zeros.y] & ~problem.integer[zeros.x]
    width = np.where(box.finite & box.free, box.upper - box.lower, 1.0)
    clash = np.abs(x[zeros.x] - zeros.p) * np.abs(x[zeros.y] - zeros.q) / (width[zeros.x] * width[zeros.y]) * free
    clash *= problem.integer[zeros.y] | zeros.exact
    totals = np.bincount(zeros.x, clash, problem.size)
    if not totals[variable := int(totals.argmax())] > 1e-5:
        return split
    own = np.flatnonzero((zeros.x == variable) & (clash > 0))
    if problem.integer[switch := int(zeros.y[own[clash[own].argmax()]])]:
        return split_at(box, switch, min(np.floor(x[switch]), box.upper[switch] - 1) + 0.5, split.error)
    value = zeros.p[own[0]]
    partners, others = (zeros.x == variable) & (zeros.p == value) & zeros.exact, Box(box.lower.copy(), box.upper.copy())
    others.lower[zeros.y[partners]] = others.upper[zeros.y[partners]] = zeros.q[partners]
    return split._replace(pieces=(_with_range(box, variable, value, value), others), shortcut=None)


def _splittable(problem: Qcqp, box: Box) -> Mask:
    width = np.where(box.finite, box.upper - box.lower, 0.0)
    return width > np.where(problem.integer, 0.5, _MIN_WIDTH * np.maximum(0.5, box.extent))


def halve_widest(problem: Qcqp, box: Box) -> Split | None:
    """For a node of which the relaxation says nothing."""
    chosen = _splittable(problem, box) & (problem.quadratic | problem.integer)
    if not chosen.any():
        return None
    whole = problem.box.upper - problem.box.lower
    variable = int(np.flatnonzero(chosen)[((box.upper - box.lower)[chosen] / whole[chosen]).argmax()])
    middle = 0.5 * (box.lower[variable] + box.upper[variable])
    return split_at(box, variable, np.floor(middle) + 0.5 if problem.integer[variable] else middle, 0.0)


def _violated_row_scores(problem: Qcqp, x: Floats, spread: Floats) -> Floats:
    """Scores from the rows that the relaxed point breaks, for when no multiplier points at them."""
    values = problem.evaluate(x)
    broken = np.maximum(problem.lhs - values, values - problem.rhs) > 1e-7
    return np.where(problem.variables_in(broken), spread, 0.0)


def _split_point(problem: Qcqp, box: Box, variable: int, x: Floats, midpull: float) -> float:
    lower, upper = box.lower.item(variable), box.upper.item(variable)
    value = min(max(x.item(variable), lower), upper)
    if problem.integer[variable]:
        return float(min(np.floor(0.8 * value + 0.1 * (lower + upper)), upper - 1) + 0.5)
    return float((1 - midpull) * value + midpull * 0.5 * (lower + upper))


def choose_split(
    problem: Qcqp, box: Box, solution: Solution, lagrangian: Lagrangian, gap: float, midpull: float, room: float = 0.0
) -> Split | None:
    """Split the variable whose products the relaxation misjudges most, as the Lagrangian weighs them.

    `room` is what the relaxation's value lacks for pruning, if a shortcut may be taken.
    """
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
    splittable = (frame.slot >= 0) & _splittable(problem, box)
    if error < 0.1 * gap:
        room = 0.0
        fraction = np.where(problem.integer & splittable, np.abs(x - np.round(x)), 0.0)
        spread = np.zeros(problem.size)
        spread[block] = np.abs(covariance).max(axis=1, initial=0.0)
        if fraction.max() > (1e-2 if error > 1e-6 * gap else 1e-7):
            scores = fraction
        elif (fallback := _violated_row_scores(problem, x, spread) * splittable).max() > 1e-3:
            scores = fallback
    scores = scores * splittable
    variable = int(scores.argmax())
    if not scores[variable] > 0:
        return None
    split = split_at(box, variable, _split_point(problem, box, variable, x, midpull), error)
    # A half's bound rises by about the score, over the half's share of the relaxed solution.
    first, share = scores[variable], 0.5 + 0.5 * abs(iterate.moments[frame.slot[variable]])
    scores[variable] = 0.0
    second = int(scores.argmax())
    if problem.integer[variable] or room * share <= _FAR * first or scores[second] < _RUNNER_UP * first:
        return split
    half = (-np.inf, split.point) if x[variable] < split.point else (split.point, np.inf)
    return split._replace(shortcut=Shortcut(variable, half, second, _split_point(problem, box, second, x, midpull)))
