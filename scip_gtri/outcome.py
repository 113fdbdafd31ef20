"""From SCIP's final state to a `Result` that has been checked against the original model."""

from collections.abc import Iterator

import numpy as np
import pyscipopt
from pyscipopt import SCIP_STAGE

from scip_gtri.arrays import Floats
from scip_gtri.installation import Installation
from scip_gtri.plugins.session import Session
from scip_gtri.plugins.setups import RELAXATION_METHODS
from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.result import Result, Status, finite, relative_gap
from scip_gtri.scip.parameters import ABSOLUTE_GAP, DEFAULT_GAP
from scip_gtri.scip.variables import helper_names, values_of
from scip_gtri.verification import verify

_STATUSES = {
    "optimal": Status.OPTIMAL,
    "gaplimit": Status.OPTIMAL,
    "infeasible": Status.INFEASIBLE,
    "unbounded": Status.UNBOUNDED,
    "inforunbd": Status.INFEASIBLE_OR_UNBOUNDED,
    "timelimit": Status.TIME_LIMIT,
    "nodelimit": Status.NODE_LIMIT,
    "totalnodelimit": Status.NODE_LIMIT,
    "stallnodelimit": Status.NODE_LIMIT,
    "memlimit": Status.MEMORY_LIMIT,
    "userinterrupt": Status.INTERRUPTED,
}


def status_of(model: pyscipopt.Model) -> Status:
    return _STATUSES.get(model.getStatus(), Status.OTHER_LIMIT)


def leans_on_tolerance(session: Session) -> bool:
    """Whether the best point oversteps bounds, within SCIP's tolerance, for a gain that exceeds the gap."""
    model, view = session.model, session.view
    x = values_of(model, model.getBestSol())
    inside = view.quadratic_part.box.clip(x)
    if np.array_equal(x, inside):
        return False
    value, honest = (view.problem.evaluate(point)[0] for point in (x, inside))
    return bool(honest - value > max(model.getParam("limits/gap"), DEFAULT_GAP) * abs(value) + 10 * ABSOLUTE_GAP)


def _repairs(problem: Qcqp, x: Floats) -> Iterator[Floats]:
    """The point rounded into its box and then, only if that is not enough, polished."""
    start = problem.box.clip(np.where(problem.integer, np.round(x), x))
    yield start
    from scip_gtri.heuristics.nlp import local_optimum

    free = ~problem.integer & (problem.box.lower < problem.box.upper)
    yield local_optimum(problem, start, free, 100, True, lambda: False).x


def _checked_point(session: Session) -> tuple[Floats, float] | None:
    """The best solution that the original model accepts. Presolve's tolerances can spoil the very best."""
    model = session.model
    for rank, solution in enumerate(model.getSols()):
        x = values_of(model, solution)
        if model.checkSol(solution, printreason=False, original=True):
            return x, model.getSolObjVal(solution)
        if rank == 0 and np.abs(x).max(initial=0.0) < model.infinity():
            for candidate in _repairs(session.view.problem, x):
                x = session.view.folded.complete(candidate)
                if (verdict := verify(model, x)).feasible:
                    return x, verdict.objective
    return None


def _by_name(model: pyscipopt.Model, x: Floats) -> dict[str, float]:
    hidden = helper_names(model)
    return {v.name: value + 0.0 for v, value in zip(model.getVars(), x.tolist(), strict=True) if v.name not in hidden}


def _weaker(model: pyscipopt.Model, bound: float, other: float | None) -> float:
    """SCIP's bounds can pass the incumbent by its tolerance, and a root that it cuts off has an infinite one."""
    if other is None:
        return bound
    return max(bound, other) if model.getObjectiveSense() == "maximize" else min(bound, other)


def _closed_gap(model: pyscipopt.Model, objective: float | None, bound: float | None) -> float | None:
    """The gap, if the checked solution meets the limits that ended the search."""
    if objective is None or bound is None:
        return None
    gap, difference, limit = relative_gap(objective, bound), abs(objective - bound), model.getParam("limits/gap")
    if difference > max(limit, ABSOLUTE_GAP) * abs(objective) + max(model.getParam("limits/absgap"), ABSOLUTE_GAP):
        return None
    return 0.0 if gap is None or (gap > limit and difference <= ABSOLUTE_GAP) else gap


def _root_bound(model: pyscipopt.Model, plugins: Installation, bound: float | None) -> float | None:
    if bound is None or model.getStage() not in (SCIP_STAGE.SOLVING, SCIP_STAGE.SOLVED):
        return None
    if model.getNTotalNodes() <= 1:
        return bound
    first = plugins._strategy.root_bound
    return finite(_weaker(model, model.getDualboundRoot() if first is None else first, bound))


def result_of(session: Session, plugins: Installation) -> Result:
    model, status = session.model, status_of(session.model)
    if status not in (Status.INFEASIBLE, Status.UNBOUNDED) and plugins._rays.check():
        status = Status.UNBOUNDED
    point = None if status == Status.UNBOUNDED else _checked_point(session)
    objective = None if point is None else point[1] + 0.0
    bound = None if status == Status.UNBOUNDED else finite(model.getDualbound())
    bound = None if bound is None else _weaker(model, bound, objective)
    gap = _closed_gap(model, objective, bound) if status == Status.OPTIMAL else None
    if gap is None:
        status, gap = Status.INACCURATE if status == Status.OPTIMAL else status, relative_gap(objective, bound)
    return Result(
        status=status,
        objective=objective,
        bound=bound,
        root_bound=_root_bound(model, plugins, bound),
        gap=gap,
        nodes=model.getNTotalNodes(),
        time=model.getSolvingTime(),
        method=plugins.method,
        backend=session.parameter("relaxing/gtri/backend") if plugins.method in RELAXATION_METHODS else None,
        solution=None if point is None else _by_name(model, point[0]),
    )
