"""A method whose tree SCIP keeps: in a model of our own, or in the user's.

In our own, SCIP runs as a coroutine and pauses inside a callback. So the turns of other methods leave no trace in its
search, whereas an interruption would end the cuts at its root.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pyscipopt

from scip_gtri.problem.problem import Problem
from scip_gtri.result import Status
from scip_gtri.scip.building import build
from scip_gtri.scip.host import Host
from scip_gtri.search.frontier import Frontier, OpenBox
from scip_gtri.search.method import Method, Plan
from scip_gtri.search.verdict import ENDED
from scip_gtri.search.view import View
from scip_gtri.support.coroutine import Coroutine
from scip_gtri.support.tolerances import SCIP_EPSILON
from scip_gtri.trees.ending import conclude
from scip_gtri.trees.run import Relaxation, Run
from scip_gtri.trees.session import Session
from scip_gtri.trees.setups import let_us_branch, set_gaps, set_up
from scip_gtri.trees.solutions import Solutions

_NARROWER_GAPS = 1.0, 0.7, 0.2, 0.0
"""Shares of the gap with which the tree goes on, each time it meets SCIP's gap limit but not our rule."""
_TRIAL_ITERATIONS = 600
"""The most iterations at the root of a method that has joined a race."""


def _fill(model: pyscipopt.Model, plan: Plan, view: View) -> Solutions:
    """An empty model gets as little as the plan needs."""
    holds_presolved = not plan.uses_lp or plan.chain.moves
    problem = view.problem if holds_presolved else view.state.original.qcqp
    if plan.uses_lp:
        names = [f"x{i}" for i in range(problem.size)], [f"c{i}" for i in range(1, problem.function_count)]
        built = build(model, Problem(problem, *names))
        host = Host(model, built.variables, built.objective, ours=True)
    else:
        host = Host.bare(model, problem)
    model.setObjlimit(min(view.from_user(view.state.objective_limit), model.infinity()))
    return Solutions(host, view, holds_presolved, trusts_us=True)


