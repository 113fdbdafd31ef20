"""The arm that alternates between the sides of the products: with one side fixed, the rest is an LP or a MILP."""

from dataclasses import replace
from itertools import count, takewhile

import numpy as np

from scip_gtri.heuristics.portfolio.linearising import linearised
from scip_gtri.heuristics.portfolio.starts import start
from scip_gtri.heuristics.portfolio.workspace import Steps, Workspace
from scip_gtri.support.arrays import Floats

_ROUNDS = 12
_FIRST_PRICE, _PRICE_GROWTH = 10.0, 10.0
"""Of missing a row, where rows and objective have norm 1; and how it grows each time that the row is missed."""


def alternate(space: Workspace, x: Floats, priorities: Floats) -> Steps:
    """Variables of high priority are the first to move. Rows are elastic until they hold."""
    problem, prices, last = space.problem, np.full(space.problem.function_count, _FIRST_PRICE), np.inf
    is_feasible, stalls = space.offer(x), 0
    for _ in range(_ROUNDS):
        cover = space.graphs.cover(priorities)
        priorities = cover + 0.5 * space.random.random(len(x))
        linear = linearised(problem, space.confined(space.fixing(cover, x), x), x)
        # Slacks keep presolve from substituting, which a heavy problem cannot afford.
        is_hard = is_feasible or space.is_heavy
        points = space.solve(linear if is_hard else space.elastic(linear, x, prices), 0.5, x if is_feasible else None)
        is_feasible = space.offer(x := points[0]) if points else is_feasible
        yield
        value = problem.objective(x)
        stalls = stalls + 1 if not points or (is_feasible and value > last - 1e-4 * abs(value)) else 0
        if stalls > (last <= space.value):
            break
        last = min(last, value) if is_feasible else np.inf
        prices = np.where(space.missed(x) > 1e-6, _PRICE_GROWTH, 3.0) * prices
    if not space.is_heavy and (not is_feasible or problem.objective(x) <= space.value + 0.05 * abs(space.value)):
        space.complete(x)
        yield


def alternation(space: Workspace) -> Steps:
    """From McCormick's solution, from the incumbent, and from other starts."""
    problem, graphs = space.problem, space.graphs
    if space.relaxed is None and not space.is_heavy:
        relaxation = space.enveloped(problem.box, space.ones)
        space.relaxed = next(iter(space.solve(replace(relaxation, integer=False & relaxation.integer), 0.5)), None)
        yield
    proportions = problem.variables_in(problem.is_linear & (problem.lhs == problem.rhs) & (problem.rhs != 0))
    if space.is_heavy:  # without flows, only the proportions are left to find
        steps = alternate(space, problem.box.clip(np.zeros(problem.size)), 1.0 * proportions)
        yield from takewhile(lambda _: space.relaxed is None, steps)
        yield
    for attempt in count():
        x = (
            space.relaxed
            if (attempt < 2 or space.is_heavy) and space.relaxed is not None
            else start(space, attempt + 1)
        )
        x = space.best if attempt % 4 == 2 and space.best is not None else x
        # With proportions fixed the flows can always fall to zero. Fixed flows often leave no solution.
        priorities = space.random.random(len(x)) - (1 - 2 * (attempt % 2)) * graphs.degrees * (attempt < 3)
        priorities -= problem.size * proportions * (attempt % 2 == 0 or space.is_heavy)
        yield from alternate(space, problem.box.clip(x), priorities)
