"""How kernels are compiled and cached."""

import contextlib
import logging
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
from llvmlite import binding as llvm
from numba.core import caching, codegen, compiler, entrypoints, event
from numba.core.environment import Environment
from numba.core.runtime import rtsys
from numba.extending import overload

from scip_gtri.loading import current_loading

Function = TypeVar("Function", bound=Callable[..., Any])

log = logging.getLogger("scip_gtri")

# Reordering sums lets loops use SIMD. Infinities and NaN keep their meaning.
_FASTMATH = {"reassoc", "contract", "nsz"}
_OPTIONS: dict[str, Any] = {"fastmath": _FASTMATH, "error_model": "numpy", "no_cfunc_wrapper": True}
_NOTICE_SECONDS = 3.0


@cache
def _fingerprint(module: str) -> int:
    """A checksum of a module's source and of the package's modules that it imports from."""
    checksum = zlib.crc32(Path(str(sys.modules[module].__file__)).read_bytes())
    values = vars(sys.modules[module]).values()
    used = {str(getattr(value, "__module__", "")) for value in values if callable(value)}
    used |= {value.__name__ for value in values if isinstance(value, ModuleType)}
    for other in sorted(used):
        if other.startswith("scip_gtri.") and other != module:
            checksum = zlib.crc32(_fingerprint(other).to_bytes(4), checksum)
    return checksum


class _WithoutModule:
    """Pickles a linked function's environment without its module, whose globals only object mode would use."""

    def __init__(self, environment: Environment) -> None:
        self.environment = environment

    def __reduce__(self) -> tuple[Any, ...]:
        rebuild, (_, *rest) = self.environment.__reduce__()
        return rebuild, ("numba", *rest)


class _LeanEntries(caching.CompileResultCacheImpl):
    def reduce(self, result: Any) -> tuple[Any, ...]:
        (name, kind, code), description, *parts, linked = super().reduce(result)
        if kind == "object":
            # Most of the loading would go to the bitcode. Nothing links to it, but Numba reads its names.
            names = llvm.parse_assembly(f'define void @"{description.llvm_cpython_wrapper_name}"() {{ ret void }}')
            code = code[0], names.as_bitcode()
        if isinstance(linked, tuple) and all(isinstance(entry, Environment) for entry in linked):
            linked = tuple(map(_WithoutModule, linked))
        return (name, kind, code), description, *parts, linked


class _QuickCache(caching.FunctionCache):
    """Numba's own first imports all that compiling would need, which takes longer than most solves."""

    _impl_class = _LeanEntries

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # as with another version of Numba
            return super().load_overload(signature, context)


class _ForLinking(codegen.JITCodeLibrary):
    """Numba would optimise and assemble a function on its own, and again inside each of its callers."""

    _final_module: Any

    def _optimize_final_module(self) -> None:
        self.whole = self._final_module.clone()
        for function in self.whole.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.external:
                function.linkage = "linkonce_odr"
        # Numba goes on to store each function's environment in a variable of the assembled module.
        names = [variable.name for variable in self.whole.global_variables if variable.linkage == llvm.Linkage.common]
        self._final_module = llvm.parse_assembly("\n".join(f'@"{name}" = common global i8* null' for name in names))

    def _get_module_for_linking(self) -> Any:
        return self.whole if hasattr(self, "whole") else super()._get_module_for_linking()


class _LinkingCompiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        if hasattr(codegen.JITCodeLibrary, "_get_module_for_linking"):
            self.state.library = _ForLinking(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


def _link(name: Callable[..., Any], function: Callable[..., Any], counts_references: bool) -> None:
    """Make `function` what compiled code gets when it calls `name`."""
    options = _OPTIONS | {"pipeline_class": _LinkingCompiler, "_nrt": counts_references}
    overload(name, jit_options=options, strict=False)(lambda *arguments: function)


def kernel(function: Function) -> Function:
    """Compile `function` with Numba on first use, and cache it on disk where that is possible."""
    # Numba's cache misses a change to a callee in another file, so the cache's name covers those too.
    function.__qualname__ += f"_{_fingerprint(function.__module__):08x}"
    compiled: Any = numba.njit(nogil=True, **_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # no writable cache folder: compile in each process
        compiled._cache = _QuickCache(function)  # Numba has no public way to choose the cache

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
        if not function.__module__.startswith("scip_gtri"):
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
