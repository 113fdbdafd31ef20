"""SCIP's parameters for each method. What the user has set stays, and the rest is restored after the solve."""

from pathlib import Path
from typing import Any

import numpy as np

from scip_gtri.plugins.session import Session
from scip_gtri.plugins.suitability import implied_box
from scip_gtri.scip.parameters import ABSOLUTE_GAP

RELAXATION_METHODS = ("sdp", "qcr")

_HANDLERS = ("quadratic", "convex", "concave", "soc", "bilinear", "perspective", "quotient", "signomial")
_HEURISTICS = ("alns", "clique", "feasjump", "locks", "multistart", "oneopt", "shiftandpropagate", "trivial", "vbounds")
_OWN_TREE: dict[str, Any] = {"lp/solvefreq": -1, "presolving/maxrounds": 0, "misc/usesymmetry": 0}
_WITHOUT_LP: dict[str, Any] = {
    **_OWN_TREE,
    "nlp/disable": True,
    "estimation/restarts/restartpolicy": "n",
    "misc/allowstrongdualreds": False,
    "misc/allowweakdualreds": False,
    "conflict/enable": False,
    "constraints/nonlinear/propfreq": -1,
    "constraints/nonlinear/maxproprounds": 0,
    "nodeselection/bfs/stdpriority": 1_000_000,
    "nodeselection/bfs/maxplungedepth": 0,
    **{f"nlhdlr/{name}/enabled": False for name in _HANDLERS},
    **{f"heuristics/{name}/freq": -1 for name in _HEURISTICS},
}
_BY_METHOD: dict[str, dict[str, Any]] = {
    "sdp": {"separating/gtri/freq": -1},
    "qcr": {"separating/gtri/freq": -1},
    "cuts": {
        "relaxing/gtri/freq": -1,
        "heuristics/multistart/freq": -1,
        # Presolve would merge products of binaries into sums, which hides them from the separator.
        "constraints/nonlinear/reformbinprodsfac": 1,
    },
    "scip": {"relaxing/gtri/freq": -1, "separating/gtri/freq": -1, "heuristics/gtri/freq": -1},
}
_IPOPT_OPTIONS = str(Path(__file__).parent.parent / "scip" / "ipopt.opt")
STRICT_IPOPT_OPTIONS = str(Path(_IPOPT_OPTIONS).with_name("ipopt_strict.opt"))


def _absolute_gap(session: Session) -> float:
    """Without an LP nothing closes a gap exactly, and no relative gap closes around an optimum of zero."""
    box, (left, right, coef) = implied_box(session.view), session.view.problem.terms(0)
    width = np.append(np.where(box.finite, box.upper - box.lower, 0.0), 1.0)
    return min(ABSOLUTE_GAP, 1e-7 * float(np.linalg.norm(coef * width[left] * width[right])))


def set_up(session: Session, method: str, with_lp: bool) -> None:
    model = session.model
    session.give_back("misc/usesymmetry")  # which SCIP cannot switch on during a solve
    changes = _BY_METHOD[method] | {"nlpi/ipopt/optfile": _IPOPT_OPTIONS}
    if not with_lp:
        changes |= _WITHOUT_LP | {"limits/absgap": _absolute_gap(session)}
    if model.getParam("presolving/maxrounds") == 0:
        changes["misc/usesymmetry"] = 0  # SCIP 10 can crash looking for symmetry without presolve
    for name, value in changes.items():
        session.borrow(name, value)
    session.uses_relaxation = method in RELAXATION_METHODS
    if session.uses_relaxation:
        session.method = method
    session.owns_tree = not with_lp and all(model.getParam(name) == value for name, value in _OWN_TREE.items())
