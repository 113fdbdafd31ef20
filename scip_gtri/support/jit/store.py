"""Compiled kernels on disk. Numba's own cache ignores a read-only folder, and fails on a full or a damaged one.

Each entry is one file with a checksum, so there is no index for two processes to race on. This module rests on
Numba's private parts; if they have moved, importing it fails.
"""

import hashlib
import os
import pickle
import sys
import uuid
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding as llvm
from numba.core import caching, compiler, config, serialize
from numba.core.environment import Environment
from numba.core.runtime import rtsys
from numba.misc.appdirs import AppDirs

_reduce, _rebuild = compiler.CompileResult._reduce, compiler.CompileResult._rebuild
_CHECKSUM_BYTES = 4


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(_CHECKSUM_BYTES)


def _short_hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK | os.X_OK)


@cache
def _folders(source: Path) -> list[Path]:
    """Where to look for the kernels of the modules in `source`. The last is where new ones go."""
    own = f"{source.name}_{_short_hash(os.fsencode(source))}"
    folders = [Path(config.CACHE_DIR, own)] if config.CACHE_DIR else []
    folders += [source / "__pycache__", Path(AppDirs(appname="numba", appauthor=False).user_cache_dir, own)]
    return next((folders[:count] for count, folder in enumerate(folders, 1) if _is_writable(folder)), folders)


class _WithoutModule:
    """Pickles a linked function's environment without its module, whose globals only object mode would use."""

    def __init__(self, environment: Environment) -> None:
        self.environment = environment

    def __reduce__(self) -> tuple[Any, ...]:
        rebuild, (_, *rest) = self.environment.__reduce__()
        return rebuild, ("numba", *rest)


def _lean(result: Any) -> tuple[Any, ...]:
    (name, kind, code), description, *parts, linked = _reduce(result)
    if kind == "object":
        # Most of the loading would go to the bitcode. Nothing links to it, but Numba reads its names.
        names = llvm.parse_assembly(f'define void @"{description.llvm_cpython_wrapper_name}"() {{ ret void }}')
        code = code[0], names.as_bitcode()
    if isinstance(linked, tuple) and all(isinstance(entry, Environment) for entry in linked):
        linked = tuple(map(_WithoutModule, linked))
    return (name, kind, code), description, *parts, linked


def _rebuilt(context: Any, data: bytes) -> Any:
    try:
        rtsys.initialize(context)
        return _rebuild(context, *pickle.loads(data))
    except Exception:  # another version of Numba may need all that compiling would, which takes longer than most solves
        context.refresh()
        return _rebuild(context, *pickle.loads(data))


class _Store(caching.NullCache):
    """Whatever fails here, the kernel is compiled and the solve goes on."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.source = function, Path(function.__code__.co_filename).absolute()

    def _places(self, signature: Any, codegen: Any) -> list[Path]:
        function = self.function
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        versions = numba.__version__, sys.implementation.cache_tag, getattr(sys, "abiflags", "")
        key = repr((signature, function.__code__.co_firstlineno, versions, codegen.magic_tuple(), config.BOUNDSCHECK))
        name = f"{self.source.stem}.{function.__qualname__.rpartition('.')[2]}"
        return [
            folder / f"{name}-{_short_hash(key.encode() + serialize.dumps(cells))}.nbc"
            for folder in _folders(self.source.parent)
        ]

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            for path in self._places(signature, context.codegen()):
                with suppress(Exception):
                    content = path.read_bytes()
                    # Damaged machine code would crash the process, or give wrong numbers.
                    if content[:_CHECKSUM_BYTES] == _checksum(data := content[_CHECKSUM_BYTES:]):
                        result = _rebuilt(context, data)
                        if tuple(result.signature.args) == tuple(signature):  # two types can have one name
                            return result
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            if result.library.has_dynamic_globals:  # addresses, which mean nothing to another process
                return
            path, data = self._places(signature, result.codegen)[-1], serialize.dumps(_lean(result))
            draft = path.with_name(f"{uuid.uuid4().hex}.tmp")
            try:
                draft.write_bytes(_checksum(data) + data)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)


def attach(dispatcher: Any, function: Callable[..., Any]) -> bool:
    """Return whether it worked. Numba has no public way to choose the cache."""
    if getattr(config, "CACHE_LOCATOR_CLASSES", ""):  # the user has told Numba's own cache where to go
        return False
    if not isinstance(getattr(dispatcher, "_cache", None), caching.NullCache):
        return False
    dispatcher._cache = _Store(function)
    return True
