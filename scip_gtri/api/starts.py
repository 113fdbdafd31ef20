"""What becomes of a starting solution that is partial, or not quite feasible."""

from collections.abc import Callable, Iterator, Mapping
from types import ModuleType

import numpy as np
import pyscipopt

from scip_gtri.api.checking import verify
from scip_gtri.api.variants import Change, Limit, SolveVariant
from scip_gtri.problem.feasibility import snapped
from scip_gtri.problem.points import by_name, distinct
from scip_gtri.problem.problem import Problem
from scip_gtri.problem.qcqp import Box
from scip_gtri.search.limits import Limits
from scip_gtri.search.original import Original
from scip_gtri.support.arrays import Floats, Mask
from scip_gtri.support.messages import warn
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
        self,
        source: Problem | pyscipopt.Model,
        problem: Problem,
        feastol: float,
        solve: SolveVariant | None,
        limits: Limits,
    ) -> None:
        """`problem` is the source's. Without `solve`, the model cannot be copied."""
        self.source, self.problem, self.feastol, self.solve = source, problem, feastol, solve
        self.original, self.stopped = Original.of(problem, feastol), limits.stopped
        self.limit = Limit(seconds=min(_SECONDS, _SHARE * limits.seconds), nodes=_NODES)

    def solutions(self, values: Mapping[str, float], is_partial: bool, may_mend: bool) -> tuple[list[Floats], str]:
        """What the values lead to, and a line for the log.

        A variable without a value is zero. If the start `is_partial`, it may also be left for us to choose.
        """
        problem, verdict = self.problem, verify(self.source, values, self.feastol, complete=True)
        given = np.array([name in values for name in distinct(problem.names)], bool)
        own = np.array([name not in problem.helpers for name in problem.names], bool)
        is_open = not verdict.feasible or (is_partial and (own & ~given & ~self.original.reduced.eliminated).any())
        points, how, value = [verdict.x] if verdict.feasible else [], "feasible", verdict.objective
        for x, way in self._points(verdict.x, given) if may_mend and is_open else ():
            mended = verify(self.source, by_name(problem, x), self.feastol)
            if mended.feasible and not (points and problem.sense * (mended.objective - value) >= 0):
                points, how, value = [*points, mended.x], way, mended.objective
            if points:
                break
        if not points:
            warn(f"the starting solution is not used, because it violates {verdict.worst} and could not be repaired")
        cause = "" if verdict.feasible or how.endswith("completed") else f" It violated {verdict.worst}."
        return points, f"The starting solution is {how}, with the objective {value:.9g}.{cause}"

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

    def _points(self, x: Floats, given: Mask) -> Iterator[tuple[Floats, str]]:
        """Points that meet the linear and quadratic rows, and how each came about; the most faithful first."""
        original, integer = self.original, self.original.qcqp.integer
        asked, x, given = x, snapped(original.qcqp, x), given & ~original.reduced.eliminated
        moved = "moved to its variables' domains and " if (np.abs(x - asked)[given] > self.feastol).any() else ""
        is_partial = bool((~given & ~original.reduced.eliminated).any())
        tries: list[tuple[Callable[[], Floats | None], str]] = [
            (lambda: self._with_fixed(x, given) if is_partial else None, f"{moved}completed"),
            (lambda: None if is_partial else original.checked(x, repair=True, thorough=True), "repaired"),
            (lambda: self._by_local_solve(x), "repaired by a local solve"),
            (lambda: self._with_fixed(x, given & integer), "repaired, with its integers kept"),
            (lambda: self._by_local_search(x) if integer.any() else None, "repaired by a local search"),
        ]
        for attempt, how in tries:
            if not (original.is_empty or self.stopped()) and (point := attempt()) is not None:
                yield point, how
