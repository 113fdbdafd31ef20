"""What can be solved: a file, a problem or a PySCIPOpt model."""

import os
from typing import TypeAlias

import pyscipopt

from scip_gtri.api.arguments import check_source
from scip_gtri.api.reading import as_model, load
from scip_gtri.formats.writing import write_problem
from scip_gtri.problem.problem import Problem
from scip_gtri.scip.extraction import extract

File: TypeAlias = str | os.PathLike[str]
Source: TypeAlias = File | pyscipopt.Model | Problem


def source_of(source: Source, format: str | None = None, write: File | None = None) -> Problem | pyscipopt.Model:
    """A model as it is, or a file's problem if that is plain, or else its model with SCIP's log hidden.

    It is saved to `write` here, where a file's other constraints are still known by their meaning.
    """
    check_source(source)
    loaded = source if isinstance(source, Problem | pyscipopt.Model) else load(source, format)
    if write is not None:
        write_problem(loaded if isinstance(loaded, Problem) else extract(loaded), write)
    if loaded.is_plain if isinstance(loaded, Problem) else loaded is source:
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
