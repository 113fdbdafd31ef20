"""Reading that also keeps what its arithmetic in doubles loses. Only the checker of proofs pays for that."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from scip_gtri.errors import InputError
from scip_gtri.formats.description import Description, Expression, Pair
from scip_gtri.problem.qcqp import INFINITY
from scip_gtri.support.arrays import Floats, Ints

MAX_BITS = 8192
"""A numerator or denominator may have this many bits; a double needs 1,075, and only chains of factors need more."""


def check_length(*integers: int) -> None:
    if any(integer.bit_length() > MAX_BITS for integer in integers):
        raise InputError(f"its factors and divisors make a number of more than {MAX_BITS} bits")


def exact(value: float) -> Fraction:
    """What a finite number would be if no operation on the way to it had rounded."""
    return value.exact if isinstance(value, Traced) else Fraction(value)


def _traced(operation: Callable[[Any, Any], Any], reflected: bool = False) -> Callable[[float, float], float]:
    def method(own: float, other: float) -> float:
        a, b = (other, own) if reflected else (own, other)
        rounded = operation(float(a), float(b))
        if not (math.isfinite(a) and math.isfinite(b) and math.isfinite(rounded)):
            return rounded
        result = Traced(rounded)
        result.exact = operation(exact(a), exact(b))
        check_length(*result.exact.as_integer_ratio())
        return result

    return method


class Traced(float):
    """The double that a solve reads, which carries the exact result of the same operations along."""

    exact: Fraction

    __add__, __radd__ = _traced(operator.add), _traced(operator.add, reflected=True)
    __sub__, __rsub__ = _traced(operator.sub), _traced(operator.sub, reflected=True)
    __mul__, __rmul__ = _traced(operator.mul), _traced(operator.mul, reflected=True)
    __truediv__, __rtruediv__ = _traced(operator.truediv), _traced(operator.truediv, reflected=True)

    def __neg__(self) -> float:
        return self * -1.0


def _trace(value: float) -> float:
    if not math.isfinite(value):
        return value
    traced = Traced(value)
    traced.exact = exact(value)
    return traced


class Unrounded(Description):
    """Its sides and constants may be `Traced`. Terms are stored as doubles, so their losses are noted beside them."""

    is_exact = True

    def __init__(self) -> None:
        super().__init__()
        self.operand = _trace
        self.losses: dict[int, Fraction] = {}
        """By a term's place, its exact coefficient less the stored one."""

    def sums(self, entries: dict[Pair, float]) -> dict[Pair, float]:
        return {pair: float(exact(value)) if abs(value) < INFINITY else value for pair, value in entries.items()}

    def _note(self, place: int, coef: float) -> None:
        if isinstance(coef, Traced) and (loss := coef.exact - Fraction(coef)):
            self.losses[place] = loss

    def add_term(self, function: int, first: int, second: int, coef: float) -> None:
        self._note(len(self.coef), coef)
        super().add_term(function, first, second, coef)

    def add_halves(self, function: int, first: Ints, second: Ints, coef: Floats) -> None:
        for place in np.flatnonzero(coef / 2 * 2 != coef).tolist():
            self._note(len(self.coef) + place, _trace(coef[place]) / 2)
        super().add_halves(function, first, second, coef)

    def add_expression(self, function: int, expression: Expression) -> None:
        for place, coef in enumerate(expression.coef, len(self.coef)):
            self._note(place, coef)
        super().add_expression(function, expression)
        if not expression.constant:  # it may have cancelled only in doubles
            self.constants[function] = self.constants.get(function, 0.0) + expression.constant
