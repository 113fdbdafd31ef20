"""Saving a problem as an LP or MPS file, with its names and every digit. The variables keep their order."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from scip_gtri.errors import InputError
from scip_gtri.formats.lp_writer import expression, signed
from scip_gtri.formats.output import write_atomically
from scip_gtri.problem.constraints import Indicator, OrderedSet, Semicontinuous
from scip_gtri.problem.problem import Problem
from scip_gtri.problem.qcqp import ONE, Box, Row, Terms

_RESERVED = re.compile(
    r"[0-9.$]|[eE][0-9]*$|[eE][0-9]|(?i:(m(in|ax)(imi[sz]e|imum)?|st|s\.t\.?|subject|such|to|that|bounds?|free|inf(inity)?|nan"
    r"|gen(erals?)?|int(egers?)?|bin(ary|aries)?|semis?|sos|end|obj|rhs|marker|quadobjvar)$)"
)
"""Names that a reader would take for a number or a keyword."""


def format_to_write(path: str | os.PathLike[str]) -> str:
    if (extension := Path(path).suffix.lower()[1:]) not in ("lp", "mps"):
        raise InputError(f"cannot write the model to {path}: the name must end in .lp or .mps")
    return extension


def _legal(names: Sequence[str], kind: str) -> list[str]:
    """Distinct names that the format takes. LP has no square brackets, so x[1] becomes x(1), as in Pyomo's files."""

    def mended(name: str) -> str:
        if kind == "lp":
            name = re.sub(r"[^A-Za-z0-9_.,()#@!%&?;~|{}]", "_", name.replace("[", "(").replace("]", ")"))
        name = re.sub(r"[^!-~]|['\"]", "_", name)[:200]
        return f"_{name}" if not name or _RESERVED.match(name) or name[0] == "*" else name

    taken, given, result = {name for name in names if mended(name) == name}, set[str](), []
    for name in names:
        if name not in taken or name in given:
            name, base, copy = mended(name), mended(name), 1
            while name in taken:
                name = f"{base}#{(copy := copy + 1)}"
            taken.add(name)
        given.add(name)
        result.append(name)
    return result


