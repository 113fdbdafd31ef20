"""Adding all plugins to a model, with the options of a solve."""

import os

import pyscipopt

from scip_gtri.api.arguments import check_kinds
from scip_gtri.formats.settings import Settings, load
from scip_gtri.formats.writing import write_problem
from scip_gtri.plugins.installing import Installation, include_all
from scip_gtri.relaxation.backends.availability import require
from scip_gtri.scip import parameters
from scip_gtri.scip.extraction import extract
from scip_gtri.trees.session import Session


def add_parameters(model: pyscipopt.Model) -> None:
    """Make our parameters known to a model, so that `setParam` and `readParams` reach them."""
    parameters.add_parameters(model)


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
    write: str | os.PathLike[str] | None = None,
) -> Installation:
    """Add the plugins to `model`; then call `model.optimize()`. Calling it again only changes the options.

    The method is chosen when the solve begins, so the model may still change. `settings` is a
    `.set` file, a preset's name or a dictionary, and the other arguments override it. If no gap is
    given and the model's is zero, it becomes 1e-4: SCIP then ends with the status "gaplimit".
    `write` saves the model as it is now, as an LP or MPS file.
    """
    check_kinds(time_limit=time_limit, settings=settings, write=write)
    if write is not None:
        write_problem(extract(model), write)
    session = Session.of(model)
    installation = include_all(session)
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
    return installation
