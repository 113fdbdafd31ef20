"""AMPL's protocol for solvers, which JuMP and Pyomo speak too: read `stub.nl`, write `stub.sol`."""

import os
import re
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from scip_gtri import __version__
from scip_gtri.api.reading import read
from scip_gtri.api.solving import solve
from scip_gtri.errors import InputError
from scip_gtri.formats.output import check_writable, write_atomically
from scip_gtri.formats.text import read_bytes
from scip_gtri.modelling.options import from_flat
from scip_gtri.result import Result, Status
from scip_gtri.support.messages import quoted

ENVIRONMENT = "scip_gtri_options"

# Clients take 100 to 199 for optimal, so `inaccurate` counts as a failure.
_CODES = {
    Status.OPTIMAL: 0,
    Status.INFEASIBLE: 200,
    Status.UNBOUNDED: 300,
    Status.OTHER_LIMIT: 400,
    Status.INTERRUPTED: 401,
    Status.TIME_LIMIT: 402,
    Status.NODE_LIMIT: 403,
    Status.MEMORY_LIMIT: 404,
    Status.INFEASIBLE_OR_UNBOUNDED: 450,
    Status.INACCURATE: 500,
}
_WITHOUT_SOLUTION = 70
"""Added to the code of a limit."""
_REAL_ON_OBJECTIVE = 6
"""ASL's kind of suffix."""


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


def _options(words: Sequence[str]) -> dict[str, Any]:
    """`key=value` or `key value`, from the environment and then from the command line."""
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
    return from_flat(given)


def _message(result: Result) -> str:
    values = (("objective", result.objective), ("bound", result.bound))
    known = [f"{name} {value:.12g}" for name, value in values if value is not None]
    return "; ".join([f"scip-gtri {__version__}: {result.status}", *known, f"{result.nodes} nodes"])


def _answer(header: _Header, result: Result, values: Sequence[float]) -> str:
    code = _CODES[result.status]
    code += _WITHOUT_SOLUTION if 400 <= code < 450 and not values else 0
    lines: list[object] = [_message(result), "", "Options", len(header.options) + 2 * len(header.tolerance)]
    lines += [*header.options, header.rows, 0, header.variables, len(values), *header.tolerance]
    lines += [*values, f"objno 0 {code}"]
    if result.bound is not None and header.objectives:
        lines += [f"suffix {_REAL_ON_OBJECTIVE} 1 {len('bestbound') + 1} 0 0", "bestbound", f"0 {result.bound!r}"]
    return "".join(f"{line}\n" for line in lines)


def serve(stub: str, words: Sequence[str]) -> None:
    """Solve `stub.nl` with the options among `words`, and write `stub.sol`."""
    source, target = (Path(f"{stub.removesuffix('.nl')}.{extension}") for extension in ("nl", "sol"))
    options, header = _options(words), _header(source)
    check_writable(target, source)
    if header.objectives > 1:
        raise InputError(f"{source}: it has {header.objectives} objectives; only one can be solved for")
    model = read(source, "nl")
    model.hideOutput()
    # SCIP lists variables by type, but numbers them as they were made: the file's first, then its helpers.
    variables = sorted(model.getVars(), key=lambda variable: variable.getIndex())[: header.variables]
    model.helper_names -= {variable.name for variable in variables}
    result = solve(model, **options)
    values = [] if result.solution is None else result.solution[variables].tolist()
    write_atomically(target, _answer(header, result, values))
