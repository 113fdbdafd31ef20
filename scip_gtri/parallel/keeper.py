"""What goes on beside a solve that has a checkpoint or several jobs."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from scip_gtri.arrays import Floats
from scip_gtri.errors import InputError
from scip_gtri.extras import require_extra
from scip_gtri.messages import warn
from scip_gtri.parallel import checkpoint
from scip_gtri.parallel.checkpoint import Checkpoint
from scip_gtri.parallel.dealing import Dealer, job_of
from scip_gtri.problem.checksum import checksum
from scip_gtri.problem.problem import Problem
from scip_gtri.result import Status
from scip_gtri.solving.plan import order_of
from scip_gtri.solving.run import Run
from scip_gtri.solving.verdict import Outcome

if TYPE_CHECKING:
    from scip_gtri.parallel.team import Team

_SAVE_SECONDS = 60.0
_ALONE_WORK = 2.5e6
"""Workers are started once this much is done, and the open nodes alone will take as much again."""
_REFUTING = 1e-5
"""A solution this far below a bound, relatively, is beyond what the rows' tolerances explain."""


def _load_team() -> type[Team]:
    from scip_gtri.parallel.team import Team

    return Team


def _lineage(run: Run) -> list[Run]:
    return [run] if run.parent is None else [run, *_lineage(run.parent)]


def _rewritten(run: Run) -> str:
    return checksum(run.problem, run.problem.tolerance)


