"""When the local search runs, and from which points. Its budget counts work, not seconds, so runs repeat."""

from collections.abc import Callable

import numpy as np
import pyscipopt

from scip_gtri.heuristics.continuous import ContinuousSearch
from scip_gtri.heuristics.nlp import has_ipopt
from scip_gtri.heuristics.search import LocalSearch, SpinSearch
from scip_gtri.problem.feasibility import is_feasible
from scip_gtri.relaxation.sdp import Guide
from scip_gtri.result import Statistics
from scip_gtri.support.arrays import Floats
from scip_gtri.support.threads import single_threaded
from scip_gtri.trees.annealing import AnnealingTurns
from scip_gtri.trees.run import Run

_NODE_ROUNDINGS = 4
"""The most random starting points at a node below the root."""
_ROOT_CALLS = 2
"""This many searches at the root are outside the budget."""
_LONG, _WIDE_GAP = 2.5e6, 0.03
"""After this much work with a relative gap this wide, a proof is far off and the search gets more."""


class LocalSearching:
    def __init__(self, run: Run, heuristic: pyscipopt.Heur, statistics: Statistics) -> None:
        self.run, self.model, self.heuristic, self.statistics = run, run.host.model, heuristic, statistics
        self.chain = run.view.chain
        seed, iterations = run.parameters("randomization/randomseedshift"), run.parameters("heuristics/gtri/iterations")
        seed += run.plan.is_on_trial  # a racer would else repeat the leader's search
        self.search = LocalSearch(self.chain.searched, seed, iterations, run.host.scip.stopped)
        with run.loading():
            lacks_ipopt = isinstance(self.search.method, ContinuousSearch) and not has_ipopt()
        if lacks_ipopt:
            run.say("cyipopt is not installed, so SciPy's SLSQP does the local solves.")
        self._misses, self._root_calls, self._free_work = 0, 0, 0.0
        annealing = self.search.annealing
        self._turns = None if annealing is None else AnnealingTurns(run, annealing, heuristic)

    def from_nowhere(self) -> bool:
        if self.run.opening is not None and self.model.getNSols():
            return False
        found = self._anneal(AnnealingTurns.open)
        if isinstance(self.search.method, SpinSearch):
            return found
        starts = self.search.random_points(1 + self.run.parameters("heuristics/gtri/roundings") // 4)
        found = self._try(starts, free=True) or found
        return self._try_origin() or found

    def _try_origin(self) -> bool:
        """Doing nothing can be best, at a point that no descent leads to. SCIP's own try of it may be switched off."""
        problem = self.search.problem
        origin = problem.box.clip(np.zeros(problem.size))
        is_better = problem.objective(origin) < self.run.cutoff() < np.inf and is_feasible(problem, origin)
        return is_better and self.run.solutions.offer(origin, self.heuristic)

    def from_lp(self) -> bool:
        if not self._may_run():
            return False
        host = self.run.host
        point = np.where(self.chain.eliminated, 0.0, host.scip.lp_values(host.transformed))
        return self._try(
            [point, *(0.7 * point + 0.3 * other for other in self.search.random_points(self._roundings()))]
        )

    def in_between(self, has_lp: bool) -> bool:
        """Before a node, and between rounds of cuts."""
        return self._anneal(AnnealingTurns.take_turn)

    def from_relaxation(self, guide: Guide) -> None:
        if self._may_run():
            multipliers = -guide.row_weights(self.search.problem.function_count)
            self._try(guide.roundings(self._roundings(), self.search.random), multipliers)
        if self._is_on:
            self._anneal(AnnealingTurns.take_turn)

    def _anneal(self, turn: Callable[[AnnealingTurns], bool]) -> bool:
        found = self._turns is not None and turn(self._turns)
        self.statistics.solutions += found
        return found

    @property
    def _is_on(self) -> bool:
        return bool(self.model.getParam(f"heuristics/{self.heuristic.name}/freq") >= 0)

    @property
    def _depth(self) -> int:
        return int(self.model.getDepth()) if self.run.host.is_solving else 0

    def _roundings(self) -> int:
        roundings: int = self.run.parameters("heuristics/gtri/roundings")
        return roundings if self._depth == 0 else min(roundings, _NODE_ROUNDINGS)

    def _may_run(self) -> bool:
        model, run = self.model, self.run
        if not self._is_on:
            return False
        if self._turns is not None and self._turns.is_settled and self._root_calls:
            return False
        if self._depth == 0 and self._root_calls < _ROOT_CALLS:
            return True
        effort = run.parameters("heuristics/gtri/effort")
        share = effort * max(0.05, 5 / (5 + self._misses))
        if not model.getNSols():
            share = 5 * effort
        elif (
            self._turns is None
            and run.work > _LONG
            and (best := run.host.upper_bound) - max(run.bound, run.view.from_user(run.state.bound))
            > _WIDE_GAP * abs(best)
        ):
            share = 2.5 * effort  # a proof is far off, and the user is left with the incumbent
        return bool(self.search.work - self._free_work <= share * (run.work - run.search_work))

    def _try(self, starts: list[Floats], multipliers: Floats | None = None, free: bool = False) -> bool:
        search, run, before = self.search, self.run, self.search.work
        starts = [start[: search.problem.size] for start in starts]  # without what was added for the relaxation
        if multipliers is None:
            multipliers = np.zeros(search.problem.function_count)
        if not free and self._depth > 0 and self.statistics.calls % 2 and not isinstance(search.method, SpinSearch):
            starts = self._crossed_with_incumbent(starts)
        if isinstance(search.method, SpinSearch):
            search.method.incumbent = run.view.incumbent
        with single_threaded():
            point = search.improve(starts, multipliers, run.cutoff())
        found = point is not None and run.solutions.offer(point, self.heuristic)
        if free or (self._depth == 0 and self._root_calls < _ROOT_CALLS):
            self._root_calls += not free
            self._free_work += search.work - before
        run.add_work(searching=search.work - before)
        self.statistics.calls += 1
        self.statistics.iterations = search.method.polished
        self.statistics.solutions += found
        self._misses = 0 if found else self._misses + 1
        return found

    def _crossed_with_incumbent(self, starts: list[Floats]) -> list[Floats]:
        """Better points tend to lie near good ones, so a small part of each start replaces the incumbent's."""
        if not self.model.getNSols():
            return starts
        best = self.chain.forward(self.run.solutions.original_point(self.model.getBestSol()))[: len(starts[0])]
        random = self.search.random
        return [np.where(random.random(len(best)) < random.uniform(0.05, 0.4), start, best) for start in starts[::-1]]
