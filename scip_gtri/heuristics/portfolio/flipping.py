"""The arm that flips one binary or swaps two, by tabu search. An LP values each move.

Each LP's reduced costs also give a plane below the values of all other assignments, as in Benders' method.
Moves are tried in the order of these planes, so few need an LP.
"""

from collections.abc import Iterator
from itertools import count

import numpy as np

from scip_gtri.heuristics.portfolio.linearising import elastic, linearised, norms
from scip_gtri.heuristics.portfolio.workspace import Steps, Workspace
from scip_gtri.problem.linear_program import Simplex
from scip_gtri.problem.qcqp import Box, Qcqp
from scip_gtri.support.arrays import Floats, Ints

_BINARIES = 64
"""One search moves at most this many, since it weighs every pair."""
_PLANES = 300
"""Only so many of the latest planes are kept."""
_TRIES = 60
"""The most LPs for one move."""
_PATIENCE = 40
"""A search ends after this many moves without a better point."""
_PRICE = 10.0
"""Of missing a row, where rows and objective have norm 1."""


class _Values:
    """The LP's value as a function of the chosen binaries."""

    def __init__(self, space: Workspace, linear: Qcqp, chosen: Ints) -> None:
        self.space, self.chosen, self.offset = space, chosen, linear.offset
        self._simplex = Simplex(lambda: space.services.stopped())
        self._simplex.load_problem(linear)
        self._planes = np.zeros((0, len(chosen) + 1))

    def solve(self, y: Floats) -> tuple[float, Floats | None]:
        simplex, before = self._simplex, self._simplex.work
        simplex.fix(self.chosen, y)
        found = simplex.solve(self.space.step_work)
        self.space.work += 100 + simplex.work - before
        if found is None:
            return np.inf, None
        value, slopes = found.value + self.offset, simplex.reduced_costs()[self.chosen]
        self._planes = np.vstack([self._planes[1 - _PLANES :], np.append(slopes, value - slopes @ y)])
        return value, found.x

    def at_least(self, assignments: Floats, latest: int = _PLANES) -> Floats:
        planes = self._planes[-latest:]
        self.space.work += 20 + 1e-4 * len(planes) * assignments.size
        return (assignments @ planes[:, :-1].T + planes[:, -1]).max(axis=1, initial=-np.inf)


def _neighbours(y: Floats, may_move: Ints) -> Floats:
    """One row for each flip and each swap."""
    steps = np.diag(1 - 2 * y)[may_move]
    ups, downs = steps[y[may_move] == 0], steps[y[may_move] == 1]
    return y + np.vstack([steps, (ups[:, None] + downs).reshape(-1, len(y))])


def _tabu_search(values: _Values, y: Floats, random: np.random.Generator) -> Iterator[Floats | None]:
    """After each move: the LP's solution if it is the best so far."""
    value = record = values.solve(y)[0]
    free_at, ends_at = np.zeros(len(y)), _PATIENCE
    for move in count():
        neighbours = _neighbours(y, np.flatnonzero(free_at <= move))
        if move >= ends_at or not len(neighbours):
            return
        bounds, least, taken, point = values.at_least(neighbours), np.inf, y, None
        for _ in range(_TRIES):
            if bounds[tried := int(bounds.argmin())] >= least or least < value - 1e-6 * abs(least):
                break
            found, x = values.solve(neighbours[tried])
            if found < least:
                least, taken, point = found, neighbours[tried], x
            bounds = np.maximum(bounds, values.at_least(neighbours, 1))
            bounds[tried] = np.inf
        if point is None:
            return
        free_at = np.where(taken != y, move + random.integers(2, 6, len(y)), free_at)
        y, value, is_record = taken, least, least < record - 1e-6 * abs(least)
        record, ends_at = (value, move + _PATIENCE) if is_record else (record, ends_at)
        yield point if is_record else None


def flipping(space: Workspace) -> Steps:
    """From the incumbent, on binaries near each other. The LP has the tangents there, with a move limit."""
    problem, random, binary = space.problem, space.random, space.problem.binary & space.integers
    while True:
        x = space.best
        assert x is not None
        chosen = space.graphs.neighbourhood(binary, min(_BINARIES / binary.sum(), 1.0), random)
        near = Box(*np.where(space.graphs.factors, space.around(x, random.choice([0.03, 0.1, 0.3])), problem.box))
        linear = linearised(problem, space.fixing(space.integers & ~chosen, x, near), x)
        # Short rows stay hard: most switch a variable, and the LP is much quicker without their slacks.
        rows = np.flatnonzero(((problem.lhs == problem.rhs) | (np.diff(problem.start) > 2))[1:]) + 1
        scale = norms(problem, x)
        values = _Values(space, elastic(linear, rows, _PRICE * scale[0] / scale[rows]), np.flatnonzero(chosen))
        space.work += 3000 + 2 * len(problem.coef)
        pause_at = space.work + 0.5 * space.step_work
        for point in _tabu_search(values, np.round(x[chosen]), random):
            if point is not None:
                space.complete(point[: problem.size])
            if space.work > pause_at:
                value = space.value
                yield
                pause_at = space.work + 0.5 * space.step_work
                if space.value < value:  # another arm has found a better start
                    break
        yield
