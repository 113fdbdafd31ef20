"""SCIP's parameters for each plan. What the user has set stays, and the rest is restored after the solve."""

from pathlib import Path
from typing import Any

import numpy as np

from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.scip.settings import Parameters
from scip_gtri.solving.plan import Plan
from scip_gtri.tolerances import ABSOLUTE_GAP, FAR, PRECISE_FEASTOL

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
    # Only our own, certified propagation may shrink a node.
    "constraints/linear/propfreq": -1,
    "constraints/nonlinear/propfreq": -1,
    "constraints/nonlinear/maxproprounds": 0,
    "propagating/pseudoobj/freq": -1,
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
    "scip": {"relaxing/gtri/freq": -1, "separating/gtri/freq": -1},
}
_WAITING: dict[str, Any] = {**_BY_METHOD["scip"], "heuristics/gtri/freq": -1}
_IPOPT_OPTIONS = str(Path(__file__).parent.parent / "scip" / "ipopt.opt")
_UNSAFE = {
    "constraints/SOS1/boundcutsfreq": -1,
    "constraints/indicator/dualreductions": False,
    # If its subproblem cannot improve the incumbent by this much, it forbids all of that subproblem.
    "heuristics/clique/minimprove": 0.0,
}
_LIMITS = "limits/time", "limits/nodes", "limits/totalnodes"
_ORBITAL_REDUCTION = 2
_SAFE_SHARE = 0.9
"""Of a gap, for SCIP to stop at. The rest is for what checking a solution and paying for a bound take away."""


def lp_is_optional(parameters: Parameters) -> bool:
    return all(parameters.is_free(name) or parameters(name) == value for name, value in _OWN_TREE.items())


def absolute_gap(plan: Plan) -> float:
    """Without an LP nothing closes a gap exactly, and no relative gap closes around an optimum of zero.

    It is in the user's units. An objective that hardly varies gets less, so that its optimum still means something.
    """
    problem = plan.chain.problem
    box, (left, right, coef) = problem.box, problem.terms(0)
    width = np.append(np.where(box.finite, box.upper - box.lower, 0.0), 1.0)
    variation = plan.chain.unit * float(np.linalg.norm(coef * width[left] * width[right]))
    return ABSOLUTE_GAP * min(_SAFE_SHARE, 0.1 * variation or 1.0, plan.chain.unit)


def _aggregation_cancels(problem: Qcqp) -> bool:
    """Whether SCIP's presolve could replace a variable by a difference of far numbers, as x by 1e6 - s in x^2."""
    if not (equal := problem.is_linear & (problem.lhs == problem.rhs)).any():
        return False
    smallest, owner = problem.least_in_each(np.abs(problem.coef)), problem.owner
    far_side = (np.abs(problem.rhs) >= FAR * smallest)[owner] & problem.quadratic[problem.left]
    big_m = (np.abs(problem.coef) >= FAR * smallest[owner]) & problem.binary[problem.left]
    return bool((equal[owner] & (far_side | big_m)).any())


def restrain(parameters: Parameters, all_quadratic: bool, may_resume: bool) -> None:
    """Keep out the parts of SCIP 10 that lose optima."""
    for name, value in _UNSAFE.items():
        parameters.borrow(name, value)
    # Orbital reduction goes wrong once a solve is resumed from its root.
    allowed = parameters("misc/usesymmetry") & ~(_ORBITAL_REDUCTION * may_resume)
    # With abs in a row, every kind has lost an optimum. Without presolve, the search for symmetry can crash.
    parameters.borrow("misc/usesymmetry", allowed if all_quadratic and parameters("presolving/maxrounds") else 0)


def set_up(parameters: Parameters, plan: Plan, unit: float) -> None:
    """The user's objective is `unit` times this model's."""
    parameters.give_back("misc/usesymmetry", *_UNSAFE, *_LIMITS)
    changes = (_WAITING if plan.apart else _BY_METHOD[plan.method]) | {"nlpi/ipopt/optfile": _IPOPT_OPTIONS}
    if plan.alone or plan.apart:
        changes |= _WITHOUT_LP | {"limits/absgap": absolute_gap(plan) / unit}
    elif plan.relaxes:
        # Otherwise SCIP's nonlinear handler branches by itself and never asks our rule.
        changes["constraints/nonlinear/branching/external"] = True
    if not (plan.alone or plan.apart) and _aggregation_cancels(plan.chain.problem):
        changes["presolving/donotaggr"] = True
    for name, value in changes.items():
        parameters.borrow(name, value)
    if plan.precise:
        for name in ("misc/allowstrongdualreds", "misc/allowweakdualreds"):
            parameters.borrow(name, False)
        parameters.borrow("limits/gap", _SAFE_SHARE * parameters("limits/gap"), insist=True)
        parameters.borrow("limits/absgap", _SAFE_SHARE * absolute_gap(plan) / unit)
        for name in ("numerics/feastol", "numerics/dualfeastol"):
            parameters.borrow(name, min(parameters(name), PRECISE_FEASTOL), insist=True)
