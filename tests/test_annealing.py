"""Annealing reaches optima that are known by enumeration or dynamic programming, and keeps the rows."""

import itertools
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scip_gtri import solve_qp
from scip_gtri.heuristics.annealing.chains import Chains
from scip_gtri.heuristics.annealing.flips import Flips, recombined
from scip_gtri.heuristics.annealing.schedule import Annealing
from scip_gtri.heuristics.search import LocalSearch
from scip_gtri.problem import generate
from scip_gtri.problem.feasibility import is_feasible, with_tolerances
from scip_gtri.problem.qcqp import Box, Qcqp, Row
from scip_gtri.problem.spins import Spins
from scip_gtri.trees.annealing import AnnealingTurns
from tests import graphs
from tests.support import assignment_problem, feasible_points, linear_row, solve_problem

ORDERS = np.array(list(itertools.permutations(range(6))))


def annealed(kind, problem, runs=6, slice_of_work=np.inf):
    problem, best, least = with_tolerances(problem), None, np.inf
    annealing = Annealing(kind(problem, np.random.default_rng(0)), lambda: False)
    while annealing.runs < runs:
        if annealing.advance(slice_of_work):
            value, x = annealing.walk.finish(best)
            if x is not None:
                assert is_feasible(problem, x) and problem.objective(x) <= value + 1e-7
                best, least = (x, problem.objective(x)) if problem.objective(x) < least else (best, least)
    return least


def binary(size, seed, rows):
    box = Box(np.zeros(size), np.ones(size))
    return Qcqp.build(generate.boxqp(size, 1.0, seed).terms(0), rows, box, np.ones(size, bool))


@given(st.integers(0, 10**6))
def test_small_graphs(seed):
    problem = graphs.sparse(seed, 11)
    assert annealed(Flips, problem, 3) == pytest.approx(graphs.enumerated(problem)[1])


@pytest.mark.parametrize("slice_of_work", [np.inf, 50.0])
def test_a_torus_also_in_many_turns(slice_of_work):
    problem = graphs.torus(40, 6, 2)
    assert annealed(Flips, problem, 9, slice_of_work) == graphs.torus_optimum(problem, 40, 6)


@given(st.integers(0, 10**6))
def test_recombining_is_no_worse_than_either_solution(seed):
    spins, random = Spins.of(graphs.torus(6, 6, seed)), np.random.default_rng(seed)
    first = random.choice([-1.0, 1.0], spins.count)
    second = np.where(random.random(spins.count) < 0.3, -first, first)
    assert spins.value(recombined(spins, first, second)) <= min(spins.value(first), spins.value(second))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", ["cardinality", "partition", "knapsack", "quadratic"])
def test_rows(kind, seed):
    weights, terms = np.random.default_rng(seed).integers(1, 9, 12), generate.boxqp(12, 1.0, seed + 5).terms(0)
    rows = {
        "cardinality": [linear_row(np.ones(12), 5, 5)],
        "partition": [linear_row(line, 1, 1) for line in np.repeat(np.eye(4), 3, axis=1)],
        "knapsack": [linear_row(weights, -np.inf, 17)],
        "quadratic": [Row(terms, 5.0, 40.0), linear_row(np.ones(12), 4, 7)],
    }[kind]
    problem = binary(12, seed, rows)
    assert annealed(Chains, problem) == feasible_points(problem)[1].min()


def test_general_integers():
    box, rows = Box(np.full(6, -2.0), np.full(6, 2.0)), [linear_row([1, 2, 3, 1, 2, 3], 1, 1)]
    problem = Qcqp.build(generate.boxqp(6, 1.0, 1).terms(0), rows, box, np.ones(6, bool))
    assert annealed(Chains, problem) == feasible_points(problem)[1].min()


def test_an_assignment():
    problem = assignment_problem(6, 1)
    assert annealed(Chains, problem) == min(problem.objective(x.ravel()) for x in np.eye(6)[ORDERS])


def test_an_ordering():
    number = {pair: k for k, pair in enumerate(itertools.combinations(range(6), 2))}
    unit = np.eye(len(number))
    rows = [
        linear_row(unit[number[i, j]] + unit[number[j, k]] - unit[number[i, k]], 0, 1)
        for i, j, k in itertools.combinations(range(6), 3)
    ]
    problem = binary(len(number), 3, rows)
    points = (np.array([order[i] < order[j] for i, j in number], float) for order in ORDERS)
    assert annealed(Chains, problem) == min(map(problem.objective, points))


def test_rows_that_cannot_hold_give_no_point():
    assert annealed(Chains, binary(8, 0, [linear_row(np.full(8, 2), 5, 5)]), 3) == np.inf


def test_no_effort_leaves_only_the_first_runs_and_solves_all_the_same():
    problem = graphs.torus(20, 5, 3)
    result = solve_problem(problem, settings={"heuristics/gtri/effort": 0})
    assert (result.status, result.objective) == ("optimal", graphs.torus_optimum(problem, 20, 5))


def test_the_origin_is_found_where_no_search_leads_to_it(monkeypatch):
    monkeypatch.setattr(LocalSearch, "improve", lambda *arguments: None)
    monkeypatch.setattr(LocalSearch, "annealing", None)
    factors = np.random.default_rng(0).normal(size=(10, 30))
    options = {"lb": 0, "ub": 1, "integer": True, "method": "sdp", "start": np.arange(30) % 2, "node_limit": 1}
    assert solve_qp(factors.T @ factors, G=np.ones(30), h=20, **options).objective == 0


@pytest.mark.parametrize(("bound", "is_hopeless"), [(-1050.0, True), (-1001.0, False)])
def test_a_stalled_proof_is_hopeless_unless_the_gap_is_narrow(bound, is_hopeless):
    run = mock.Mock(bound=bound, target=lambda: -1000.0, **{"view.from_user.return_value": -np.inf})
    turns = AnnealingTurns(run, None, None)
    for work in (1e5, 1e6):
        turns._judge_proof(work)
    assert turns._is_hopeless == is_hopeless
