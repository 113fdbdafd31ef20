"""A solve in the user's own model, whose SCIP is then the outer loop and calls the scheduler between its nodes.

The first method runs in that model if presolve has left the variables their meaning. Otherwise the model only waits.
Either way it gets every solution, and at the end the best bound.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
import pyscipopt

from scip_gtri.errors import InputError
from scip_gtri.methods.low_rank import LowRank, takes_over
from scip_gtri.methods.lp import PlainScip
from scip_gtri.methods.sdp import Sdp
from scip_gtri.presolve.chain import Chain
from scip_gtri.problem.feasibility import is_feasible, snapped
from scip_gtri.result import Status
from scip_gtri.scip.extraction import extract
from scip_gtri.scip.host import Host
from scip_gtri.search.choice import AUTO, first_plan
from scip_gtri.search.limits import Limits
from scip_gtri.search.mending import Mender
from scip_gtri.search.method import Plan
from scip_gtri.search.original import Original
from scip_gtri.search.scheduler import Scheduler
from scip_gtri.search.state import SearchState
from scip_gtri.search.verdict import ENDED
from scip_gtri.search.view import View
from scip_gtri.support.arrays import Floats
from scip_gtri.support.tolerances import SCIP_EPSILON
from scip_gtri.trees.ending import status_of
from scip_gtri.trees.method import TreeMethod
from scip_gtri.trees.models import Models, NewSession, gaps_of, limits_of, node_limit_of
from scip_gtri.trees.run import Run
from scip_gtri.trees.session import Session
from scip_gtri.trees.setups import set_up
from scip_gtri.trees.solutions import Solutions

_SLOW_TERMS, _SLOW_VARIABLES = 300_000, 400
"""SCIP takes minutes to prepare rows with more terms, or more variables in products, even where it has no LP."""
_WAITING = {**PlainScip.settings, "heuristics/gtri/freq": -1}


def state_of(models: Models, limits: Limits) -> SearchState:
    """For the user's model, which is the first of them."""
    session = models.first
    original = Original.of(session.problem, session.model.feastol(), session.scip.is_open)
    state = models.new_state(original, limits)
    state.on_message.append(session.scip.say)
    return state


def _run_in(session: Session, plan: Plan, view: View, trusts_us: bool) -> Run:
    host = Host(session.model, session.model.getVars())
    solutions = Solutions(host, view, holds_presolved=False, trusts_us=trusts_us)
    session.active, view.state.admits = Run(host, session.parameters, plan, view, solutions), solutions.admits
    return session.active


def open_lone_run(session: Session, kind: type[TreeMethod] = Sdp) -> None:
    """For plugins that were included one by one. They run beside SCIP's LP, with no scheduler."""
    limits = Limits()
    state = state_of(Models(session, lambda: session), limits)
    with limits.inside(session.scip.stopped, session.parameters.off_the_clock):
        chain = state.structure.with_bounds
    kind = LowRank if kind is Sdp and takes_over(state.structure, chain.problem) else kind
    run = _run_in(session, Plan(kind, chain, uses_lp=True), View(state, chain, kind.name, False), trusts_us=False)
    run.relaxation = kind.relaxation


