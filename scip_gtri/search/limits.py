"""The clock of a solve, and what stops it from outside."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from scip_gtri.result import Status
from scip_gtri.support.loading import Loading, Stopwatch


class Limits:
    """A solve shares them with its sub-solves."""

    def __init__(self, seconds: float = math.inf, by_cpu: bool = False) -> None:
        self.seconds, self.clock = seconds, Stopwatch(time.process_time if by_cpu else time.perf_counter)
        self._reached: Status | None = None
        self._interrupters: list[Callable[[], None]] = []
        self._outer_stopped: Callable[[], bool] = lambda: False
        self._outer_loading: Loading = nullcontext

    @property
    def seconds_left(self) -> float:
        return 0.0 if self._reached else max(self.seconds - self.clock.seconds, 0.0)

    @property
    def reached(self) -> Status | None:
        """The status that the solve ends with, once a limit or a signal has stopped it. Any thread may ask."""
        return self._reached or (None if self.seconds_left else Status.TIME_LIMIT)

    def stopped(self) -> bool:
        return self.reached is not None or self._outer_stopped()

    def stop(self, status: Status) -> None:
        """For a limit that a method has met. The first cause stands."""
        self._reached = self._reached or status

    def renew(self, seconds: float, elapsed: float) -> None:
        """The user goes on with a solve, perhaps under another limit."""
        self.seconds, self._reached = seconds, None
        self.clock.set(elapsed)

    def interrupt(self) -> None:
        """Stop the solve soon. Any thread may call it."""
        self.stop(self.reached or Status.INTERRUPTED)
        self.repeat_interrupt()

    def repeat_interrupt(self) -> None:
        """SCIP clears its flag as it enters a stage, so telling it once is not enough."""
        for interrupter in list(self._interrupters) if self._reached else ():
            interrupter()

    @contextmanager
    def interruptible(self, interrupter: Callable[[], None]) -> Iterator[None]:
        """While a solver runs that does not look at `stopped`."""
        self._interrupters.append(interrupter)
        try:
            yield
        finally:
            self._interrupters.remove(interrupter)

    def loading(self) -> AbstractContextManager[None]:
        """Loading and compiling code is not solving, and must not use up a time limit."""
        return self.clock.paused(self._outer_loading)

    @contextmanager
    def inside(self, stopped: Callable[[], bool], loading: Loading) -> Iterator[None]:
        """While the solve runs in a callback of the user's SCIP, whose limits and clock then count too."""
        before = self._outer_stopped, self._outer_loading
        self._outer_stopped, self._outer_loading = stopped, loading
        try:
            yield
        finally:
            self._outer_stopped, self._outer_loading = before
