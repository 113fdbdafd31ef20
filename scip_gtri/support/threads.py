"""Keeping linear algebra on one core: at our sizes more threads are slower, and change the last digits."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from scip_gtri.support.loading import current_loading


@cache
def _load_libraries() -> list[Any]:
    with current_loading.get()():
        return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextmanager
def single_threaded() -> Iterator[None]:
    """Entered at each node, for which threadpoolctl's own `limit` takes too long."""
    before = [(library, threads) for library in _load_libraries() if (threads := library.num_threads) != 1]
    for library, _ in before:
        library.set_num_threads(1)
    try:
        yield
    finally:
        for library, threads in before:
            library.set_num_threads(threads)
