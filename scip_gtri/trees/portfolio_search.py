"""When the portfolio of a sparse problem has its turns. One portfolio serves all trees of a solve.

It earns credit as the trees work: much while there is no solution or the gap is wide, and less the longer it finds
nothing. Credit is work, not seconds, so runs repeat.
"""

from functools import partial

import numpy as np
import pyscipopt

from scip_gtri.heuristics.nlp import has_ipopt
from scip_gtri.heuristics.portfolio.bandit import Portfolio
from scip_gtri.heuristics.portfolio.starts import polish
from scip_gtri.heuristics.portfolio.workspace import Services, Workspace
from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.relaxation.sdp import Guide
from scip_gtri.result import Statistics
from scip_gtri.scip.quiet import libraries_quiet
from scip_gtri.scip.subproblems import solve_subproblem
from scip_gtri.search.structure import Structure
from scip_gtri.search.verdict import Point
from scip_gtri.support.arrays import Floats
from scip_gtri.support.loading import loading_in
from scip_gtri.support.threads import single_threaded
from scip_gtri.trees.run import Run

_HEAD_START_PER_TERM, _HEAD_START = 6e3, 1.2e7
"""The credit before the root, for each term of the problem and at most, in multiples of `heuristics/gtri/effort`."""
_WITHOUT_SOLUTION, _WIDE, _NARROW = 18.0, 10.0, 4.0
"""Its work as a multiple of `heuristics/gtri/effort` times the trees': without a solution, and by the gap."""
_WIDE_GAP = 0.01
_AMPLE_TERMS = 1000
"""A model with fewer terms gets less, since its tree soon finds solutions by itself."""
_LEAST_EARNING = 2e4
"""Credit is reckoned after this much work, since SCIP asks after every LP."""
_QUICK_ROOT = 2.5e6
"""A root that takes less work goes first, since its point is a far better start than any other."""
_MEMORY = 10.0
"""Its share halves after this many usual steps without a gain, or as much again as the last gain took."""


class _Shared:
    def __init__(self, structure: Structure) -> None:
        # Our scaling serves bounds and tolerances. Local solvers do better in the modeller's own units.
        self.chain, parameter = structure.presolved(()), structure.parameter
        problem, seed = self.chain.problem, parameter("randomization/randomseedshift")
        self.portfolio = Portfolio(Workspace(problem, seed, parameter("heuristics/gtri/iterations")))
        self.adopted: Point | None = None
        self.effort = parameter("heuristics/gtri/effort") * (1.0 if structure.original.is_pure else 0.3)
        self.effort *= min(1.0, 0.3 + len(problem.coef) / _AMPLE_TERMS)
        self.credit = 1 + self.effort * min(_HEAD_START_PER_TERM * len(problem.coef), _HEAD_START)


class PortfolioSearching:
    def __init__(self, run: Run, heuristic: pyscipopt.Heur, statistics: Statistics) -> None:
        self.run, self.heuristic, self.statistics = run, heuristic, statistics
        with run.loading():
            if not has_ipopt():
                run.say("cyipopt is not installed, so SciPy's SLSQP does the local solves.")
        with loading_in(run.loading), np.errstate(all="ignore"):
            self.shared = run.state.structure.once(_Shared)
        self.space, self._paid_for, self._has_polished = self.shared.portfolio.space, 0.0, False

    def from_nowhere(self) -> bool:
        return (self._has_polished or self.run.plan.root_work > _QUICK_ROOT) and self._take_turn()

    def from_lp(self) -> bool:
        if self._credit() > 0:
            run = self.run
            x = run.host.scip.lp_values(run.host.transformed)
            self._note_relaxed(x if run.solutions.holds_presolved else run.view.chain.forward(x))
        return self._take_turn()

    def in_between(self, has_lp: bool) -> bool:
        return self.from_lp() if has_lp else self.from_nowhere()

    def from_relaxation(self, guide: Guide) -> None:
        polishes, self._has_polished = not (self._has_polished or self.run.plan.is_on_trial), True
        if self._credit() > 0 or polishes:
            self._note_relaxed(guide.roundings(0, self.space.random)[0])
            self._take_turn(polishes)

    def _note_relaxed(self, x: Floats) -> None:
        if np.isfinite(x).all():
            self.space.relaxed = self.space.problem.box.clip(
                self.shared.chain.forward(self.run.view.chain.postsolve(x))
            )

    def _credit(self) -> float:
        if self.run.work < self._paid_for + _LEAST_EARNING:
            return self.shared.credit
        run, shared, value = self.run, self.shared, self.run.view.upper_bound
        bound = max(run.view.from_user(run.state.bound), run.bound if run.host.is_solving else -np.inf)
        share = _WITHOUT_SOLUTION if value == np.inf else _WIDE if value - bound > _WIDE_GAP * abs(value) else _NARROW
        gained_at = shared.portfolio.improved_at
        memory = max(_MEMORY * self.space.step_work * (1 + 2 * (value == np.inf)), gained_at)
        share /= 1 + (self.space.work - gained_at) / memory
        shared.credit += shared.effort * share * max(run.work - self._paid_for, 0.0)
        self._paid_for = run.work
        return shared.credit

    def _take_turn(self, polishes: bool = False) -> bool:
        """If it `polishes`, it first tries the relaxation's point, whatever its credit."""
        run, shared, space, statistics = self.run, self.shared, self.space, self.statistics
        if not (self._credit() > 0 or polishes) or run.parameters(f"heuristics/{self.heuristic.name}/freq") < 0:
            return False
        run.solutions.publish()
        if (best := run.state.best) is not shared.adopted and best is not None:
            shared.adopted = best
            space.adopt(x := shared.chain.forward(best.x), min(space.problem.objective(x), space.value))
        solutions, local_solves = statistics.solutions, space.local_solves
        space.services = Services(self._offer, partial(_solve, run), run.host.scip.stopped)
        try:
            with single_threaded(), loading_in(run.loading), np.errstate(all="ignore"):
                while (shared.credit > 0 or polishes) and not (run.host.scip.stopped() or run.state.is_closed):
                    before = space.work
                    polish(space, space.relaxed) if polishes and space.relaxed is not None else shared.portfolio.step()
                    shared.credit, polishes = shared.credit - (space.work - before), False
                    if not run.work and run.state.has_solution:  # the root may well settle the rest
                        shared.credit = min(shared.credit, 0.0)
        finally:
            del space.services
        statistics.calls += 1
        statistics.iterations += space.local_solves - local_solves
        return statistics.solutions > solutions

    def _offer(self, x: Floats) -> bool:
        is_new = self.run.solutions.offer_original(self.shared.chain.postsolve(x), self.heuristic)
        self.statistics.solutions += is_new
        return is_new


def _solve(run: Run, problem: Qcqp, start: Floats | None, work: float, seed: int) -> tuple[list[Floats], float]:
    scip = run.host.scip
    with libraries_quiet():
        return solve_subproblem(problem, start, work, seed, run.parameters("limits/time") - scip.seconds, scip.stopped)
