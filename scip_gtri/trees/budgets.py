"""Budgets for SCIP's root, so that no one propagator, separator or heuristic eats the run.

SCIP's own limits count rounds and iterations, whatever they cost. Ours shrink them as the model grows, and leave a
small model as it is. They count no seconds, so runs repeat.
"""

from typing import Any

from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.problem.structure import is_sparse_and_mixed

SMALL_TERMS = 400
"""Up to this many terms, no part of SCIP takes long."""
_SLOW_NLP_TERMS = 8000
"""With more, one call of SCIP's Ipopt can take seconds, whatever its limit."""
_WITH_IPOPT = "subnlp", "nlpdiving"
_SLOW_OBBT_TERMS = 2000
"""With more, OBBT's many short LPs take seconds whatever its limit, and beside integers branching gains more."""
_WITH_SUBPROBLEMS = "rens", "gins", "clique", "locks", "vbounds"
_REPLACED = "multistart", "mpec"
"""Heuristics whose single call can take many seconds, and whose ideas the portfolio has."""


def root_budgets(problem: Qcqp, has_portfolio: bool) -> dict[str, Any]:
    if not problem.quadratic.any():
        return {}
    if (share := SMALL_TERMS / max(len(problem.coef), 1)) >= 1 or not is_sparse_and_mixed(problem):
        return {}
    budgets: dict[str, Any] = {
        "propagating/obbt/itlimitfactor": 10 * share**1.5,
        "propagating/obbt/itlimitfactorbilin": 3 * share**1.5,
        "propagating/obbt/minitlimit": round(5000 * share),
        "propagating/probing/maxuseless": round(max(1000 * share, 50)),
        "separating/aggregation/maxroundsroot": round(2 + 15 * share),
        "separating/aggregation/maxtriesroot": 300,
        "branching/relpscost/initcand": round(10 + 90 * share),
        "separating/maxroundsroot": round(10 + 60 * share),
    }
    for name in _WITH_SUBPROBLEMS:
        nodes = round(500 * share)
        budgets |= {f"heuristics/{name}/{limit}": nodes for limit in ("nodesofs", "maxnodes")}
        budgets[f"heuristics/{name}/minnodes"] = nodes // 2
    if problem.has_integers and len(problem.coef) > _SLOW_OBBT_TERMS:
        budgets["propagating/obbt/freq"] = -1
    if has_portfolio:
        budgets |= {} if problem.has_integers else {"heuristics/undercover/freq": -1}
        budgets |= {f"heuristics/{name}/freq": -1 for name in _REPLACED}
        budgets |= {f"heuristics/{name}/freq": -1 for name in _WITH_IPOPT if len(problem.coef) > _SLOW_NLP_TERMS}
        budgets["heuristics/nlpdiving/maxnlpiterabs"] = round(200 * share)
    return budgets
