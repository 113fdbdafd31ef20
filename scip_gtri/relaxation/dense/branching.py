"""Which variable to split, and where."""

import numpy as np

from scip_gtri.cuts.triangles import packed
from scip_gtri.problem.narrowing import TWO_ENDS
from scip_gtri.problem.qcqp import Box, Qcqp
from scip_gtri.problem.structure import ZeroProducts
from scip_gtri.relaxation.dense.lagrangian import Lagrangian
from scip_gtri.relaxation.sdp import Solution
from scip_gtri.relaxation.splits import Split, split_at, splittable, with_range
from scip_gtri.support.arrays import Floats, Ints
from scip_gtri.support.jit import kernel

_RUNNER_UP = 0.4
"""A second variable is split at the same node only if it has at least this share of the best score."""
_NO_CURVATURE = np.empty((0, 0))


def to_both_ends(box: Box, split: Split) -> Split:
    ends = box.lower[split.variable], box.upper[split.variable]
    return split._replace(pieces=tuple(with_range(box, split.variable, end, end) for end in ends), rule=TWO_ENDS)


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
    return split._replace(pieces=(with_range(box, variable, value, value), others))


def _violated_row_scores(problem: Qcqp, x: Floats, spread: Floats) -> Floats:
    """Scores from the rows that the relaxed point breaks, for when no multiplier points at them."""
    values = problem.evaluate(x)
    broken = np.maximum(problem.lhs - values, values - problem.rhs) > 1e-7
    return np.where(problem.variables_in(broken), spread, 0.0)


@kernel
def _misjudged(
    moments: Floats, block: Ints, radius: Floats, lagrangian: Lagrangian, curvature: Floats
) -> tuple[Floats, Floats, float]:
    """For each variable, the weighted errors of its products and its largest covariance; and the size of all errors."""
    place, scores, spread, total = np.empty(len(radius), np.int64), np.zeros(len(radius)), np.zeros(len(radius)), 0.0
    for row, variable in enumerate(lagrangian.variables):
        place[variable] = row
    for j, second in enumerate(block):
        part = moments[packed(0, j + 1) :]
        for i in range(j + 1):
            first = block[i]
            covariance = part[i + 1] - part[0] * moments[packed(0, i + 1)]
            weight = 0.5 * lagrangian.hessian[place[second], place[first]] * radius[first] * radius[second]
            # A QP has no cone to make the errors cancel.
            error = (abs(weight) + abs(curvature[j, i])) * abs(covariance) if len(curvature) else weight * covariance
            scores[first] += error
            scores[second] += error * (i < j)
            spread[first], spread[second] = max(spread[first], abs(covariance)), max(spread[second], abs(covariance))
            total += abs(error) * (1 + (i < j))
    return scores, spread, total


def _split_near(problem: Qcqp, box: Box, variable: int, value: float, midpull: float, error: float) -> Split:
    lower, upper = box.lower.item(variable), box.upper.item(variable)
    value = min(max(value, lower), upper)
    if problem.integer[variable]:
        return split_at(box, variable, min(np.floor(0.8 * value + 0.1 * (lower + upper)), upper - 1) + 0.5, error)
    return split_at(box, variable, (1 - midpull) * value + midpull * 0.5 * (lower + upper), error)


def choose_split(
    problem: Qcqp, box: Box, solution: Solution, lagrangian: Lagrangian, gap: float, midpull: float, room: float = 0.0
) -> Split | None:
    """Split the variable whose products the relaxation misjudges most, as the Lagrangian weighs them.

    The half of a continuous range that holds the relaxed point gains little bound, and has much the same solution.
    If that leaves it short of the `room` that would prune it, it is split at once in the next best variable.
    """
    frame, moments = solution.iterate.frame, solution.iterate.moments
    curvature = _NO_CURVATURE if solution.curvature is None else np.ascontiguousarray(solution.curvature)
    errors, spread, error = _misjudged(moments, frame.block, frame.radius, lagrangian, curvature)
    # Among equal errors, a range that has been split less has more to give.
    widths = problem.box.upper - problem.box.lower
    scores = np.abs(errors) * np.where(widths < np.inf, frame.radius / (np.maximum(widths, frame.radius) + 1e-300), 0.5)

    x = frame.point(moments)
    can_split = (frame.slot >= 0) & splittable(problem, box)
    if error < 0.1 * gap:
        fraction, room = np.where(problem.integer & can_split, np.abs(x - np.round(x)), 0.0), 0.0
        if fraction.max() > (1e-2 if error > 1e-6 * gap else 1e-7):
            scores = fraction
        elif (fallback := _violated_row_scores(problem, x, spread) * can_split).max() > 1e-3:
            scores = fallback
    scores = scores * can_split
    variable = int(scores.argmax())
    if not (score := scores.item(variable)) > 0:
        return None
    split = _split_near(problem, box, variable, x.item(variable), midpull, error)
    # A half's bound rises by about the score, over the half's share of the relaxed solution.
    gain = score / (0.5 + 0.5 * abs(moments.item(frame.slot[variable])))
    scores[variable] = 0.0
    if problem.integer[variable] or room <= gain or scores[second := int(scores.argmax())] < _RUNNER_UP * score:
        return split
    near, far = split.pieces if x[variable] < split.point else split.pieces[::-1]
    return split._replace(pieces=(far, *_split_near(problem, near, second, x.item(second), midpull, error).pieces))
