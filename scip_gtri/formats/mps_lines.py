"""Cutting an MPS file into its sections, and their lines into fields."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from scip_gtri.errors import InputError
from scip_gtri.formats.text import LineError, numbered_lines

Record = tuple[int, list[str], str]
"""A line's number, its fields and its text."""

_HEADING = re.compile(r"\n(?!(?i:MAX|MIN))[^\s*].*")
_FIELDS = re.compile(r" (.{2}) (.{8})  (.{8})  (.{12})   (.{8})  (.{12})")
_FIELDS_TO_A_LONG_VALUE = re.compile(r" (.{2}) (.{8})  (.{8})  ( *\S+)")
_WIDTH = 61
"""The fields of the fixed format end at this column."""
_NEVER_FIXED = ("OBJSENSE", "OBJSENS", "OBJNAME", "GENCONS", "PWLOBJ")


class NotFixedError(LineError):
    """A line is not in the fixed format."""


class Section(NamedTuple):
    line: int
    word: str
    rest: str
    """What follows the word on its line."""
    body: str


def sections(text: str) -> Iterator[Section]:
    """All but ENDATA. The first has no word, and holds the comments above the first heading."""
    text, line, word, rest, start = "\n" + text, 0, "", "", 0
    for heading in _HEADING.finditer(text):
        yield Section(line, word, rest, text[start : heading.start()])
        line, start = line + text.count("\n", start, heading.end()), heading.end()
        word, rest, *_ = *heading[0].strip().split(None, 1), ""
        if word.upper() == "ENDATA":
            for number, _, _ in records(Section(line, word, rest, text[start:])):
                raise LineError(number, "text after ENDATA would be lost")
            return
    if word:
        yield Section(line, word, rest, text[start:])
    raise InputError("ENDATA is missing, so the file may be cut short" if word else "it holds no model")


def _fixed_fields(line: str, number: int) -> list[str]:
    """The fields by their columns. A space in a name becomes `_`, as in SCIP."""
    kept = line[:_WIDTH] if len(line) <= 80 and not line[_WIDTH:72].strip() else line  # cards were numbered from 73
    for column in (14, 39):
        kept = kept[:column] if kept[column : column + 1] == "$" else kept
    if not (match := _FIELDS.fullmatch(kept.ljust(_WIDTH)) or _FIELDS_TO_A_LONG_VALUE.fullmatch(kept)):
        raise NotFixedError(number, "the fields do not stand in the columns of the fixed format")
    return [field.strip().replace(" ", "_") for field in match.groups() if not field.isspace()]


def records(section: Section, fixed: bool = False) -> Iterator[Record]:
    fixed = fixed and section.word.upper() not in _NEVER_FIXED
    for number, line in numbered_lines(section.body, section.line):
        if line[0] != "*":
            words = _fixed_fields(line, number) if fixed and "'MARKER'" not in line else line.split()
            if words:
                yield number, words, line
