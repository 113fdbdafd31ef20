"""The Lagrangian of the problem's own rows, and what its monotonicity proves.

A certificate that multiplies no rows bounds the Lagrangian L over the whole box, not only over
feasible points. Where L rises as a variable leaves its bound, whatever the others do, L is least
on that bound. So the variable can be pinned there, out of the moment matrix, and an improving
point cannot lie far from it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from scip_gtri.arrays import EPSILON, Floats, Ints
from scip_gtri.jit import kernel
from scip_gtri.problem.qcqp import ONE, Box, Qcqp


@kernel
def _accumulate(
    start: Ints, left: Ints, right: Ints, coef: Floats, functions: Ints, weights: Floats, place: Ints, size: int
) -> tuple[Floats, Floats, Floats]:
    lower = np.zeros((size, size + 1))
    absolute = np.zeros((size, size + 1))
    for row in range(len(functions)):
        weight = weights[row]
        for term in range(np.uint64(start[functions[row]]), np.uint64(start[functions[row] + 1])):
            i, j = place[np.uint32(left[term])], size if right[term] == ONE else place[np.uint32(right[term])]
            if i >= 0:
                lower[np.uint64(i), j] += weight * coef[term]
                absolute[np.uint64(i), j] += abs(weight * coef[term])
    hessian, linear = np.empty((size, size)), np.empty(size)
    magnitude = np.empty((size, size + 1))
    for i in range(size):
        linear[i], magnitude[i, size] = lower[i, size], absolute[i, size]
        for j in range(size):
            hessian[i, j], magnitude[i, j] = lower[i, j] + lower[j, i], absolute[i, j] + absolute[j, i]
    return hessian, linear, magnitude


@dataclass(frozen=True)
class Lagrangian:
    """L(x) = x' hessian x / 2 + linear' x + ..., on the bounded variables of the moment matrix."""

    variables: Ints
    hessian: Floats
    linear: Floats
    error: Floats
    """A bound on the rounding error of each entry of the gradient."""

    @staticmethod
    def of(problem: Qcqp, box: Box, keys: Ints, multipliers: Floats) -> Lagrangian:
        own = np.flatnonzero((keys < problem.function_count) & (multipliers != 0))
        rows, weights = keys[own], multipliers[own]
        weights = np.where(np.isfinite(np.where(weights > 0, problem.lhs[rows], problem.rhs[rows])), weights, 0.0)
        variables = np.flatnonzero(problem.in_matrix & box.finite)
        place = np.full(problem.size, -1, np.int64)
        place[variables] = np.arange(len(variables))
        hessian, linear, magnitude = _accumulate(
            problem.start,
            problem.left,
            problem.right,
            problem.coef,
            np.concatenate(([0], rows)),
            np.concatenate(([1.0], -weights)),
            place,
            len(variables),
        )
        size = magnitude[:, :-1] @ box.extent[variables] + magnitude[:, -1]
        return Lagrangian(variables, hessian, linear, (len(rows) + len(variables) + 8) * EPSILON * size)

    def margins(self, box: Box, sides: Floats) -> Floats:
        """The least rate at which L rises as each pinned variable leaves its bound.

        `sides` is -1 or 1 for a variable pinned to its lower or upper bound, else 0. For x in the
        box and its pinned copy p, L(x) - L(p) is the gradient at their midpoint times x - p; at
        that midpoint a pinned variable lies in the half of its range next to its bound.
        """
        lower, upper, side = box.lower[self.variables], box.upper[self.variables], sides[self.variables]
        radius = (upper - lower) * np.where(side == 0, 0.5, 0.25)
        center = np.where(side > 0, upper - radius, lower + radius)
        margins = np.zeros(len(sides))
        slopes = -side * (self.hessian @ center + self.linear) - np.abs(self.hessian) @ radius - self.error
        margins[self.variables] = np.where(side == 0, 0.0, slopes)
        return margins

    def losses(self, box: Box, sides: Floats) -> Floats:
        """By how much each pin may have raised the minimum of L."""
        return np.maximum(-self.margins(box, sides), 0.0) * np.where(sides == 0, 0.0, box.upper - box.lower)

    def safe_pins(self, box: Box, safety: float) -> Floats:
        """Sides on which L rises even if the other variables sway its slope `1 + safety` times as much."""
        lower, upper = box.lower[self.variables], box.upper[self.variables]
        slope = self.hessian @ (0.5 * (lower + upper)) + self.linear
        sides = np.zeros(len(box.lower))
        sides[self.variables] = -np.sign(slope) * (upper > lower)
        needed = np.zeros(len(sides))
        needed[self.variables] = safety * np.abs(slope)
        while sides.any() and (unsafe := (sides != 0) & (self.margins(box, sides) <= needed)).any():
            sides[unsafe] = 0.0
        return sides


def pinned(box: Box, sides: Floats) -> Box:
    return Box(np.where(sides > 0, box.upper, box.lower), np.where(sides < 0, box.lower, box.upper))
