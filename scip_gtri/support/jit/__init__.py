"""How kernels are compiled and cached."""

import contextlib
import logging
import pickle
import sys
import threading
import time
import zlib
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import entrypoints, event
from numba.extending import overload

from scip_gtri.support import tolerances
from scip_gtri.support.loading import current_loading

# These two only save time, and another version of Numba may lack what they rest on.
try:
    from scip_gtri.support.jit.linking import linking_options
except (ImportError, AttributeError):

    def linking_options(counts_references: bool) -> dict[str, Any]:
        return {}


try:
    from scip_gtri.support.jit.store import attach
except (ImportError, AttributeError):

    def attach(dispatcher: Any, function: Callable[..., Any]) -> bool:
        return False


Function = TypeVar("Function", bound=Callable[..., Any])

log = logging.getLogger("scip_gtri")

# Reordering sums lets loops use SIMD. Infinities and NaN keep their meaning.
_FASTMATH = {"reassoc", "contract", "nsz"}
_OPTIONS: dict[str, Any] = {"fastmath": _FASTMATH, "error_model": "numpy", "no_cfunc_wrapper": True}
_NOTICE_SECONDS = 3.0
"""At least this many seconds pass between two log lines on the progress of compiling."""


@cache
def _fingerprint(module: str) -> int:
    """A checksum of a module's source and of the package's modules that it imports from."""
    checksum = zlib.crc32(Path(str(sys.modules[module].__file__)).read_bytes())
    values = vars(sys.modules[module]).values()
    used = {str(getattr(value, "__module__", "")) for value in values if callable(value)}
    used |= {value.__name__ for value in values if isinstance(value, ModuleType)}
    used.add(tolerances.__name__)  # Numba freezes constants, which do not say where they are from
    for other in sorted(used):
        if other.startswith("scip_gtri.") and other != module:
            checksum = zlib.crc32(_fingerprint(other).to_bytes(4), checksum)
    return checksum


def _link(name: Callable[..., Any], function: Callable[..., Any], counts_references: bool) -> None:
    """Make `function` what compiled code gets when it calls `name`."""
    options = _OPTIONS | linking_options(counts_references)
    overload(name, jit_options=options, strict=False)(lambda *arguments: function)


def _with_numbas_cache(function: Callable[..., Any], uncached: Callable[..., Any]) -> Callable[..., Any]:
    try:
        chosen = numba.njit(nogil=True, cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no writable folder
        return uncached

    def call(*arguments: Any) -> Any:
        nonlocal chosen
        try:
            return chosen(*arguments)
        except (OSError, EOFError, pickle.UnpicklingError):  # the cache raises these, before the kernel has run
            chosen = uncached
            return chosen(*arguments)

    return call


def kernel(function: Function) -> Function:
    """Compile `function` with Numba on first use, and cache it on disk where that is possible."""
    # The name in the cache changes with the function's source, and with that of its callees in other files.
    function.__qualname__ += f"_{_fingerprint(function.__module__):08x}"
    compiled: Any = numba.njit(nogil=True, **_OPTIONS)(function)
    if not attach(compiled, function):
        compiled = _with_numbas_cache(function, compiled)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return compiled(*arguments)

    _link(call, function, counts_references=True)
    return cast(Function, call)


def subroutine(function: Function) -> Function:
    """Compiled only inside kernels. It neither makes nor returns an array, so it need not count references."""
    _link(function, function, counts_references=False)
    return function


def builder(function: Function) -> Function:
    """A subroutine that may make arrays."""
    _link(function, function, counts_references=True)
    return function


class _OffTheClock(event.Listener, threading.local):
    """Numba holds its compiler's lock while it loads or compiles a kernel, and no time limit runs meanwhile."""

    def __init__(self) -> None:
        self.depth, self.pause = 0, contextlib.ExitStack()

    def on_start(self, started: Any) -> None:
        if self.depth == 0:
            self.pause.enter_context(current_loading.get()())
        self.depth += 1

    def on_end(self, ended: Any) -> None:
        self.depth = max(self.depth - 1, 0)
        if self.depth == 0:
            self.pause.close()


class _CompileNotice(event.Listener):
    """Tells the user why nothing seems to happen."""

    def __init__(self) -> None:
        self.count, self.due = 0, 0.0

    def on_start(self, started: Any) -> None:
        function = started.data["dispatcher"].py_func
        if not str(function.__module__).startswith("scip_gtri."):  # a user's generated function has no module
            return
        self.count += 1
        if self.count == 1:
            log.info("Compiling the numerical kernels; later runs load them from a cache.")
        elif time.monotonic() >= self.due:
            log.info("Compiling: %d functions are done; now %s.", self.count - 1, function.__module__.split(".", 1)[1])
        else:
            return
        self.due = time.monotonic() + _NOTICE_SECONDS

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compiler_lock", _OffTheClock())
event.register("numba:compile", _CompileNotice())
# Numba would load its extensions, and NumPy's masked arrays, in the first call of a kernel, where the clock runs.
entrypoints.init_all()
numba.typeof(np.empty(0))
