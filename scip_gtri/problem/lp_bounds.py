"""Bounds that only the linear rows together imply, found by LP."""

from collections.abc import Callable
from itertools import starmap

import numpy as np

from scip_gtri.problem.intervals import far_ends
from scip_gtri.problem.linear_program import minimise_each
from scip_gtri.problem.qcqp import Box, Qcqp
from scip_gtri.support.arrays import Floats, Mask
from scip_gtri.support.sparse import csr_array, vstack
from scip_gtri.support.tolerances import LP_PADDING, PADDING


def bounds_by_lp(
    problem: Qcqp, box: Box, wanted: Mask, stopped: Callable[[], bool] = lambda: False, work: float = np.inf
) -> Box:
    """Replace the missing and the far bounds of the `wanted` variables by those of the linear rows, where they exist.

    The LP's answer is padded and then proved: if its multipliers show that no point of the padded
    box touches a new bound, the polyhedron, being convex, lies within them all.
    """
    shape = (problem.function_count, problem.size)
    every = csr_array((problem.coef, problem.left, problem.start), shape=shape)
    above, below = (np.flatnonzero(problem.is_linear & np.isfinite(side)) for side in (problem.rhs, problem.lhs))
    if len(above) + len(below) == 0:
        return box
    matrix = vstack([every[above], -every[below]])
    sides = np.concatenate([(problem.rhs + problem.tolerance)[above], (problem.tolerance - problem.lhs)[below]])
    ends, proofs, open_ends = np.array(box), [], np.argwhere(far_ends(box) & wanted).tolist()

    def cost_of(end: int, variable: int) -> Floats:
        return (1.0 - 2 * end) * (np.arange(problem.size) == variable)

    solutions = minimise_each(starmap(cost_of, open_ends), matrix, sides, box, stopped, work)
    for (end, variable), solution in zip(open_ends, solutions or (), strict=False):
        padded = -np.inf if solution is None else solution.value - LP_PADDING * (1 + abs(solution.value))
        if solution is not None and padded > (1 - 2 * end) * ends[end, variable]:
            ends[end, variable] = (1 - 2 * end) * padded
            proofs.append((cost_of(end, variable), solution.multipliers, padded))
    for cost, weights, padded in proofs:
        reduced, parts = cost - matrix.T @ weights, np.abs(cost) - abs(matrix).T @ weights
        # On a variable that is still unbounded, what cancels but for rounding counts as zero.
        corner = np.where(reduced > 0, ends[0], ends[1])
        counts = np.isfinite(corner) | (np.abs(reduced) > PADDING * parts)
        if not weights @ sides + reduced[counts] @ corner[counts] > padded:
            return box
    return Box(ends[0], ends[1])
