"""AMPL's protocol for solvers, which JuMP and Pyomo speak too: read `stub.nl`, write `stub.sol`."""

import os
import re
import shlex
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pyscipopt

from scip_gtri import __version__
from scip_gtri.api.reading import read
from scip_gtri.api.solving import solve
from scip_gtri.errors import InputError, InputWarning
from scip_gtri.formats.output import check_writable, write_atomically
from scip_gtri.formats.text import read_bytes
from scip_gtri.modelling.conflicts import iis
from scip_gtri.modelling.options import from_flat
from scip_gtri.problem.points import distinct
from scip_gtri.result import Result, Status
from scip_gtri.scip.nl_segments import NlFile
from scip_gtri.support.messages import quoted

ENVIRONMENT = "scip_gtri_options"

# As in the table of AMPL's own solvers. Clients take 100 to 199 for optimal, so `inaccurate` counts as a failure.
_CODES = {
    Status.OPTIMAL: (0, "optimal"),
    Status.INFEASIBLE: (200, "infeasible"),
    Status.UNBOUNDED: (350, "unbounded, no solution returned"),
    Status.OTHER_LIMIT: (400, "limit"),
    Status.INTERRUPTED: (401, "interrupted"),
    Status.TIME_LIMIT: (402, "time limit"),
    Status.NODE_LIMIT: (404, "node limit"),
    Status.MEMORY_LIMIT: (410, "memory limit"),
    Status.INFEASIBLE_OR_UNBOUNDED: (450, "infeasible or unbounded"),
    Status.INACCURATE: (500, "inaccurate"),
}
_WITHOUT_SOLUTION = 70
"""Added to the code of a limit."""
_ON_VARIABLES, _ON_ROWS, _ON_OBJECTIVE, _ON_PROBLEM, _REAL = 0, 1, 2, 3, 4
"""ASL's kinds of suffix, and what is added for one with real values."""
_IN_CONFLICT = {"lower": 1, "both": 2, "upper": 3, "row": 4}
_CONFLICT_TABLE = ("1 low at its lower bound", "2 fix at both bounds", "3 upp at its upper bound", "4 mem member")
_OWN_OPTIONS = "iisfind", "solutionstub", "warmstart"


class _Header(NamedTuple):
    """What the answer must repeat. It is text in binary files too."""

    options: list[str]
    tolerance: list[str]
    """Follows the options if the second is 3."""
    variables: int
    rows: int
    objectives: int


def _header(path: Path) -> _Header:
    lines = [line.partition(b"#")[0].decode("ascii", "replace") for line in read_bytes(path).split(b"\n", 2)[:2]]
    try:
        count, *words = lines[0][1:].split()
        options = [str(int(word)) for word in words[: int(count)]]
        tolerance = [repr(float(words[int(count)]))] if options[1:2] == ["3"] else []
        variables, rows, objectives = map(int, lines[1].split()[:3])
    except (ValueError, IndexError):
        raise InputError(f"{path}: not a valid NL file: its header is damaged") from None
    return _Header(options, tolerance, variables, rows, objectives)


def _options(words: Sequence[str]) -> tuple[dict[str, Any], dict[str, str]]:
    """Those of `solve`, and this protocol's own: `key=value` or `key value`, from the environment and the command."""
    try:
        pending = [*shlex.split(re.sub(r"\s+=\s*|=\s+", "=", os.environ.get(ENVIRONMENT, ""))), *words]
    except ValueError as error:
        raise InputError(f"cannot read {ENVIRONMENT}: {str(error).lower()}") from None
    given = {"log": "1"}
    while pending:
        name, equals, value = pending.pop(0).partition("=")
        if not equals and not pending:
            raise InputError(f"the option {quoted(name)} has no value; write key=value")
        given[name] = value if equals else pending.pop(0)
    own = {name: given.pop(name) for name in _OWN_OPTIONS if name in given}
    for name in own.keys() & {"iisfind", "warmstart"}:
        if own[name] not in ("0", "1"):
            raise InputError(f"the option {name} takes 0 or 1, not {quoted(own[name])}")
    return from_flat(given), own


def _suffix(kind: int, name: str, values: Mapping[int, float], table: Sequence[str] = ()) -> list[str]:
    size = sum(len(line) + 1 for line in table) + bool(table)
    head = f"suffix {kind} {len(values)} {len(name) + 1} {size} {len(table)}"
    return [head, name, *table, *(f"{i} {value!r}" for i, value in values.items())] if values else []


