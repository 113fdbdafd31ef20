"""From a model file and a proof file to a verdict."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

from scip_gtri.errors import InputError
from scip_gtri.formats.assembly import assemble
from scip_gtri.formats.description import Description
from scip_gtri.formats.reader import ForScip, describe, format_named
from scip_gtri.formats.text import read_bytes, refusing_when_memory_ends, shown_name
from scip_gtri.formats.unrounded import Unrounded
from scip_gtri.problem.checksum import checksum
from scip_gtri.problem.problem import Problem
from scip_gtri.proof.checker import MAX_VARIABLES, Checker
from scip_gtri.proof.claims import Solution, WeakPieceError, below, conclude
from scip_gtri.proof.fields import FlawError, Step, require
from scip_gtri.proof.lines import Lines, longest_line
from scip_gtri.proof.model import Model, Value, model_in_memory, model_of, strictly_rounded

_CLOSED = Fraction(1, 10**6)
"""Across zero there is no relative gap. A difference up to this counts as a gap of 0 there, as it does in a solve."""


@dataclass(frozen=True)
class Verification:
    """Values are in the model's own sense, and None where there is none."""

    holds: bool
    failure: str | None = None
    """The first step that fails, by its line, and why."""
    bound: float | None = None
    """Proved: no point that meets the model exactly is better."""
    infeasible: bool = False
    """Whether it is proved that there is no such point."""
    objective: float | None = None
    violation: float | None = None
    """The solution's value, and by how much it misses its worst row or bound."""
    absolute_gap: float | None = None
    gap: float | None = None
    """The distance between `objective` and `bound`, and that over the smaller of their magnitudes."""


def _above(value: Fraction) -> float | None:
    rounded = -below(-value) + 0.0
    return rounded if math.isfinite(rounded) else None


def _holding(sense: float, proved: Value, solution: Solution | None) -> Verification:
    bound = sense * lowest + 0.0 if math.isfinite(lowest := below(proved)) else None
    if solution is None:
        return Verification(True, bound=bound, infeasible=lowest == math.inf)
    absolute = gap = None
    if bound is not None:
        ends = Fraction(lowest), solution.value
        absolute = _above(distance := abs(ends[1] - ends[0]))
        gap = _above(distance / min(map(abs, ends))) if ends[0] * ends[1] > 0 else 0.0 if distance <= _CLOSED else None
    objective = sense * float(solution.value) + 0.0
    return Verification(True, None, bound, False, objective, _above(solution.violation), absolute, gap)


def _reading(description: Description | ForScip) -> tuple[Problem, Model]:
    if isinstance(description, Unrounded) and len(description.names) <= MAX_VARIABLES:
        problem, sources = assemble(description, "")
        if problem.is_plain:
            return problem, model_of(description, problem, sources)
    raise InputError("no proof covers such a model or format")


def _readings(path: str | os.PathLike[str], kind: str | None) -> list[tuple[Problem, Model]]:
    """The model as a solve reads it, and as earlier releases did if that differs. Their exact points are the same."""
    data = read_bytes(path)
    try:
        description = describe(data, Path(path), kind, Unrounded)
        earlier = strictly_rounded(description) if isinstance(description, Unrounded) else None
        return [_reading(each) for each in (description, earlier) if each is not None]
    except InputError as error:
        raise InputError(f"{shown_name(path)}: {error}") from None


def _checksum_in(path: Path, steps: Iterator[Step]) -> object:
    try:
        header = next(steps, {})
    except FlawError:
        header = {}
    if header.get("kind") != "scip-gtri proof" or type(header.get("format")) is not int or header["format"] != 1:
        raise InputError(f"{path} is not a proof of format 1")
    return header.get("model")


def _follow(model: Model, lines: Lines, steps: Iterator[Step], sense: float) -> Verification:
    checker = Checker(model)
    try:
        for step in steps:
            if step["step"] == "end":
                verdict = _holding(sense, *conclude(model, checker, step))
                require(next(steps, None) is None, "the proof goes on after its end")
                return verdict
            checker.apply(step, lines.number)
        raise FlawError("the proof stops short of its end")
    except FlawError as flaw:
        return Verification(False, f"line {flaw.line if isinstance(flaw, WeakPieceError) else lines.number}: {flaw}")
    except KeyError as missing:
        return Verification(False, f"line {lines.number}: the step is malformed: it lacks the field {missing}")


def _check(readings: list[tuple[Problem, Model]], path: Path, progress: Callable[[float], None] | None) -> Verification:
    qcqp = readings[0][0].qcqp
    lines = Lines(path, longest_line(qcqp.size, qcqp.function_count - 1), progress)
    with closing(lines.steps()) as steps:
        named = _checksum_in(path, steps)
        for problem, model in readings:
            if named == checksum(problem.qcqp, problem.maximize):
                return _follow(model, lines, steps, problem.sense)
    return Verification(False, "line 1: the proof is for another model")


def check(problem: Problem, path: Path, progress: Callable[[float], None] | None = None) -> Verification:
    """For a problem in memory. That of a file has lost what its reader rounded, so a file goes to `verify`."""
    return _check([(problem, model_in_memory(problem.qcqp))], path, progress)


def verify(
    model: str | os.PathLike[str],
    proof: str | os.PathLike[str],
    *,
    format: str | None = None,
    progress: Callable[[float], None] | None = None,
) -> Verification:
    """Check a proof that `solve` has written for a model file, in exact arithmetic.

    `progress` gets the share that is done. A file that cannot be read raises `InputError`.
    """
    if not all(isinstance(path, str | os.PathLike) for path in (model, proof)):
        raise InputError("verify takes the paths of a model file and of its proof")
    with refusing_when_memory_ends(f"{shown_name(model)} and its proof"):
        readings = _readings(model, None if format is None else format_named(format))
        return _check(readings, Path(proof), progress)
