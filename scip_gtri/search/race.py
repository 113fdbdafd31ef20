"""Racing: the methods at work on one problem, and whose turn it is. Most work goes to the one that will end first.

Every racer keeps its search between turns, so a change of lead loses nothing.
"""

from collections.abc import Iterator

import numpy as np

from scip_gtri.search.method import Method
from scip_gtri.search.state import SearchState

_LEAST_TURN = 2e5
"""The least work in a turn of a racer that does not lead."""
_LEVEL_SHARE = 0.3
"""A racer's work as a multiple of the leader's, when both promise the same."""
_STEP_SHARE, _LEAST_STEP, _MOST_STEP = 0.1, 5e4, 1e6
"""A turn is taken in steps of this share of the racer's work so far, within these limits."""
_PACE_SPAN = 1.4
"""A pace is measured back to when the racer's work was smaller by this factor."""


class _Racer:
    def __init__(self, search: Method) -> None:
        self.search = search
        self.due = 0.0
        """The leader's work at which this racer gets its next turn."""
        self._history: list[tuple[float, float]] = []

    @property
    def bound(self) -> float:
        return self.search.view.standing.unrounded

    def note_pace(self) -> None:
        work = self.search.work
        if np.isfinite(self.bound) and (not self._history or work > self._history[-1][0]):
            self._history.append((work, self.bound))

    def work_left(self, target: float) -> float | None:
        """To reach the target at the pace of its recent work; None until it has a pace."""
        now = self.search.work
        work, bound = next((entry for entry in reversed(self._history) if _PACE_SPAN * entry[0] <= now), (None, 0.0))
        if work is None:
            return None
        return (now - work) * (target - self.bound) / (self.bound - bound) if self.bound > bound else np.inf


class Race:
    """The leader is the earliest of the racers that are left."""

    def __init__(self, state: SearchState) -> None:
        self.state = state
        self._racers: list[_Racer] = []
        self._turn: tuple[_Racer, float] | None = None
        """Who is taking a turn beside the leader, and its work when that ends."""

    def __iter__(self) -> Iterator[Method]:
        return iter([racer.search for racer in self._racers])

    @property
    def leader(self) -> Method | None:
        return self._racers[0].search if self._racers else None

    def add(self, search: Method) -> None:
        self._racers.append(_Racer(search))

    def remove(self, search: Method) -> None:
        search.rest()
        if search is self.leader:
            for racer in self._racers:
                racer.due = 0.0
        self._racers, self._turn = [racer for racer in self._racers if racer.search is not search], None

    def next_step(self) -> tuple[Method, float]:
        """Who is to advance, and by how much work."""
        leader, *others = self._racers
        for racer in self._racers if others or leader.search.plan.patience < np.inf else ():
            racer.note_pace()
        if self._turn is not None and (racer := self._turn[0]).search.work >= self._turn[1]:
            racer.due, self._turn = racer.search.work / self._share(leader, racer), None
        if self._turn is None and (due := [racer for racer in others if leader.search.work >= racer.due]):
            racer = min(due, key=lambda racer: racer.due)
            self._turn = racer, racer.search.work + max(_LEAST_TURN, 0.5 * (racer.search.work or leader.search.work))
        search = leader.search if self._turn is None else self._turn[0].search
        return search, min(max(_STEP_SHARE * search.work, _LEAST_STEP), _MOST_STEP)

    def _share(self, leader: _Racer, other: _Racer) -> float:
        """The other's work as a multiple of the leader's, by what each has left to do."""
        state = self.state
        if np.isfinite(best := min(state.value, state.objective_limit)):
            target = state.gaps.target(best)
        else:
            target = (highest := max(leader.bound, other.bound)) + abs(highest) + 1
        # Without a pace on both sides, the gaps stand in for the work that is left.
        left = np.inf if leader.search.is_stalled else leader.work_left(target), other.work_left(target)
        leaders, others = (target - leader.bound) ** 2, (target - other.bound) ** 2
        if left[0] is not None and left[1] is not None and min(left[0], left[1]) < np.inf:
            leaders, others = leaders**0.5 * left[0], others**0.5 * left[1]
        lead = leaders / others if 0 < others < np.inf else float(others == 0 or leaders == np.inf)
        least, most = leader.search.plan.racers_share
        return float(min(max(least, _LEVEL_SHARE * lead), most))
