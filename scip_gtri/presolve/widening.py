"""Widening rows where SCIP would lose points: those that need the tolerance, or a term that it takes for zero.

All these steps only relax.
"""

from dataclasses import replace

import numpy as np

from scip_gtri.presolve.step import Context, Step
from scip_gtri.problem.intervals import derived_box, function_ranges, term_ranges
from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.support.arrays import Floats, Mask
from scip_gtri.support.tolerances import FEASTOL, NEGLIGIBLE, SCIP_EPSILON, SLACK_SHARE

_DENOMINATORS = range(1, 25)
"""A coefficient counts as rounded if it just misses a fraction with one of these denominators."""
_COARSE = 0.1
"""A row is widened if its tolerance, relative as in SCIP, exceeds this; scaled rows have terms of about 8."""


def _is_rounded(values: Floats) -> Mask:
    miss = np.min([np.abs(values - np.round(values * count) / count) for count in _DENOMINATORS], axis=0)
    return (miss > 0.01 * SCIP_EPSILON) & (miss < 2 * FEASTOL)


def _widened(problem: Qcqp, rows: Mask) -> Step | None:
    if not rows.any():
        return None
    extra = problem.tolerance * rows
    wider = replace(problem, lhs=problem.lhs - extra, rhs=problem.rhs + extra, tolerance=problem.tolerance - extra)
    return Step(wider, "some rows are widened by their tolerance", moves=True)


def rounded_data(problem: Qcqp, context: Context) -> Step | None:
    """Widen integer rows such as 0.3333333 (x + y + z) = 1, where SCIP's presolve reasons about exact multiples."""
    count, owner = problem.function_count, problem.owner
    rows = (
        problem.is_linear & (np.bincount(owner, ~problem.integer[problem.left], count) == 0) & (problem.tolerance > 0)
    )
    rows[0] = False
    terms = rows[owner]
    return _widened(problem, rows & (np.bincount(owner[terms], _is_rounded(problem.coef[terms]), count) > 0))


def coarse_rows(problem: Qcqp, context: Context) -> Step | None:
    """Widen rows that scaling has left far more tolerance than SCIP gives, or that hold only by their tolerance."""
    side = np.nan_to_num(np.minimum(np.abs(problem.lhs), np.abs(problem.rhs)), posinf=0.0)
    rows = problem.tolerance > _COARSE * np.maximum(side * problem.is_linear, 1.0)
    least, most = function_ranges(problem, problem.box)
    missed = np.maximum(least - problem.rhs, problem.lhs - most)
    rows |= (missed > SLACK_SHARE * problem.tolerance) & (missed <= problem.tolerance)
    rows[0] = False
    return _widened(problem, rows)


def tiny_terms(problem: Qcqp, context: Context) -> Step | None:
    """Move the range of each term with a tiny coefficient into the sides. SCIP would just drop the term."""
    if not (tiny := np.abs(problem.coef) <= SCIP_EPSILON).any() or not context.may_move:
        return None
    ends = term_ranges(problem, derived_box(problem))
    tiny &= np.isfinite(ends).all(axis=0)
    least, most = (np.bincount(problem.owner[tiny], end[tiny], problem.function_count) for end in ends)
    if np.maximum(-least, most).max() <= NEGLIGIBLE:
        return None
    wider = replace(problem, lhs=problem.lhs - most, rhs=problem.rhs - least, offset=problem.offset + least[0])
    without = wider.with_terms(problem.owner, problem.left, problem.right, problem.coef * ~tiny)
    return Step(without, "terms that SCIP would take for zero are bounded", moves=True)
