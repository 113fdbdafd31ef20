"""The conflict of an infeasible model, from any of the tools that we take models from."""

import os
from contextlib import closing
from importlib import import_module
from typing import Any, TextIO

import pyscipopt

from scip_gtri.api.arguments import check_kinds, echo_to
from scip_gtri.api.conflicts import Conflict, find_conflict
from scip_gtri.api.reading import load
from scip_gtri.api.solving import Solve
from scip_gtri.api.variants import Variants
from scip_gtri.errors import InputError
from scip_gtri.formats.settings import Settings
from scip_gtri.problem.problem import Problem

_TOOLS = "pyomo", "cvxpy", "dimod"


def _load_adapter(tool: str) -> Any:
    return import_module(f"scip_gtri.{tool}")


def _source(model: Any) -> Problem | pyscipopt.Model:
    if isinstance(model, str | os.PathLike):
        return load(model)
    if isinstance(model, Problem | pyscipopt.Model):
        return model
    packages = {kind.__module__.partition(".")[0] for kind in type(model).__mro__}
    for tool in packages.intersection(_TOOLS):
        problem: Problem = _load_adapter(tool).builder_of(model).problem(moves_bounds=False)
        return problem
    raise InputError(
        f"iis takes a file's path, or a model of PySCIPOpt, Pyomo, CVXPY or dimod, not {type(model).__name__}"
    )


def iis(
    model: Any, *, time_limit: float | None = None, settings: Settings | None = None, log: bool | TextIO = False
) -> Conflict:
    """Find an irreducible infeasible set of rows and bounds. The model is left as it is.

    It is a file, or a model of PySCIPOpt, Pyomo, CVXPY or dimod. After `time_limit` seconds the set is
    still infeasible, but may not be irreducible. `log` shows the progress, on standard output or a stream.
    """
    check_kinds(time_limit=time_limit, settings=settings)
    echo, variants = echo_to(log), Variants(_source(model))
    with closing(Solve(None, time_limit=time_limit, settings=settings)) as solve:
        return find_conflict(variants, solve, echo or (lambda line: None))
