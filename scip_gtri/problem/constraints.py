"""The constraints that are neither linear nor quadratic. Variables are given by their numbers."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from scip_gtri.problem.qcqp import Row

Monomial = tuple[float, list[tuple[int, float]]]
"""A coefficient, then variables with their powers."""


class Node(NamedTuple):
    """An expression: a "number" or a "variable" with its value or its number; or an operation on the `parts`.

    Those are "sum", "product", "power" with the exponent as its value, and PySCIPOpt's functions such as "exp".
    """

    kind: str
    value: float = 0.0
    parts: tuple[Any, ...] = ()


@dataclass(frozen=True)
class Constraint:
    name: str


@dataclass(frozen=True)
class Opaque(Constraint):
    """A constraint that only the SCIP model it came from can express. Its name is that of its kind."""

    meaning: Constraint | None = None
    """What it says, where that has been recognised."""


@dataclass(frozen=True)
class Semicontinuous(Constraint):
    """The variable is zero, or between `lower` and `upper`, which leave zero out."""

    variable: int
    lower: float
    upper: float


@dataclass(frozen=True)
class OrderedSet(Constraint):
    """At most `kind` variables, neighbours by weight, differ from zero."""

    kind: int
    variables: list[int]
    weights: list[float]


@dataclass(frozen=True)
class Indicator(Constraint):
    """A linear row that holds where the binary `switch` has the given value."""

    row: Row
    switch: int
    value: bool


@dataclass(frozen=True)
class Polynomial(Constraint):
    """A row whose function has the `monomials` as well."""

    row: Row
    monomials: list[Monomial]


@dataclass(frozen=True)
class Nonlinear(Constraint):
    """A row whose function has the expression `node` as well."""

    row: Row
    node: Node


@dataclass(frozen=True)
class Cases(Constraint):
    """Sets of linear rows, of which at least `least` hold."""

    cases: list[list[Row]]
    least: int = 1
    plus: tuple[int, float] | None = None
    """A variable and a factor whose product, an integer, is added to `least`."""


@dataclass(frozen=True)
class Norm(Constraint):
    """`result` is the 1-norm or the 2-norm of the `variables`."""

    result: int
    variables: list[int]
    order: int
