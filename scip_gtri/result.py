"""What a solve reports."""

import enum
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyscipopt

from scip_gtri.support.arrays import Floats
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
