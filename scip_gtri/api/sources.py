"""What can be solved: a file, a problem or a PySCIPOpt model."""

import os
from typing import TypeAlias

import pyscipopt

from scip_gtri.api.arguments import check_source
from scip_gtri.api.reading import as_model, load
from scip_gtri.problem.problem import Problem

File: TypeAlias = str | os.PathLike[str]
Source: TypeAlias = File | pyscipopt.Model | Problem


def source_of(source: Source, format: str | None = None) -> Problem | pyscipopt.Model:
    """A model as it is, or a file's problem if that is plain, or else its model with SCIP's log hidden."""
    check_source(source)
    if isinstance(source, pyscipopt.Model):
        return source
    loaded = source if isinstance(source, Problem) else load(source, format)
    if isinstance(loaded, Problem) and loaded.is_plain:
        return loaded
    model = as_model(loaded)
    model.hideOutput()
    return model


def model_of(source: Problem | pyscipopt.Model) -> pyscipopt.Model:
    if not isinstance(source, Problem):
        return source
    model = as_model(source)
    model.hideOutput()
    return model
