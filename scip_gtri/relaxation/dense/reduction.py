"""Range reduction: how far from its bound a variable can be in an improving point."""

from dataclasses import replace

import numpy as np

from scip_gtri.relaxation.certificate import dual_residual
from scip_gtri.relaxation.sdp import Iterate, Sdp
from scip_gtri.support.arrays import EPSILON, Floats

_ON_BOUND = 0.99
"""A variable counts as being on a bound if its value, scaled to [-1, 1], exceeds this in size."""
_SHARE = 0.18
"""A non-binary variable's reward for leaving its bound is this share of the pressure that holds it there."""
_MARGIN = 0.3
"""Binaries get enough reward to be fixed even if the bound drops by this share of its distance to the cutoff."""


def perturb(sdp: Sdp, iterate: Iterate, room: float, binary_share: float) -> tuple[Sdp, Floats, Floats]:
    """Reward the variables that sit on a bound for leaving it; return the new problem, the sides and the rates.

    The reward is a share of the pressure with which each is held there, so the bound hardly drops.
    If it drops to B, every feasible point has `objective >= B + sum(rates * distance)`.
    """
    frame = sdp.frame
    column = frame.packing.position[0]
    point = iterate.moments[column]
    box_only = replace(iterate.multipliers, rows=np.zeros(len(sdp.rows.keys)))
    pressure = 2 * frame.packing.form(sdp.objective - dual_residual(sdp, box_only)[0]) @ point
    side = np.where(np.abs(point) > _ON_BOUND, np.sign(point), 0.0)[1:]
    held = np.maximum(-side * pressure[1:], 0.0)
    # A binary is fixed or it is not, so it gets just enough for the `room` that the bound leaves, or nothing.
    enough = (1 + _MARGIN) * room / 2
    reward = np.where(sdp.binary[1:], enough * (binary_share * held > enough), _SHARE * held)
    objective = sdp.objective.copy()
    objective[column[1:]] += side * reward
    rounding = 4 * EPSILON * (np.abs(objective).sum() + frame.order * reward.sum() + abs(sdp.offset))
    sides, rates = np.zeros(len(frame.center)), np.zeros(len(frame.center))
    sides[frame.block], rates[frame.block] = side, reward / frame.radius[frame.block]
    return replace(sdp, objective=objective, offset=sdp.offset - reward.sum() - rounding), sides, rates


def next_share(binary_share: float, room: float, drop: float) -> float:
    """Reward more binaries while that works, and fewer once it does not."""
    return min(max(binary_share * (1.1 if drop < _MARGIN * room else 0.7), 0.15), 1.5)
