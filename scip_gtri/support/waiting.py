"""Waiting for a call into a library that may not look at the clock."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

Value = TypeVar("Value")

_POLL_SECONDS = 0.02


def in_a_thread(call: Callable[[], Value], name: str, daemon: bool | None = None) -> Future[Value]:
    """An executor would not do: its threads cannot be daemons."""
    future: Future[Value] = Future()

    def work() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, name=name, daemon=daemon).start()
    return future


def unless_stopped(call: Callable[[], Value], stopped: Callable[[], bool]) -> Value | None:
    """The call's value, or None if a limit or a signal comes first.

    The call is then left to end in its own thread, so it must touch nothing but its own data.
    """
    if stopped():
        return None
    future = in_a_thread(call, "scip-gtri-call", daemon=True)
    while not wait([future], _POLL_SECONDS).done:
        if stopped():
            return None
    return future.result()


def told_if_left(call: Callable[[Callable[[], bool]], Value], stopped: Callable[[], bool]) -> Value | None:
    """As `unless_stopped`, for a call that can end early: its argument says whether it has been left behind."""
    left_behind = threading.Event()
    try:
        return unless_stopped(lambda: call(left_behind.is_set), stopped)
    finally:
        left_behind.set()
