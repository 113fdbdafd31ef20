"""SCIP's parameters for each plan. What the user has set stays, and the rest is restored after the solve."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.scip.settings import Parameters
from scip_gtri.search.method import Plan
from scip_gtri.search.view import SAFE_SHARE, View
from scip_gtri.support.tolerances import FAR, PRECISE_FEASTOL
from scip_gtri.trees.budgets import root_budgets

_HANDLERS = ("quadratic", "convex", "concave", "soc", "bilinear", "perspective", "quotient", "signomial")
_HEURISTICS = ("alns", "clique", "feasjump", "locks", "multistart", "oneopt", "shiftandpropagate", "trivial", "vbounds")
_OWN_TREE: dict[str, Any] = {"lp/solvefreq": -1, "presolving/maxrounds": 0, "misc/usesymmetry": 0}
_WITHOUT_LP: dict[str, Any] = {
    **_OWN_TREE,
    "nlp/disable": True,
    "estimation/restarts/restartpolicy": "n",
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
_IPOPT_OPTIONS = str(Path(__file__).parent.parent / "scip" / "ipopt.opt")
_UNSAFE = {
    "constraints/SOS1/boundcutsfreq": -1,
    "constraints/indicator/dualreductions": False,
    # If its subproblem cannot improve the incumbent by this much, it forbids all of that subproblem.
    "heuristics/clique/minimprove": 0.0,
}
_KEPT = "misc/usesymmetry", "misc/catchctrlc", "limits/time", "limits/nodes", "limits/totalnodes", *_UNSAFE
"""These stay borrowed when the plan changes."""
_ORBITAL_REDUCTION = 2
"""Its bit in `misc/usesymmetry`."""


def lp_is_optional(parameters: Parameters) -> bool:
    return all(parameters.is_free(name) or parameters(name) == value for name, value in _OWN_TREE.items())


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


def set_up(parameters: Parameters, plan: Plan, settings: Mapping[str, Any], is_pure: bool = True) -> None:
    """`settings` are the method's own. Unless the model `is_pure`, our search cannot stand in for SCIP's."""
    parameters.give_back(*_KEPT)
    changes = {"nlpi/ipopt/optfile": _IPOPT_OPTIONS, **settings}
    if not plan.uses_lp:
        changes |= _WITHOUT_LP
    else:
        changes |= root_budgets(plan.chain.searched, is_pure and parameters("heuristics/gtri/freq") >= 0)
        changes |= {"presolving/donotaggr": True} if _aggregation_cancels(plan.chain.problem) else {}
    for name in ("misc/allowstrongdualreds", "misc/allowweakdualreds") if plan.precise or not plan.uses_lp else ():
        parameters.borrow(name, False, insist=not plan.uses_lp)  # they would take a model without rows at its word
    for name, value in changes.items():
        parameters.borrow(name, value)
    for name in ("numerics/feastol", "numerics/dualfeastol") if plan.precise else ():
        parameters.borrow(name, min(parameters(name), PRECISE_FEASTOL), insist=True)


def let_us_branch(parameters: Parameters) -> None:
    """Otherwise SCIP's nonlinear handler branches by itself and never asks a rule."""
    parameters.borrow("constraints/nonlinear/branching/external", True)


def set_gaps(parameters: Parameters, plan: Plan, view: View, share: float = 1.0) -> None:
    """Have SCIP stop at this share of the solve's gap limits."""
    share *= SAFE_SHARE if plan.precise else 1.0
    relative, absolute, _ = view.gaps
    insists_on_zero = not parameters.is_free("limits/absgap") and not parameters.users_value("limits/absgap")
    if not (absolute or insists_on_zero) and (plan.precise or not plan.uses_lp):
        absolute = view.least_gap
    for name, value in (("limits/gap", share * relative), ("limits/absgap", share * absolute)):
        if parameters(name) != value:
            parameters.borrow(name, value, insist=True)
