"""Solving a file or a model in one call."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pyscipopt
from pyscipopt import SCIP_STAGE

from scip_gtri.arrays import Floats
from scip_gtri.formats.reader import read
from scip_gtri.formats.solution import read_solution
from scip_gtri.formats.text import warn
from scip_gtri.installation import Installation, install
from scip_gtri.plugins.session import Session
from scip_gtri.result import Progress, Result, Status, finite, relative_gap
from scip_gtri.scip.parameters import ABSOLUTE_GAP
from scip_gtri.scip.settings import Settings
from scip_gtri.verification import as_solution, point_of, verify

Source: TypeAlias = str | os.PathLike[str] | pyscipopt.Model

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


def model_of(source: Source) -> pyscipopt.Model:
    """The model itself, or the file's with SCIP's log hidden."""
    if isinstance(source, pyscipopt.Model):
        return source
    model = read(source)
    model.hideOutput()
    return model


def status_of(model: pyscipopt.Model) -> Status:
    return _STATUSES.get(model.getStatus(), Status.OTHER_LIMIT)


def solve(
    path_or_model: Source,
    *,
    method: str | None = None,
    backend: str | None = None,
    gap: float | None = None,
    time_limit: float | None = None,
    node_limit: int | None = None,
    seed: int | None = None,
    settings: Settings | None = None,
    start: str | os.PathLike[str] | Mapping[str, float] | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Result:
    """Solve a model file, or a PySCIPOpt model in place, to proven global optimality.

    The options are those of `install`. `start` is a first solution, as a `.sol` file or by name.
    `progress` is called as the bound and the incumbent move. Bad input raises `InputError`.
    """
    model = model_of(path_or_model)
    if model.getStage() != SCIP_STAGE.PROBLEM:
        model.freeTransform()
    if start is not None:
        _add_start(model, start if isinstance(start, Mapping) else read_solution(start))
    plugins = install(
        model,
        method=method,
        backend=backend,
        gap=gap,
        time_limit=time_limit,
        node_limit=node_limit,
        seed=seed,
        settings=settings,
    )
    session = Session.of(model)
    plugins._strategy.refuses, plugins._rays.enabled, plugins._reporter.listener = True, True, progress
    try:
        lost_time = _optimize(session, plugins)
    except KeyboardInterrupt:
        return replace(_result(session, plugins), status=Status.INTERRUPTED)
    finally:
        plugins._strategy.refuses, plugins._rays.enabled, plugins._reporter.listener = False, False, None
    result = _result(session, plugins)
    result = replace(result, time=result.time + lost_time)
    return _settle_unboundedness(model, result) if result.status == Status.INFEASIBLE_OR_UNBOUNDED else result


def _optimize(session: Session, plugins: Installation) -> float:
    """Solve, and start again as plain SCIP if its LP solver gives up on our tree. Returns the time so lost."""
    model = session.model
    run = partial(pyscipopt.Model.optimizeNogil, model)
    try:
        session.optimize(run)
        return 0.0
    except Exception as error:
        if "error in LP solver" not in str(error) or plugins.method == "scip":
            raise
    lost, options = model.getSolvingTime(), {name: model.getParam(name) for name in ("gtri/method", "limits/time")}
    session.say("SCIP's LP solver failed, so plain SCIP takes over with the solutions found so far.")
    model.freeTransform()
    model.setParams({"gtri/method": "scip", "limits/time": max(options["limits/time"] - lost, 0.0)})
    try:
        session.optimize(run)
    finally:
        model.setParams(options)
    return float(lost)


def _add_start(model: pyscipopt.Model, values: Mapping[str, float]) -> None:
    x = point_of(model, values)
    verdict = verify(model, x)
    if verdict.feasible:
        model.addSol(as_solution(model, x))
    else:
        warn(f"the starting solution is not used, because it violates {verdict.worst}")


def _checked_point(session: Session) -> tuple[Floats, float] | None:
    """The best solution that the original model accepts. Presolve's tolerances can spoil the very best."""
    model = session.model
    for rank, solution in enumerate(model.getSols()):
        x = np.array([model.getSolVal(solution, variable) for variable in model.getVars()])
        if model.checkSol(solution, printreason=False, original=True):
            return x, model.getSolObjVal(solution)
        if rank == 0 and np.abs(x).max(initial=0.0) < model.infinity():
            from scip_gtri.heuristics.nlp import local_optimum

            problem = session.view.problem
            start = problem.box.clip(np.where(problem.integer, np.round(x), x))
            free = ~problem.integer & (problem.box.lower < problem.box.upper)
            for candidate in (start, local_optimum(problem, start, free, 100, True, lambda: False).x):
                x = session.view.folded.complete(candidate)
                if (verdict := verify(model, x)).feasible:
                    return x, verdict.objective
    return None


