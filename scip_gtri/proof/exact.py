"""Arrays of rational numbers, without rounding. Most are m / 2^k, as every double is."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

_LIMB = 25


class Exact:
    """`whole / (odd * 2**shift)`, where `whole` holds Python's integers. Only a file's divisors make `odd` exceed 1."""

    def __init__(self, whole: Any, shift: int, odd: int = 1) -> None:
        self.whole, self.shift, self.odd = np.asarray(whole, object), shift, odd

    @staticmethod
    def zeros(*shape: int) -> Exact:
        return Exact(np.zeros(shape, object), 0)

    @staticmethod
    def of_fractions(values: Sequence[Fraction]) -> Exact:
        common = math.lcm(*(value.denominator for value in values))
        shift = (common & -common).bit_length() - 1
        return Exact([value.numerator * (common // value.denominator) for value in values], shift, common >> shift)

    @staticmethod
    def of(values: Any) -> Exact:
        """Of doubles or of one fraction. Anything else would be rounded on the way, and is refused."""
        if isinstance(values, Exact):
            return values
        if isinstance(values, Fraction):
            return Exact.of_fractions([values])[0]
        if (values := np.asarray(values)).dtype != float or not np.isfinite(values).all():
            raise ValueError("a number is not a finite double")
        fractions, exponents = np.frexp(values.ravel())
        digits = (fractions * 2.0**53).astype(np.int64)
        zeros = np.where(digits != 0, np.frexp(digits & -digits)[1] - 1, 0)
        exponents = np.where(digits != 0, exponents - 53 + zeros, 0)
        shift = -int(exponents.min(initial=0))
        whole = (digits >> zeros).astype(object) << (exponents + shift).astype(object)
        return Exact(whole.reshape(values.shape), shift)

    @property
    def denominator(self) -> int:
        return self.odd << self.shift

    def _aligned(self, other: Exact) -> tuple[Any, Any, int, int]:
        """The integers of both over their common denominator, and its two parts."""
        shift, odd = max(self.shift, other.shift), math.lcm(self.odd, other.odd)
        factors = ((part.whole, (odd << shift) // part.denominator) for part in (self, other))
        first, second = (
            whole if factor == 1 else np.asarray(whole * np.array(factor, object), object) for whole, factor in factors
        )
        return first, second, shift, odd

    def __add__(self, other: Any) -> Exact:
        first, second, shift, odd = self._aligned(Exact.of(other))
        return Exact(first + second, shift, odd)

    def __neg__(self) -> Exact:
        return Exact(-self.whole, self.shift, self.odd)

    def __sub__(self, other: Any) -> Exact:
        return self + -Exact.of(other)

    def __mul__(self, other: Any) -> Exact:
        return Exact(self.whole * (other := Exact.of(other)).whole, self.shift + other.shift, self.odd * other.odd)

    def __matmul__(self, other: Exact) -> Exact:
        return Exact(self.whole @ other.whole, self.shift + other.shift, self.odd * other.odd)

    def __abs__(self) -> Exact:
        return Exact(abs(self.whole), self.shift, self.odd)

    def __getitem__(self, where: Any) -> Exact:
        return Exact(self.whole[where], self.shift, self.odd)

    def add_at(self, where: Any, other: Exact) -> None:
        """In place. A place may be named several times."""
        self.whole, added, self.shift, self.odd = self._aligned(other)
        np.add.at(self.whole, where, added)

    def transposed(self) -> Exact:
        return Exact(self.whole.T, self.shift, self.odd)

    def sum(self) -> Fraction:
        return Fraction(int(self.whole.sum()), self.denominator)

    def fractions(self) -> list[Fraction]:
        return [Fraction(entry, self.denominator) for entry in self.whole.tolist()]

    def floats(self) -> Any:
        """Roughly, and for guesses only."""
        return (self.whole / self.denominator).astype(float)


def gram(factor: Any) -> Exact:
    """B B' for a matrix B that is `factor` rounded to 50 bits. Halves of 25 bits multiply within 64."""
    shift = max(2 * _LIMB - int(np.frexp(np.abs(factor).max(initial=0.0))[1]), 0)
    if factor.shape[1] >= 2**12 or not np.abs(rounded := np.rint(np.ldexp(factor, shift))).max(initial=0) <= 2.0**50:
        raise ValueError("the matrix is too large")
    high, low = np.divmod(rounded.astype(np.int64), 1 << _LIMB)
    mixed = high @ low.T
    parts = [part.astype(object) for part in (high @ high.T, mixed + mixed.T, low @ low.T)]
    return Exact((((parts[0] << _LIMB) + parts[1]) << _LIMB) + parts[2], 2 * shift)
