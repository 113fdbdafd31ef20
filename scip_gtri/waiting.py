"""Waiting for a call into a library that may not look at the clock."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

Value = TypeVar("Value")

_POLL_SECONDS = 0.02


def unless_stopped(call: Callable[[], Value], stopped: Callable[[], bool]) -> Value | None:
    """The call's value, or None if a limit or a signal comes first.

    The call is then left to end in its own thread, so it must touch nothing but its own data.
    """
    if stopped():
        return None
    future: Future[Value] = Future()

    def work() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, name="scip-gtri-call", daemon=True).start()
    while not wait([future], _POLL_SECONDS).done:
        if stopped():
            return None
    return future.result()
