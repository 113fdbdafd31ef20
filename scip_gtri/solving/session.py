"""What the plugins of one model share: its parameters, and the solve that is under way."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import pyscipopt

from scip_gtri.errors import InputError
from scip_gtri.presolve.step import Context
from scip_gtri.problem.problem import Problem
from scip_gtri.result import Statistics
from scip_gtri.scip.extraction import NOT_QUADRATIC, extract
from scip_gtri.scip.host import Host
from scip_gtri.scip.quiet import libraries_quiet
from scip_gtri.scip.settings import Parameters
from scip_gtri.solving.plan import RELAXATION_METHODS, SLOW_ORDER, Plan, Planner, too_large
from scip_gtri.solving.run import Hooks, Run, off_the_clock
from scip_gtri.solving.setups import lp_is_optional, restrain
from scip_gtri.solving.subject import Subject

if TYPE_CHECKING:
    from scip_gtri.relaxation.sdp import Guide
    from scip_gtri.solving.searching import Searching
    from scip_gtri.solving.tree import Tree

_HUGE = 300_000
_SESSIONS: weakref.WeakValueDictionary[int, Session] = weakref.WeakValueDictionary()


def _load_tree() -> type[Tree]:
    from scip_gtri.solving.tree import Tree

    return Tree


def _load_searching() -> type[Searching]:
    from scip_gtri.solving.searching import Searching

    return Searching


def planner_for(subject: Subject, parameters: Parameters, context: Context) -> Planner:
    """`context` says how to stop and to load; what the reformulations may do is decided here."""
    ours = subject.is_whole and lp_is_optional(parameters)
    dual = ours and parameters.users_value("misc/allowstrongdualreds")
    order = min(parameters("relaxing/gtri/maxorder"), SLOW_ORDER)
    context = Context(dual, subject.is_whole, order, context.stopped, context.loading)
    return Planner(subject, parameters, context, lp_is_optional(parameters))


def first_plan(planner: Planner, hooks: Hooks) -> Plan:
    if hooks.plan is not None:
        return hooks.plan(planner)
    requested = planner.parameter("gtri/method")
    plan = planner.first(requested)
    declined = hooks.refuses and requested in RELAXATION_METHODS and not plan.relaxes
    if declined and (reason := too_large(plan.chain.problem, planner.parameter)):
        raise InputError(f"the model is too large for method {requested}: {reason}; use method auto or cuts")
    return plan


def _is_huge(subject: Subject) -> bool:
    return len(subject.qcqp.coef) > _HUGE or int(subject.qcqp.quadratic.sum()) > SLOW_ORDER


class Session:
    """Lives as long as a plugin holds it. Whatever points into the transformed problem is dropped with that."""

    def __init__(self, model: pyscipopt.Model) -> None:
        self.model, self.parameters = model, Parameters(model)
        self.scip = self.parameters.scip
        self.error: BaseException | None = None
        """The first exception that a callback raised."""
        self.raises_errors = False
        """Whether the caller of `optimize` will raise `error`; if not, the callback must fail aloud."""
        self.installation: Any = None
        """What `install` returned, if it has been called. Without it the plugins run beside SCIP's LP."""
        self.lone_method = "sdp"
        """Which relaxation such plugins use."""
        self.hooks = Hooks()
        self.last_method = "scip"
        self.prepared: Run | None = None
        """Given where we built the model for a plan."""
        self.active: Run | None = None
        self.searching: Searching | None = None
        self._problem: Problem | None = None
        self._tree: Tree | None = None

    @staticmethod
    def of(model: pyscipopt.Model) -> Session:
        session = _SESSIONS.get(id(model))
        if session is None:
            session = _SESSIONS[id(model)] = Session(model)
        return session

    @property
    def problem(self) -> Problem:
        """The user's model, as it stood when it was transformed."""
        if self._problem is None:
            self._problem = extract(self.model, partial(off_the_clock, self.parameters))
        return self._problem

    def loading(self) -> AbstractContextManager[None]:
        return self.active.loading() if self.active else off_the_clock(self.parameters)

    def begin_solve(self) -> None:
        """The problem is being transformed."""
        others = self.problem.others if self.prepared is None and self.parameters("misc/usesymmetry") else ()
        may_resume = self.prepared is None or self.prepared.parent is not None
        restrain(self.parameters, all(other.name != NOT_QUADRATIC for other in others), may_resume)

    @property
    def run(self) -> Run:
        if self.active is None:
            self.active = run = self.prepared or self._in_place()
            if self.installation is not None:
                run.adopt(run.plan)
        return self.active

    def _in_place(self) -> Run:
        host = Host(self.model, self.model.getVars())
        subject = Subject.of(self.problem, self.model.feastol(), host.is_open)
        context = Context(stopped=self.scip.stopped, loading=partial(off_the_clock, self.parameters))
        planner = planner_for(subject, self.parameters, context)
        if self.installation is None:
            plan = Plan(self.lone_method, "", planner.basic)
        elif (plan := first_plan(planner, self.hooks)).chain.moves or (plan.alone and _is_huge(subject)):
            plan = replace(plan, alone=False, apart=True)
        return Run(host, self.parameters, planner, plan, self.hooks)

    @property
    def tree(self) -> Tree:
        run = self.run
        if self._tree is None or self._tree.plan is not run.plan:
            with run.loading():
                kind = _load_tree()
            self._tree = kind(
                run,
                run.plan.method if run.plan.relaxes else "sdp",
                self._search_near,
            )
        return self._tree

    def _search_near(self, guide: Guide) -> None:
        if self.searching is not None:
            self.searching.from_relaxation(guide)

    def start_searching(self, heuristic: pyscipopt.Heur, statistics: Statistics) -> Searching:
        with self.run.loading():
            kind = _load_searching()
        self.searching = kind(self.run, heuristic, statistics)
        return self.searching

    def begin_presolve(self) -> None:
        run = self.run
        if run.plan.apart and not run.host.rows_aside and _is_huge(run.subject):
            run.host.set_rows_aside()

    def begin_tree(self) -> None:
        run, user = self.run, self.parameters.users_value
        faithful = (
            run.plan.alone or run.plan.apart or not (user("misc/allowstrongdualreds") or user("misc/allowweakdualreds"))
        )
        run.host.note_constraints(faithful)

    def end_tree(self) -> None:
        """SCIP has dropped its tree, for good or for a restart."""
        if self._tree is not None:
            self._tree.forget_nodes()

    def end_solve(self) -> None:
        """SCIP has dropped the transformed problem, and the user may change the model."""
        self.last_method = self.method
        self.active = self.prepared = self.searching = self._problem = self._tree = None
        self.parameters.give_back()

    @property
    def method(self) -> str:
        return self.last_method if self.active is None else self.active.method

    def leave_signals_to_the_main_thread(self) -> None:
        """SCIP saves and restores the handler of Ctrl-C, so solves that overlap would leave its own in place."""
        if threading.current_thread() is not threading.main_thread():
            self.parameters.prefer("misc/catchctrlc", False)

    def optimize(self, run: Callable[[], None]) -> None:
        """Call `run`, which solves the model, and raise what a callback raised meanwhile."""
        before, self.raises_errors, self.error = self.raises_errors, True, None
        self.leave_signals_to_the_main_thread()
        try:
            with libraries_quiet() if self.scip.is_quiet else nullcontext():
                run()
        finally:
            self.raises_errors = before
        if self.error is not None:
            raise self.error
