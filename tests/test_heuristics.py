"""The local searches respect the rows, and reach optima that are known by enumeration."""

import itertools

import numpy as np
import pytest

from scip_gtri.heuristics.search import LocalSearch
from scip_gtri.problem import generate
from scip_gtri.problem.feasibility import is_feasible, snapped, with_tolerances
from scip_gtri.problem.qcqp import Box, Qcqp, Row, Terms
from tests.support import assignment_problem, clique_on_simplex, close, feasible_points, linear_row, plain_optimum


def searched(problem):
    problem = with_tolerances(problem)
    search = LocalSearch(problem, 0, 150, lambda: False)
    x = snapped(problem, search.improve(search.random_points(20), np.zeros(problem.function_count), np.inf))
    assert is_feasible(problem, x)
    return problem.objective(x)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["free", "cardinality", "knapsack", "general"])
def test_integers(kind, seed):
    size, upper = (6, 4.0) if kind == "general" else (13, 1.0)
    weights = np.random.default_rng(seed).integers(1, 9, size) * 1.0
    rows = {
        "free": [],
        "cardinality": [linear_row(np.ones(size), 5, 5)],
        "knapsack": [linear_row(weights, -np.inf, 17)],
        "general": [linear_row(weights, *[2 * weights.sum()] * 2)],
    }[kind]
    box = Box(np.zeros(size), np.full(size, upper))
    problem = Qcqp.build(generate.boxqp(size, 1.0, seed).terms(0), rows, box, np.ones(size, bool))
    assert searched(problem) == feasible_points(problem)[1].min()


def test_an_assignment():
    problem = assignment_problem(6, 1)
    best = min(problem.objective(np.eye(6)[list(order)].ravel()) for order in itertools.permutations(range(6)))
    assert searched(problem) == best


def test_a_simplex():
    problem, clique = clique_on_simplex(14, 3)
    assert close(searched(problem), 1 / clique)


def test_the_largest_of_several_functions():
    functions = [generate.boxqp(10, 1.0, seed).terms(0) for seed in range(3)]
    rows = [Row(Terms.of(np.append(i, 10), np.append(j, -1), np.append(c, -1)), -np.inf, 0.0) for i, j, c in functions]
    box = Box(np.append(np.zeros(10), -1e3), np.append(np.ones(10), 1e3))
    problem = Qcqp.build(Terms.of([10], [-1], [1.0]), rows, box, np.arange(11) < 10)
    best = min(problem.evaluate(np.append(x, 0.0))[1:].max() for x in itertools.product((0, 1), repeat=10))
    assert close(searched(problem), best)


def test_switches():
    random = np.random.default_rng(2)
    factors, unit = random.normal(size=(6, 6)), np.eye(12)
    objective = Terms.dense(np.pad(factors @ factors.T, (0, 6)), np.zeros(12))
    rows = [linear_row(unit[i] - unit[6 + i], -np.inf, 0) for i in range(6)]
    rows += [linear_row(unit[:6].sum(axis=0), 1, 1), linear_row(unit[6:].sum(axis=0), -np.inf, 2)]
    problem = Qcqp.build(objective, rows, Box(np.zeros(12), np.ones(12)), np.arange(12) >= 6)
    assert close(searched(problem), plain_optimum(problem), 1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_without_rows_an_inner_optimum_is_polished_without_a_barrier(seed, monkeypatch):
    random = np.random.default_rng(seed)
    factor, inner = random.normal(size=(12, 6)), random.uniform(0.2, 0.8, 6)
    form = factor.T @ factor
    problem = Qcqp.build(Terms.dense(form, -2 * form @ inner), [], Box(np.zeros(6), np.ones(6)))
    monkeypatch.setattr("scip_gtri.heuristics.continuous.local_optimum", lambda *_: pytest.fail("Ipopt was called"))
    search = LocalSearch(problem, seed, 100, lambda: False)
    assert search.improve(search.random_points(2), np.zeros(1), np.inf) == pytest.approx(inner, abs=1e-9)
