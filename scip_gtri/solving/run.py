"""The state of one solve in one SCIP model: its plan, its incumbent and its limits.

Boxes, points and values are those of the plan's last problem. The host holds either that problem
or the original, whose remaining variables then mean the same.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pyscipopt

from scip_gtri.arrays import Floats
from scip_gtri.problem.feasibility import excess, snapped
from scip_gtri.problem.qcqp import Box, Qcqp
from scip_gtri.problem.repair import repaired
from scip_gtri.problem.structure import objective_step
from scip_gtri.problem.watch import Watch
from scip_gtri.relaxation.record import Record
from scip_gtri.result import Progress, Status
from scip_gtri.scip.host import Host
from scip_gtri.scip.settings import Parameters
from scip_gtri.solving.frontier import Frontier, Piece
from scip_gtri.solving.plan import MANY_TERMS, SLOW_ORDER, Plan, Planner
from scip_gtri.solving.setups import set_up
from scip_gtri.solving.subject import Subject
from scip_gtri.solving.verdict import GapLimits, Point
from scip_gtri.tolerances import ABSOLUTE_GAP, DEFAULT_GAP, FEASTOL, PADDING, SCIP_EPSILON, WHOLE_STEP

log = logging.getLogger("scip_gtri")

_PATIENCE_WITH_SCIP = 3e5
_GAPS = "limits/gap", "limits/absgap"
_REPAIRED_SOLUTIONS = 3
_INTERRUPTIBLE = (pyscipopt.SCIP_STAGE.PRESOLVING, pyscipopt.SCIP_STAGE.SOLVING)


@dataclass(frozen=True)
class Hooks:
    """What the caller of a solve attaches to it."""

    progress: Callable[[Progress], None] | None = None
    """Gets values of the minimised original objective."""
    watch: Watch | None = None
    """On the original problem."""
    judged: bool = False
    """Whether the caller challenges the verdict, and goes on if that does not stand."""
    refuses: bool = False
    """Whether a model too large for the requested method is an error, rather than left to SCIP."""
    contested: bool = True
    """Whether another method may get a try."""
    plan: Callable[[Planner], Plan] | None = None
    """Makes the plan, in place of the parameter `gtri/method`."""
    found: Callable[[Point], None] | None = None
    """Gets each new incumbent."""
    between_nodes: Callable[[Run], None] | None = None
    """May save the search, or take it over."""
    record: Record | None = None
    """Gets every step of the search, which then keeps to those that can be proved."""


@contextmanager
def off_the_clock(*models: Parameters) -> Iterator[None]:
    with ExitStack() as stack:
        for parameters in models:
            stack.enter_context(parameters.scip.clock_paused(parameters("timing/clocktype") == 1))
        yield


def _step_of(plan: Plan, subject: Subject, hooks: Hooks) -> float:
    # A helper's own bound, or a constraint that only SCIP knows, can hold the objective between two steps.
    held = plan.chain.floor > -np.inf or subject.is_open or (subject.foreign and plan.chain.eliminated.any())
    if plan.apart or held:
        return 0.0
    step = objective_step(plan.chain.problem)
    return 0.0 if hooks.record and step and np.fmod(plan.chain.problem.terms(0).coef, step).any() else step


class Run:
    def __init__(
        self,
        host: Host,
        parameters: Parameters,
        planner: Planner,
        plan: Plan,
        hooks: Hooks,
        rewritten: bool = False,
        parent: Run | None = None,
    ) -> None:
        self.host, self.parameters, self.planner, self.hooks, self.parent = host, parameters, planner, hooks, parent
        self.subject, self.plan, self.rewritten = planner.subject, plan, rewritten
        self.unit = plan.chain.unit if rewritten else 1.0
        """The original objective is this times the host's."""
        self.limits: GapLimits = parent.limits if parent else GapLimits(*map(parameters.users_value, _GAPS))
        self.method = plan.method
        """The method that has the best bound, be it in another model."""
        self.best: Point | None = None
        """The best of the points that we have checked; the host may have a better one."""
        self.unresolved = np.inf
        """The least bound of the nodes that had to be dropped while still open."""
        self.ending: Status | None = None
        """How the solve ended, where SCIP cannot be told."""
        self.stalled = False
        """Whether the nodes stay open for reasons that branching on the SDP does not cure."""
        self.bounding_work = self.searching_work = 0.0
        self.pause_at = np.inf
        """The work at which the run is to be interrupted."""
        self.root_bound: float | None = None
        """Of the original objective, if it is not the host's."""
        self.bound_aside = -np.inf
        """On the original objective, from another model."""
        self.nodes_aside = 0
        self.aside: Run | None = None
        """The run that is working on this one's behalf."""
        self.opening: Frontier | None = None
        """Where the tree is to begin instead of at the whole box, until it has."""
        self.start_of: Callable[[int, int], object] = lambda node, parent: None
        """The warm start of an open node."""
        self._step = _step_of(plan, self.subject, hooks)
        self._mended: list[Floats] = []
        self._offering = False
        self._said: set[str] = set()

    @property
    def problem(self) -> Qcqp:
        return self.plan.chain.problem

    @property
    def work(self) -> float:
        """Grows roughly by one per microsecond, but is the same in every run."""
        return self.host.work + self.bounding_work + self.searching_work

    @property
    def wants_search(self) -> bool:
        """Plain SCIP first gets the time that an easy model needs, which is less than loading our search."""
        if self.subject.is_open or self.subject.is_empty or not self.problem.quadratic.any():
            return False
        return self.plan.method != "scip" or self.work >= _PATIENCE_WITH_SCIP or self.is_large

    @property
    def may_be_unbounded(self) -> bool:
        return self.subject.may_be_unbounded and not self.problem.box.finite[self.problem.in_objective].all()

    @property
    def is_large(self) -> bool:
        return len(self.problem.coef) >= MANY_TERMS or int(self.problem.quadratic.sum()) > 2 * SLOW_ORDER

    def adopt(self, plan: Plan) -> None:
        """Follow a plan, whose chain must fit the host as the last did."""
        self.plan, self.method, self._step = plan, plan.method, _step_of(plan, self.subject, self.hooks)
        set_up(self.parameters, plan, self.unit)
        if self.parent is None:
            self.say(str(plan))

    def fall_back(self, method: str, reason: str) -> None:
        """Let SCIP's LP and its own branching into the tree."""
        self.host.take_rows_back()
        self.adopt(Plan(method, reason, self.planner.basic))

    def say(self, message: str) -> None:
        """Log a message, once in a solve."""
        if self.parent is not None:
            self.parent.say(message)
        elif message not in self._said:
            self._said.add(message)
            log.info("%s", message)
            self.host.scip.say(message)

    @contextmanager
    def loading(self) -> Iterator[None]:
        with off_the_clock(self.parameters), self.parent.loading() if self.parent else ExitStack():
            yield

    def interrupt(self) -> None:
        """Stop the solve soon. Safe from another thread."""
        if (aside := self.aside) is not None:
            aside.interrupt()
        if self.host.model.getStage() in _INTERRUPTIBLE:
            self.host.model.interruptSolve()
            self.host.scip.interrupt_lp()

    def end(self, status: Status) -> None:
        self.ending = status
        self.host.scip.interrupt()

    # Values

    def rounded_up(self, bound: float) -> float:
        """The least value from `bound` on that the objective can take."""
        if not (self._step and np.isfinite(bound)):
            return bound
        offset = self.problem.offset
        return max(bound, offset + self._step * math.ceil((bound - offset) / self._step - WHOLE_STEP))

    def cutoff(self) -> float:
        """Points from this value on are of no interest."""
        cutoff = self.host.from_scip(self.host.model.getCutoffbound())
        if not (self._step and np.isfinite(self.host.upper_bound)):
            return cutoff
        steps = math.ceil((self.host.upper_bound - self.problem.offset) / self._step - WHOLE_STEP)
        return min(cutoff, self.problem.offset + self._step * (steps - 1 + 10 * WHOLE_STEP) + PADDING * abs(cutoff))

    def target(self) -> float:
        """The bound at which SCIP's gap limits are met."""
        best, model = self.host.upper_bound, self.host.model
        if not math.isfinite(best):
            return self.cutoff()
        gap = model.getParam("limits/gap")
        allowed = max(abs(best) * gap / (1 + gap if best > 0 else 1), model.getParam("limits/absgap"))
        return float(min(best - 0.999 * allowed, self.cutoff()))

    @property
    def price(self) -> float:
        """What the rewriting may have added to the host's bound, in the user's units.

        SCIP's tolerances are absolute, so dividing the objective has magnified them. Our own bounds have paid the rest.
        """
        magnified = max(self.unit - 1.0, 0.0)
        if self.plan.alone:
            return 2 * SCIP_EPSILON * magnified
        owed = float(self.problem.tolerance[0]) if self.rewritten and not self.plan.apart else 0.0
        return FEASTOL * magnified + owed * self.unit

    @property
    def own_bound(self) -> float:
        """Of the original objective, from the host's tree."""
        return min(self.host.lower_bound, self.unresolved) * self.unit - self.price

    @property
    def floor(self) -> float:
        """A bound on the original objective that needs no search."""
        qcqp = self.subject.qcqp
        return max(self.plan.chain.floor, -np.inf if qcqp.start[1] or self.subject.is_open else qcqp.offset)

    @property
    def lower_bound(self) -> float:
        """Of the original objective."""
        best = max(self.own_bound, self.bound_aside)
        return max(self.rounded_up(best / self.unit) * self.unit, self.floor)

    @property
    def first_bound(self) -> float:
        """Of the original objective, after the first node."""
        host = self.host
        if host.model.getStage() not in (pyscipopt.SCIP_STAGE.SOLVING, pyscipopt.SCIP_STAGE.SOLVED):
            return -np.inf
        if self.nodes <= 1:
            return self.lower_bound
        own = host.scip.number(host.sense * host.model.getDualboundRoot()) * self.unit - self.price
        return min(own if self.root_bound is None else self.root_bound, self.lower_bound)

    @property
    def nodes(self) -> int:
        return int(self.host.model.getNTotalNodes()) + self.nodes_aside

    @property
    def nodes_left(self) -> int:
        """-1 if there is no limit."""
        limits = [limit for name in ("nodes", "totalnodes") if (limit := self.parameters(f"limits/{name}")) >= 0]
        return max(min(limits) - self.nodes, 0) if limits else -1

    # Boxes

    def box_of(self, local: Box) -> Box:
        """The plan's box for a node of the host. A cap may lie outside it, and its nearest point is then as good."""
        return Box(*(np.where(self.plan.chain.eliminated, 0.0, local.clip(side)) for side in self.problem.box))

    def frontier(self, between_nodes: bool) -> Frontier:
        """Of a tree in which the SDP stands alone."""
        if self.opening is not None:
            return self.opening
        host = self.host
        pieces = [
            Piece(self.box_of(node.box), node.bound, self.start_of(node.number, node.parent))
            for node in host.open_nodes(between_nodes)
        ]
        least = min([host.upper_bound, self.unresolved, *(piece.bound for piece in pieces)])
        unaccounted = host.lower_bound if host.lower_bound < least - SCIP_EPSILON * abs(least) else np.inf
        return Frontier(pieces, min(host.upper_bound, self.unresolved, unaccounted))

    # Points

    def original_point(self, solution: pyscipopt.scip.Solution | None) -> Floats:
        x = self.host.values(solution)
        return self.plan.chain.restore(snapped(self.problem, x)) if self.rewritten else x

    def offer(self, x: Floats, heuristic: pyscipopt.Heur | None = None) -> bool:
        """Submit a point of the plan's problem; return whether it is the new incumbent."""
        return self.offer_original(self.plan.chain.restore(x), heuristic)

    def offer_original(self, x: Floats, heuristic: pyscipopt.Heur | None = None) -> bool:
        host, point = self.host, self.subject.checked(x, repair=True)
        if point is None or not host.satisfies_added(point):
            return False
        value = self.subject.value(point)
        if not abs(value / self.unit) < host.scip.infinity:
            return False
        inner = self.plan.chain.forward(point) if self.rewritten else point
        # SCIP's absolute tolerances are no judge of a model whose units keep it from solving it.
        checked, self._offering = host.ours or self.plan.apart, True
        try:
            kept = host.offer(inner, value / self.unit, heuristic, checked)
        finally:
            self._offering = False
        if kept and (self.best is None or value < self.best.value):
            self.best = Point(point, value)
            self.announce()
            return True
        return False

    def announce(self) -> None:
        if self.hooks.found is not None and not self._offering and (point := self.incumbent()) is not None:
            self.hooks.found(point)

    def stands(self, solution: pyscipopt.scip.Solution | None) -> bool:
        """Whether a point of SCIP's, or the LP's, is about as good in the user's model as SCIP takes it to be."""
        subject, x, claimed = self.subject, self.original_point(solution), self.host.value(solution) * self.unit
        worst = claimed + 0.1 * max(self.limits.relative, DEFAULT_GAP) * abs(claimed) + 2 * ABSOLUTE_GAP
        if (point := subject.checked(x)) is not None and (subject.value(point) <= worst or not subject.is_whole):
            return True
        if subject.is_whole and (point := subject.checked(x, repair=True)) is not None:
            self._mended.append(point)
            return solution is None and subject.value(point) <= worst
        return False

    def accepts(self, solution: pyscipopt.scip.Solution) -> bool:
        """Whether SCIP may keep a solution of its own. One that leans on the tolerance is replaced by a mended one."""
        host, mended = self.host, len(self._mended)
        searches = host.is_solving or (self.plan.precise and host.model.getStage() == pyscipopt.SCIP_STAGE.PRESOLVING)
        if self._offering or not (host.rows_aside or (searches and host.value(solution) < host.upper_bound)):
            return True
        if self.stands(solution):
            return True
        if len(self._mended) > mended or self.plan.alone or self.plan.apart:
            return False
        # A more thorough repair may still save it, unless rounding is what breaks a row.
        problem, x = self.problem if self.rewritten else self.subject.qcqp, host.values(solution)
        broken = excess(problem, snapped(problem, x)) > 0
        continuous = problem.functions_with(~problem.integer & problem.box.free)
        return self.subject.is_open or not (broken & ~(continuous & (excess(problem, x) > 0))).any()

    def admits(self, x: Floats) -> bool:
        """Whether a checked point also meets the constraints that only SCIP knows."""
        return (self.subject.is_whole or self._passes_scip(x)) and self.host.satisfies_added(x)

    def offer_mended(self) -> None:
        while self._mended:
            self.offer_original(self._mended.pop())

    def incumbent(self, thorough: bool = False) -> Point | None:
        """The best solution that the original model accepts. Presolve's tolerances can spoil SCIP's best."""
        model, subject = self.host.model, self.subject
        found = [Point(x, subject.value(x)) for x in self._mended] + ([self.best] if self.best else [])
        for rank, solution in enumerate(model.getSols()):
            if found and self.host.value(solution) * self.unit >= min(point.value for point in found) - PADDING:
                break
            x = self.original_point(solution)
            point = subject.checked(x, rank < _REPAIRED_SOLUTIONS, thorough and rank == 0)
            if subject.is_whole:
                found += [] if point is None else [Point(point, subject.value(point))]
            elif point is not None and not subject.is_open and self._passes_scip(point):
                found.append(Point(point, subject.value(point)))
            elif model.checkSol(solution, printreason=False, original=True):
                found.append(Point(x, self.host.value(solution)))
            elif rank < _REPAIRED_SOLUTIONS and not subject.is_open:
                # Another constraint may hold a helper away from its row, so it is moved like any variable.
                point = repaired(subject.qcqp, x, thorough and rank == 0)
                found += [Point(point, subject.value(point))] if point is not None and self._passes_scip(point) else []
        return min(found, key=lambda point: point.value, default=None)

    def _passes_scip(self, x: Floats) -> bool:
        model, solution = self.host.model, self.host.solution(x, 0.0)
        try:
            return bool(model.checkSol(solution, printreason=False, original=True))
        finally:
            model.freeSol(solution)

    def watch(self) -> Watch | None:
        """The watch on the plan's problem."""
        return None if self.hooks.watch is None else self.plan.chain.carry(replace(self.hooks.watch))
