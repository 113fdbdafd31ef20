"""Whether MOSEK can run here. Importing this loads no solver."""

from functools import cache
from typing import Any

from scip_gtri.errors import InputError

_LICENCE_CODES = range(1000, 1030)
_ALTERNATIVE = "The back ends admm (the default) and clarabel need no licence."


def _load_mosek() -> Any:
    import mosek

    return mosek


@cache
def mosek_obstacle() -> str:
    """Why MOSEK cannot solve here, or nothing."""
    try:
        mosek = _load_mosek()
    except ImportError:
        return (
            "MOSEK is not installed. Install scip-gtri with the extra [mosek], and get a licence, "
            f"free for academic use, at https://www.mosek.com/license/request/. {_ALTERNATIVE}"
        )
    try:
        with mosek.Task() as task:
            # An SDP needs the licence feature PTON, which an LP does not. This one is: minimise trace X, X[1, 0] = 1.
            task.appendbarvars([2])
            task.putbarcblocktriplet([0, 0], [0, 1], [0, 1], [1.0, 1.0])
            task.appendcons(1)
            task.putbarablocktriplet([0], [0], [1], [0], [0.5])
            task.putconbound(0, mosek.boundkey.fx, 1.0, 1.0)
            task.optimize()
    except mosek.Error as error:
        if int(error.errno) not in _LICENCE_CODES:
            raise
        return (
            f"MOSEK has no valid licence for SDPs, which need its features PTS and PTON (its code {int(error.errno)}). "
            "Get one, free for academic use, at "
            f"https://www.mosek.com/license/request/ and save it as ~/mosek/mosek.lic. {_ALTERNATIVE}"
        )
    return ""


def require(backend: str, oracle: str) -> None:
    """Refuse at once a back end that cannot run."""
    if (backend == "mosek" or (backend == "bundle" and oracle == "mosek")) and (reason := mosek_obstacle()):
        raise InputError(reason)
