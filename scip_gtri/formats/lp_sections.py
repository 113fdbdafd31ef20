"""Cutting an LP or PIP file into its sections, so that no line is ever skipped in silence."""

import difflib
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from scip_gtri.errors import InputError
from scip_gtri.formats.text import LineError, numbered_lines
from scip_gtri.support.messages import quoted, warn

_SPELLINGS = {
    "Minimize": ("minimize", "minimise", "minimum", "min"),
    "Maximize": ("maximize", "maximise", "maximum", "max"),
    "Subject To": ("subject to", "such that", "s.t.", "s.t", "st.", "st", "subjectto", "suchthat"),
    "Lazy Constraints": ("lazy constraints", "delayed rows"),
    "User Cuts": ("user cuts", "model cuts"),
    "Bounds": ("bounds", "bound"),
    "General Constraints": ("general constraints", "general constraint", "gencons", "g.c."),
    "PWLObj": ("pwlobj",),
    "PWL": ("pwl",),
    "unsupported": ("scenario",),
    "Generals": ("generals", "general", "gens", "gen", "integers", "integer", "ints", "int"),
    "Binaries": ("binaries", "binary", "bins", "bin"),
    "Semi-Continuous": ("semi-continuous", "semi continuous", "semicontinuous", "semis", "semi", "s.c."),
    "Semi Integers": ("semi integers", "semi integer", "semi-integers", "semi-integer", "s.i."),
    "Partial Integers": ("partial integers", "partial integer", "p.i."),
    "SOS": ("sos",),
    "End": ("end",),
}
_KINDS = {spelling: kind for kind, spellings in _SPELLINGS.items() for spelling in spellings}
_WORDS = "|".join(re.escape(spelling).replace(r"\ ", r"[ \t]+") for spelling in sorted(_KINDS, key=len, reverse=True))
_STARTS = "".join(f"[{''.join(sorted({re.escape(word[at]) for word in _KINDS}))}]" for at in range(2))
_HEADING = re.compile(rf"\n([ \t\f]*+)(?={_STARTS})({_WORDS})(?::(?=[ \t]*$)|(?=\s|$))(.*)", re.I | re.A | re.M)
_BLOCK_COMMENT = re.compile(
    r"\n[ \t]*+\\\*(?!.*\*\\).*+"  # a line that opens a block and does not close it
    r"(?:\n(?![ \t]*+\\\*|.*\*\\[ \t]*$).*+)*+"
    r"\n(?![ \t]*+\\).*\*\\[ \t]*$",
    re.MULTILINE,
)
SENSES = ("Minimize", "Maximize")
LISTS = ("Generals", "Binaries", "Semi-Continuous", "Semi Integers", "Partial Integers")
_RARE_SPELLINGS = ("gens", "ints", "bins", "pwl")
_ONLY_A_LABEL = re.compile(r"\s*+(?:[^\s:]++:\s*+)?")
_RELATION = re.compile(r"[<>\u2264\u2265]")
_MAX_SECTIONS, _MAX_TITLE_LINES = 100, 1000
"""A file may have at most this many sections and this many title lines, respectively."""


class Section(NamedTuple):
    kind: str
    line: int
    """The number of the line on which `text` starts."""
    text: str


class _Heading(NamedTuple):
    """A line that starts with a section word."""

    start: int
    word_end: int
    kind: str
    word: str
    rest: str
    indented: bool


def near_section_word(text: str) -> str:
    """The section word that `text` may be a misspelling of, or nothing."""
    words = [word for word in _KINDS if len(word) > 4 and _KINDS[word] not in ("unsupported", "General Constraints")]
    match = difflib.get_close_matches(text[:30].strip().lower(), words, n=1, cutoff=0.75)
    return _KINDS[match[0]] if match else ""


def unknown_section(line: int, text: str) -> LineError:
    nearest = near_section_word(text)
    return LineError(
        line, f"unknown section word {quoted(text.strip())}" + (f"; did you mean {nearest}?" if nearest else "")
    )


def _without_comments(text: str) -> str:
    """Each line stays where it was. A block runs from `\\*` to `*\\`; one never closed is an ordinary comment."""
    if "\\" not in text:
        return text
    end = text.find("\n", text.rfind("\\")) + 1 or len(text)  # most files have comments only at the top
    head = _BLOCK_COMMENT.sub(lambda block: "\n" * block[0].count("\n"), text[:end])
    return re.sub(r"\\.*", "", head) + text[end:]


def _headings(text: str) -> Iterator[_Heading]:
    for match in _HEADING.finditer(text):
        kind = _KINDS[" ".join(match[2].lower().split())]
        yield _Heading(match.start(), match.start(3), kind, match[2], match[3].strip(), bool(match[1]))


def _title(text: str, end: int) -> list[tuple[int, str]]:
    return list(itertools.islice(numbered_lines(text[:end], 0), _MAX_TITLE_LINES + 1))


