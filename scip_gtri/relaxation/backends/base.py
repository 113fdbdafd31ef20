"""What a back end is asked, and what it must offer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from scip_gtri.relaxation.sdp import Iterate, Sdp, Solution

_SLIGHT_HASTE, _SLIGHT_SHARE = 0.6, 0.005
"""The haste for an uncertainty within `Goal.slight`, and the largest share of `Sdp.scale` that counts as slight."""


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
    slight: float = 0.0
    """An uncertainty below this is given up on already at `_SLIGHT_HASTE`: the user would hardly see it in the gap."""

    def negligible(self, sdp: Sdp, distance: float) -> float:
        """The uncertainty at which a bound at this distance from the target is not worth more work."""
        slight = min(self.slight, _SLIGHT_SHARE * sdp.scale, _SLIGHT_HASTE * distance) if self.haste else 0.0
        return max(self.haste * min(distance, self.horizon * sdp.scale), slight)

    def tolerance(self, sdp: Sdp, value: float) -> float:
        """The accuracy in the objective's units. It has a floor, because the value may be zero."""
        return self.accuracy * max(min(abs(value), sdp.scale), 1e-3 * sdp.scale)


class Backend(Protocol):
    """Solves a relaxation, separating its McCormick and triangle rows as needed.

    The bound that it returns comes from `certificate.certify` and from nowhere else.
    """

    def solve(self, sdp: Sdp, start: Iterate | None, goal: Goal) -> Solution: ...
