"""Resuming a solve from its checkpoint, and saving the search state to it between the scheduler's steps."""

import os
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from scip_gtri.errors import InputError
from scip_gtri.parallel import checkpoint
from scip_gtri.parallel.checkpoint import Checkpoint
from scip_gtri.presolve.catalogue import EDGES, GRAPH
from scip_gtri.problem.checksum import checksum
from scip_gtri.problem.problem import Problem
from scip_gtri.result import Status
from scip_gtri.search.choice import certified_plans
from scip_gtri.search.method import Method, Plan
from scip_gtri.search.scheduler import Scheduler
from scip_gtri.search.state import Report, SearchState
from scip_gtri.search.verdict import Outcome
from scip_gtri.support.arrays import Floats
from scip_gtri.support.messages import warn

SAVE_SECONDS = 60.0
"""The time between two saves."""
_REFUTING = 1e-5
"""A solution this far below a bound, relatively, is beyond what the rows' tolerances explain."""


def _presolved(plan: Plan) -> str:
    """The checksum of the problem that its boxes belong to."""
    return checksum(plan.chain.problem, plan.chain.problem.tolerance)


class Checkpointer:
    def __init__(self, path: str | os.PathLike[str], problem: Problem, feastol: float, is_open: bool = False) -> None:
        """A model `is_open` if pricing or decomposition adds to it during the solve."""
        self.problem, self.path = problem, Path(path)
        others = ", ".join(filter(None, (problem.foreign, "pricing or decomposition" if is_open else "")))
        self.saved = Checkpoint(checksum(problem.qcqp, problem.maximize), others, feastol)
        self._is_identified = not others
        """Whether the checksum covers all of the model. If not, no bound is taken from the file or left in it."""
        self._is_checked = False
        """Whether the incumbent is known to be a solution of this very model."""
        self._seen: list[Method] = []
        self._has_warned = self._is_closed = False
        self._due, self._lock = time.monotonic() + SAVE_SECONDS, ExitStack()
        found = self._lock.enter_context(checkpoint.opened(self.path, self.saved.model, others, problem.qcqp.size))
        self._is_resumed = found is not None
        if found is not None:
            self._is_checked = self._is_identified and found.feastol == feastol
            self.saved = found if self._is_checked else replace(self.saved, incumbent=found.incumbent)
            self._forget_what_is_refuted()

    @property
    def incumbent(self) -> Floats | None:
        return self.saved.incumbent

    def close(self) -> None:
        self._is_closed = True  # a solve that was left behind must not save once the lock is gone
        self._lock.close()

    def observer(self, scheduler: Scheduler) -> Callable[[], None]:
        """Give the solve the saved bound; return what is to be called between its steps."""
        state = scheduler.state
        state.reports.append(Report(state.leader.method, False, self.saved.bound, root_bound=self.saved.bound))
        if self._is_resumed:
            parts = {"solution": self.saved.incumbent is not None, "bound": self.saved.bound > -np.inf}
            held = " and ".join(f"a {name}" for name, is_there in parts.items() if is_there) or "nothing yet"
            state.say(f"Resuming from the checkpoint {self.path}, which has {held}.")
        self._follow_saved_plan(scheduler)
        self._resume(scheduler)
        return partial(self._between_steps, scheduler)

    def _follow_saved_plan(self, scheduler: Scheduler) -> None:
        """Boxes that were saved before graphs were reduced belong to the SDP's tree on the entire graph."""
        structure, leader = scheduler.state.structure, scheduler.race.leader
        if self.saved.frontier is None or leader is None:
            return
        is_graph = any(step.presolver in (GRAPH.name, EDGES.name) for step in leader.plan.chain.steps)
        if not is_graph or _presolved(leader.plan) == self.saved.rewritten:
            return
        context = replace(structure.context, switched_off=structure.context.switched_off | {GRAPH.name, EDGES.name})
        for plan in certified_plans(replace(structure, context=context)):
            if _presolved(plan) == self.saved.rewritten:
                scheduler.go_on_with(None)
                scheduler.start(replace(plan, reason="the checkpoint holds its boxes"))
                return

    def _between_steps(self, scheduler: Scheduler) -> None:
        self._resume(scheduler)
        if not self._is_closed and time.monotonic() >= self._due:
            self.note(scheduler)
            self._note_values(scheduler.state, scheduler.state.bound)
            self._save()
            self._due = time.monotonic() + SAVE_SECONDS

    def _resume(self, scheduler: Scheduler) -> None:
        """Give the saved boxes to a search that is about to begin."""
        state, frontier = scheduler.state, self.saved.frontier
        for search in [search for search in scheduler.race if search not in self._seen]:
            self._seen.append(search)
            if frontier is None or search.work or scheduler.was_refuted or not search.has_boxes:
                continue
            if self.saved.rewritten != _presolved(search.plan):
                state.say(
                    "The model is now rewritten differently, so of the checkpoint only its solution and bound serve."
                )
            elif self.saved.cutoff < state.objective_limit:
                state.say("The objective limit is now looser, so of the checkpoint only its solution and bound serve.")
            elif any(len(entry.box.lower) != search.view.problem.size for entry in frontier.boxes):
                raise checkpoint.damaged(self.path, "its boxes do not fit the model")
            else:
                search.resume(frontier)
                state.say(f"Resuming with {len(frontier.boxes)} open boxes.")

    def _forget_what_is_refuted(self) -> None:
        if self.saved.incumbent is not None:
            value = self.problem.qcqp.objective(self.saved.incumbent)
            if self.saved.bound > value + _REFUTING * max(abs(value), 1.0):
                self.saved = self.saved.only_incumbent()

    def note(self, scheduler: Scheduler) -> None:
        """Read the open boxes, while no method is running."""
        state = scheduler.state
        if scheduler.was_refuted:  # the tree has lost a solution
            self.saved = self.saved.only_incumbent()
        for search in sorted(scheduler.race, key=lambda search: -search.view.standing.bound):
            if search.has_boxes and not self._is_closed:
                frontier = search.frontier()
                cutoff = np.inf if state.has_solution else state.objective_limit
                self.saved = replace(self.saved, rewritten=_presolved(search.plan), frontier=frontier, cutoff=cutoff)
                return

    def _note_values(self, state: SearchState, bound: float) -> None:
        best, old = state.best, self.saved.incumbent
        if best is not None and (old is None or not self._is_checked or best.value <= self.problem.qcqp.objective(old)):
            self.saved, self._is_checked = replace(self.saved, incumbent=best.x), True
            self._forget_what_is_refuted()
        if self._is_identified and not state.has_added_rows:
            self.saved = replace(
                self.saved, bound=max(self.saved.bound, min(bound, state.value, state.objective_limit))
            )
        else:
            self.saved = self.saved.only_incumbent()

    def _save(self) -> None:
        try:
            checkpoint.save(self.path, self.saved)
        except InputError as error:
            if self._is_closed or not self._has_warned:
                warn(f"{error}; the checkpoint is not up to date")
            self._has_warned = True

    def finish(self, state: SearchState, outcome: Outcome) -> None:
        self._is_closed = True
        is_trusted = outcome.status not in (Status.INACCURATE, Status.INFEASIBLE) or outcome.certified
        self._note_values(state, outcome.bound if is_trusted else -np.inf)
        if outcome.status == Status.UNBOUNDED:
            self.saved = self.saved.only_incumbent()
        self._save()
