"""The workers of one solve: finding them, checking their version, and noticing when they go."""

import asyncio
import os
import subprocess
import sys
import threading
import time
import uuid
from collections.abc import Awaitable, Callable
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack
from functools import partial
from typing import Any

from distributed import Client
from distributed.client import ClosedClientError

from scip_gtri import __version__
from scip_gtri.errors import InputError
from scip_gtri.parallel import turn
from scip_gtri.parallel.cluster import ANSWER_SECONDS, client_of, quiet
from scip_gtri.parallel.turn import failure_of

_ROLL_CALL_SECONDS = 0.6
"""The time between two questions to the scheduler about its workers."""
GRACE_SECONDS = 1.0
"""What a sound cluster needs to greet us or to take leave. It gets this long whatever the time limit."""
_GLANCE_SECONDS = 0.01
"""The time between two looks at the clock and for a signal."""


def _version_there() -> Callable[[], str]:
    def version() -> str:  # nested, so that it travels by value to a worker without this module
        try:
            return str(__import__("scip_gtri").__version__)
        except ImportError:
            return "none"

    return version


def _start_worker(address: str) -> "subprocess.Popen[bytes]":
    """In a session of its own, so that Ctrl-C reaches only the solve."""
    command = [sys.executable, "-P", "-m", "scip_gtri.parallel.worker", address]
    path = os.pathsep.join(place or os.curdir for place in sys.path)  # it must find this very package
    return subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
        env=os.environ | {"PYTHONPATH": path},
    )


def _stop_worker(process: "subprocess.Popen[bytes]") -> None:
    process.kill()
    process.communicate()


