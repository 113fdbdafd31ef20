"""What goes on beside a solve that has a checkpoint or several jobs."""

from __future__ import annotations

import os
import time
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from scip_gtri.arrays import Floats
from scip_gtri.extras import require_extra
from scip_gtri.parallel import checkpoint
from scip_gtri.parallel.checkpoint import Checkpoint
from scip_gtri.parallel.dealing import Dealer, job_of
from scip_gtri.problem.checksum import checksum
from scip_gtri.problem.problem import Problem
from scip_gtri.result import Status
from scip_gtri.solving.outcome import Outcome
from scip_gtri.solving.plan import order_of
from scip_gtri.solving.run import Run

if TYPE_CHECKING:
    from scip_gtri.parallel.team import Team

_SAVE_SECONDS = 60.0
_ALONE_WORK = 2.5e6
"""Workers are started once this much is done, and the open nodes alone will take as much again."""


def _load_team() -> type[Team]:
    from scip_gtri.parallel.team import Team

    return Team


def _lineage(run: Run) -> list[Run]:
    return [run] if run.parent is None else [run, *_lineage(run.parent)]


def _rewritten(run: Run) -> str:
    return checksum(run.problem, run.problem.tolerance)


class Keeper:
    def __init__(
        self, problem: Problem, feastol: float, path: str | os.PathLike[str] | None, jobs: int, scheduler: str | None
    ) -> None:
        """With a scheduler, 0 jobs are all its workers."""
        self.problem, self.path, self.jobs = problem, None if path is None else Path(path), jobs
        self.state = Checkpoint(checksum(problem.qcqp, problem.maximize), feastol)
        if self.path is not None and (saved := checkpoint.load(self.path, self.state.model)) is not None:
            # The checksum does not cover the constraints that only SCIP knows, so then only a point carries over.
            holds = saved.feastol == feastol and not problem.others
            self.state = saved if holds else replace(self.state, incumbent=saved.incumbent)
        self.is_shared = jobs > 1 or scheduler is not None
        if self.is_shared:
            require_extra("bench", "a parallel solve", "distributed")
        self._team = None if scheduler is None else _load_team()(scheduler, jobs)
        self._root_work: dict[Run, float] = {}
        """Of each run that has come by, the first one first."""
        self._tree: Run | None = None
        """The run whose frontier is saved."""
        self._dealer: Dealer | None = None
        self._offered: Run | None = None
        self._due, self._closed = time.monotonic() + _SAVE_SECONDS, False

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
        if run.parent is None:
            run.bound_aside = max(run.bound_aside, self.state.bound)
        if run.plan.alone:
            self._tree = run
            if self.state.frontier is not None and self.state.rewritten == _rewritten(run):
                run.opening = self.state.frontier
                run.say(f"Resuming with {len(run.opening.pieces)} open boxes.")
            elif self.state.frontier is not None:
                run.say(
                    "The model is now rewritten differently, so of the checkpoint only its solution and bound serve."
                )

    # Saving

    def _tick(self, run: Run) -> None:
        if self.path is not None and time.monotonic() >= self._due:
            best = run.incumbent()
            self._note(None if best is None else best.x, max(other.lower_bound for other in _lineage(run)))
            self._note_frontier(run)
            checkpoint.save(self.path, self.state)
            self._due = time.monotonic() + _SAVE_SECONDS

    def _note(self, x: Floats | None, bound: float) -> None:
        value, old = self.problem.qcqp.objective, self.state.incumbent
        best = x if x is not None and (old is None or value(x) <= value(old)) else old
        limit = min((run.host.objective_limit * run.unit for run in list(self._root_work)[:1]), default=-np.inf)
        self.state = replace(self.state, incumbent=best, bound=max(self.state.bound, min(bound, limit)))

    def _note_frontier(self, calling: Run | None) -> None:
        if (run := self._tree) is not None and run.plan.alone:
            frontier = run.frontier(run is calling) if self._dealer is None else self._dealer.frontier
            self.state = replace(self.state, rewritten=_rewritten(run), frontier=frontier)

    def finish(self, outcome: Outcome, at_rest: bool) -> Outcome:
        """Save the last state. Unless the solve is `at_rest`, its tree cannot be read."""
        self._closed = True
        if self.path is None:
            return outcome
        trusted = outcome.status not in (Status.INACCURATE, Status.INFEASIBLE) or outcome.certified
        self._note(None if outcome.point is None else outcome.point.x, outcome.bound if trusted else -np.inf)
        if at_rest:
            self._note_frontier(None)
        checkpoint.save(self.path, self.state)
        known = min(self.state.bound, np.inf if outcome.point is None else outcome.point.value)
        return replace(outcome, bound=known) if trusted and outcome.bound < known and outcome.gap is None else outcome

    def close(self) -> None:
        if self._team is not None:
            self._team.close()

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
            self._team, self._offered = self._team or _load_team()(None, self.jobs), run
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
