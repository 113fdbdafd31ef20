"""Successive linear programming: LPs on the tangents, with elastic rows and a move limit for each factor.

Optima of bilinear problems mostly lie at vertices, which this reaches in a few warm-started LPs.
"""

from collections.abc import Callable

import numpy as np

from scip_gtri.heuristics.portfolio.linearising import elastic, linearised, missed, norms, widths_at
from scip_gtri.problem.linear_program import Simplex
from scip_gtri.problem.qcqp import Box, Qcqp
from scip_gtri.support.arrays import Floats

_STEPS = 60
_FIRST_PRICE, _PRICE_GROWTH, _TOP_PRICE = 10.0, 3.0, 1e6
"""Of missing a row, where rows and objective have norm 1. It grows while the LP chooses to miss the row."""
_FEASIBLE, _SETTLED = 1e-9, 1e-5
"""It ends once rows hold to the first share, and the objective moves by less than the second."""
_HOPELESS = 6
"""It gives up after this many steps in which the LP's own slacks have not fallen by a tenth."""


def successive_lps(
    problem: Qcqp, x: Floats, radius: float, work: float, stopped: Callable[[], bool]
) -> tuple[Floats, float]:
    """The last point, which may be infeasible, and the work. The first move limit is `radius` times a range."""
    simplex, widths, scale = Simplex(stopped), widths_at(problem.box, x), norms(problem, x)
    rows = np.flatnonzero((~problem.is_linear | (missed(problem, x) > 0))[1:]) + 1
    prices = np.where(problem.is_linear[rows], 100.0, 1.0) * _FIRST_PRICE
    radii, last_move, value, least_slack, stalls = np.full(len(x), radius), np.zeros(len(x)), np.inf, np.inf, 0
    for step in range(_STEPS):
        reach = np.where(problem.quadratic, radii * widths, np.inf)
        linear = linearised(problem, problem.box.intersect(Box(x - reach, x + reach)), x, binaries_exact=False)
        simplex.load_problem(elastic(linear, rows, prices * scale[0] / scale[rows]))
        simplex.work += 800 + 0.6 * len(problem.coef)
        if (found := simplex.solve(4 * work)) is None:
            break
        move, x = found.x[: len(x)] - x, problem.box.clip(found.x[: len(x)])
        slacks = found.x[len(x) :].reshape(2, -1).sum(axis=0) / scale[rows]
        before, value = value, problem.objective(x)
        is_ending = simplex.work > work or step > _STEPS - 10
        if missed(problem, x).max() <= _FEASIBLE and (is_ending or abs(value - before) <= _SETTLED * abs(value)):
            break
        stalls = stalls + 1 if slacks.sum() > max(0.9 * least_slack, _FEASIBLE) else 0
        if stalls >= _HOPELESS or simplex.work > 2 * work:
            break
        least_slack = min(least_slack, slacks.sum()) if slacks.sum() > _FEASIBLE else np.inf
        prices = np.minimum(np.where(slacks > _FEASIBLE, _PRICE_GROWTH, 1.0) * prices, _TOP_PRICE)
        # A variable that turns back is zigzagging around its optimum. One that runs into its limit again needs room.
        turns, presses = move * last_move < 0, (move * last_move > 0) & (np.abs(move) > 0.99 * reach)
        radii *= np.where(turns, 0.4, np.where(presses, 1.5, 0.9))
        if (is_ending or abs(value - before) <= _SETTLED * abs(value)) and slacks.sum() <= _FEASIBLE:
            radii *= 0.3
        last_move = np.where(move != 0, move, last_move)
    return x, simplex.work
