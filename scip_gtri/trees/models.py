"""The SCIP models in which the methods of one solve keep their trees, and the search state that begins with them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyscipopt

from scip_gtri.presolve.catalogue import switched_off
from scip_gtri.presolve.step import Context
from scip_gtri.scip.settings import Parameters
from scip_gtri.search.limits import Limits
from scip_gtri.search.original import Original
from scip_gtri.search.state import SearchState
from scip_gtri.search.structure import Structure
from scip_gtri.search.verdict import GapLimits
from scip_gtri.trees.session import Session
from scip_gtri.trees.setups import lp_is_optional

NewSession = Callable[[], Session]
"""Gives an empty, quiet model with our plugins installed."""

_SCIP_LIMITS = {
    **{f"limits/{name}": -1 for name in ("stallnodes", "solutions", "bestsol", "restarts")},
    **dict.fromkeys(("limits/primal", "limits/dual"), 1e99),
}
"""The limits that only the first tree of a solve keeps, with the values that switch them off."""
NOT_INHERITED = {**_SCIP_LIMITS, **dict.fromkeys(("visual/vbcfilename", "visual/bakfilename"), "-")}


class Models:
    """All take their settings from the first, which has the user's."""

    def __init__(self, first: Session, new_session: NewSession) -> None:
        self.first, self.new_session = first, new_session
        self.spare: Session | None = first if first.is_ours else None
        """The model that the next method gets, instead of a new one."""
        self._made: list[Session] = []

    def take(self, uses_lp: bool = True) -> Session:
        session, self.spare = self.spare, None
        if session is None:
            self._made.append(session := self.new_session())
            session.parameters.inherit(self.first.parameters, NOT_INHERITED)
        return session

    def take_first(self, uses_lp: bool = True) -> Session:
        """For a problem that only the user's model can express to SCIP."""
        if not uses_lp:
            return self.take()
        if self.spare is None and self.first.model.getStage() != pyscipopt.SCIP_STAGE.PROBLEM:
            self.first.model.freeTransform()
        self.spare = None
        return self.first

    def free(self) -> None:
        """Now, rather than when Python collects them."""
        while self._made:
            self._made.pop().model.free()
        if self.first.is_ours:
            self.first.model.free()

    def new_state(self, original: Original, limits: Limits) -> SearchState:
        parameters = self.first.parameters
        is_ours = original.is_pure and lp_is_optional(parameters)
        context = Context(
            may_drop_optima=is_ours and parameters.users_value("misc/allowstrongdualreds"),
            may_move=original.is_pure,
            stopped=limits.stopped,
            loading=limits.loading,
            switched_off=switched_off(parameters),
        )
        context = replace(context, max_order=min(parameters("relaxing/gtri/maxorder"), context.max_order))
        has_limits = not all(map(self.first.scip.is_default, _SCIP_LIMITS))
        structure = Structure(original, parameters.users_value, context, lp_is_optional(parameters), has_limits)
        sense = -1.0 if self.first.model.getObjectiveSense() == "maximize" else 1.0
        objective_limit = self.first.scip.number(sense * self.first.model.getObjlimit())
        take = self.take if original.is_pure else self.take_first
        return SearchState(structure, limits, gaps_of(parameters), take, node_limit_of(parameters), objective_limit)


def limits_of(parameters: Parameters) -> Limits:
    return Limits(parameters.users_value("limits/time"), by_cpu=parameters("timing/clocktype") == 1)


def gaps_of(parameters: Parameters) -> GapLimits:
    return GapLimits(parameters.users_value("limits/gap"), parameters.users_value("limits/absgap"))


def node_limit_of(parameters: Parameters) -> float:
    limits = map(parameters.users_value, ("limits/nodes", "limits/totalnodes"))
    return min((limit for limit in limits if limit >= 0), default=np.inf)
