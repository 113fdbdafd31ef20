"""Splitting a node whose LP solution is integral and feasible only by SCIP's tolerance.

With x <= 1e7 y, SCIP takes y = 1e-7 for zero and lets x be 1. It would close the node with that point.
"""

import numpy as np
from pyscipopt import SCIP_RESULT

from scip_gtri.problem.feasibility import excess, snapped
from scip_gtri.trees.run import Run

_MAX_TRIED = 50


def split_if_rounding_fails(run: Run) -> int | None:
    """SCIP's result, or None if the point stands or no integer is to blame."""
    host, problem = run.host, run.solutions.held_problem
    if not problem.has_integers or run.original.is_open or run.solutions.stands(None):
        return None
    x = host.values(None)
    broken, missed = excess(problem, snapped(problem, x)) > 0, np.abs(x - np.round(x))
    # An integer is to blame for a row that it moves by being rounded, and for one that nothing else can mend.
    fixed_rows = broken & ~problem.functions_with(~problem.integer & problem.box.free)
    suspects = (missed > 0) & (problem.variables_in(broken) | problem.in_objective) | problem.variables_in(fixed_rows)
    ranges = host.local_box()
    order = np.flatnonzero(suspects & problem.integer & ranges.free)
    for variable in order[np.argsort(-missed[order], kind="stable")][:_MAX_TRIED].tolist():
        if host.scip.branch_on_integer(host.transformed[variable]):
            return int(SCIP_RESULT.BRANCHED)
    # A dual reduction may have given up other points for this very one, and then its value must stay the bound.
    if any(run.parameters(f"misc/allow{kind}dualreds") for kind in ("strong", "weak")):
        return None
    return int(SCIP_RESULT.CUTOFF) if (fixed_rows & ~problem.functions_with(ranges.free)).any() else None
