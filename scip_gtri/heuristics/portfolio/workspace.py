"""What the arms share: the incumbent, points to start from, the two solvers, and the count of work."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scip_gtri.heuristics.nlp import Barrier, iteration_work, local_optimum
from scip_gtri.heuristics.portfolio.covers import Graphs
from scip_gtri.heuristics.portfolio.linearising import missed, widths_at
from scip_gtri.heuristics.portfolio.slp import successive_lps
from scip_gtri.problem.feasibility import snapped
from scip_gtri.problem.intervals import evident_box, function_ranges, implied_bounds
from scip_gtri.problem.linear_program import Simplex
from scip_gtri.problem.qcqp import Box, Qcqp
from scip_gtri.support.arrays import Floats, Mask

_NEARLY = 1e-5
"""A point is offered if it misses no row by more than this share of the row's terms; a repair does the rest."""
_NARROW = 1e-9
"""Ipopt gets a variable as fixed if the rows leave it no wider a range."""


class Services(NamedTuple):
    """What the search needs from the solve that it serves."""

    offer: Callable[[Floats], bool]
    """Submits a point, and says whether it is the new incumbent."""
    solve: Callable[[Qcqp, Floats | None, float, int], tuple[list[Floats], float]]
    """From a subproblem, a start, a budget of work and a seed to its best solutions and the work done."""
    stopped: Callable[[], bool]


def _simplified(problem: Qcqp, box: Box) -> Qcqp:
    """Without the variables that the box and single rows fix, and the rows that then hold anyway.

    A switch that is off leaves its flows no interior, and an interior-point method cannot cope with that.
    """
    for _ in range(8):
        fixed = ~box.free
        problem = replace(problem.substituted(np.where(fixed, box.lower, 0.0), 1.0 * ~fixed), box=box)
        single = problem.is_linear & (np.diff(problem.start) == 1)
        implied = box.intersect(implied_bounds(problem, box, loosened=False))
        narrow = box.free & (implied.upper - implied.lower <= _NARROW)
        box = box.intersect(implied_bounds(problem.select(single), box, loosened=False))
        narrow |= box.lower > box.upper
        box = Box(*np.where(narrow, problem.box.clip(implied.lower), box))
        problem = replace(problem.select(~single), box=box)
        if not narrow.any():
            break
    least, most = function_ranges(problem, box)
    return problem.select((least < problem.lhs - _NARROW) | (most > problem.rhs + _NARROW))


class Workspace:
    services: Services

    def __init__(self, problem: Qcqp, seed: int) -> None:
        problem = _simplified(replace(problem, tolerance=0 * problem.tolerance), problem.box)
        problem = replace(problem, box=evident_box(problem))
        self.problem, self.random, self.graphs = problem, np.random.default_rng(seed), Graphs(problem)
        self.integers = problem.integer & problem.box.free
        self.best: Floats | None = None
        self.value = np.inf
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

    def random_point(self) -> Floats:
        return self.random.uniform(*self.around(self.ones, 1.0))

    def fixing(self, chosen: Mask, x: Floats, box: Box | None = None) -> Box:
        return Box(*np.where(chosen, snapped(self.problem, x), box or self.problem.box))

    def missed(self, x: Floats) -> Floats:
        """By what share of its terms each row is missed."""
        return missed(self.problem, x)

    def offer(self, x: Floats) -> bool:
        """Return whether the point is feasible, or nearly."""
        x = snapped(self.problem, x[: self.problem.size])
        self.work += 100 + 0.05 * len(self.problem.coef)
        if not self.missed(x).max() <= _NEARLY:
            return False
        if (value := self.problem.objective(x)) < self.value - 1e-7 * abs(value) and self.services.offer(x):
            self.best, self.value = x, value
        return True

    # Solvers

    def solve(self, subproblem: Qcqp, effort: float = 1.0, start: Floats | None = None) -> list[Floats]:
        """Its best solutions, in the problem's variables."""
        if subproblem.is_linear.all() and not (subproblem.integer & subproblem.box.free).any():
            simplex = Simplex(self.services.stopped)
            simplex.load_problem(_simplified(subproblem, subproblem.box))
            found = simplex.solve(4 * effort * self.step_work)
            self.work += simplex.work + 2000 + len(subproblem.coef)
            return [] if found is None else [self.problem.box.clip(found.x[: self.problem.size])]
        points, work = self.services.solve(subproblem, start, effort * self.step_work, int(self.random.integers(2**20)))
        self.work += work + 1000 + 0.5 * len(subproblem.coef)
        return [snapped(self.problem, x[: self.problem.size]) for x in points]

    def descend(self, problem: Qcqp, x: Floats, box: Box, barrier: Barrier, work: float, least: int = 30) -> Floats:
        """By Ipopt, for about this much work or the `least` number of iterations. The result may be infeasible."""
        problem = _simplified(problem, box)
        each = iteration_work(problem)
        iterations = int(np.clip(work / each, least, 1000))
        optimum = local_optimum(
            problem, problem.box.clip(x), problem.box.free, iterations, barrier, self.services.stopped
        )
        self.work += 3000 + len(self.problem.coef) + (2 + optimum.iterations) * each
        self.local_solves += 1
        return optimum.x

    def slide(self, problem: Qcqp, x: Floats, box: Box, radius: float, work: float) -> Floats:
        """The same by successive LPs."""
        problem = _simplified(problem, box)
        x, work = successive_lps(problem, problem.box.clip(x), radius, work, self.services.stopped)
        self.work += 3000 + len(self.problem.coef) + work
        self.local_solves += 1
        return x

    def complete(self, x: Floats, by_ipopt: bool = False) -> Floats | None:
        """A local optimum with the integers of x, if that is feasible."""
        is_feasible, box = self.offer(x), self.fixing(self.integers, x)
        if by_ipopt:
            found = self.descend(self.problem, x, box, Barrier.ADAPTIVE, self.step_work, 50)
        else:
            found = self.slide(self.problem, x, box, 0.2, self.step_work)
        return found if self.offer(found) else x if is_feasible else None
