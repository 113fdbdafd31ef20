"""How kernels are compiled and cached."""

import contextlib
import logging
import sys
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

log = logging.getLogger("scip_gtri")

# Reordering sums lets loops use SIMD. Infinities and NaN keep their meaning.
_FASTMATH = {"reassoc", "contract", "nsz"}


@cache
def _fingerprint(module: str) -> int:
    """A checksum of a module's source and of the package's modules whose functions it imports."""
    checksum = zlib.crc32(Path(str(sys.modules[module].__file__)).read_bytes())
    used = {str(getattr(value, "__module__", "")) for value in vars(sys.modules[module]).values() if callable(value)}
    for other in sorted(used):
        if other.startswith("scip_gtri.") and other != module:
            checksum = zlib.crc32(_fingerprint(other).to_bytes(4), checksum)
    return checksum


def kernel(function: Function) -> Function:
    """Compile `function` with Numba on first use, and cache it on disk where that is possible."""
    # Numba's cache misses a change to a callee in another file, so the cache's name covers those too.
    function.__qualname__ += f"_{_fingerprint(function.__module__):08x}"
    compiled: Any = numba.njit(fastmath=_FASTMATH, error_model="numpy", nogil=True)(function)
    with contextlib.suppress(RuntimeError):  # no writable cache folder: compile in each process
        compiled.enable_caching()
    return cast(Function, compiled)


class _CompileNotice(event.Listener):
    """Tells the user, once, why nothing seems to happen."""

    said = False

    def on_start(self, started: Any) -> None:
        ours = started.data["dispatcher"].py_func.__module__.startswith("scip_gtri")
        if ours and not self.said:
            self.said = True
            log.info("Compiling the numerical kernels; later runs load them from a cache.")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
