"""Incumbents from local solves."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from pyscipopt import SCIP_HEURTIMING, SCIP_LPSOLSTAT, SCIP_RESULT, Heur

from scip_gtri.arrays import Floats
from scip_gtri.plugins.base import NAME, Plugin, Result, guarded
from scip_gtri.problem.intervals import fill_missing_bounds

if TYPE_CHECKING:
    from scip_gtri.heuristics.search import LocalSearch
    from scip_gtri.relaxation.sdp import Iterate

_NODE_ROUNDINGS = 4


class IpoptHeur(Plugin, Heur):
    """Runs Ipopt from the relaxation's point and from random roundings of it, with integers fixed.

    It follows the SDP where there is one, and SCIP's LP otherwise. Its budget counts work, not
    seconds, so runs repeat. Keyword arguments are the parameters under `heuristics/gtri/`.
    """

    section = "heuristics"
    defaults: ClassVar[dict[str, Any]] = {
        "name": NAME,
        "desc": "Ipopt from relaxed and randomly rounded points",
        "dispchar": "I",
        "priority": 10000,
        "freq": 1,
        "timingmask": SCIP_HEURTIMING.BEFORENODE | SCIP_HEURTIMING.AFTERLPNODE,
    }

    def heurinit(self) -> None:
        self._search: LocalSearch | None = None
        self._misses = 0
        self._root_work = 0.0
        self.begin_solve().search = self._follow

    def heurexit(self) -> None:
        self._search = self.session.search = None
        self.session.end_solve()

    @guarded()
    def heurexec(self, heurtiming: int, nodeinfeasible: bool) -> Result | None:
        view, model = self.session.view, self.model
        if heurtiming == SCIP_HEURTIMING.BEFORENODE:
            if self._search is not None or view.is_open or not view.quadratic_part.quadratic.any():
                return None
            search = self._start()
            return self._try(search.random_points(1 + self.parameter("roundings") // 4))
        if nodeinfeasible or not self._may_run() or model.getLPSolstat() != SCIP_LPSOLSTAT.OPTIMAL:
            return None
        assert self._search is not None
        point = np.where(view.folded.is_helper, 0.0, self.session.scip.lp_values(view.transformed))
        return self._try(
            [point, *(0.7 * point + 0.3 * other for other in self._search.random_points(self._roundings()))]
        )

    @guarded()
    def _follow(self, iterate: Iterate) -> Result | None:
        if not self._may_run():
            return None
        assert self._search is not None
        multipliers = np.zeros(self._search.problem.function_count)
        own = iterate.keys < len(multipliers)
        multipliers[iterate.keys[own]] = -iterate.multipliers.rows[own]
        return self._try(iterate.roundings(self._roundings(), self._search.random), multipliers)

    def _start(self) -> LocalSearch:
        session = self.session
        with session.scip.clock_paused():
            from scip_gtri.heuristics.nlp import has_ipopt
            from scip_gtri.heuristics.search import LocalSearch, warm_up

            warm_up()
        if not has_ipopt():
            session.say("cyipopt is not installed, so SciPy's SLSQP does the local solves.")
        problem = session.view.problem
        problem = replace(problem, box=session.view.implied_box or fill_missing_bounds(problem, problem.box))
        seed = self.model.getParam("randomization/randomseedshift")
        self._search = LocalSearch(problem, seed, self.parameter("iterations"), session.scip.stopped)
        return self._search

    def _roundings(self) -> int:
        roundings: int = self.parameter("roundings")
        return roundings if self.model.getDepth() == 0 else min(roundings, _NODE_ROUNDINGS)

    def _may_run(self) -> bool:
        model = self.model
        if self._search is None or model.getParam(f"heuristics/{self.name}/freq") < 0:
            return False
        if model.getDepth() == 0:
            return True
        tree_work = self.session.bounding_work + 30 * model.getNLPIterations() + 100 * model.getNTotalNodes()
        share = self.parameter("effort") * (max(0.2, 20 / (20 + self._misses)) if model.getNSols() else 5)
        return bool(self._search.work - self._root_work <= share * tree_work)

    def _try(self, starts: list[Floats], multipliers: Floats | None = None) -> Result:
        search, session = self._search, self.session
        assert search is not None
        if multipliers is None:
            multipliers = np.zeros(search.problem.function_count)
        self.statistics.calls += 1
        before = search.work
        point = search.improve(starts, multipliers, session.cutoff())
        found = point is not None and session.view.offer(point, self)
        if self.model.getDepth() == 0:
            self._root_work += search.work - before
        self.statistics.iterations = search.polished
        self.statistics.solutions += found
        self._misses = 0 if found else self._misses + 1
        return {"result": SCIP_RESULT.FOUNDSOL if found else SCIP_RESULT.DIDNOTFIND}
