"""Proving a problem unbounded: a feasible point, and a ray from it along which the objective falls forever.

Along x + t d each function changes by `slope * t + curvature * t^2`. A slope depends on x, and far
along the ray it magnifies whatever x owes to the tolerance. So unless x is feasible in exact
arithmetic, the ray must hold from every point near it.
"""

from collections.abc import Callable, Iterator
from fractions import Fraction
from itertools import chain
from typing import NamedTuple

import numpy as np

from scip_gtri.problem.feasibility import is_feasible, snapped
from scip_gtri.problem.linear_program import minimise
from scip_gtri.problem.qcqp import Box, Qcqp
from scip_gtri.problem.slopes import jacobian_at, slopes_over
from scip_gtri.support.arrays import Floats, Ints, Mask
from scip_gtri.support.sparse import csr_array, vstack
from scip_gtri.support.tolerances import CANCELLATION, PADDING, ROOT_OF_FEASTOL, SAFETY

_MAX_DENOMINATOR = 10_000
"""A direction's entries are rounded to fractions with at most this denominator to make it integral."""
_MAX_AXES = 20
"""At most this many coordinate directions of each sign are tried as rays from one point."""
_MAX_ORDER = 200
"""The objective's most concave direction, an eigenvector, is computed for at most this many unbounded variables."""


class Ray(NamedTuple):
    start: Floats
    direction: Floats


def _holds_exactly(problem: Qcqp, x: Floats) -> bool:
    values = problem.evaluate(x)
    if problem.violation(values) > 0:
        return False
    point = [*map(Fraction, x.tolist()), Fraction(1)]
    tight = np.minimum(values - problem.lhs, problem.rhs - values) <= PADDING * problem.magnitudes(x)
    for row in np.flatnonzero(tight).tolist():
        terms = zip(*(part.tolist() for part in problem.terms(row)), strict=True)
        value = sum(Fraction(coef) * point[i] * point[j] for i, j, coef in terms)
        if not float(problem.lhs[row]) <= value <= float(problem.rhs[row]):
            return False
    return True


def _surroundings(problem: Qcqp, x: Floats) -> Box:
    """A box around a feasible point in which we take an exactly feasible one to lie."""
    if _holds_exactly(problem, x):
        return Box(x, x)
    reach = ROOT_OF_FEASTOL * np.maximum(np.abs(x), 1.0) * (problem.in_rows & ~problem.integer)
    return problem.box.intersect(Box(x - reach, x + reach))


def _unless_cancelled(total: Floats, size: Floats) -> Floats:
    return np.where(np.abs(total) <= CANCELLATION * size, 0.0, total)


def _ends_feasible(problem: Qcqp, function: Ints, least: Floats, most: Floats, curvature: Floats) -> Mask:
    """Whether each row holds from some point of the ray on."""
    rises, falls = np.where(curvature == 0, (most > 0, least < 0), (curvature > 0, curvature < 0))
    return ~(rises & np.isfinite(problem.rhs[function])) & ~(falls & np.isfinite(problem.lhs[function]))


def _falls_forever(most: Floats, curvature: Floats) -> Mask:
    return (curvature < 0) | ((curvature == 0) & (most < 0))


def _along_an_axis(problem: Qcqp, near: Box) -> Iterator[Floats]:
    variable, function, least, most, square, least_size, most_size = slopes_over(problem, near)
    least, most = _unless_cancelled(least, least_size), _unless_cancelled(most, most_size)
    for sign, low, high, bound in ((1, least, most, problem.box.upper), (-1, -most, -least, problem.box.lower)):
        blocked = np.isfinite(bound)
        blocked[variable[~_ends_feasible(problem, function, low, high, square)]] = True
        for found in variable[(function == 0) & ~blocked[variable] & _falls_forever(high, square)][:_MAX_AXES]:
            yield sign * 1.0 * (np.arange(problem.size) == found)


def _is_ray(problem: Qcqp, near: Box, direction: Floats) -> bool:
    lower, upper = problem.box
    if np.any(((direction > 0) & np.isfinite(upper)) | ((direction < 0) & np.isfinite(lower))):
        return False
    count, (function, variable, value) = problem.function_count, jacobian_at(problem, direction, constant=0.0)
    # How each function's slope changes with each coordinate of the start.
    places, place = np.unique(function * problem.size + variable, return_inverse=True)
    parts = np.bincount(place, np.abs(value))
    rate, (function, variable) = _unless_cancelled(np.bincount(place, value), parts), np.divmod(places, problem.size)

    def total(owner: Ints, terms: Floats) -> Floats:
        return _unless_cancelled(np.bincount(owner, terms, count), np.bincount(owner, np.abs(terms), count))

    linear = problem.coef * direction[problem.left] * (problem.right < 0)
    ends = rate * near.lower[variable], rate * near.upper[variable]
    owner = np.append(function, problem.owner)
    least, most = (total(owner, np.append(end, linear)) for end in (np.minimum(*ends), np.maximum(*ends)))
    curvature = total(function, rate * direction[variable])
    if not _ends_feasible(problem, np.arange(count), least, most, curvature).all():
        return False
    # The direction is itself rounded, so the fall must stand out from the terms that make it up.
    own = parts * (function == 0)
    if curvature[0] != 0:
        return bool(curvature[0] < -SAFETY * (own @ np.abs(direction[variable])))
    size = np.abs(linear[: problem.start[1]]).sum() + (own * (rate != 0)) @ near.extent[variable]
    return bool(most[0] < -SAFETY * size)


