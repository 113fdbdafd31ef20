"""The one loop of a solve: give a method its turn, and when one ends, decide whether its verdict stands."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from scip_gtri.result import Status
from scip_gtri.search import challenge, choice, fallbacks
from scip_gtri.search.method import Method, Plan
from scip_gtri.search.race import Race
from scip_gtri.search.state import Report, SearchState
from scip_gtri.search.view import View

_SECOND_OPINION_WORK = 1e6
"""The work for which another plan looks for a point of a model that SCIP's LP has called infeasible."""


class Scheduler:
    def __init__(self, state: SearchState, plan: Plan, races: bool = True, confirms: bool = True) -> None:
        """Without `races`, the plan runs with no other. Unless it `confirms`, the first verdict is the last."""
        self.state, self.race, self.confirms = state, Race(state), confirms
        self.status: Status | None = None
        """The verdict, once one stands."""
        self.work = 0.0
        self.was_refuted = False
        self.observers: list[Callable[[], None]] = []
        """Called before each step, while no method is running."""
        self.without_objective: Callable[[], SearchState] = lambda: state.sub_solve(state.original.without_objective())
        """Gives the state in which to look for any solution."""
        self._waiting: list[Plan] | None = None if races else []
        """The plans that have yet to join the race; None until the leader's patience has run out."""
        self._fallbacks: Iterator[Plan] | None = None
        self._races, self._has_begun = races, False
        self._failed_tries: list[type[Method]] = []
        self.start(plan)

    def run(self, work: float = np.inf) -> None:
        """Until a verdict stands, a limit is met, this much work is done, or the user's own SCIP has the turn."""
        state, until = self.state, self.work + work
        while self.status is None:
            ended = next((search for search in self.race if search.status is not None), None)
            if ended is not None or state.is_closed or self.race.leader is None:
                self.status = self._verdict(ended)
                continue
            for observer in self.observers:
                observer()
            if state.limits.stopped() or self.work >= until or (self._has_begun and not state.nodes_left):
                return
            self._admit_racers()
            search, budget = self.race.next_step()
            before, self._has_begun = search.work, True
            search.advance(budget)
            self.work += search.work - before
            if search.is_hosted:
                return

    @property
    def ending(self) -> Status:
        """The verdict or, without one, the limit that has stopped the solve."""
        by_nodes = Status.OTHER_LIMIT if self.state.nodes_left else Status.NODE_LIMIT
        return self.status or self.state.limits.reached or by_nodes

    def reopen(self) -> None:
        """Go on with a solve that was optimal by a gap limit which has since been lowered."""
        if self.status == Status.OPTIMAL:
            self.status = None
            for search in self.race:
                search.status = None if search.status == Status.OPTIMAL else search.status

    def rest(self) -> None:
        for search in self.race:
            search.rest()

    # Who is in the race

    def start(self, plan: Plan) -> None:
        if self.state.parent is None:
            text = str(plan)
            self.state.say(f"Racing beside it: {text[0].lower()}{text[1:]}" if plan.is_on_trial else text)
        self.race.add(plan.method(plan, View(self.state, plan.chain, plan.method.name, not plan.uses_lp)))

    def go_on_with(self, search: Method | None) -> None:
        """End the race: this search is left, and none joins it."""
        for other in self.race:
            self.race.remove(other)
        self._waiting, self.status = [], None
        if search is not None:
            self.race.add(search)

    def _admit_racers(self) -> None:
        leader = self.race.leader
        assert leader is not None
        overtime = np.inf if leader.is_stalled else leader.work - leader.plan.patience
        if overtime < 0:
            return
        if self._waiting is None:
            plans = choice.racers(self.state.structure, leader.plan)
            self._waiting = [plan for plan in plans if plan.method not in self._failed_tries]
        name = leader.plan.method.name
        reason = f"the bound of {name} no longer improves" if leader.is_stalled else f"{name} has not finished"
        for plan in [plan for plan in self._waiting if plan.delay <= overtime]:
            self._waiting = [other for other in self._waiting if other is not plan]
            (leader.admit if plan.joins_tree else self.start)(replace(plan, reason=reason))

    # The verdict

    def _verdict(self, ended: Method | None) -> Status | None:
        """For a search that has ended, or else a gap that is closed. None if the solve goes on."""
        state, leader = self.state, self.race.leader
        status = Status.OPTIMAL if state.is_closed else (ended and ended.status) or Status.INACCURATE
        if ended is not None and ended.status == Status.UNBOUNDED:
            return Status.UNBOUNDED
        if ended is not None and status in (Status.INFEASIBLE, Status.INFEASIBLE_OR_UNBOUNDED):
            is_doubtful = not ended.view.standing.certified
            if is_doubtful and leader is not None and leader.view.standing.certified:
                ended.view.standing.is_void = True  # SCIP's word counts only where there is no other
                self.race.remove(ended)
                return None
            if is_doubtful and self.confirms and status == Status.INFEASIBLE and not state.has_solution:
                status = self._second_opinion(ended)
        if status == Status.INFEASIBLE_OR_UNBOUNDED and self.confirms:
            status = self._feasible_or_not()
        if status == Status.INFEASIBLE and state.has_solution:
            status = Status.INACCURATE
        if status == Status.OPTIMAL or (status == Status.INACCURATE and self._fallbacks is not None):
            status = state.outcome(status).status
        claimed = np.inf if status == Status.INFEASIBLE else min(state.bound, state.value)
        if status in (Status.OPTIMAL, Status.INFEASIBLE) and self.confirms and self.is_refuted(claimed):
            return None
        return self._fall_back(ended) if status == Status.INACCURATE else status

    def is_refuted(self, bound: float) -> bool:
        """Challenge a verdict. If a better solution turns up, all bounds are void, and the solve begins anew."""
        state = self.state
        if (point := challenge.refutation(state, min(bound, state.objective_limit))) is None:
            return False
        challenge.warn_of_refutation(state)
        state.void_bounds()
        state.add(point)
        self.go_on_with(None)
        if not self.was_refuted:
            self._fallbacks, self.was_refuted = fallbacks.after_refutation(state.structure), True
        return True

    def _fall_back(self, failed: Method | None) -> Status | None:
        """Let the next plan take the place of a search that has left the gap open. None if the solve goes on."""
        if failed is not None:
            self.race.remove(failed)
            if failed.is_a_try and self._fallbacks is None and self.state.original.is_pure:
                self._failed_tries.append(failed.plan.method)
                if self.race.leader is None and not self.state.limits.stopped():
                    self._waiting, asked = None if self._races else [], choice.AUTO if self._races else failed.name
                    self.start(choice.first_plan(self.state.structure, asked, without=self._failed_tries))
                return None if self.race.leader is not None else self.state.limits.reached or Status.INACCURATE
            self._fallbacks = self._fallbacks or fallbacks.after_open_gap(self.state, failed.plan)
        self._waiting = []
        if self.confirms and not any(search.plan.uses_lp for search in self.race):
            if self.state.limits.stopped() and self.race.leader is None:
                return self.state.limits.reached or Status.INACCURATE
            running = {*self._failed_tries, *(search.plan.method for search in self.race)}
            if plan := next((plan for plan in self._fallbacks or () if plan.method not in running), None):
                self.start(plan)
        return Status.INACCURATE if self.race.leader is None else None

    def _second_opinion(self, doubted: Method) -> Status:
        """On SCIP's "infeasible", which stands unless another plan soon finds a point."""
        state, structure = self.state, self.state.structure
        if not state.original.is_pure or state.limits.stopped():
            return Status.INFEASIBLE
        if (plan := fallbacks.second_opinion(structure, doubted.plan)) is None:
            # SCIP has also said this of models whose objective falls forever.
            problem = structure.with_bounds.problem
            may_fall = (problem.in_objective & ~problem.box.finite).any() and state.objective_limit == np.inf
            return Status.INFEASIBLE_OR_UNBOUNDED if may_fall else Status.INFEASIBLE
        state.say(str(plan))
        inner = replace(state.sub_solve(state.original), objective_limit=state.objective_limit, watch=state.watch)
        if sub_solve(inner, plan, _SECOND_OPINION_WORK, races=False, confirms=False) == Status.UNBOUNDED:
            return Status.UNBOUNDED
        if inner.best is None or not inner.has_solution:
            return Status.INFEASIBLE
        state.reports.append(Report(plan.method.name, False, nodes=inner.nodes))
        state.add(inner.best)
        self._fallbacks = chain([plan], fallbacks.after_open_gap(state, plan))
        return Status.INACCURATE

    def _feasible_or_not(self) -> Status:
        """SCIP has found a ray of improvement, which counts only from a solution."""
        state, original = self.state, self.state.original
        state.void_bounds()
        found = self.without_objective()
        status = sub_solve(found, choice.first_plan(found.structure, choice.AUTO))
        if found.best is None:
            return status if status == Status.INFEASIBLE else Status.INFEASIBLE_OR_UNBOUNDED
        if not original.is_pure or original.is_unbounded_from(found.best.x, stopped=state.limits.stopped):
            return Status.UNBOUNDED
        state.offer(found.best.x)
        return Status.INACCURATE


def sub_solve(state: SearchState, plan: Plan, work: float = np.inf, **options: bool) -> Status:
    scheduler = Scheduler(state, plan, **options)
    try:
        scheduler.run(work)
    finally:
        scheduler.rest()
    return scheduler.ending
