"""What a model file holds, whatever it is called."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from scip_gtri.errors import InputError
from scip_gtri.formats import packing
from scip_gtri.formats.assembly import problem_of
from scip_gtri.formats.boxqp import parse_boxqp
from scip_gtri.formats.description import Description
from scip_gtri.formats.lp import parse_lp
from scip_gtri.formats.maxcut import parse_maxcut
from scip_gtri.formats.mps import parse_mps
from scip_gtri.formats.pip import parse_pip
from scip_gtri.formats.qplib import parse_qplib
from scip_gtri.formats.text import STANDARD_INPUT, check_declared, decode
from scip_gtri.problem.problem import Problem
from scip_gtri.support.messages import printable, quoted

FORMATS = ("lp", "mps", "pip", "cip", "nl", "osil", "qplib", "boxqp", "maxcut")
EXTENSIONS = {kind: kind for kind in FORMATS} | {
    "rlp": "lp",
    "qps": "mps",
    "rew": "mps",
    "in": "boxqp",
    **dict.fromkeys(("mc", "rudy", "gset"), "maxcut"),
}

_PARSERS: dict[str, Callable[[str, type[Description]], Description]] = {
    "lp": parse_lp,
    "mps": parse_mps,
    "pip": parse_pip,
    "qplib": parse_qplib,
    "boxqp": parse_boxqp,
    "maxcut": parse_maxcut,
}
_SIGNATURES = {
    "nl": r"\Ag[0-9]+ +[0-9]",
    "osil": r"<osil\b",
    "cip": r"\ASTATISTICS\b",
    "mps": r"(?i)^ROWS[ \t]*\n(?:\*.*\n|[ \t]*\n)*+[ \t]+[NELG][ \t]",
    "qplib": r"^[ \t]*[LDCQ][CBMIG][NBLDCQ]\b.*\n[ \t]*(?i:m(?:in|ax)imi[sz]e)\b.*\n[ \t]*[0-9]+(?:[ \t]*(?:[#!%].*)?|[ \t]+#?[A-Za-z ]+)$",  # noqa: E501
    "boxqp": r"\A\s*[0-9]+[ \t]*\n[-+0-9.eE\s]+\Z",
}
_EDGE_LIST = re.compile(r"(?:\s*+[#%].*\n)*+\s*+[0-9]+[ \t]+[0-9]+[ \t]*\n\s*+[0-9]+[ \t]+[0-9]+[ \t]+[-+.0-9]")
_HEAD = 20_000
"""The format is recognised from this many characters at the start of a file."""


class ForScip(NamedTuple):
    """A file that only SCIP's readers understand."""

    content: bytes
    extension: str


def split_name(path: Path) -> tuple[str, str]:
    """A file's name without its extensions, and the one that names a format, if any."""
    name = path.stem if path.suffix.lower() in packing.SUFFIXES else path.name
    stem, _, extension = name.rpartition(".")
    return (stem, extension.lower()) if stem and extension.lower() in EXTENSIONS else (name, "")


def format_named(word: object) -> str:
    """A format, given by its name or by one of its extensions."""
    if not isinstance(word, str) or word.lower() not in EXTENSIONS:
        raise InputError(f"{quoted(str(word))} is not a format; choose from {', '.join(FORMATS)}")
    return EXTENSIONS[word.lower()]


def _format_of(head: str, extension: str) -> str:
    """The content decides where it is unmistakable, and otherwise the extension."""
    found = (kind for kind, signature in _SIGNATURES.items() if re.search(signature, head, re.MULTILINE))
    return next(found, EXTENSIONS.get(extension, ""))


def _for_scip(content: bytes, kind: str) -> ForScip:
    """Check the declared sizes first, since SCIP's readers set memory aside for whatever a file declares."""
    if kind == "nl":
        header = re.sub(rb"#.*", b"", b"\n".join(content[:_HEAD].split(b"\n")[1:10]))
        counts = re.findall(rb"[0-9]{1,18}", header)
    else:
        counts = re.findall(rb"numberOf\w{1,30}\s*=\s*[\"']\s*([0-9]{1,18})", content) if kind == "osil" else []
    check_declared(max(map(int, counts), default=0), "variables, rows or entries", len(content))
    if kind == "cip" and not re.search(rb"^END\s*$", content[-2000:], re.MULTILINE):
        raise InputError("END is missing, so the file may be cut short")
    return ForScip(content, kind)


def describe(
    data: bytes, path: Path, kind: str | None = None, gather: type[Description] = Description
) -> Description | ForScip:
    """Read a file's content. `kind`, one of `FORMATS`, overrules the format that content and extension suggest."""
    if kind in (None, "nl") and re.match(rb"b[0-9]+ +[0-9]", data):
        return _for_scip(data, "nl")
    text = decode(data)
    if not text or text.isspace():
        raise InputError("it holds no model: the file is empty")
    kind = kind or _format_of(text[:_HEAD], split_name(path)[1])
    if not kind:
        return parse_maxcut(text, gather, guessed=True) if _EDGE_LIST.match(text[:_HEAD]) else parse_lp(text, gather)
    if kind in _PARSERS:
        return _PARSERS[kind](text, gather)
    return _for_scip(text.rstrip().encode() + b"\n", kind)


def parse(data: bytes, path: Path, kind: str | None = None) -> Problem | ForScip:
    if isinstance(content := describe(data, path, kind), ForScip):
        return content
    return problem_of(content, "stdin" if str(path) == STANDARD_INPUT else printable(split_name(path)[0]))
