"""Reading a model file, whatever it is called."""

import os
import re
from pathlib import Path

from scip_gtri.errors import InputError
from scip_gtri.formats.boxqp import parse_boxqp
from scip_gtri.formats.description import build_model
from scip_gtri.formats.lp import parse_lp
from scip_gtri.formats.mps import checked_mps
from scip_gtri.formats.pip import parse_pip
from scip_gtri.formats.qplib import parse_qplib
from scip_gtri.formats.text import decode, printable, read_bytes
from scip_gtri.formats.through_scip import read_through_scip
from scip_gtri.model import Model

EXTENSIONS = ("lp", "mps", "qps", "pip", "cip", "nl", "osil", "qplib", "in")

_PARSERS = {"lp": parse_lp, "pip": parse_pip, "qplib": parse_qplib, "in": parse_boxqp}
_SIGNATURES = {
    "nl": r"\Ag[0-9]+ +[0-9]",
    "osil": r"<osil\b",
    "cip": r"\ASTATISTICS\b",
    "mps": r"(?i)^ROWS[ \t]*\n(?:\*.*\n|[ \t]*\n)*[ \t]+[NELG][ \t]",
    "qplib": r"^[ \t]*[LDCQ][CBMIG][NBLDCQ]\b.*\n[ \t]*(?i:m(?:in|ax)imi[sz]e)\b.*\n[ \t]*[0-9]+[ \t]*(?:[#!%].*)?$",
    "in": r"\A\s*[0-9]+[ \t]*\n[-+0-9.eE\s]+\Z",
}


def split_name(path: Path) -> tuple[str, str]:
    """A file's name without its extensions, and the format that they name, if any."""
    name = path.name[:-3] if path.name.lower().endswith(".gz") else path.name
    stem, _, extension = name.rpartition(".")
    return (stem, extension.lower()) if stem and extension.lower() in EXTENSIONS else (name, "")


def _format_of(text: str, extension: str) -> str:
    """The content decides where it is unmistakable, and otherwise the extension."""
    found = (kind for kind, signature in _SIGNATURES.items() if re.search(signature, text[:20_000], re.MULTILINE))
    return next(found, {"qps": "mps", "": "lp"}.get(extension, extension))


def _parse(data: bytes, path: Path) -> Model:
    name, extension = split_name(path)
    if re.match(rb"b[0-9]+ +[0-9]", data):
        return read_through_scip(data, "nl", path)
    text = decode(data)
    if not text.strip():
        raise InputError("it holds no model: the file is empty")
    kind = _format_of(text, extension)
    if kind in _PARSERS:
        return build_model(_PARSERS[kind](text), printable(name))
    if kind == "mps":
        text = checked_mps(text)
    elif kind == "cip" and not re.search(r"^END\s*$", text[-2000:], re.MULTILINE):
        raise InputError("END is missing, so the file may be cut short")
    return read_through_scip(text.rstrip().encode() + b"\n", kind, path)


def read(path: str | os.PathLike[str]) -> Model:
    """Read an LP, MPS, PIP, CIP, NL, OSiL, QPLIB or BoxQP file, gzipped or not.

    Raises `InputError` with the cause and, where there is one, the line. Doubts are `InputWarning`s.
    """
    data = read_bytes(path)
    try:
        return _parse(data, Path(path))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
