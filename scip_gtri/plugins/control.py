"""The plugins that only `install` adds: they begin the solve, let it pause, and check what SCIP would accept."""

import math
from typing import Any

from pyscipopt import SCIP_EVENTTYPE, SCIP_RESULT, SCIP_STAGE, Conshdlr, Eventhdlr, Heur

from scip_gtri.methods.lp import PlainScip
from scip_gtri.plugins.base import Plugin, Result, guarded
from scip_gtri.plugins.branch import SdpBranchrule
from scip_gtri.problem.structure import is_large
from scip_gtri.scip.host import Host
from scip_gtri.trees.rays import RayMonitor
from scip_gtri.trees.rounding import split_if_rounding_fails

_EVENTS = SCIP_EVENTTYPE.NODESOLVED | SCIP_EVENTTYPE.BESTSOLFOUND


class Events(Plugin, Eventhdlr):
    """Passes new solutions and bounds on at once, where somebody is waiting for them."""

    last_method = "scip"

    @property
    def method(self) -> str:
        """The method with the best bound, in the solve that is under way or else in the last."""
        run = self.session.active
        return self.last_method if run is None else run.state.leader.method

    @guarded()
    def eventinit(self) -> None:
        run, hosting = self.session.run, self.session.hosting
        self._state, self._rays = run.state, RayMonitor(run)
        # A large solve may have to be left behind, and its state is then all that remains of it.
        self._reports = (run.state.on_progress is not None or is_large(run.problem)) and not (hosting and hosting.waits)
        if self._reports:
            self.model.catchEvent(_EVENTS | SCIP_EVENTTYPE.DUALBOUNDIMPROVED, self)
        elif self._rays.is_needed or hosting is not None:
            self.model.catchEvent(_EVENTS, self)

    def eventexit(self) -> None:
        if hasattr(self, "_state"):
            self.last_method = self._state.leader.method
            del self._state, self._rays
        if self.session.hosting is not None:
            self.session.hosting.close()
        self.session.end_solve()

    @guarded()
    def eventexec(self, event: Any) -> None:
        run, improved = self.session.run, event.getType() == SCIP_EVENTTYPE.BESTSOLFOUND
        if self._reports and improved:
            run.solutions.publish()
        elif self._reports and (run.state.progress_is_due or run.view.standing.bound == -math.inf):
            run.report()
        self._rays.look(improved)
        if event.getType() & SCIP_EVENTTYPE.NODESOLVED and self.session.hosting is not None:
            self.session.hosting.after_node()


class CheckIn(Plugin, Heur):
    """Runs between nodes and between LPs, where SCIP lets a plugin solve other models and submit solutions."""

    @guarded()
    def heurexec(self, heurtiming: int, nodeinfeasible: bool) -> None:
        if self.session.hosting is not None:
            self.session.hosting.look_for_rows()
        self.session.on_check_in()


class LastCheck(Plugin, Conshdlr):
    """Holds no constraint. It sees an LP solution that all of SCIP's handlers accept, before that closes its node.

    It is also the first to see each point that SCIP checks, and so learns of the user's starting solutions.
    """

    @guarded(SCIP_RESULT.FEASIBLE)
    def consenfolp(self, constraints: Any, nusefulconss: int, solinfeasible: bool) -> Result | None:
        result = None if solinfeasible else split_if_rounding_fails(self.session.run)
        return None if result is None else {"result": result}

    @guarded(SCIP_RESULT.FEASIBLE)
    def conscheck(self, constraints: Any, solution: Any, *_: Any) -> None:
        if not self.session.is_ours and self.model.getStage() == SCIP_STAGE.TRANSFORMED:
            self.session.starts.append(Host(self.model, self.model.getVars()).values(solution))

    def consenfops(self, *_: Any) -> Result:
        return {"result": SCIP_RESULT.FEASIBLE}

    consenforelax = consenfops

    def conslock(self, *_: Any) -> None:
        """There is no constraint to lock variables for."""


class Enforcer(Plugin, Conshdlr):
    """Holds no constraint. Where SCIP has no LP it branches, before SCIP's handlers evaluate every dense row."""

    def __init__(self, rule: SdpBranchrule) -> None:
        super().__init__()
        self.rule = rule

    def on_copy(self) -> None:
        """Copies for a concurrent solve or an IIS get none of our plugins, so they must get SCIP's own settings."""
        hosting = self.session.hosting
        if self.model.getStage() == SCIP_STAGE.SOLVED:
            self.session.parameters.give_back("misc/usesymmetry")  # SCIP refuses to change that one now
        if hosting is not None and self.model.getStage() in (SCIP_STAGE.TRANSFORMED, SCIP_STAGE.PRESOLVED):
            hosting.switch_to_lp(
                PlainScip, "the model is being copied, as for a concurrent solve, and our plugins are not"
            )

    @guarded()
    def consinitpre(self, constraints: Any) -> None:
        if self.session.hosting is not None:
            self.session.hosting.begin_presolve()

    @guarded(SCIP_RESULT.INFEASIBLE)
    def consenfops(self, constraints: Any, nusefulconss: int, solinfeasible: bool, objinfeasible: bool) -> Result:
        run = self.session.run
        if self.session.hosting is not None and self.session.hosting.waits:  # a limit has come between two turns
            run.host.scip.add_child([])
            return {"result": SCIP_RESULT.BRANCHED}
        result = self.session.tree.branch(self.rule.statistics) if not run.plan.uses_lp else None
        return {"result": result or SCIP_RESULT.FEASIBLE}

    def consenfolp(self, *_: Any) -> Result:
        return {"result": SCIP_RESULT.FEASIBLE}

    consenforelax = consenfolp

    @guarded(SCIP_RESULT.INFEASIBLE)
    def conscheck(self, constraints: Any, solution: Any, *_: Any) -> Result:
        run = self.session.active
        return {
            "result": SCIP_RESULT.FEASIBLE
            if run is None or run.solutions.accepts(solution, run.plan)
            else SCIP_RESULT.INFEASIBLE
        }

    def conslock(self, *_: Any) -> None:
        """There is no constraint to lock variables for."""
