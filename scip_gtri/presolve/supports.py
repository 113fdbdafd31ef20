"""On a simplex, some optimum never uses two variables between which the objective is concave.

Weight can move from one to the other without leaving the simplex, and one end of that line is no
worse. So x y = 0 may be added for each such pair, which makes branching on the support finite. Exact.
"""

import numpy as np

from scip_gtri.presolve.exclusions import with_zero_products
from scip_gtri.presolve.step import Context, Step
from scip_gtri.problem.intervals import function_ranges
from scip_gtri.problem.qcqp import ONE, Qcqp
from scip_gtri.support.arrays import Floats


def exclude_concave_pairs(problem: Qcqp, context: Context) -> Step | None:
    if not context.may_drop_optima or not problem.has_linear_rows:
        return None
    (lower, upper), in_rows = problem.box, problem.owner > 0
    row, weight = np.zeros(problem.size, np.int64), np.zeros(problem.size)
    row[problem.left[in_rows]], weight[problem.left[in_rows]] = problem.owner[in_rows], problem.coef[in_rows]
    least, most = function_ranges(problem, problem.box)
    usable = np.bincount(problem.left[in_rows], minlength=problem.size) == 1
    usable &= ~problem.variables_in(~problem.is_linear & (np.arange(problem.function_count) > 0))
    with np.errstate(invalid="ignore"):
        room = np.where(weight > 0, (problem.rhs - least)[row], (most - problem.lhs)[row])
        # The row alone must keep the variable below its upper bound.
        usable &= problem.quadratic & ~problem.integer & problem.box.finite & (np.abs(weight) * (upper - lower) >= room)
    members = np.flatnonzero(usable & problem.box.free)
    if not 2 <= len(members) <= context.max_order:
        return None
    (left, right, coef), place = problem.terms(0), np.full(problem.size + 1, -1)
    place[members] = np.arange(len(members))
    inside, form = (place[left] >= 0) & (right != ONE) & (place[right] >= 0), np.zeros((len(members),) * 2)
    form[place[left[inside]], place[right[inside]]] = coef[inside] / (weight[left] * weight[right])[inside]
    curvature = form.diagonal()[:, None] + form.diagonal() - form
    group = (row * np.sign(weight))[members]
    x, y = (members[side] for side in np.nonzero(np.tril((curvature <= 0) & (group[:, None] == group), -1)))
    if not len(x):
        return None

    def forward(point: Floats) -> Floats:
        point = point.copy()
        while len(both := np.flatnonzero((point[x] > lower[x]) & (point[y] > lower[y]))):
            ends = []
            for source, target in ((x[both[0]], y[both[0]]), (y[both[0]], x[both[0]])):
                end = point.copy()
                end[target] += (end[source] - lower[source]) * weight[source] / weight[target]
                end[source] = lower[source]
                ends.append(end)
            point = min(ends, key=problem.objective)
        return point

    extended = with_zero_products(problem, x, lower[x], y, lower[y])
    return Step(extended, f"{len(x)} pairs on a simplex exclude each other", forward=forward, adds_only=True)