class TreeMethod(Method):
    needs_pure_model = False
    settings: ClassVar[Mapping[str, Any]] = {}
    """SCIP's parameters for it, beyond those that `setups` derives from the plan."""
    relaxation: ClassVar[Relaxation | None] = None
    """What bounds its nodes, apart from SCIP's LP."""
    fits_users_model: ClassVar[bool] = True
    """Whether its tree may be the user's own, where SCIP's handlers get the nodes that it cannot split."""
    search_delay: ClassVar[float] = 0.0
    """The work before our local search begins."""
    is_sparse: ClassVar[bool] = False
    """Whether it is made for sparse problems, as SCIP's LP is. Their portfolio then searches beside it."""

    def __init__(self, plan: Plan, view: View) -> None:
        super().__init__(plan, view)
        self.session: Session = view.state.take_model(plan.uses_lp)
        session, model = self.session, self.session.model
        if session.is_ours:
            solutions = _fill(model, plan, view)
            session.may_resume_at_root |= view.state.parent is not None
            session.parameters.borrow("misc/catchctrlc", False, insist=True)
            session.parameters.borrow("limits/nodes", -1, insist=True)
        else:
            host = Host(model, model.getVars()) if session.active is None else session.active.host
            solutions = Solutions(host, view, holds_presolved=False, trusts_us=False)
            view.state.admits = solutions.admits
        self.run = session.active = Run(solutions.host, session.parameters, plan, view, solutions)
        session.on_check_in = self._check_in
        self._coroutine: Coroutine | None = None
        self._pause_at, self._narrowed = 0.0, 0
        self._is_paused = self._is_resting = False
        self._adopt(plan)

    def _adopt(self, plan: Plan) -> None:
        """Follow a plan whose chain fits the host."""
        kind, run = plan.method, self.run
        assert issubclass(kind, TreeMethod)
        self.plan = run.plan = plan
        run.relaxation, run.search_delay = kind.relaxation, kind.search_delay
        run.suits_portfolio = plan.uses_lp or kind.is_sparse
        self.view.standing.method = kind.name
        set_up(run.parameters, plan, kind.settings, run.original.is_pure)
        if plan.uses_lp and kind.relaxation is not None:
            let_us_branch(run.parameters)
        set_gaps(run.parameters, plan, self.view, _NARROWER_GAPS[self._narrowed])
        if plan.is_on_trial and self.session.is_ours:
            name = "relaxing/gtri/rootiterations"
            run.parameters.borrow(name, min(run.parameters(name), _TRIAL_ITERATIONS), insist=True)

    # Turns

    def advance(self, work: float) -> None:
        self._pause_at = self.work + work
        self.is_hosted = not self.session.is_ours and self._is_paused
        if self.is_hosted:
            return
        self._set_limits()
        limits = self.view.state.limits
        with limits.interruptible(self.run.interrupt):
            if not self.session.is_ours:  # its plugins are the user's, so it stays in the user's thread
                self._optimize()
                self.is_hosted = False
                return
            if self._coroutine is None or self._coroutine.has_ended:
                self._coroutine = Coroutine(self._optimize, "scip-gtri tree")
            self._coroutine.resume(limits.interrupt, limits.repeat_interrupt)
        if Coroutine.is_crowded() and self.view.standing.nodes > 1:
            self.rest()

    def rest(self) -> None:
        if self._coroutine is not None and not self._coroutine.has_ended:
            self._is_resting = True
            try:
                self._coroutine.resume(self.run.interrupt)
            finally:
                self._is_resting = False

    def _set_limits(self) -> None:
        state, scip, parameters = self.view.state, self.session.scip, self.run.parameters
        parameters.borrow("limits/time", min(scip.seconds + state.limits.seconds_left, scip.infinity), insist=True)
        nodes = -1 if state.nodes_left == np.inf else int(self.view.standing.nodes + state.nodes_left)
        parameters.borrow("limits/totalnodes", nodes, insist=True)
        set_gaps(parameters, self.plan, self.view, _NARROWER_GAPS[self._narrowed])

    def _optimize(self) -> None:
        session, run, has_failed = self.session, self.run, False
        if session.model.getStage() != pyscipopt.SCIP_STAGE.SOLVED:
            run.solutions.fetch()
        try:
            session.optimize(partial(pyscipopt.Model.optimizeNogil, session.model))
        except Exception as error:
            if not (has_failed := "error in LP solver" in str(error)):
                raise
            run.say("SCIP's LP solver failed.")
        self.work = max(self.work, run.work)
        if session.active is not run or (session.hosting is not None and session.hosting.has_taken_over):
            return
        if self._is_resting and not has_failed and session.model.getStatus() == "userinterrupt":
            run.report(has_returned=True)
            return
        status = conclude(run, has_failed)
        # Resumed from its root, SCIP's symmetry handling can lose the optimum. A proof would lose a node.
        may_resume = not (has_failed or run.ending or run.state.record) and (not self.plan.uses_lp or run.nodes > 1)
        is_short = status == Status.INACCURATE and may_resume and session.model.getStatus() == "gaplimit"
        if is_short and self._narrowed + 1 < len(_NARROWER_GAPS):
            self._narrowed += 1
        elif status in ENDED:
            self.status = status
        else:
            run.state.limits.stop(status)

    def _check_in(self) -> None:
        run, state, session = self.run, self.view.state, self.session
        run.solutions.fetch()
        closes = run.solutions.publish() and state.is_closed
        stalls, self.is_stalled = run.is_stalled and not self.is_stalled, run.is_stalled
        is_due = closes or stalls or run.work >= self._pause_at
        if not session.is_ours:
            if session.hosting is not None and (is_due or session.hosting.is_due):
                self._pause(session.hosting.give_turns)
        elif is_due and self._coroutine is not None and not (self._is_resting or session.scip.stopped()):
            self._pause(self._coroutine.suspend)
            if self._is_resting:
                session.scip.interrupt()

    def _pause(self, wait: Callable[[], None]) -> None:
        run = self.run
        self.work, self._is_paused = run.work, True
        run.report(is_paused=True)
        try:
            wait()
        finally:
            self._is_paused = False
        if not self._is_resting:
            run.solutions.fetch()

    # Boxes

    @property
    def has_boxes(self) -> bool:
        return not self.plan.uses_lp and self.session.active is self.run

    def frontier(self) -> Frontier:
        run, host = self.run, self.run.host
        if run.opening is not None:
            return run.opening
        if host.model.getStage() < pyscipopt.SCIP_STAGE.SOLVING:
            return Frontier([OpenBox(run.problem.box, -np.inf)])
        boxes = [
            OpenBox(run.box_of(node.box), node.bound, self.session.warm_start(node.number, node.parent))
            for node in host.open_nodes(with_current=self._is_paused)
        ]
        least = min([host.upper_bound, run.unresolved, *(entry.bound for entry in boxes)])
        unaccounted = host.lower_bound if host.lower_bound < least - SCIP_EPSILON * abs(least) else np.inf
        return Frontier(boxes, min(host.upper_bound, run.unresolved, unaccounted))

    def resume(self, frontier: Frontier) -> None:
        self.run.opening = frontier

    # Changes of plan within the tree

    def admit(self, plan: Plan) -> None:
        """Take a relaxation into the LP's tree if its bound on the entire box beats what that tree has reached."""
        run, host, kind = self.run, self.run.host, plan.method
        if not (issubclass(kind, TreeMethod) and plan.chain is self.plan.chain and self._is_paused) or run.relaxation:
            return
        node, own, best = (
            self.session.tree_with(kind.relaxation).bound_of(run.problem.box),
            host.lower_bound,
            host.upper_bound,
        )
        if node is not None and np.isfinite(node.bound) and (plan.joins_tree > 1 or best < np.inf):
            host.raise_bound(min(node.bound, best))
            if node.bound > own if best == np.inf else best - node.bound < plan.joins_tree * (best - own):
                self._adopt(plan := replace(plan, reason="its bound on the entire box beats that of the LP's tree"))
                run.say(str(plan))
