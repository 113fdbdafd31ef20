"""What the arms share: the incumbent, points to start from, the two solvers, and the count of work."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scip_gtri.heuristics.nlp import Barrier, iteration_work, local_optimum
from scip_gtri.heuristics.portfolio.covers import Graphs
from scip_gtri.heuristics.portfolio.linearising import elastic, linearised, missed, norms, restricted, widths_at
from scip_gtri.heuristics.portfolio.slp import successive_lps
from scip_gtri.problem.feasibility import snapped
from scip_gtri.problem.intervals import evident_box
from scip_gtri.problem.qcqp import ONE, Box, Qcqp, Terms
from scip_gtri.support.arrays import Floats, Mask

_NEARLY = 1e-5
"""A point is offered if it misses no row by more than this share of the row's terms; a repair does the rest."""
_FAR_BETTER = 0.2
"""An infeasible point is worth repairing if it beats the incumbent by this share."""
_HEAVY_TERMS = 30_000
"""With more terms, one local solve takes seconds."""
_REMEMBERED = 30
"""This many of the latest assignments of the binaries are kept out of subproblems."""

Steps = Iterator[None]
"""An arm: it does a step of work each time that it is asked for the next, and never ends."""


class Services(NamedTuple):
    """What the search needs from the solve that it serves."""

    offer: Callable[[Floats], bool]
    """Submits a point, and says whether it is the new incumbent."""
    solve: Callable[[Qcqp, Floats | None, float, int], tuple[list[Floats], float]]
    """From a subproblem, a start, a budget of work and a seed to its best solutions and the work done."""
    stopped: Callable[[], bool]


