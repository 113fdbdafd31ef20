"""Dealing a frontier out to a team. A piece is in the pool or in one turn until that turn's report has arrived."""

from __future__ import annotations

import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from scip_gtri.parallel import turn
from scip_gtri.parallel.pool import NOBODY, Pool
from scip_gtri.result import Progress, Status
from scip_gtri.scip.parameters import PARAMETERS
from scip_gtri.solving.frontier import Frontier, Piece
from scip_gtri.solving.run import Run

if TYPE_CHECKING:
    from scip_gtri.parallel.team import Team

_TURN, _SHORT_TURN = 4.0, 0.4
_SECONDS_PER_PIECE = 0.025
_NO_WORKER_SECONDS = 10.0
_SILENT_SECONDS = 120.0
"""After this long, and twenty times the longest turn so far, a worker counts as lost."""


def seconds_of_turn(pieces: int, workers: int) -> float:
    """While pieces are scarce, they must change hands soon."""
    return min(max(_SECONDS_PER_PIECE * pieces / max(workers, 1), _SHORT_TURN), _TURN)


def job_of(run: Run) -> turn.Job:
    names = (*PARAMETERS, "numerics/feastol", "limits/gap", "limits/absgap", "heuristics/gtri/freq")
    parameters = {name: run.parameters(name) for name in names}
    parameters["limits/gap"] *= 0.99  # so that what a worker has closed is closed here too
    return turn.Job(run.problem, run.plan.chain.searched, run.planner.context.may_drop_optima, parameters)


class _Dealt(NamedTuple):
    pieces: list[Piece]
    """Best first."""
    future: Future[turn.Report]
    began: float


class Dealer:
    def __init__(self, run: Run, team: Team, frontier: Frontier) -> None:
        self.run, self.team, self.floor = run, team, frontier.floor
        self.pool = Pool()
        self.pool.add(NOBODY, frontier.pieces)
        self.dealt: dict[str, _Dealt] = {}
        self._turns = self._fruitless = 0
        self._longest = 0.0

    @property
    def _open(self) -> int:
        return len(self.pool) + sum(len(dealt.pieces) for dealt in self.dealt.values())

    @property
    def frontier(self) -> Frontier:
        in_turns = [piece for dealt in self.dealt.values() for piece in dealt.pieces]
        return Frontier([*self.pool, *in_turns, *self.pool.settled], self.floor)

    def _deal(self) -> None:
        run, host, ready = self.run, self.run.host, self.team.ready
        self.pool.settle(run.target())
        seconds = _SHORT_TURN if self.team.is_waiting else seconds_of_turn(self._open, len(ready))
        best = None if run.best is None else run.plan.chain.forward(run.best.x)
        seed, effort = map(run.parameters, ("randomization/randomseedshift", "heuristics/gtri/effort"))
        for worker, hand in self.pool.deal(ready - set(self.dealt)):
            self._turns += 1
            parameters = {
                "randomization/randomseedshift": (seed + self._turns) % 2**31,
                "heuristics/gtri/effort": effort * max(0.1, 1 / (1 + self._fruitless)),
                "limits/time": min(run.parameters("limits/time") - host.model.getSolvingTime() + 1, 1e20),
                "limits/totalnodes": -1 if run.nodes_left < 0 else 2 + run.nodes_left // len(ready),
            }
            task = turn.Turn(self.team.name, hand, best, host.upper_bound, seconds, parameters, worker)
            try:
                self.dealt[worker] = _Dealt(hand, self.team.submit(worker, turn.take, task), time.monotonic())
            except BaseException:
                self.pool.add(NOBODY, hand)
                raise

    def _accept(self, worker: str, report: turn.Report) -> None:
        self._longest = max(self._longest, time.monotonic() - self.dealt.pop(worker).began)
        self.pool.add(worker, report.frontier.pieces)
        # The floor holds the worker's cutoff, so a point that fails our check closes nothing.
        self.floor = min(self.floor, report.frontier.floor)
        self.run.nodes_aside += report.nodes
        improved = report.point is not None and self.run.offer(report.point)
        self._fruitless = 0 if improved else self._fruitless + 1

    def _collect(self) -> bool:
        """Return whether anything has changed."""
        before = len(self.dealt)
        for worker, (pieces, future, began) in list(self.dealt.items()):
            if future.done():
                if (failure := turn.failure_of(future)) is None:
                    self._accept(worker, future.result())
                    continue
                if worker in self.team.ready:
                    self.team.refuse(worker, repr(failure))
            if time.monotonic() > began + _SILENT_SECONDS + 20 * self._longest:
                self.team.refuse(worker, "it no longer answers")
            if worker not in self.team.ready:
                self.run.say(f"The worker {worker} is lost, and its pieces are dealt again.")
                self.pool.add(worker, pieces)
                self.pool.disown(worker)
                del self.dealt[worker]
        return len(self.dealt) != before

    def _publish(self) -> None:
        run = self.run
        bound = min([self.floor, self.pool.bound, *(dealt.pieces[0].bound for dealt in self.dealt.values())])
        run.bound_aside = max(run.bound_aside, bound * run.unit)
        if run.hooks.progress is not None:
            now, best = run.host.model.getSolvingTime(), np.inf if run.best is None else run.best.value
            run.hooks.progress(Progress.of(now, run.nodes, self._open, min(run.lower_bound, best), best))

    def work(self, tick: Callable[[], None]) -> Status | None:
        """Until the gap is closed or a limit is met, which SCIP will see; or else, how the solve is to end."""
        run, seen, dealt_to = self.run, time.monotonic(), frozenset[str]()
        while not run.host.scip.stopped() and run.nodes_left:
            if self._collect() or dealt_to != self.team.ready:
                dealt_to = self.team.ready
                try:
                    self._deal()
                except self.team.errors:
                    break
                self._publish()
                if run.bound_aside / run.unit >= run.target():
                    return None
                if not self._open:
                    return Status.INACCURATE
            seen = time.monotonic() if self.team.ready or self.team.is_waiting else seen
            if self.team.is_gone or time.monotonic() > seen + (_NO_WORKER_SECONDS if self.team.scheduler else 1.0):
                break
            tick()
            time.sleep(0.01)
        else:
            return None
        run.say("No worker is left, so the solve ends here.")
        return Status.INTERRUPTED
