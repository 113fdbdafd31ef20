"""What SCIP's status is worth, once it has been checked against the original model."""

import numpy as np
import pyscipopt

from scip_gtri.presolve.scaling import is_badly_scaled
from scip_gtri.result import Status
from scip_gtri.support.tolerances import ABSOLUTE_GAP, FAR
from scip_gtri.trees.run import Run

_SCIPS_SLACK = 5.0
"""SCIP misjudges an objective by its tolerance in each row that ties it, so it is allowed this many."""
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
_RAYS = Status.UNBOUNDED, Status.INFEASIBLE_OR_UNBOUNDED


def status_of(model: pyscipopt.Model) -> Status:
    return _STATUSES.get(model.getStatus(), Status.OTHER_LIMIT)


def _is_unbounded(run: Run, status: Status) -> bool:
    best = run.state.best
    if (best is None and status not in _RAYS) or not run.may_be_unbounded:
        return False
    starts = [*map(run.solutions.original_point, run.host.model.getSols()[:2]), *([best.x] if best else [])]
    hint = None if run.solutions.holds_presolved else run.host.primal_ray()
    # An LP is worth loading only where something points to a ray.
    is_suspect = status != Status.OPTIMAL or (best is not None and np.abs(best.x).max() >= FAR)
    stopped = run.state.limits.stopped if is_suspect else None
    return any(run.original.is_unbounded_from(x, hint, stopped) for x in starts or [np.zeros(run.original.qcqp.size)])


def conclude(run: Run, lp_has_failed: bool = False) -> Status:
    """Report all that the tree has shown, now that SCIP has returned. After a failure only its solutions count."""
    view, original = run.view, run.original
    status = Status.INACCURATE if lp_has_failed else run.ending or status_of(run.host.model)
    run.solutions.publish(thorough=True)
    if run.ending == Status.UNBOUNDED or _is_unbounded(run, status):
        view.report(-np.inf, run.nodes)
        return Status.UNBOUNDED
    if status in _RAYS:
        view.report(-np.inf, run.nodes)
        if not original.is_pure:  # only SCIP can follow a ray through these constraints
            return status
        return Status.INFEASIBLE_OR_UNBOUNDED if run.state.best is None else Status.INACCURATE
    if (
        status in (Status.OPTIMAL, Status.INFEASIBLE)
        and not (original.is_pure or run.host.ours)
        and is_badly_scaled(original.qcqp)
    ):
        run.say("SCIP cannot be trusted in these units, and only it can express the model; rescale the variables.")
        lp_has_failed = True
    if lp_has_failed:
        view.report(-np.inf, run.nodes, root_bound=-np.inf)
        return Status.INACCURATE
    run.report(has_returned=True)
    if status == Status.INFEASIBLE and run.unresolved < np.inf:
        return Status.INACCURATE
    if status == Status.OPTIMAL and not view.closes(run.bound, _SCIPS_SLACK * ABSOLUTE_GAP):
        return Status.INACCURATE
    return status
