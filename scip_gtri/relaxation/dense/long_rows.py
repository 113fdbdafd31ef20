"""Which of a problem's long rows a node's relaxation takes.

Few of them bind, and scaling all to each box would cost more than solving it. Leaving a row out is
always valid, and one that the solution comes near joins the children.
"""

import numpy as np

from scip_gtri.problem.qcqp import ONE, Box, Qcqp
from scip_gtri.relaxation.sdp import Iterate
from scip_gtri.support.arrays import Floats, Ints, Mask, sorted_set
from scip_gtri.support.jit import kernel
from scip_gtri.support.sparse import csr_array

_LONG = 100
"""A quadratic inequality with at least this many terms counts as long."""
_NEAR = 0.5
"""Children take a long row if its slack is below this multiple of its coefficients' norm in the scaled box."""


@kernel
def _products(
    left: Ints, right: Ints, moments: Floats, center: Floats, radius: Floats, slot: Ints, place: Ints
) -> Floats:
    """What the relaxation takes each pair's product to be."""
    x, products = np.empty(len(center)), np.empty(len(left))
    for i in range(len(center)):
        x[i] = center[i] + radius[i] * moments[slot[i]]
    for pair in range(len(left)):
        i, j = left[pair], right[pair]
        products[pair] = x[i] if j == ONE else x[i] * x[j]
        if j != ONE and place[i] and place[j]:
            products[pair] += (
                radius[i] * radius[j] * (moments[slot[i] + place[j]] - moments[slot[i]] * moments[slot[j]])
            )
    return products


class LongRows:
    def __init__(self, problem: Qcqp) -> None:
        long = (np.diff(problem.start) >= _LONG) & ~problem.is_linear & (problem.lhs < problem.rhs)
        long &= ~problem.functions_with(~problem.box.finite)
        long[0] = False
        self.problem, self.rows, terms = problem, np.flatnonzero(long), long[problem.owner]
        keys = problem.left[terms].astype(np.int64) * (problem.size + 1) + problem.right[terms] + 1
        pairs = sorted_set(keys)
        column = np.searchsorted(pairs, keys)
        self.left, self.right = pairs // (problem.size + 1), pairs % (problem.size + 1) - 1
        shape, places = (len(self.rows), len(pairs)), ((np.cumsum(long) - 1)[problem.owner[terms]], column)
        if 20 * len(column) < shape[0] * shape[1]:
            self.matrix = csr_array((problem.coef[terms], places), shape=shape)
        else:
            self.matrix = np.zeros(shape)
            self.matrix[places] = problem.coef[terms]
        self.norms = np.sqrt(self.matrix**2 @ self._sizes(problem.box) ** 2)

    def _sizes(self, box: Box) -> Floats:
        radius = np.append(np.where(box.finite, 0.5 * (box.upper - box.lower), 0.0), 1.0)
        return radius[self.left] * radius[self.right]

    def near(self, iterate: Iterate) -> tuple[Mask, bool]:
        """All rows but the long ones that the iterate stays well inside, and whether it breaks one that it lacks."""
        problem, frame, chosen = self.problem, iterate.frame, np.ones(self.problem.function_count, bool)
        if not len(self.rows):
            return chosen, False
        values = self.matrix @ _products(
            self.left, self.right, iterate.moments, frame.center, frame.radius, frame.slot, frame.place
        )
        slack = np.minimum(values - problem.lhs[self.rows], problem.rhs[self.rows] - values)
        chosen[self.rows] = slack < _NEAR * self.norms
        own = iterate.keys < len(chosen)
        chosen[iterate.keys[own & (iterate.multipliers.rows != 0)]] = True
        held = np.zeros(len(chosen), bool)
        held[iterate.keys[own]] = True
        return chosen, bool((slack[~held[self.rows]] < 0).any())
