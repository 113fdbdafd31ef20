"""What a back end is asked, and what it must offer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from scip_gtri.relaxation.sdp import Iterate, Sdp, Solution


@dataclass(frozen=True)
class Goal:
    """When a back end may stop."""

    target: float = np.inf
    """A bound this high settles the node."""
    accuracy: float = 1e-5
    """Stop once the bound is this close to the relaxation's value, relative to that value."""
    haste: float = 0.0
    """Give up once the bound's uncertainty is this share of its distance from the target; 0 for never."""
    iterations: int = 50_000
    """The limit for first-order back ends."""
    stopped: Callable[[], bool] = lambda: False
    """Polled often; true after a time limit or an interrupt."""
    on_rise: Callable[[float, Iterate, int], None] | None = None
    """An optional callback for the certified bounds that are found during the solve, and its iterations so far."""
    floor: float = -np.inf
    """A bound that is known already. An estimate below it has not settled, so haste is measured from here."""
    horizon: float = 0.05
    """For haste, no distance from the target counts as more than this share of `Sdp.scale`."""

    def tolerance(self, sdp: Sdp, value: float) -> float:
        """The accuracy in the objective's units. It has a floor, because the value may be zero."""
        return self.accuracy * max(min(abs(value), sdp.scale), 1e-3 * sdp.scale)


class Backend(Protocol):
    """Solves a relaxation, separating its McCormick and triangle rows as needed.

    The bound that it returns comes from `certificate.certify` and from nowhere else.
    """

    def solve(self, sdp: Sdp, start: Iterate | None, goal: Goal) -> Solution: ...
