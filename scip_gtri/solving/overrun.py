"""Meeting limits and signals although a single step of SCIP or LAPACK can take minutes on a large model.

Such a solve runs in a thread of its own. If that does not return in time, the caller goes on with
the best solution and bound so far, and the thread ends by itself after the step.
"""

import contextvars
import queue
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from scip_gtri.result import Progress, Status
from scip_gtri.solving.verdict import Outcome, Point
from scip_gtri.waiting import in_a_thread

_GRACE = 1.0


class Overrun:
    def __init__(self, listener: Callable[[Progress], None] | None, start: Point | None) -> None:
        self.listener, self.abandoned = listener, False
        self._states: queue.SimpleQueue[Progress | None] = queue.SimpleQueue()
        self._best, self._bound, self._root_bound, self._nodes = start, -np.inf, -np.inf, 0

    def progress(self, state: Progress) -> None:
        """For the solving thread. The listener hears of it in the caller's."""
        self._bound, self._nodes = -np.inf if state.bound is None else state.bound, state.nodes
        self._root_bound = self._bound if state.nodes <= 1 else self._root_bound
        if self.listener is not None:
            self._states.put(state)

    def found(self, point: Point) -> None:
        if self._best is None or point.value < self._best.value:
            self._best = point

    def run(
        self, solve: Callable[[], Outcome], interrupt: Callable[[], None], is_due: Callable[[], bool]
    ) -> Outcome | None:
        """The outcome, or None if the solve has been left behind."""
        future = in_a_thread(partial(contextvars.copy_context().run, solve), "scip-gtri")
        future.add_done_callback(lambda _: self._states.put(None))
        self.abandoned, until, signalled = True, np.inf, False
        try:
            while time.monotonic() < until:
                try:
                    if signalled:
                        interrupt()  # SCIP clears its flag as it enters a stage, so once is not enough
                    if is_due():
                        until = min(until, time.monotonic() + _GRACE)
                    with suppress(queue.Empty):
                        if (state := self._states.get(timeout=0.05)) is None:
                            self.abandoned = False
                            return future.result()
                        if self.listener is not None:
                            self.listener(state)
                except KeyboardInterrupt:
                    signalled = True
            return None
        finally:
            if self.abandoned:
                interrupt()

    def so_far(self, status: Status, seconds: float, method: str) -> Outcome:
        bound = min(self._bound, np.inf if self._best is None else self._best.value)
        return Outcome(status, self._best, bound, min(self._root_bound, bound), self._nodes, seconds, method)
