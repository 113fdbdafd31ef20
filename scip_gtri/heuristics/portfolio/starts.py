"""The arms that start a local solver from one point after another, and the points that all arms start from."""

from itertools import count

import numpy as np

from scip_gtri.heuristics.nlp import Barrier
from scip_gtri.heuristics.portfolio.workspace import Steps, Workspace
from scip_gtri.support.arrays import Floats

_BARRIERS = Barrier.ADAPTIVE, Barrier.MONOTONE, Barrier.COLD
_WORK, _ITERATIONS = 1.0e6, 120
"""Ipopt gets this much work from a cold start, or this many iterations."""


def start(space: Workspace, attempt: int) -> Floats:
    """All ones first; later a relaxation's point, a random one, or the incumbent with a part of it moved."""
    if attempt == 0:
        return space.ones
    if space.best is not None and attempt % 2:
        moved = space.graphs.neighbourhood(space.problem.box.free, space.random.uniform(0.05, 0.4), space.random)
        return np.where(moved, space.random_point(), space.best)
    return space.relaxed if space.relaxed is not None and attempt % 4 == 0 else space.random_point()


def polish(space: Workspace, x: Floats, barrier: Barrier = Barrier.ADAPTIVE) -> None:
    """By Ipopt, with the integers rounded. If it stops just short of the rows, LPs do the rest."""
    box = space.fixing(space.integers, x)
    x = space.descend(space.problem, x, box, barrier, _WORK, _ITERATIONS)
    if not space.offer(x) and np.quantile(space.missed(x), 0.9) < 0.01:
        space.offer(space.slide(space.problem, x, box, 0.02, 0.5 * space.step_work))


def multistart(space: Workspace) -> Steps:
    """Ipopt, with one barrier rule after another."""
    for attempt in count():
        x = space.ones if attempt < 3 and space.best is None else start(space, attempt)
        polish(space, x, _BARRIERS[attempt % len(_BARRIERS)])
        yield


def sliding(space: Workspace) -> Steps:
    """Successive LPs."""
    for attempt in count(2):
        radius = space.random.choice([0.1, 0.3, 1.0])
        space.offer(space.slide(space.problem, start(space, attempt), space.problem.box, radius, space.step_work))
        yield
