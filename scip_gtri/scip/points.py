"""From values by name to a point of a SCIP model, the readers' auxiliary variables included."""

from collections.abc import Iterator, Mapping

import numpy as np
import pyscipopt

from scip_gtri.problem.points import SLACK_PREFIX, by_position
from scip_gtri.scip.capi import Scip
from scip_gtri.scip.variables import helper_names, is_integer
from scip_gtri.support.arrays import Floats

CASE_PREFIX = "case_"


def row_activities(scip: Scip, solution: int) -> Iterator[tuple[int, float, float, float]]:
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


def _set_auxiliaries(model: pyscipopt.Model, x: Floats, auxiliaries: list[int]) -> None:
    """Give each variable that a reader added the value that its row asks for. Each has a row of its own."""
    scip, variables = Scip(model), model.getVars()
    pointers = [variable.ptr() for variable in variables]
    x[auxiliaries] = 0.0
    with scip.point(pointers, x) as solution:
        before = list(row_activities(scip, solution))
    epigraph_variables = [i for i in auxiliaries if not variables[i].name.startswith((SLACK_PREFIX, CASE_PREFIX))]
    for i in epigraph_variables:
        x[i] = 1.0 + max((abs(row[1]) for row in before if abs(row[1]) < scip.infinity), default=0.0)
        with scip.point(pointers, x) as solution:
            after = [row[1] for row in row_activities(scip, solution)]
        x[i] = min(max(0.0, variables[i].getLbOriginal()), variables[i].getUbOriginal())
        for (_, activity, lhs, rhs), moved in zip(before, after, strict=True):
            if moved != activity:
                x[i] = ((lhs if lhs > -scip.infinity else rhs) - activity) / np.sign(moved - activity)
    if others := {pointers[i]: i for i in set(auxiliaries) - set(epigraph_variables)}:
        _set_slacks_and_cases(model, x, others, [row for row in before if scip.kind_of(row[0]) == "linear"])


def _set_slacks_and_cases(
    model: pyscipopt.Model, x: Floats, auxiliaries: dict[int, int], rows: list[tuple[int, float, float, float]]
) -> None:
    """A slack is what its row is missed by. Of a set of cases, those are switched on that are missed least."""
    scip, variables, choices = Scip(model), model.getVars(), []
    for constraint, activity, lhs, rhs in rows:
        held = [auxiliaries[variable] for variable in scip.linear_row(constraint)[0] if variable in auxiliaries]
        if held and is_integer(variables[held[0]]):
            choices.append((held, max(round(rhs - activity), 0)))
        elif (miss := max(activity - rhs, lhs - activity)) > model.feastol() * max(1.0, abs(activity)):
            x[held] = miss
    misses = np.zeros(len(x))
    for constraint in scip.original_constraints() if choices else ():
        if scip.kind_of(constraint) == "indicator":
            switch = auxiliaries.get(scip.lib.SCIPgetBinaryVarIndicator(constraint))
            if switch is not None:
                misses[switch] += x[auxiliaries[scip.lib.SCIPgetSlackVarIndicator(constraint)]]
    for switches, count in choices:
        x[sorted(switches, key=misses.__getitem__)[:count]] = 1.0


def point_of(model: pyscipopt.Model, values: Mapping[str, float]) -> Floats:
    """A value for every variable: zero where `values` has none, and the right one for auxiliary variables."""
    names = [variable.name for variable in model.getVars()]
    x, index = by_position(values, names, getattr(model, "qplib_names", ())), {name: i for i, name in enumerate(names)}
    if auxiliaries := sorted(index[name] for name in helper_names(model) if name in index):
        _set_auxiliaries(model, x, auxiliaries)
    return x
