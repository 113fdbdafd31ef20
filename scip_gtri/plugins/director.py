"""The plugins that only `install` adds: they start the plan, and keep it on course."""

from typing import Any

from pyscipopt import SCIP_EVENTTYPE, SCIP_RESULT, SCIP_STAGE, Conshdlr, Eventhdlr, Heur

from scip_gtri.plugins.base import Plugin, Result, guarded
from scip_gtri.plugins.branch import SdpBranchrule
from scip_gtri.solving.apart import NewSession
from scip_gtri.solving.contest import Contest
from scip_gtri.solving.monitor import Monitor
from scip_gtri.solving.rounding import split_if_rounding_fails

_EVENTS = SCIP_EVENTTYPE.NODESOLVED | SCIP_EVENTTYPE.BESTSOLFOUND


class Director(Plugin, Eventhdlr):
    def __init__(self, new_session: NewSession) -> None:
        super().__init__()
        self.new_session = new_session

    @guarded()
    def eventinit(self) -> None:
        run = self.session.run
        self.monitor, self.contest = Monitor(run), Contest(self.session, self.new_session)
        if run.hooks.progress is not None:
            self.model.catchEvent(_EVENTS | SCIP_EVENTTYPE.DUALBOUNDIMPROVED, self)
        elif self.monitor.seeks_rays or self.contest.challenges:
            self.model.catchEvent(_EVENTS, self)

    def eventexit(self) -> None:
        if hasattr(self, "contest"):
            self.contest.close()
        self.session.end_solve()

    @guarded()
    def eventexec(self, event: Any) -> None:
        improved = event.getType() == SCIP_EVENTTYPE.BESTSOLFOUND
        if improved:
            self.session.run.announce()
        self.monitor.report(improved)
        self.monitor.look_for_ray(improved)
        if event.getType() & SCIP_EVENTTYPE.NODESOLVED:
            self.contest.after_node()


class Referee(Plugin, Heur):
    """Runs between nodes and between LPs, where SCIP lets a plugin solve other models and submit solutions."""

    def __init__(self, director: Director) -> None:
        super().__init__()
        self.director = director

    @guarded()
    def heurexec(self, heurtiming: int, nodeinfeasible: bool) -> None:
        self.director.monitor.look_for_rows()
        self.director.contest.check_in()


class LastCheck(Plugin, Conshdlr):
    """Holds no constraint. It sees an LP solution that all of SCIP's handlers accept, before that closes its node."""

    @guarded(SCIP_RESULT.FEASIBLE)
    def consenfolp(self, constraints: Any, nusefulconss: int, solinfeasible: bool) -> Result | None:
        result = None if solinfeasible else split_if_rounding_fails(self.session.run)
        return None if result is None else {"result": result}

    def conscheck(self, *_: Any) -> Result:
        return {"result": SCIP_RESULT.FEASIBLE}

    consenfops = consenforelax = conscheck

    def conslock(self, *_: Any) -> None:
        """There is no constraint to lock variables for."""


class Enforcer(Plugin, Conshdlr):
    """Holds no constraint. Where SCIP has no LP it branches, before SCIP's handlers evaluate every dense row."""

    def __init__(self, rule: SdpBranchrule) -> None:
        super().__init__()
        self.rule = rule

    def on_copy(self) -> None:
        """Copies for a concurrent solve get none of our plugins, so they must get SCIP's own settings."""
        run = self.session.active
        if run is not None and self.model.getStage() in (SCIP_STAGE.TRANSFORMED, SCIP_STAGE.PRESOLVED):
            run.fall_back("scip", "the model is being copied, as for a concurrent solve, and our plugins are not")

    @guarded()
    def consinitpre(self, constraints: Any) -> None:
        self.session.begin_presolve()

    @guarded(SCIP_RESULT.INFEASIBLE)
    def consenfops(self, constraints: Any, nusefulconss: int, solinfeasible: bool, objinfeasible: bool) -> Result:
        run = self.session.run
        if run.plan.apart:  # a limit has come between two turns
            run.host.scip.add_child([])
            return {"result": SCIP_RESULT.BRANCHED}
        result = self.session.tree.branch(self.rule.statistics) if run.plan.alone else None
        return {"result": result or SCIP_RESULT.FEASIBLE}

    def consenfolp(self, *_: Any) -> Result:
        return {"result": SCIP_RESULT.FEASIBLE}

    consenforelax = consenfolp

    @guarded(SCIP_RESULT.INFEASIBLE)
    def conscheck(self, constraints: Any, solution: Any, *_: Any) -> Result:
        run = self.session.active
        return {"result": SCIP_RESULT.FEASIBLE if run is None or run.accepts(solution) else SCIP_RESULT.INFEASIBLE}

    def conslock(self, *_: Any) -> None:
        """There is no constraint to lock variables for."""
