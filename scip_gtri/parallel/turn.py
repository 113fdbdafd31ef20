"""A worker's turn: the shared method on some boxes, for a while.

Its result depends on nothing but its arguments. Warm starts are large, so they stay with the worker that
made them, and a piece only names that worker. Another one that gets the piece fetches its start from there.
"""

import pickle
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from scip_gtri.plugins.installing import new_session
from scip_gtri.presolve.chain import Chain
from scip_gtri.presolve.step import Step
from scip_gtri.problem.qcqp import Box, Qcqp
from scip_gtri.search.frontier import Frontier, OpenBox
from scip_gtri.search.method import Method, Plan
from scip_gtri.search.original import Original
from scip_gtri.search.view import View
from scip_gtri.support.arrays import Floats
from scip_gtri.trees.models import Models, limits_of

_KEPT_JOBS = 2
"""A worker remembers this many solves besides the newest."""
_FETCH_SECONDS = 3.0
"""How long a worker waits for another's warm starts."""
_STEP_WORK = 2e4
"""The work between two looks at the clock and at the incumbent."""


class Job(NamedTuple):
    """What stays the same from turn to turn."""

    method: type[Method]
    problem: Qcqp
    searched: Qcqp
    may_drop_optima: bool
    parameters: Mapping[str, Any]


class Turn(NamedTuple):
    job: str
    pieces: Sequence[OpenBox]
    incumbent: Floats | None
    upper_bound: float
    seconds: float
    parameters: Mapping[str, Any]
    worker: str = ""
    """The address of the worker that takes it."""


class Report(NamedTuple):
    frontier: Frontier
    point: Floats | None
    """Given if it is better than the turn's incumbent."""
    nodes: int


def failure_of(future: Future[Any]) -> BaseException | None:
    """Of a request to a worker that is done. It is cancelled if the scheduler has gone."""
    return CancelledError() if future.cancelled() else future.exception()


@dataclass
class _Known:
    """Losing it costs only time."""

    job: Job
    starts: dict[bytes, Any] = field(default_factory=dict)

    def keep_starts(self, frontier: Frontier, worker: str) -> Frontier:
        """Return it with the worker's address in their place."""
        self.starts.update((_key(piece.box), piece.start) for piece in frontier.boxes if piece.start is not None)
        size = 20 * int(self.job.problem.in_matrix.sum()) ** 2 + 5000
        room = int(1e6 * self.job.parameters["relaxing/gtri/memory"] / size)
        for key in list(self.starts)[: max(len(self.starts) - room, 0)]:
            self.starts.pop(key, None)  # another thread may just have handed it over
        return replace(frontier, boxes=[piece._replace(start=worker) for piece in frontier.boxes])


_JOBS: dict[str, _Known] = {}


def _key(box: Box) -> bytes:
    return np.array(box).tobytes()


def _load_client() -> Any:
    from distributed import get_client

    return get_client(timeout=_FETCH_SECONDS)


def _hand_over(name: str, keys: Sequence[bytes]) -> bytes:
    """Runs beside a turn. The scheduler passes bytes on without opening them."""
    return pickle.dumps({key: _JOBS[name].starts.pop(key, None) for key in keys})


def with_starts(turn: Turn) -> list[OpenBox]:
    """A start that cannot be had costs only time."""
    starts, elsewhere = _JOBS[turn.job].starts, defaultdict(list)
    for piece in turn.pieces:
        if isinstance(piece.start, str) and piece.start != turn.worker:
            elsewhere[piece.start].append(_key(piece.box))
    for holder, keys in elsewhere.items():
        with suppress(Exception):
            run = partial(_load_client().run, callback_timeout=_FETCH_SECONDS)
            starts.update(pickle.loads(run(_hand_over, turn.job, keys, workers=[holder])[holder]))
    return [
        piece._replace(start=starts.pop(_key(piece.box), None)) if isinstance(piece.start, str) else piece
        for piece in turn.pieces
    ]


def join(name: str, job: Job) -> None:
    """Keep the job, and load the kernels that it needs."""
    for old in list(_JOBS)[:-_KEPT_JOBS]:
        del _JOBS[old]
    _JOBS[name] = _Known(job)
    quick = {"relaxing/gtri/rootiterations": 1, "relaxing/gtri/iterations": 1, "limits/totalnodes": 2}
    take(Turn(name, [OpenBox(job.problem.box, -np.inf)], None, np.inf, np.inf, quick))
    _JOBS[name].starts.clear()


def take(turn: Turn) -> Report:
    known, until = _JOBS[turn.job], time.monotonic() + turn.seconds
    job, models = known.job, Models(session := new_session(), new_session)
    session.parameters.apply({**job.parameters, **turn.parameters, "misc/allowstrongdualreds": job.may_drop_optima})
    state = models.new_state(Original(job.searched), limits_of(session.parameters))
    if turn.incumbent is not None:
        state.offer(turn.incumbent)
    if turn.upper_bound < state.value:
        state.objective_limit = turn.upper_bound
    plan = Plan(job.method, Chain(job.searched, (Step(job.problem, "", adds_only=True),)))
    search = job.method(plan, View(state, plan.chain, job.method.name, certified=True))
    try:
        search.resume(Frontier(with_starts(turn)))
        while search.status is None and not state.limits.stopped() and state.nodes_left:
            search.advance(_STEP_WORK)
            has_improved = state.value < turn.upper_bound - 1e-9 * abs(state.value)
            if state.nodes > 2 and (has_improved or time.monotonic() > until):
                break
        frontier, nodes = search.frontier(), state.nodes
    finally:
        search.rest()
        models.free()
    point = state.best.x if state.best is not None and state.value < turn.upper_bound else None
    # The first node only opens the boxes.
    return Report(known.keep_starts(frontier, turn.worker), point, max(nodes - 1, 0))
