"""The multipliers at a solution, in the user's sense and names."""

from types import ModuleType

import numpy as np

from scip_gtri.problem.feasibility import with_tolerances
from scip_gtri.problem.points import by_name, distinct
from scip_gtri.problem.problem import Problem
from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.problem.stationary import Multipliers, multipliers_at
from scip_gtri.result import Prices
from scip_gtri.support.arrays import Floats
from scip_gtri.support.threads import single_threaded

_ITERATIONS = 200
_SAME_OPTIMUM = 1e-3
"""A local solve may move the objective by this share, and still be taken to end at the solution's own optimum."""


def _load_local_solver() -> ModuleType:
    from scip_gtri.heuristics import nlp

    return nlp


def _multipliers(problem: Qcqp, x: Floats) -> Multipliers | None:
    """A solution within the gap need not be stationary, so the local optimum beside it may stand in."""
    if (found := multipliers_at(problem, x)) is not None:
        return found
    nlp, value = _load_local_solver(), problem.objective(x)
    free = problem.box.free & ~problem.integer
    near = nlp.local_optimum(problem, x, free, _ITERATIONS, nlp.Barrier.WARM, lambda: False).x
    values = problem.evaluate(near)
    is_same = abs(values[0] - value) <= _SAME_OPTIMUM * max(abs(value), 1e-3)
    if is_same and problem.violation(values) <= problem.tolerance.max() and (found := multipliers_at(problem, near)):
        return found
    # An interior-point method that stops at the gap leaves every row some slack.
    found = multipliers_at(problem, x, trust=1.0)
    return found if found is not None and found.slackness <= _SAME_OPTIMUM * abs(value) else None


def prices_at(problem: Problem | None, x: Floats) -> Prices | str:
    """Or why there are none. The problem has linear and quadratic rows alone; None if the model cannot be so."""
    if problem is None:
        return "the model has constraints without a gradient at the solution"
    qcqp = with_tolerances(problem.qcqp)
    with single_threaded():
        found = _multipliers(qcqp, x)
    if found is None:
        return (
            "no multipliers meet the optimality conditions at the solution; it is not a local optimum, "
            "or the gradient of a binding row vanishes there"
        )
    is_helper = np.array([name in problem.helpers for name in problem.names], bool)
    hidden = qcqp.functions_with(is_helper & qcqp.in_objective)[1:]
    rows = zip(distinct(problem.row_names), (problem.sense * found.rows[1:] + 0.0).tolist(), hidden, strict=True)
    duals = {name: value for name, value, is_hidden in rows if not is_hidden}
    return Prices(duals, by_name(problem, problem.sense * found.reduced_costs))
