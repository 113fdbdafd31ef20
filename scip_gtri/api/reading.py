"""Reading a model file."""

import os
from pathlib import Path

import numpy as np

from scip_gtri.errors import InputError
from scip_gtri.formats.reader import ForScip, format_named, parse
from scip_gtri.formats.text import read_bytes, refusing_when_memory_ends, shown_name
from scip_gtri.plugins.model import Model
from scip_gtri.problem.problem import Problem
from scip_gtri.scip.building import build
from scip_gtri.scip.reading import read_through_scip
from scip_gtri.support.messages import quoted, warn
from scip_gtri.support.tolerances import FEASTOL

_SCIP_ZERO = 1e-9


def load(path: str | os.PathLike[str], format: str | None = None) -> Problem | Model:
    """The file's problem or, in the formats that only SCIP reads, its model."""
    kind, name = None if format is None else format_named(format), shown_name(path)
    data = read_bytes(path)
    with refusing_when_memory_ends(name):
        try:
            content = parse(data, Path(path), kind)
            if not isinstance(content, ForScip):
                return content
            model = Model()
            model.helper_names = read_through_scip(model, *content, Path(path))
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    return model


def _warn_of_lost_terms(problem: Problem) -> None:
    qcqp = problem.qcqp
    tiny = np.flatnonzero((np.abs(qcqp.coef) <= _SCIP_ZERO) & qcqp.is_linear[qcqp.owner] & (qcqp.owner > 0))
    if len(lost := tiny[np.abs(qcqp.coef[tiny]) * qcqp.box.extent[qcqp.left[tiny]] > FEASTOL]):
        row = quoted(problem.row_names[qcqp.owner[lost[0]] - 1])
        warn(f"SCIP takes coefficients up to {_SCIP_ZERO:g} for zero, which changes row {row}; rescale the variables")


def as_model(source: Problem | Model) -> Model:
    if not isinstance(source, Problem):
        return source
    with refusing_when_memory_ends(f"the model {quoted(source.name)}"):
        _warn_of_lost_terms(source)
        model = Model(source.name)
        model.helper_names = build(model, source).helpers
    model.auxiliary_names = source.auxiliaries
    model.qplib_names = source.names if source.from_qplib else ()
    return model


def read(path: str | os.PathLike[str], format: str | None = None) -> Model:
    """Read an LP, MPS, PIP, CIP, NL, OSiL, QPLIB, BoxQP or max-cut file, plain or packed; "-" is standard input.

    `format` is one of those names, and overrules what content and extension suggest.
    Raises `InputError` with the cause and, where there is one, the line. Doubts are `InputWarning`s.
    """
    return as_model(load(path, format))
