"""Short searches of a heuristic's subproblem, in a stock SCIP of their own."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt import SCIP_EVENTTYPE, SCIP_PARAMSETTING

from scip_gtri.problem.problem import Problem
from scip_gtri.problem.qcqp import INFINITY, Qcqp
from scip_gtri.scip.building import build
from scip_gtri.scip.host import Host
from scip_gtri.support.arrays import Floats

_KEPT = 3
"""The most solutions that are returned."""
_PATIENCE, _LEAST_NODES = 4.0, 20
"""Until it has a solution and this many nodes, the search may take this multiple of its budget."""
_SETTINGS = {
    "misc/catchctrlc": False,
    "misc/usesymmetry": 0,
    "limits/gap": 1e-3,
    "presolving/maxrestarts": 0,
    "estimation/restarts/restartpolicy": "n",
    "separating/maxroundsroot": 4,
    "separating/maxrounds": 0,
    "separating/aggregation/freq": -1,
    "branching/pscost/priority": 1_000_000,
    "propagating/obbt/freq": -1,
    "heuristics/rens/nodesofs": 100,
    "heuristics/rens/maxnodes": 100,
    "heuristics/locks/nodesofs": 50,
    "heuristics/locks/minnodes": 10,
    "heuristics/locks/maxnodes": 50,
    "nlp/disable": True,
    "constraints/components/maxprerounds": 0,
    **{f"heuristics/{name}/freq": -1 for name in ("clique", "undercover")},
}


class _Budget(pyscipopt.Eventhdlr):
    def __init__(self, problem: Qcqp, work: float, stopped: Callable[[], bool]) -> None:
        self.work, self.stopped = work, stopped
        self._setup = 15000 + 8 * (problem.size + problem.function_count) + 0.5 * len(problem.coef)
        self.spent, self._rows = self._setup, 0

    def eventinit(self) -> None:
        self.model.catchEvent(SCIP_EVENTTYPE.NODESOLVED | SCIP_EVENTTYPE.LPEVENT, self)

    def eventexec(self, event: Any) -> None:
        model = self.model
        self._rows = rows = max(self._rows, model.getNLPRows())
        lps = model.getNLPIterations() * (15 + 0.02 * rows) + model.getNLPs() * (200 + 0.2 * rows)
        self.spent = self._setup + 30 * rows + lps
        is_served = model.getNSols() and model.getNNodes() >= _LEAST_NODES
        if self.spent > self.work * (1.0 if is_served else _PATIENCE) or self.stopped():
            model.interruptSolve()


def solve_subproblem(
    problem: Qcqp, start: Floats | None, work: float, seed: int, seconds: float, stopped: Callable[[], bool]
) -> tuple[list[Floats], float]:
    """The best solutions that about this much work finds, best first, and the work that it took."""
    ends = np.concatenate([problem.lhs, -problem.rhs, problem.box.lower, -problem.box.upper, [abs(problem.offset)]])
    if not (np.append(ends, np.abs(problem.coef)) < INFINITY).all():
        return [], 0.0
    model, budget = pyscipopt.Model(), _Budget(problem, work, stopped)
    try:
        model.hideOutput()
        built = build(model, Problem(problem, ["x"] * problem.size, ["c"] * (problem.function_count - 1)))
        host = Host(model, built.variables, built.objective, ours=True)
        model.setPresolve(SCIP_PARAMSETTING.FAST)
        model.setSeparating(SCIP_PARAMSETTING.FAST)
        model.setParams(
            _SETTINGS | {"limits/time": min(max(seconds, 0.0), INFINITY), "randomization/randomseedshift": seed}
        )
        model.setParam("lp/iterlim", int(_PATIENCE * work / (8 + 0.005 * problem.function_count)))
        model.includeEventhdlr(budget, "gtri-budget", "ends the search once its work is done")
        if start is not None:
            host.offer(start, problem.objective(start), None, checked=False)
        model.optimizeNogil()
        return [host.values(solution) for solution in model.getSols()[:_KEPT]], budget.spent
    except Exception as error:
        if type(error) is not Exception:  # which is what PySCIPOpt raises when SCIP gives up on some numbers
            raise
        return [], budget.spent
    finally:
        model.free()
