"""Files as people save them: packed or not, in any Unicode encoding, with any line ends."""

import codecs
import contextlib
import io
import math
import os
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from scip_gtri.errors import InputError
from scip_gtri.formats.packing import PIECE, packing_of, refuse_archives, unpacked
from scip_gtri.support.messages import quoted, warn

MAX_BYTES = 512 * 1024**2
"""A file may hold at most this many bytes, before and after unpacking."""
MAX_UNMENTIONED = 100_000
"""A file may declare at most this many more variables or rows than it can mention, as each costs memory."""
STANDARD_INPUT = "-"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_INFINITE = re.compile(r"[+-]?inf(?:inity)?", re.IGNORECASE)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u2060\u00ad"))
_LOOKALIKES = {ord(dash): "-" for dash in "\u2212\u2010\u2011\u2012\u2013\u2014"} | {
    ord(space): " " for space in "\u00a0\u2002\u2003\u2007\u2009\u202f\u3000"
}


class LineError(InputError):
    def __init__(self, line: int, message: str) -> None:
        super().__init__(f"line {line}: {message}")
        self.line = line


def shown_name(path: str | os.PathLike[str]) -> str:
    return "standard input" if os.fspath(path) == STANDARD_INPUT else os.fspath(path)


@contextlib.contextmanager
def refusing_when_memory_ends(name: str) -> Iterator[None]:
    try:
        yield
    except MemoryError as error:
        error.__traceback__ = None  # its frames hold what was read, and the message needs a little room
        raise InputError(f"there is not enough memory to read {name}") from None


def _check_size(size: int, name: str) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{name} holds more than {MAX_BYTES // 1024**2} MiB, the limit for one file after unpacking")


def _joined(pieces: Iterable[bytes], name: str) -> bytes:
    content = io.BytesIO()
    for piece in pieces:
        _check_size(content.tell() + len(piece), name)
        content.write(piece)
    return content.getvalue()


def _stored(path: str | os.PathLike[str], name: str) -> Iterator[bytes]:
    try:
        if os.fspath(path) != STANDARD_INPUT:
            _check_size(Path(path).stat().st_size, name)
            with Path(path).open("rb") as stream:
                yield from iter(lambda: stream.read(PIECE), b"")
        elif hasattr(sys.stdin, "buffer"):
            yield from iter(lambda: sys.stdin.buffer.read(PIECE), b"")
        else:
            raise InputError("cannot read standard input: it is closed")
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror or error}") from None


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """The content of a file, or of standard input for "-", unpacked if need be."""
    name = shown_name(path)
    with refusing_when_memory_ends(name):
        data = _joined(_stored(path, name), name)
        if packing_of(data):
            data = _joined(unpacked(data, name), name)
    refuse_archives(data, name)
    return data


def decode(data: bytes) -> str:
    """Text with Unix line ends, plain spaces and plain minus signs."""
    if b"\0" * 8 in data[:PIECE]:
        raise InputError("it holds no model: it is not text")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:4]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding or b"\0" in data:
            raise InputError(
                f"it holds no model: it is not text (byte {error.start} is not valid {encoding or 'UTF-8'})"
            ) from None
        try:
            text = data.decode("cp1252")
        except UnicodeDecodeError:
            text = data.decode("latin-1")
        warn("the file is not UTF-8 and was read as Western European text; check names with accents")
    if "\0" in text:
        raise InputError("it holds no model: it is not text")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\x1a", "")
    if not text.isascii():
        text = (
            text.translate(_INVISIBLE | _LOOKALIKES)
            .replace("\u2028", "\n")
            .replace("\u2029", "\n")
            .replace("\x85", "\n")
        )
    return text


def read_text(path: str | os.PathLike[str]) -> str:
    data = read_bytes(path)
    with refusing_when_memory_ends(shown_name(path)):
        try:
            return decode(data)
        except InputError:
            raise InputError(f"{shown_name(path)} is not a text file") from None


def read_lines(path: str | os.PathLike[str]) -> list[str]:
    with refusing_when_memory_ends(shown_name(path)):
        return read_text(path).split("\n")


def numbered_lines(text: str, number: int = 1) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, without trailing spaces. Only a few are in memory at a time."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**16) + 1 or len(text)
        if not (block := text[start:end]).isspace():
            yield from [entry for entry in enumerate(map(str.rstrip, block.split("\n")), number) if entry[1]]
        start, number = end, number + block.count("\n")


def check_declared(count: int, what: str, mentions: int) -> None:
    """Refuse a count that the file's content does not bear out, before any memory is spent on it."""
    if count > mentions + MAX_UNMENTIONED:
        raise InputError(
            f"it declares {count:,} {what} but can mention at most {mentions:,}; "
            f"the limit is {MAX_UNMENTIONED:,} more than that"
        )


def not_a_number(word: str) -> str:
    if re.fullmatch(r"[+-]?[0-9.]*[0-9],[0-9.,]+(?:[eE][+-]?[0-9]+)?", word):
        return f"{quoted(word)} has a decimal comma; write numbers with a point and without separators"
    return f"{quoted(word)} is not a number"


def is_number(word: str) -> bool:
    return bool(_NUMBER.fullmatch(word) or _INFINITE.fullmatch(word))


def parse_number(word: str, line: int, infinite: bool = False) -> float:
    """A decimal number, also with Fortran's D for E, or an infinity where one is allowed."""
    try:
        value = float(word)
    except ValueError:
        if not _NUMBER.fullmatch(plain := word.upper().replace("D", "E")):
            raise LineError(line, not_a_number(word)) from None
        value = float(plain)
    if "_" in word or not word.isascii() or math.isnan(value):
        raise LineError(line, not_a_number(word))
    if math.isinf(value) and not infinite:
        raise LineError(line, not_a_number(word) if _INFINITE.fullmatch(word) else f"{quoted(word)} is too large")
    return value


def parse_integer(word: str, line: int, least: int, most: int) -> int:
    if not (word.isascii() and word.isdecimal() and len(word) < 12 and least <= int(word) <= most):
        raise LineError(line, f"expected a whole number from {least} to {most}, found {quoted(word)}")
    return int(word)
