"""The QPLIB format (qplib.zib.de).

Every listed quadratic entry (i, j, v) stands for v/2 * x_i * x_j, off the diagonal too.
pyqplib is not used: it is GPL-licensed, refuses files that name their variables, and gives no line numbers.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from scip_gtri.errors import InputError
from scip_gtri.formats.description import OBJECTIVE, Description
from scip_gtri.formats.text import LineError, check_declared, numbered_lines, parse_integer, parse_number
from scip_gtri.problem.qcqp import ONE
from scip_gtri.support.messages import quoted

_MAX_COUNT = 2**31 - 2
"""A file may declare at most this many variables or rows, so that their indices fit 32 bits."""


class _Vector(NamedTuple):
    """A default value and its exceptions, expanded only once the declared length has been checked."""

    default: float
    given: dict[int, float]

    def spread(self, length: int, infinity: float = math.inf) -> list[float]:
        values = np.full(length, self.default)
        values[list(self.given)] = list(self.given.values())
        return np.where(np.abs(values) >= infinity, np.copysign(np.inf, values), values).tolist()


class _Lines:
    """Each line holds a known number of fields; what follows them is a comment."""

    def __init__(self, text: str) -> None:
        self.pending = (entry for entry in numbered_lines(text) if entry[1].lstrip()[0] not in "!%#")
        self.following = next(self.pending, None)
        self.line = self.entry_count = 0

    def fields(self, count: int) -> list[str]:
        if self.following is None:
            raise InputError(f"the file is cut short after line {self.line}")
        (self.line, text), self.following = self.following, next(self.pending, None)
        words = text.partition("#")[0].split(None, count)[:count]
        if len(words) < count:
            raise LineError(self.line, f"expected {count} values, found {len(words)}")
        return words

    def value(self, word: str | None = None, infinite: bool = False) -> float:
        return parse_number(word or self.fields(1)[0], self.line, infinite)

    def integer(self, least: int, most: int, word: str | None = None) -> int:
        return parse_integer(word or self.fields(1)[0], self.line, least, most)

    def entries(self, *sizes: int) -> Iterator[tuple[list[int], str]]:
        for _ in range(self.integer(0, 10**10)):
            *indices, last = self.fields(len(sizes) + 1)
            self.entry_count += 1
            yield [self.integer(1, size, word) - 1 for word, size in zip(indices, sizes, strict=True)], last

    def vector(self, size: int, infinite: bool = False) -> _Vector:
        default = self.value(infinite=infinite)
        return _Vector(default, {index: self.value(word, infinite) for (index,), word in self.entries(size)})

    def names(self, size: int) -> dict[int, str]:
        return {index: name for (index,), name in self.entries(size)}


def parse_qplib(text: str, gather: type[Description] = Description) -> Description:
    lines, description = _Lines(text), gather()
    lines.fields(1)
    code = lines.fields(1)[0].upper()
    if len(code) != 3 or code[0] not in "LDCQ" or code[1] not in "CBMIG" or code[2] not in "NBLDCQ":
        raise LineError(lines.line, f"{quoted(code)} is not a QPLIB problem type")
    sense = lines.fields(1)[0].lower()
    if sense not in ("minimize", "minimise", "maximize", "maximise"):
        raise LineError(lines.line, f"expected minimize or maximize, found {quoted(sense)}")
    description.maximize, description.from_qplib = sense.startswith("max"), True
    size, has_rows = lines.integer(1, _MAX_COUNT), code[2] not in "NB"
    count = lines.integer(0, _MAX_COUNT) if has_rows else 0

    for (i, j), word in lines.entries(size, size) if code[0] != "L" else ():
        description.add_term(OBJECTIVE, i, j, description.operand(lines.value(word)) / 2)
    costs = lines.vector(size)
    description.constants[OBJECTIVE] = lines.value()
    for (row, i, j), word in lines.entries(count, size, size) if code[2] in "DCQ" else ():
        description.add_term(row + 1, i, j, description.operand(lines.value(word)) / 2)
    for (row, i), word in lines.entries(count, size) if has_rows else ():
        description.add_term(row + 1, i, ONE, lines.value(word))
    if not (infinity := lines.value(infinite=True)) > 0:
        raise LineError(lines.line, "the value for infinity must be positive")
    lhs, rhs = (lines.vector(count, True) if has_rows else _Vector(0.0, {}) for _ in range(2))
    lower, upper = (_Vector(bound, {}) if code[1] == "B" else lines.vector(size, True) for bound in (0.0, 1.0))
    kinds = lines.vector(size) if code[1] in "MG" else _Vector(float(code[1] != "C"), {})
    if not {kinds.default, *kinds.given.values()} <= {0, 1, 2}:
        raise LineError(lines.line, "a variable's type, here or just above, is not 0, 1 or 2")
    for length in (size, count, size) if has_rows else (size, size):  # starting values
        lines.vector(length)
    names = lines.names(size)
    row_names = lines.names(count) if has_rows or lines.following else {}  # the older layout has no count without rows
    if lines.following:
        raise LineError(lines.following[0], "text after the end of the model")
    check_declared(size, "variables", 2 * lines.entry_count)
    check_declared(count, "rows", lines.entry_count)

    description.add_variables([names.get(i, f"x{i + 1}") for i in range(size)])
    if len(description.index) < size:
        raise InputError("two variables have the same name")
    description.lower, description.upper = (
        side.spread(size, math.inf if code[1] == "B" else infinity) for side in (lower, upper)
    )
    description.integers.update(np.flatnonzero(kinds.spread(size)).tolist())
    description.make_binary(i for i, kind in enumerate(kinds.spread(size)) if kind == 2)
    description.add_terms(OBJECTIVE, np.arange(size), ONE, costs.spread(size))
    description.row_names += [row_names.get(row, f"c{row + 1}") for row in range(count)]
    description.lhs += lhs.spread(count, infinity)
    description.rhs += rhs.spread(count, infinity)
    return description
