"""Ctrl-C and SIGTERM: stop soon, and still report."""

import signal
import socket
import threading
from collections.abc import Callable
from types import FrameType, TracebackType
from typing import Self

from scip_gtri.scip.capi import Scip

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_IMPATIENT = 3
"""This many signals kill the process."""


class Interrupts:
    """Raises KeyboardInterrupt while Python is in charge, and calls `stop` while SCIP is.

    Python runs a handler only between its own instructions, which may be never during a solve. So a
    thread waits on the signal wake-up socket instead.
    """

    def __init__(self) -> None:
        self.stop: Callable[[], None] | None = None
        self._count = 0
        self._done = threading.Event()

    def __enter__(self) -> Self:
        self._reader, self._writer = socket.socketpair()
        self._writer.setblocking(False)
        self._previous_socket = signal.set_wakeup_fd(self._writer.fileno())
        self._previous = [signal.signal(number, self._handle) for number in _SIGNALS]
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self._done.set()
        signal.set_wakeup_fd(self._previous_socket)
        self._writer.close()
        self._thread.join()
        self._reader.close()
        for number, handler in zip(_SIGNALS, self._previous, strict=True):
            signal.signal(number, handler)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self._count += 1
        if self._count >= _IMPATIENT - 1:
            signal.signal(number, signal.SIG_DFL)
        if self.stop is None or Scip.loading:
            raise KeyboardInterrupt

    def _watch(self) -> None:
        self._reader.recv(1)
        # SCIP clears its flag as it enters a stage, so once is not enough.
        while not self._done.is_set():
            if self.stop is not None:
                self.stop()
            self._done.wait(0.02)
