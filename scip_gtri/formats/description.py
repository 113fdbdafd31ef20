"""A model as a reader gathers it, line by line."""

import math
from array import array
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from scip_gtri.problem.constraints import Constraint, Monomial
from scip_gtri.support.arrays import Floats, Ints
from scip_gtri.support.messages import warn

OBJECTIVE = 0
"""The objective's number among the functions. Rows count from 1."""

Pair = tuple[int, int]


@dataclass
class Expression:
    """`constant + sum(coef * x[first] * x[second])`; a linear term's `second` is ONE."""

    first: list[int] = field(default_factory=list)
    second: list[int] = field(default_factory=list)
    coef: list[float] = field(default_factory=list)
    constant: float = 0.0
    monomials: list[Monomial] = field(default_factory=list)
    """Terms of any other degree: a coefficient, then variables with their powers."""

    def add(self, first: int, second: int, coef: float) -> None:
        self.first.append(first)
        self.second.append(second)
        self.coef.append(coef)


class Condition(NamedTuple):
    """Ties a row to the value of a binary variable."""

    switch: int
    value: bool
    line: int
    enforces: bool = True
    """The value implies the row."""
    follows: bool = False
    """The row implies the value."""
    names: tuple[str, str, str] = ("{}", "{}", "{}_eqneg")
    """SCIP's name patterns for a lone side, and for the upper and lower of two. Each has a slack in solutions."""


class Doubts:
    """Warnings that wait until the file is read, so that each kind is given once."""

    def __init__(self) -> None:
        self._first: dict[str, str] = {}
        self._counts: Counter[str] = Counter()

    def add(self, line: int, subject: str, doubt: str) -> None:
        self._first.setdefault(doubt, f"line {line}: {subject} {doubt}")
        self._counts[doubt] += 1

    def tell(self) -> None:
        for doubt, message in self._first.items():
            more = self._counts[doubt] - 1
            warn(message + (f" (and {more} more like it)" if more else ""))


class Description:
    """Everything is kept in columns, because a large file has no time for an object a row."""

    is_exact = False
    """Whether what arithmetic in doubles loses must be kept."""

    def __init__(self) -> None:
        self.operand: Callable[[float], float] = float
        """A reader passes a number through this before it computes with it, so that `Unrounded` can follow."""
        self.name, self.maximize, self.objective_helper, self.from_qplib = "", False, "quadobjvar", False
        self.doubts = Doubts()

        self.index: dict[str, int] = {}
        self.names: list[str] = []
        self.lower: list[float] = []
        self.upper: list[float] = []
        self.integers: set[int] = set()
        self.semicontinuous: set[int] = set()
        self.helpers: set[str] = set()
        """The auxiliary variables, which the reader added and the file does not name."""

        self.row_names, self.lhs, self.rhs = ["objective"], [-math.inf], [math.inf]
        self.owner, self.first, self.second, self.coef = array("i"), array("i"), array("i"), array("d")
        self.constants: dict[int, float] = {}
        self.monomials: dict[int, list[Monomial]] = {}
        self.conditions: dict[int, Condition] = {}
        self.unused_rows: set[int] = set()
        """Cuts and free rows: the model is the same without them."""
        self.piecewise_costs: dict[int, int] = {}
        """For a variable, the one that holds its cost."""
        self.others: list[Constraint] = []

    def sums(self, entries: dict[Pair, float]) -> dict[Pair, float]:
        """The values of added entries, for a reader that decides by them what the file means."""
        return entries

    def add_variable(self, name: str, lower: float = 0.0, upper: float = math.inf) -> int:
        self.index[name] = index = len(self.names)
        self.names.append(name)
        self.lower.append(lower)
        self.upper.append(upper)
        return index

    def add_variables(self, names: list[str], lower: float = 0.0, upper: float = math.inf) -> None:
        self.index.update(zip(names, range(len(self.names), len(self.names) + len(names)), strict=True))
        self.names += names
        self.lower += [lower] * len(names)
        self.upper += [upper] * len(names)

    def unused_name(self, name: str) -> str:
        while name in self.index:
            name += "_"
        return name

    def make_binary(self, variables: Iterable[int]) -> None:
        for index in variables:
            self.integers.add(index)
            self.lower[index], self.upper[index] = max(self.lower[index], 0.0), min(self.upper[index], 1.0)

    def add_row(self, name: str, lhs: float, rhs: float, expression: Expression | None = None) -> int:
        self.row_names.append(name)
        self.lhs.append(lhs)
        self.rhs.append(rhs)
        if expression is not None:
            self.add_expression(len(self.lhs) - 1, expression)
        return len(self.lhs) - 1

    def add_term(self, function: int, first: int, second: int, coef: float) -> None:
        self.owner.append(function)
        self.first.append(first)
        self.second.append(second)
        self.coef.append(coef)

    def add_terms(self, functions: ArrayLike, first: ArrayLike, second: ArrayLike, coef: ArrayLike) -> None:
        columns: tuple[array[Any], ...] = self.owner, self.first, self.second, self.coef
        for column, values in zip(columns, np.broadcast_arrays(functions, first, second, coef), strict=True):
            column.frombytes(np.ascontiguousarray(values, column.typecode).view(np.uint8).data)

    def add_halves(self, function: int, first: Ints, second: Ints, coef: Floats) -> None:
        self.add_terms(function, first, second, coef / 2)

    def add_expression(self, function: int, expression: Expression) -> None:
        self.owner.extend([function] * len(expression.coef))
        self.first.extend(expression.first)
        self.second.extend(expression.second)
        self.coef.extend(expression.coef)
        if expression.constant:
            self.constants[function] = self.constants.get(function, 0.0) + expression.constant
        if expression.monomials:
            self.monomials[function] = expression.monomials
