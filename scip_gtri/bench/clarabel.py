"""Clarabel as a peer on convex models without integers: one call with its default accuracy, and its own word."""

import time
from typing import Any

import numpy as np

from scip_gtri.bench.records import Limits
from scip_gtri.errors import InputError
from scip_gtri.presolve.catalogue import FIXED
from scip_gtri.presolve.step import Context
from scip_gtri.problem.problem import Problem
from scip_gtri.relaxation.convex import solvers
from scip_gtri.relaxation.convex.form import convex_form
from scip_gtri.result import Status
from scip_gtri.search.original import Original
from scip_gtri.support.tolerances import FEASTOL

_DEFAULT_ACCURACY = 1e-8
_STATUSES = {
    solvers.Claim.SOLVED: Status.OPTIMAL,
    solvers.Claim.INFEASIBLE: Status.INFEASIBLE,
    solvers.Claim.UNBOUNDED: Status.INFEASIBLE_OR_UNBOUNDED,
    solvers.Claim.FAILED: Status.INACCURATE,
}


def solve(source: Problem, limits: Limits) -> dict[str, Any]:
    """Recognising the model and writing its matrices is not timed."""
    problem = Original(source.qcqp).reduced.then([FIXED], Context()).problem
    if source.others or problem.has_integers or (form := convex_form(problem)) is None:
        raise InputError("Clarabel takes only convex models without integers")
    seconds = 0.0

    def timed(program: solvers.Restricted, _: object) -> solvers.Answer:
        nonlocal seconds
        began = time.perf_counter()
        answer = solvers.by_clarabel(
            program, lambda: time.perf_counter() > began + limits.time_limit, _DEFAULT_ACCURACY
        )
        seconds += time.perf_counter() - began
        return answer

    answer = solvers.solve(form.conic, problem.box, timed, lambda: False, np.full(len(form.functions), FEASTOL))
    status = Status.TIME_LIMIT if seconds > limits.time_limit else _STATUSES[answer.claim]
    value = source.sense * problem.objective(answer.x) if status == Status.OPTIMAL else None
    return {"status": status, "objective": value, "bound": value, "root_bound": value, "nodes": 1, "time": seconds}
