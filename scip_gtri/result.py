"""What a solve reports."""

import enum
import math
from dataclasses import dataclass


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
    """The search ended, but its best point fails the original model and no checked one closes the gap."""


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
    solution: dict[str, float] | None


@dataclass(frozen=True)
class Progress:
    """The state of a running solve."""

    time: float
    nodes: int
    open: int
    bound: float | None
    incumbent: float | None
    gap: float | None


def finite(value: float) -> float | None:
    """None for what SCIP counts as infinite."""
    return value + 0.0 if abs(value) < 1e20 else None


def relative_gap(objective: float | None, bound: float | None) -> float | None:
    """SCIP's definition: the difference over the smaller magnitude. Across zero there is none."""
    if objective is None or bound is None:
        return None
    if math.isclose(objective, bound, rel_tol=0, abs_tol=1e-9):
        return 0.0
    return abs(objective - bound) / min(abs(objective), abs(bound)) if objective * bound > 0 else None
