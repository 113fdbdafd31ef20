"""The best few solutions that differ in their integers; or, without integers, the local optima that are met.

Each further solve forbids the integers of those that are known, by a row each. These rows are part of the model that
presolve and SCIP see, so no symmetry or dual reduction can hide a solution.
"""

import heapq
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain, count
from types import ModuleType

import numpy as np

from scip_gtri.api.variants import Change, Limit, SolveVariant
from scip_gtri.problem.feasibility import snapped
from scip_gtri.problem.qcqp import ONE, Qcqp, Row, Terms
from scip_gtri.result import Status
from scip_gtri.search.polish import clean
from scip_gtri.search.state import SearchState
from scip_gtri.search.verdict import Outcome, Point, judged
from scip_gtri.support.arrays import Floats, Mask
from scip_gtri.support.threads import single_threaded

_CHECKS = 30
"""For each solution that is wanted, this many neighbours of known ones are checked at most."""
_STARTS, _ITERATIONS = 8, 200
"""For each local optimum that is wanted, this many local solves are made."""
_APART = 1e-3
"""Two local optima differ by this share of some variable's size or range."""


def _load_local_solver() -> ModuleType:
    from scip_gtri.heuristics import nlp

    return nlp


def _other_than(problem: Qcqp, x: Floats, counted: Mask) -> Row:
    """The distances from x add up to 1 or more. One that can go both ways is squared."""
    at = np.flatnonzero(counted)
    value, lower, upper = x[at], problem.box.lower[at], problem.box.upper[at]
    inside = (lower < value) & (value < upper)
    slopes = np.where(inside, -2 * value, np.where(value == lower, 1.0, -1.0))
    terms = Terms.of(np.append(at, at), np.append(np.full(len(at), ONE), at), np.append(slopes, inside))
    return Row(terms, 1 + float(slopes @ value + inside @ value**2), np.inf)


class _Pool:
    def __init__(self, state: SearchState, wanted: int, counted: Mask) -> None:
        self.state, self.original, self.wanted, self.counted = state, state.original, wanted, counted
        self.points: list[Point] = []
        self._expanded: set[bytes] = set()

    def key(self, x: Floats) -> bytes:
        return (x[self.counted] + 0.0).tobytes()

    @property
    def worst(self) -> float:
        """What a point must beat to get in."""
        return self.points[-1].value if len(self.points) == self.wanted else self.state.objective_limit

    def add(self, point: Point) -> bool:
        key = self.key(point.x)
        if point.value >= self.worst or any(self.key(other.x) == key for other in self.points):
            return False
        self.points = sorted([*self.points, point], key=lambda point: point.value)[: self.wanted]
        return True

    def _neighbours(self, point: Point) -> Iterable[tuple[float, Floats, int, float]]:
        """Each one's value, with the point, the variable that steps and its step. Variable -1 turns all round."""
        reduced, room = self.original.reduced, self.wanted * _CHECKS
        problem, x = reduced.problem, reduced.forward(point.x)
        left, right, coef = problem.terms(0)
        slopes, bends = problem.gradient(x), np.bincount(left[left == right], coef[left == right], problem.size)
        for step in (-1.0, 1.0):
            values = point.value + step * slopes + bends
            movable = np.flatnonzero(self.counted & (problem.box.clip(x + step) == x + step) & (values < self.worst))
            yield from ((values[i], x, i, step) for i in movable[np.argsort(values[movable])[:room]].tolist())
        if problem.box.finite.all():
            yield problem.objective(problem.box.lower + problem.box.upper - x), x, -1, 0.0

    def spread(self) -> None:
        """Add the neighbours of the known points, the best first. The fewer are missing, the fewer solves it takes."""
        reduced, order, checks = self.original.reduced, count(), self.wanted * _CHECKS
        heap: list[tuple[float, int, Floats, int, float]] = []
        while checks:
            for point in [point for point in self.points if self.key(point.x) not in self._expanded]:
                self._expanded.add(self.key(point.x))
                for value, x, variable, step in self._neighbours(point):
                    heapq.heappush(heap, (value, next(order), x, variable, step))
            if not heap or heap[0][0] >= self.worst:
                return
            _, _, x, variable, step = heapq.heappop(heap)
            x = np.add(*reduced.problem.box) - x if variable < 0 else x + step * (np.arange(len(x)) == variable)
            if self.key(x) not in self._expanded:
                checks -= 1
                if (checked := self.original.checked(reduced.postsolve(x))) is not None:
                    self.add(Point(checked, self.original.value(checked)))


