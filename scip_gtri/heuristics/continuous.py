"""Search with continuous variables: screen starting points by descent, then polish the best by Ipopt."""

from collections import Counter
from collections.abc import Callable, Iterable
from itertools import cycle

import numpy as np

from scip_gtri.heuristics.descent import Descent, Outcome
from scip_gtri.heuristics.diving import Diving
from scip_gtri.heuristics.exchange import Exchange
from scip_gtri.heuristics.nlp import Barrier, local_optimum
from scip_gtri.problem.feasibility import excess
from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.problem.stationary import stationary_near
from scip_gtri.support.arrays import Floats, Mask

_FEASIBLE = 1e-6
"""The local search counts a row as satisfied up to this absolute violation."""
_REPAIRABLE = 1e-5
"""A point is still returned with up to this absolute violation, which a later repair can remove."""
_NEARLY_FEASIBLE = 2e-2
"""A result of coordinate descent is a candidate for polishing only if its relative violation is below this."""
_DIVES_EACH = 4
"""At most this many local solves start from one integer assignment, as nonlinear rows leave several optima."""
_MAX_DIVING = 1.5e5
"""No further dive starts once one set of starting points has cost this much work."""
_TRUSTED = 1e-9
"""From this relative violation on, a result of descent is replaced by the exchange search's, even a worse one."""
_MAX_SIMPLICES = 50
"""A starting point is scaled onto at most this many equality rows."""
_MIN_TERMS_FOR_LAZY_ROWS = 2000
"""With fewer terms than this, the search uses all rows from the start instead of adding violated ones."""
_MAX_SCREENING = 4e5
"""Coordinate descent tries no further point of a set of starting points after this much work."""
_MAX_POLISHED_TERMS = 30_000
"""With more terms than this, Ipopt polishes only infeasible results of descent; with 30 times more, nothing."""


def _onto_equalities(problem: Qcqp, start: Floats) -> Floats | None:
    """Scale each linear equality's variables from the ends of their ranges until it holds. Simplices need no more."""
    x, rows = problem.box.clip(start), np.flatnonzero(problem.lhs == problem.rhs)
    for row in rows[:_MAX_SIMPLICES].tolist():
        variables, _, coef = problem.terms(row)
        low, high = (
            np.where(coef > 0, near[variables], far[variables]) for near, far in (problem.box, problem.box[::-1])
        )
        end = low if coef @ x[variables] > problem.rhs[row] else high
        if span := coef @ (x[variables] - end):
            x[variables] = end + (x[variables] - end) * (problem.rhs[row] - coef @ end) / span
    return None if excess(problem, x := problem.box.clip(x)).any() else x


