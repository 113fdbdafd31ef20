"""Steering what C libraries print, which Python's own redirection misses."""

import contextlib
import ctypes
import os
import sys
from collections.abc import Iterator


def flush_c_streams() -> None:
    with contextlib.suppress(OSError, TypeError):  # Windows has no default C library to open
        ctypes.CDLL(None).fflush(None)


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        if stream is not None and not stream.closed:
            stream.flush()
    flush_c_streams()


@contextlib.contextmanager
def redirected(source: int, target: int) -> Iterator[None]:
    """Send what is written to the file descriptor `source` to `target`, if both are open.

    Descriptors belong to the entire process, so this is for the command line and never for the library.
    """
    _flush()
    with contextlib.ExitStack() as undo:
        with contextlib.suppress(OSError):
            os.fstat(target)
            saved = os.dup(source)
            undo.callback(os.close, saved)
            os.dup2(target, source)
            undo.callback(os.dup2, saved, source)
            undo.callback(_flush)
        yield
