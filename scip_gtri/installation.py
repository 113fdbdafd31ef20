"""Adding all plugins to a model."""

from dataclasses import dataclass, field

import pyscipopt
from pyscipopt import SCIP_HEURTIMING, SCIP_STAGE

from scip_gtri.arguments import check_kinds
from scip_gtri.errors import InputError
from scip_gtri.formats.settings import Settings, load
from scip_gtri.model import Model, include
from scip_gtri.plugins.branch import SdpBranchrule
from scip_gtri.plugins.director import Director, Enforcer, LastCheck, Referee
from scip_gtri.plugins.heur import IpoptHeur
from scip_gtri.plugins.relax import SdpRelax
from scip_gtri.plugins.sepa import GeneralTriangleSepa
from scip_gtri.relaxation.availability import require
from scip_gtri.scip.extraction import OUR_HANDLER, OUR_LAST_HANDLER
from scip_gtri.solving.session import Session
from scip_gtri.tolerances import DEFAULT_GAP


@dataclass(frozen=True)
class Installation:
    """The plugins that `install` added. Each has `statistics`."""

    relaxator: SdpRelax
    branchrule: SdpBranchrule
    separator: GeneralTriangleSepa
    heuristic: IpoptHeur
    _session: Session = field(repr=False)

    @property
    def method(self) -> str:
        """The method that the last solve ended with."""
        return self._session.method


def _include_plugins(session: Session) -> Installation:
    model = session.model
    if model.getStage() != SCIP_STAGE.PROBLEM:
        raise InputError("plugins can be added only before solving; call model.freeTransform() first")
    for name in ("relaxing/gtri/freq", "separating/gtri/freq", "heuristics/gtri/freq", "branching/gtri/priority"):
        if session.scip.has_parameter(name):
            raise InputError(
                "the model already has a plugin of scip-gtri; either include plugins one by one or call install"
            )
    plugins = Installation(SdpRelax(), SdpBranchrule(), GeneralTriangleSepa(), IpoptHeur(), session)
    include(model, "includeRelax", plugins.relaxator)
    include(model, "includeBranchrule", plugins.branchrule)
    include(model, "includeSepa", plugins.separator)
    include(model, "includeHeur", plugins.heuristic)
    director, enforcer = Director(new_session), Enforcer(plugins.branchrule)
    model.includeEventhdlr(director, "gtri-director", "starts the plan and reports progress")
    often = SCIP_HEURTIMING.BEFORENODE | SCIP_HEURTIMING.DURINGLPLOOP
    pyscipopt.Model.includeHeur(
        model, Referee(director), "gtri-referee", "gives other methods a try", "G", 9999, timingmask=often
    )
    priorities = {"enfopriority": 1000, "chckpriority": -9_999_999, "maxprerounds": 0}
    model.includeConshdlr(enforcer, OUR_HANDLER, "branches on the SDP", **priorities, needscons=False)
    session.scip.declare_harmless(OUR_HANDLER, enforcer.on_copy)
    priorities["enfopriority"] = -9_999_999
    model.includeConshdlr(LastCheck(), OUR_LAST_HANDLER, "splits where rounding fails", **priorities, needscons=False)
    session.scip.declare_harmless(OUR_LAST_HANDLER, lambda: None)
    return plugins


def new_session() -> Session:
    """An empty, quiet model of our own with the plugins."""
    model = Model()
    model.hideOutput()
    install(model)
    return Session.of(model)


def install(
    model: pyscipopt.Model,
    *,
    method: str | None = None,
    backend: str | None = None,
    gap: float | None = None,
    time_limit: float | None = None,
    node_limit: int | None = None,
    seed: int | None = None,
    settings: Settings | None = None,
) -> Installation:
    """Add the plugins to `model`; then call `model.optimize()`. Calling it again only changes the options.

    The method is chosen when the solve begins, so the model may still change. `settings` is a
    `.set` file, a preset's name or a dictionary, and the other arguments override it. If no gap is
    given and the model's is zero, it becomes 1e-4: SCIP then ends with the status "gaplimit".
    """
    check_kinds(time_limit=time_limit, settings=settings)
    session = Session.of(model)
    if session.installation is None:
        session.installation = _include_plugins(session)
        session.parameters.prefer("limits/gap", DEFAULT_GAP)
    session.leave_signals_to_the_main_thread()
    options = {
        "gtri/method": method,
        "relaxing/gtri/backend": backend,
        "limits/gap": gap,
        "limits/time": None if time_limit is None else min(time_limit, model.infinity()),
        "limits/totalnodes": node_limit,
        "randomization/randomseedshift": seed,
    }
    session.parameters.apply(load(settings) | {name: value for name, value in options.items() if value is not None})
    require(session.parameters("relaxing/gtri/backend"), session.parameters("relaxing/gtri/oracle"))
    installation: Installation = session.installation
    return installation
