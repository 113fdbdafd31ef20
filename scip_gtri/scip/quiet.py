"""Keeping SCIP and its LP solver from printing past a hidden log.

SCIP reports errors through one function for the entire process, and SoPlex writes to C++'s `std::cerr`. Both are
diverted while any quiet solve runs. No file descriptor is touched, so Python's own streams and C's are unaffected.
"""

import ctypes
import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

from scip_gtri.scip.library import library

log = logging.getLogger("scip_gtri")

_BAD_STREAM = 1
"""C++'s `badbit`. A stream that has it discards what is written."""
_lock, _quiet_solves = threading.Lock(), [0]


def _log_error(data: int, file: int, message: bytes | None) -> None:
    log.debug("SCIP: %s", (message or b"").decode(errors="replace").strip())


_ERROR_PRINTER = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_char_p)(_log_error)


@cache
def _cerr_state() -> Callable[[int], None]:
    """What sets the state of `std::cerr`. It does nothing with a C++ library other than GNU's."""
    try:
        stream = ctypes.addressof(ctypes.c_char.in_dll(library(), "_ZSt4cerr"))
        clear = library()["_ZNSt9basic_iosIcSt11char_traitsIcEE5clearESt12_Ios_Iostate"]
    except (AttributeError, ValueError):
        return lambda state: None
    clear.restype, clear.argtypes = None, [ctypes.c_void_p, ctypes.c_int]
    # The state lives in a virtual base, whose offset the Itanium ABI puts three words before the virtual table.
    table = ctypes.c_size_t.from_address(stream).value
    base = stream + ctypes.c_ssize_t.from_address(table - 3 * ctypes.sizeof(ctypes.c_size_t)).value
    return lambda state: clear(base, state)


@contextmanager
def libraries_quiet() -> Iterator[None]:
    with _lock:
        _quiet_solves[0] += 1
        library().SCIPmessageSetErrorPrinting(_ERROR_PRINTER, None)
        _cerr_state()(_BAD_STREAM)
    try:
        yield
    finally:
        with _lock:
            _quiet_solves[0] -= 1
            if not _quiet_solves[0]:
                library().SCIPmessageSetErrorPrintingDefault()
                _cerr_state()(0)