def _in_integers(
    state: SearchState, first: Outcome, met: list[Point], pool: _Pool, solve: SolveVariant
) -> tuple[Outcome, list[Point]]:
    original, last, nodes = state.original, first, first.nodes
    assert first.point is not None
    # With other variables, a point that was only met need not be the best one for its integers.
    is_pure = original.is_pure and not (original.reduced.problem.box.free & ~pool.counted).any()
    for point in [first.point, *(met if is_pure else ())]:
        pool.add(point)
    status = first.status
    while True:
        if is_pure:
            pool.spread()
        is_full = len(pool.points) == pool.wanted
        if status != Status.OPTIMAL or (
            is_full and state.gaps.closed_gap(pool.worst, min(last.bound, pool.worst)) is not None
        ):
            break
        state.say(f"Looking for other solutions than the {len(pool.points)} that are known.")
        limit = pool.worst - 0.5 * state.gaps.allowed(pool.worst) if is_full else pool.worst
        rows = tuple(_other_than(original.qcqp, point.x, pool.counted) for point in pool.points)
        last = solve(Change(rows=rows), Limit(limit))
        status, nodes = last.status, nodes + last.nodes
        if status == Status.INFEASIBLE:
            status = Status.OPTIMAL
            break
        if not (last.point is not None and pool.add(last.point)) and status == Status.OPTIMAL:
            status = Status.INACCURATE
    outcome = judged(replace(first, point=pool.points[0], nodes=nodes), state.gaps)
    return outcome if status in (Status.OPTIMAL, first.status) else replace(outcome, status=status), pool.points


def _local_optima(state: SearchState, best: Point, met: list[Point], wanted: int, own: Mask) -> list[Point]:
    original, nlp, stopped = state.original, _load_local_solver(), state.limits.stopped
    random = np.random.default_rng(state.structure.parameter("randomization/randomseedshift"))
    reduced, problem, found = original.reduced, original.reduced.problem, [best]
    width, center = problem.box.upper - problem.box.lower, reduced.forward(best.x)
    unit = np.minimum(width, np.maximum(np.abs(center), 1.0))
    ends = np.where(np.isfinite(problem.box), problem.box, (center - unit, center + unit))
    starts = chain[Floats](
        (reduced.forward(point.x) for point in met),
        (random.uniform(ends[0], ends[1], problem.size) for _ in range(_STARTS * wanted)),
    )
    for start in starts:
        if stopped():
            break
        x, free = snapped(problem, start), problem.box.free & ~problem.integer
        with single_threaded():
            x = nlp.local_optimum(problem, x, free, _ITERATIONS, nlp.Barrier.WARM, stopped).x
        if (checked := original.checked(reduced.postsolve(x), repair=True)) is None or stopped():
            continue
        x = clean(original, checked)
        is_new = all((np.abs(x - other.x) > _APART * unit)[own & (width > 0)].any() for other in found)
        if is_new and state.admits(x) and original.value(x) < state.objective_limit:
            found.append(Point(x, original.value(x)))
    return sorted(found, key=lambda point: point.value)[:wanted]


def best_few(
    state: SearchState, first: Outcome, met: list[Point], wanted: int, own: Mask, solve: SolveVariant
) -> tuple[Outcome, list[Point]]:
    """The outcome for all of them, and the points, best first. Only the user's `own` variables tell them apart."""
    original = state.original
    if first.point is None or wanted == 1:
        return first, [] if first.point is None else [first.point]
    counted = own & original.qcqp.integer & original.qcqp.box.free & ~original.reduced.eliminated
    if counted.any():
        return _in_integers(state, first, met, _Pool(state, wanted, counted), solve)
    points = _local_optima(state, first.point, met, wanted, own)
    return judged(replace(first, point=points[0]), state.gaps), points
