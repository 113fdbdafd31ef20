"""What only the route from CVXPY does. Its own evaluation of an expression is the independent answer."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import scip_gtri.cvxpy  # noqa: F401
from scip_gtri import InputError
from scip_gtri.modelling.atoms import Atoms
from scip_gtri.modelling.builder import Builder
from scip_gtri.modelling.cvxpy_expressions import Expander
from scip_gtri.modelling.functions import Functions

RANDOM = np.random.default_rng(0)
M, N, c = RANDOM.normal(size=(3, 3)), RANDOM.normal(size=(2, 3)), RANDOM.normal(size=3)
s, x, X, T = cp.Variable(name="s"), cp.Variable(3, name="x"), cp.Variable((2, 3), name="X"), cp.Variable((2, 3, 2))
p = cp.Parameter(3, value=c)

with warnings.catch_warnings(action="ignore"):
    QUADRATIC = {
        "sums": X + x - s + 2,
        "left product": N @ X.T + sparse.csr_array(N) @ x,
        "right product": X @ M + x @ sparse.csc_matrix(M) + X[0] @ c,
        "two variables": X @ (M @ X.T + 1),
        "inner and outer": cp.outer(x, X[1]) + (x + 1) @ M @ x,
        "elementwise": cp.multiply(X + 1, x - c) / (2 + N**2) + s * s * 3,
        "powers": cp.square(X - N) + cp.power(x, 1) + cp.power(x, 0) + cp.power(s, 2, approx=False),
        "forms": cp.quad_form(x - c, M + M.T) + cp.quad_form(x, sparse.eye_array(3), assume_PSD=True),
        "squares": cp.sum_squares(N @ x - 1) + cp.quad_over_lin(X, 4) + cp.norm(x - c) ** 2 + cp.norm(X, "fro") ** 2,
        "axes": cp.sum(X**2, axis=0) + cp.sum_squares(X, axis=0) + cp.norm(X, axis=0) ** 2 + cp.mean(X, axis=0),
        "kept axes": cp.sum(cp.multiply(T, T + 1), axis=(0, 2), keepdims=True),
        "indices": X[::-1, 1:] + X[[1, 0], [2, 2]] + cp.sum(X[N > 0]),
        "shapes": cp.reshape(X, (3, 2), order="F")
        + cp.reshape(X, (3, 2), order="C")
        + cp.transpose(T, (1, 2, 0))[..., 0],
        "stacks": cp.vstack([X, x**2, c]) + cp.hstack([s, 1, s**2]) + cp.concatenate([X, N], axis=0),
        "diagonals": cp.diag(x, 1)[:3, 1:] + cp.diag(X.T @ X) + cp.trace(X.T @ N) + cp.trace(cp.outer(x, x)),
        "triangle": cp.upper_tri(cp.outer(x, c)),
        "running": cp.cumsum(X**2, axis=1) + cp.diff(cp.convolve(c[:2], x)),
        "kronecker": cp.kron(N, X) + cp.kron(X, N),
        "einsum": cp.einsum("ij,j->i", X, x),
        "parameters": cp.multiply(cp.exp(p), x**2) + p @ x,
    }


@pytest.mark.parametrize("name", QUADRATIC)
def test_an_expansion_has_the_value_of_its_expression(name):
    point, variables = np.random.default_rng(1).normal(size=22), {}
    for variable, first in ((s, 0), (x, 1), (X, 4), (T, 10)):
        variables[variable.id] = Functions.variables(numbers := first + np.arange(variable.size))
        variable.value = point[numbers].reshape(variable.shape)
    found, point = Expander(variables, Atoms(Builder("unused")))(QUADRATIC[name]), np.append(point, 1.0)
    values = np.bincount(found.owner, found.coef * point[found.first] * point[found.second], found.count)
    assert values == pytest.approx(np.ravel(QUADRATIC[name].value))


@pytest.mark.parametrize(
    ("objective", "constraint", "message"),
    [
        (cp.exp(s), s >= 0, "the atom exp"),
        (s, cp.norm(x, 3) <= 1, "1, 2 and inf are taken"),
        (s**3, s >= 0, "the power 3"),
        (cp.multiply(s**2, s), s >= 0, "degree is more than two"),
        (cp.quad_over_lin(x, s), s >= 0, "divides by a variable"),
        (s, cp.ExpCone(s, s, s), r"constraints\[0\] is of the kind ExpCone"),
        (s, cp.FiniteSet(s, [1, 2]), "FiniteSet"),
        (cp.trace(cp.Variable((2, 2), PSD=True, name="S")), s >= 0, "'S' is PSD"),
        (cp.real(cp.Variable(complex=True)), s >= 0, "is complex"),
        (s, s * 1j == 1, "is complex"),
        (s * cp.Parameter(name="price"), s >= 0, "'price' has no value"),
        (s, x >= np.array([0, np.nan, 0]), r"constraints\[0\]\[1\] has a coefficient that is NaN"),
    ],
)
def test_refusals(objective, constraint, message):
    with pytest.raises(InputError, match=message):
        cp.Problem(cp.Minimize(objective), [constraint]).solve(method="scip_gtri")


@pytest.mark.filterwarnings("ignore:Reading from a sparse")
@pytest.mark.parametrize(
    ("attributes", "expected"),
    [
        ({}, [[0.6, -1.7], [2.9, 1.2]]),
        ({"nonneg": True}, [[0.6, 0], [2.9, 1.2]]),
        ({"nonpos": True}, [[0, -1.7], [0, 0]]),
        ({"boolean": True}, [[1, 0], [1, 1]]),
        ({"integer": [(0, 1), (1, 1)]}, [[0.6, -2], [2.9, 1]]),
        ({"symmetric": True}, [[0.6, 0.6], [0.6, 1.2]]),
        ({"diag": True}, [[0.6, 0], [0, 1.2]]),
        ({"sparsity": ([1], [0])}, [[0, 0], [2.9, 0]]),
        ({"bounds": [np.array([[1, -1], [0, -np.inf]]), cp.Parameter(value=2)]}, [[1, -1], [2, 1.2]]),
    ],
)
def test_attributes_of_variables(attributes, expected):
    Y = cp.Variable((2, 2), **attributes)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(Y - np.array([[0.6, -1.7], [2.9, 1.2]]))))
    problem.solve(method="scip_gtri", gap=1e-6)
    value = Y.value.toarray() if "diag" in attributes else Y.value
    assert problem.status == "optimal" and np.allclose(value, expected, atol=1e-2)


def test_limits_starts_and_the_log(capsys):
    y = cp.Variable(2, bounds=[0, 2])
    problem = cp.Problem(cp.Maximize(cp.sum_squares(y)), [cp.sum(y) <= 3])
    with pytest.raises(cp.SolverError, match="timelimit and no solution"):
        problem.solve(method="scip_gtri", time_limit=0)
    y.value = np.array([1.0, 0.5])
    with pytest.warns(UserWarning, match="inaccurate"):
        assert problem.solve(method="scip_gtri", time_limit=0, warm_start=True) == 1.25
    assert problem.status == "user_limit" and capsys.readouterr().out == ""
    assert problem.solve(method="scip_gtri", verbose=True, gtri_method="cuts") == pytest.approx(5, abs=1e-3)
    assert "Method cuts" in capsys.readouterr().out and problem.solver_stats.solver_name == "scip_gtri"


def test_a_problem_without_variables():
    assert cp.Problem(cp.Maximize(3)).solve(method="scip_gtri") == 3
    assert cp.Problem(cp.Maximize(3), [cp.Constant(1) <= 0]).solve(method="scip_gtri") == -np.inf
