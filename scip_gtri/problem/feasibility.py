"""The one meaning of feasible. Solutions are checked by it, and bounds allow for it.

A point may miss bounds and integrality by SCIP's tolerance, but gains nothing by that: it is
moved onto them first. Then each row must hold within its own tolerance.
"""

from dataclasses import replace

import numpy as np

from scip_gtri.problem.intervals import evident_box, term_ranges
from scip_gtri.problem.qcqp import ONE, Box, Qcqp
from scip_gtri.support.arrays import EPSILON, Floats, Mask
from scip_gtri.support.tolerances import FEASTOL, PADDING, SHARE_OF_A_STEP, SMALL_ROW


def integral_functions(problem: Qcqp) -> Mask:
    """The functions with integral coefficients on integer variables."""
    integer = np.append(problem.integer, True)
    broken = ~(integer[problem.left] & integer[problem.right]) | (problem.coef != np.round(problem.coef))
    return np.bincount(problem.owner[broken], minlength=problem.function_count) == 0


def _sizes(problem: Qcqp) -> Floats:
    """How much each row's bounded terms vary. Where none does, its side stands in, or else its coefficients."""
    box, count = evident_box(problem), problem.function_count
    as_written = np.bincount(problem.owner, np.abs(problem.coef) * ~problem.box.finite[problem.left], count)
    nearest, side = box.clip(np.zeros(problem.size)), np.minimum(np.abs(problem.lhs), np.abs(problem.rhs))
    if (problem.quadratic & (np.abs(nearest) > box.upper - box.lower)).any():  # far from zero, products cancel
        problem, box = (
            problem.substituted(nearest, np.ones(problem.size)),
            Box(box.lower - nearest, box.upper - nearest),
        )
    width, extent = np.append(box.upper - box.lower, 0.0), np.append(box.extent, 1.0)
    i, j = problem.left, problem.right
    with np.errstate(invalid="ignore"):
        moves = np.nan_to_num(np.fmax(width[i] * extent[j], width[j] * extent[i]), posinf=np.inf)
    unbounded = np.isinf(moves)
    varying = np.bincount(problem.owner, np.abs(problem.coef) * np.where(unbounded, 0.0, moves), count)
    loose = np.bincount(problem.owner, np.abs(problem.coef) * unbounded, count)
    side = np.nan_to_num(side, posinf=0.0)
    sizes = np.where(varying > 0, varying, np.where(side > 0, side, loose))
    # A side such as 4e-16 is what rounding has left of zero, and says nothing of the variables' units.
    sizes = np.where(problem.is_linear & (sizes < PADDING * as_written), as_written, sizes)
    is_noise = (
        problem.is_linear & (varying == 0) & (sizes < PADDING * np.bincount(problem.owner, np.abs(problem.coef), count))
    )
    sizes = np.where(is_noise & ~problem.functions_with(problem.box.free), np.inf, sizes)  # nor of fixed ones
    return np.where(sizes > 0, sizes, np.inf)


def unit_terms(problem: Qcqp) -> Floats:
    """Each term's size with its variables at 1, or at their widths if those are less."""
    unit = np.append(np.where(problem.box.free, np.minimum(problem.box.upper - problem.box.lower, 1.0), 1.0), 1.0)
    return np.abs(problem.coef) * unit[problem.left] * unit[problem.right]


