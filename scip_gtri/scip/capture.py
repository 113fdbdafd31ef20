"""Catching what C libraries print, which Python's own redirection misses."""

import contextlib
import ctypes
import os
import sys
import tempfile
from collections.abc import Iterator


def _flush() -> None:
    sys.stdout.flush()
    sys.stderr.flush()
    with contextlib.suppress(OSError, TypeError):  # Windows has no default C library to open
        ctypes.CDLL(None).fflush(None)


@contextlib.contextmanager
def redirected(source: int, target: int) -> Iterator[None]:
    """Send what is written to the file descriptor `source` to `target`."""
    _flush()
    saved = os.dup(source)
    os.dup2(target, source)
    try:
        yield
    finally:
        _flush()
        os.dup2(saved, source)
        os.close(saved)


@contextlib.contextmanager
def captured_lines() -> Iterator[list[str]]:
    """A list that, after the block, holds the lines printed to stdout and stderr within it."""
    lines: list[str] = []
    with tempfile.TemporaryFile() as sink:
        try:
            with redirected(1, sink.fileno()), redirected(2, sink.fileno()):
                yield lines
        finally:
            sink.seek(0)
            lines += sink.read().decode(errors="replace").splitlines()
