"""From starting points to feasible points, by the search that suits the problem."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from scip_gtri.heuristics.annealing.chains import Chains
from scip_gtri.heuristics.annealing.flips import Flips
from scip_gtri.heuristics.annealing.schedule import Annealing
from scip_gtri.heuristics.continuous import ContinuousSearch
from scip_gtri.heuristics.exchange import Exchange
from scip_gtri.heuristics.permutations import Permutations, grid_of
from scip_gtri.heuristics.tabu import Tabu
from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.problem.spins import is_spin_glass
from scip_gtri.support.arrays import Floats

_PATIENCE = 4
"""A tabu search stops after about this many steps per unfixed variable without an improvement."""
_MAX_TABU_SIZE = 6000
"""Tabu search is used only up to this many variables, because each step looks at all of them."""
_MAX_WORK = 4e4
"""No further point of a set of starting points is tried after this much work."""


class IntegerSearch:
    def __init__(self, problem: Qcqp, random: np.random.Generator, stopped: Callable[[], bool]) -> None:
        self.problem, self.random, self.stopped = problem, random, stopped
        grid = grid_of(problem)
        self.tabu = Tabu(problem) if grid is None else Permutations(problem, grid)
        self.exchange = Exchange(problem) if grid is None and Exchange.suits(problem) else None
        self.work, self.polished = 0.0, 0

    def improve(self, starts: list[Floats], multipliers: Floats, cutoff: float) -> Floats | None:
        best, until = None, self.work + _MAX_WORK
        patience = 20 + _PATIENCE * min(int(self.problem.box.free.sum()), 2000)
        for start in starts:
            x, work = self.tabu.run(start, patience, int(self.random.integers(2**30)))
            self.work, self.polished = self.work + work, self.polished + 1
            if x is not None and self.exchange is not None:
                x, work = self.exchange.run(x)
                self.work += work
            if x is not None and (value := self.problem.objective(x)) < cutoff:
                best, cutoff = x, value
            if self.work > until or self.stopped():
                break
        return best


class SpinSearch:
    """Only descends. Annealing does the climbing."""

    def __init__(self, problem: Qcqp, random: np.random.Generator, stopped: Callable[[], bool]) -> None:
        self.flips, self.stopped = Flips(problem, random), stopped
        self.work, self.polished = 0.0, 0
        self.incumbent: Floats | None = None

    def improve(self, starts: list[Floats], multipliers: Floats, cutoff: float) -> Floats | None:
        best, spins, until = None, self.flips.spins, self.work + _MAX_WORK
        for start in starts:
            x, work = self.flips.polished(start, self.incumbent if best is None else best)
            self.work, self.polished = self.work + work, self.polished + 1
            if (value := spins.value(spins.at(x))) < cutoff:
                best, cutoff = x, value
            if self.work > until or self.stopped():
                break
        return best


class LocalSearch:
    def __init__(self, problem: Qcqp, seed: int, iterations: int, stopped: Callable[[], bool]) -> None:
        self.problem, self.random, self.stopped = problem, np.random.default_rng(seed), stopped
        self.method: SpinSearch | IntegerSearch | ContinuousSearch
        if is_spin_glass(problem):
            self.method = SpinSearch(problem, self.random, stopped)
        elif Tabu.suits(problem) and problem.size <= _MAX_TABU_SIZE:
            self.method = IntegerSearch(problem, self.random, stopped)
        else:
            self.method = ContinuousSearch(problem, iterations, stopped)

    @cached_property
    def annealing(self) -> Annealing | None:
        """For a problem in integers alone. On a square assignment, tabu search does better."""
        if isinstance(self.method, SpinSearch):
            return Annealing(self.method.flips, self.stopped)
        if Chains.suits(self.problem) and grid_of(self.problem) is None:
            return Annealing(Chains(self.problem, self.random), self.stopped)
        return None

    @property
    def work(self) -> float:
        """In the units of `NodeBounder.work`, and without annealing's."""
        return self.method.work

    def random_points(self, count: int) -> list[Floats]:
        lower, upper = self.problem.box
        anchor = self.problem.box.clip(np.zeros(self.problem.size))
        low, high = np.where(np.isfinite(lower), lower, anchor - 1), np.where(np.isfinite(upper), upper, anchor + 1)
        return list(self.random.uniform(low, high + 0.0, (count, self.problem.size)))

    def improve(self, starts: list[Floats], multipliers: Floats, cutoff: float) -> Floats | None:
        """A nearly feasible point below `cutoff`, if the starting points lead to one."""
        return self.method.improve(starts, multipliers, cutoff)
