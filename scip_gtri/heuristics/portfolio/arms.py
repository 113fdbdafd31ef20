"""The arms. Each is a generator that yields after a step, and True where an attempt has ended."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from scip_gtri.heuristics.nlp import Barrier
from scip_gtri.heuristics.portfolio.linearising import elastic, linearised, norms
from scip_gtri.heuristics.portfolio.workspace import Workspace
from scip_gtri.problem.feasibility import snapped
from scip_gtri.problem.qcqp import ONE, Box, Qcqp
from scip_gtri.support.arrays import Floats

Steps = Iterator[None]
Arm = Callable[[Workspace], Steps]

_BARRIERS = Barrier.ADAPTIVE, Barrier.COLD, Barrier.MONOTONE
_LOCAL_WORK, _LOCAL_ITERATIONS = 1.0e6, 120
"""Ipopt gets this much work from a cold start, or this many iterations."""
_ALTERNATIONS, _PUMPS = 12, 6
_FIRST_PRICE, _PRICE_GROWTH = 3.0, 8.0
"""Of missing a row, where rows and objective have norm 1; and how it grows each time that the row is missed."""


def _with_cost(problem: Qcqp, cost: Floats, weight: float) -> Qcqp:
    """The problem with a multiple of its objective, plus a linear cost."""
    variables, coef = np.arange(len(cost)), problem.coef * np.where(problem.owner == 0, weight, 1.0)
    terms = np.append(problem.left, variables), np.append(problem.right, 0 * variables + ONE), np.append(coef, cost)
    return replace(problem.with_terms(np.append(problem.owner, 0 * variables), *terms), offset=0.0)


def _elastic(space: Workspace, linear: Qcqp, x: Floats, prices: Floats) -> Qcqp:
    """Linear rows stay hard if x meets them."""
    is_linear, scale = space.problem.is_linear, norms(space.problem, x)
    rows = np.flatnonzero((~is_linear | (space.missed(x) > 1e-7))[1:]) + 1
    return elastic(linear, rows, (np.where(is_linear, 100.0, 1.0) * prices * scale[0] / scale)[rows])


def _enveloped(space: Workspace, box: Box, x: Floats) -> Qcqp:
    """McCormick's relaxation. A factor without bounds stays near x."""
    box = Box(*np.where(np.isinf(box) & space.problem.quadratic, space.around(x, 5.0), box))
    return linearised(space.problem, box, box.clip(x), by_envelopes=True)


def _start(space: Workspace, attempt: int) -> Floats:
    """All ones first; later a relaxation's point, a random one, or the incumbent with a part of it moved."""
    if attempt == 0:
        return space.ones
    if space.best is not None and attempt % 2:
        moved = space.graphs.neighbourhood(space.problem.box.free, space.random.uniform(0.05, 0.4), space.random)
        return np.where(moved, space.random_point(), space.best)
    return space.relaxed if space.relaxed is not None and attempt % 4 == 0 else space.random_point()


def multistart(space: Workspace) -> Steps:
    """Ipopt from one start after another, with one barrier rule after another."""
    for attempt in count():
        start = _start(space, attempt) if attempt > 1 or space.best is not None else space.ones
        barrier = _BARRIERS[attempt % len(_BARRIERS)]
        space.offer(space.descend(space.problem, start, space.problem.box, barrier, _LOCAL_WORK, _LOCAL_ITERATIONS))
        yield


def polish(space: Workspace, x: Floats) -> None:
    box = space.fixing(space.integers, x)
    space.offer(space.descend(space.problem, x, box, Barrier.ADAPTIVE, _LOCAL_WORK, _LOCAL_ITERATIONS))


def sliding(space: Workspace) -> Steps:
    """The same by successive LPs."""
    for attempt in count(2):
        radius = space.random.choice([0.1, 0.3, 1.0])
        space.offer(space.slide(space.problem, _start(space, attempt), space.problem.box, radius, space.step_work))
        yield


def _alternate(space: Workspace, x: Floats, box: Box, priorities: Floats) -> Steps:
    """Fix a cover of the products and solve the rest, then the other way round. Missed rows get dearer."""
    problem, prices, last = space.problem, np.full(space.problem.function_count, _FIRST_PRICE), np.inf
    is_feasible, stalls = space.offer(x), 0
    for _ in range(_ALTERNATIONS):
        cover = space.graphs.cover(priorities)
        priorities = cover + 0.5 * space.random.random(len(x))
        linear = linearised(problem, space.fixing(cover, x, box), x)
        start = x if is_feasible and linear.size == problem.size else None
        points = space.solve(linear if is_feasible else _elastic(space, linear, x, prices), 0.5, start)
        yield
        if not points:
            break
        is_feasible, value = space.offer(x := points[0]), problem.objective(x)
        stalls = stalls + 1 if value > last - 1e-4 * abs(value) and is_feasible else 0
        if stalls > (last == space.value):
            break
        last = min(last, value) if is_feasible else np.inf
        prices = np.where(space.missed(x) > 1e-6, _PRICE_GROWTH, 2.0) * prices
    if not is_feasible or problem.objective(x) <= space.value + 0.05 * abs(space.value):
        space.complete(x)
        yield


