"""Including all plugins in a model."""

from dataclasses import dataclass, field
from functools import partial

import pyscipopt
from pyscipopt import SCIP_HEURTIMING, SCIP_STAGE

from scip_gtri.errors import InputError
from scip_gtri.plugins.branch import SdpBranchrule
from scip_gtri.plugins.control import CheckIn, Enforcer, Events, LastCheck
from scip_gtri.plugins.heur import IpoptHeur
from scip_gtri.plugins.hosting import Hosting
from scip_gtri.plugins.model import Model, include
from scip_gtri.plugins.relax import SdpRelax
from scip_gtri.plugins.sepa import GeneralTriangleSepa
from scip_gtri.scip.extraction import OUR_HANDLER, OUR_LAST_HANDLER
from scip_gtri.support.tolerances import DEFAULT_GAP
from scip_gtri.trees.session import Session


@dataclass(frozen=True)
class Installation:
    """The plugins that `install` added. Each has `statistics`."""

    relaxator: SdpRelax
    branchrule: SdpBranchrule
    separator: GeneralTriangleSepa
    heuristic: IpoptHeur
    _events: Events = field(repr=False)

    @property
    def method(self) -> str:
        """The method that the last solve ended with."""
        return self._events.method


def _include_plugins(session: Session) -> Installation:
    model = session.model
    if model.getStage() != SCIP_STAGE.PROBLEM:
        raise InputError("plugins can be added only before solving; call model.freeTransform() first")
    for name in ("relaxing/gtri/freq", "separating/gtri/freq", "heuristics/gtri/freq", "branching/gtri/priority"):
        if session.scip.has_parameter(name):
            raise InputError(
                "the model already has a plugin of scip-gtri; either include plugins one by one or call install"
            )
    plugins = Installation(SdpRelax(), SdpBranchrule(), GeneralTriangleSepa(), IpoptHeur(), events := Events())
    include(model, "includeRelax", plugins.relaxator)
    include(model, "includeBranchrule", plugins.branchrule)
    include(model, "includeSepa", plugins.separator)
    include(model, "includeHeur", plugins.heuristic)
    model.includeEventhdlr(events, "gtri-events", "begins the solve and reports progress")
    often = SCIP_HEURTIMING.BEFORENODE | SCIP_HEURTIMING.DURINGLPLOOP
    pyscipopt.Model.includeHeur(
        model, CheckIn(), "gtri-turns", "gives other methods turns", "G", 9999, timingmask=often
    )
    session.open_run = partial(Hosting.begin, new_session=new_session, include_all=include_all)
    enforcer = Enforcer(plugins.branchrule)
    priorities = {"enfopriority": 1000, "chckpriority": -9_999_999, "maxprerounds": 0}
    model.includeConshdlr(enforcer, OUR_HANDLER, "branches on the SDP", **priorities, needscons=False)
    session.scip.declare_harmless(OUR_HANDLER, enforcer.on_copy)
    priorities |= {"enfopriority": -9_999_999, "chckpriority": 9_999_999}
    model.includeConshdlr(LastCheck(), OUR_LAST_HANDLER, "splits where rounding fails", **priorities, needscons=False)
    session.scip.declare_harmless(OUR_LAST_HANDLER, lambda: None)
    return plugins


def include_all(session: Session) -> Installation:
    """Unless the model has them already."""
    if session.installation is None:
        session.installation = _include_plugins(session)
        session.parameters.prefer("limits/gap", DEFAULT_GAP)
    installation: Installation = session.installation
    return installation


def new_session() -> Session:
    """An empty, quiet model of our own with the plugins."""
    model = Model()
    model.hideOutput()
    include_all(session := Session.of(model))
    session.is_ours = True
    return session
