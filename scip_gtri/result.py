"""What a solve reports."""

import enum
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyscipopt

from scip_gtri.support.arrays import Floats
from scip_gtri.support.messages import warn
from scip_gtri.support.tolerances import SCIP_EPSILON


class Status(enum.StrEnum):
    """How a solve ended. Each member equals its lower-case name as a string."""

    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    INFEASIBLE_OR_UNBOUNDED = "inforunbd"
    TIME_LIMIT = "timelimit"
    NODE_LIMIT = "nodelimit"
    MEMORY_LIMIT = "memlimit"
    OTHER_LIMIT = "otherlimit"
    INTERRUPTED = "interrupted"
    INACCURATE = "inaccurate"
    """The search ended, but its verdict does not stand up to our checks. Objective and bound, if given, do."""


class Solution(dict[str, float]):
    """Values by name. A PySCIPOpt variable serves as its name, and an array or a list of keys gives an array."""

    renamed: Mapping[tuple[str, int], str] = {}
    """The keys of the variables whose names are repeated, by name and SCIP's index."""

    def _key(self, key: Any) -> Any:
        return self.renamed.get((key.name, key.getIndex()), key.name) if isinstance(key, pyscipopt.Variable) else key

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, np.ndarray):
            return np.array([self[entry] for entry in key.flat], float).reshape(key.shape)
        if isinstance(key, list | tuple):
            return np.array([self[entry] for entry in key], float)
        return super().__getitem__(self._key(key))

    def __contains__(self, key: object) -> bool:
        return super().__contains__(self._key(key))

    def get(self, key: Any, default: Any = None, /) -> Any:
        return super().get(self._key(key), default)


@dataclass(frozen=True)
class Found:
    """One solution and its value."""

    objective: float
    solution: Solution

    @property
    def x(self) -> Floats:
        return np.array(list(self.solution.values()), float)


class Prices(NamedTuple):
    duals: dict[str, float]
    reduced_costs: dict[str, float]
    vectors: tuple[Floats, Floats, Floats] | None = None
    """qpsolvers' y, z and z_box."""


class Details(NamedTuple):
    """What a result has beside its fields, which are those of its JSON."""

    prices: Callable[[], Prices | str] | None = None
    """Works them out, or says why there are none."""
    solutions: Sequence[Found] = ()


@dataclass(frozen=True)
class Result:
    """Values are in the model's own sense, and None where there is none."""

    status: Status
    objective: float | None
    bound: float | None
    """Proved: no solution is better."""
    root_bound: float | None
    gap: float | None
    nodes: int
    time: float
    """Seconds of solving, without reading the file or loading code."""
    method: str
    backend: str | None
    solution: Solution | None

    def with_details(self, details: Details) -> "Result":
        result = replace(self)
        vars(result)["details"] = details
        return result

    @cached_property
    def details(self) -> Details:
        """For the adapters."""
        return Details()

    @property
    def solutions(self) -> list[Found]:
        """The best few, best first: as many as were asked for, if there are that many."""
        if self.details.solutions or self.solution is None or self.objective is None:
            return list(self.details.solutions)
        return [Found(self.objective, self.solution)]

    @cached_property
    def _prices(self) -> Prices | None:
        if isinstance(prices := self.details.prices and self.details.prices(), str):
            warn(f"there are no dual values: {prices}")
        return prices if isinstance(prices, Prices) else None

    @property
    def duals(self) -> dict[str, float] | None:
        """By row: how the objective changes with the row's side, with the integers fixed. Worked out on first use."""
        return self._prices and self._prices.duals

    @property
    def reduced_costs(self) -> Solution | None:
        """By variable: how the objective changes with the bound that holds it, or with an integer's value."""
        if self._prices is None or self.solution is None:
            return None
        costs = Solution(self._prices.reduced_costs)
        costs.renamed = self.solution.renamed
        return costs

    def _vector(self, number: int) -> Floats | None:
        return None if self._prices is None or self._prices.vectors is None else self._prices.vectors[number]

    @property
    def y(self) -> Floats | None:
        """After `solve_qp`, the multipliers of `Ax = b` as in qpsolvers: Px + q + A'y + G'z + z_box = 0."""
        return self._vector(0)

    @property
    def z(self) -> Floats | None:
        """Those of `Gx <= h`, which are not negative."""
        return self._vector(1)

    @property
    def z_box(self) -> Floats | None:
        """Those of the bounds: negative on a lower one, and positive on an upper one."""
        return self._vector(2)

    @property
    def x(self) -> Floats | None:
        """The solution's values as a vector, in its order. After `solve_qp`, that is the order of the columns."""
        return None if self.solution is None else np.array(list(self.solution.values()), float)


@dataclass(frozen=True)
class Progress:
    """The state of a running solve."""

    time: float
    nodes: int
    open: int
    bound: float | None
    incumbent: float | None
    gap: float | None

    @staticmethod
    def of(time: float, nodes: int, still_open: int, bound: float, incumbent: float) -> "Progress":
        known = [float(value) if math.isfinite(value) else None for value in (min(bound, incumbent), incumbent)]
        return Progress(time, nodes, still_open, known[0], known[1], relative_gap(known[1], known[0]))


@dataclass
class Statistics:
    """What a plugin has done since the problem was last transformed. Fields that do not apply stay zero."""

    calls: int = 0
    time: float = 0.0
    cuts: int = 0
    """Cuts added by the separator, or the rows that carried weight in the relaxator's last bound."""
    iterations: int = 0
    cutoffs: int = 0
    reductions: int = 0
    branchings: int = 0
    solutions: int = 0


def finite(value: float) -> float | None:
    """None for what SCIP counts as infinite."""
    return value + 0.0 if abs(value) < 1e20 else None


def relative_gap(objective: float | None, bound: float | None) -> float | None:
    """SCIP's definition: the difference over the smaller magnitude. Across zero there is none."""
    if objective is None or bound is None:
        return None
    if math.isclose(objective, bound, rel_tol=0, abs_tol=SCIP_EPSILON):
        return 0.0
    return abs(objective - bound) / min(abs(objective), abs(bound)) if objective * bound > 0 else None