def alternation(space: Workspace) -> Steps:
    """From McCormick's solution, from the incumbent, and from other starts."""
    problem, graphs = space.problem, space.graphs
    for attempt in count():
        if space.relaxed is None and attempt == 0:
            relaxation = _enveloped(space, problem.box, space.ones)
            space.relaxed = next(iter(space.solve(replace(relaxation, integer=False & relaxation.integer), 0.5)), None)
            yield
        x = space.relaxed if attempt < 2 and space.relaxed is not None else _start(space, attempt)
        x = space.best if attempt % 4 == 2 and space.best is not None else x
        by_degree = (1 - 2 * (attempt % 2)) * graphs.degrees * (attempt < 3)
        yield from _alternate(space, problem.box.clip(x), problem.box, space.random.random(len(x)) - by_degree)


def relaxation(space: Workspace) -> Steps:
    """Integers from McCormick's relaxation, and the rest by Ipopt. Near an incumbent the envelopes are tight."""
    problem, random, seen, share = space.problem, space.random, set(), 0.5
    for attempt in count():
        x, box, effort = space.ones if space.best is None else space.best, problem.box, 1.0
        if space.best is not None and attempt:
            cover = space.graphs.cover(random.random(len(x)))
            box = Box(*np.where(cover & ~problem.integer, space.around(x, random.choice([0.02, 0.1, 0.3])), box))
            box, effort = (
                space.fixing(space.integers & ~space.graphs.neighbourhood(space.integers, share, random), x, box),
                0.5,
            )
        before = space.work
        points = space.solve(_enveloped(space, box, x), effort * (1.3**attempt if space.best is None else 1))
        if effort < 1:
            share = min(share * (1.3 if space.work - before < effort * space.step_work else 0.75), 1.0)
        yield
        for rank, point in enumerate(points):
            if (key := point[space.integers].tobytes()) in seen or (rank and space.best is not None):
                continue
            seen.add(key)
            found = space.complete(point)
            yield
            if found is None and space.best is None and rank == 0:
                space.complete(np.where(space.integers, point, space.ones), by_ipopt=True)
                yield
            if space.best is None and rank == 0:
                yield from _alternate(
                    space, point, problem.box, random.random(len(x)) + (attempt % 2 * 2 - 1) * space.graphs.degrees
                )


def _relaxed_optimum(space: Workspace, problem: Qcqp, x: Floats, attempt: int) -> Floats:
    if attempt % 2:
        return space.descend(problem, x, problem.box, Barrier.COLD, space.step_work, 60)
    return space.slide(problem, x, problem.box, 1.0, 0.5 * space.step_work)


def pump(space: Workspace) -> Steps:
    """Between Ipopt without integrality and a MILP on its tangents, each drawn to the other's point."""
    problem, random = space.problem, space.random
    binary = problem.binary & space.integers
    for attempt in count():
        x = _start(space, 2 * attempt)
        x = _relaxed_optimum(space, problem, x, attempt)
        yield
        pull = norms(problem, x)[0] / np.sqrt(max(binary.sum(), 1))
        for round_ in range(_PUMPS):
            tangents = linearised(problem, problem.box, x, binaries_exact=False)
            tangents = _elastic(space, tangents, x, np.full(problem.function_count, 10 * _FIRST_PRICE * 3.0**round_))
            noise = 1 + 0.3 * random.random(len(x))
            points = space.solve(_with_cost(tangents, 3.0**round_ * pull * binary * (1 - 2 * x) * noise, 1.0), 0.5)
            yield
            if not points or space.complete(points[0], by_ipopt=attempt % 2 == 1) is not None:
                break
            yield
            drawn = _with_cost(problem, 3.0**round_ * pull * binary * (1 - 2 * points[0]), 1.0)
            x = _relaxed_optimum(space, drawn, x, attempt)
        yield


def neighbourhoods(space: Workspace) -> Steps:
    """The problem itself, with the incumbent's integers and a cover fixed outside a small part of it."""
    problem, random, share = space.problem, space.random, 0.15
    while True:
        if (x := space.best) is not None:
            held = space.integers | space.graphs.cover(random.random(len(x)))
            box = space.fixing(held & ~space.graphs.neighbourhood(held, share, random), x)
            fixed, before = ~box.free, space.work
            part = replace(problem.substituted(np.where(fixed, box.lower, 0.0), 1.0 * ~fixed), box=box)
            points = space.solve(part.select(np.diff(part.start) > 0), 0.4, x)
            share = min(share * (1.3 if space.work - before < 0.4 * space.step_work else 0.75), 1.0)
            if points and problem.objective(points[0]) < space.value - 1e-5 * abs(space.value):
                space.complete(snapped(problem, points[0]))
        yield
