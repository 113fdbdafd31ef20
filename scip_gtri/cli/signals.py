"""Ctrl-C and SIGTERM: stop soon, and still report."""

import signal
from collections.abc import Callable
from types import FrameType
from typing import Self

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_IMPATIENT = 3
"""This many signals kill the process."""


class Interrupts:
    """Raises KeyboardInterrupt until `stop` is set, and from then on calls that."""

    def __init__(self) -> None:
        self.stop: Callable[[], None] | None = None
        self._count = 0

    def __enter__(self) -> Self:
        self._previous = [signal.signal(number, self._handle) for number in _SIGNALS]
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in zip(_SIGNALS, self._previous, strict=True):
            signal.signal(number, handler)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self._count += 1
        if self._count >= _IMPATIENT - 1:
            signal.signal(number, signal.SIG_DFL)
        if self.stop is None:
            raise KeyboardInterrupt
        self.stop()
