"""The one rule by which a solve is optimal. All its values are in the user's units."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from scip_gtri.result import Status, relative_gap
from scip_gtri.support.arrays import Floats
from scip_gtri.support.tolerances import ABSOLUTE_GAP

_WITHOUT_AN_OPTIMUM = (Status.INFEASIBLE, Status.UNBOUNDED, Status.INFEASIBLE_OR_UNBOUNDED)
ENDED = (Status.OPTIMAL, Status.INACCURATE, *_WITHOUT_AN_OPTIMUM)
"""The statuses of a search that no limit has stopped."""


class Point(NamedTuple):
    """A checked solution of the original problem."""

    x: Floats
    value: float


@dataclass(frozen=True)
class Outcome:
    """Values are those of the minimised original objective."""

    status: Status
    point: Point | None
    bound: float
    root_bound: float
    nodes: int
    time: float
    method: str
    gap: float | None = None
    """Given if the status is optimal."""
    certified: bool = False
    """Whether the bound is ours, rather than that of SCIP's LP."""

    @property
    def value(self) -> float:
        return np.inf if self.point is None else self.point.value


class GapLimits(NamedTuple):
    """As the user has set them."""

    relative: float
    absolute: float = 0.0
    least: float = ABSOLUTE_GAP
    """The difference that always counts as closed. A search may be held to less, but never allowed more."""

    def allowed(self, value: float) -> float:
        """About how far a bound may lie below this value."""
        return max(self.relative * abs(value), self.absolute, self.least)

    def target(self, value: float) -> float:
        """The bound that closes the gap to this value, a little on the safe side."""
        allowed = abs(value) * self.relative / (1 + self.relative if value > 0 else 1)
        return value - 0.999 * max(allowed, self.absolute)

    def closed_gap(self, value: float, bound: float) -> float | None:
        """The gap to report, if it is closed."""
        if not np.isfinite([value, bound]).all():
            return None
        gap, difference = relative_gap(value, bound), value - bound
        if value * bound > 0 and difference / min(abs(value), abs(bound)) <= self.relative:
            return gap
        if difference <= max(self.absolute, self.least):
            return gap if gap is not None and difference > self.least else 0.0
        return None


def judged(outcome: Outcome, limits: GapLimits) -> Outcome:
    """The outcome with its final status and gap. Whatever ended the search, it is optimal only if the gap is closed."""
    if outcome.status in _WITHOUT_AN_OPTIMUM:
        return outcome
    # A bound can pass the incumbent by SCIP's tolerance, and a root that is cut off has an infinite one.
    bound = min(outcome.bound, outcome.value)
    status = outcome.status
    if status not in ENDED:  # an objective of small values is not solved just because it has run out of time
        limits = limits._replace(least=0.0)
    gap = None if status == Status.INTERRUPTED else limits.closed_gap(outcome.value, bound)
    status = Status.OPTIMAL if gap is not None else Status.INACCURATE if status == Status.OPTIMAL else status
    return replace(outcome, status=status, bound=bound, root_bound=min(outcome.root_bound, bound), gap=gap)
