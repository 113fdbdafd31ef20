"""From starting points to feasible points, by the search that suits the problem."""

from collections.abc import Callable

import numpy as np

from scip_gtri.heuristics.continuous import ContinuousSearch
from scip_gtri.heuristics.exchange import Exchange
from scip_gtri.heuristics.permutations import Permutations, grid_of
from scip_gtri.heuristics.tabu import Tabu
from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.support.arrays import Floats

_PATIENCE = 4
"""A tabu search stops after about this many steps per unfixed variable without an improvement."""
_MAX_TABU_SIZE = 6000
"""Tabu search is used only up to this many variables, because each step looks at all of them."""
_MAX_TABU_WORK = 4e4
"""Tabu search tries no further point of a set of starting points after this much work."""


class IntegerSearch:
    def __init__(self, problem: Qcqp, random: np.random.Generator, stopped: Callable[[], bool]) -> None:
        self.problem, self.random, self.stopped = problem, random, stopped
        grid = grid_of(problem)
        self.tabu = Tabu(problem) if grid is None else Permutations(problem, grid)
        self.exchange = Exchange(problem) if grid is None and Exchange.suits(problem) else None
        self.work, self.polished = 0.0, 0

    def improve(self, starts: list[Floats], multipliers: Floats, cutoff: float) -> Floats | None:
        best, until = None, self.work + _MAX_TABU_WORK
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


class LocalSearch:
    def __init__(self, problem: Qcqp, seed: int, iterations: int, stopped: Callable[[], bool]) -> None:
        self.problem, self.random = problem, np.random.default_rng(seed)
        self.method: IntegerSearch | ContinuousSearch = (
            IntegerSearch(problem, self.random, stopped)
            if Tabu.suits(problem) and problem.size <= _MAX_TABU_SIZE
            else ContinuousSearch(problem, iterations, stopped)
        )

    @property
    def work(self) -> float:
        """In the units of `NodeBounder.work`."""
        return self.method.work

    def random_points(self, count: int) -> list[Floats]:
        lower, upper = self.problem.box
        anchor = self.problem.box.clip(np.zeros(self.problem.size))
        low, high = np.where(np.isfinite(lower), lower, anchor - 1), np.where(np.isfinite(upper), upper, anchor + 1)
        return list(self.random.uniform(low, high + 0.0, (count, self.problem.size)))

    def improve(self, starts: list[Floats], multipliers: Floats, cutoff: float) -> Floats | None:
        """A nearly feasible point below `cutoff`, if the starting points lead to one."""
        return self.method.improve(starts, multipliers, cutoff)
