"""The searches of one solve: the first, and as many more as it takes for a verdict to stand."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np
import pyscipopt

from scip_gtri.arrays import Floats
from scip_gtri.installation import install, new_session
from scip_gtri.loading import Stopwatch, current_loading, loading_in
from scip_gtri.presolve.step import Context
from scip_gtri.problem.problem import Problem
from scip_gtri.result import Status
from scip_gtri.solving.apart import prepare
from scip_gtri.solving.challenge import refutation, warn_of_refutation
from scip_gtri.solving.outcome import outcome_of
from scip_gtri.solving.plan import Plan, Planner
from scip_gtri.solving.remedies import after_open_gap, after_refutation
from scip_gtri.solving.run import Hooks
from scip_gtri.solving.session import Session, first_plan, planner_for
from scip_gtri.solving.subject import Subject
from scip_gtri.solving.verdict import GapLimits, Outcome, Point, judged, merged

_SECOND_OPINION = 1e6
"""The work for which another plan looks for a point of a model that SCIP has called infeasible."""
_NARROWER_GAPS = 0.7, 0.2, 0.0
"""Shares of the gap with which a search is resumed, if it has met SCIP's limit and not our rule."""


class Searches:
    """They share one clock, and the limits that the first one's model has."""

    def __init__(self, session: Session, problem: Problem | None, is_interrupted: Callable[[], bool]) -> None:
        """Given a `problem`, the session's model is empty. Otherwise that is solved in place."""
        self.first = self.current = session
        self.problem, self.is_interrupted, self.hooks = problem, is_interrupted, Hooks(judged=True)
        self.time_limit: float = session.parameters("limits/time")
        self.gaps = GapLimits(session.parameters("limits/gap"), session.parameters("limits/absgap"))
        self.ours: list[Session] = []
        self.was_refuted = False
        self._node_limits = {name: session.parameters(name) for name in ("limits/nodes", "limits/totalnodes")}
        sense = -1.0 if session.model.getObjectiveSense() == "maximize" else 1.0
        self._objective_limit = session.scip.number(sense * session.model.getObjlimit())
        self._between: Stopwatch | None = None
        self.seconds_before = 0.0
        """Seconds that the current model's clock has not seen."""

    @property
    def seconds(self) -> float:
        """Safe from another thread."""
        between = self._between
        return between.seconds if between else self.seconds_before + self.current.scip.seconds

    def stopped(self) -> bool:
        return self.is_interrupted() or self.seconds > self.time_limit

    @contextmanager
    def _between_searches(self) -> Iterator[None]:
        """SCIP's clock stands meanwhile, and the current model may change."""
        self._between = clock = Stopwatch(self.seconds)
        try:
            with loading_in(clock.paused):
                yield
        finally:
            self.seconds_before, self._between = clock.seconds - self.current.scip.seconds, None

    def outcome(self, start: Floats | None) -> Outcome:
        """A search that is being recorded for a proof is the only one."""
        self.first.hooks = self.hooks
        try:
            if self.problem is not None:
                self._begin(self.problem, start)
            outcome = self._search()
            outcome = outcome if self.hooks.record else self._confirmed(outcome)
        except KeyboardInterrupt:
            if self.current.active is None:
                raise
            outcome = replace(outcome_of(self.current.active), status=Status.INTERRUPTED, gap=None)
        finally:
            self.first.hooks = Hooks()
        cut_short = self.is_interrupted() and outcome.status == Status.TIME_LIMIT
        return replace(outcome, time=self.seconds, status=Status.INTERRUPTED if cut_short else outcome.status)

    # One search

    def _begin(self, problem: Problem, start: Floats | None) -> None:
        parameters = self.first.parameters
        with self._between_searches():
            context = Context(stopped=self.stopped, loading=current_loading.get())
            planner = planner_for(Subject.of(problem, parameters("numerics/feastol")), parameters, context)
            self._prepare(self.first, planner, first_plan(planner, self.hooks), start)

    def _prepare(self, session: Session, planner: Planner, plan: Plan, start: Floats | None) -> None:
        self.current = session
        self.ours.append(session)
        run = prepare(session, planner, plan, self.hooks)
        if self.gaps.absolute:
            session.parameters.apply({"limits/absgap": self.gaps.absolute / run.unit})
        if np.isfinite(self._objective_limit):
            session.model.setObjlimit(self._objective_limit / run.unit)
        if start is not None:
            run.offer_original(start)

    def _prepare_again(self, planner: Planner, plan: Plan, so_far: Outcome) -> None:
        nodes = {name: max(most - so_far.nodes, 0) for name, most in self._node_limits.items() if most >= 0}
        self.hooks = replace(self.hooks, contested=False, between_nodes=None)
        if planner.subject.is_whole:
            session = new_session()
            session.parameters.inherit(self.first.parameters, {"limits/absgap": self.gaps.absolute, **nodes})
            self._prepare(session, copy(planner), plan, None if so_far.point is None else so_far.point.x)
            return
        # Only the user's model can express it.
        self.first.model.freeTransform()
        self.current, self.first.hooks = self.first, replace(self.hooks, plan=lambda _: plan)
        for name, most in nodes.items():
            self.first.parameters.borrow(name, most, insist=True)

    def _search(self) -> Outcome:
        """In the current model, until the gap is closed by our rule, or the tree or a limit ends."""
        session, shares = self.current, iter(_NARROWER_GAPS)
        while True:
            left = 0.0 if self.is_interrupted() else max(self.time_limit - self.seconds_before, 0.0)
            session.parameters.borrow("limits/time", left, insist=True)
            try:
                failed = False
                session.optimize(partial(pyscipopt.Model.optimizeNogil, session.model))
            except Exception as error:
                if not (failed := "error in LP solver" in str(error)):
                    raise
                session.run.say("SCIP's LP solver failed.")
            with self._between_searches():
                outcome = outcome_of(run := session.run, self.stopped, failed)
            # Resumed from its root, SCIP's symmetry handling can lose the optimum. A proof would lose a node.
            may_resume = not (failed or run.ending or self.hooks.record) and (run.plan.alone or run.nodes > 1)
            is_short = outcome.status == Status.INACCURATE and may_resume and session.model.getStatus() == "gaplimit"
            if not is_short or (share := next(shares, None)) is None:
                return outcome
            for name in ("limits/gap", "limits/absgap"):
                session.parameters.borrow(name, share * session.parameters(name), insist=True)

    # Further searches

    def _confirmed(self, outcome: Outcome) -> Outcome:
        """Challenge the verdict, and go on by other means until one stands."""
        run, remedies = self.first.run, None
        planner, plan = run.planner, run.plan
        if run.host.added_constraints():  # a new search would not know them
            return outcome
        if outcome.status == Status.INFEASIBLE and not outcome.certified and run.subject.is_whole:
            outcome = self._second_opinion(outcome, planner, plan)
        while True:
            if outcome.status == Status.INFEASIBLE_OR_UNBOUNDED:
                outcome = self._feasible_or_not(outcome, planner)
            if outcome.status in (Status.OPTIMAL, Status.INFEASIBLE) and (point := self._refutation(outcome)):
                outcome = replace(outcome, status=Status.INACCURATE, point=point, bound=-np.inf, root_bound=-np.inf)
                remedies = remedies if self.was_refuted else after_refutation(planner)
                self.was_refuted = True
            if outcome.status != Status.INACCURATE:
                return outcome
            if self.stopped():
                return replace(outcome, status=Status.TIME_LIMIT)
            with self._between_searches():
                planner.rebind(self.first.parameters.users_value, self.stopped, current_loading.get())
                remedies = remedies or after_open_gap(planner, plan, outcome, self.gaps)
                if (remedy := next(remedies, None)) is None:
                    return outcome
                self._prepare_again(planner, remedy, outcome)
            outcome = merged(outcome, self._search(), self.gaps)

    def _refutation(self, outcome: Outcome) -> Point | None:
        with self._between_searches():
            point = refutation(self.first.run, outcome.point, min(outcome.bound, self._objective_limit), self.seconds)
        if point is not None:
            warn_of_refutation(self.first.run)
        return point

    def _second_opinion(self, outcome: Outcome, planner: Planner, plan: Plan) -> Outcome:
        """On SCIP's "infeasible", which stands unless another plan soon finds a point."""
        with self._between_searches():
            if self.stopped():
                return outcome
            if (other := planner.second_opinion(plan)) is None:
                # SCIP has also said this of models whose objective falls forever.
                basic = planner.basic.problem
                may_fall = (basic.in_objective & ~basic.box.finite).any() and self._objective_limit == np.inf
                return replace(outcome, status=Status.INFEASIBLE_OR_UNBOUNDED, bound=-np.inf) if may_fall else outcome
            self._prepare_again(planner, other, outcome)
        assert self.current.prepared is not None
        self.current.prepared.pause_at = _SECOND_OPINION
        second = self._search()
        if second.point is not None and second.status == Status.INTERRUPTED and not self.is_interrupted():
            self.current.run.pause_at = np.inf
            second = self._search()
        if second.point is None and second.status != Status.UNBOUNDED:
            return outcome
        return replace(second, nodes=outcome.nodes + second.nodes)

    def _any_solution(self, subject: Subject) -> Outcome:
        """Of the model without its objective."""
        if subject.is_whole:
            qcqp = subject.qcqp
            qcqp = qcqp.with_terms(qcqp.owner, qcqp.left, qcqp.right, qcqp.coef * (qcqp.owner > 0))
            session, problem = new_session(), Problem(qcqp, [""] * qcqp.size, [])
        else:
            model, problem = pyscipopt.Model(sourceModel=self.first.model, origcopy=True), None
            model.hideOutput()
            model.setObjective(pyscipopt.Expr())
            session = Session.of(model)
        settings = {name: self.first.parameters.users_value(name) for name in ("misc/catchctrlc", "numerics/feastol")}
        with self._between_searches():
            install(session.model, time_limit=max(self.time_limit - self.seconds, 0.0), settings=settings)
            other, self.current = Searches(session, problem, self.is_interrupted), session
        outcome = other.outcome(None)
        self.ours += other.ours
        self.seconds_before += other.seconds - session.scip.seconds
        return outcome

    def _feasible_or_not(self, outcome: Outcome, planner: Planner) -> Outcome:
        """SCIP has found a ray of improvement, which counts only from a solution."""
        subject, found = planner.subject, self._any_solution(planner.subject)
        if found.point is None:
            is_infeasible = found.status == Status.INFEASIBLE
            return replace(outcome, status=Status.INFEASIBLE, bound=np.inf) if is_infeasible else outcome
        with self._between_searches():
            if not subject.is_whole or subject.is_unbounded_from(found.point.x, stopped=self.stopped):
                return replace(outcome, status=Status.UNBOUNDED)
            x = subject.checked(found.point.x)
        point = None if x is None else Point(x, subject.value(x))
        return judged(replace(outcome, status=Status.INACCURATE, point=point), self.gaps)