def _result(session: Session, plugins: Installation) -> Result:
    model, status = session.model, status_of(session.model)
    if status not in (Status.INFEASIBLE, Status.UNBOUNDED) and plugins._rays.check():
        status = Status.UNBOUNDED
    has_tree = model.getStage() in (SCIP_STAGE.SOLVING, SCIP_STAGE.SOLVED)
    bound = None if status == Status.UNBOUNDED else finite(model.getDualbound())
    objective = solution = None
    if status != Status.UNBOUNDED and (point := _checked_point(session)):
        hidden = getattr(model, "helper_names", ())
        objective = point[1] + 0.0
        solution = {
            v.name: value + 0.0
            for v, value in zip(model.getVars(), point[0].tolist(), strict=True)
            if v.name not in hidden
        }
    sense = -1.0 if model.getObjectiveSense() == "maximize" else 1.0
    if objective is not None and bound is not None:
        bound = sense * min(sense * bound, sense * objective)
    gap = relative_gap(objective, bound)
    if status == Status.OPTIMAL:
        allowed = max(model.getParam("limits/gap"), 1e-6) * abs(objective or 0.0) + max(
            model.getParam("limits/absgap"), ABSOLUTE_GAP
        )
        if objective is None or bound is None or abs(objective - bound) > allowed:
            status = Status.INACCURATE
        elif abs(objective - bound) <= ABSOLUTE_GAP and (gap is None or gap > model.getParam("limits/gap")):
            gap = 0.0
    first_root = plugins._strategy.root_bound
    root_bound = (
        finite(model.getDualboundRoot() if first_root is None else first_root)
        if has_tree and bound is not None
        else None
    )
    if bound is not None and (root_bound is not None or model.getNTotalNodes() <= 1):
        root_bound = bound if root_bound is None else sense * min(sense * root_bound, sense * bound)
    return Result(
        status=status,
        objective=objective,
        bound=bound,
        root_bound=root_bound,
        gap=gap,
        nodes=model.getNTotalNodes(),
        time=model.getSolvingTime(),
        method=plugins.method,
        backend=session.parameter("relaxing/gtri/backend") if plugins.method in ("sdp", "qcr") else None,
        solution=solution,
    )


def _settle_unboundedness(model: pyscipopt.Model, result: Result) -> Result:
    """SCIP has found a ray of improvement, so the model is unbounded if it has any solution."""
    copy = pyscipopt.Model(sourceModel=model, origcopy=True)
    copy.hideOutput()
    copy.setObjective(pyscipopt.Expr())
    copy.setParam("limits/time", max(model.getParam("limits/time") - result.time, 0.0))
    Session.of(model).run_aside(copy)
    status = (
        Status.UNBOUNDED
        if copy.getNSols()
        else Status.INFEASIBLE
        if copy.getStatus() == "infeasible"
        else result.status
    )
    return replace(
        result, status=status, time=result.time + copy.getSolvingTime(), objective=None, solution=None, gap=None
    )
