"""Incumbents from local solves."""

from typing import Any, ClassVar

from pyscipopt import SCIP_HEURTIMING, SCIP_LPSOLSTAT, SCIP_RESULT, Heur

from scip_gtri.plugins.base import NAME, Plugin, Result, guarded
from scip_gtri.problem.structure import is_large
from scip_gtri.trees.budgets import SMALL_TERMS

_AFTER_AN_LP = ~(SCIP_HEURTIMING.BEFOREPRESOL | SCIP_HEURTIMING.BEFORENODE)


class IpoptHeur(Plugin, Heur):
    """Runs Ipopt from the relaxation's point and from random roundings of it, with integers fixed.

    It follows the SDP where there is one, and SCIP's LP otherwise. On a sparse model it runs a
    portfolio of searches instead. Its budget counts work, not seconds, so runs repeat. Keyword
    arguments are the parameters under `heuristics/gtri/`.
    """

    section = "heuristics"
    defaults: ClassVar[dict[str, Any]] = {
        "name": NAME,
        "desc": "Ipopt from relaxed and randomly rounded points",
        "dispchar": "I",
        "priority": 10000,
        "freq": 1,
        "timingmask": SCIP_HEURTIMING.BEFOREPRESOL
        | SCIP_HEURTIMING.BEFORENODE
        | SCIP_HEURTIMING.DURINGLPLOOP
        | SCIP_HEURTIMING.AFTERLPNODE,
    }

    @guarded()
    def heurinit(self) -> None:
        self.begin_solve()

    @guarded()
    def heurinitsol(self) -> None:
        self.session.begin_tree()

    def heurexit(self) -> None:
        self.session.end_solve()

    @guarded()
    def heurexec(self, heurtiming: int, nodeinfeasible: bool) -> Result | None:
        session = self.session
        if session.local_search is None:
            run, is_early = session.run, heurtiming == SCIP_HEURTIMING.BEFOREPRESOL
            if run.original.is_open or run.original.is_empty or not run.problem.quadratic.any():
                return None
            if is_early and session.installation is None:
                return None
            is_urgent = is_large(run.problem) or (run.has_portfolio and len(run.problem.coef) > SMALL_TERMS)
            if (is_early or run.work < run.search_delay) and not is_urgent:
                return None
            found = session.start_local_search(self, self.statistics).from_nowhere()
        else:
            has_lp = bool(heurtiming & _AFTER_AN_LP) and not nodeinfeasible
            has_lp = has_lp and self.model.getLPSolstat() == SCIP_LPSOLSTAT.OPTIMAL
            if has_lp and heurtiming != SCIP_HEURTIMING.DURINGLPLOOP:
                found = session.local_search.from_lp()
            else:
                found = session.local_search.in_between(has_lp)
        return {"result": SCIP_RESULT.FOUNDSOL if found else SCIP_RESULT.DIDNOTFIND}