class _File:
    """The parts that both formats have. A row with two sides becomes two, since a range would be rounded."""

    def __init__(self, problem: Problem, kind: str) -> None:
        qcqp, self.problem, self.names = problem.qcqp, problem, _legal(problem.names, kind)
        if any(not isinstance(other, OrderedSet | Semicontinuous | Indicator) for other in problem.others):
            raise InputError(f"the model cannot be written as {kind.upper()}: it has {problem.foreign} constraints")
        rows = [
            (name, Row(qcqp.terms(k), qcqp.lhs[k], qcqp.rhs[k]), None) for k, name in enumerate(problem.row_names, 1)
        ]
        conditional = [(other.name, other.row, other) for other in problem.others if isinstance(other, Indicator)]
        self.rows: list[tuple[Terms, str, float, Indicator | None]] = []
        names = []
        for name, (terms, lhs, rhs), indicator in [*rows, *conditional]:
            sides = [("", "=", rhs)] if lhs == rhs else [("_lower" * bool(rhs < np.inf), ">=", lhs), ("", "<=", rhs)]
            for suffix, relation, side in (side for side in sides if np.isfinite(side[2])):
                names.append(name + suffix)
                self.rows.append((terms, relation, float(side), indicator))
        self.sets = [other for other in problem.others if isinstance(other, OrderedSet)]
        names = _legal([*names, *(other.name for other in self.sets)], kind)
        self.row_names, self.set_names = names[: len(self.rows)], names[len(self.rows) :]
        self.box, self.optional = Box(*np.array(qcqp.box)), []
        for other in problem.others:
            if isinstance(other, Semicontinuous):
                self.box.lower[other.variable], self.box.upper[other.variable] = other.lower, other.upper
                self.optional.append(other.variable)
        left, right, coef = qcqp.terms(0)
        flat, self.offset = right == ONE, problem.sense * qcqp.offset
        self.costs = problem.sense * np.bincount(left[flat], coef[flat], qcqp.size)
        self.products = Terms(left[~flat], right[~flat], problem.sense * coef[~flat])

    def lp(self) -> Iterator[str]:
        names, size = self.names, len(self.names)
        # Every variable is named in the objective, because readers number them as they come.
        objective = Terms(*map(np.append, (np.arange(size), np.full(size, ONE), self.costs), self.products))
        yield "Maximize" if self.problem.maximize else "Minimize"
        yield f" obj: {expression(objective, names, True)}" + (f" {signed(self.offset)}" if self.offset else "")
        yield "Subject To"
        for name, (terms, relation, side, indicator) in zip(self.row_names, self.rows, strict=True):
            condition = "" if indicator is None else f"{names[indicator.switch]} = {int(indicator.value)} -> "
            yield f" {name}: {condition}{expression(terms, names, False)} {relation} {signed(side)}"
        yield "Bounds"
        for name, lower, upper in zip(names, *(end.tolist() for end in self.box), strict=True):
            yield f" {signed(lower)} <= {name} <= {signed(upper)}"
        binary = self.problem.qcqp.binary & ~np.isin(np.arange(size), self.optional)
        kinds = {"Binaries": np.flatnonzero(binary), "Generals": np.flatnonzero(self.problem.qcqp.integer & ~binary)}
        for title, members in (kinds | {"Semi-Continuous": np.array(self.optional, int)}).items():
            yield from [title, *(f" {names[i]}" for i in members)] if len(members) else ()
        yield from ["SOS"] if self.sets else ()
        for name, other in zip(self.set_names, self.sets, strict=True):
            pairs = zip(other.variables, other.weights, strict=True)
            yield f" {name}: S{other.kind}:: " + " ".join(f"{names[i]}:{float(weight)!r}" for i, weight in pairs)
        yield "End"

    def _columns(self) -> Iterator[str]:
        entries = [[("obj", cost)] for cost in self.costs.tolist()]
        for name, ((left, right, coef), *_) in zip(self.row_names, self.rows, strict=True):
            for i, value in zip(left[right == ONE].tolist(), coef[right == ONE].tolist(), strict=True):
                entries[i].append((name, value))
        for name, column, is_integer in zip(self.names, entries, self.problem.qcqp.integer, strict=True):
            yield from ["    MARKER 'MARKER' 'INTORG'"] * int(is_integer)
            yield from (f"    {name} {row} {value + 0.0!r}" for row, value in column)
            yield from ["    MARKER 'MARKER' 'INTEND'"] * int(is_integer)

    def _matrix(self, terms: Terms, factor: float) -> Iterator[str]:
        """Both triangles of the symmetric matrix, times the factor."""
        for i, j, coef in zip(*(part[terms.right != ONE].tolist() for part in terms), strict=True):
            for a, b in {(i, j): None, (j, i): None}:
                yield f"    {self.names[a]} {self.names[b]} {factor * (coef if i == j else coef / 2)!r}"

    def mps(self) -> Iterator[str]:
        names, rows = self.names, list(zip(self.row_names, self.rows, strict=True))
        yield f"NAME {_legal([self.problem.name], 'mps')[0]}"
        yield from ("OBJSENSE", "    MAX" if self.problem.maximize else "    MIN", "ROWS", " N  obj")
        yield from (f" {'ELG'['=<>'.index(relation[0])]}  {name}" for name, (_, relation, _, _) in rows)
        yield from ("COLUMNS", *self._columns(), "RHS")
        yield from [f"    RHS obj {-self.offset!r}"] if self.offset else ()
        yield from (f"    RHS {name} {side!r}" for name, (_, _, side, _) in rows)
        yield "BOUNDS"
        for i, (name, lower, upper) in enumerate(zip(names, *(end.tolist() for end in self.box), strict=True)):
            if self.problem.qcqp.binary[i] and i not in self.optional:
                yield f" BV BOUND {name}"
                continue
            yield f" LO BOUND {name} {lower!r}" if lower > -np.inf else f" MI BOUND {name}"
            kind = "SC" if i in self.optional else "UP"
            yield (
                f" {kind} BOUND {name} {min(upper, 1e30)!r}" if upper < np.inf or kind == "SC" else f" PL BOUND {name}"
            )
        yield from ["SOS"] if self.sets else ()
        for name, other in zip(self.set_names, self.sets, strict=True):
            yield f" S{other.kind} {name}"
            yield from (f"    {names[i]} {float(w)!r}" for i, w in zip(other.variables, other.weights, strict=True))
        yield from ["QMATRIX", *self._matrix(self.products, 2.0)] if len(self.products.coef) else ()
        for name, (terms, *_) in rows:
            yield from [f"QCMATRIX {name}", *self._matrix(terms, 1.0)] if (terms.right != ONE).any() else ()
        conditions = [f" IF {name} {names[row[3].switch]} {int(row[3].value)}" for name, row in rows if row[3]]
        yield from ["INDICATORS", *conditions] if conditions else ()
        yield "ENDATA"


def write_problem(problem: Problem, path: str | os.PathLike[str]) -> None:
    file = _File(problem, kind := format_to_write(path))
    write_atomically(path, "".join(f"{line}\n" for line in (file.lp() if kind == "lp" else file.mps())))