class _Answer:
    """The file's variables and rows are the model's, but SCIP lists them in its own way and adds some."""

    def __init__(self, header: _Header, model: pyscipopt.Model) -> None:
        self.header, self.model = header, model
        # SCIP lists variables by type, but numbers them as they were made: the file's first, then its helpers.
        self.variables = sorted(model.getVars(), key=lambda variable: variable.getIndex())[: header.variables]
        names = distinct([constraint.name for constraint in model.getConss(False)])
        kinds = (constraint.getConshdlrName() for constraint in model.getConss(False))
        rows = [name for name, kind in zip(names, kinds, strict=True) if kind in ("linear", "nonlinear")]
        has_objective_row = len(model.getVars()) > header.variables and names[:1] == ["objcons"]
        self.rows = rows[has_objective_row:] if len(rows) == header.rows + has_objective_row else []

    def duals(self, result: Result) -> list[float]:
        with warnings.catch_warnings():  # AMPL always takes them, so nobody has asked
            warnings.simplefilter("ignore", InputWarning)
            duals = result.duals if self.rows else None
        return [] if duals is None else [duals.get(name, 0.0) for name in self.rows]

    def conflict(self, options: Mapping[str, Any]) -> list[str]:
        found = iis(
            self.model, **{name: options[name] for name in ("time_limit", "settings", "log") if name in options}
        )
        sides = {(bound.variable, bound.side) for bound in found.bounds}
        on_variables = {
            i: _IN_CONFLICT["both" if len(own) == 2 else own[0]]
            for i, variable in enumerate(self.variables)
            if (own := [side for side in ("lower", "upper") if (variable.name, side) in sides])
        }
        on_rows = {k: _IN_CONFLICT["row"] for k, name in enumerate(self.rows) if name in found.rows}
        parts = (_ON_VARIABLES, on_variables), (_ON_ROWS, on_rows)
        return [line for kind, values in parts for line in _suffix(kind, "iis", values, _CONFLICT_TABLE)]

    def text(self, result: Result, rank: int = 0, more: Sequence[str] = ()) -> str:
        """With the solution of this rank."""
        header, (code, words), found = self.header, _CODES[result.status], result.solutions[rank : rank + 1]
        values, duals = found[0].solution[self.variables].tolist() if found else [], [] if rank else self.duals(result)
        if 400 <= code < 450:
            code, words = (
                (code, f"{words}, feasible solution") if found else (code + _WITHOUT_SOLUTION, f"{words}, no solution")
            )
        figures = ("objective", found[0].objective if found else None), ("bound", result.bound)
        notes = [f"{name} {value:.12g}" for name, value in figures if value is not None] + [f"{result.nodes} nodes"]
        notes += ["no dual values"] if found and header.rows and not (duals or rank) else []
        lines: list[object] = ["; ".join([f"scip-gtri {__version__}: {words}", *notes]), "", "Options"]
        lines += [len(header.options) + 2 * len(header.tolerance), *header.options]
        lines += [header.rows, len(duals), header.variables, len(values), *header.tolerance]
        lines += [*duals, *values, f"objno 0 {code}", *more]
        if result.bound is not None and header.objectives:
            lines += _suffix(_ON_OBJECTIVE + _REAL, "bestbound", {0: result.bound})
        return "".join(f"{line}\n" for line in lines)


def serve(stub: str, words: Sequence[str]) -> None:
    """Solve `stub.nl` with the options among `words`, and write `stub.sol`."""
    source, target = (Path(f"{stub.removesuffix('.nl')}.{extension}") for extension in ("nl", "sol"))
    (options, own), header = _options(words), _header(source)
    check_writable(target, source)
    if "solutionstub" in own:
        check_writable(f"{own['solutionstub']}1.sol", source)
    if header.objectives > 1:
        raise InputError(f"{source}: it has {header.objectives} objectives; only one can be solved for")
    model = read(source, "nl")
    model.hideOutput()
    answer, more = _Answer(header, model), []
    model.helper_names -= {variable.name for variable in answer.variables}
    if own.get("warmstart") == "1" and (guesses := NlFile(read_bytes(source)).guesses()):
        options["start"] = {answer.variables[i].name: value for i, value in guesses.items()}
    result = solve(model, **options)
    if own.get("iisfind") == "1" and result.status == Status.INFEASIBLE:
        more += answer.conflict(options)
    if "solutionstub" in own:
        for rank in range(len(result.solutions)):
            write_atomically(f"{own['solutionstub']}{rank + 1}.sol", answer.text(result, rank))
        more += _suffix(_ON_PROBLEM, "nsol", {0: len(result.solutions)})
    write_atomically(target, answer.text(result, more=more))
