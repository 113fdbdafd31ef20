"""The one state of a solve: its best solution, its bound and its events, all for the user's minimised objective."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from scip_gtri.problem.watch import Watch
from scip_gtri.relaxation.record import Record
from scip_gtri.result import Progress, Status
from scip_gtri.search.limits import Limits
from scip_gtri.search.original import Original
from scip_gtri.search.structure import Structure
from scip_gtri.search.verdict import GapLimits, Outcome, Point, judged
from scip_gtri.support.arrays import Floats
from scip_gtri.support.coroutine import Coroutine
from scip_gtri.support.tolerances import DEFAULT_GAP

log = logging.getLogger("scip_gtri")

_PROGRESS_SECONDS = 0.02
"""The least time between two reports of progress, unless the incumbent has changed."""
_is_quiet = ContextVar("is_quiet", default=False)


@contextmanager
def quietly() -> Iterator[None]:
    """The solves that begin meanwhile serve another, and keep out of its log."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)


@dataclass
class Report:
    """What one method has shown so far."""

    method: str
    certified: bool
    """Whether the bound is ours, rather than that of SCIP's LP."""
    bound: float = -np.inf
    unrounded: float = -np.inf
    """Unlike the bound, it shows progress between two values that the objective can take."""
    root_bound: float = -np.inf
    nodes: int = 0
    is_void: bool = False
    """Whether its bound has been found wrong."""


@dataclass(eq=False)
class SearchState:
    structure: Structure
    limits: Limits
    gaps: GapLimits
    take_model: Callable[[bool], Any]
    """Gives a method that keeps a tree its SCIP model, with our plugins and the user's settings.

    Its argument says whether the method uses SCIP's LP, which needs every constraint of the user's."""
    node_limit: float = np.inf
    objective_limit: float = np.inf
    """Only solutions below this value are wanted."""
    watch: Watch | None = None
    record: Record | None = None
    """Gets every step of the search, which then keeps to those that can be proved."""
    parent: SearchState | None = None
    """The solve of which this is a sub-solve."""
    admits: Callable[[Floats], bool] = lambda x: True
    """Whether a checked point also meets the constraints that only the user's SCIP model knows."""
    on_progress: Callable[[Progress], None] | None = None
    on_message: list[Callable[[str], None]] = field(default_factory=list)
    best: Point | None = field(default=None, init=False)
    has_added_rows: bool = field(default=False, init=False)
    """Whether a user's plugin has added to the model, so that the bounds may not hold for the original problem."""
    open_nodes: int = field(default=0, init=False)
    reports: list[Report] = field(default_factory=list, init=False)
    _is_quiet: bool = field(default_factory=_is_quiet.get, init=False)
    _said: set[str] = field(default_factory=set, init=False)
    _reported_at: float = field(default=-np.inf, init=False)

    @property
    def original(self) -> Original:
        return self.structure.original

    def sub_solve(self, original: Original) -> SearchState:
        """The state for solving another problem on the same clock. It gets the nodes that are left."""
        structure = self.structure if original is self.original else replace(self.structure, original=original)
        return SearchState(structure, self.limits, self.gaps, self.take_model, self.nodes_left, parent=self)

    # Solutions

    @property
    def value(self) -> float:
        return np.inf if self.best is None else self.best.value

    def offer(self, x: Floats) -> bool:
        """Check a point, repairing it if need be; return whether it is the new incumbent."""
        point = self.original.checked(x, repair=True)
        return point is not None and self.admits(point) and self.add(Point(point, self.original.value(point)))

    def add(self, point: Point) -> bool:
        """As `offer`, for a point that has been checked."""
        if not point.value < self.value:
            return False
        self.best = point
        self.tell_progress()
        return True

    # Bounds

    def is_contradicted(self, bound: float) -> bool:
        """Whether the incumbent beats this bound by more than the tolerances explain."""
        allowed = self.gaps._replace(relative=max(self.gaps.relative, DEFAULT_GAP)).allowed(self.value)
        return self.value < self.objective_limit and bound > self.value + allowed

    def void_bounds(self) -> None:
        """None of the bounds so far counts any more."""
        for report in self.reports:
            report.is_void = True

    @property
    def leader(self) -> Report:
        """The report with the best bound that stands."""
        standing = (report for report in self.reports if not (report.is_void or self.is_contradicted(report.bound)))
        nothing = Report(self.reports[-1].method if self.reports else "scip", False)
        return max(standing, key=lambda report: report.bound, default=nothing)

    @property
    def bound(self) -> float:
        return self.leader.bound

    @property
    def is_closed(self) -> bool:
        """Whether the user's own gap limits are met. A method may go further to close a tiny difference."""
        value = self.value
        return self.gaps._replace(least=0.0).closed_gap(value, min(self.bound, value)) is not None and self.has_solution

    @property
    def has_solution(self) -> bool:
        return self.value < self.objective_limit

    @property
    def nodes(self) -> int:
        return sum(report.nodes for report in self.reports)

    @property
    def nodes_left(self) -> float:
        return max(self.node_limit - self.nodes, 0)

    def outcome(self, status: Status) -> Outcome:
        """The verdict that the solution and the bound bear out, for a search that has ended this way."""
        leader, seconds = self.leader, self.limits.clock.seconds
        outcome = Outcome(
            status,
            self.best,
            leader.bound,
            leader.root_bound,
            self.nodes,
            seconds,
            leader.method,
            None,
            leader.certified,
        )
        if status == Status.INFEASIBLE:
            return replace(outcome, point=None, bound=np.inf, root_bound=np.inf)
        if status in (Status.UNBOUNDED, Status.INFEASIBLE_OR_UNBOUNDED):
            return replace(outcome, point=None, bound=-np.inf, root_bound=-np.inf)
        return judged(outcome, self.gaps)

    # Events

    @property
    def progress_is_due(self) -> bool:
        return self.limits.clock.seconds >= self._reported_at + _PROGRESS_SECONDS

    def tell_progress(self) -> None:
        self._reported_at = now = self.limits.clock.seconds
        if self.on_progress is not None:
            progress = Progress.of(now, self.nodes, self.open_nodes, self.bound, self.value)
            Coroutine.in_first_thread(partial(self.on_progress, progress))

    def say(self, message: str) -> None:
        """Log a message, once in a solve."""
        if self.parent is not None:
            self.parent.say(message)
        elif message not in self._said and not self._is_quiet:
            self._said.add(message)
            Coroutine.in_first_thread(partial(log.info, "%s", message))
            for listener in self.on_message:
                Coroutine.in_first_thread(partial(listener, message))
