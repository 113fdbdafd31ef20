"""CVXPY's atoms and dual values: against Clarabel where the model is convex, and against enumeration where not."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import scip_gtri.cvxpy

RANDOM = np.random.default_rng(0)
MATRIX, SHIFT = RANDOM.integers(-3, 4, (4, 3)) * 1.0, RANDOM.normal(size=4)
ATOMS = {
    "abs": lambda e: cp.abs(e) @ [1, 2, 3, 1],
    "norm1": cp.norm1,
    "norm_inf": cp.norm_inf,
    "max": cp.max,
    "min": lambda e: -cp.min(e),
    "maximum": lambda e: cp.sum(cp.maximum(e[:2], e[2:], 0.5)),
    "minimum": lambda e: -cp.sum(cp.minimum(e, 1)),
    "pos and neg": lambda e: cp.sum(cp.pos(e) + 2 * cp.neg(e)),
    "sum_largest": lambda e: cp.sum_largest(e, 2) + cp.sum_largest(e, 1.5),
    "norm": cp.norm,
    "std": cp.std,
    "huber": lambda e: cp.sum(cp.huber(e, 1.5)),
    "along an axis": lambda e: cp.sum(
        cp.norm(cp.reshape(e, (2, 2), "C"), axis=0) + cp.max(cp.reshape(e, (2, 2), "C"), 1)
    ),
    "nested": lambda e: cp.square(cp.norm1(e)) / 9 + cp.max(cp.abs(e) - 1),
}


def duals_of(problem):
    parts = (one.dual_value if isinstance(one, cp.SOC) else [one.dual_value] for one in problem.constraints)
    return np.concatenate([np.ravel(part) for part in itertools.chain(*parts)])


def same_as_clarabel(problem):
    expected, duals = problem.solve(solver=cp.CLARABEL), duals_of(problem)
    shapes = [np.shape(one.dual_value) for one in problem.constraints if not isinstance(one, cp.SOC)]
    assert problem.solve(method="scip_gtri") == pytest.approx(expected, rel=2e-4, abs=1e-5)
    assert problem.status == "optimal" and duals_of(problem) == pytest.approx(duals, rel=2e-3, abs=2e-3)
    assert shapes == [np.shape(one.dual_value) for one in problem.constraints if not isinstance(one, cp.SOC)]


@pytest.mark.parametrize("name", ATOMS)
def test_pushed_the_convex_way_it_needs_no_integer(name):
    x = cp.Variable(3)
    objective = cp.Minimize(ATOMS[name](MATRIX @ x + SHIFT) + cp.sum_squares(x - [2, -1, 0]))
    same_as_clarabel(problem := cp.Problem(objective, [cp.sum(x) == 2.3, x[0] <= 0.4]))
    assert not scip_gtri.cvxpy.builder_of(problem).problem().qcqp.has_integers


@pytest.mark.parametrize("name", ATOMS)
def test_pushed_the_other_way_it_is_exact(name):
    x = cp.Variable(3, bounds=[-1, 2])
    function, values = ATOMS[name](MATRIX @ x + SHIFT), []
    for x.value in map(np.array, itertools.product((-1.0, 2.0), repeat=3)):
        values.append(function.value)
    problem = cp.Problem(cp.Maximize(function))
    assert problem.solve(method="scip_gtri", time_limit=60) == pytest.approx(max(values), rel=2e-4)
    assert problem.solver_stats.extra_stats.bound == pytest.approx(max(values), rel=2e-4)


def test_mixed_signs_equalities_products_and_free_variables():
    x = cp.Variable(3, integer=True, bounds=[-2, 2])
    objective = cp.abs(x) @ [1, -2, 1.5] + cp.abs(x[0] * x[1] - 1) * x[2]
    rule, values = cp.norm_inf(x - [1, 0, 0]) == 2, []
    for x.value in map(np.array, itertools.product(range(-2, 3), repeat=3)):
        values += [objective.value] if rule.value() else []
    problem = cp.Problem(cp.Minimize(objective), [rule])
    problem.solve(method="scip_gtri", solutions=6)
    assert [found.objective for found in problem.solver_stats.extra_stats.solutions] == pytest.approx(
        sorted(values)[:6]
    )
    assert rule.dual_value is None
    y = cp.Variable()
    assert cp.Problem(cp.Minimize(cp.square(y - 0.5)), [cp.abs(y) >= 2]).solve(method="scip_gtri") == pytest.approx(
        2.25
    )


@pytest.mark.parametrize("sense", [1, -1])
def test_duals_of_each_kind_of_constraint(sense):
    X, t = cp.Variable((2, 3)), cp.Variable(3)
    cost = cp.sum_squares(X - MATRIX[:2] - 0.3) + cp.sum(t)
    rows = [X[:, :2] <= 1, cp.sum(X[:, 2]) == 2, cp.NonNeg(X[1] + 1.1), cp.SOC(t, X), cp.norm(X[0]) <= 1.2]
    same_as_clarabel(cp.Problem(cp.Minimize(cost) if sense > 0 else cp.Maximize(-cost), rows))


def test_with_integers_duals_are_given_on_request():
    x, n = cp.Variable(), cp.Variable(integer=True)
    problem = cp.Problem(cp.Minimize(cp.square(x) + cp.square(n - 1.2)), [x + n >= 1.4])
    problem.solve(method="scip_gtri", duals=True)
    assert problem.constraints[0].dual_value == pytest.approx(0.8)


def test_conventions_and_a_conflict():
    X, x = cp.Variable((2, 2), diag=True), cp.Variable(2, name="x", nonneg=True)
    cp.Problem(cp.Maximize(cp.sum(X) - cp.sum(x)), [X <= 1, x <= 1e30]).solve(method="scip_gtri")
    assert sparse.issparse(X.value) and X.value.diagonal().tolist() == [1, 1]
    conflict = scip_gtri.iis(cp.Problem(cp.Minimize(0), [x[0] <= 5, cp.norm1(x) <= 1, x[1] >= 2]))
    assert (conflict.rows, conflict.bounds, conflict.irreducible) == (["constraints[1]", "constraints[2]"], [], True)
