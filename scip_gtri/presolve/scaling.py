"""Bringing a model in extreme units to ordinary ones. SCIP's tolerances are absolute, and it errs without this.

Units are powers of two, so it is exact but for a shift of the origin, whose rounding it pays for. A far bound
alone is no reason to scale: it gives no unit unless the coefficients agree with it.
"""

from dataclasses import replace

import numpy as np

from scip_gtri.presolve.step import Context, Step
from scip_gtri.presolve.units import balanced_units
from scip_gtri.problem.intervals import derived_box, evident_box, fill_missing_bounds
from scip_gtri.problem.narrowing import DERIVED_BOUNDS, Gate
from scip_gtri.problem.qcqp import Box, Qcqp
from scip_gtri.support.arrays import EPSILON, Floats
from scip_gtri.support.tolerances import ABSOLUTE_GAP, FAR, SCIP_DUAL_FEASTOL, SCIP_EPSILON, SCIP_HUGE, SCIP_NARROWEST

_NARROW, _WIDE = 2.0**-10, 2.0**21
"""A variable gives no reason to scale if its range or unit lies between these limits."""
_OFF_CENTRE = 2.0**6
"""A range more than this many widths from zero triggers a shift; a linear variable needs the square of it."""
_MIN_TERM, _MAX_TERM = 2.0**-8, 2.0**41
"""A function gives no reason to scale if its largest term lies between these limits."""
_LEVEL, _OBJECTIVE_LEVEL = 8.0, 2.0**16
"""Scaling aims a row's largest term at the first value, and lowers the objective's no further than the second.

Dividing the objective multiplies what SCIP's tolerances cost in the user's units, so it is divided less.
"""
_MATTERS = 1e-5
"""A term with a tiny coefficient matters if it can exceed this share of its function's largest term."""


def _term_sizes(problem: Qcqp, units: Floats) -> Floats:
    unit = np.append(units, 1.0)
    return np.abs(problem.coef) * unit[problem.left] * unit[problem.right]


def _largest_terms(problem: Qcqp, units: Floats) -> Floats:
    largest = np.zeros(problem.function_count)
    np.maximum.at(largest, problem.owner, _term_sizes(problem, units))
    return np.where(largest > 0, largest, 1.0)


def _divisors(problem: Qcqp, units: Floats, max_unit: float) -> Floats:
    """What each function is divided by. A big-M must not push the other terms of its row into SCIP's tolerances."""
    largest, smallest = _largest_terms(problem, units), problem.least_in_each(_term_sizes(problem, units))
    divisors = np.minimum(largest / _LEVEL, np.maximum(np.maximum(smallest / _MIN_TERM, largest / _MAX_TERM), 1.0))
    needed = min(max(largest[0] / _OBJECTIVE_LEVEL, 1.0), max(max_unit, largest[0] / SCIP_HUGE))
    divisors[0] = min(divisors[0], needed)
    return 2.0 ** np.round(np.log2(divisors))


def _is_ordinary(units: Floats, largest: Floats) -> bool:
    return bool(
        ((units >= _NARROW) & (units <= _WIDE)).all() and ((largest >= _MIN_TERM) & (largest <= _MAX_TERM)).all()
    )


def _ranges(problem: Qcqp, otherwise: Floats) -> Floats:
    """Each variable's width, or the size of a fixed one."""
    box = problem.box
    known = np.where(box.free, box.upper - box.lower, np.abs(box.lower))
    return np.where(np.isfinite(known) & (known > 0), known, otherwise)


def _typical(problem: Qcqp, units: Floats) -> Floats:
    """As `_ranges`, but a far range is replaced by the unit, or by its distance from zero if that is larger."""
    box = problem.box
    least = np.maximum(units, np.abs(box.clip(np.zeros(problem.size))))
    return np.where(box.upper - box.lower >= FAR, least, _ranges(problem, units))


def _looks_ordinary(problem: Qcqp) -> bool:
    """A quick test, which most models pass. Without a near bound, a variable is judged by its coefficients."""
    loose = problem.box.upper - problem.box.lower >= FAR
    ranges, unbounded = _typical(problem, np.ones(problem.size)), np.append(loose, False)
    sizes = np.abs(problem.coef[unbounded[problem.left] | unbounded[problem.right]])
    sides = np.minimum(np.abs(problem.lhs), np.abs(problem.rhs))[problem.functions_with(loose)]
    sizes = np.append(sizes, sides[np.isfinite(sides) & (sides > 0)])
    return _is_ordinary(np.concatenate([ranges, sizes, 1 / sizes]), _largest_terms(problem, ranges))


