"""A call that takes turns with its caller, although it runs inside a library that has no way to pause.

It has a thread of its own, but only one of the two runs at any time, so a solve stays deterministic.
"""

from __future__ import annotations

import atexit
import contextvars
import os
import threading
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from queue import SimpleQueue

_POLL_SECONDS = 0.02
"""How often the waiting caller looks at the clock and for signals."""
_MANY_THREADS = 24
"""With more coroutines than this under way, `is_crowded` asks them to end rather than wait."""

_Job = Callable[[Callable[[], None]], None]
_idle: defaultdict[str, list[SimpleQueue[_Job]]] = defaultdict(list)
"""Threads are used again, because SCIP's automatic differentiation crashes in the 64th thread that calls it."""
_under_way: set[Coroutine] = set()
_abandoned: set[Coroutine] = set()


class _Current(threading.local):
    coroutine: Coroutine | None = None


_current = _Current()


def _serve(jobs: SimpleQueue[_Job], name: str) -> None:
    while True:
        jobs.get()(partial(_idle[name].append, jobs))


def _in_a_kept_thread(job: _Job, name: str) -> None:
    """The job's argument makes the thread available again."""
    try:
        jobs = _idle[name].pop()
    except IndexError:
        jobs = SimpleQueue()
        threading.Thread(target=_serve, args=(jobs, name), name=name, daemon=True).start()
    jobs.put(job)


class Coroutine:
    def __init__(self, call: Callable[[], object], name: str) -> None:
        self._call: Callable[[], object] | None = partial(contextvars.copy_context().run, call)
        self._name, self._outermost = name, self
        self._its_turn, self._callers_turn, self._has_ended = threading.Event(), threading.Event(), threading.Event()
        self._request: Callable[[], object] | None = None
        self._served = threading.Event()
        self._error: BaseException | None = None
        self._is_suspended = self.is_abandoned = False

    @property
    def has_ended(self) -> bool:
        return self._has_ended.is_set()

    @staticmethod
    def is_crowded() -> bool:
        return len(_under_way) > _MANY_THREADS

    def _run(self, call: Callable[[], object], release_thread: Callable[[], None]) -> None:
        _current.coroutine = self
        try:
            call()
        except BaseException as error:
            self._error = error
        _current.coroutine = None
        _under_way.discard(self)
        release_thread()
        self._has_ended.set()
        _abandoned.discard(self)
        self._callers_turn.set()

    def suspend(self) -> None:
        """From inside the call: let `resume` return, and wait for the next."""
        self._its_turn.clear()
        self._is_suspended = True
        self._callers_turn.set()
        self._its_turn.wait()

    def resume(self, interrupt: Callable[[], None], give_up: Callable[[], bool | None] = lambda: False) -> None:
        """Let the call run until it suspends or ends, and raise what it raises.

        An exception in this thread, such as Ctrl-C, is raised only after `interrupt` has brought the call to a stop.
        `give_up` is asked meanwhile. Once it says so, the call is abandoned, and left to end by itself.
        """
        self._outermost = (_current.coroutine and _current.coroutine._outermost) or self
        self._is_suspended, caught = False, None
        if (call := self._call) is not None:
            self._call = None
            _under_way.add(self)
            _in_a_kept_thread(partial(self._run, call), self._name)
        self._its_turn.set()
        while not (self._is_suspended or self.has_ended or self.is_abandoned):
            try:
                if caught is not None:
                    interrupt()
                if self._callers_turn.wait(_POLL_SECONDS):
                    self._callers_turn.clear()
                if (request := self._request) is not None:
                    if caught is None:
                        request()
                    self._request = None
                    self._served.set()
                if give_up() and not self.has_ended:
                    self.is_abandoned = True
                    _abandoned.add(self)
            except BaseException as error:
                caught = caught or error
        failure, self._error = caught or self._error, None
        if failure is not None:
            raise failure

    def ask_caller(self, function: Callable[[], object]) -> None:
        """From inside the call: have the outermost caller run a function."""
        if self._outermost is not self:
            return self._outermost.ask_caller(function)
        self._request = function
        self._callers_turn.set()
        while self._request is not None and not self.is_abandoned:
            if self._served.wait(_POLL_SECONDS):
                self._served.clear()

    @staticmethod
    def in_first_thread(function: Callable[[], object]) -> None:
        """Call a user's function in the thread that began the solve, and wait for it."""
        if (current := _current.coroutine) is None:
            function()
        else:
            current.ask_caller(function)

    @staticmethod
    def wait_for_abandoned() -> None:
        """Python would end their threads in the middle of a library's code."""
        for coroutine in list(_abandoned):
            coroutine._has_ended.wait()


def _forget_threads() -> None:
    """A forked child has none of them."""
    for known in (_idle, _under_way, _abandoned):
        known.clear()


atexit.register(Coroutine.wait_for_abandoned)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)
