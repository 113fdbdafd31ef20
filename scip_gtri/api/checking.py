"""Checking a solution against the user's model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyscipopt

from scip_gtri.problem.feasibility import excess, snapped
from scip_gtri.problem.points import by_position, distinct
from scip_gtri.problem.problem import Problem
from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.scip.capi import Scip
from scip_gtri.scip.extraction import extract
from scip_gtri.scip.points import point_of, row_activities
from scip_gtri.scip.variables import as_solution
from scip_gtri.search.original import Original
from scip_gtri.support.arrays import Floats
from scip_gtri.support.messages import printable
from scip_gtri.support.tolerances import FEASTOL


@dataclass(frozen=True)
class Verdict:
    x: Floats
    feasible: bool
    objective: float
    violation: float
    worst: str
    """What is violated most, in words; empty if nothing is."""


def _worst(problem: Problem, x: Floats, rows: Floats) -> tuple[float, str]:
    """The largest violation of a bound, of integrality or, by the given amounts, of a row."""
    qcqp = problem.qcqp
    amounts = {
        "the lower bound of": (qcqp.box.lower - x, problem.names),
        "the upper bound of": (x - qcqp.box.upper, problem.names),
        "the integrality of": (np.abs(x - np.round(x)) * qcqp.integer, problem.names),
        "row": (rows[1:], problem.row_names),
    }
    found = ((float(by.max()), f"{kind} {names[int(by.argmax())]}") for kind, (by, names) in amounts.items() if len(by))
    return max(found, default=(0.0, ""))


def _misses(qcqp: Qcqp, x: Floats) -> Floats:
    values = qcqp.evaluate(x)
    return np.maximum(qcqp.lhs - values, values - qcqp.rhs)


def _rejection(model: pyscipopt.Model, x: Floats) -> tuple[float, str] | None:
    """What SCIP's own check of every constraint finds, and by how much if it has an activity to measure."""
    scip, fresh = Scip(model), model.getStage() == pyscipopt.SCIP_STAGE.PROBLEM
    if fresh:
        scip.transform()  # some of SCIP's checks, such as that of SOS, fail before this
    try:
        solution = as_solution(model, x)
        feasible = model.checkSol(solution, printreason=False, original=True)
        model.freeSol(solution)
        if feasible:
            return None
        with scip.point([variable.ptr() for variable in model.getVars()], x) as point:
            rows = (
                (max(lhs - at, at - rhs), f"row {scip.name_of(row)}")
                for row, at, lhs, rhs in row_activities(scip, point)
            )
            if (worst := max(rows, default=(0.0, "")))[0] > model.feastol():
                return worst
            for constraint in scip.original_constraints():
                if not scip.is_satisfied(constraint, point):
                    return math.nan, f"the {scip.kind_of(constraint)} constraint {scip.name_of(constraint)}"
        return math.nan, "a constraint that is not a plain row"
    finally:
        if fresh:
            model.freeTransform()


def _judge(problem: Problem, x: Floats, feastol: float) -> Verdict:
    original = Original.of(problem, feastol)
    qcqp, reduced = original.qcqp, original.reduced
    inside, honest = snapped(qcqp, x), original.checked(x)
    near = (np.abs(x - inside) <= feastol * np.where(qcqp.integer, 1.0, np.maximum(np.abs(inside), 1.0))).all()
    near &= (qcqp.box.lower <= qcqp.box.upper + feastol).all()  # SCIP's models can have crossed bounds
    # A helper's row is judged at the point as given; the helper's true value counts in the objective instead.
    ties = qcqp.functions_with(reduced.eliminated)
    failed = np.where(ties, excess(qcqp, x), excess(qcqp, inside)) > 0
    misses, objective = _misses(qcqp, x), original.value(x)
    if near and failed.any():
        misses = np.where(failed, np.where(ties, misses, _misses(qcqp, inside)), 0.0)
    elif near and honest is None:
        misses = _misses(qcqp, snapped(qcqp, reduced.postsolve(reduced.forward(inside))))
    feasible = bool(near and not failed.any() and honest is not None)
    if feasible and honest is not None:
        objective = max(objective, original.value(honest))
    violation, worst = _worst(problem, inside if near and not feasible else x, misses)
    shown = printable(worst) if violation > 0 else ""
    return Verdict(x, feasible, problem.sense * objective + 0.0, max(violation, 0.0), shown)


def _completed(problem: Problem, x: Floats, values: Mapping[str, float], feastol: float) -> Floats:
    """A variable that only stands for the objective gets its true value, unless it was given one."""
    original = Original.of(problem, feastol)
    missing = original.reduced.eliminated & np.array([name not in values for name in distinct(problem.names)], bool)
    true = original.reduced.postsolve(original.reduced.forward(snapped(original.qcqp, x)))
    return np.where(missing, true, x)


def verify(
    source: Problem | pyscipopt.Model, values: Mapping[str, float], feastol: float = FEASTOL, complete: bool = False
) -> Verdict:
    """`problem.feasibility` decides on bounds and on linear and quadratic rows, and SCIP on all other constraints.

    A problem must be plain; any other is given as its model. A variable without a value is zero, but
    `complete` works out those that stand for the objective.
    """
    if isinstance(source, Problem):
        problem, x = source, by_position(values, source.names, source.names if source.from_qplib else ())
    else:
        problem, x = extract(source), point_of(source, values)
    verdict = _judge(problem, _completed(problem, x, values, feastol) if complete else x, feastol)
    if verdict.feasible and problem.others and (rejection := _rejection(source, verdict.x)):
        return replace(verdict, feasible=False, violation=rejection[0], worst=printable(rejection[1]))
    return verdict
