"""Which arm takes the next step: each gets work in proportion to what it has lately found."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from scip_gtri.heuristics.portfolio import arms
from scip_gtri.heuristics.portfolio.workspace import Workspace

_GOOD_GAIN = 3e-3
"""An improvement by this share of the value earns the full reward."""
_REWARD = 3.0
"""An arm that has just earned it gets this much more work than another."""
_MEMORY = 3.0
"""A reward fades over this many usual steps of the arm's own work."""


@dataclass
class _Arm:
    name: str
    steps: Iterator[None]
    due: float
    """The arm with the least goes next."""
    needs_incumbent: bool = False
    score: float = 0.0


class Portfolio:
    def __init__(self, space: Workspace) -> None:
        self.space, self.improved_at = space, 0.0
        graphs, has_integers, step = space.graphs, space.integers.any(), space.step_work
        has_sides = graphs.squared.sum() <= 0.5 * graphs.factors.sum()
        chosen = (
            [(arms.relaxation, 0.0), (arms.pump, step)]
            if has_integers
            else [(arms.multistart, 0.0), (arms.sliding, step)]
        )
        if has_sides:
            is_heavy = len(space.problem.coef) > 30_000
            chosen.append((arms.alternation, -10 * step if is_heavy else step))
        self.arms = [_Arm(arm.__name__, arm(space), due) for arm, due in chosen]
        if has_integers or has_sides:
            self.arms.append(_Arm("neighbourhoods", arms.neighbourhoods(space), step, needs_incumbent=True))

    def polish_relaxed(self) -> None:
        """Where a relaxation is nearly exact, its point leads straight to the optimum."""
        assert self.space.relaxed is not None
        arms.polish(self.space, self.space.relaxed)

    def step(self) -> str:
        """Return the name of the arm that has taken it."""
        space, value, work = self.space, self.space.value, self.space.work
        arm = min((arm for arm in self.arms if space.best is not None or not arm.needs_incumbent), key=lambda a: a.due)
        for other in self.arms:
            other.due = max(other.due, arm.due)
        next(arm.steps)
        space.work += 200
        arm.score *= np.exp((work - space.work) / (_MEMORY * space.step_work))
        if space.value < value:
            gain = min((value - space.value) / (_GOOD_GAIN * abs(space.value) + 1e-12), 1.0)
            arm.score, self.improved_at = max(arm.score, gain), space.work if gain > 0.1 else self.improved_at
        arm.due += (space.work - work) / (1 + _REWARD * arm.score)
        return arm.name
