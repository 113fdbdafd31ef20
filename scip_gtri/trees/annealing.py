"""How much of a tree's work goes to annealing: much while a proof is far off, little once runs agree."""

import numpy as np
import pyscipopt

from scip_gtri.heuristics.annealing.schedule import Annealing
from scip_gtri.trees.run import Run

_USUAL_SHARE, _HOPELESS_SHARE = 1.5, 20.0
"""Its work over the tree's, as multiples of `heuristics/gtri/effort`, just after a run has found a better solution."""
_AGREEING, _WORSE, _WORSE_IF_HOPELESS = 0.5, 0.7, 0.95
"""The share is multiplied by one of these after a run that ends at the incumbent's value; or above it, if all have."""
_SETTLED = 4
_OPENING_WORK = 1000.0, 1.0
"""Before the tree begins, runs go on for this much work, and this much for each term."""
_LEAST_TURN = 3000.0
_DOUBLINGS, _EARLIEST = 8, 3e5
"""A proof is hopeless if the bound's pace would take this many doublings of the work. It is not judged earlier."""
_WIDE_GAP, _LATE = 0.2, 1.2e6
"""So it is, whatever the pace, while the gap is this wide after this much work."""
_NARROW_GAP = 0.003
"""It never is with a gap below this: a better solution would gain the user little, and the tree may yet close."""


class AnnealingTurns:
    def __init__(self, run: Run, annealing: Annealing, heuristic: pyscipopt.Heur) -> None:
        self.run, self.annealing, self.heuristic = run, annealing, heuristic
        self._effort = run.parameters("heuristics/gtri/effort")
        self._agreeing = self._worse = 0
        self._credit, self._seen_work, self._best = 0.0, 0.0, np.inf
        self._bounds: list[tuple[float, float]] = []
        self._is_hopeless = False

    def open(self) -> bool:
        """At least one entire run; return whether it has given a new incumbent."""
        least, per_term = _OPENING_WORK
        until, found = self.annealing.walk.work + least + per_term * len(self.run.view.chain.searched.coef), False
        while self.annealing.walk.work < until and not self.annealing.stopped():
            found |= self._advance(np.inf)
        return found

    def take_turn(self) -> bool:
        """For the work that the tree has earned it since the last."""
        run, walk, found = self.run, self.annealing.walk, False
        if (work := run.work - run.search_work) - self._seen_work < _LEAST_TURN:
            return False
        self._judge_proof(work)
        self._credit, self._seen_work = self._credit + self._share * (work - self._seen_work), work
        while self._credit > _LEAST_TURN and not self.annealing.stopped():
            before, share = walk.work, self._share
            found |= self._advance(self._credit)
            self._credit = (self._credit - (walk.work - before)) * min(self._share / share, 1.0)
        return found

    @property
    def is_settled(self) -> bool:
        """Whether so many runs have ended at the incumbent's value that other searches may rest."""
        return self._agreeing >= _SETTLED and not self._is_hopeless

    @property
    def _share(self) -> float:
        share, worse = (_HOPELESS_SHARE, _WORSE_IF_HOPELESS) if self._is_hopeless else (_USUAL_SHARE, _WORSE)
        return float(self._effort * share * _AGREEING**self._agreeing * worse**self._worse)

    def _judge_proof(self, work: float) -> None:
        run = self.run
        if self._bounds and work < 1.1 * self._bounds[-1][0]:
            return
        bound = max(run.bound, run.view.from_user(run.state.bound))
        earlier = next((old for done, old in reversed(self._bounds) if 2 * done <= work), -np.inf)
        self._bounds.append((work, bound))
        gap, size = run.target() - bound, abs(run.target())
        is_slow = bound == -np.inf or gap > max(_DOUBLINGS * (bound - earlier), _NARROW_GAP * size)
        is_wide = gap > _WIDE_GAP * size
        self._is_hopeless = not run.state.has_solution or (work > _EARLIEST and is_slow) or (work > _LATE and is_wide)

    def _advance(self, work: float) -> bool:
        run, walk, before, found = self.run, self.annealing.walk, self.annealing.walk.work, False
        if self.annealing.advance(work):
            best, problem = run.view.upper_bound, run.view.chain.searched
            value, x = walk.finish(run.view.incumbent)
            noise = 1e-9 * abs(value) if x is not None else 0.0
            found = x is not None and problem.objective(x) < best - noise and run.solutions.offer(x, self.heuristic)
            self._best = min(self._best, value)
            if found:
                self._agreeing = self._worse = 0
            elif x is not None and value <= best + noise:
                self._agreeing += 1
            elif self._best <= best + noise:  # a shorter run did better, so the incumbent was a stroke of luck
                self._agreeing = max(self._agreeing - 1, 0)
            else:
                self._worse += 1
        run.add_work(searching=walk.work - before)
        return found