def _effective_sides(problem: Qcqp) -> Floats:
    """The size that a linear row's tolerance is relative to. Integers are exact, so a big-M does not count.

    It is what the integers' terms can leave of the side, as 5 in x + 1e9 z <= 1e9 + 5. Where they can leave
    nothing, the other variables get the tolerance that they have on their bounds.
    """
    side = np.minimum(np.abs(problem.lhs), np.abs(problem.rhs))
    if not problem.has_integers or not (problem.is_linear & (side > 1) & np.isfinite(side)).any():
        return side
    count, owner, on_integer = problem.function_count, problem.owner, problem.integer[problem.left]
    least, most = (np.bincount(owner[on_integer], end[on_integer], count) for end in term_ranges(problem, problem.box))
    with np.errstate(invalid="ignore"):
        left = np.fmin(*(np.abs(end - np.clip(end, least, most)) for end in (problem.lhs, problem.rhs)))
    smallest, largest = problem.least_in_each(np.abs(problem.coef)), np.zeros(count)
    np.maximum.at(largest, owner, unit_terms(problem) * ~on_integer)
    return np.fmin(side, np.where(largest > 0, np.where(left > 0, left, largest), smallest * SHARE_OF_A_STEP / FEASTOL))


def with_tolerances(problem: Qcqp, feastol: float = FEASTOL) -> Qcqp:
    """Round the integers' bounds, and set each row's tolerance: at most SCIP's, which is relative for linear rows."""
    side = _effective_sides(problem)
    relative = problem.is_linear & ~integral_functions(problem) & np.isfinite(side)
    by_size = _sizes(problem) / SMALL_ROW if problem.function_count > 1 else np.inf
    tolerance = feastol * np.minimum(np.where(relative, np.maximum(side, 1.0), 1.0), by_size)
    tolerance[0] = 0.0
    rounded = Box(np.ceil(problem.box.lower - feastol), np.floor(problem.box.upper + feastol))
    box = Box(*np.where(problem.integer, rounded, problem.box) + 0.0)
    return replace(problem, tolerance=tolerance, box=box)


def with_scips_tolerances(problem: Qcqp, feastol: float) -> Qcqp:
    """Raise the tolerances to cover SCIP's, which may have fixed variables wherever its own tolerance allows."""
    side = np.nan_to_num(np.minimum(np.abs(problem.lhs), np.abs(problem.rhs)), posinf=0.0)
    scips = 2 * feastol * np.maximum(side * problem.is_linear, 1.0)
    scips[0] = 0.0
    return replace(problem, tolerance=np.maximum(problem.tolerance, scips))


def snapped(problem: Qcqp, x: Floats) -> Floats:
    """The point inside the box, with integral values for the integers."""
    return problem.box.clip(np.where(problem.integer, np.round(x), x))


def excess(problem: Qcqp, x: Floats) -> Floats:
    """By how much a point misses each row beyond its tolerance and the rounding of its terms."""
    values = problem.evaluate(x)
    missed = np.maximum(problem.lhs - values, values - problem.rhs) - problem.tolerance
    missed[0] = 0.0
    if (missed > 0).any():
        missed -= 4 * EPSILON * problem.magnitudes(x)
    return np.where(np.isnan(missed), np.inf, np.maximum(missed, 0.0))


def is_feasible(problem: Qcqp, x: Floats) -> bool:
    """Whether a point, already passed through `snapped`, satisfies the bounds, integrality and all rows."""
    placed = (np.isfinite(x) & (problem.box.lower <= x) & (x <= problem.box.upper)).all() and not (
        x[problem.integer] % 1
    ).any()
    return bool(placed and not excess(problem, x).any())


def resolution(problem: Qcqp, x: Floats, feastol: float = FEASTOL) -> float:
    """How far the objective moves if each continuous variable moves by ten tolerances."""
    unit = np.minimum(problem.box.upper - problem.box.lower, np.maximum(np.abs(x), 1.0)) * ~problem.integer
    left, right, coef = problem.terms(0)
    point = np.abs(np.append(x, 1.0))
    steps = unit[left] * point[right] + np.where(right == ONE, 0.0, unit[right] * point[left])
    # The gradient alone vanishes at an optimum of zero; the terms' own slopes cancel on a shifted box.
    return (
        10 * feastol * float(max(np.abs(problem.gradient(x)) @ unit, 1e-3 * np.abs(coef) @ steps / max(point.max(), 1)))
    )
