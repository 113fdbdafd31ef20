"""A short search on the model as the user wrote it, for a point that a verdict says cannot exist.

It is a net under presolve and the bounds, and repairs neither: whenever it succeeds, one of them is at fault.
It changes nothing otherwise, so its budget may count seconds.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from scip_gtri.heuristics.axes import best_move
from scip_gtri.problem.feasibility import resolution
from scip_gtri.search.state import SearchState
from scip_gtri.search.verdict import GapLimits, Point
from scip_gtri.support.arrays import Floats
from scip_gtri.support.loading import Stopwatch, loading_in
from scip_gtri.support.threads import single_threaded
from scip_gtri.support.tolerances import DEFAULT_GAP

if TYPE_CHECKING:
    from scip_gtri.heuristics.search import LocalSearch

REFUTED = "a verdict of scip-gtri has been refuted"
_SHARE = 0.015
"""The share of the solve's time that the challenge may take."""
_LOCAL_SEARCH_SECONDS = 8e-3, 1e-6
"""The least that the local search needs: at all, and for each term."""
_ITERATIONS, _STARTS, _ROUNDS = 100, 3, 20
"""The iterations of one local solve, the random starts in a round, and the most rounds."""


def _load_search() -> type[LocalSearch]:
    from scip_gtri.heuristics.search import LocalSearch

    return LocalSearch


class _Challenge:
    def __init__(self, state: SearchState) -> None:
        self.original, self.problem = state.original, state.original.reduced.problem
        self.budget, self.clock = _SHARE * state.limits.clock.seconds, Stopwatch()
        self.loading = partial(self.clock.paused, state.limits.loading)

    def stopped(self) -> bool:
        return self.clock.seconds > self.budget

    def checked(self, x: Floats, repair: bool = False) -> Floats | None:
        """Epigraph variables follow the other variables, as in any check of a point."""
        return self.original.checked(self.original.reduced.postsolve(x), repair)

    def by_single_moves(self, x: Floats | None) -> Iterator[Floats]:
        while x is not None:
            yield x
            moved = best_move(self.problem, self.original.reduced.forward(x))
            if (x := None if moved is None else self.checked(moved)) is not None and self.stopped():
                yield x
                return

    def points(self, incumbent: Floats | None, limit: float) -> Iterator[Floats]:
        """Feasible points, the cheapest first. The first start is tried whatever the budget."""
        problem, box = self.problem, self.problem.box
        origin = box.clip(np.zeros(problem.size))
        low, high = (np.where(np.isfinite(end), end, origin) for end in box)
        yield from self.by_single_moves(self.checked(origin, repair=True) if incumbent is None else incumbent)
        for corner in (origin, (low + high) / 2, low, high):
            if self.stopped():
                return
            yield from self.by_single_moves(self.checked(corner, repair=incumbent is None))
        least, per_term = _LOCAL_SEARCH_SECONDS
        if not problem.quadratic.any() or self.budget - self.clock.seconds < least + per_term * len(problem.coef):
            return
        with self.loading():
            kind = _load_search()
        search = kind(problem, 1, _ITERATIONS, self.stopped)
        starts = [origin if incumbent is None else self.original.reduced.forward(incumbent)]
        for _ in range(_ROUNDS):
            if self.stopped():
                return
            found = search.improve(starts, np.zeros(problem.function_count), limit)
            if found is not None and (x := self.checked(found, repair=True)) is not None:
                yield x
            starts = search.random_points(_STARTS)
            if (annealing := search.annealing) is not None and annealing.advance(np.inf):
                starts = starts if (found := annealing.walk.finish(None)[1]) is None else [found, *starts]


def refutation(state: SearchState, bound: float) -> Point | None:
    """A solution that beats the bound by more than the tolerances explain, if one is found in time."""
    original, incumbent, challenge = state.original, state.best, _Challenge(state)
    if original.is_open or original.is_empty:
        return None
    limit = bound - GapLimits(DEFAULT_GAP).allowed(bound) if bound < np.inf else bound
    with loading_in(challenge.loading), np.errstate(all="ignore"), single_threaded():
        for x in challenge.points(None if incumbent is None else incumbent.x, limit):
            if (value := original.value(x)) < limit:
                # The bound is promised to a point that needs the rows' tolerance only up to the gap.
                leeway = state.gaps.allowed(value) + resolution(challenge.problem, original.reduced.forward(x))
                leeway *= original.needs_tolerance(x)
                if value + leeway < limit and state.admits(x):
                    return Point(x, value)
    return None


def warn_of_refutation(state: SearchState) -> None:
    message = (
        f"{REFUTED} by a better solution, so the model is solved again without being rewritten; "
        "please report it with the model"
    )
    state.say(message.capitalize() + ".")
    warnings.warn(message, RuntimeWarning, stacklevel=2)
