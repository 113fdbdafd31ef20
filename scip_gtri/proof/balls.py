"""Bounds that one quadratic row implies, in the way that the checker's step `confine` can follow."""

import numpy as np

from scip_gtri.problem.qcqp import Box, Qcqp
from scip_gtri.support.arrays import Floats
from scip_gtri.support.tolerances import LP_PADDING

_KEPT = 0.9
"""This share of an ellipsoid's least curvature stays on the diagonal, and the rest of the form goes into squares."""


def _squares(form: Floats) -> Floats:
    """Columns b such that the form, less the squares of `b @ (1, x)`, is a ball with the same centre."""
    scales = np.sqrt(np.maximum(form.diagonal()[1:], 0.0))
    curved = 1 + np.flatnonzero(scales > 0)
    inner, scales = form[np.ix_(curved, curved)], scales[curved - 1]
    if (
        np.count_nonzero(inner) == len(curved)
        or (least := np.linalg.eigvalsh(inner / np.outer(scales, scales))[0]) < 1e-9
    ):
        return np.empty((len(form), 0))
    factor = np.zeros((len(form), len(curved)))
    factor[curved] = np.linalg.cholesky(inner - _KEPT * least * np.diag(scales**2))
    factor[0] = np.linalg.solve(inner, form[curved, 0]) @ factor[curved]
    return factor


@np.errstate(all="ignore")
def confined(problem: Qcqp, row: int, sign: float) -> tuple[Box, Floats] | None:
    """A box that holds every point that meets the row's upper side, or with a negative sign its lower one."""
    (left, right, coef), side = problem.terms(row), problem.rhs[row] if sign > 0 else -problem.lhs[row]
    held = np.union1d(np.append(left, right) + 1, [0])
    form, variables = np.zeros((len(held), len(held))), held[1:] - 1
    form[np.searchsorted(held, left + 1), np.searchsorted(held, right + 1)] = sign * coef / 2
    factor = _squares(form := form + form.T)
    form = form - factor @ factor.T
    diagonal, slope = form.diagonal()[1:], 2 * form[1:, 0]
    bend = diagonal + np.abs(diagonal) - np.abs(form[1:, 1:]).sum(axis=1)
    lower, upper = (end[variables] for end in problem.box)
    middle = -slope / (2 * bend)
    points = lower, upper, np.where(bend > 0, np.clip(middle, lower, upper), lower)
    least = np.min([np.where(bend == 0, slope * x, (bend * x + slope) * x) for x in points], axis=0)
    room = side + problem.tolerance[row] - form[0, 0] - least.sum()
    if not np.isfinite(room):
        return None
    room += LP_PADDING * (abs(side) + abs(form[0, 0]) + np.abs(least).sum() + 1e-9)
    reach = np.where(bend > 0, np.sqrt(np.maximum(middle**2 + (room + least) / bend, 0.0)), np.inf)
    ends = np.tile([[-np.inf], [np.inf]], problem.size)
    ends[:, variables] = np.where(bend > 0, (middle - reach, middle + reach), ends[:, variables])
    return Box(*ends), factor
