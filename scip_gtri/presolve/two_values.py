"""A variable that a row of its own leaves two values, as in s^2 = 1 or x (1 - x) <= 0, becomes a binary.

It pays for rounding. A range that reaches beyond a root by more than that root's rounding is left alone.
"""

from dataclasses import replace

import numpy as np

from scip_gtri.presolve.step import Context, Step
from scip_gtri.problem.intervals import derived_box
from scip_gtri.problem.qcqp import ONE, Box, Qcqp
from scip_gtri.support.arrays import EPSILON, Floats, Mask
from scip_gtri.support.tolerances import SHARE_OF_A_STEP


def _rounding(problem: Qcqp, moved: Mask, size: Floats) -> Floats:
    """What moving these variables, of at most this size, can do to each function."""
    box = derived_box(problem)
    extent = np.where(moved, size, np.where(box.finite, box.extent, 1.0))
    return (problem.size + 4) * EPSILON * np.abs(problem.magnitudes(extent) - problem.magnitudes(extent * ~moved))


def to_binaries(problem: Qcqp, context: Context) -> Step | None:
    squares = np.flatnonzero((problem.left == problem.right) & (problem.owner > 0))
    row, variable, a = problem.owner[squares], problem.left[squares], problem.coef[squares]
    length, first = np.diff(problem.start)[row], problem.start[row]
    linear = (length == 2) & (problem.left[first] == variable) & (problem.right[first] == ONE)
    b, side = np.where(linear, problem.coef[first], 0.0), np.where(a > 0, problem.lhs[row], problem.rhs[row])
    with np.errstate(invalid="ignore", divide="ignore"):
        middle, reach = -b / (2 * a), np.sqrt((b / (2 * a)) ** 2 + side / a)
        outer = middle + np.copysign(reach, middle)
        inner = np.where(middle == 0, -outer, -side / a / outer) + 0.0  # a difference would cancel
        low, high = np.minimum(inner, outer), np.maximum(inner, outer)
        # The row forbids what lies between its roots; an equality, or the bounds, what lies outside.
        lower, upper = problem.box.lower[variable], problem.box.upper[variable]
        ends_at_roots = (lower >= low - 4 * EPSILON * np.abs(low)) & (upper <= high + 4 * EPSILON * np.abs(high))
        confined = (problem.lhs[row] == problem.rhs[row]) | ends_at_roots
        sharp = problem.tolerance[row] <= SHARE_OF_A_STEP * np.abs(a) * reach**2
        found = ((length == 1) | linear) & confined & sharp & (lower <= low) & (high <= upper) & (low < high)
        found &= np.isfinite(reach) & (~problem.integer[variable] | ((low % 1 == 0) & (high % 1 == 0)))
    found &= context.may_move | ((low == 0) & (high == 1))
    if not found.any():
        return None
    chosen = np.flatnonzero(found)[np.unique(variable[found], return_index=True)[1]]
    origin, unit = np.zeros(problem.size), np.ones(problem.size)
    origin[variable[chosen]], unit[variable[chosen]] = low[chosen], (high - low)[chosen]
    binary, kept = np.zeros(problem.size, bool), np.ones(problem.function_count, bool)
    binary[variable[chosen]], kept[row[chosen]] = True, False
    moves = bool(origin.any() or (unit != 1).any())
    is_exact = not moves or (problem.sums_are_exact(origin) and problem.sums_are_exact(origin + unit))
    rounding = _rounding(problem, binary, np.abs(origin) + unit) if not is_exact else 0.0
    changed = replace(
        problem.substituted(origin, unit),
        box=Box(np.where(binary, 0.0, problem.box.lower), np.where(binary, 1.0, problem.box.upper)),
        integer=problem.integer | binary,
        tolerance=problem.tolerance + rounding,
    )
    return Step(
        changed.select(kept),
        f"{len(chosen)} variables with two values become binaries",
        lambda x: origin + unit * x,
        lambda x: np.where(binary, np.round((x - origin) / unit), x),
        moves=moves,
    )