class Keeper:
    def __init__(
        self,
        problem: Problem,
        feastol: float,
        path: str | os.PathLike[str] | None,
        jobs: int,
        scheduler: str | None,
        *,
        is_open: bool = False,
        seconds: float = np.inf,
        stopped: Callable[[], bool] = lambda: False,
    ) -> None:
        """With a scheduler, 0 jobs are all its workers. The wait for it ends after `seconds`, or once `stopped`.

        A model `is_open` if pricing or decomposition adds to it during the solve.
        """
        self.problem, self.path, self.jobs = problem, None if path is None else Path(path), jobs
        others = ", ".join(filter(None, (problem.foreign, "pricing or decomposition" if is_open else "")))
        self.state = Checkpoint(checksum(problem.qcqp, problem.maximize), others, feastol)
        self._is_identified = not others
        """Whether the checksum covers all of the model. If not, no bound is taken from the file or left in it."""
        self._is_checked = False
        """Whether the incumbent is known to be a solution of this very model."""
        self._tree: Run | None = None
        """The run whose frontier is saved."""
        self._has_warned = False
        self.is_shared = jobs > 1 or scheduler is not None
        if self.is_shared:
            require_extra("bench", "a parallel solve", "distributed")
        with ExitStack() as stack:
            if self.path is not None:
                self._take(
                    stack.enter_context(checkpoint.opened(self.path, self.state.model, others, problem.qcqp.size))
                )
            self._team: Team | None = None
            if scheduler is not None:
                self._team = stack.enter_context(closing(_load_team()(scheduler, jobs)))
                self._team.greet(seconds, stopped)
            self._stack = stack.pop_all()
        self._root_work: dict[Run, float] = {}
        """Of each run that has come by, the first one first."""
        self._dealer: Dealer | None = None
        self._offered: Run | None = None
        self._due, self._closed = time.monotonic() + _SAVE_SECONDS, False

    def _take(self, saved: Checkpoint | None) -> None:
        if saved is None:
            return
        self._is_checked = self._is_identified and saved.feastol == self.state.feastol
        self.state = saved if self._is_checked else replace(self.state, incumbent=saved.incumbent)
        self._forget_what_is_refuted()

    def _forget_what_is_refuted(self) -> None:
        if self.state.incumbent is not None:
            value = self.problem.qcqp.objective(self.state.incumbent)
            if self.state.bound > value + _REFUTING * max(abs(value), 1.0):
                self.state, self._tree = self.state.only_incumbent(), None

    @property
    def incumbent(self) -> Floats | None:
        return self.state.incumbent

    def between_nodes(self, run: Run) -> None:
        if self._closed:
            return
        if run not in self._root_work:
            self._resume(run)
        self._tick(run)
        if run.nodes <= 2:
            self._root_work[run] = run.work
        if self.is_shared and self._dealer is None and run.work > _ALONE_WORK:
            self._share(run)

    def _resume(self, run: Run) -> None:
        self._root_work[run] = run.work
        self._look_at_the_model()
        if run.parent is None:
            run.bound_aside = max(run.bound_aside, self.state.bound)
        if not run.plan.alone:
            return
        self._tree, frontier = run, self.state.frontier
        if frontier is None:
            return
        if self.state.rewritten != _rewritten(run):
            run.say("The model is now rewritten differently, so of the checkpoint only its solution and bound serve.")
        elif self.state.cutoff < self._objective_limit:
            run.say("The objective limit is now looser, so of the checkpoint only its solution and bound serve.")
        elif any(len(piece.box.lower) != run.problem.size for piece in frontier.pieces):
            self._closed = True
            raise checkpoint.damaged(self.path or Path(), "its boxes do not fit the model")
        else:
            run.opening = frontier
            run.say(f"Resuming with {len(frontier.pieces)} open boxes.")

    @property
    def _first(self) -> Run | None:
        """The run in the user's model."""
        return next((_lineage(run)[-1] for run in self._root_work), None)

    @property
    def _objective_limit(self) -> float:
        """Until a run has come by, any limit may be in force."""
        return -np.inf if (run := self._first) is None else run.host.objective_limit * run.unit

    def _look_at_the_model(self) -> None:
        """A user's plugin may add constraints or variables as the solve goes on."""
        if self._is_identified and (run := self._first) is not None:
            self._is_identified = run.subject.is_whole and not run.host.added_constraints()
        if not self._is_identified:
            self.state, self._is_checked = self.state.only_incumbent(), False

    # Saving

    def _tick(self, run: Run) -> None:
        if self.path is not None and time.monotonic() >= self._due:
            best = run.incumbent()
            self._look_at_the_model()
            self._note(None if best is None else best.x, max(other.lower_bound for other in _lineage(run)))
            self._note_frontier(run)
            self._save(self.path)
            self._due = time.monotonic() + _SAVE_SECONDS

    def _note(self, x: Floats | None, bound: float) -> None:
        value, old = self.problem.qcqp.objective, self.state.incumbent
        if x is not None and (old is None or not self._is_checked or value(x) <= value(old)):
            self.state, self._is_checked = replace(self.state, incumbent=x), True
            self._forget_what_is_refuted()
        if self._is_identified:
            self.state = replace(self.state, bound=max(self.state.bound, min(bound, self._objective_limit)))

    def _note_frontier(self, calling: Run | None) -> None:
        if (run := self._tree) is not None and run.plan.alone and self._is_identified:
            frontier = run.frontier(run is calling) if self._dealer is None else self._dealer.frontier
            best, limit = self.state.incumbent, self._objective_limit
            cutoff = limit if best is None or limit < self.problem.qcqp.objective(best) else np.inf
            self.state = replace(self.state, rewritten=_rewritten(run), frontier=frontier, cutoff=cutoff)

    def _save(self, path: Path) -> None:
        try:
            checkpoint.save(path, self.state)
        except InputError as error:
            if self._closed or not self._has_warned:
                warn(f"{error}; the checkpoint is not up to date")
            self._has_warned = True

    def finish(self, outcome: Outcome, at_rest: bool, refuted: bool = False) -> Outcome:
        """Save the last state. Unless the solve is `at_rest`, its tree cannot be read."""
        self._closed = True
        if self.path is None:
            return outcome
        if refuted:  # the tree has lost a solution
            self.state, self._tree = self.state.only_incumbent(), None
        trusted = outcome.status not in (Status.INACCURATE, Status.INFEASIBLE) or outcome.certified
        if at_rest:
            self._look_at_the_model()
        self._note(None if outcome.point is None else outcome.point.x, outcome.bound if trusted else -np.inf)
        if outcome.status == Status.UNBOUNDED:
            self.state = self.state.only_incumbent()
        elif at_rest:
            self._note_frontier(None)
        self._save(self.path)
        known = min(self.state.bound, np.inf if outcome.point is None else outcome.point.value)
        return replace(outcome, bound=known) if trusted and outcome.bound < known and outcome.gap is None else outcome

    def close(self) -> None:
        self._closed = True  # a solve that was left behind must not save once the lock is gone
        self._stack.close()

    # Sharing

    def _share(self, run: Run) -> None:
        if not run.plan.alone or order_of(run.problem) > run.parameters("relaxing/gtri/maxorder"):
            if run.method == run.plan.method and not run.plan.apart:
                run.say(f"Method {run.method} cannot be split here, so it uses one core.")
            return
        leads = all(other.method == "sdp" and (other is run or other.work < run.work) for other in _lineage(run))
        if not leads or run.stalled or run.work < 1.5 * run.plan.patience < np.inf:
            return
        if self._offered is None:
            per_node = (run.work - self._root_work[run]) / max(run.nodes - 2, 1)
            if per_node * run.host.model.getNNodesLeft() < _ALONE_WORK:
                return
            self._team = self._team or self._stack.enter_context(closing(_load_team()(None, self.jobs)))
            self._offered = run
            self._team.start(job_of(run))
        assert self._team is not None
        if run is self._offered and self._team.is_gone:
            self._end(run, Status.INTERRUPTED)
        elif run is self._offered and self._team.ready and run.opening is None:
            run.say("The search is shared among the workers from here on.")
            self._dealer = Dealer(run, self._team, run.frontier(between_nodes=True))
            if (ending := self._dealer.work(lambda: self._tick(run))) is not None:
                self._end(run, ending)

    def _end(self, run: Run, status: Status) -> None:
        for other in _lineage(run) if status == Status.INTERRUPTED else [run]:
            other.end(status)
