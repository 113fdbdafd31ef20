"""Solution files in SCIP's `.sol` format: a name and a value on each line, zero where a name is missing."""

import os
import re
from collections.abc import Mapping

from scip_gtri.errors import InputError
from scip_gtri.formats.output import write_atomically
from scip_gtri.formats.text import LineError, numbered_lines, parse_number, read_text, shown_name
from scip_gtri.support.messages import quoted

_HEADER = re.compile(
    r"\s*(?:#|$|=obj=|solution status:|objective value:|log started|variable name|all other variables)", re.IGNORECASE
)


def write_solution(path: str | os.PathLike[str], status: str, objective: float, values: Mapping[str, float]) -> None:
    lines = [f"solution status: {status}", f"objective value: {objective!r}"]
    lines += [f"{name:<32} {value!r}" for name, value in values.items()]
    write_atomically(path, "\n".join(lines) + "\n")


def read_solution(path: str | os.PathLike[str]) -> dict[str, float]:
    values: dict[str, float] = {}
    text = read_text(path)
    try:
        for number, line in numbered_lines(text):
            if _HEADER.match(line):
                continue
            words = line.partition("(obj:")[0].rsplit(None, 1)
            if len(words) != 2 or line.startswith("no solution available"):
                raise LineError(number, f"expected a variable's name and its value, found {quoted(line.strip())}")
            name = words[0].strip()
            if name in values:
                raise LineError(number, f"{quoted(name)} has two values")
            values[name] = parse_number(words[1], number)
    except InputError as error:
        raise InputError(f"{shown_name(path)}: {error}") from None
    if not text or text.isspace():
        raise InputError(f"{shown_name(path)}: it holds no solution: the file is empty")
    return values
