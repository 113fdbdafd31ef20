"""The arguments of `solve`, checked before any work is done. Parameters check their own values."""

import os
import sys
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple

import pyscipopt

from scip_gtri.errors import InputError
from scip_gtri.formats.output import check_writable
from scip_gtri.formats.writing import format_to_write
from scip_gtri.problem.problem import Problem
from scip_gtri.support.messages import quoted

_KINDS: dict[str, tuple[Any, str]] = {
    "time_limit": (Real, "a number of seconds"),
    "settings": (str | os.PathLike | Mapping, "a .set file, a preset's name or a dictionary"),
    "start": (str | os.PathLike | Mapping, "a .sol file or a dictionary"),
    "progress": (Callable, "a function"),
    "jobs": (Integral, "a whole number"),
    "scheduler": (str, "an address"),
    "checkpoint": (str | os.PathLike, "a file's path"),
    "on_solution": (Callable, "a function"),
    "solutions": (Integral, "a whole number"),
    "write": (str | os.PathLike, "a file's path"),
    "proof": (str | os.PathLike, "a file's path"),
}


def check_kinds(**arguments: object) -> None:
    for name, value in arguments.items():
        if name in _KINDS and value is not None and not isinstance(value, _KINDS[name][0]):
            raise InputError(f"{name} takes {_KINDS[name][1]}, not {type(value).__name__}")
    if isinstance(start := arguments.get("start"), Mapping) and not all(isinstance(key, str) for key in start):
        raise InputError("the keys of start must be variables' names")


class Extras(NamedTuple):
    """The options that only `solve` has."""

    jobs: int | None = None
    scheduler: str | None = None
    checkpoint: str | os.PathLike[str] | None = None
    proof: str | os.PathLike[str] | None = None
    solutions: int | None = None
    write: str | os.PathLike[str] | None = None

    @property
    def is_shared(self) -> bool:
        return (self.jobs or 1) > 1 or self.scheduler is not None

    def check(self, source: object) -> None:
        check_kinds(**self._asdict())
        if self.jobs is not None and self.jobs < 1:
            raise InputError(f"jobs must be at least 1, not {self.jobs}")
        if self.proof is not None and (self.is_shared or self.checkpoint is not None):
            raise InputError("a proof needs one job and no checkpoint, because it is one search's record")
        if self.solutions is not None and (isinstance(self.solutions, bool) or self.solutions < 1):
            raise InputError(f"solutions must be at least 1, not {self.solutions}")
        if self.proof is not None and (self.solutions or 1) > 1:
            raise InputError("a proof covers the best solution alone, so it cannot be had with several solutions")
        if self.proof is not None and self.write is None and not isinstance(source, str | os.PathLike):
            raise InputError('a proof is checked against a model file, so add write="model.lp"')
        if self.write is not None:
            format_to_write(self.write)
            if any(
                path and Path(path).resolve() == Path(self.write).resolve() for path in (self.checkpoint, self.proof)
            ):
                raise InputError("two of the output files are the same")
        for path in (self.checkpoint, self.proof, self.write):
            if path is not None:
                check_writable(path, *([source] if isinstance(source, str | os.PathLike) else []))


def check_source(source: object) -> None:
    if not isinstance(source, str | os.PathLike | pyscipopt.Model | Problem):
        raise InputError(
            f"solve takes a file's path or a PySCIPOpt model, not {type(source).__name__}; arrays go to solve_qp, "
            "and other tools' models through scip_gtri.pyomo, scip_gtri.cvxpy or scip_gtri.dimod"
        )


def echo_to(log: Any) -> Callable[[str], None] | None:
    """What writes a line of the log, if one is wanted."""
    if hasattr(log, "write"):
        return lambda line: print(line, file=log, flush=hasattr(log, "flush"))
    if log not in (None, False, True):
        raise InputError(f"log takes True, False or a text stream, not {quoted(str(log))}")
    return echo_to(sys.stdout) if log else None
