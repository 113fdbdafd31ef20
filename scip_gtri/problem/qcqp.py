"""A quadratically constrained program and its box."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from scip_gtri.support.arrays import EPSILON, Floats, Ints, Mask, exact_products, sorted_set
from scip_gtri.support.tolerances import SAFETY

ONE = -1
"""The index that stands for the constant 1, so that a linear term is `coef * x[left] * ONE`."""
INFINITY = 1e20
"""As in SCIP, bounds and sides of at least this size are infinite, and such coefficients are refused."""


class Box(NamedTuple):
    """Lower and upper bounds of all variables; either may be infinite."""

    lower: Floats
    upper: Floats

    @property
    def finite(self) -> Mask:
        return np.isfinite(self.lower) & np.isfinite(self.upper)

    def intersect(self, other: Box) -> Box:
        return Box(np.maximum(self.lower, other.lower), np.minimum(self.upper, other.upper))

    @property
    def free(self) -> Mask:
        """The variables that are not fixed."""
        return self.lower < self.upper

    @property
    def extent(self) -> Floats:
        return np.maximum(np.abs(self.lower), np.abs(self.upper))

    def clip(self, x: Floats) -> Floats:
        return np.minimum(np.maximum(x, self.lower), self.upper)


class Terms(NamedTuple):
    """The function `sum(coef * x[left] * x[right])`, with `left >= right` and no pair twice."""

    left: Ints
    right: Ints
    coef: Floats

    @staticmethod
    def of(first: ArrayLike, second: ArrayLike, coef: ArrayLike) -> Terms:
        """Collect terms given in any order, with repeats and zeros."""
        return collect(np.zeros(np.shape(coef), np.int64), first, second, coef)[1]

    @staticmethod
    def dense(quadratic: Floats, linear: Floats) -> Terms:
        """The function `x' quadratic x + linear' x`."""
        rows, columns = np.nonzero(quadratic)
        return Terms.of(
            np.concatenate([rows, np.arange(len(linear))]),
            np.concatenate([columns, np.full(len(linear), ONE)]),
            np.concatenate([quadratic[rows, columns], linear]),
        )


def collect(
    owner: ArrayLike, first: ArrayLike, second: ArrayLike, coef: ArrayLike, noise: float = 0.0
) -> tuple[Ints, Terms]:
    """Sort the terms of many functions, add up repeats and drop zeros; return their owners and the terms.

    A sum counts as zero if it is at most `noise` times the sizes of its parts.
    """
    a, b = np.asarray(first, np.int64), np.asarray(second, np.int64)
    pair = (np.maximum(a, b) << 32) + np.minimum(a, b) + 1
    owners, width = np.asarray(owner, np.int64), int(pair.max(initial=0) >> 32) + 2
    if int(owners.max(initial=0) + 1) * width**2 < 2**62:  # one key sorts several times faster than two
        order = np.argsort((owners * width + (pair >> 32)) * width + (pair & 0xFFFFFFFF), kind="stable")
    else:
        order = np.lexsort((pair, owners))
    owners, pair = owners[order], pair[order]
    heads = np.flatnonzero((np.diff(pair, prepend=-1) != 0) | (np.diff(owners, prepend=-1) != 0))
    total = np.add.reduceat(np.asarray(coef, float)[order], heads)
    if noise:
        total[np.abs(total) <= noise * np.add.reduceat(np.abs(np.asarray(coef, float))[order], heads)] = 0.0
    heads, total = heads[total != 0], total[total != 0]
    return owners[heads], Terms(
        (pair[heads] >> 32).astype(np.int32), ((pair[heads] & 0xFFFFFFFF) - 1).astype(np.int32), total
    )


class Row(NamedTuple):
    """The constraint `lhs <= terms <= rhs`."""

    terms: Terms
    lhs: float
    rhs: float


@dataclass(frozen=True)
class Qcqp:
    """Minimise `offset + f_0(x)` subject to `lhs[r] <= f_r(x) <= rhs[r]` for r >= 1.

    The terms of function r are the slice `start[r]:start[r + 1]` of `left`, `right` and `coef`.
    The objective is function 0 and has infinite sides, so one vector weighs an entire Lagrangian.
    """

    start: Ints
    left: Ints
    right: Ints
    coef: Floats
    lhs: Floats
    rhs: Floats
    offset: float
    box: Box
    integer: Mask
    tolerance: Floats = field(default_factory=lambda: np.empty(0))
    """By how much each row may be missed, and the objective be off through rounding. Zero unless given."""
    joined: Mask = field(default_factory=lambda: np.empty(0, bool))
    """The variables that the moment matrix holds although they appear only linearly."""

    def __post_init__(self) -> None:
        for name, length in (("tolerance", self.function_count), ("joined", self.size)):
            if missing := length - len(values := getattr(self, name)):
                object.__setattr__(self, name, np.append(values, np.zeros(missing, values.dtype)))

    @staticmethod
    def build(
        objective: Terms,
        rows: Sequence[Row],
        box: Box,
        integer: Mask | None = None,
        offset: float = 0.0,
    ) -> Qcqp:
        functions = [objective, *(row.terms for row in rows)]
        return Qcqp(
            start=np.cumsum([0, *(len(terms.coef) for terms in functions)]),
            left=np.concatenate([terms.left for terms in functions]).astype(np.int32),
            right=np.concatenate([terms.right for terms in functions]).astype(np.int32),
            coef=np.concatenate([terms.coef for terms in functions]).astype(float),
            lhs=np.array([-np.inf, *(row.lhs for row in rows)]),
            rhs=np.array([np.inf, *(row.rhs for row in rows)]),
            offset=float(offset),
            box=box,
            integer=np.zeros(len(box.lower), bool) if integer is None else integer,
        )

    @property
    def size(self) -> int:
        return len(self.box.lower)

    @property
    def function_count(self) -> int:
        return len(self.lhs)

    def terms(self, function: int) -> Terms:
        part = slice(self.start[function], self.start[function + 1])
        return Terms(self.left[part], self.right[part], self.coef[part])

    def with_terms(
        self, owner: ArrayLike, first: ArrayLike, second: ArrayLike, coef: ArrayLike, noise: float = 0.0
    ) -> Qcqp:
        """The problem with other functions, whose terms come in any order. Constants move into the sides."""
        owner, first, second = (np.asarray(part, np.int64) for part in (owner, first, second))
        coef, plain = np.asarray(coef, float), (first == ONE) & (second == ONE)
        constant = np.bincount(owner[plain], coef[plain], self.function_count)
        owner, (left, right, coef) = collect(owner[~plain], first[~plain], second[~plain], coef[~plain], noise)
        return replace(
            self,
            start=np.searchsorted(owner, np.arange(self.function_count + 1)),
            left=left,
            right=right,
            coef=coef,
            lhs=self.lhs - constant,
            rhs=self.rhs - constant,
            offset=self.offset + float(constant[0]),
        )

    def with_rows(self, owner: Ints, terms: Terms, lhs: Floats, rhs: Floats, tolerance: Floats | float = 0.0) -> Qcqp:
        """The problem with more rows. `owner` numbers them from zero, and their terms come in any order."""
        owner, terms = collect(owner, *terms)
        return replace(
            self,
            start=np.append(self.start, len(self.coef) + np.searchsorted(owner, np.arange(len(lhs)) + 1)),
            left=np.append(self.left, terms.left),
            right=np.append(self.right, terms.right),
            coef=np.append(self.coef, terms.coef),
            lhs=np.append(self.lhs, lhs),
            rhs=np.append(self.rhs, rhs),
            tolerance=np.append(self.tolerance, np.broadcast_to(tolerance, len(lhs))),
        )

    def select(self, functions: Mask) -> Qcqp:
        """The problem with only the chosen rows."""
        chosen = np.append(True, functions[1:])
        if chosen.all():
            return self
        terms = chosen[self.owner]
        return replace(
            self,
            start=np.append(0, np.cumsum(np.diff(self.start)[chosen])),
            left=self.left[terms],
            right=self.right[terms],
            coef=self.coef[terms],
            lhs=self.lhs[chosen],
            rhs=self.rhs[chosen],
            tolerance=self.tolerance[chosen],
        )

    def rescaled(self, shift: Floats, scale: Floats) -> Qcqp:
        """The problem in the variables `shift + scale * x`, for `scale` without zeros."""
        moved = self.with_terms(*self._expanded(-shift / scale, 1 / scale))
        ends = shift + scale * self.box.lower, shift + scale * self.box.upper
        return replace(moved, box=Box(np.minimum(*ends), np.maximum(*ends)))

    def substituted(self, origin: Floats, unit: Floats) -> Qcqp:
        """The functions with `origin + unit * x` in place of x. The box stays as it is."""
        parts = self._expanded(origin, unit)
        owner, first, second, coef = (part[parts[3] != 0] for part in parts)
        return self.with_terms(owner, first, second, coef)

    def _expanded(self, origin: Floats, unit: Floats) -> tuple[Ints, Ints, Ints, Floats]:
        slope, origin = np.append(unit, 0.0), np.append(origin, 1.0)
        i, j, none = self.left, self.right, np.full(len(self.coef), ONE)
        factors = np.concatenate([slope[i] * slope[j], slope[i] * origin[j], origin[i] * slope[j]])
        coef = np.append(factors * np.tile(self.coef, 3), self.coef * origin[i] * origin[j])
        return np.tile(self.owner, 4), np.concatenate([i, i, j, none]), np.concatenate([j, none, none, none]), coef

    @cached_property
    def owner(self) -> Ints:
        """The function that each term belongs to."""
        return np.repeat(np.arange(self.function_count), np.diff(self.start))

    @cached_property
    def quadratic(self) -> Mask:
        """Which variables appear in a product or a square."""
        return self._variables_of(self.right != ONE)

    @cached_property
    def in_matrix(self) -> Mask:
        """Which variables the moment matrix holds, unless they are fixed."""
        return self.quadratic | self.joined

    @cached_property
    def has_integers(self) -> bool:
        return bool(self.integer.any())

    @cached_property
    def binary(self) -> Mask:
        return self.integer & (self.box.lower == 0) & (self.box.upper == 1)

    @cached_property
    def in_rows(self) -> Mask:
        """Which variables appear in a row."""
        return self._variables_of(self.owner > 0)

    @cached_property
    def in_objective(self) -> Mask:
        """Which variables appear in the objective."""
        return self._variables_of(self.owner == 0)

    @cached_property
    def is_linear(self) -> Mask:
        """Which functions have no product and no square."""
        return np.bincount(self.owner[self.right != ONE], minlength=self.function_count) == 0

    @cached_property
    def has_linear_rows(self) -> bool:
        return bool(self.is_linear[1:].any())

    @cached_property
    def only_squares(self) -> Mask:
        """Which functions are sums of squares of single variables."""
        return np.bincount(self.owner[self.right != self.left], minlength=self.function_count) == 0

    @cached_property
    def products(self) -> Ints:
        """The distinct pairs (i, j), i > j, that are multiplied anywhere."""
        mixed = (self.right != ONE) & (self.left != self.right)
        keys = sorted_set(self.left[mixed].astype(np.int64) * self.size + self.right[mixed])
        return np.column_stack(np.divmod(keys, max(self.size, 1)))

    def variables_in(self, functions: Mask) -> Mask:
        """Which variables appear in any of the chosen functions."""
        return self._variables_of(functions[self.owner])

    def functions_with(self, variables: Mask) -> Mask:
        """Which functions hold any of the chosen variables."""
        if not variables.any():
            return np.zeros(self.function_count, bool)
        chosen = np.append(variables, False)
        holds = chosen[self.left] | chosen[self.right]
        return np.bincount(self.owner[holds], minlength=self.function_count).astype(bool)

    def _variables_of(self, terms: Mask) -> Mask:
        found = np.zeros(self.size + 1, bool)
        found[self.left[terms]] = found[self.right[terms]] = True
        return found[:-1]

    def evaluate(self, x: Floats) -> Floats:
        """The objective, offset included, then the activity of each row."""
        point = np.append(x, 1.0)
        products = self.coef * point[self.left] * point[self.right]
        values = np.bincount(self.owner, products, self.function_count).astype(float)
        values[0] += self.offset
        return values

    def objective(self, x: Floats) -> float:
        (left, right, coef), point = self.terms(0), np.append(x, 1.0)
        return float((coef * point[left] * point[right]).sum() + self.offset)

    def accurate_value(self, x: Floats, function: int = 0, less: float = 0.0) -> float:
        """A function's value less a number, to nine digits even where the terms cancel, as along a flat valley."""
        (left, right, coef), point = self.terms(function), np.append(x, 1.0)
        products, offset = coef * point[left] * point[right], self.offset * (function == 0) - less
        value, size = float(products.sum() + offset), float(np.abs(products).sum())
        if not SAFETY * abs(value) < 8 * EPSILON * size < 1e200:
            return value
        parts = (exact_products(coef, part) for part in exact_products(point[left], point[right]))
        return math.fsum(np.concatenate([[offset], *itertools.chain(*parts)]).tolist())

    def magnitudes(self, x: Floats) -> Floats:
        """For each function, the sum of its terms' sizes at a point."""
        point = np.abs(np.append(x, 1.0))
        sizes = np.abs(self.coef) * point[self.left] * point[self.right]
        return np.bincount(self.owner, sizes, self.function_count).astype(float)

    def least_in_each(self, values: Floats) -> Floats:
        """For each function, the least of its terms' values; infinity if it has no term."""
        least = np.full(self.function_count, np.inf)
        np.minimum.at(least, self.owner, values)
        return least

    def sums_are_exact(self, x: Floats) -> bool:
        """Whether the data and the point have so few binary digits that moving the origin there rounds nothing."""
        if (self.coef * 2**10 % 1).any() or (x * 2**5 % 1).any():
            return False
        sides = np.append(np.nan_to_num([self.lhs, self.rhs], posinf=0.0, neginf=0.0), self.offset)
        size = self.magnitudes(np.abs(x) + 1).max() + np.abs(sides).max()
        return bool(size < 2**33 and not (sides * 2**20 % 1).any())

    def gradient(self, x: Floats) -> Floats:
        """The objective's gradient at `x`."""
        (left, right, coef), point = self.terms(0), np.append(x, 1.0)
        on_right = np.bincount(right + 1, coef * point[left], self.size + 1)[1:]
        return np.bincount(left, coef * point[right], self.size) + on_right

    def violation(self, values: Floats) -> float:
        """By how much the result of `evaluate` misses its worst row."""
        return float(max(np.max(self.lhs - values), np.max(values - self.rhs), 0.0))
