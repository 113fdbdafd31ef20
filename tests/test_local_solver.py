"""The local solver: degenerate equalities, failures and interrupts, with Ipopt and with SciPy."""

import signal
import threading

import numpy as np
import pytest

from scip_gtri.heuristics import nlp
from scip_gtri.problem.qcqp import ONE, Box, Qcqp, Row, Terms
from tests.support import random_problem

needs_ipopt = pytest.mark.skipif(not nlp.has_ipopt(), reason="cyipopt is not installed")


@pytest.fixture(params=[pytest.param("ipopt", marks=needs_ipopt), "scipy"])
def solver(request, monkeypatch):
    if request.param == "scipy":
        monkeypatch.setattr(nlp, "_load_cyipopt", lambda: None)


@pytest.fixture
def messages(caplog, monkeypatch):
    nlp._warn_once.cache_clear()
    monkeypatch.setattr(nlp.log, "propagate", True)
    return lambda: caplog.messages


def linear(coefficients, side):
    size = len(coefficients)
    return Row(Terms.of(np.arange(size), np.full(size, ONE), coefficients), side, side)


def nearest_to(target, rows):
    """Minimise the distance to `target` within the unit box."""
    size, index = len(target), np.arange(len(target))
    objective = Terms.of([*index, *index], [*index, *[ONE] * size], [*np.ones(size), *(-2 * np.array(target))])
    return Qcqp.build(objective, rows, Box(np.zeros(size), np.ones(size)))


def optimum(problem, start, free=None, stopped=lambda: False):
    free = np.ones(problem.size, bool) if free is None else np.array(free)
    return nlp.local_optimum(problem, np.array(start), free, 100, nlp.Barrier.COLD, stopped).x


@pytest.mark.parametrize("copies", [1, 2, 3, 7])
def test_a_repeated_linear_equality(solver, messages, copies):
    problem = nearest_to([0.0, 0.2], [linear([k, k], k) for k in range(1, copies + 1)])
    assert optimum(problem, [0.1, 0.7]) == pytest.approx([0.4, 0.6], abs=1e-5)
    assert not messages()


@pytest.mark.parametrize("copies", [2, 3, 5])
@pytest.mark.parametrize("seed", range(4))
def test_a_repeated_quadratic_equality(solver, copies, seed):
    target, start = np.random.default_rng(seed).uniform(0.2, 1, (2, 3))
    rows = [Row(Terms.dense(k * np.eye(3), np.zeros(3)), 0.81 * k, 0.81 * k) for k in range(1, copies + 1)]
    assert optimum(nearest_to(target, rows), start) == pytest.approx(0.9 * target / np.linalg.norm(target), abs=1e-5)


@pytest.mark.parametrize("order", [2, 5])
def test_assignment_rows(solver, order):
    sums = np.vstack([np.kron(np.eye(order), np.ones(order)), np.kron(np.ones(order), np.eye(order))])
    inside = 0.6 * np.eye(order).ravel() + 0.4 / order
    target = inside + np.random.default_rng(0).normal(size=2 * order) @ sums
    problem = nearest_to(target, [linear(row, 1.0) for row in sums])
    assert optimum(problem, np.linspace(0.1, 0.9, order**2)) == pytest.approx(inside, abs=1e-5)


def test_rows_that_fixed_variables_make_dependent_or_empty(solver):
    rows = [linear([1, 1, 1, 0], 2.0), linear([1, 1, -1, 1], 0.0), Row(Terms.of([0], [3], [1.0]), 0.0, 0.0)]
    found = optimum(nearest_to([0.0, 0.2, 0.0, 0.0], rows), [0.1, 0.7, 1.0, 0.0], [True, True, False, False])
    assert found == pytest.approx([0.4, 0.6, 1.0, 0.0], abs=1e-5)


def test_surplus_rows_that_are_no_combination_of_the_others_all_hold(solver):
    point, matrices = np.array([0.3, 0.6, 0.8]), np.random.default_rng(0).normal(size=(6, 3, 3))
    rows = [Row(Terms.dense(matrix, np.zeros(3)), *[point @ matrix @ point] * 2) for matrix in matrices]
    assert optimum(nearest_to(np.zeros(3), rows), point + 0.05) == pytest.approx(point, abs=1e-5)


def chain(size, copies):
    """Each variable equals the next."""
    rows = [Row(Terms.of([i, i + 1], [ONE, ONE], [1.0, -1.0]), 0.0, 0.0) for i in range(size - 1)]
    return nearest_to(np.linspace(0, 0.8, size), rows * copies)


@needs_ipopt
def test_a_large_sparse_problem_with_every_row_twice():
    assert optimum(chain(3000, 2), np.linspace(0.9, 0.1, 3000)) == pytest.approx(np.full(3000, 0.4), abs=1e-4)


@needs_ipopt
@pytest.mark.parametrize("width", [3e-6, 1e-8])
def test_ranges_too_narrow_for_a_slack(width):
    for seed in range(24):
        problem, point = random_problem(seed, 12, rows=4, equalities=1 + seed % 4)
        rows = [
            Row(problem.terms(r)._replace(coef=1e5 * problem.terms(r).coef), value - width, value + width)
            for r, value in enumerate(1e5 * problem.evaluate(point))
        ]
        narrow = Qcqp.build(problem.terms(0), rows[1:], problem.box)
        found = optimum(narrow, np.random.default_rng(seed).uniform(*problem.box))
        assert narrow.violation(narrow.evaluate(found)) < 1e-6


@needs_ipopt
def test_ipopt_says_once_that_it_could_not_run(messages):
    problem = nearest_to([0.0, 0.2], [linear([1, 1], 1.0)._replace(rhs=2.0)])
    problem.coef[0] = np.nan
    for _ in range(2):
        optimum(problem, [0.1, 0.7])
    (message,) = messages()
    assert message.startswith("Ipopt could not run") and "invalid number" in message


def test_an_infeasible_problem_is_no_failure_of_the_solver(solver, messages):
    problem = nearest_to([0.0, 0.2], [linear([1, 1], side) for side in (0.5, 1.0, 1.5)])
    assert problem.violation(problem.evaluate(optimum(problem, [0.1, 0.7]))) > 0.4
    assert not messages()


def test_scipy_says_that_a_problem_is_too_large(messages, monkeypatch):
    monkeypatch.setattr(nlp, "_load_cyipopt", lambda: None)
    optimum(chain(600, 1), np.zeros(600))
    assert "too large for SciPy" in messages()[0]


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_exception_in_the_callback_is_raised(solver, error):
    def stopped():
        raise error

    with pytest.raises(error):
        optimum(chain(5, 1), np.linspace(0.9, 0.1, 5), stopped=stopped)


@needs_ipopt
def test_ctrl_c_while_ipopt_asks_for_the_sparsity_pattern(monkeypatch):
    pattern, answers, passed_on = nlp.Derivatives.jacobianstructure, [], threading.Event()

    def interrupted(self):
        if len(answers) == 1:  # the first call is cyipopt's own, the second is Ipopt's
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            passed_on.set()
        answers.append(pattern(self))
        return answers[-1]

    monkeypatch.setattr(nlp.Derivatives, "jacobianstructure", interrupted)
    with pytest.raises(KeyboardInterrupt):
        optimum(chain(50, 1), np.linspace(0.9, 0.1, 50))
    assert passed_on.wait(60)
