"""Which arm takes the next step: each gets work in proportion to what it has lately found."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scip_gtri.heuristics.nlp import iteration_work
from scip_gtri.heuristics.portfolio.alternating import alternation
from scip_gtri.heuristics.portfolio.flipping import flipping
from scip_gtri.heuristics.portfolio.neighbourhoods import neighbourhood, relaxation
from scip_gtri.heuristics.portfolio.rounding import diving, pump, reversal
from scip_gtri.heuristics.portfolio.starts import multistart, sliding
from scip_gtri.heuristics.portfolio.workspace import Steps, Workspace

Arm = Callable[[Workspace], Steps]

_GOOD_GAIN = 3e-3
"""An improvement by this share of the value earns the full reward. So does halving the least infeasibility."""
_REWARD = 4.0
"""An arm that has just earned it gets this many times more work than another."""
_MEMORY = 10.0
"""A reward fades over this many usual steps of the arm's own work."""


@dataclass
class _Arm:
    begin: Arm
    steps: Steps
    due: float
    """The arm with the least goes next."""
    score: float = 0.0

    @property
    def name(self) -> str:
        return self.begin.__name__


def _suitable_arms(space: Workspace) -> dict[Arm, float]:
    """Each with the work that others get before its first step."""
    step, has_sides = space.step_work, space.graphs.squared.sum() <= 0.5 * space.graphs.factors.sum()
    arms: dict[Arm, float]
    if space.integers.any():
        arms = {relaxation: 0.0, pump: 0.1 * step, reversal: 0.5 * step, diving: step, neighbourhood: step}
        # On squares the tangents of one point are a poor guide to another assignment.
        arms |= {flipping: 0.0} if has_sides and (space.problem.binary & space.integers).any() else {}
        return {**arms, alternation: 3 * step} if has_sides else arms
    wait = 100 * iteration_work(space.problem) * space.is_heavy
    arms = {multistart: wait, sliding: wait + step}
    return {**arms, alternation: step, neighbourhood: wait + step} if has_sides else arms


class Portfolio:
    def __init__(self, space: Workspace) -> None:
        self.space, self.improved_at = space, 0.0
        """The work at the last gain worth the name."""
        self.arms = [_Arm(arm, arm(space), due) for arm, due in _suitable_arms(space).items()]

    def step(self) -> str:
        """Return the name of the arm that has taken it."""
        space, value, infeasibility, work = self.space, self.space.value, self.space.infeasibility, self.space.work
        idle = [reversal] if space.best is not None else [flipping] + [neighbourhood] * (space.nearest is None)
        ready = [arm for arm in self.arms if arm.begin not in idle]
        arm = min(ready, key=lambda arm: arm.due)
        for other in self.arms:
            other.due = max(other.due, arm.due)
        try:
            next(arm.steps)
        except BaseException:  # a solve that Ctrl-C has stopped can go on, but the generator cannot
            arm.steps = arm.begin(space)
            raise
        space.work += 200
        arm.score *= np.exp((work - space.work) / (_MEMORY * space.step_work))
        if space.value < value:
            gain = min((value - space.value) / (_GOOD_GAIN * abs(space.value) + 1e-12), 1.0)
            arm.score, self.improved_at = max(arm.score, gain), space.work if gain > 0.1 else self.improved_at
        elif space.best is None and space.infeasibility < 0.5 * infeasibility:
            arm.score = 1.0
        arm.due += (space.work - work) / (1 + _REWARD * (1.0 if arm.begin is reversal else arm.score))
        return arm.name