class ContinuousSearch:
    """Searches one problem. Most rows of a dense problem never bind, so each joins only once violated."""

    def __init__(self, problem: Qcqp, iterations: int, stopped: Callable[[], bool]) -> None:
        self.problem, self.iterations, self.stopped = problem, iterations, stopped
        self.work = 0.0
        """In the units of `NodeBounder.work`."""
        self.polished = 0
        self._calls = 0
        self._failures = 0
        """Recent local solves that ended infeasible."""
        self._by_violation = False
        """Whether feasibility goes first, because the best estimates have led to no solution."""
        self._tried: list[float] = []
        self._rows = (problem.lhs == problem.rhs) | (len(problem.coef) < _MIN_TERMS_FOR_LAZY_ROWS)
        self._rows[0] = True
        self._exchange = Exchange(problem) if Exchange.suits(problem) else None
        self._diving = Diving(problem) if Diving.suits(problem) else None
        self._dives: Counter[bytes] = Counter()
        self._dives_each = 1 if self._exchange is not None else _DIVES_EACH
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

    def improve(self, starts: Iterable[Floats], multipliers: Floats, cutoff: float) -> Floats | None:
        """A feasible point below `cutoff`, if the starting points lead to one."""
        starts, until = list(starts), self.work + _MAX_DIVING
        best = self._by_descent(starts, multipliers, cutoff)
        for start, threshold in zip(starts[:1] + starts[: 2 + len(starts) // 8], cycle((0.5, 0.05, 0.3))):
            if self._diving is not None and (self.work < until or not self._dives) and not self.stopped():
                cutoff = cutoff if best is None else self.problem.objective(best)
                found = self._by_diving(self._diving, start, threshold, cutoff)
                best = best if found is None else found
        return best

    def _by_diving(self, diving: Diving, start: Floats, threshold: float, cutoff: float) -> Floats | None:
        box, work = diving.run(start, threshold)
        self.work += work
        if box is None or self._dives[key := box.lower[self.problem.integer].tobytes()] >= self._dives_each:
            return None
        self._dives[key] += 1
        x = self._optimise(box.clip(start), box.free, near=False)
        if self._exchange is not None and not excess(self.problem, x).any():
            for _ in range(3):
                moved, work = self._exchange.run(x)
                self.work += work
                if np.array_equal(moved[self.problem.integer], x[self.problem.integer]):
                    break
                x = self._polish(moved, near=True)
        return self._accept(x, cutoff)

    def _by_descent(self, starts: list[Floats], multipliers: Floats, cutoff: float) -> Floats | None:
        if self._descent is None:
            return self._accept(self._polish(starts[0], near=False), cutoff)
        self._calls += 1
        self._by_violation = self._failures > 0 and (cutoff == np.inf or self._calls % 2 == 0)
        best = self._screen(starts, multipliers)
        while best is not None and best.estimate < cutoff and self._admit_violated_rows(best.x) and not self.stopped():
            best = self._screen([best.x, *starts[: len(starts) // 2]], multipliers)
        if best is None:
            due = self._calls % (1 + self._failures**2) == 0
            return (
                self._accept(self._polish(starts[self._calls % 2 % len(starts)], near=False), cutoff) if due else None
            )
        margin = 1e-6 * self._descent.scale[0]
        if best.estimate > cutoff - margin or any(abs(best.estimate - tried) < margin for tried in self._tried):
            return None
        self._tried = [*self._tried[-50:], best.estimate]
        return self._accept(self._polish(best.x, near=self._failures < 2), cutoff)

    def _screen(self, starts: list[Floats], multipliers: Floats) -> Outcome | None:
        assert self._descent is not None
        best, until = None, self.work + _MAX_SCREENING
        for start in starts:
            outcome = self._descent.run(start, multipliers[self._rows], self._by_violation)
            self.work += outcome.work
            if self._exchange is not None and self._diving is None:
                outcome = self._exchanged(self._exchange, outcome, start)
            if outcome.violation < _NEARLY_FEASIBLE and (best is None or self._rank(outcome) < self._rank(best)):
                best = outcome
            if self.work > until or self.stopped():
                break
        return best

    def _rank(self, outcome: Outcome) -> float:
        return outcome.violation if self._by_violation else outcome.estimate

    def _exchanged(self, exchange: Exchange, outcome: Outcome, start: Floats) -> Outcome:
        """On a simplex, descent by single variables drifts to poor points; exchanges from the start itself do not."""
        problem = self.problem
        if not (problem.lhs == problem.rhs).any() or (x := _onto_equalities(problem, start)) is None:
            return outcome
        x, work = exchange.run(x)
        self.work += work
        value = problem.objective(x)
        return Outcome(x, value, 0.0, 0.0) if outcome.violation >= _TRUSTED or value < outcome.estimate else outcome

    def _polish(self, start: Floats, near: bool) -> Floats:
        problem = self.problem
        x = problem.box.clip(np.where(problem.integer, np.round(start), start))
        free: Mask = ~problem.integer & (problem.box.lower < problem.box.upper)
        terms = len(self._working.coef)
        if near and terms > _MAX_POLISHED_TERMS and not excess(problem, x).any():
            return x
        if terms > 30 * _MAX_POLISHED_TERMS:
            return x
        if near:
            # Variables that the descent left on a bound almost always belong there.
            inside = free & (problem.box.lower < x) & (x < problem.box.upper)
            if problem.function_count == 1 and inside.any() and (point := stationary_near(problem, x)) is not None:
                self.work += 500 + 0.3 * terms  # without rows, Newton's method needs no barrier
                return point
            guess = self._optimise(x, inside, near)
            if problem.violation(problem.evaluate(guess)) <= _FEASIBLE:
                return guess
        return self._optimise(x, free, near)

    def _optimise(self, x: Floats, free: Mask, near: bool) -> Floats:
        while True:
            optimum = local_optimum(
                self._working, x, free, self.iterations, Barrier.WARM if near else Barrier.COLD, self.stopped
            )
            self.polished, terms = self.polished + 1, len(self._working.coef)
            self.work += (
                3000 + 0.3 * terms + optimum.iterations * (400 + 5 * (free.sum() + self._rows.sum()) + 0.1 * terms)
            )
            if self.stopped() or not self._admit_violated_rows(optimum.x):
                return optimum.x

    def _accept(self, x: Floats, cutoff: float) -> Floats | None:
        """The point, moved onto the bounds that it almost touches if that is as good."""
        lower, upper = self.problem.box
        failed = self.problem.violation(self.problem.evaluate(x)) > _REPAIRABLE
        self._failures = self._failures + 1 if failed else self._failures // 2
        reach = 1e-6 * np.minimum(upper - lower, 1.0)
        snapped = np.where(x - lower < reach, lower, np.where(upper - x < reach, upper, x))
        for candidate, tolerance in ((snapped, 1e-9), (x, _REPAIRABLE)):
            values = self.problem.evaluate(candidate)
            if self.problem.violation(values) <= tolerance and values[0] < cutoff:
                return candidate
        return None
