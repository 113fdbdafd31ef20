"""From a user's starting point that breaks rows to a solution near it, without a solve of its own."""

from collections.abc import Callable, Iterable, Iterator
from types import ModuleType

import numpy as np

from scip_gtri.search.original import Original
from scip_gtri.support.arrays import Floats
from scip_gtri.support.threads import single_threaded

_ITERATIONS = 200

Way = tuple[Callable[[Floats], Floats | None], str]
"""What may turn a snapped point into one that meets the linear and quadratic rows, and the words for it."""


def _load_search() -> ModuleType:
    from scip_gtri.heuristics import search

    return search


def _load_local_solver() -> ModuleType:
    from scip_gtri.heuristics import nlp

    return nlp


class Mender:
    def __init__(self, original: Original, stopped: Callable[[], bool]) -> None:
        self.original, self.stopped = original, stopped
        self.by_least_move: Way = lambda x: original.checked(x, repair=True, thorough=True), "repaired"
        self.by_local_solve: Way = self._solved_locally, "repaired by a local solve"
        self.by_local_search: Way = self._searched, "repaired by a local search"

    def points(self, x: Floats, ways: Iterable[Way]) -> Iterator[tuple[Floats, str]]:
        for attempt, how in ways:
            if not (self.original.is_empty or self.stopped()) and (point := attempt(x)) is not None:
                yield point, how

    def _solved_locally(self, x: Floats) -> Floats | None:
        reduced, nlp = self.original.reduced, _load_local_solver()
        problem, inner = reduced.problem, reduced.forward(x)
        with single_threaded():
            free = problem.box.free & ~problem.integer
            found = nlp.local_optimum(problem, inner, free, _ITERATIONS, nlp.Barrier.COLD, self.stopped).x
        return self.original.checked(reduced.postsolve(found), repair=True)

    def _searched(self, x: Floats) -> Floats | None:
        reduced = self.original.reduced
        if not reduced.problem.has_integers:
            return None
        search = _load_search().LocalSearch(reduced.problem, 0, _ITERATIONS, self.stopped)
        with single_threaded():
            found = search.improve([reduced.forward(x)], np.zeros(reduced.problem.function_count), np.inf)
        return None if found is None else self.original.checked(reduced.postsolve(found), repair=True)
