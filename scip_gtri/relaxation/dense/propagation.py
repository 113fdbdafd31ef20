"""Tightening a node's box by interval arithmetic on the linear and the short quadratic rows."""

import numpy as np

from scip_gtri.problem.qcqp import ONE, Box, Qcqp
from scip_gtri.support.arrays import EPSILON, Floats, Ints, Mask
from scip_gtri.support.jit import kernel, subroutine
from scip_gtri.support.tolerances import SAFETY, SLIVER

_MAX_PRODUCTS = 8
"""Intervals say little beyond this many mixed products, so such a row is used only if it holds a linear variable."""
_ROUNDS = 10
"""One propagation makes at most this many passes over the rows."""
_GAIN = 0.05
"""A continuous variable's bound is tightened only if that removes more than this share of its range."""


@subroutine
def _term_range(coef: float, i: int, j: int, lower: Floats, upper: Floats) -> tuple[float, float]:
    least, most = lower[i], upper[i]
    if i == j:
        least, most = min(max(0.0, least), most) ** 2, max(least * least, most * most)
    elif j != ONE:
        a, b, c, d = least * lower[j], least * upper[j], most * lower[j], most * upper[j]
        least, most = min(a, b, c, d), max(a, b, c, d)
    return (coef * least, coef * most) if coef > 0 else (coef * most, coef * least)


@subroutine
def _limit(i: int, sign: float, loose: float, exact: float, lower: Floats, upper: Floats, integer: Mask) -> bool:
    """Impose `sign * x_i <= loose`, which is `exact` but for the row's tolerance; return whether that tightens."""
    near, far = (lower[i], upper[i]) if sign > 0 else (-upper[i], -lower[i])
    if integer[i]:
        loose = np.floor(loose + SAFETY)
    elif exact <= near <= loose < near + SLIVER * (far - near):
        loose = near  # all that is left is the tolerance itself, as behind a switch that is off
    if not loose < far - (0.0 if integer[i] else _GAIN * (far - near)) or near == far:
        return False
    if sign > 0:
        upper[i] = max(loose, near)
    else:
        lower[i] = -max(loose, near)
    return True


@kernel
def _propagate(
    start: Ints,
    left: Ints,
    right: Ints,
    coef: Floats,
    rows: Ints,
    sides: Floats,
    tolerance: Floats,
    integer: Mask,
    lower: Floats,
    upper: Floats,
) -> bool:
    """Tighten the bounds in place; return whether the rows can still hold. `sides` are rhs and -lhs."""
    for _ in range(_ROUNDS):
        changed = False
        for row in rows:
            for end in range(2):
                sign, side = 1.0 - 2.0 * end, sides[end, row]
                total, size = 0.0, abs(side)
                for term in range(start[row], start[row + 1] if side < np.inf else 0):
                    least = _term_range(sign * coef[term], left[term], right[term], lower, upper)[0]
                    total, size = total + least, size + abs(least)
                if not size < np.inf:
                    continue
                room, slack = side - total, tolerance[row] + (start[row + 1] - start[row] + 4) * EPSILON * size
                if room + slack < 0:
                    return False
                for term in range(start[row], start[row + 1]):
                    i, j, q = left[term], right[term], sign * coef[term]
                    least, most = _term_range(q, i, j, lower, upper)
                    if not most > least + room + slack:
                        continue
                    # An earlier term's change may have raised `least`, which only weakens what follows.
                    exact, loose = least + room, least + room + slack
                    if i == j and q > 0:
                        reach = np.sqrt(max(loose, 0.0) / q) * (1 + 4 * EPSILON)
                        changed |= _limit(i, 1.0, reach, reach, lower, upper, integer)
                        changed |= _limit(i, -1.0, reach, reach, lower, upper, integer)
                    for turn in range(0 if i == j else 1 if j == ONE else 2):
                        x, y = (j, i) if turn else (i, j)
                        a, b = (q, q) if y == ONE else (q * lower[y], q * upper[y])
                        if a * b > 0:
                            a, b, way = abs(a), abs(b), np.sign(a)
                            ends = max(loose / a, loose / b), max(exact / a, exact / b)
                            changed |= _limit(x, way, ends[0], ends[1], lower, upper, integer)
        if not changed:
            break
    return True


class Propagator:
    def __init__(self, problem: Qcqp) -> None:
        self.problem, self.sides = problem, np.array([problem.rhs, -problem.lhs])
        mixed = (problem.right != ONE) & (problem.right != problem.left)
        short = np.bincount(problem.owner[mixed], minlength=problem.function_count) <= _MAX_PRODUCTS
        # Nobody branches on a linear variable, so only its rows can narrow it.
        self.rows = np.flatnonzero(short | problem.functions_with(~problem.in_matrix & problem.box.free))
        self.terms = int(np.diff(problem.start)[self.rows].sum())

    def run(self, box: Box, cutoff: float) -> Box:
        """The tighter box for the points up to `cutoff`, with crossed bounds if there is none."""
        problem, lower, upper = self.problem, box.lower.copy(), box.upper.copy()
        terms = problem.start, problem.left, problem.right, problem.coef
        self.sides[0, 0] = cutoff - problem.offset + 4 * EPSILON * (abs(cutoff) + abs(problem.offset))
        if _propagate(*terms, self.rows, self.sides, problem.tolerance, problem.integer, lower, upper):
            return Box(lower, upper)
        return Box(np.full(problem.size, np.inf), np.full(problem.size, -np.inf))
