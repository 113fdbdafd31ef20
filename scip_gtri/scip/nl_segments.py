"""Where the segments of an NL file lie, in its text form and in its binary one. See Gay, "Writing .nl Files"."""

import re
import struct
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

_HEADER_LINES = 10
_REAL = 4
"""The bit in a suffix's kind which says that its values are real numbers, not integers."""
_FIELDS = dict(zip("CLOVFSGJdxkKbr", (1, 1, 2, 3, 3, 2, 2, 2, 1, 1, 1, 1, 0, 0), strict=True))
"""How many integers follow the letter that opens a segment."""
_TOKENS = {"n": "d", "s": "h", "l": "i", "v": "i", "o": "i", "f": "ii"}
"""What follows each letter of a binary expression, as `struct` calls it."""
_COUNTED = {11, 12, 54, 59, 60, 61, 64, 70, 71, 74, 75}
"""The operators that say how many arguments they have."""
_BOUND_BYTES = dict(zip(b"012345", (16, 8, 8, 0, 8, 8), strict=True))


class Segment(NamedTuple):
    letter: str
    numbers: tuple[int, ...]
    name: str
    """The name of a suffix or a function."""
    body: bytes
    whole: bytes


class NlFile:
    """Its methods raise one of `errors` if the file is malformed."""

    errors = (ValueError, LookupError, struct.error)

    def __init__(self, content: bytes) -> None:
        *lines, self._rest = content.split(b"\n", _HEADER_LINES)
        self.header, self._is_binary = content[: len(content) - len(self._rest)], content.startswith(b"b")
        counts = [[*map(int, line.partition(b"#")[0].split()), 0, 0, 0] for line in lines[1:]]
        self.variables, self.rows, self.objectives, _, _, self.logical_rows = counts[0][:6]
        self.nonlinear_rows = counts[1][0]
        self.row_terms, self.objective_terms = counts[6][:2]
        self._order = {1: "<", 2: ">"}.get(counts[4][2], "=")

    def segments(self) -> list[Segment]:
        return list(self._binary_segments() if self._is_binary else self._text_segments())

    def _text_segments(self) -> Iterator[Segment]:
        starts = [found.start() for found in re.finditer(f"(?m)^[{''.join(_FIELDS)}]".encode(), self._rest)]
        if self._rest[: starts[0]].strip():
            raise ValueError("no segment follows the header")
        for start, end in pairwise([*starts, len(self._rest)]):
            first, _, body = (segment_bytes := self._rest[start:end]).partition(b"\n")
            letter, words = chr(first[0]), first[1:].partition(b"#")[0].split()
            numbers = tuple(int(words[i]) for i in range(_FIELDS[letter]))
            name = words[len(numbers)].decode(errors="replace") if letter in "FS" else ""
            yield Segment(letter, numbers, name, body, segment_bytes)

    def _unpack(self, form: str, at: int) -> tuple[tuple[Any, ...], int]:
        return struct.unpack_from(self._order + form, self._rest, at), at + struct.calcsize(self._order + form)

    def _string(self, at: int) -> tuple[str, int]:
        (length,), at = self._unpack("I", at)
        return self._rest[at : at + length].decode(errors="replace"), at + length

    def _binary_segments(self) -> Iterator[Segment]:
        start = 0
        while start < len(self._rest):
            letter = chr(self._rest[start])
            numbers, at = self._unpack("I" * _FIELDS[letter], start + 1)
            name, at = self._string(at) if letter in "FS" else ("", at)
            if (end := self._end_of_body(letter, numbers, at)) > len(self._rest):
                raise ValueError("the last segment is cut short")
            yield Segment(letter, numbers, name, self._rest[at:end], self._rest[start:end])
            start = end

    def _end_of_body(self, letter: str, numbers: tuple[int, ...], at: int) -> int:
        if letter in "br":
            for _ in range(self.variables if letter == "b" else self.rows):
                at += 1 + _BOUND_BYTES[self._rest[at]]
        elif letter in "kK":
            at += 4 * numbers[0]
        elif letter in "dx":
            at += 12 * numbers[0]
        elif letter in "VSGJ":
            at += (8 if letter == "S" and not numbers[0] & _REAL else 12) * numbers[1]
        while letter in "CLOV" and at < len(self._rest) and (token := chr(self._rest[at])) not in _FIELDS:
            values, at = self._string(at + 1) if token == "h" else self._unpack(_TOKENS[token], at + 1)
            at += 4 * (token == "o" and values[0] in _COUNTED)
        return at

    def is_zero(self, expression: bytes) -> bool:
        if expression[:1] not in (b"n", b"s", b"l"):
            return False
        if self._is_binary:
            return not struct.unpack_from(self._order + _TOKENS[chr(expression[0])], expression, 1)[0]
        return not float(expression[1:].partition(b"#")[0])

    def values_of(self, suffix: Segment) -> dict[int, float]:
        if self._is_binary:
            return dict(struct.iter_unpack(self._order + ("id" if suffix.numbers[0] & _REAL else "ii"), suffix.body))
        lines = [line.split() for line in suffix.body.splitlines()]
        if len(lines) != suffix.numbers[1]:
            raise ValueError("a suffix has another count of values than it says")
        return {int(words[0]): float(words[1]) for words in lines}

    def guesses(self) -> dict[int, float]:
        """The variables' initial values."""
        found = (segment for segment in self.segments() if segment.letter == "x")
        as_suffixes = (segment._replace(numbers=(_REAL, segment.numbers[0])) for segment in found)
        return {i: value for segment in as_suffixes for i, value in self.values_of(segment).items()}

    def variable_suffix(self, name: str, values: Mapping[int, int]) -> bytes:
        """A segment, in this file's form."""
        if not values:
            return b""
        if not self._is_binary:
            return "".join([f"S0 {len(values)} {name}\n", *(f"{i} {value}\n" for i, value in values.items())]).encode()
        pairs = (struct.pack(f"{self._order}ii", *pair) for pair in values.items())
        return b"".join([b"S", struct.pack(f"{self._order}iii", 0, len(values), len(name)), name.encode(), *pairs])
