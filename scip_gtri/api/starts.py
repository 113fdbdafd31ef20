"""What becomes of a starting solution that is partial, or not quite feasible."""

from collections.abc import Callable, Iterator
from types import ModuleType

import numpy as np

from scip_gtri.api.variants import Change, Limit, SolveVariant
from scip_gtri.problem.feasibility import snapped
from scip_gtri.problem.qcqp import Box
from scip_gtri.search.original import Original
from scip_gtri.support.arrays import Floats, Mask
from scip_gtri.support.threads import single_threaded

_NODES, _SECONDS, _SHARE = 50, 5.0, 0.1
"""A solve that completes a start gets this many nodes and seconds, and this share of the time limit at most."""
_ITERATIONS = 200


def _load_search() -> ModuleType:
    from scip_gtri.heuristics import search

    return search


def _load_local_solver() -> ModuleType:
    from scip_gtri.heuristics import nlp

    return nlp


class Mending:
    def __init__(
        self, original: Original, solve: SolveVariant | None, seconds: float, stopped: Callable[[], bool]
    ) -> None:
        """`seconds` is the time limit. Without `solve`, the model cannot be copied."""
        self.original, self.solve, self.stopped = original, solve, stopped
        self.limit = Limit(seconds=min(_SECONDS, _SHARE * seconds), nodes=_NODES)

    def _with_fixed(self, x: Floats, fixed: Mask) -> Floats | None:
        if self.solve is None or not fixed.any() or fixed.all():
            return None
        found = self.solve(Change(Box(*np.where(fixed, x, self.original.qcqp.box))), self.limit).point
        return None if found is None else found.x

    def _by_local_solve(self, x: Floats) -> Floats | None:
        reduced, nlp = self.original.reduced, _load_local_solver()
        problem, inner = reduced.problem, reduced.forward(x)
        with single_threaded():
            free = problem.box.free & ~problem.integer
            found = nlp.local_optimum(problem, inner, free, _ITERATIONS, nlp.Barrier.COLD, self.stopped).x
        return self.original.checked(reduced.postsolve(found), repair=True)

    def _by_local_search(self, x: Floats) -> Floats | None:
        reduced = self.original.reduced
        search = _load_search().LocalSearch(reduced.problem, 0, _ITERATIONS, self.stopped)
        with single_threaded():
            found = search.improve([reduced.forward(x)], np.zeros(reduced.problem.function_count), np.inf)
        return None if found is None else self.original.checked(reduced.postsolve(found), repair=True)

    def points(self, x: Floats, given: Mask) -> Iterator[tuple[Floats, str]]:
        """Points that meet the linear and quadratic rows, and how each came about; the most faithful first."""
        original, integer = self.original, self.original.qcqp.integer
        x, given = snapped(original.qcqp, x), given & ~original.reduced.eliminated
        is_partial = bool((~given & ~original.reduced.eliminated).any())
        tries: list[tuple[Callable[[], Floats | None], str]] = [
            (lambda: self._with_fixed(x, given) if is_partial else None, "completed"),
            (lambda: None if is_partial else original.checked(x, repair=True, thorough=True), "repaired"),
            (lambda: self._by_local_solve(x), "repaired by a local solve"),
            (lambda: self._with_fixed(x, given & integer), "repaired, with its integers kept"),
            (lambda: self._by_local_search(x) if integer.any() else None, "repaired by a local search"),
        ]
        for attempt, how in tries:
            if not (original.is_empty or self.stopped()) and (point := attempt()) is not None:
                yield point, how
