"""The one way to HiGHS, which solves the LPs that we need outside SCIP."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from scip_gtri.arrays import Floats
from scip_gtri.loading import current_loading
from scip_gtri.problem.qcqp import Box
from scip_gtri.sparse import Sparse
from scip_gtri.waiting import unless_stopped

_ITERATIONS_PER_LINE = 20
"""For each row and column. The simplex method needs about one, unless it cycles."""
_MAX_SECONDS = 60.0
"""Ends an LP that a limit or a signal has left behind."""


class LpSolution(NamedTuple):
    x: Floats
    value: float
    multipliers: Floats
    """Of the rows; none is positive."""


@cache
def _load_linprog() -> Any:
    with current_loading.get()():
        from scipy.optimize import linprog

    return linprog


def minimise(cost: Floats, matrix: Sparse, sides: Floats, box: Box, stopped: Callable[[], bool]) -> LpSolution | None:
    """Minimise `cost @ x` over the box and `matrix @ x <= sides`. None unless HiGHS ends with an optimum."""
    options = {
        "presolve": False,  # it can loop forever on an unbounded LP
        "maxiter": 1000 + _ITERATIONS_PER_LINE * sum(matrix.shape),
        "time_limit": _MAX_SECONDS,
    }
    if not (np.isfinite(cost).all() and np.isfinite(matrix.data).all() and np.isfinite(sides).all()):
        return None
    call = partial(_load_linprog(), cost, matrix, sides, bounds=np.column_stack(box), options=options)
    if (result := unless_stopped(call, stopped)) is None or result.status != 0:
        return None
    return LpSolution(result.x, result.fun, np.minimum(result.ineqlin.marginals, 0.0))
