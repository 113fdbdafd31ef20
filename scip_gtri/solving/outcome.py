"""From a run's final state to an outcome that has been checked against the original model."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pyscipopt

from scip_gtri.presolve.scaling import is_treacherous
from scip_gtri.problem.points import by_name, distinct
from scip_gtri.problem.problem import Problem
from scip_gtri.result import Result, Solution, Status, relative_gap
from scip_gtri.solving.plan import RELAXATION_METHODS
from scip_gtri.solving.run import Run
from scip_gtri.solving.verdict import Outcome, Point, judged
from scip_gtri.tolerances import ABSOLUTE_GAP, FAR

_SCIPS_SLACK = 5.0
"""SCIP misjudges an objective by its tolerance in each row that ties it."""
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


def _is_unbounded(run: Run, status: Status, point: Point | None, stopped: Callable[[], bool]) -> bool:
    claimed = status in (Status.UNBOUNDED, Status.INFEASIBLE_OR_UNBOUNDED)
    if (point is None and not claimed) or not run.may_be_unbounded:
        return False
    model, host = run.host.model, run.host
    starts = [run.original_point(solution) for solution in model.getSols()[:2]] + ([point.x] if point else [])
    hint = None if run.rewritten else host.primal_ray()
    # An LP is worth loading only where something points to a ray.
    suspect = status != Status.OPTIMAL or (point is not None and np.abs(point.x).max() >= FAR)
    starts = starts or [np.zeros(run.subject.qcqp.size)]
    return any(run.subject.is_unbounded_from(x, hint, stopped if suspect else None) for x in starts)


def outcome_of(run: Run, stopped: Callable[[], bool] = lambda: True, failed: bool = False) -> Outcome:
    """After SCIP has `failed`, only its solutions count."""
    model = run.host.model
    status = Status.INACCURATE if failed else run.ending or status_of(model)
    point = run.incumbent(thorough=True)
    outcome = Outcome(status, None, -np.inf, -np.inf, run.nodes, model.getSolvingTime(), run.method)
    if run.ending == Status.UNBOUNDED or _is_unbounded(run, status, point, stopped):
        return replace(outcome, status=Status.UNBOUNDED)
    if status in (Status.UNBOUNDED, Status.INFEASIBLE_OR_UNBOUNDED):
        if not run.subject.is_whole:  # only SCIP can follow a ray through these constraints
            return outcome
        return replace(outcome, status=Status.INACCURATE if point else Status.INFEASIBLE_OR_UNBOUNDED, point=point)
    claims = status in (Status.OPTIMAL, Status.INFEASIBLE) and not run.subject.is_whole
    if claims and is_treacherous(run.subject.qcqp):
        run.say("SCIP cannot be trusted in these units, and only it can express the model; rescale the variables.")
        failed = True
    if failed:
        return judged(replace(outcome, status=Status.INACCURATE, point=point, bound=run.floor), run.limits)
    certified = run.method in RELAXATION_METHODS and (run.plan.alone or run.method != run.plan.method)
    outcome = replace(outcome, point=point, bound=run.lower_bound, root_bound=run.first_bound, certified=certified)
    if status == Status.INFEASIBLE and run.unresolved < np.inf:
        outcome = replace(outcome, status=Status.INACCURATE)
    elif status == Status.INFEASIBLE and point is not None and run.host.upper_bound * run.unit > point.value:
        outcome = replace(outcome, status=Status.INACCURATE, bound=-np.inf)
    elif status == Status.INFEASIBLE:
        return replace(outcome, point=None, bound=np.inf, root_bound=np.inf)
    # A small objective has been magnified, and is first held to the gap in that unit.
    return judged(outcome, run.limits._replace(least=ABSOLUTE_GAP * min(_SCIPS_SLACK * run.plan.chain.unit, 1.0)))


def _solution(problem: Problem, point: Point, variables: Sequence[pyscipopt.Variable]) -> Solution:
    solution = Solution(by_name(problem, point.x))
    pairs = zip(variables, distinct(problem.names), strict=False)
    solution.renamed = {(v.name, v.getIndex()): key for v, key in pairs if key != v.name}
    return solution


def result_of(outcome: Outcome, problem: Problem, backend: str, variables: Sequence[pyscipopt.Variable] = ()) -> Result:
    """`variables` are those of a model that was solved in place."""

    def shown(value: float) -> float | None:
        return float(problem.sense * value + 0.0) if np.isfinite(value) else None

    objective, bound = None if outcome.point is None else shown(outcome.point.value), shown(outcome.bound)
    return Result(
        status=outcome.status,
        objective=objective,
        bound=bound,
        root_bound=shown(outcome.root_bound),
        gap=relative_gap(objective, bound) if outcome.gap is None else outcome.gap,
        nodes=outcome.nodes,
        time=outcome.time,
        method=outcome.method,
        backend=backend if outcome.method in RELAXATION_METHODS else None,
        solution=None if outcome.point is None else _solution(problem, outcome.point, variables),
    )
