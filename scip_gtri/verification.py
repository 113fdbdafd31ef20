"""Checking a solution against the user's model."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pyscipopt

from scip_gtri.arrays import Floats
from scip_gtri.errors import InputError
from scip_gtri.formats.text import printable, quoted
from scip_gtri.scip.capi import Scip
from scip_gtri.scip.parameters import did_you_mean
from scip_gtri.scip.variables import as_solution, helper_names, is_integer

_SLACK_PREFIX = "indslack_"


@dataclass(frozen=True)
class Verdict:
    feasible: bool
    objective: float
    violation: float
    worst: str
    """What is violated most, in words; empty if nothing is."""


def _rows(scip: Scip, solution: int) -> Iterator[tuple[int, float, float, float]]:
    """The linear and nonlinear rows, with their activities and sides."""
    for constraint in scip.original_constraints():
        kind = scip.kind_of(constraint)
        if kind == "nonlinear":
            yield constraint, *scip.nonlinear_row(constraint, solution)
        elif kind == "linear":
            yield (
                constraint,
                scip.lib.SCIPgetActivityLinear(scip.pointer, constraint, solution),
                *scip.linear_row(constraint)[2:],
            )


def _set_helpers(model: pyscipopt.Model, x: Floats, helpers: list[int]) -> None:
    """Give each variable that a reader added the value that its row asks for. Each has a row of its own."""
    scip, variables = Scip(model), model.getVars()
    pointers = [variable.ptr() for variable in variables]
    x[helpers] = 0.0
    with scip.point(pointers, x) as solution:
        before = list(_rows(scip, solution))
    objective_helpers = [i for i in helpers if not variables[i].name.startswith(_SLACK_PREFIX)]
    for i in objective_helpers:
        x[i] = 1.0 + max((abs(row[1]) for row in before if abs(row[1]) < scip.infinity), default=0.0)
        with scip.point(pointers, x) as solution:
            after = [row[1] for row in _rows(scip, solution)]
        x[i] = min(max(0.0, variables[i].getLbOriginal()), variables[i].getUbOriginal())
        for (_, activity, lhs, rhs), moved in zip(before, after, strict=True):
            if moved != activity:
                x[i] = ((lhs if lhs > -scip.infinity else rhs) - activity) / np.sign(moved - activity)
    slacks = {pointers[i]: i for i in set(helpers) - set(objective_helpers)}
    for constraint, activity, lhs, rhs in before if slacks else ():
        for variable in scip.linear_row(constraint)[0] if scip.kind_of(constraint) == "linear" else ():
            if variable in slacks:
                x[slacks[variable]] = max(activity - rhs, lhs - activity, 0.0)


def point_of(model: pyscipopt.Model, values: Mapping[str, float]) -> Floats:
    """A value for every variable: zero where `values` has none, and the right one for a reader's helpers."""
    index = {variable.name: i for i, variable in enumerate(model.getVars())}
    x = np.zeros(len(model.getVars()))
    for name, value in values.items():
        if name in index and math.isfinite(value):
            x[index[name]] = value
        elif name in index:
            raise InputError(f"the solution's value of {quoted(name)} is not a finite number")
        elif name not in ("quadobjvar", "qmatrixvar"):  # the helpers of the same model in another format
            raise InputError(
                f"the solution names {quoted(name)}, which is not a variable of the model{did_you_mean(name, index)}"
            )
    if helpers := sorted(index[name] for name in helper_names(model) if name in index):
        _set_helpers(model, x, helpers)
    return x


def _violations(model: pyscipopt.Model, x: Floats) -> Iterator[tuple[float, str]]:
    scip, variables = Scip(model), model.getVars()
    for variable, value in zip(variables, x.tolist(), strict=True):
        yield variable.getLbOriginal() - value, f"the lower bound of {variable.name}"
        yield value - variable.getUbOriginal(), f"the upper bound of {variable.name}"
        if is_integer(variable):
            yield abs(value - round(value)), f"the integrality of {variable.name}"
    with scip.point([variable.ptr() for variable in variables], x) as solution:
        for constraint, activity, lhs, rhs in _rows(scip, solution):
            yield max(lhs - activity, activity - rhs), f"row {scip.name_of(constraint)}"


def _first_violated(model: pyscipopt.Model, x: Floats) -> str:
    """Name a violated constraint of a kind that has no activity to measure."""
    scip = Scip(model)
    with scip.point([variable.ptr() for variable in model.getVars()], x) as solution:
        for constraint in scip.original_constraints():
            if not scip.is_satisfied(constraint, solution):
                return f"the {scip.kind_of(constraint)} constraint {scip.name_of(constraint)}"
    return "a constraint that is not a plain row"


def verify(model: pyscipopt.Model, x: Floats) -> Verdict:
    """SCIP's own check of every constraint decides; the rest only explains it."""
    if model.getStage() != pyscipopt.SCIP_STAGE.PROBLEM:
        return _verdict(model, x)
    Scip(model).transform()  # some of SCIP's checks, such as that of SOS, fail before this
    try:
        return _verdict(model, x)
    finally:
        model.freeTransform()


def _verdict(model: pyscipopt.Model, x: Floats) -> Verdict:
    solution = as_solution(model, x)
    feasible = bool(model.checkSol(solution, printreason=False, original=True))
    violation, worst = max(_violations(model, x), default=(0.0, ""))
    if not feasible and violation <= model.feastol():
        worst = _first_violated(model, x)
        violation = math.nan
    objective = model.getSolObjVal(solution)
    model.freeSol(solution)
    return Verdict(feasible, objective, max(violation, 0.0), printable(worst) if not violation <= 0 else "")
