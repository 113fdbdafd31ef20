"""Code is loaded late, in functions named `_load_...`, and never on a solve's clock."""

import gc
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

Loading = Callable[[], AbstractContextManager[None]]
"""Gives the context in which to load code."""


class _Current(threading.local):
    """Not a `ContextVar`: collecting a model runs our callbacks, and CPython crashes if one is set inside a `set`."""

    loading: Loading = nullcontext

    def get(self) -> Loading:
        return self.loading


current_loading = _Current()
"""That of the solve whose callback is running; kernels load themselves in it, on first use."""


@contextmanager
def loading_in(loading: Loading) -> Iterator[None]:
    """Make it the current one."""
    outer, current_loading.loading = current_loading.loading, loading
    try:
        yield
    finally:
        current_loading.loading = outer


def collect_rarely() -> None:
    """For processes of our own. While Numba loads, collecting garbage takes a tenth of the time."""
    gc.set_threshold(1_000_000)


class Stopwatch:
    """A clock that can be paused. Any thread may read it."""

    def __init__(self, now: Callable[[], float] = time.perf_counter) -> None:
        self._now = now
        self._began, self._paused_at = now(), math.inf

    @property
    def seconds(self) -> float:
        # In this order, a pause that ends between the two readings cannot be counted.
        return max(min(self._now(), self._paused_at) - self._began, 0.0)

    def set(self, seconds: float) -> None:
        self._began = self._now() - seconds

    @contextmanager
    def paused(self, also: Loading = nullcontext) -> Iterator[None]:
        """Pauses may nest. `also` is entered meanwhile, to pause another clock."""
        outer, self._paused_at = self._paused_at, min(self._paused_at, self._now())
        try:
            with also():
                yield
        finally:
            if outer == math.inf:
                self._began += self._now() - self._paused_at
                self._paused_at = math.inf