def _in_integral_ratios(direction: Floats) -> Iterator[Floats]:
    if direction.any():
        shares = (direction / np.abs(direction).max()).tolist()
        ratios = [Fraction(share).limit_denominator(_MAX_DENOMINATOR) for share in shares]
        if (common := np.lcm.reduce([ratio.denominator for ratio in ratios], dtype=object)) < 2**40:
            yield np.array([float(ratio * common) for ratio in ratios])


def _run_off(problem: Qcqp, x: Floats) -> Iterator[Floats]:
    """Candidate directions, guessed from where the point has moved towards infinite bounds."""
    lower, upper = problem.box
    outward = np.where((x > 0) & np.isinf(upper), 1.0, np.where((x < 0) & np.isinf(lower), -1.0, 0.0))
    yield outward
    yield np.isinf(upper) * 1.0 - np.isinf(lower) + outward * (np.isinf(lower) & np.isinf(upper))
    yield np.round(far := outward * np.abs(x))
    yield from _in_integral_ratios(far)


def _most_concave(problem: Qcqp) -> Iterator[Floats]:
    """The direction in which the objective bends down most, as far as the bounds allow it."""
    (left, right, coef), loose = problem.terms(0), np.append(~problem.box.finite, False)
    both = loose[left] & loose[right]
    variables, place = np.unique([left[both], right[both]], return_inverse=True)
    if 0 < len(variables) <= _MAX_ORDER:
        form = np.zeros((len(variables),) * 2)
        form[tuple(place.reshape(2, -1))] = coef[both]
        direction = np.bincount(variables, np.linalg.eigh(form + form.T)[1][:, 0], problem.size)
        yield from (_ways(problem).clip(sign * direction) for sign in (1, -1))


def _ways(problem: Qcqp) -> Box:
    return Box(-1.0 * np.isinf(problem.box.lower), 1.0 * np.isinf(problem.box.upper))


def _flat(problem: Qcqp, x: Floats, stopped: Callable[[], bool]) -> Iterator[Floats]:
    """By LP, a falling direction along which no function is curved. In a convex problem every ray is such."""
    loose, size = np.append(~problem.box.finite, False), problem.size
    function, variable, value = jacobian_at(problem, x)
    slopes = csr_array((value * loose[variable], (function, variable)), shape=(problem.function_count, size))
    both = loose[problem.left] & loose[problem.right]
    i, j, owner = problem.left[both], problem.right[both], np.tile(problem.owner[both], 2)
    lines, line = np.unique(owner * size + np.append(i, j), return_inverse=True)
    bends = csr_array((np.tile(problem.coef[both], 2), (line, np.append(j, i))), shape=(len(lines), size))
    above, below = (np.flatnonzero(np.isfinite(side)) for side in (problem.rhs, problem.lhs))
    matrix = vstack([slopes[[0]], slopes[above], -slopes[below], bends, -bends])
    largest = abs(matrix).max(axis=1).toarray().ravel()
    if largest[0] == 0:
        return
    matrix = csr_array(matrix / np.where(largest > 0, largest, 1.0)[:, None])
    found = minimise(matrix[[0]].toarray().ravel(), matrix, np.zeros(matrix.shape[0]), _ways(problem), stopped)
    if found is not None and found.value < 0:
        yield np.where(np.abs(found.x) > PADDING, found.x, 0.0)
        yield from _in_integral_ratios(found.x)


def _by_lp(problem: Qcqp, x: Floats, stopped: Callable[[], bool]) -> Iterator[Floats]:
    """Candidate directions by LP; then again without the rows that a growing square helps to satisfy."""
    yield from _flat(problem, x, stopped)
    loose, count = np.append(~problem.box.finite, False), problem.function_count
    both = loose[problem.left] & loose[problem.right]
    side = np.where(problem.coef > 0, problem.rhs[problem.owner], problem.lhs[problem.owner])
    helps = both & (problem.left == problem.right) & np.isinf(side) & (problem.owner > 0)
    if helps.any():
        yield from _flat(problem.select(np.bincount(problem.owner[helps], minlength=count) == 0), x, stopped)


def improving_rays(
    problem: Qcqp, x: Floats, hint: Floats | None = None, stopped: Callable[[], bool] | None = None
) -> Iterator[Ray]:
    """Rays from `x`, or from it with its bounded variables at either end. `hint` may be near a direction.

    Given `stopped`, an LP looks for directions too.
    """
    x = np.nan_to_num(x, posinf=0.0, neginf=0.0)
    guesses = [*_run_off(problem, x), *_most_concave(problem), *(() if hint is None else _run_off(problem, hint))]
    guesses = list({way.tobytes(): way for way in guesses if way.any()}.values())
    starts = [
        x,
        np.where(problem.in_rows, x, 0.0),
        *(np.where(problem.box.finite, end, x) for end in problem.box),
        np.zeros(len(x)),
    ]
    for start in {(point := snapped(problem, start)).tobytes(): point for start in starts}.values():
        if not is_feasible(problem, start):
            continue
        at_start = Box(start, start)
        flat = () if stopped is None else _by_lp(problem, start, stopped)
        for way in chain(_along_an_axis(problem, at_start), guesses, flat):
            if _is_ray(problem, at_start, way) and _is_ray(problem, _surroundings(problem, start), way):
                yield Ray(start, way)