class Hosting:
    def __init__(
        self, models: Models, state: SearchState, plan: Plan, races: bool, include_all: Callable[[Session], object]
    ) -> None:
        self.models, self.state, self.session, self._include_all = models, state, models.first, include_all
        self.is_driven = False
        """Whether `solve` is the caller, which judges the verdict after SCIP has returned."""
        self.has_taken_over = False
        """Whether the model has been given the scheduler's verdict, so that its own status says nothing new."""
        qcqp, self._constraints, self._has_challenged = state.original.qcqp, -1, False
        self._is_slow = len(qcqp.coef) > _SLOW_TERMS or int(qcqp.quadratic.sum()) > _SLOW_VARIABLES
        fits = issubclass(plan.method, TreeMethod) and plan.method.fits_users_model
        fits = fits and not plan.chain.moves and (plan.uses_lp or not self._is_slow)
        self.waits = not fits
        self.session.hosting, models.spare = self, self.session if fits else None
        # No other search can begin while the only model that holds all constraints is waiting.
        self._is_needed = self.waits and not state.original.is_pure
        self.scheduler = Scheduler(state, plan, races and not self._is_needed, confirms=not self._is_needed)
        self.scheduler.observers.append(self._pass_solution_on)
        if not state.original.is_pure:
            self.scheduler.without_objective = self._copy_without_objective
        if self.waits:
            waiting = Plan(PlainScip, Chain(qcqp))
            # SCIP's absolute tolerances are no judge of a model whose units keep it from solving it.
            _run_in(self.session, waiting, View(state, waiting.chain, plan.method.name, False), trusts_us=True)
            set_up(self.session.parameters, waiting, _WAITING)
            self.session.on_check_in = self.give_turns

    @staticmethod
    def begin(session: Session, new_session: NewSession, include_all: Callable[[Session], object]) -> None:
        """As the user's own call of `optimize` transforms the problem."""
        models, limits = Models(session, new_session), limits_of(session.parameters)
        with limits.inside(session.scip.stopped, session.parameters.off_the_clock):
            state, requested = state_of(models, limits), session.parameters("gtri/method")
            Hosting(models, state, first_plan(state.structure, requested), requested == AUTO, include_all)

    def _copy_without_objective(self) -> SearchState:
        model = pyscipopt.Model(sourceModel=self.session.model, origcopy=True)
        model.hideOutput()
        model.setObjective(pyscipopt.Expr())
        self._include_all(Session.of(model))
        models, original = (
            Models(Session.of(model), self.models.new_session),
            Original.of(extract(model), model.feastol()),
        )
        return replace(self.state.sub_solve(original), take_model=models.take_first)

    # From SCIP's callbacks

    @property
    def is_due(self) -> bool:
        """Whether the model is about to stop, and lacks what other methods have done."""
        run, state = self.session.run, self.state
        if len(state.reports) == 1 and not self.scheduler.status:
            return False
        others = state.nodes - run.view.standing.nodes
        return self.scheduler.status is not None or run.host.scip.stopped() or others + run.nodes >= state.node_limit

    @contextmanager
    def _inside_callback(self) -> Iterator[None]:
        session, state, scheduler = self.session, self.state, self.scheduler
        if not self.is_driven:  # the user may have changed the limits, and called `optimize` again
            state.limits.renew(session.parameters.users_value("limits/time"), session.scip.seconds)
            before, state.gaps, state.node_limit = (
                state.gaps,
                gaps_of(session.parameters),
                node_limit_of(session.parameters),
            )
            if state.gaps != before and not state.is_closed:
                scheduler.reopen()
        try:
            with state.limits.inside(session.scip.stopped, session.parameters.off_the_clock):
                yield
        finally:
            if not self.is_driven:  # nothing tells us when SCIP returns, so no thread may be left waiting
                scheduler.rest()

    def give_turns(self) -> None:
        """Run the scheduler until it is this model's turn again, or the solve is over."""
        run, scheduler, state = self.session.run, self.scheduler, self.state
        run.solutions.publish()
        with self._inside_callback():
            scheduler.run()
            self._pass_solution_on()
            self.look_for_rows()
            if (
                self._is_needed
                and self.waits
                and scheduler.status in (Status.INACCURATE, Status.INFEASIBLE_OR_UNBOUNDED)
            ):
                self.switch_to_lp(PlainScip, "the last search has left the gap open")
            is_stopped = state.limits.stopped() or not state.nodes_left
        if run is not self.session.active or not (is_stopped or scheduler.status is not None):
            return
        is_in_race = any(search.is_hosted for search in scheduler.race)
        self.has_taken_over = scheduler.status is not None or not is_in_race
        run.solutions.fetch(at_the_end=True)
        run.take_over_result(np.inf if scheduler.status == Status.INFEASIBLE else state.bound)
        self._stop_host(run)

    def _stop_host(self, run: Run) -> None:
        """With the status that fits, where SCIP does not see for itself that the solve is over."""
        host, state, ending = run.host, self.state, self.scheduler.ending
        if host.scip.stopped() or ending == Status.INFEASIBLE or (ending == Status.NODE_LIMIT and not state.nodes_left):
            return
        difference = host.upper_bound - host.lower_bound
        if ending == Status.OPTIMAL and difference <= 1.01 * state.gaps.allowed(state.value):
            run.parameters.borrow("limits/absgap", 1.001 * max(difference, 0.0) + 2 * SCIP_EPSILON, insist=True)
        elif ending == Status.TIME_LIMIT:
            run.parameters.borrow("limits/time", min(run.parameters("limits/time"), host.scip.seconds), insist=True)
        if not host.scip.stopped():
            run.end(ending)

    def _pass_solution_on(self) -> None:
        run, state = self.session.active, self.state
        if run is None or not run.host.is_solving:
            return
        if (
            state.best is not None
            and abs(state.value) >= run.host.scip.infinity
            and not state.original.may_be_unbounded
        ):
            raise InputError(
                f"the objective reaches {abs(state.value):.3g}, which SCIP takes for infinite, so the model cannot "
                "hold its solution; scale the objective down, or solve the model from a file"
            )
        run.solutions.fetch()

    def after_node(self) -> None:
        """Where no caller will, challenge a search that is ending in the model's own tree."""
        run, scheduler = self.session.run, self.scheduler
        host = run.host
        if self.is_driven or self.waits or self._has_challenged or scheduler.status is not None:
            return
        if host.model.getNNodesLeft() and host.lower_bound < run.target():
            return
        if run.ending or run.nodes >= self.state.node_limit or host.scip.seconds >= run.parameters("limits/time"):
            return
        self._has_challenged = True
        run.solutions.publish()
        with self._inside_callback():
            # The model's tree is spent, so the true optimum can only be handed to it as a solution.
            if scheduler.is_refuted(min(host.lower_bound, host.upper_bound)) and self.state.original.is_pure:
                scheduler.run()
            self._pass_solution_on()

    def begin_presolve(self) -> None:
        host = self.session.run.host
        if self.waits and self._is_slow and not host.rows_aside:
            host.set_rows_aside()
        starts, self.session.starts = self.session.starts, []
        for x in starts:
            if not (is_feasible(self.state.original.qcqp, x) or self.state.original.is_open):
                self._mend(x)

    def _mend(self, start: Floats) -> None:
        """A starting solution that SCIP has dropped."""
        session, state = self.session, self.state
        mender, x = Mender(state.original, session.scip.stopped), snapped(state.original.qcqp, start)
        for point, how in mender.points(x, (mender.by_least_move, mender.by_local_solve, mender.by_local_search)):
            if state.admits(point):
                value = session.run.host.sense * state.original.value(point)
                state.say(f"The starting solution is {how}, with the objective {value:.9g}.")
                session.run.solutions.offer_original(point)
                return
        state.say("The starting solution is not used, because it is infeasible and could not be repaired.")

    def look_for_rows(self) -> None:
        """Our bounds stay valid with more rows, but only SCIP's LP can enforce them."""
        run, count = self.session.run, self.session.model.getNConss()
        if count != self._constraints:
            self._constraints = count
            if run.host.added_constraints():
                self.scheduler.confirms = False  # a new search would not know them
                self.state.has_added_rows = True
                if not run.plan.uses_lp:
                    self.switch_to_lp(Sdp, "beside SCIP's LP from here on, because rows were added during the solve")

    def switch_to_lp(self, kind: type[TreeMethod], reason: str) -> None:
        """Let SCIP's LP and its own branching into the model's tree, and end all other searches."""
        old = self.session.run
        old.host.take_rows_back()
        old.view.standing.nodes, self.models.spare, self.waits = 0, self.session, False
        self.scheduler.go_on_with(None)
        if self.state.best is not None and not self.state.admits(self.state.best.x):
            self.state.best = None
        self.scheduler.start(Plan(kind, self.state.structure.with_bounds, reason, uses_lp=True))

    # From `solve`

    def solve(self) -> None:
        session = self.session
        self.is_driven = True
        try:
            if self.waits:
                with self.state.limits.interruptible(session.run.interrupt):
                    session.parameters.borrow("limits/time", min(self.state.limits.seconds_left, 1e20), insist=True)
                    session.optimize(partial(pyscipopt.Model.optimizeNogil, session.model))
                if self.waits and (status := status_of(session.model)) not in ENDED and not self.scheduler.status:
                    self.state.limits.stop(status)
            self.scheduler.run()
        finally:
            self.is_driven = False
            session.parameters.give_back_only("limits/time", "limits/totalnodes")

    def close(self) -> None:
        """SCIP is dropping the transformed problem."""
        if not self.is_driven:
            self.scheduler.rest()
            self.models.free()
            self.session.hosting = None
