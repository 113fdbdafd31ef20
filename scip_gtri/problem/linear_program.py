"""The one way to HiGHS, which solves the LPs that we need outside SCIP."""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from scip_gtri.problem.qcqp import Box
from scip_gtri.support.arrays import Floats
from scip_gtri.support.loading import current_loading
from scip_gtri.support.sparse import Sparse
from scip_gtri.support.waiting import told_if_left

_ITERATIONS_PER_LINE = 20
"""An LP gets this many iterations per row and column; the simplex method needs about one unless it cycles."""
_MAX_SECONDS = 60.0
"""An LP ends after this many seconds, so that one abandoned at a limit or a signal does not run on."""


class LpSolution(NamedTuple):
    x: Floats
    value: float
    multipliers: Floats
    """The rows' multipliers, of which none is positive."""


@cache
def _load_linprog() -> Any:
    with current_loading.get()():
        from scipy.optimize import linprog

    return linprog


def minimise_each(
    costs: Iterable[Floats], matrix: Sparse, sides: Floats, box: Box, stopped: Callable[[], bool]
) -> list[LpSolution | None] | None:
    """Minimise each `cost @ x` over the box and `matrix @ x <= sides`. An LP has a solution only if it is optimal.

    None if it is stopped first. All go to one thread, since HiGHS starts a pool of its own in each that calls it.
    """
    if not (np.isfinite(matrix.data).all() and np.isfinite(sides).all()):
        return None
    linprog = _load_linprog()
    options = {
        "presolve": False,  # it can loop forever on an unbounded LP
        "maxiter": 1000 + _ITERATIONS_PER_LINE * sum(matrix.shape),
        "time_limit": _MAX_SECONDS,
    }

    def solve(cost: Floats) -> LpSolution | None:
        result = linprog(cost, matrix, sides, bounds=np.column_stack(box), options=options)
        return LpSolution(result.x, result.fun, np.minimum(result.ineqlin.marginals, 0)) if result.success else None

    return told_if_left(lambda left_behind: [solve(cost) for cost in costs if not left_behind()], stopped)


def minimise(cost: Floats, matrix: Sparse, sides: Floats, box: Box, stopped: Callable[[], bool]) -> LpSolution | None:
    solutions = minimise_each([cost], matrix, sides, box, stopped)
    return solutions[0] if solutions else None
