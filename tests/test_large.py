"""Large models: the low-rank bound, search on sparse storage, and limits that hold."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyscipopt import quicksum

import scip_gtri
from scip_gtri.presolve import wide
from scip_gtri.presolve.step import Context
from scip_gtri.problem import generate
from scip_gtri.problem.qcqp import Box, Qcqp, Terms
from scip_gtri.relaxation.low_rank import certificate, factors, functions
from tests.differential import watched
from tests.support import ROOT, as_problem, build, close, feasible_points, random_problem, run, solve_problem
from tests.test_hosts import DENSE, OPTIMUM, LateRow

LOW_RANK = {"relaxing/gtri/maxorder": 2}


@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_the_certificate_holds_for_any_multipliers(seed, optimised, by_entries):
    problem, point = random_problem(seed, 5, rows=seed % 3, integers=seed % 4, equalities=seed % 2, linear_rows=1)
    least = np.append(feasible_points(problem)[1], problem.objective(point)).min()
    random = np.random.default_rng(seed)
    state = factors.Factors(scaled := functions.functions_of(problem, problem.box), random)
    for _ in range(8 * optimised):
        state.advance()
        state.separate(5)
    weights = state.weights * state.unit if optimised else random.normal(size=len(state.weights))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            certificate, "_proved_shift", (lambda slack: (None, 0.0)) if by_entries else certificate._proved_shift
        )
        assert -np.inf < certificate.certify(scaled, state.rows, weights, state.factor).bound <= least + 1e-9


def test_the_low_rank_bound_is_shors():
    problem = generate.boxqp(40, 1.0, 2)
    shor = scip_gtri.root_bound(as_problem(problem), "shor", backend="clarabel")
    result = solve_problem(problem, method="sdp", node_limit=3, settings=LOW_RANK | {"relaxing/gtri/triangles": False})
    assert 1.01 * shor <= result.bound <= shor + 1e-4 * abs(shor)
    assert solve_problem(problem, method="sdp", node_limit=25, settings=LOW_RANK).bound > 0.99 * shor


def test_its_tree_ends_at_the_optimum():
    problem = replace(generate.boxqp(10, 1.0, 3), integer=np.ones(10, bool))
    points, values = feasible_points(problem)
    result = watched(problem, points[values.argmin()], method="sdp", settings=LOW_RANK)
    assert (result.status, result.objective) == ("optimal", values.min())


def test_the_bound_rises_within_the_root():
    states = []
    result = scip_gtri.solve(
        as_problem(generate.boxqp(320, 1.0, 1)),
        node_limit=1,
        progress=states.append,
        settings={"relaxing/gtri/rootiterations": 300},
    )
    bounds = sorted({state.bound for state in states if state.bound is not None})
    assert len(bounds) >= 2 and bounds[-1] <= result.bound and result.gap < 0.06


def sparse_problem(size):
    random, first = np.random.default_rng(1), np.tile(np.arange(size), 4)
    second = np.append(random.integers(size, size=3 * size), np.full(size, -1))
    return Qcqp.build(
        Terms.of(first, second, random.integers(-9, 10, 4 * size)), [], Box(np.zeros(size), np.ones(size))
    )


def test_a_sparse_model_beats_coordinate_descent():
    problem, x = sparse_problem(8000), np.zeros(8000)
    left, right, coef = problem.terms(0)
    neighbours = [[] for _ in x]
    for i, j, value in zip(left.tolist(), right.tolist(), coef.tolist(), strict=True):
        neighbours[i].append((j if j != i else -1, value))
        if j not in (-1, i):
            neighbours[j].append((i, value))
    for _ in range(10):
        for i, terms in enumerate(neighbours):
            x[i] = sum(value * (1 if j < 0 else x[j]) for j, value in terms) < 0
    result = solve_problem(problem, node_limit=1)
    assert result.bound < result.objective < problem.objective(x)


def test_a_long_function_is_cut_into_pieces():
    problem, x = sparse_problem(800), np.random.default_rng(0).random(800)
    step = wide.split(problem, Context(may_move=True))
    values = step.problem.evaluate(step.forward(x))
    assert np.diff(step.problem.start)[1:].max() <= 26 and step.problem.is_linear[0]
    assert values[0] == pytest.approx(problem.objective(x)) and step.problem.violation(values) < 1e-9


@pytest.mark.parametrize("late_row", [False, True])
def test_a_users_large_rows_are_set_aside_and_come_back(late_row):
    answers = []
    for bystanders in (0, 400):
        model = build(DENSE)
        model.setParams({"misc/allowweakdualreds": False, "constraints/nonlinear/checkvarlocks": "d"})
        model.addCons(quicksum(model.addVar(ub=0) ** 2 for _ in range(bystanders)) + model.addVar(ub=0) <= 1)
        if late_row:
            model.includeEventhdlr(LateRow(), "late", "")
        answers.append(scip_gtri.solve(model).objective)
        assert close(model.getObjVal(), answers[-1])
    assert model.getNConss() == (3 if late_row else 0)
    assert close(*answers) and close(answers[0], OPTIMUM) != late_row


def test_after_the_command_compile_nothing_is_left_to_compile():
    assert run("compile").stdout == "All kernels are compiled.\n"
    script = """
import gc, logging, numba, pkgutil, importlib, scip_gtri
from scip_gtri.cli.precompile import compile_all
for module in pkgutil.walk_packages(scip_gtri.__path__, "scip_gtri."):
    if module.name.split(".")[1] in ("cuts", "heuristics", "relaxation") and "mosek" not in module.name:
        importlib.import_module(module.name)
compile_all()
kernels = [k for k in gc.get_objects() if isinstance(k, numba.core.dispatcher.Dispatcher)]
ours = [k for k in kernels if k.py_func.__module__.startswith("scip_gtri")]
print(len(ours) > 20, [k.py_func.__name__ for k in ours if not k.signatures or k.stats.cache_misses])
"""
    finished = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert finished.stdout == "True []\n", finished.stderr
