"""Code is loaded late, in functions named `_load_...`, and never on a solve's clock."""

import gc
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
    """For work that is done while SCIP's own clock stands."""

    def __init__(self, seconds: float = 0.0) -> None:
        self._began = time.perf_counter() - seconds

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    @contextmanager
    def paused(self) -> Iterator[None]:
        before = time.perf_counter()
        try:
            yield
        finally:
            self._began += time.perf_counter() - before