class Workspace:
    services: Services

    def __init__(self, problem: Qcqp, seed: int, max_iterations: int = 300) -> None:
        problem = restricted(replace(problem, tolerance=0 * problem.tolerance), problem.box)
        problem = replace(problem, box=evident_box(problem))
        self.problem, self.random, self.graphs = problem, np.random.default_rng(seed), Graphs(problem)
        self.max_iterations = max_iterations
        self.integers = problem.integer & problem.box.free
        self.best: Floats | None = None
        self.value = np.inf
        self.nearest: Floats | None = None
        """The least infeasible point with integral values that is far better than the incumbent."""
        self.infeasibility = np.inf
        self._tried: list[Floats] = []
        self.is_heavy = len(problem.coef) > _HEAVY_TERMS
        self.relaxed: Floats | None = None
        """The latest solution of a relaxation."""
        self.work, self.local_solves = 0.0, 0
        self.step_work = float(np.clip(60 * len(problem.coef), 5e4, 4e5))
        """The usual budget of one subproblem."""

    # Points

    @property
    def ones(self) -> Floats:
        return self.problem.box.clip(np.ones(self.problem.size))

    def widths(self, x: Floats) -> Floats:
        return widths_at(self.problem.box, x)

    def around(self, x: Floats, radius: Floats | float) -> Box:
        """The part of the box within this share of each width."""
        reach = radius * self.widths(x)
        return self.problem.box.intersect(Box(x - reach, x + reach))

    def confined(self, box: Box, x: Floats) -> Box:
        """A factor without bounds stays near x, or else a subproblem would run off with it."""
        return Box(*np.where(np.isinf(box) & self.problem.quadratic, self.around(x, 5.0), box))

    def random_point(self) -> Floats:
        return self.random.uniform(*self.around(self.ones, 1.0))

    def fixing(self, chosen: Mask, x: Floats, box: Box | None = None) -> Box:
        return Box(*np.where(chosen, snapped(self.problem, x), box or self.problem.box))

    def missed(self, x: Floats) -> Floats:
        """By what share of its terms each row is missed."""
        return missed(self.problem, x)

    def adopt(self, x: Floats, value: float) -> None:
        self.best, self.value = self.problem.box.clip(x), value
        if self.nearest is not None and not self._is_far_better(self.nearest):
            self.nearest, self.infeasibility = None, np.inf

    def _is_far_better(self, x: Floats) -> bool:
        return (value := self.problem.objective(x)) + _FAR_BETTER * abs(value) < self.value

    def offer(self, x: Floats) -> bool:
        """Return whether the point is feasible, or nearly."""
        x = snapped(self.problem, x[: self.problem.size])
        self.work += 100 + 0.05 * len(self.problem.coef)
        if (shares := self.missed(x)).sum() < self.infeasibility and self._is_far_better(x):
            self.infeasibility, self.nearest = float(shares.sum()), x
        if not shares.max() <= _NEARLY:
            return False
        if (value := self.problem.objective(x)) < self.value - 1e-7 * abs(value):
            if not self.services.offer(x):
                return False
            self.adopt(x, value)
        return True

    # Subproblems

    def enveloped(self, box: Box, x: Floats) -> Qcqp:
        """McCormick's relaxation."""
        box = self.confined(box, x)
        return linearised(self.problem, box, box.clip(x), by_envelopes=True)

    def elastic(self, linear: Qcqp, x: Floats, prices: Floats) -> Qcqp:
        """Prices are for rows and an objective of norm 1. Linear rows stay hard if x meets them."""
        is_linear, scale = self.problem.is_linear, norms(self.problem, x)
        rows = np.flatnonzero((~is_linear | (self.missed(x) > 1e-7))[1:]) + 1
        return elastic(linear, rows, (np.where(is_linear, 100.0, 1.0) * prices * scale[0] / scale)[rows])

    def untried(self, linear: Qcqp) -> Qcqp:
        """Without the assignments of the binaries that have lately been completed."""
        binaries, tried = np.flatnonzero(self.problem.binary), np.array(self._tried[-_REMEMBERED:])
        if not len(tried) or len(binaries) < self.integers.sum():
            return linear
        terms = Terms(np.tile(binaries, len(tried)), np.full(tried.size, ONE), 1 - 2 * tried.ravel())
        owner = np.repeat(np.arange(len(tried)), len(binaries))
        return linear.with_rows(owner, terms, 1 - tried.sum(axis=1), np.full(len(tried), np.inf))

    # Solvers

    def solve(self, subproblem: Qcqp, effort: float = 1.0, start: Floats | None = None) -> list[Floats]:
        """Its best solutions, in the problem's variables."""
        start = start if subproblem.size == self.problem.size else None
        points, work = self.services.solve(subproblem, start, effort * self.step_work, int(self.random.integers(2**20)))
        self.work += work + 1000 + 0.5 * len(subproblem.coef)
        return [snapped(self.problem, x[: self.problem.size]) for x in points]

    def descend(self, problem: Qcqp, x: Floats, box: Box, barrier: Barrier, work: float, least: int = 30) -> Floats:
        """By Ipopt, for about this much work or the `least` number of iterations. The result may be infeasible."""
        problem = restricted(problem, box)
        each = iteration_work(problem)
        iterations = int(min(max(work / each, least), self.max_iterations))
        optimum = local_optimum(
            problem, problem.box.clip(x), problem.box.free, iterations, barrier, self.services.stopped
        )
        self.work += 3000 + len(self.problem.coef) + (2 + optimum.iterations) * each
        self.local_solves += 1
        return optimum.x

    def slide(self, problem: Qcqp, x: Floats, box: Box, radius: float, work: float) -> Floats:
        """The same by successive LPs."""
        problem = restricted(problem, box)
        x, work = successive_lps(problem, problem.box.clip(x), radius, work, self.services.stopped)
        self.work += 3000 + len(self.problem.coef) + work
        self.local_solves += 1
        return x

    def complete(self, x: Floats) -> Floats:
        """Offer the point, and then a local optimum with its integers. That may be infeasible."""
        self.offer(x)
        self._tried = [*self._tried[-_REMEMBERED:], np.round(x[self.problem.binary])]
        self.offer(found := self.slide(self.problem, x, self.fixing(self.integers, x), 0.2, self.step_work))
        return found
