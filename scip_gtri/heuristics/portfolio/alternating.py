"""The arm that alternates between the sides of the products: with one side fixed, the rest is an LP or a MILP."""

from dataclasses import replace
from itertools import count, takewhile

import numpy as np

from scip_gtri.heuristics.portfolio.linearising import linearised
from scip_gtri.heuristics.portfolio.starts import start
from scip_gtri.heuristics.portfolio.workspace import Steps, Workspace
from scip_gtri.support.arrays import Floats, Mask

_ROUNDS = 12
_RESHUFFLED = 0.15
"""The share of the sums in use that a new start changes."""
_FIRST_PRICE, _PRICE_GROWTH = 10.0, 10.0
"""Of missing a row, where rows and objective have norm 1; and how it grows each time that the row is missed."""


def alternate(space: Workspace, x: Floats, priorities: Floats) -> Steps:
    """Variables of high priority are the first to move. Rows are elastic until they hold."""
    problem, prices, last = space.problem, np.full(space.problem.function_count, _FIRST_PRICE), np.inf
    is_feasible, stalls, misses = space.offer(x), 0, []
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
        stalls = stalls + 1 if not points or (is_feasible and value > last - 2e-3 * abs(value)) else 0
        misses.append(float(space.missed(x).sum()))
        is_stuck = not is_feasible and len(misses) > 4 and min(misses[-4:]) > 0.9 * min(misses[:-4])
        if is_stuck or stalls > (last <= space.value):
            break
        last = min(last, value) if is_feasible else np.inf
        prices = np.where(space.missed(x) > 1e-6, _PRICE_GROWTH, 3.0) * prices
    if not space.is_heavy and (not is_feasible or problem.objective(x) <= space.value + 0.05 * abs(space.value)):
        space.complete(x)
        yield


def _reshuffled(space: Workspace, x: Floats, sums: Mask) -> Floats:
    """The point with all the weight of some sums on one proportion each, most often in those that carry no flow."""
    problem, x = space.problem, x.copy()
    is_loaded = problem.variables_in(~problem.is_linear & (problem.magnitudes(x) > 1e-6))
    for row in np.flatnonzero(sums).tolist():
        variables, _, coef = problem.terms(row)
        if space.random.random() < (_RESHUFFLED if is_loaded[variables].any() else 1.0):
            chosen = space.random.integers(len(variables))
            x[variables], x[variables[chosen]] = 0.0, problem.rhs[row] / coef[chosen]
    return x


def alternation(space: Workspace) -> Steps:
    """From McCormick's solution, from the incumbent, and from other starts."""
    problem, graphs = space.problem, space.graphs
    if space.relaxed is None and not space.is_heavy:
        relaxation = space.enveloped(problem.box, space.ones)
        space.relaxed = next(iter(space.solve(replace(relaxation, integer=False & relaxation.integer), 0.5)), None)
        yield
    sums = (
        problem.is_linear & (problem.lhs == problem.rhs) & (problem.rhs != 0) & ~problem.functions_with(~graphs.factors)
    )
    proportions = problem.variables_in(sums)
    if space.is_heavy:  # without flows, only the proportions are left to find
        steps = alternate(space, problem.box.clip(np.zeros(problem.size)), 1.0 * proportions)
        yield from takewhile(lambda _: space.relaxed is None, steps)
        yield
    for attempt in count():
        x = space.relaxed if attempt < 2 and space.relaxed is not None else start(space, attempt + 1)
        if space.best is not None and attempt > 1 and (attempt % 2 == 0 or space.is_heavy):
            x = _reshuffled(space, space.best, sums)
        # With proportions fixed the flows can always fall to zero. Fixed flows often leave no solution.
        priorities = space.random.random(len(x)) - (1 - 2 * (attempt % 2)) * graphs.degrees * (attempt < 3)
        priorities -= problem.size * proportions * (attempt % 2 == 0 or space.is_heavy)
        yield from alternate(space, problem.box.clip(x), priorities)
