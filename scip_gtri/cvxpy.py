"""Importing this module lets CVXPY solve quadratic problems, convex or not: `problem.solve(method="scip_gtri")`."""

from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from scip_gtri.errors import InputError
from scip_gtri.formats.description import OBJECTIVE
from scip_gtri.modelling.atoms import Atoms
from scip_gtri.modelling.builder import Answer, Builder
from scip_gtri.modelling.functions import NOTHING, Functions
from scip_gtri.problem.qcqp import INFINITY
from scip_gtri.result import Status
from scip_gtri.support.arrays import Floats, Ints, Mask
from scip_gtri.support.extras import importing_extra
from scip_gtri.support.messages import quoted

with importing_extra("cvxpy"):
    import cvxpy as cp
    from cvxpy.constraints import SOC, Equality, Inequality, NonNeg, NonPos, Zero
    from cvxpy.reductions.solution import Solution

    from scip_gtri.modelling.cvxpy_expressions import Expander, targets_of

__all__: list[str] = []

_NAME = "scip_gtri"
_SIDES = {
    Equality: (0.0, 0.0),
    Zero: (0.0, 0.0),
    Inequality: (-np.inf, 0.0),
    NonPos: (-np.inf, 0.0),
    NonNeg: (0.0, np.inf),
}
# Every other end is `user_limit`. Callers take `optimal_inaccurate` for optimal, so it is never given.
_STATUSES = {
    Status.OPTIMAL: cp.OPTIMAL,
    Status.INFEASIBLE: cp.INFEASIBLE,
    Status.UNBOUNDED: cp.UNBOUNDED,
    Status.INFEASIBLE_OR_UNBOUNDED: cp.settings.INFEASIBLE_OR_UNBOUNDED,
}
_TAKEN = {"nonneg", "nonpos", "pos", "neg", "bounds", "boolean", "integer", "symmetric", "diag", "sparsity"}


def _entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}[{','.join(map(str, place))}]" for place in np.ndindex(shape)] if shape else [name]


def _marked(variable: Any, coordinates: Any) -> Mask:
    mask = np.zeros(variable.size, bool)
    if len(coordinates):
        mask[np.ravel_multi_index(coordinates, variable.shape or (1,))] = True
    return mask


def _sources(variable: Any) -> Ints:
    """For each entry, the entry that holds its value, or `NOTHING` if it is zero."""
    sources = np.arange(variable.size).reshape(variable.shape)
    if variable.attributes["symmetric"]:
        sources = np.minimum(sources, np.swapaxes(sources, -1, -2))
    if variable.attributes["diag"]:
        sources = np.where(np.eye(variable.shape[-1], dtype=bool), sources, NOTHING)
    if variable.sparse_idx is not None:
        return np.where(_marked(variable, variable.sparse_idx), sources.ravel(), NOTHING)
    return sources.ravel()


def _add_variable(builder: Builder, variable: Any) -> Ints:
    """Returns each entry's number in the builder, or `NOTHING`. Signs and bounds come later, as its domain."""
    for attribute, value in variable.attributes.items():
        if attribute not in _TAKEN and value:
            raise InputError(f"the variable {quoted(variable.name())} is {attribute}, which is not supported")
    sources, names = _sources(variable), _entry_names(variable.name(), variable.shape)
    own = np.flatnonzero(sources == np.arange(variable.size))
    boolean, integer = (
        np.isin(own, sources[_marked(variable, marks)]) for marks in (variable.boolean_idx, variable.integer_idx)
    )
    numbers = np.full(variable.size + 1, NOTHING)
    numbers[own] = builder.add_variables(
        (names[i] for i in own), np.where(boolean, 0.0, -np.inf), np.where(boolean, 1.0, np.inf), boolean | integer
    )
    return numbers[sources]


def _add_constraint(builder: Builder, expand: Expander, name: str, constraint: Any) -> Ints:
    """Returns its rows."""
    if isinstance(constraint, SOC):
        limit, vectors = constraint.args
        targets = targets_of(vectors.shape, constraint.axis if vectors.ndim == 2 else None)
        norms = expand.atoms.norm(expand(vectors), targets, limit.size)
        functions, (lhs, rhs), shape = Functions.sum([norms, expand(limit).scaled(-1.0)]), _SIDES[NonPos], limit.shape
    elif type(constraint) in _SIDES:
        functions, (lhs, rhs), shape = expand(constraint.expr), _SIDES[type(constraint)], constraint.expr.shape
    else:
        raise InputError(f"{name} is of the kind {type(constraint).__name__}; only ==, <=, >= and SOC are supported")
    # An infinite constant, as in x <= inf or x <= 1e30, is a side and no coefficient.
    endless = (np.abs(functions.coef) >= INFINITY) & (functions.first < 0)
    shift = np.bincount(functions.owner[endless], np.inf * functions.coef[endless], functions.count)
    lower, upper = (side if np.isinf(side) else -shift for side in (lhs, rhs))
    rows = builder.add_rows(_entry_names(name, shape), lower, upper)
    builder.add_terms(rows[functions.owner], functions.first, functions.second, np.where(endless, 0, functions.coef))
    expand.atoms.press(functions, np.isfinite(lhs), np.isfinite(rhs))
    return rows


