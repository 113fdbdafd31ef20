"""A model's original variables, and points given as one value for each."""

import pyscipopt

from scip_gtri.support.arrays import Floats


def is_integer(variable: pyscipopt.Variable) -> bool:
    return variable.vtype() in ("BINARY", "INTEGER")


def helper_names(model: pyscipopt.Model) -> set[str]:
    """The names of the auxiliary variables that our reader added. A stock model has none."""
    return getattr(model, "helper_names", set())


def as_solution(model: pyscipopt.Model, x: Floats, heuristic: pyscipopt.Heur | None = None) -> pyscipopt.scip.Solution:
    solution = model.createOrigSol(heuristic)
    for variable, value in zip(model.getVars(), x.tolist(), strict=True):
        model.setSolVal(solution, variable, value)
    return solution
