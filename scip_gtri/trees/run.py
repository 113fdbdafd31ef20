"""The state of one method in one SCIP model. Boxes, points and values are those of the method's presolved problem.

The host holds either that problem, or the original one if the remaining variables mean the same in both.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyscipopt

from scip_gtri.problem.qcqp import Box, Qcqp
from scip_gtri.problem.structure import is_sparse_and_mixed
from scip_gtri.relaxation.bounder import Bounder, Setting
from scip_gtri.result import Status
from scip_gtri.scip.host import Host
from scip_gtri.scip.settings import Parameters
from scip_gtri.search.frontier import Frontier
from scip_gtri.search.method import Plan
from scip_gtri.search.structure import Structure
from scip_gtri.search.verdict import GapLimits
from scip_gtri.search.view import View
from scip_gtri.support.tolerances import FEASTOL, PADDING, SCIP_EPSILON
from scip_gtri.trees.solutions import Solutions

_INTERRUPTIBLE = (pyscipopt.SCIP_STAGE.PRESOLVING, pyscipopt.SCIP_STAGE.SOLVING)


@dataclass(frozen=True)
class Relaxation:
    """What bounds the nodes of a tree."""

    bounder: Callable[[Setting], Bounder]
    obstacle: Callable[[Structure, Qcqp], str] = lambda structure, problem: ""
    """Why it cannot bound a presolved problem at all, or nothing."""


class Run:
    def __init__(self, host: Host, parameters: Parameters, plan: Plan, view: View, solutions: Solutions) -> None:
        self.host, self.parameters, self.plan, self.view, self.solutions = host, parameters, plan, view, solutions
        self.state, self.original, self.say = view.state, view.state.original, view.state.say
        self.relaxation: Relaxation | None = None
        self.search_delay = 0.0
        """The work before our local search begins."""
        self.suits_portfolio = plan.uses_lp
        self.opening: Frontier | None = None
        """Where the tree is to begin instead of at the entire box, until it has."""
        self.ending: Status | None = None
        """How the search ended, where SCIP cannot be told."""
        self.unresolved = np.inf
        """The least bound of the nodes that had to be dropped while still open."""
        self.is_stalled = False
        self.search_work = self._bounding_work = 0.0
        self._lent_bound, self._lent_nodes, self._bound = -np.inf, 0, -np.inf

    @property
    def problem(self) -> Qcqp:
        return self.view.problem

    @property
    def work(self) -> float:
        return self.host.work + self._bounding_work + self.search_work

    @property
    def nodes(self) -> int:
        return int(self.host.model.getNTotalNodes()) - self._lent_nodes

    @cached_property
    def has_portfolio(self) -> bool:
        return self.suits_portfolio and is_sparse_and_mixed(self.view.chain.searched)

    @property
    def may_be_unbounded(self) -> bool:
        return self.original.may_be_unbounded and not self.problem.box.finite[self.problem.in_objective].all()

    # What the plugins tell it

    def add_work(self, bounding: float = 0.0, searching: float = 0.0) -> None:
        self._bounding_work += bounding
        self.search_work += searching

    def drop_unresolved(self, bound: float) -> None:
        """A part of the box leaves the tree while it is still open, so its bound stays."""
        self.unresolved = min(self.unresolved, bound)

    def note_stall(self, is_stalled: bool) -> None:
        self.is_stalled = is_stalled

    def take_opening(self) -> Frontier | None:
        opening, self.opening = self.opening, None
        return opening

    def end(self, status: Status) -> None:
        self.ending = status
        self.host.scip.interrupt()

    def interrupt(self) -> None:
        """Any thread may call it."""
        if self.host.model.getStage() in _INTERRUPTIBLE:
            self.host.model.interruptSolve()
            self.host.scip.interrupt_lp()

    @contextmanager
    def loading(self) -> Iterator[None]:
        with self.parameters.off_the_clock(), self.state.limits.loading():
            yield

    # Values

    def cutoff(self) -> float:
        """Points from this value on are of no interest."""
        cutoff, upper = self.host.from_scip(self.host.model.getCutoffbound()), self.host.upper_bound
        return cutoff if (by_steps := self.view.cutoff_below(upper)) == upper else min(cutoff, by_steps)

    def target(self) -> float:
        """The bound at which SCIP's gap limits are met."""
        best, model = self.host.upper_bound, self.host.model
        if not math.isfinite(best):
            return self.cutoff()
        return min(GapLimits(model.getParam("limits/gap"), model.getParam("limits/absgap")).target(best), self.cutoff())

    @property
    def _price(self) -> float:
        """What presolve may have added to the host's bound.

        SCIP's tolerances are absolute, so dividing the objective has magnified them. Our own bounds have paid the rest.
        """
        if not self.plan.uses_lp:
            return self.view.magnified(2 * SCIP_EPSILON)
        return self.view.magnified(FEASTOL) + (
            float(self.problem.tolerance[0]) if self.solutions.holds_presolved else 0
        )

    @property
    def bound(self) -> float:
        return min(self.host.lower_bound, self.unresolved) - self._price

    def report(self, has_returned: bool = False, is_paused: bool = False) -> None:
        """Tell the search state where the tree stands. While it `is_paused`, its current node is still open."""
        host, model = self.host, self.host.model
        if not (has_returned or host.is_solving):  # SCIP may also return from its presolve, at a gap limit
            return
        # While SCIP puts back a node that a limit has cut short, its bound leaves that node out.
        if has_returned or not host.scip.stopped():
            is_lent = self._lent_bound > -np.inf and self.bound <= self._lent_bound + PADDING * abs(self._lent_bound)
            self._bound = self._bound if is_lent else self.bound
        nodes, still_open = self.nodes - is_paused, model.getNNodesLeft() + is_paused if host.is_solving else 0
        root = host.scip.number(host.sense * model.getDualboundRoot()) - self._price if nodes > 1 else None
        self.view.report(self._bound, max(nodes, 0), still_open, None if root is None else min(root, self._bound))

    def take_over_result(self, bound: float) -> None:
        """Give the user's model the solve's bound and nodes, only as it ends.

        Its nodes would lose their order, and SCIP takes its first node for the root.
        """
        host = self.host
        self._lent_bound = max(self._lent_bound, bound)
        host.raise_bound(bound)
        missing = max(self.state.nodes - int(host.model.getNTotalNodes()), 0)
        host.scip.lib.SCIPaddNNodes(host.scip.pointer, missing)
        self._lent_nodes += missing

    def box_of(self, local: Box) -> Box:
        """The box for a node of the host. A dual bound may lie outside it, and its nearest point is then as good."""
        return Box(*(np.where(self.view.chain.eliminated, 0.0, local.clip(side)) for side in self.problem.box))
