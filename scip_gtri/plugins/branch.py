"""Branching where the relaxation is weakest."""

from typing import Any, ClassVar

import numpy as np
from pyscipopt import SCIP_LPSOLSTAT, SCIP_RESULT, Branchrule, Conshdlr

from scip_gtri.plugins.base import NAME, Plugin, Result, guarded
from scip_gtri.plugins.suitability import obstacle
from scip_gtri.problem.structure import optimal_at_an_end


class SdpBranchrule(Plugin, Branchrule):
    """Splits the variable whose products the node's relaxation misjudges most.

    Without a relaxator it solves the relaxation itself. Keyword arguments are the parameters
    under `branching/gtri/`.
    """

    section = "branching"
    defaults: ClassVar[dict[str, Any]] = {
        "name": NAME,
        "desc": "branching on the SDP's error",
        "priority": 100000,
        "maxdepth": -1,
        "maxbounddist": 1.0,
    }

    def branchinit(self) -> None:
        self.begin_solve()
        self._at_an_end: np.ndarray | None = None

    @guarded()
    def branchinitsol(self) -> None:
        if self.session.uses_relaxation and not self.session.owns_tree and not obstacle(self.session):
            # Otherwise SCIP's nonlinear handler branches by itself and never asks a rule.
            self.session.borrow("constraints/nonlinear/branching/external", True)

    def branchexitsol(self) -> None:
        self.session.end_run()

    def branchexit(self) -> None:
        self.session.end_solve()

    @guarded()
    def branchexecext(self, allowaddcons: bool) -> Result | None:
        return self.branch()

    def branchexeclp(self, allowaddcons: bool) -> Result:
        return {"result": SCIP_RESULT.DIDNOTRUN}

    def branchexecps(self, allowaddcons: bool) -> Result:
        return {"result": SCIP_RESULT.DIDNOTRUN}

    def branch(self) -> Result | None:
        session = self.session
        if not session.uses_relaxation:
            return None
        self.statistics.calls += 1
        node, view = session.tree.bound(), session.view
        if node is None:
            return None
        if node.bound >= session.cutoff():
            return {"result": SCIP_RESULT.CUTOFF}
        if np.isfinite(node.bound):
            self.model.updateNodeLowerbound(self.model.getCurrentNode(), view.to_scip(node.bound))
        if node.split is None or not (session.owns_tree or self._beats_lp(node.bound, node.split.error)):
            return None
        variable = view.transformed[node.split.variable]
        if session.owns_tree and self._optimal_at_an_end(node.split.variable):
            session.scip.branch_to_ends(variable)
        elif not session.scip.branch(variable, node.split.point):
            return None
        self.statistics.branchings += 1
        return {"result": SCIP_RESULT.BRANCHED}

    def _beats_lp(self, bound: float, error: float) -> bool:
        """Whether the SDP leads the LP and has something to gain. If not, SCIP knows better where to branch."""
        if self.model.getLPSolstat() != SCIP_LPSOLSTAT.OPTIMAL:
            return True
        gap = min(self.session.cutoff() - bound, max(1.0, abs(bound)))
        return bool(bound > self.session.view.from_scip(self.model.getLPObjVal()) and error > 0.05 * gap)

    def _optimal_at_an_end(self, variable: int) -> bool:
        view = self.session.view
        if self.model.getNRuns() > 1:  # an earlier presolve may have removed the optima that this keeps
            return False
        if self._at_an_end is None:
            self._at_an_end = optimal_at_an_end(view.problem)
        pointer = view.transformed[variable]
        (lower,), (upper,) = view.scip.local_bounds([pointer])
        return bool(
            self._at_an_end[variable]
            and 1e-7 < upper - lower < np.inf
            and view.scip.active_form(pointer) == (pointer, 1.0, 0.0)
        )


class EarlyBranching(Plugin, Conshdlr):
    """Branches before SCIP's nonlinear handler evaluates every dense row, which costs more than the SDP.

    It holds no constraint and accepts every solution, so SCIP's own checks stay in force.
    """

    def __init__(self, rule: SdpBranchrule) -> None:
        super().__init__()
        self.rule = rule

    @guarded(SCIP_RESULT.FEASIBLE)
    def consenfops(
        self, constraints: Any, nusefulconss: int, solinfeasible: bool, objinfeasible: bool
    ) -> Result | None:
        return self.rule.branch() if self.session.owns_tree else None

    def consenfolp(self, *_: Any) -> Result:
        return {"result": SCIP_RESULT.FEASIBLE}

    consenforelax = conscheck = consenfolp

    def conslock(self, *_: Any) -> None:
        """There is no constraint to lock variables for."""