def _first_heading(text: str) -> _Heading:
    """Where the model begins. A title may stand above it, even one that starts with "Max"."""
    first = None
    for heading in itertools.islice(_headings(text), _MAX_TITLE_LINES):
        if heading.kind in SENSES and not heading.rest:
            return heading if first is None or ":" not in first.rest else first
        if heading.kind in SENSES:
            first = first or heading
        elif not heading.rest or heading.kind == "Subject To":
            if first is None and (above := _title(text, heading.start)):
                number, line = next((entry for entry in above if near_section_word(entry[1].split()[0])), above[0])
                raise unknown_section(number, line.split(None, 1)[0])
            return first or heading
    if first is None:
        raise InputError("it holds no model: no line says Minimize or Maximize")
    return first


def _is_name(heading: _Heading, text: str, start: int, previous: str) -> bool:
    """Whether a section word at the start of a line is really a variable or a row, such as `end` or `bin`."""
    word, rest = heading.word, heading.rest
    if len(word.split()) > 1:
        return False
    if (
        rest[:1] in tuple(":<>=*^")
        or (rest[:1] in ("+", "-") and heading.kind == previous == "Subject To")
        or rest.lower() == "free"
        or text[max(start, heading.start - 1000) : heading.start].rstrip().endswith(tuple("+-*"))
    ):
        return True
    is_rare = word.lower() in _RARE_SPELLINGS
    opens_objective = previous in SENSES and bool(_ONLY_A_LABEL.fullmatch(text, start, heading.start))
    if not (rest or is_rare or (heading.indented and (previous in LISTS or opens_objective))):
        return False
    end = len(text) if is_rare or opens_objective else heading.start
    uses = re.compile(rf"{re.escape(word)}(?![^\s+\-*^<>=\]])").finditer(text, start, end)
    before = (text[text.rfind("\n", 0, use.start()) + 1 : use.start()][-100:] for use in itertools.islice(uses, 1000))
    return any(re.search(r"(?:[-+*:\[]|[0-9]\s)\s*$", line) for line in before)


def _check_beginning(text: str, start: int) -> None:
    title = _title(text, start)
    for count, (number, line) in enumerate(title):
        if _RELATION.search(line) or near_section_word(line) or count == _MAX_TITLE_LINES:
            raise LineError(number, f"{quoted(line.strip())} stands before the objective, where only a title may")
    if title:
        warn(f"line {title[0][0]}: the text above the objective was taken for a title and skipped")


def _check_end(last: Section) -> None:
    if last.kind != "End":
        warn("End is missing, so the file may be cut short")
    elif relation := re.search(r"[<>=\u2264\u2265]", last.text):
        number, line = next(numbered_lines(last.text[(start := last.text.rfind("\n", 0, relation.start()) + 1) :]))
        number += last.line - 1 + last.text.count("\n", 0, start)
        raise LineError(number, f"{quoted(line.strip())} stands after End and would be lost")
    elif rest := next(numbered_lines(last.text, last.line), None):
        warn(f"line {rest[0]}: the text after End was skipped")


def split_sections(text: str) -> list[Section]:
    text = _without_comments("\n" + text)
    opening = [line for _, line in itertools.islice(numbered_lines(text), 200)]
    if any(re.match(r"\s*(?:max|min)\w{0,6}\s*:", line, re.IGNORECASE) for line in opening[:20]) and any(
        line.endswith(";") for line in opening
    ):
        raise InputError("this is lp_solve syntax, not CPLEX LP; convert it, for example with lp_solve's -wfmps option")
    first = _first_heading(text)
    _check_beginning(text, first.start)

    found: list[tuple[_Heading, int]] = []
    names: set[str] = set()
    for heading in itertools.dropwhile(lambda heading: heading.start < first.start, _headings(text)):
        previous, number = found[-1] if found else (first._replace(word_end=0), 0)
        if found and (
            (heading.word in names and (heading.rest or heading.indented))
            or _is_name(heading, text, first.word_end, previous.kind)
        ):
            names.add(heading.word)
            continue
        number += text.count("\n", previous.word_end, heading.word_end)
        shown = quoted(f"{heading.word} {heading.rest[:50]}".strip())
        if heading.kind == "unsupported" or heading.rest.lower().startswith("multi-objectives"):
            raise LineError(number, f"the section {shown} is not supported")
        if found and (heading.kind in SENSES or previous.kind == "End" or len(found) >= _MAX_SECTIONS):
            raise LineError(number, f"{shown} cannot follow the section {previous.kind}")
        if heading.kind == "Lazy Constraints" and heading.rest.isdecimal():  # Gurobi's level, not a coefficient
            heading = heading._replace(word_end=text.index(heading.rest, heading.word_end) + len(heading.rest))
        found.append((heading, number))
    ends = [heading.start for heading, _ in found[1:]] + [len(text)]
    sections = [
        Section(heading.kind, number, text[heading.word_end : end])
        for (heading, number), end in zip(found, ends, strict=True)
    ]
    _check_end(sections[-1])
    return sections
