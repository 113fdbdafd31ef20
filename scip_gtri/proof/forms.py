"""Quadratic functions on a box, and what is known of their least values.

A function is a symmetric matrix F with f(x) = v'Fv, where v = (1, x). On a box, x = center + radius * s
with each s in [-1, 1], and v then stands for (1, s). Floating point only guesses; all that counts is exact.
"""

import math
from fractions import Fraction

import numpy as np

from scip_gtri.problem.qcqp import Box
from scip_gtri.proof.exact import Exact, gram
from scip_gtri.support.arrays import Floats, Mask


class Frame:
    """A box. A variable that lacks a bound stands at zero, which is right only for functions that do not hold it."""

    def __init__(self, box: Box) -> None:
        lower, upper = (np.where(box.finite, side, 0.0) for side in box)
        self.center = (Exact.of(np.append(1.0, lower)) + np.append(1.0, upper)) * 0.5
        self.radius = (Exact.of(np.append(0.0, upper)) - np.append(0.0, lower)) * 0.5

    def scaled(self, form: Exact) -> Exact:
        slopes, result = form @ self.center, form * self.radius[:, None] * self.radius
        result.add_at((0, slice(None)), slopes * self.radius)
        result.add_at((slice(None), 0), slopes * self.radius)
        result.add_at((0, 0), slopes @ self.center)
        return result

    def range_of(self, form: Exact) -> tuple[Fraction, Fraction]:
        return _range(self.scaled(form))

    def margins(self, form: Exact, pins: Floats) -> list[Fraction]:
        """The least rate at which a function rises as each pinned variable leaves its bound.

        Between a point and its pinned copy, the function changes by its gradient at their midpoint times
        their difference. There a pinned variable lies in the half of its range next to its bound.
        """
        sides = np.append(0.0, pins)
        center, radius = self.center + self.radius * (sides / 2), self.radius * (1 - np.abs(sides) / 2)
        rows = form[np.flatnonzero(sides)]
        return (((rows @ center) * -sides[sides != 0] - abs(rows) @ radius) * 2.0).fractions()


def held_by(form: Exact) -> Mask:
    """The variables on which a function depends."""
    return (form.whole[1:] != 0).any(axis=1)


def step_of(form: Exact, integer: Mask) -> Fraction:
    """A function of integers alone moves by multiples of its coefficients' greatest common divisor. Else it is 0."""
    if not integer[held_by(form)].all():
        return Fraction(0)
    doubled = (2 * entry for entry in form.whole[np.triu_indices(len(form.whole), 1)].tolist())
    return Fraction(math.gcd(*form.whole.diagonal()[1:].tolist(), *doubled), form.denominator)


def _range(scaled: Exact) -> tuple[Fraction, Fraction]:
    """Of a function over the box, since no product of entries of v exceeds 1 in size."""
    middle = scaled[0, 0].sum()
    reach = abs(scaled).sum() - abs(middle)
    return middle - reach, middle + reach


def _guess(block: Exact) -> tuple[Exact, float]:
    """BB' and d >= 0 for which S + d I - BB' is small."""
    try:
        with np.errstate(all="raise", under="ignore"):
            values, vectors = np.linalg.eigh(block.floats())
            lift, negative = max(-float(values[0]), 0.0), (vectors * np.minimum(values, 0.0)) @ vectors.T
            lift = lift if lift * len(values) < np.abs(negative).sum() else 0.0
            return gram(vectors * np.sqrt(np.maximum(values + lift, 0.0))), lift
    except (ArithmeticError, ValueError):  # beyond the range of doubles; any guess is valid
        return Exact.zeros(*block.whole.shape), 0.0


def least(scaled: Exact) -> Fraction:
    """A lower bound on v'Sv. For any B and any d >= 0, it is |B'v|^2 + v'(S + d I - BB')v - d |v|^2."""
    curved = np.flatnonzero((scaled.whole[1:, 1:] != 0).any(axis=0))
    block, order = scaled[np.ix_(*[np.append(0, curved + 1)] * 2)], len(curved) + 1
    square, lift = _guess(block)
    rest = block + np.diag(np.full(order, lift)) - square
    outside = abs(scaled).sum() - abs(block).sum()
    return max(-abs(rest).sum() - Fraction(lift) * order - outside, _range(scaled)[0])
