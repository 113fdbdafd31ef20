"""The arms that search near the incumbent: on a relaxation that is tight there, and on the problem itself."""

from itertools import count

import numpy as np

from scip_gtri.heuristics.portfolio.alternating import alternate
from scip_gtri.heuristics.portfolio.linearising import restricted
from scip_gtri.heuristics.portfolio.starts import polish
from scip_gtri.heuristics.portfolio.workspace import Steps, Workspace
from scip_gtri.problem.qcqp import Box


def _resized(share: float, was_solved: bool) -> float:
    return min(share * (1.4 if was_solved else 0.7), 1.0)


def relaxation(space: Workspace) -> Steps:
    """Integers from McCormick's relaxation: of the entire box, and mostly of a small one around the incumbent."""
    problem, random, graphs, share = space.problem, space.random, space.graphs, 0.6
    for attempt in count():
        x, box, before = space.ones if space.best is None else space.best, problem.box, space.work
        if is_near := space.best is not None and attempt % 8 > 0:
            radius, cover = random.choice([0.02, 0.1, 0.3, 1.0]), graphs.cover(random.random(len(x)))
            box = Box(*np.where(cover & ~problem.integer, space.around(x, radius), box))
            box = space.fixing(space.integers & ~graphs.neighbourhood(space.integers, share, random), x, box)
        points = space.solve(
            space.untried(space.enveloped(box, x)), 1.3 ** min(attempt, 10) if space.best is None else 1.0
        )
        share = _resized(share, space.work - before < space.step_work) if is_near else share
        for point in points[: 1 + (space.best is None)]:
            if problem.objective(point) < space.value or not problem.is_linear[0]:
                space.complete(point)
        yield
        if points and space.best is None:
            sides = (attempt % 2 * 2 - 1) * graphs.degrees
            yield from alternate(space, points[0], random.random(len(x)) + sides)
        if points and space.best is None and attempt % 2 == 0:
            polish(space, np.where(space.integers, points[0], space.ones))
            yield


def neighbourhood(space: Workspace) -> Steps:
    """The problem itself, with the integers and a cover fixed outside a small part of it.

    It also repairs the least infeasible point, around the rows that this misses.
    """
    problem, random, graphs, shares = space.problem, space.random, space.graphs, [0.25, 0.25]
    for attempt in count():
        repairs = space.nearest is not None and (space.best is None or attempt % 2 == 1)
        x, share = space.nearest if repairs else space.best, shares[repairs]
        assert x is not None
        held, before = space.integers | graphs.cover(random.random(len(x))), space.work
        centers = problem.variables_in(space.missed(x) > 1e-6) if repairs else None
        held &= ~graphs.neighbourhood(held, share, random, centers) & (True if centers is None else ~centers)
        points = space.solve(restricted(problem, space.fixing(held, x)), 0.5, None if repairs else x)
        shares[repairs] = _resized(share, space.work - before < 0.5 * space.step_work)
        if points and problem.objective(points[0]) + 1e-5 * abs(problem.objective(points[0])) < space.value:
            space.complete(points[0])
        yield
