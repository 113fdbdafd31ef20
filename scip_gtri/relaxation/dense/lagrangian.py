"""The Lagrangian of the problem's own rows, and what its monotonicity proves.

A certificate that multiplies no rows bounds the Lagrangian L over the entire box, not only over
feasible points. Where L rises as a variable leaves its bound, whatever the others do, L is least
on that bound. So the variable can be fixed there, out of the moment matrix, and an improving
point cannot lie far from it. This is monotonicity fixing. The code's short word for one such fixing
is a pin, as in the proof format.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from scip_gtri.problem.qcqp import ONE, Box, Qcqp
from scip_gtri.support.arrays import EPSILON, Floats, Ints, Mask
from scip_gtri.support.jit import kernel


@kernel
def _accumulate(
    terms: tuple[Ints, Ints, Ints, Floats],
    lhs: Floats,
    rhs: Floats,
    keys: Ints,
    multipliers: Floats,
    in_matrix: Mask,
    box: Box,
) -> tuple[Ints, Floats, Floats, Floats]:
    start, left, right, coef = terms
    place, variables, size = np.empty(len(in_matrix), np.int64), np.empty(len(in_matrix), np.int64), 0
    for i in range(len(place)):
        inside = in_matrix[i] and box.upper[i] - box.lower[i] < np.inf
        place[i], variables[size] = size if inside else -1, i
        size += inside
    # Each entry is followed by the sum of the sizes of its parts, and the last column holds the linear terms.
    sums, used = np.zeros((size, 2 * size + 2)), 0
    for row in range(-1, len(keys)):
        function, weight = (0, 1.0) if row < 0 else (keys[row], -multipliers[row])
        if row < 0 or (weight != 0 and function < len(lhs) and abs((lhs if weight < 0 else rhs)[function]) < np.inf):
            used += 1
            for term in range(np.uint64(start[function]), np.uint64(start[function + 1])):
                i, j = place[np.uint32(left[term])], size if right[term] == ONE else place[np.uint32(right[term])]
                if i >= 0 and j >= 0:
                    sums[np.uint64(i), np.uint64(2 * j)] += weight * coef[term]
                    sums[np.uint64(i), np.uint64(2 * j + 1)] += abs(weight * coef[term])
    hessian, linear, error = np.empty((size, size)), np.empty(size), np.empty(size)
    for i in range(size):
        linear[i], magnitude = sums[i, 2 * size], sums[i, 2 * size + 1]
        for j in range(size):
            hessian[i, j] = sums[i, 2 * j] + sums[j, 2 * i]
            extent = max(-box.lower[variables[j]], box.upper[variables[j]])
            magnitude += (sums[i, 2 * j + 1] + sums[j, 2 * i + 1]) * extent
        error[i] = (used + size + 8) * EPSILON * magnitude
    return variables[:size], hessian, linear, error


@kernel
def _margins(lagrangian: Lagrangian, box: Box, sides: Floats, safety: float) -> Floats:
    """The margin of each fixing in `sides`. If `safety` is not negative, `sides` is first chosen, in place."""
    variables, hessian, linear, error = lagrangian
    center, radius, needed = np.empty(len(linear)), np.empty(len(linear)), np.empty(len(linear))
    margins, choosing, dropped = np.zeros(len(sides)), safety >= 0, True
    while dropped:
        for i, variable in enumerate(variables):
            lower, upper, side = box.lower[variable], box.upper[variable], sides[variable]
            radius[i] = (upper - lower) * (0.5 if side == 0 else 0.25)
            center[i] = upper - radius[i] if side > 0 else lower + radius[i]
        dropped = choosing
        for i, variable in enumerate(variables):
            if not choosing and sides[variable] == 0:
                continue
            slope, sway = linear[i], error[i]
            for j in range(len(linear)):
                slope, sway = slope + hessian[i, j] * center[j], sway + abs(hessian[i, j]) * radius[j]
            if choosing:
                sides[variable], needed[i] = (1.0 - 2.0 * (slope > 0)) * (radius[i] > 0), safety * abs(slope)
                continue
            margins[variable] = -sides[variable] * slope - sway
            if safety >= 0 and not margins[variable] > needed[i]:
                sides[variable], margins[variable], dropped = 0.0, 0.0, True
        choosing = False
    return margins


class Lagrangian(NamedTuple):
    """L(x) = x' hessian x / 2 + linear' x + ..., on the bounded variables of the moment matrix.

    `sides` is -1 or 1 for a variable fixed by monotonicity at its lower or upper bound, else 0. A fixing's margin is
    the least rate at which L rises as the variable leaves that bound. For x in the box and its copy p with the
    fixings applied, L(x) - L(p) is the gradient at their midpoint times x - p; at that midpoint a fixed variable lies
    in the half of its range next to its bound.
    """

    variables: Ints
    hessian: Floats
    linear: Floats
    error: Floats
    """A bound on the rounding error of each entry of the gradient."""

    @staticmethod
    def of(problem: Qcqp, box: Box, keys: Ints, multipliers: Floats) -> Lagrangian:
        terms = problem.start, problem.left, problem.right, problem.coef
        return Lagrangian(*_accumulate(terms, problem.lhs, problem.rhs, keys, multipliers, problem.in_matrix, box))

    def losses(self, box: Box, sides: Floats) -> Floats:
        """By how much each monotonicity fixing may have raised the minimum of L."""
        margins = _margins(self, box, sides, -1.0)
        return np.maximum(-margins, 0.0) * np.where(sides == 0, 0.0, box.upper - box.lower)

    def safe_pins(self, box: Box, safety: float) -> tuple[Floats, Floats]:
        """The sides of the monotonicity fixings whose margins exceed `safety` times their slopes, and those margins."""
        sides = np.zeros(len(box.lower))
        return sides, _margins(self, box, sides, safety)


def pinned(box: Box, sides: Floats) -> Box:
    return Box(np.where(sides > 0, box.upper, box.lower), np.where(sides < 0, box.lower, box.upper))
