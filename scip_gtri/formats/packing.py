"""Unpacking gzip, bzip2 and xz, piece by piece, so that a small file cannot claim much memory."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator

from scip_gtri.errors import InputError

SUFFIXES = (".gz", ".bz2", ".xz")
PIECE = 1024**2
"""Files are read and unpacked this many bytes at a time."""
MAX_RATIO, ANY_RATIO_UP_TO = 200, 8 * 1024**2
"""A file is refused if it unpacks to more than both this multiple of its size and this many bytes.

Models pack to a tenth or a fiftieth of their size. Only padding packs far better.
"""

_OPENERS: dict[str, tuple[bytes, Callable[[io.BytesIO], io.BufferedIOBase]]] = {
    "gzip": (rb"\x1f\x8b", lambda stream: gzip.GzipFile(fileobj=stream)),
    "bzip2": (rb"BZh[1-9](?:1AY&SY|\x17rE8P)", bz2.BZ2File),
    "xz": (rb"\xfd7zXZ\0", lzma.LZMAFile),
}
_ARCHIVES = {
    "zip": rb"PK\x03\x04",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "7z": rb"7z\xbc\xaf",
    "tar": rb"(?s).{257}ustar[\0 ]+0*\0",
}


def packing_of(data: bytes) -> str:
    return next((kind for kind, (mark, _) in _OPENERS.items() if re.match(mark, data)), "")


def unpacked(data: bytes, name: str) -> Iterator[bytes]:
    kind, total = packing_of(data), 0
    try:
        with _OPENERS[kind][1](io.BytesIO(data)) as stream:
            while piece := stream.read(PIECE):
                total += len(piece)
                if total > max(ANY_RATIO_UP_TO, MAX_RATIO * len(data)):
                    raise InputError(
                        f"{name} unpacks to more than {MAX_RATIO} times its size, the limit beyond "
                        f"{ANY_RATIO_UP_TO // 1024**2} MiB; if it really is a model, unpack it first"
                    )
                yield piece
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{name} is a damaged or incomplete {kind} file ({error})") from None


def refuse_archives(data: bytes, name: str) -> None:
    for kind, mark in _ARCHIVES.items():
        if re.match(mark, data):
            raise InputError(f"{name} is a {kind} archive; unpack it first (gzip, bzip2 and xz are read directly)")
    if packing_of(data):
        raise InputError(f"{name} is packed twice; unpack it first")
