"""What a reformulation is given, and what it returns.

Each one's docstring says which of three kinds it is. An *exact* one keeps the optimum. One that *relaxes* can only
lower it. One that *pays* adds whatever it may have lost to `Qcqp.tolerance`, of which the objective's entry is
subtracted from every bound.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from scip_gtri.arrays import Floats, Mask
from scip_gtri.loading import Loading
from scip_gtri.problem.qcqp import Box, Qcqp


def _same(x: Floats) -> Floats:
    return x


@dataclass(frozen=True)
class Context:
    may_drop_optima: bool = False
    """Whether keeping one optimum is enough. If not, each feasible point must keep its place in the box."""
    may_move: bool = False
    """Whether variables may change their units, and new ones be added."""
    max_order: int = 400
    stopped: Callable[[], bool] = lambda: False
    loading: Loading = nullcontext
    max_unit: float = np.inf
    """The objective may be divided by no more than this."""


@dataclass(frozen=True)
class Step:
    """Variables keep their numbers. One that is eliminated is fixed at zero and appears nowhere."""

    problem: Qcqp
    note: str
    """What was done, for the log; empty if it is routine."""
    restore: Callable[[Floats], Floats] = _same
    """From a feasible point of the new problem to one of the old."""
    forward: Callable[[Floats], Floats] = _same
    """From a feasible point of the old problem to one of the new that is no worse."""
    eliminated: Mask | None = None
    moves: bool = False
    """Whether the new variables no longer mean what the old ones did."""
    adds_only: bool = False
    """Whether it only tells the relaxation more, in rows at the end. The local search does better without."""
    unit: float = 1.0
    """The old objective is this times the new."""
    floor: float = -np.inf
    """The old objective is at least this, wherever the new one goes."""


Reformulation = Callable[[Qcqp, Context], Step | None]


def eliminating(problem: Qcqp, gone: Mask, note: str, restore: Callable[[Floats], Floats]) -> Step:
    """The step to `problem`, whose functions no longer hold the variables `gone`."""
    box = Box(np.where(gone, 0.0, problem.box.lower), np.where(gone, 0.0, problem.box.upper))
    return Step(replace(problem, box=box), note, restore, lambda x: np.where(gone, 0.0, x), gone)
