"""A search whose boxes the workers solve. Each is in a queue, or in one turn until its report has arrived."""

import time
from concurrent.futures import Future
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scip_gtri.parallel import turn
from scip_gtri.parallel.queues import NOBODY, Queues
from scip_gtri.parallel.workers import WorkerPool
from scip_gtri.result import Status
from scip_gtri.scip.parameters import PARAMETERS
from scip_gtri.search.frontier import Frontier, OpenBox
from scip_gtri.search.method import Method, Unfit
from scip_gtri.search.structure import Structure
from scip_gtri.search.verdict import GapLimits
from scip_gtri.search.view import View

TURN_SECONDS = 0.4, 4.0
"""The shortest and the longest turn of a worker."""
_SECONDS_PER_BOX = 0.025
"""Within those limits, a turn lasts this long for each box that a worker has."""
_STEP_SECONDS = 0.25
"""The balancer returns to the scheduler this often."""
_NO_WORKER_SECONDS = 10.0
"""A cluster that has had no worker for this long ends the solve."""
_SILENT_SECONDS = 120.0
"""After this long, and twenty times the longest turn so far, a worker counts as lost."""
_WORKERS_SHARE = 0.99
"""The share of the gap at which workers stop, so that what they have closed is closed here too."""


def seconds_of_turn(pieces: int, workers: int) -> float:
    """While pieces are scarce, they must change hands soon."""
    return min(max(_SECONDS_PER_BOX * pieces / max(workers, 1), TURN_SECONDS[0]), TURN_SECONDS[1])


def _gaps(view: View) -> GapLimits:
    return GapLimits(view.gaps.relative, view.gaps.absolute or view.least_gap)


def job_of(search: Method) -> turn.Job:
    view, structure = search.view, search.view.state.structure
    parameters = {name: structure.parameter(name) for name in (*PARAMETERS, "numerics/feastol", "heuristics/gtri/freq")}
    parameters |= {"gtri/method": "auto", "limits/gap": _WORKERS_SHARE * _gaps(view).relative}
    parameters["limits/absgap"] = _gaps(view).absolute
    return turn.Job(
        search.plan.method, view.problem, view.chain.searched, structure.context.may_drop_optima, parameters
    )


class _Dealt(NamedTuple):
    pieces: list[OpenBox]
    """Best first."""
    future: Future[turn.Report]
    began: float


class LoadBalancer(Method):
    """Takes the place of a search that has begun on one core."""

    name = "workers"

    @classmethod
    def propose(cls, structure: Structure) -> Unfit:
        return Unfit()

    def __init__(self, search: Method, pool: WorkerPool, frontier: Frontier) -> None:
        old = search.view
        super().__init__(replace(search.plan, patience=np.inf), View(old.state, old.chain, old.standing.method, True))
        self.pool, self.floor, self.work = pool, frontier.floor, search.work
        self.view.standing.root_bound = old.standing.root_bound
        self.queues = Queues()
        self.queues.add(NOBODY, frontier.boxes)
        self.dealt: dict[str, _Dealt] = {}
        self._turns = self._fruitless = self._nodes = 0
        self._longest, self._last_seen, self._dealt_to = 0.0, time.monotonic(), frozenset[str]()

    def frontier(self) -> Frontier:
        in_turns = [piece for dealt in self.dealt.values() for piece in dealt.pieces]
        return Frontier([*self.queues, *in_turns, *self.queues.settled], self.floor)

    def advance(self, work: float) -> None:
        """It has no rival, so seconds will do for work."""
        pool, state, began = self.pool, self.view.state, time.monotonic()
        while self.status is None and not state.limits.stopped() and state.nodes_left:
            is_lost = pool.is_gone
            if self._collect() or self._dealt_to != pool.ready:
                self._dealt_to = pool.ready
                try:
                    self._deal()
                except pool.errors:
                    is_lost = True
                self._report()
            now = time.monotonic()
            self._last_seen = now if pool.ready or pool.is_waiting else self._last_seen
            if is_lost or now > self._last_seen + (_NO_WORKER_SECONDS if pool.scheduler else 1.0):
                state.say("No worker is left, so the solve ends here.")
                state.limits.stop(Status.INTERRUPTED)
            if now > began + _STEP_SECONDS:
                break
            time.sleep(0.01)
        self.work += 1e6 * (time.monotonic() - began)

    @property
    def _open(self) -> int:
        return len(self.queues) + sum(len(dealt.pieces) for dealt in self.dealt.values())

    @property
    def _target(self) -> float:
        best = self.view.upper_bound
        return min(_gaps(self.view).target(best), self.view.cutoff_below(best)) if best < np.inf else best

    def _deal(self) -> None:
        view, state, ready = self.view, self.view.state, self.pool.ready
        self.queues.settle(self._target)
        seconds = TURN_SECONDS[0] if self.pool.is_waiting else seconds_of_turn(self._open, len(ready))
        seed, effort = map(state.structure.parameter, ("randomization/randomseedshift", "heuristics/gtri/effort"))
        for worker, hand in self.queues.deal(ready - set(self.dealt)):
            self._turns += 1
            parameters = {
                "randomization/randomseedshift": (seed + self._turns) % 2**31,
                "heuristics/gtri/effort": effort * max(0.1, 1 / (1 + self._fruitless)),
                "limits/time": min(state.limits.seconds_left + 1, 1e20),
                "limits/totalnodes": -1 if state.nodes_left == np.inf else 2 + int(state.nodes_left) // len(ready),
            }
            task = turn.Turn(self.pool.name, hand, view.incumbent, view.upper_bound, seconds, parameters, worker)
            try:
                self.dealt[worker] = _Dealt(hand, self.pool.submit(worker, turn.take, task), time.monotonic())
            except BaseException:
                self.queues.add(NOBODY, hand)
                raise

    def _accept(self, worker: str, report: turn.Report) -> None:
        self._longest = max(self._longest, time.monotonic() - self.dealt.pop(worker).began)
        self.queues.add(worker, report.frontier.boxes)
        # The floor holds the worker's cutoff, so a point that fails our check closes nothing.
        self.floor = min(self.floor, report.frontier.floor)
        self._nodes += report.nodes
        improved = report.point is not None and self.view.offer(report.point)
        self._fruitless = 0 if improved else self._fruitless + 1

    def _collect(self) -> bool:
        """Return whether anything has changed."""
        before = len(self.dealt)
        for worker, (pieces, future, began) in list(self.dealt.items()):
            if future.done():
                if (failure := turn.failure_of(future)) is None:
                    self._accept(worker, future.result())
                    continue
                if worker in self.pool.ready:
                    self.pool.refuse(worker, repr(failure))
            if time.monotonic() > began + _SILENT_SECONDS + 20 * self._longest:
                self.pool.refuse(worker, "it no longer answers")
            if worker not in self.pool.ready:
                self.view.state.say(f"The worker {worker} is lost, and its boxes are dealt again.")
                self.queues.add(worker, pieces)
                self.queues.disown(worker)
                del self.dealt[worker]
        return len(self.dealt) != before

    def _report(self) -> None:
        view, root = self.view, self.view.from_user(self.view.standing.root_bound)
        bound = min([self.floor, self.queues.bound, *(dealt.pieces[0].bound for dealt in self.dealt.values())])
        view.report(bound, self._nodes, self._open, root)
        if not self._open or bound >= self._target:
            is_empty = bound >= view.upper_bound and not view.state.has_solution
            self.status = Status.INFEASIBLE if is_empty else Status.OPTIMAL
