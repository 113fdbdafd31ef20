"""Nonconvex QCQPs solved to proven global optimality inside SCIP.

The names below are the public interface; every submodule is private, but for `pyomo`, `cvxpy` and `dimod`,
which connect those tools when they are imported.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from scip_gtri.api.installation import add_parameters, install
    from scip_gtri.api.reading import read
    from scip_gtri.api.root import Reformulation, reformulate, root_bound
    from scip_gtri.api.solving import solve
    from scip_gtri.errors import InputError, InputWarning
    from scip_gtri.modelling.conflicts import iis
    from scip_gtri.modelling.qp import solve_qp
    from scip_gtri.plugins.branch import SdpBranchrule
    from scip_gtri.plugins.heur import IpoptHeur
    from scip_gtri.plugins.installing import Installation
    from scip_gtri.plugins.model import Model
    from scip_gtri.plugins.relax import QcrRelax, SdpRelax
    from scip_gtri.plugins.sepa import GeneralTriangleSepa
    from scip_gtri.proof.verifying import Verification, verify
    from scip_gtri.result import Progress, Result, Status

__version__ = "0.3.0"

__all__ = [
    "GeneralTriangleSepa",
    "InputError",
    "InputWarning",
    "Installation",
    "IpoptHeur",
    "Model",
    "Progress",
    "QcrRelax",
    "Reformulation",
    "Result",
    "SdpBranchrule",
    "SdpRelax",
    "Status",
    "Verification",
    "add_parameters",
    "iis",
    "install",
    "read",
    "reformulate",
    "root_bound",
    "solve",
    "solve_qp",
    "verify",
]

_HOMES = {
    "api.solving": "solve",
    "errors": "InputError InputWarning",
    "api.installation": "add_parameters install",
    "plugins.installing": "Installation",
    "plugins.model": "Model",
    "plugins.branch": "SdpBranchrule",
    "plugins.heur": "IpoptHeur",
    "plugins.relax": "QcrRelax SdpRelax",
    "plugins.sepa": "GeneralTriangleSepa",
    "proof.verifying": "Verification verify",
    "modelling.conflicts": "iis",
    "modelling.qp": "solve_qp",
    "api.reading": "read",
    "result": "Progress Result Status",
    "api.root": "Reformulation reformulate root_bound",
}


def __getattr__(name: str) -> Any:
    """Each name loads on first use, so that the checker of proofs runs without SCIP."""
    for module, names in _HOMES.items():
        if name in names.split():
            value = globals()[name] = getattr(import_module(f"scip_gtri.{module}"), name)
            return value
    raise AttributeError(f"module 'scip_gtri' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
