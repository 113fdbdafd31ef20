"""A worker's turn: SCIP with our plugins on some pieces, for a while.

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
import pyscipopt

from scip_gtri.arrays import Floats
from scip_gtri.installation import new_session
from scip_gtri.presolve.chain import Chain
from scip_gtri.presolve.step import Context, Step
from scip_gtri.problem.qcqp import Box, Qcqp
from scip_gtri.result import Status
from scip_gtri.solving.apart import prepare
from scip_gtri.solving.frontier import Frontier, Piece
from scip_gtri.solving.plan import Plan, Planner
from scip_gtri.solving.run import Hooks, Run
from scip_gtri.solving.subject import Subject

_KEPT_JOBS = 2
_FETCH_SECONDS = 3.0


class Job(NamedTuple):
    """What stays the same from turn to turn."""

    problem: Qcqp
    searched: Qcqp
    may_drop_optima: bool
    parameters: Mapping[str, Any]


class Turn(NamedTuple):
    job: str
    pieces: Sequence[Piece]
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
        self.starts.update((_key(piece.box), piece.start) for piece in frontier.pieces if piece.start is not None)
        size = 20 * int(self.job.problem.in_matrix.sum()) ** 2 + 5000
        room = int(1e6 * self.job.parameters["relaxing/gtri/memory"] / size)
        for key in list(self.starts)[: max(len(self.starts) - room, 0)]:
            self.starts.pop(key, None)  # another thread may just have handed it over
        return replace(frontier, pieces=[piece._replace(start=worker) for piece in frontier.pieces])


_JOBS: dict[str, _Known] = {}


def _key(box: Box) -> bytes:
    return np.array(box).tobytes()


def _load_client() -> Any:
    from distributed import get_client

    return get_client(timeout=_FETCH_SECONDS)


def _hand_over(name: str, keys: Sequence[bytes]) -> bytes:
    """Runs beside a turn. The scheduler passes bytes on without opening them."""
    return pickle.dumps({key: _JOBS[name].starts.pop(key, None) for key in keys})


def _with_starts(turn: Turn) -> list[Piece]:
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
    take(Turn(name, [Piece(job.problem.box, -np.inf)], None, np.inf, np.inf, quick))
    _JOBS[name].starts.clear()


def take(turn: Turn) -> Report:
    known, session = _JOBS[turn.job], new_session()
    left: list[tuple[Frontier, int]] = []
    job, began = known.job, time.monotonic()
    session.parameters.apply({**job.parameters, **turn.parameters, "misc/catchctrlc": False})
    chain = Chain(job.searched, (Step(job.problem, "", adds_only=True),))
    planner = Planner(Subject(job.searched), session.parameters, Context(job.may_drop_optima))

    def between_nodes(run: Run) -> None:
        due = run.host.upper_bound < turn.upper_bound - 1e-9 * abs(run.host.upper_bound)
        if not left and run.nodes > 2 and (due or time.monotonic() > began + turn.seconds):
            left.append((run.frontier(between_nodes=True), run.nodes - 1))
            run.end(Status.INTERRUPTED)

    try:
        hooks = Hooks(contested=False, between_nodes=between_nodes)
        run = prepare(session, planner, Plan("sdp", "", chain, alone=True), hooks)
        run.opening = Frontier(_with_starts(turn))
        if turn.incumbent is not None:
            run.offer_original(turn.incumbent)
        if turn.upper_bound < (np.inf if run.best is None else run.best.value):
            session.model.setObjlimit(turn.upper_bound)
        session.optimize(partial(pyscipopt.Model.optimizeNogil, session.model))
        frontier, nodes = left[0] if left else (run.frontier(between_nodes=False), run.nodes)
        best = run.incumbent()
    finally:
        session.model.free()
    frontier = known.keep_starts(frontier, turn.worker)
    return Report(frontier, best.x if best is not None and best.value < turn.upper_bound else None, max(nodes - 1, 0))
