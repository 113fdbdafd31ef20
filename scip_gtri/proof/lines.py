"""A proof file as JSON objects, within limits that keep a small or absurd file from claiming time and memory."""

import gzip
import io
import json
import os
import zlib
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NoReturn

from scip_gtri.errors import InputError
from scip_gtri.formats.packing import MAX_RATIO, PIECE
from scip_gtri.proof.fields import FlawError, Step
from scip_gtri.support.messages import printable, quoted

MAX_DIGITS = 400
"""The most digits in a row. The largest double has 309, and Python's time for an integer grows with their square."""
ANY_RATIO_UP_TO = 2**20
"""So many bytes may come from a packed file of any size. It is less than for models, since steps take longer."""
_ALL_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)


def longest_line(variables: int, rows: int) -> int:
    """In bytes: room for hundreds of cuts on each variable, and for each row's products with all variables."""
    return min(2**24 + 2**14 * variables + 64 * variables * rows, 2**28)


def _without_repeats(pairs: list[tuple[str, Any]]) -> Step:
    """Parsers disagree on which of two values counts."""
    found: Step = {}
    for name, value in pairs:
        if name in found:
            raise FlawError(f"the field {quoted(name)} is given twice")
        found[name] = value
    return found


def _refuse_constant(word: str) -> NoReturn:
    raise FlawError(f"{word} is not a finite number")


class Lines:
    """Text that is no line of a proof raises `InputError`, and a number or field that no step may have `FlawError`."""

    def __init__(self, path: Path, longest: int, progress: Callable[[float], None] | None) -> None:
        self._path, self._longest, self._progress = path, longest, progress
        self.number = 0
        """Of the line that was read last."""

    def _unreadable(self, reason: object) -> InputError:
        place = f"line {self.number}: " if self.number else ""
        return InputError(f"cannot read the proof {self._path}: {place}{printable(str(reason))}")

    def _unpacked(self, packed: BinaryIO, size: int) -> gzip.GzipFile:
        """It is measured first, since unpacking all of it takes less time than a few steps."""
        stream = gzip.GzipFile(fileobj=packed, mode="rb")
        while stream.read(PIECE):
            if stream.tell() > max(ANY_RATIO_UP_TO, MAX_RATIO * size):
                advice = "if it really is a proof, unpack it first"
                raise self._unreadable(f"it unpacks to more than {MAX_RATIO} times its size; {advice}")
        stream.seek(0)
        return stream

    def _texts(self) -> Iterator[tuple[bytes, float]]:
        """Each line, and the share of the file that is read with it. A pipe has no share."""
        try:
            with self._path.open("rb") as file:
                is_packed, size = file.peek(2)[:2] == b"\x1f\x8b", os.fstat(file.fileno()).st_size
                source: BinaryIO = file
                if is_packed and not file.seekable():
                    source, size = io.BytesIO(data := file.read()), len(data)
                stream = self._unpacked(source, size) if is_packed else source
                while text := stream.readline(self._longest + 1):
                    self.number += 1
                    if len(text) > self._longest:
                        raise self._unreadable(f"it is longer than {self._longest:,} bytes, the limit for this model")
                    yield text, source.tell() / size if size and source.seekable() else 0.0
        except (OSError, EOFError, zlib.error) as error:
            raise self._unreadable(getattr(error, "strerror", None) or error) from None

    def _parsed(self, text: bytes) -> Step:
        if b"0" * (MAX_DIGITS + 1) in text.translate(_ALL_ZEROS):
            raise FlawError(f"a number has more than {MAX_DIGITS} digits")
        try:
            line = text.decode("utf-8-sig").rstrip("\r\n")
            step = json.loads(line, object_pairs_hook=_without_repeats, parse_constant=_refuse_constant)
        except UnicodeDecodeError:
            raise self._unreadable("it is not UTF-8 text") from None
        except json.JSONDecodeError as error:
            raise self._unreadable(f"it is not JSON at column {error.colno} ({error.msg})") from None
        except RecursionError:
            raise self._unreadable("its brackets are nested too deeply") from None
        if not isinstance(step, dict):
            raise self._unreadable("it is not a JSON object")
        return step

    def steps(self) -> Generator[Step, None, None]:
        for text, share in self._texts():
            yield self._parsed(text)
            if self._progress is not None and share:
                self._progress(share)
