"""Code is loaded late, in functions named `_load_...`, and never on a solve's clock."""

import gc
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

Loading = Callable[[], AbstractContextManager[None]]
"""Gives the context in which to load code."""

current_loading: ContextVar[Loading] = ContextVar("current_loading", default=nullcontext)
"""That of the solve whose callback is running; kernels load themselves in it, on first use."""


def collect_rarely() -> None:
    """For processes of our own. While Numba loads, collecting garbage takes a tenth of the time."""
    gc.set_threshold(1_000_000)


class Stopwatch:
    """For work that is done before SCIP's own clock starts."""

    def __init__(self) -> None:
        self._began = time.perf_counter()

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
