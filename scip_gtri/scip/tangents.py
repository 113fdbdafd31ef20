"""A SCIP model near one of its solutions, with linear and quadratic rows alone."""

from dataclasses import replace

import numpy as np
import pyscipopt

from scip_gtri.problem.constraints import Opaque, Semicontinuous
from scip_gtri.problem.problem import Problem
from scip_gtri.problem.qcqp import ONE, Box, Terms
from scip_gtri.scip.capi import Scip
from scip_gtri.scip.extraction import NOT_QUADRATIC
from scip_gtri.support.arrays import Floats
from scip_gtri.support.tolerances import FEASTOL

_CHOICES = {"SOS1", "SOS2", "indicator", "cardinality", "bounddisjunction"}
"""These say which variables may leave zero. That choice is fixed, as the integers are."""
_STEP = 1e-6


def _slopes(scip: Scip, constraint: int, pointers: list[int], values: Floats) -> tuple[float, Floats, float, float]:
    """A nonlinear row's value, its gradient by central differences, and its sides."""

    def at(point: Floats) -> tuple[float, float, float]:
        with scip.point(pointers, point) as solution:
            return scip.nonlinear_row(constraint, solution)

    steps, slopes = _STEP * np.maximum(np.abs(values), 1e-2), np.empty(len(values))
    for k, step in enumerate(steps.tolist()):
        ahead, behind = (at(values + sign * step * (np.arange(len(values)) == k))[0] for sign in (1, -1))
        slopes[k] = (ahead - behind) / (2 * step) if max(abs(ahead), abs(behind)) < scip.infinity else np.nan
    value, lhs, rhs = at(values)
    return value, slopes, scip.number(lhs), scip.number(rhs)


def near(model: pyscipopt.Model, problem: Problem, x: Floats) -> Problem | None:
    """`problem` is the model's. Other functions become their tangents; None if there are none, or other kinds."""
    if not {other.name for other in problem.others} <= {*_CHOICES, NOT_QUADRATIC}:
        return None
    scip, qcqp, names = Scip(model), problem.qcqp, list(problem.row_names)
    place = {variable.ptr(): i for i, variable in enumerate(model.getVars())}
    lower, upper, rows = qcqp.box.lower.copy(), qcqp.box.upper.copy(), []
    for meaning in (other.meaning for other in problem.others if isinstance(other, Opaque)):
        if isinstance(meaning, Semicontinuous) and abs(x[i := meaning.variable]) > FEASTOL:
            lower[i], upper[i] = max(lower[i], meaning.lower), min(upper[i], meaning.upper)
    for constraint in scip.original_constraints():
        kind = scip.kind_of(constraint)
        if kind in _CHOICES:
            is_indicator = kind == "indicator"
            held = [scip.lib.SCIPgetSlackVarIndicator(constraint)] if is_indicator else scip.variables_of(constraint)
            # What has no place is a binary's negation, which is fixed with the integers.
            zeros = [i for pointer in held if pointer in place and abs(x[i := place[pointer]]) <= FEASTOL]
            lower[zeros] = upper[zeros] = x[zeros]
        elif kind == "nonlinear" and constraint not in problem.row_pointers:
            if not place.keys() >= set(pointers := scip.variables_of(constraint)):
                return None
            members = np.array([place[pointer] for pointer in pointers], int)
            value, slopes, lhs, rhs = _slopes(scip, constraint, pointers, x[members])
            if not np.isfinite(slopes).all():
                return None
            rows.append((members, slopes, *(side - value + slopes @ x[members] for side in (lhs, rhs))))
            names.append(scip.name_of(constraint))
    if rows:
        variables, coef, lows, highs = (np.hstack(part) for part in zip(*rows, strict=True))
        owner = np.repeat(np.arange(len(rows)), [len(row[0]) for row in rows])
        qcqp = qcqp.with_rows(owner, Terms(variables, np.full(len(owner), ONE), coef), lows, highs)
    return replace(problem, qcqp=replace(qcqp, box=Box(lower, upper)), row_names=names, others=())
