"""The arms that round a local optimum of the continuous relaxation: two pumps, and a dive."""

from itertools import chain, count, islice

import numpy as np

from scip_gtri.heuristics.nlp import Barrier
from scip_gtri.heuristics.portfolio.linearising import linearised, norms, with_cost
from scip_gtri.heuristics.portfolio.neighbourhoods import relaxation
from scip_gtri.heuristics.portfolio.starts import start
from scip_gtri.heuristics.portfolio.workspace import Steps, Workspace
from scip_gtri.problem.qcqp import Box
from scip_gtri.support.arrays import Floats

_PUMPS, _DIVING_STEPS = 8, 30
_FIRST_PRICE = 100.0
"""Of missing a row, where rows and objective have norm 1."""
_FRACTIONAL, _FEASIBLE, _NEARLY = 1e-5, 1e-5, 1e-3


def _relaxed_optimum(space: Workspace, attempt: int, by_ipopt_too: bool) -> Floats:
    """Successive LPs are quicker, and Ipopt gets further from a poor start."""
    problem = space.problem
    x = start(space, attempt) if attempt or space.relaxed is None else space.relaxed
    found = space.slide(problem, x, problem.box, 0.3 if x is space.relaxed else 1.0, 0.5 * space.step_work)
    if not by_ipopt_too or space.missed(found).max() <= _NEARLY:
        return found
    other = space.descend(problem, x, problem.box, (Barrier.ADAPTIVE, Barrier.COLD)[attempt % 2], space.step_work, 60)
    return min(found, other, key=lambda point: space.missed(point).sum())


def pump(space: Workspace) -> Steps:
    """A MILP on the tangents picks integers near the point, and a local solve moves the point to suit them."""
    problem, binary = space.problem, space.problem.binary & space.integers
    for attempt in count():
        x = space.best if space.nearest is None else space.nearest
        x = _relaxed_optimum(space, attempt, attempt > 0) if attempt % 2 == 0 or x is None else x
        yield
        pull = 0.3 * norms(problem, x)[0] / np.sqrt(max(binary.sum(), 1)) * binary
        for round_ in range(_PUMPS):
            box = Box(*np.where(space.graphs.factors & ~space.integers, space.around(x, 0.7**round_), problem.box))
            tangents = space.untried(linearised(problem, box, x, binaries_exact=False))
            tangents = space.elastic(
                tangents, x, np.full(problem.function_count, _FIRST_PRICE * 10.0 ** min(round_, 3))
            )
            points = space.solve(with_cost(tangents, pull * (1 - 2 * x) * (1 + 0.3 * space.random.random(len(x)))), 0.5)
            x = space.complete(points[0]) if points else x
            yield
            if not points or space.missed(x).max() <= _FEASIBLE or problem.objective(x) > space.value:
                break


def reversal(space: Workspace) -> Steps:
    """McCormick's MILP once and then the pump, with the objective turned round. Dear designs tend to be feasible."""
    problem, finite = space.problem, np.append(space.problem.box.finite, True)
    weights = np.where(problem.owner == 0, -1.0 * (finite[problem.left] & finite[problem.right]), 1.0)
    turned = problem.with_terms(problem.owner, problem.left, problem.right, weights * problem.coef)
    inner = Workspace(turned, int(space.random.integers(2**20)), space.max_iterations)
    steps = chain(islice(relaxation(inner), 1), pump(inner))
    while True:
        inner.services, inner.work = space.services._replace(offer=space.offer), 0.0
        next(steps)
        space.work += inner.work
        del inner.services
        yield


def diving(space: Workspace) -> Steps:
    """Fix a few fractional integers and solve again. After a failure fix fewer, and last the other way."""
    problem, random = space.problem, space.random
    for attempt in count():
        x, box, share = _relaxed_optimum(space, 2 * attempt, True), problem.box, 0.35
        threshold, turns = (0.5, 0.1, 0.3)[attempt % 3], False
        for _ in range(_DIVING_STEPS):
            yield
            fractional = np.flatnonzero(space.integers & (np.abs(x - np.round(x)) > _FRACTIONAL))
            if not len(fractional) or problem.objective(x) > space.value + 0.02 * abs(space.value):
                break
            if not turns:
                order = np.argsort(-(x % 1)[fractional] - 0.1 * attempt**0.5 * random.random(len(fractional)))
                chosen = fractional[order[: 1 + int(share * len(fractional))]]
            goes_up = (x[chosen] % 1 > threshold) | (np.arange(len(chosen)) == 0)
            trial = Box(box.lower.copy(), box.upper.copy())
            trial.lower[chosen] = trial.upper[chosen] = np.floor(x[chosen]) + (goes_up != turns)
            found = space.slide(problem, trial.clip(x), trial, 0.3, 0.25 * space.step_work)
            if space.missed(found).max() <= max(_FEASIBLE, 2 * space.missed(x).max()):
                x, box, turns = found, trial, False
            elif turns:
                break
            else:
                share, turns = share / 3, len(chosen) == 1
        if problem.objective(x) < space.value:
            space.complete(x)
