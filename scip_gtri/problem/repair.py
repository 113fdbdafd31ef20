"""Moving a nearly feasible point onto its rows: by Newton's method with the shortest steps, or by LP."""

import time
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from scip_gtri.problem.feasibility import excess, snapped
from scip_gtri.problem.linear_program import minimise
from scip_gtri.problem.qcqp import Box, Qcqp
from scip_gtri.problem.slopes import jacobian_at
from scip_gtri.support.arrays import EPSILON, Floats, Mask
from scip_gtri.support.loading import current_loading
from scip_gtri.support.sparse import csr_array, vstack

_STEPS, _LP_STEPS = 12, 4
"""A repair takes at most this many Newton steps and this many LP steps, respectively."""
_MAX_DENSE_ENTRIES = 250_000
"""A Newton step uses dense least squares if its Jacobian has at most this many entries, and else LSMR."""
_MAX_SPARSE_WORK = 2e7
"""This budget, in matrix entries times iterations, sets LSMR's iteration limit for one Newton step."""
_RANK = 1e-10
"""A dense Newton step treats singular values below this share of the largest as zero."""
_LP_SECONDS = 0.5
"""A repair by LP has its own limit of this many seconds, as it may save the solution of a solve out of time."""


@cache
def _load_lsmr() -> Any:
    with current_loading.get()():
        from scipy.sparse.linalg import lsmr

    return lsmr


def _shortest_step(problem: Qcqp, x: Floats, unit: Floats, rows: Mask, wanted: Floats) -> Floats:
    function, variable, value = jacobian_at(problem, x)
    held, shape = rows[function], (int(rows.sum()), problem.size)
    row, variable, value = (np.cumsum(rows) - 1)[function[held]], variable[held], (value * unit[variable])[held]
    if shape[0] * shape[1] <= _MAX_DENSE_ENTRIES:
        dense = np.bincount(row * shape[1] + variable, value, shape[0] * shape[1]).reshape(shape)
        norms = np.where(dense.any(axis=1), np.linalg.norm(dense, axis=1), np.inf)
        return unit * np.linalg.lstsq(dense / norms[:, None], wanted[rows] / norms, rcond=_RANK)[0]
    matrix = csr_array((value, (row, variable)), shape=shape)
    norms = np.sqrt((matrix * matrix).sum(axis=1))
    norms[norms == 0] = np.inf
    iterations = int(np.clip(_MAX_SPARSE_WORK / (matrix.nnz + sum(shape)), 5, 500))
    return unit * _load_lsmr()(matrix / norms[:, None], wanted[rows] / norms, atol=0, btol=0, maxiter=iterations)[0]


def units_at(problem: Qcqp, x: Floats) -> Floats:
    """How far each variable may be expected to move; an integer does not."""
    return np.minimum(problem.box.upper - problem.box.lower, np.maximum(np.abs(x), 1.0)) * ~problem.integer


def _by_newton(problem: Qcqp, x: Floats) -> Floats | None:
    unit, held, equal = units_at(problem, x), np.zeros(problem.function_count, bool), problem.lhs == problem.rhs
    for _ in range(_STEPS):
        if not np.isfinite(x).all():
            return None
        if not excess(problem, x).any():
            return x
        values = problem.evaluate(x)
        # In a row with large terms, aim inside by more than another order of summation could differ.
        inside = np.minimum(16 * EPSILON * problem.magnitudes(x), (problem.rhs - problem.lhs) / 2)
        wanted = np.clip(values, problem.lhs + inside, problem.rhs - inside) - values
        held |= (wanted != 0) | equal
        if not unit.any() or not np.isfinite(wanted).all():
            return None
        try:
            moved = x + _shortest_step(problem, x, unit, held, wanted)
        except np.linalg.LinAlgError:
            return None
        x = problem.box.clip(moved)
        unit = np.where(x == moved, unit, 0.0)
    return None


def _lp_step(problem: Qcqp, x: Floats, stopped: Callable[[], bool]) -> Floats | None:
    """The shortest step to the linearised rows, magnified so that the LP solver's own tolerance does not count."""
    (function, variable, value), values, size = jacobian_at(problem, x), problem.evaluate(x), problem.size
    shape, zoom = (problem.function_count, 2 * size), 1 / problem.violation(values)
    places = np.tile(function, 2), np.append(variable, size + variable)
    matrix = csr_array((np.append(value, -value), places), shape=shape)  # a column for each way of moving
    above, below = (np.flatnonzero(np.isfinite(side)) for side in (problem.rhs, problem.lhs))
    rooms = (problem.rhs - values + problem.tolerance / 2)[above], (values - problem.lhs + problem.tolerance / 2)[below]
    reach = np.where(np.tile(problem.integer, 2), 0.0, np.append(problem.box.upper - x, x - problem.box.lower))
    rows, box = vstack([matrix[above], -matrix[below]]), Box(np.zeros(2 * size), zoom * reach)
    step = minimise(np.ones(2 * size), rows, zoom * np.concatenate(rooms), box, stopped)
    return None if step is None else (step.x[:size] - step.x[size:]) / zoom


def _by_lp(problem: Qcqp, x: Floats) -> Floats | None:
    """Repair by LP steps. Newton's method fails at a degenerate vertex, not knowing which bounds to leave."""
    deadline = cache(lambda: time.monotonic() + _LP_SECONDS)  # the clock starts once the solver is loaded

    def stopped() -> bool:
        return deadline() < time.monotonic()

    for _ in range(_LP_STEPS):
        if (step := _lp_step(problem, x, stopped)) is None:
            return None
        if not excess(problem, x := problem.box.clip(x + step)).any():
            return x
    return None


@np.errstate(all="ignore")  # a hopeless start overflows, and is then given up
def repaired(problem: Qcqp, x: Floats, thorough: bool = False) -> Floats | None:
    """A feasible point near `x` with the same integers, if one is found."""
    x = snapped(problem, x)
    if (point := _by_newton(problem, x)) is not None or not thorough or not units_at(problem, x).any():
        return point
    return _by_lp(problem, x)