def _wait_until(is_over: Callable[[], bool], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not (over := is_over()) and time.monotonic() < deadline:
        time.sleep(_GLANCE_SECONDS)
    return over


class WorkerPool:
    """A thread holds the connection and keeps the roll, so that a frozen cluster holds up only that thread."""

    errors = (OSError, CancelledError, RuntimeError, ClosedClientError)
    """What `submit` raises once the scheduler is gone."""

    def __init__(self, scheduler: str | None, jobs: int) -> None:
        self.scheduler, self.jobs, self.name = scheduler, jobs, f"scip-gtri-{uuid.uuid4().hex}"
        self.ready: frozenset[str] = frozenset()
        """The workers that have the job and its kernels."""
        self.say: Callable[[str], None] = lambda message: None
        self.is_waiting = True
        """Whether some worker is still on its way."""
        self._failure: Exception | None = None
        self._client: Client | None = None
        self._job: turn.Job | None = None
        self._versions: dict[str, Future[dict[str, str]]] | None = None
        """Each worker's answer; None until the scheduler has listed them."""
        self._joining: dict[str, Future[None]] = {}
        self._refused: set[str] = set()
        self._local: list[subprocess.Popen[bytes]] = []
        self._stack, self._closing = ExitStack(), threading.Event()
        self._stack.enter_context(quiet)
        self._thread = threading.Thread(target=self._keep_roll, name="scip-gtri roll", daemon=True)
        self._thread.start()

    @property
    def is_gone(self) -> bool:
        return self._failure is not None

    def greet(self, seconds: float, stopped: Callable[[], bool]) -> None:
        """Refuse a cluster that cannot serve. Its scheduler has `seconds` to answer, unless the solve is `stopped`."""
        seconds = min(max(seconds, GRACE_SECONDS), ANSWER_SECONDS + GRACE_SECONDS)
        _wait_until(lambda: stopped() or self.is_gone or self._versions is not None, seconds)
        if stopped():
            return
        if isinstance(self._failure, InputError):
            raise self._failure
        if (asked := self._versions) is None:
            reason = repr(self._failure) if self.is_gone else f"it has not answered within {seconds:g} s"
            raise InputError(f"cannot reach the Dask scheduler {self.scheduler}: {reason}")

        def known() -> set[str | None]:
            return set(map(self._version_of, asked))

        # A worker that is slow to answer may still have our version, so it is no ground for a refusal.
        _wait_until(lambda: stopped() or __version__ in known() or None not in known(), GRACE_SECONDS)
        if (versions := known()) and not versions & {__version__, None}:
            raise InputError(
                f"the workers have version {min(map(str, versions))} of scip-gtri, and this is {__version__}"
            )

    def start(self, job: turn.Job) -> None:
        self._job = job

    def _keep_roll(self) -> None:
        try:
            with client_of(self.scheduler, 0, as_default=False) as client, ExitStack() as workers:
                self._client = client
                for _ in range(self.jobs if self.scheduler is None else 0):
                    self._local.append(_start_worker(client.scheduler_info()["address"]))
                    workers.callback(_stop_worker, self._local[-1])
                try:
                    self._present(client)
                    while not self._closing.wait(_ROLL_CALL_SECONDS / 6 if self.is_waiting else _ROLL_CALL_SECONDS):
                        if self._job is not None:
                            self._call_roll(client, self._job)
                except Exception as error:  # the solve hears of it now, since closing the client may take long
                    self._lose(error)
        except Exception as error:  # whatever it is, the solve must hear of it rather than wait
            self._lose(error)

    def _lose(self, error: Exception) -> None:
        if self._job is not None and not (self.is_gone or self._closing.is_set()):
            self.say(f"The cluster is lost ({type(error).__name__}).")
        self.ready, self.is_waiting, self._failure = frozenset(), False, self._failure or error

    def _later(self, request: Callable[[], Awaitable[Any]]) -> Future[Any]:
        """Make a request in Dask's own thread, where its calls return at once."""

        async def answer() -> Any:
            return await request()

        assert self._client is not None
        loop: Any = self._client.loop  # Tornado's, around that of asyncio
        return asyncio.run_coroutine_threadsafe(answer(), loop.asyncio_loop)

    def _present(self, client: Client) -> set[str]:
        """The scheduler's workers. New ones are asked for their version, each on its own."""
        listing = self._later(client.nthreads)
        _wait_until(lambda: listing.done() or self._closing.is_set(), ANSWER_SECONDS)
        present, asked = set(listing.result(0)), self._versions or {}
        ask = partial(client.run, _version_there())
        self._versions = asked | {
            worker: self._later(partial(ask, workers=[worker])) for worker in present - set(asked)
        }
        return present

    def _version_of(self, worker: str) -> str | None:
        """None until it has answered."""
        if self._versions is None or not (answer := self._versions[worker]).done():
            return None
        return "unknown" if failure_of(answer) else answer.result().get(worker, "unknown")

    def _call_roll(self, client: Client, job: turn.Job) -> None:
        present = self._present(client)
        for worker in sorted(present - self._refused - set(self._joining)):
            if self.jobs and len(present & set(self._joining) - self._refused) >= self.jobs:
                break
            if (there := self._version_of(worker)) == __version__:
                self._joining[worker] = self.submit(worker, turn.join, self.name, job)
            elif there is not None:
                self.refuse(worker, f"it has version {there} of scip-gtri, and this is {__version__}")
        joining = {worker: future for worker, future in self._joining.items() if worker in present - self._refused}
        joined = {worker for worker, future in joining.items() if future.done()}
        for worker in sorted(joined):
            if failure := failure_of(joining[worker]):
                self.refuse(worker, repr(failure))
        self.ready = frozenset(joined - self._refused)
        starting = sum(process.poll() is None for process in self._local) > len(present & {*joining, *self._refused})
        self.is_waiting = starting or len(joined) < len(joining)

    def refuse(self, worker: str, reason: str) -> None:
        self.say(f"The worker {worker} is not used: {reason}.")
        self._refused.add(worker)
        self.ready -= {worker}

    def submit(self, worker: str, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """The future is done once the result is here, so that reading it never waits for the worker."""
        assert self._client is not None
        # As one opaque argument: Dask would search lists and tuples for tasks.
        call = partial(function, *arguments)
        return self._later(self._client.submit(call, key=f"scip-gtri-{uuid.uuid4().hex}", workers=[worker]).result)

    def close(self) -> None:
        """A thread that a frozen scheduler holds is left behind, and ends when Dask gives up."""
        self._closing.set()
        with self._stack:
            self._thread.join(GRACE_SECONDS)
