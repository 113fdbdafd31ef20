"""What a method is: it says whether it applies, which presolvers it wants, and how to advance by a budget of work."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from scip_gtri.presolve.chain import Chain
from scip_gtri.presolve.step import Presolver
from scip_gtri.result import Status
from scip_gtri.search.frontier import Frontier
from scip_gtri.search.structure import Structure
from scip_gtri.search.view import View

METHODS: list[type[Method]] = []
"""Those that are registered, in the order in which they are asked to lead."""


@dataclass(frozen=True)
class Plan:
    """How a method would solve a problem. Work is counted in roughly microseconds, but is the same in every run."""

    method: type[Method]
    chain: Chain
    reason: str = ""
    """Why it leads, or why not, for the log."""
    leads: bool = True
    """Whether `auto` should begin with it."""
    patience: float = np.inf
    """As the leader: the work after which other methods join the race."""
    racers_share: tuple[float, float] = (0.02, 10.0)
    """As the leader: the least and the most work that another racer gets, as multiples of its own."""
    delay: float = 0.0
    """Otherwise: the leader's further work before this plan joins the race; infinite if it never should."""
    root_work: float = np.inf
    """What its root will cost, if that is known."""
    uses_lp: bool = False
    """Whether SCIP's LP and presolve run. The bound then holds to SCIP's tolerances, and is not certified."""
    joins_tree: float = 0.0
    """If positive, it does not race a leader on SCIP's LP, but bounds that one's nodes. It stays there if its gap on
    the entire box is less than this multiple of the leader's."""
    is_on_trial: bool = False
    """Whether it has joined a race, so that it should not spend long on its root."""
    precise: bool = False
    """Whether SCIP's tolerances are tightened and its dual reductions off, because a search has left the gap open."""
    data: Any = None
    """What the method has found out and wants to keep. A worker's plan does not have it."""

    def __str__(self) -> str:
        text = f"Method {self.method.name}: {self.reason}."
        if notes := self.chain.notes:
            text += f" In the model, {', '.join(notes)}."
        if applied := Counter(step.presolver for step in self.chain.steps if step.presolver):
            text += f" Presolvers applied: {', '.join(f'{name} {count}' for name, count in applied.items())}."
        return text


class Unfit(NamedTuple):
    """A method's answer if it cannot solve a problem."""

    reason: str = ""
    """For the log; empty if it is of no interest."""
    is_too_large: bool = False
    """Whether `solve` should refuse the model if the method was asked for, rather than leave it to SCIP."""


class Method(ABC):
    """The class proposes a plan. An instance is the search that follows it, and talks to the state through its view."""

    name: ClassVar[str]
    """The value of `gtri/method` that asks for it, and its name in a result."""
    presolvers: ClassVar[tuple[Presolver, ...]] = ()
    needs_pure_model: ClassVar[bool] = True
    """Whether it is asked only about models that have nothing but linear and quadratic rows."""
    races: ClassVar[bool] = True
    """Whether it may join a race, or take over from a search that has failed."""
    is_a_try: ClassVar[bool] = False
    """Whether `auto` should choose again without it if it fails, rather than suspect the model's numbers."""
    shares_boxes: ClassVar[bool] = True
    """Whether workers gain by dividing its open boxes, if it has any."""

    def __init__(self, plan: Plan, view: View) -> None:
        self.plan, self.view = plan, view
        self.work = 0.0
        self.status: Status | None = None
        """How the search has ended. It stays None if a limit has stopped it."""
        self.is_stalled = False
        """Whether more work will hardly raise its bound."""
        self.is_hosted = False
        """Whether it runs in the user's SCIP, which is calling the scheduler and works once that returns."""

    @classmethod
    @abstractmethod
    def propose(cls, structure: Structure) -> Plan | Unfit: ...

    @abstractmethod
    def advance(self, work: float) -> None:
        """Search for about this much work, and add it to `work`. Offer solutions and report the bound to the view."""

    @property
    def has_boxes(self) -> bool:
        """Whether its state is a list of open boxes. Such a method gets checkpoints and workers."""
        return type(self).frontier is not Method.frontier

    def frontier(self) -> Frontier:
        """The boxes that are open now."""
        raise NotImplementedError

    def resume(self, frontier: Frontier) -> None:
        """Begin with these boxes instead of the entire one."""
        raise NotImplementedError

    def admit(self, plan: Plan) -> None:  # noqa: B027
        """Consider a plan that `joins_tree`."""

    def rest(self) -> None:  # noqa: B027
        """Let go of any thread. There may be no further turn, or one much later."""
