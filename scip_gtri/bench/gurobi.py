"""Gurobi as a peer. It gets the model that our reader read, with its objective quadratic again."""

from typing import Any

import gurobipy
import numpy as np
from gurobipy import GRB

from scip_gtri.bench.records import Limits
from scip_gtri.errors import InputError
from scip_gtri.problem.problem import Problem
from scip_gtri.problem.qcqp import ONE, Terms
from scip_gtri.result import Status, finite
from scip_gtri.search.original import Original

_STATUSES = {
    GRB.OPTIMAL: Status.OPTIMAL,
    GRB.INFEASIBLE: Status.INFEASIBLE,
    GRB.UNBOUNDED: Status.UNBOUNDED,
    GRB.INF_OR_UNBD: Status.INFEASIBLE_OR_UNBOUNDED,
    GRB.TIME_LIMIT: Status.TIME_LIMIT,
    GRB.MEM_LIMIT: Status.MEMORY_LIMIT,
    GRB.INTERRUPTED: Status.INTERRUPTED,
}


def _expression(terms: Terms, variables: list[Any]) -> Any:
    linear = terms.right == ONE
    expression: Any = gurobipy.LinExpr(terms.coef[linear].tolist(), [variables[i] for i in terms.left[linear]])
    if not linear.all():
        expression = gurobipy.QuadExpr(expression)
        expression.addTerms(
            terms.coef[~linear].tolist(), *([variables[i] for i in side[~linear]] for side in (terms.right, terms.left))
        )
    return expression


def _translate(source: Problem, model: Any) -> None:
    if source.foreign:
        raise InputError(
            f"only linear and quadratic rows are passed to Gurobi, and the model has {source.foreign} constraints"
        )
    original = Original(source.qcqp)
    problem = original.reduced.problem if original.reduced.floor == -np.inf else source.qcqp
    kinds = np.where(problem.integer, GRB.INTEGER, GRB.CONTINUOUS).tolist()
    variables = [model.addVar(lower, upper, vtype=kind) for lower, upper, kind in zip(*problem.box, kinds, strict=True)]
    model.setObjective(
        source.sense * (_expression(problem.terms(0), variables) + problem.offset),
        GRB.MINIMIZE if source.sense > 0 else GRB.MAXIMIZE,
    )
    for row in range(1, problem.function_count):
        lhs, rhs, expression = problem.lhs[row], problem.rhs[row], _expression(problem.terms(row), variables)
        add = model.addLConstr if problem.is_linear[row] else model.addQConstr
        for relation, side in [(GRB.EQUAL, rhs)] if lhs == rhs else [(GRB.GREATER_EQUAL, lhs), (GRB.LESS_EQUAL, rhs)]:
            if np.isfinite(side):
                add(expression, relation, float(side))


def solve(source: Problem, limits: Limits) -> dict[str, Any]:
    options = {
        "OutputFlag": 0,
        "Threads": limits.threads,
        "MIPGap": limits.gap,
        "TimeLimit": limits.time_limit,
        "Seed": limits.seed,
    }
    with gurobipy.Env(params=options) as environment, gurobipy.Model(env=environment) as model:
        _translate(source, model)
        model.optimize()
        bound = finite(getattr(model, "ObjBound", np.inf))
        return {
            "status": _STATUSES.get(model.Status, Status.OTHER_LIMIT),
            "objective": model.ObjVal if model.SolCount else None,
            "bound": bound,
            "root_bound": bound if model.NodeCount <= 1 else None,
            "nodes": int(model.NodeCount),
            "time": model.Runtime,
        }
