"""Solving a file or a model in one call."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import pyscipopt
from pyscipopt import SCIP_STAGE

from scip_gtri.formats.reader import read
from scip_gtri.formats.solution import read_solution
from scip_gtri.formats.text import warn
from scip_gtri.installation import Installation, install
from scip_gtri.outcome import result_of
from scip_gtri.plugins.session import Session
from scip_gtri.result import Progress, Result, Status
from scip_gtri.scip.settings import Settings
from scip_gtri.verification import as_solution, point_of, verify

Source: TypeAlias = str | os.PathLike[str] | pyscipopt.Model


def model_of(source: Source) -> pyscipopt.Model:
    """The model itself, or the file's with SCIP's log hidden."""
    if isinstance(source, pyscipopt.Model):
        return source
    model = read(source)
    model.hideOutput()
    return model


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
        return replace(result_of(session, plugins), status=Status.INTERRUPTED)
    finally:
        plugins._strategy.refuses, plugins._rays.enabled, plugins._reporter.listener = False, False, None
    result = result_of(session, plugins)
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


def _settle_unboundedness(model: pyscipopt.Model, result: Result) -> Result:
    """SCIP has found a ray of improvement, so the model is unbounded if it has any solution."""
    copy = pyscipopt.Model(sourceModel=model, origcopy=True)
    copy.hideOutput()
    copy.setObjective(pyscipopt.Expr())
    copy.setParam("limits/time", max(model.getParam("limits/time") - result.time, 0.0))
    Session.of(model).run_aside(copy)
    status = {"infeasible": Status.INFEASIBLE}.get(
        copy.getStatus(), Status.UNBOUNDED if copy.getNSols() else result.status
    )
    time = result.time + copy.getSolvingTime()
    return replace(result, status=status, time=time, objective=None, solution=None, gap=None)
