"""From starting points to feasible points: screen them by descent, then polish the best by Ipopt."""

from collections.abc import Callable, Iterable
from functools import cache

import numpy as np

from scip_gtri.arrays import Floats, Mask
from scip_gtri.heuristics.descent import Descent, Outcome
from scip_gtri.heuristics.nlp import local_optimum
from scip_gtri.problem.qcqp import Box, Qcqp, Terms

_FEASIBLE = 1e-6
_NEARLY_FEASIBLE = 2e-2
_SMALL_PROBLEM_TERMS = 2000


class LocalSearch:
    """Searches one problem. Most rows of a dense problem never bind, so each joins only once violated."""

    def __init__(self, problem: Qcqp, seed: int, iterations: int, stopped: Callable[[], bool]) -> None:
        self.problem, self.iterations, self.stopped = problem, iterations, stopped
        self.random = np.random.default_rng(seed)
        self.work = 0.0
        """In the units of `NodeBounder.work`."""
        self.polished = 0
        self._tried: list[float] = []
        self._rows = (problem.lhs == problem.rhs) | (len(problem.coef) < _SMALL_PROBLEM_TERMS)
        self._rows[0] = True
        self._rebuild()

    def _rebuild(self) -> None:
        self._working = self.problem.select(self._rows)
        self._descent = Descent(self._working) if self.problem.box.finite.all() else None
        self.work += 200 + 0.2 * len(self._working.coef)

    def _admit_violated_rows(self, x: Floats) -> bool:
        if self._rows.all():
            return False
        values = self.problem.evaluate(x)
        self.work += 0.01 * len(self.problem.coef)
        new = (np.maximum(self.problem.lhs - values, values - self.problem.rhs) > _FEASIBLE) & ~self._rows
        if new.any():
            self._rows |= new
            self._rebuild()
        return bool(new.any())

    def random_points(self, count: int) -> list[Floats]:
        lower, upper = self.problem.box
        anchor = self.problem.box.clip(np.zeros(self.problem.size))
        low, high = np.where(np.isfinite(lower), lower, anchor - 1), np.where(np.isfinite(upper), upper, anchor + 1)
        return list(self.random.uniform(low, high, (count, self.problem.size)))

    def improve(self, starts: Iterable[Floats], multipliers: Floats, cutoff: float) -> Floats | None:
        """A feasible point below `cutoff`, if the starting points lead to one."""
        starts = list(starts)
        if self._descent is None:
            return self._accept(self._polish(starts[0], near=False), cutoff)
        best = self._screen(starts, multipliers)
        while best is not None and best.estimate < cutoff and self._admit_violated_rows(best.x) and not self.stopped():
            best = self._screen([best.x, *starts[: len(starts) // 2]], multipliers)
        if best is None:
            return self._accept(self._polish(starts[0], near=False), cutoff)
        margin = 1e-6 * self._descent.scale[0]
        if best.estimate > cutoff - margin or any(abs(best.estimate - tried) < margin for tried in self._tried):
            return None
        self._tried = [*self._tried[-50:], best.estimate]
        return self._accept(self._polish(best.x, near=True), cutoff)

    def _screen(self, starts: list[Floats], multipliers: Floats) -> Outcome | None:
        assert self._descent is not None
        best = None
        for start in starts:
            outcome = self._descent.run(start, multipliers[self._rows])
            self.work += outcome.work
            if outcome.violation < _NEARLY_FEASIBLE and (best is None or outcome.estimate < best.estimate):
                best = outcome
            if self.stopped():
                break
        return best

    def _polish(self, start: Floats, near: bool) -> Floats:
        problem = self.problem
        x = problem.box.clip(np.where(problem.integer, np.round(start), start))
        free: Mask = ~problem.integer & (problem.box.lower < problem.box.upper)
        if near:
            # Variables that the descent left on a bound almost always belong there.
            inside = free & (problem.box.lower < x) & (x < problem.box.upper)
            guess = self._optimise(x, inside, near)
            if problem.violation(problem.evaluate(guess)) <= _FEASIBLE:
                return guess
        return self._optimise(x, free, near)

    def _optimise(self, x: Floats, free: Mask, near: bool) -> Floats:
        while True:
            optimum = local_optimum(self._working, x, free, self.iterations, near, self.stopped)
            self.polished += 1
            self.work += 2000 + 0.1 * len(self._working.coef) + optimum.iterations * (300 + 10 * free.sum())
            if self.stopped() or not self._admit_violated_rows(optimum.x):
                return optimum.x

    def _accept(self, x: Floats, cutoff: float) -> Floats | None:
        """The point, moved onto the bounds that it almost touches if that is as good."""
        lower, upper = self.problem.box
        reach = 1e-6 * np.minimum(upper - lower, 1.0)
        snapped = np.where(x - lower < reach, lower, np.where(upper - x < reach, upper, x))
        for candidate, tolerance in ((snapped, 1e-9), (x, _FEASIBLE)):
            values = self.problem.evaluate(candidate)
            if self.problem.violation(values) <= tolerance and values[0] < cutoff:
                return candidate
        return None


@cache
def warm_up() -> None:
    """Load the kernels and the local solver by searching a toy problem, so that no limit runs meanwhile."""
    objective = Terms.dense(np.eye(2), np.full(2, -1.0))
    problem = Qcqp.build(objective, [], Box(np.zeros(2), np.ones(2)))
    LocalSearch(problem, 0, 3, lambda: False).improve([np.zeros(2)], np.zeros(1), np.inf)