class _Translation(NamedTuple):
    builder: Builder
    numbers: dict[int, Ints]
    """Of each variable's entries, by its id."""
    rows: list[Ints]
    """Of each constraint."""


def _translated(problem: Any) -> _Translation:
    builder = Builder("cvxpy", maximize := isinstance(problem.objective, cp.Maximize))
    numbers, atoms = {v.id: _add_variable(builder, v) for v in problem.variables()}, Atoms(builder)
    for variable in filter(lambda variable: variable.is_nonneg(), problem.variables()):
        atoms.note_positive(numbers[variable.id])
    expand = Expander({key: Functions.variables(own).scaled(own != NOTHING) for key, own in numbers.items()}, atoms)
    objective = expand(problem.objective.expr)
    builder.add_terms(OBJECTIVE, objective.first, objective.second, objective.coef)
    atoms.press(objective, maximize, not maximize)
    rows = [_add_constraint(builder, expand, f"constraints[{k}]", one) for k, one in enumerate(problem.constraints)]
    for variable in problem.variables():
        for constraint in variable.domain:
            _add_constraint(builder, expand, f"the bounds of {variable.name()}", constraint)
    atoms.close()
    return _Translation(builder, numbers, rows)


def builder_of(problem: Any) -> Builder:
    if not isinstance(problem, cp.Problem):
        raise InputError(f"expected a CVXPY problem, not a {type(problem).__name__}")
    return _translated(problem).builder


def _save_duals(problem: Any, rows: list[Ints], duals: Floats) -> None:
    """CVXPY's are those of the minimised objective, and not negative on an inequality."""
    slopes = duals if isinstance(problem.objective, cp.Maximize) else -duals
    for constraint, own in zip(problem.constraints, rows, strict=True):
        values = slopes[own] * (-1.0 if isinstance(constraint, NonNeg) else 1.0) + 0.0
        if isinstance(constraint, SOC):  # on the cone, the dual points against the vector
            vectors = np.asarray(constraint.args[1].value, float)
            vectors = (vectors.T if constraint.axis == 0 else vectors).reshape(len(own), -1)
            lengths = np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), np.finfo(float).tiny)
            constraint.save_dual_value(values[:, None] * np.hstack([np.ones_like(lengths), -vectors / lengths]))
        else:
            constraint.save_dual_value(values.reshape(constraint.expr.shape) if constraint.expr.shape else values[0])


def _current_values(problem: Any, numbers: dict[int, Ints]) -> dict[int, float]:
    values: dict[int, float] = {}
    for variable in problem.variables():
        if (value := variable.value if variable.sparse_idx is None else variable.value_sparse) is not None:
            entries = np.ravel(value.toarray() if hasattr(value, "toarray") else value)
            values.update(zip(numbers[variable.id].tolist(), entries.tolist(), strict=True))
    values.pop(NOTHING, None)
    return values


def _solution(problem: Any, numbers: dict[int, Ints], answer: Answer) -> Any:
    result, values = answer.result, dict[int, Floats]()
    if answer.x is not None:
        x = np.append(answer.x, 0.0)  # NOTHING is the last
        values = {variable.id: x[numbers[variable.id]].reshape(variable.shape) for variable in problem.variables()}
        values |= {
            v.id: sparse.diags_array(values[v.id].diagonal()) for v in problem.variables() if v.attributes["diag"]
        }
    elif result.status not in _STATUSES:
        raise cp.SolverError(f"{_NAME} ended with the status {result.status} and no solution (bound: {result.bound})")
    worst = -np.inf if isinstance(problem.objective, cp.Maximize) else np.inf
    value = {Status.INFEASIBLE: worst, Status.UNBOUNDED: -worst}.get(result.status, result.objective)
    statistics = {
        cp.settings.SOLVE_TIME: result.time,
        cp.settings.NUM_ITERS: result.nodes,
        cp.settings.EXTRA_STATS: result,
    }
    return Solution(_STATUSES.get(result.status, cp.USER_LIMIT), value, values, {}, statistics)


def _solve(
    problem: Any, verbose: bool = False, warm_start: bool = False, duals: bool | None = None, **options: Any
) -> Any:
    """A continuous problem that is solved gets dual values unless `duals` is False; any other if it is True."""
    if duals not in (None, False, True):
        raise InputError(f"duals takes True or False, not {quoted(str(duals))}")
    if "gtri_method" in options:  # CVXPY keeps `method` for itself
        options["method"] = options.pop("gtri_method")
    builder, numbers, rows = _translated(problem)
    start = _current_values(problem, numbers) if warm_start else None
    solution = _solution(problem, numbers, answer := builder.solve({"log": verbose} | options, start or None))
    for constraint in problem.constraints:  # those of an earlier solve would pass for ours
        for dual in constraint.dual_variables:
            dual.save_value(None)
    # The one public way to set `solver_stats` takes a chain of reductions; ours has nothing to undo.
    chain = SimpleNamespace(invert=lambda found, _: found, solver=SimpleNamespace(name=lambda: _NAME))
    problem.unpack_results(solution, chain, None)
    is_expected = answer.result.status == Status.OPTIMAL and not problem.is_mixed_integer()
    if rows and (is_expected if duals is None else duals) and (found := answer.duals()) is not None:
        _save_duals(problem, rows, found)
    return problem.value


cp.Problem.register_solve(_NAME, _solve)
