"""What a presolver is given, and what it returns.

Each one's docstring says which of three kinds it is. An *exact* one keeps the optimum. One that *relaxes* can only
lower it. One that *pays* adds whatever it may have lost to `Qcqp.tolerance`, of which the objective's entry is
subtracted from every bound.
"""

from collections import defaultdict
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace

import numpy as np

from scip_gtri.problem.qcqp import Box, Qcqp
from scip_gtri.support.arrays import Floats, Mask
from scip_gtri.support.loading import Loading


def _same(x: Floats) -> Floats:
    return x


@dataclass
class Counts:
    """What a presolver has done in one solve."""

    calls: int = 0
    successes: int = 0
    seconds: float = 0.0


@dataclass(frozen=True)
class Context:
    may_drop_optima: bool = False
    """Whether keeping one optimum is enough. If not, each feasible point must keep its place in the box."""
    may_move: bool = False
    """Whether variables may change their units, and new ones be added."""
    max_order: int = 400
    """No step may lead to a moment matrix of a higher order, since its root would take many seconds."""
    stopped: Callable[[], bool] = lambda: False
    loading: Loading = nullcontext
    max_unit: float = np.inf
    """The objective may be divided by no more than this."""
    switched_off: frozenset[str] = frozenset()
    """The names of the presolvers that the user does not want."""
    counts: defaultdict[str, Counts] = field(default_factory=lambda: defaultdict(Counts))

    def in_place(self) -> "Context":
        """For steps that must hold beside SCIP's own reductions, in the model's own variables."""
        return replace(self, may_drop_optima=False, may_move=False)


@dataclass(frozen=True)
class Step:
    """Variables keep their numbers. One that is eliminated is fixed at zero and appears nowhere."""

    problem: Qcqp
    note: str
    """What was done, for the log; empty if it is routine."""
    postsolve: Callable[[Floats], Floats] = _same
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
    presolver: str = ""
    """The name of the presolver that made it."""


@dataclass(frozen=True)
class Presolver:
    name: str
    """That of its parameter under `presolving/gtri/`, and of its line in the statistics."""
    help: str
    apply: Callable[[Qcqp, Context], Step | None]
    rounds: int = 4
    """How often in a row it is applied at most, while it keeps finding something."""


def eliminating(problem: Qcqp, gone: Mask, note: str, postsolve: Callable[[Floats], Floats]) -> Step:
    """The step to `problem`, whose functions no longer hold the variables `gone`."""
    box = Box(np.where(gone, 0.0, problem.box.lower), np.where(gone, 0.0, problem.box.upper))
    return Step(replace(problem, box=box), note, postsolve, lambda x: np.where(gone, 0.0, x), gone)
