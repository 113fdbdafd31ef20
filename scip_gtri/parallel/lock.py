"""Keeping a second solve away from a checkpoint. The system drops the lock of a process that is killed."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from scip_gtri.errors import InputError
from scip_gtri.support.messages import warn

if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int) -> None:
        try:
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        except PermissionError:
            raise BlockingIOError from None

    def _release(descriptor: int, marker: Path) -> None:
        os.close(descriptor)
        marker.unlink()  # fails while another solve has it open

else:
    import fcntl

    def _lock(descriptor: int) -> None:
        # This kind of lock belongs to the open file, so it also keeps two threads apart.
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _release(descriptor: int, marker: Path) -> None:
        try:
            marker.unlink()
        finally:
            os.close(descriptor)


def _acquire(marker: Path) -> int:
    while True:
        descriptor = os.open(marker, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            _lock(descriptor)
            with suppress(FileNotFoundError):  # its last holder may have removed it since we opened it
                if os.path.samestat(os.fstat(descriptor), marker.stat()):
                    return descriptor
        except BaseException:
            os.close(descriptor)
            raise
        os.close(descriptor)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """The lock is on a file beside the checkpoint, because each save replaces the checkpoint itself."""
    target, descriptor = path.resolve(), None
    marker = target.with_name(f".{target.name}.lock")
    try:
        descriptor = _acquire(marker)
    except BlockingIOError:
        raise InputError(f"the checkpoint {path} is in use by another solve") from None
    except OSError as error:
        warn(f"cannot lock {path}: {error.strerror}; a second solve with this checkpoint would overwrite it")
    try:
        yield
    finally:
        if descriptor is not None:
            with suppress(OSError):
                _release(descriptor, marker)