def _has_tiny_terms(problem: Qcqp, tiny: float, ranges: Floats) -> bool:
    """Whether a coefficient that small belongs to a term that matters: beside the others, or beside the tolerance."""
    if not (small := np.abs(problem.coef) < tiny).any():
        return False
    noticed = 100 * np.append(ABSOLUTE_GAP, problem.tolerance[1:])
    least = np.minimum(_MATTERS * _largest_terms(problem, ranges), np.where(noticed > 0, noticed, np.inf))
    return bool((small & (_term_sizes(problem, ranges) > least[problem.owner])).any())


def is_badly_scaled(problem: Qcqp) -> bool:
    """Whether products are so narrow, so large or so tiny that SCIP's verdict on them means nothing."""
    problem = replace(problem, box=derived_box(problem)) if (np.abs(problem.coef) < SCIP_EPSILON).any() else problem
    ranges = _ranges(problem, np.ones(problem.size))
    least = np.abs(problem.box.clip(np.zeros(problem.size)))
    narrow = (ranges[problem.quadratic & problem.box.free] < SCIP_NARROWEST).any()
    huge = problem.magnitudes(least).max() > SCIP_HUGE
    return bool(narrow or huge or _has_tiny_terms(problem, SCIP_EPSILON, ranges))


def _with_evident_ranges(problem: Qcqp) -> Qcqp:
    """Fill in missing bounds where the rows imply a very narrow range, or one far from zero."""
    if problem.box.finite.all():
        return problem
    exact = evident_box(problem)
    width, distance = exact.upper - exact.lower, np.abs(exact.clip(np.zeros(problem.size)))
    if not (telling := ~problem.box.finite & ((width < _NARROW) | (distance > _OFF_CENTRE * width))).any():
        return problem
    filled = Box(*np.where(telling, fill_missing_bounds(problem, problem.box), problem.box))
    # The gate rounds an integer's bounds, one of which becomes its origin.
    return replace(problem, box=Gate(problem.integer).narrow(problem.box, filled, DERIVED_BOUNDS) or problem.box)


def scale(problem: Qcqp, context: Context) -> Step | None:
    if not context.may_move:
        return None
    problem = _with_evident_ranges(problem)
    box, width = problem.box, problem.box.upper - problem.box.lower
    nearest = box.clip(np.zeros(problem.size))
    off_centre = (box.free & (np.abs(nearest) > width * np.where(problem.quadratic, _OFF_CENTRE, _OFF_CENTRE**2))).any()
    tiny = _has_tiny_terms(problem, SCIP_DUAL_FEASTOL, _ranges(problem, np.ones(problem.size)))
    if not (off_centre or tiny) and _looks_ordinary(problem):
        return None
    origin = np.where(np.abs(nearest) > width, nearest, 0.0)
    shifted = problem.substituted(origin, 1.0 * box.free)
    shifted = replace(shifted, box=Box(box.lower - origin, box.upper - origin))
    units = balanced_units(shifted)
    repairs = units.max() > 4 and _has_tiny_terms(problem, SCIP_DUAL_FEASTOL, _ranges(problem, units))
    if not (off_centre or repairs) and _is_ordinary(units, _largest_terms(problem, _typical(problem, units))):
        return None
    factors = _divisors(shifted, units, context.max_unit)
    unit = np.append(units, 1.0)
    rounding = (problem.size + 4) * EPSILON * problem.magnitudes(origin) * (not problem.sums_are_exact(origin))
    scaled = replace(
        shifted,
        coef=shifted.coef * unit[shifted.left] * unit[shifted.right] / factors[shifted.owner],
        lhs=shifted.lhs / factors,
        rhs=shifted.rhs / factors,
        offset=shifted.offset / factors[0],
        box=Box(shifted.box.lower / units, shifted.box.upper / units),
        tolerance=(shifted.tolerance + rounding) / factors,
    )
    return Step(
        scaled,
        "it is rescaled",
        lambda x: box.clip(origin + units * x),
        lambda x: (x - origin) / units,
        moves=True,
        unit=float(factors[0]),
    )
