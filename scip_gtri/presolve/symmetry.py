"""The symmetry of a cut: if turning every variable round in its range changes nothing, one keeps to its lower half.

It pays for an asymmetry that rounding may have hidden.
"""

from dataclasses import replace

import numpy as np

from scip_gtri.presolve.step import Context, Step
from scip_gtri.problem.narrowing import MIRRORING, Gate
from scip_gtri.problem.qcqp import ONE, Box, Qcqp
from scip_gtri.support.arrays import EPSILON, Floats, Mask
from scip_gtri.support.tolerances import CANCELLATION, NEGLIGIBLE


def turned_variables(problem: Qcqp) -> Mask:
    linear_rows = problem.is_linear & (np.arange(problem.function_count) > 0)
    return (problem.quadratic | problem.variables_in(linear_rows)) & problem.box.free


def _hidden_asymmetry(problem: Qcqp, center: Floats) -> Floats:
    """By how much each function may differ between a point and its mirror image although its sums have cancelled."""
    if problem.sums_are_exact(center):
        return np.zeros(problem.function_count)
    return 2 * (problem.size + 4) * EPSILON * problem.magnitudes(np.where(problem.box.finite, problem.box.extent, 0.0))


def halve(problem: Qcqp, context: Context) -> Step | None:
    box, turned = problem.box, turned_variables(problem)
    if not context.may_drop_optima or not turned.any() or not box.finite[turned].all():
        return None
    ends = np.where(turned, box.lower, 0.0) + np.where(turned, box.upper, 0.0)
    center = np.where(box.free, ends / 2, box.lower)
    if np.abs(problem.gradient(center)[turned]).max() > CANCELLATION * np.abs(problem.terms(0).coef).sum():
        return None  # a quick test, which most models fail
    centred = problem.substituted(center, box.free * 1.0)
    moves = np.append(turned, False)
    odd = moves[centred.left] != moves[centred.right]
    has_odd, has_even = (np.bincount(centred.owner[part], minlength=problem.function_count) > 0 for part in (odd, ~odd))
    if has_odd[0] or (has_odd & (has_even | (centred.lhs != -centred.rhs))).any():
        return None
    if (hidden := _hidden_asymmetry(problem, center)).max() > NEGLIGIBLE:
        return None
    mixed = (centred.right != ONE) & (centred.left != centred.right)
    weight = sum(
        np.bincount(side[mixed], np.abs(centred.coef[mixed]), problem.size) for side in (centred.left, centred.right)
    )
    variable = int(np.where(turned, weight * (1 + problem.binary), -1.0).argmax())
    half = Box(box.lower, np.where(np.arange(problem.size) == variable, center, box.upper))
    halved = Gate(problem.integer, may_drop_optima=True).narrow(box, half, MIRRORING)
    assert halved is not None
    return Step(
        replace(problem, box=halved, tolerance=problem.tolerance + hidden),
        "the symmetry of a cut is broken",
        forward=lambda x: np.where(turned, ends - x, x) if x[variable] > center[variable] else x,
    )
