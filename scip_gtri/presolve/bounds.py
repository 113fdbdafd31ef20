"""Deriving the bounds that a model leaves out or sets far away, by propagation and then by LP.

Exact: the rows are loosened by their tolerance and padded for rounding, so every feasible point stays.
"""

from dataclasses import replace

import numpy as np

from scip_gtri.presolve.step import Context, Step
from scip_gtri.problem.intervals import far_ends, fill_missing_bounds, tighten_far_bounds, tightened
from scip_gtri.problem.lp_bounds import bounds_by_lp
from scip_gtri.problem.narrowing import DERIVED_BOUNDS, Gate
from scip_gtri.problem.qcqp import Box, Qcqp

_MAX_LP_WORK = 3e5
"""No further bound is derived by LP after this much work."""
_MAX_LP_ROWS = 2000
"""Bounds are derived by LP only in problems with at most this many linear rows."""
_MAX_FAR_BY_LP = 100
"""Far but finite bounds are tightened by LP only if at most this many variables have them, as each takes two LPs.

Missing bounds have no such limit, since the SDP cannot do without them.
"""


def _step_to(problem: Qcqp, derived: Box) -> Step | None:
    box = Gate(problem.integer).narrow(problem.box, derived, DERIVED_BOUNDS)
    # An empty box is left for the first node to find.
    return None if box is None or np.array_equal(box, problem.box) else Step(replace(problem, box=box), "")


def derive(problem: Qcqp, context: Context) -> Step | None:
    return _step_to(problem, fill_missing_bounds(problem, problem.box))


def tighten_far(problem: Qcqp, context: Context) -> Step | None:
    return _step_to(problem, tighten_far_bounds(problem, problem.box))


def derive_by_lp(problem: Qcqp, context: Context) -> Step | None:
    box, linear = problem.box, np.append(False, problem.is_linear[1:])
    if not (wanted := problem.quadratic & far_ends(box).any(axis=0)).any() or linear.sum() > _MAX_LP_ROWS:
        return None
    held = problem.variables_in(linear)
    wanted &= (held & ((wanted & box.finite).sum() <= _MAX_FAR_BY_LP)) | ~box.finite
    if not wanted.any() or (wanted & ~held).any():
        return None
    found = bounds_by_lp(problem, box, wanted, context.stopped, _MAX_LP_WORK)
    return _step_to(problem, fill_missing_bounds(problem, Box(*np.where(box.finite, tightened(box, found), found))))
