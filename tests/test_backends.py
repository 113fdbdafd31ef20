"""One set of problems on every back end."""

import os
import subprocess
import sys
from dataclasses import replace

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scip_gtri.problem import generate
from scip_gtri.problem.qcqp import Box, Qcqp, Row, Terms
from scip_gtri.relaxation.backends import clarabel
from scip_gtri.relaxation.backends.base import Goal
from scip_gtri.relaxation.backends.cutting_planes import CuttingPlanes, family_of
from scip_gtri.relaxation.certificate import certify
from scip_gtri.relaxation.dense.admm import Admm, cone, polyhedron
from scip_gtri.relaxation.dense.lifting import lift
from scip_gtri.relaxation.dense.strengthening import strengthen
from scip_gtri.relaxation.dense.transfer import transfer
from scip_gtri.relaxation.paper.bundle import Bundle
from scip_gtri.relaxation.sdp import Iterate, Multipliers
from scip_gtri.support.simd import algebra
from scip_gtri.support.sparse import Entries, csr_array
from tests.support import ROOT, random_problem

project, sweep_rows, multiply, multiply_transposed, mirror = map(
    numba.njit, (cone.project, polyhedron.sweep_rows, algebra.multiply, algebra.multiply_transposed, algebra.mirror)
)
CLARABEL = CuttingPlanes(clarabel.solve_program)
PROBLEMS = {
    "boxqp": generate.boxqp(14, 1.0, 3),
    "unitbox": generate.on_random_box(generate.unitbox(12, 30, 1.0, 5), 1),
    "rows": random_problem(3, 7, rows=4)[0],
    "integers": random_problem(4, 7, integers=4)[0],
    "equalities": random_problem(5, 8, equalities=2, linear_rows=2)[0],
    "linear variables": random_problem(6, 6, rows=3, linear_variables=3, equalities=1)[0],
}


def relaxation(name):
    return strengthen(PROBLEMS[name], lift(PROBLEMS[name], PROBLEMS[name].box), True)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("backend", [Admm(), Bundle(Admm()), Bundle(CLARABEL)], ids=["admm", "bundle", "exact bundle"])
def test_back_ends_agree_with_clarabel(name, backend):
    sdp = relaxation(name)
    solution = backend.solve(sdp, None, Goal())
    assert solution.bound == pytest.approx(CLARABEL.solve(sdp, None, Goal()).bound, rel=1e-4)
    assert solution.bound == certify(sdp, solution.proof)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("backend", [Admm(), CLARABEL], ids=["admm", "clarabel"])
def test_the_primal_point_is_feasible_and_meets_the_bound(name, backend):
    sdp = relaxation(name)
    solution = backend.solve(sdp, None, Goal())
    moments = solution.iterate.moments
    matrix, activity = sdp.frame.packing.matrix(moments), sdp.rows.matrix @ moments
    assert solution.converged
    assert np.linalg.eigvalsh(matrix)[0] > -1e-4 and matrix.diagonal().max() < 1.002
    assert (activity > sdp.rows.lower - 1e-2).all() and (activity < sdp.rows.upper + 1e-2).all()
    assert len(family_of(sdp, None).violated(moments, np.empty(0, np.int64), 10, 5e-3)) == 0
    assert sdp.offset + sdp.objective @ moments == pytest.approx(solution.bound, rel=1e-4)


def test_an_estimate_below_a_known_bound_is_no_reason_to_give_up():
    sdp = relaxation("unitbox")
    value = CLARABEL.solve(sdp, None, Goal()).bound
    goal = Goal(value - 1e-4 * abs(value), haste=20.0)
    assert Admm().solve(sdp, None, goal).bound < goal.target
    assert Admm().solve(sdp, None, replace(goal, floor=goal.target - 1e-6)).bound >= goal.target


@pytest.mark.parametrize("backend", [Admm(), CLARABEL, Bundle(Admm())], ids=["admm", "clarabel", "bundle"])
def test_infeasibility_is_proved(backend):
    # Each row holds somewhere in the box, but the disc and the half-plane do not meet.
    disc, plane = (
        Row(Terms.dense(np.eye(3), np.zeros(3)), -np.inf, 1.0),
        Row(Terms.dense(np.zeros((3, 3)), np.ones(3)), 2.0, np.inf),
    )
    problem = Qcqp.build(Terms.dense(-np.eye(3), np.ones(3)), [disc, plane], Box(np.zeros(3), np.ones(3)))
    assert backend.solve(lift(problem, problem.box), None, Goal()).bound == np.inf


def test_a_warm_start_saves_iterations():
    problem = generate.boxqp(40, 1.0, 7)
    parent = Admm().solve(lift(problem, problem.box), None, Goal(accuracy=1e-3))
    child = lift(problem, Box(problem.box.lower, np.where(np.arange(40) == 3, 0.9, 1.0)))
    cold, warm = (Admm().solve(child, start, Goal(accuracy=1e-3)) for start in (None, parent.iterate))
    assert warm.bound == pytest.approx(cold.bound, rel=2e-3)
    assert warm.iterations < cold.iterations


def test_bundle_without_rows_is_shor():
    sdp, bundle = relaxation("boxqp"), Bundle(Admm(), count=0)
    shor = CLARABEL.solve(replace(sdp, mccormick=False), None, Goal()).bound
    assert bundle.solve(sdp, None, Goal()).bound == pytest.approx(shor, rel=1e-4)
    assert bundle.log.most_rows == bundle.log.serious_steps == 0


def test_bundle_keeps_at_most_p_rows_and_takes_both_kinds_of_step():
    sdp, bounds = relaxation("boxqp"), []
    for bundle, cap in ((Bundle(Admm(), count=0), 0), (Bundle(Admm(), count=5), 5), (Bundle(Admm(), share=0.02), 36)):
        bounds.append(bundle.solve(sdp, None, Goal()).bound)
        assert bundle.log.most_rows == cap
    assert bounds[0] < bounds[1] < bounds[2]
    assert min(bundle.log.serious_steps, bundle.log.null_steps, bundle.log.dropped_rows) > 0


@given(st.integers(1, 48), st.integers(1, 48), st.integers(1, 48), st.sampled_from([np.float32, np.float64]))
def test_tiled_products(rows, depth, columns, kind):
    left, right, out = np.random.default_rng(rows).normal(size=(3, 48, 48)).astype(kind)
    rounding = 1000 * np.finfo(kind).eps
    multiply(left, right, out, rows, depth, columns)
    assert np.allclose(out[:rows, :columns], left[:rows, :depth] @ right[:depth, :columns], atol=rounding)
    multiply_transposed(left, right, out, rows, depth, columns)
    expected = np.tril(left[:depth, :rows].T @ right[:depth, :columns])
    assert np.allclose(np.tril(out[:rows, :columns]), expected, atol=rounding)
    expected = np.tril(left) + np.tril(left, -1).T
    mirror(left, rows)
    assert np.array_equal(left[:rows, :rows], expected[:rows, :rows])


@pytest.mark.parametrize("order", [1, 5, 13, 50])
@pytest.mark.parametrize("precise", [False, True])
def test_the_tracked_projection_follows_a_moving_matrix(order, precise):
    random, state = np.random.default_rng(order), cone.tracker(order, 0, precise)
    basis = np.linalg.qr(random.normal(size=(order, order)))[0]
    matrix = basis * np.where(np.arange(order) < 3, 20.0, -random.uniform(0.5, 10, order)) @ basis.T
    drift = random.normal(size=(order, order)) / 200
    state.matrix[:order, :order] = matrix
    cone.restart(state, order)
    for step in range(120):
        state.matrix[:order, :order] += (drift + drift.T + 0.03 * np.eye(order)) * (step < 100)
        project(state, order)
    values, vectors = np.linalg.eigh(state.matrix[:order, :order])
    assert np.allclose(
        np.tril(state.projection[:order, :order]), np.tril(vectors * values.clip(0) @ vectors.T), atol=1e-3
    )


def test_vectors_of_the_width_that_other_processors_have_give_the_same(tmp_path):
    script = f"""
import sys, pytest
from scip_gtri.support.simd import code
code.BYTES = {{32: 64, 64: 32}}[code.BYTES]
sys.exit(pytest.main([{__file__!r}, "-q", "-p", "no:cacheprovider", "-k", "tiled_products or tracked_projection"]))
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    finished = subprocess.run([sys.executable, "-c", script], cwd=ROOT, env=environment, capture_output=True, text=True)
    assert finished.returncode == 0 and "9 passed" in finished.stdout, finished.stdout


def test_tracking_can_begin_from_a_rough_basis():
    random, order = np.random.default_rng(1), 60
    basis = np.linalg.qr(random.normal(size=(order, order)))[0]
    values = np.where(np.arange(order) < 9, np.geomspace(300, 1e-3, order) + 1, -random.uniform(0.5, 10, order))
    state = cone.tracker(order, 0, precise=False)
    state.matrix[:order, :order] = basis * values @ basis.T
    assert not cone.adopt(state, order, basis.T[:48])
    assert cone.adopt(state, order, 3 * basis.T[:12] + random.normal(size=(12, order)) / 20)
    for _ in range(5):
        project(state, order)
    assert np.allclose(np.tril(state.projection[:order, :order]), np.tril(basis * values.clip(0) @ basis.T), atol=1e-3)


@given(st.integers(0, 10**6), st.integers(20, 27))
def test_a_sweep_over_long_and_short_rows_projects_on_each_in_turn(seed, size):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(8, size)) * (np.arange(size) < random.choice([2, size], (8, 1)))
    matrix /= np.linalg.norm(matrix, axis=1, keepdims=True)
    lower, chosen, point = random.normal(size=8), random.permutation(8)[:6].astype(np.uint32), random.normal(size=size)
    rows = polyhedron.unit_rows(Entries.of(csr_array(matrix)), lower, lower + 2, np.ones(size))
    expected = point.copy()
    for row in chosen:
        expected += matrix[row] * ((matrix[row] @ expected).clip(lower[row], lower[row] + 2) - matrix[row] @ expected)
    sweep_rows(point, rows, chosen, np.empty(8, np.uint32))
    assert np.allclose(point, expected)


@given(st.integers(0, 10**6))
def test_a_transferred_point_and_slack_mean_the_same_in_the_new_box(seed):
    random, problem = np.random.default_rng(seed), PROBLEMS["linear variables"]
    x = random.uniform(*problem.box)
    ends = [x + (side - x) * random.uniform(size=len(x)) for side in problem.box]
    fixed = random.random(len(x)) < 0.3
    old, new = lift(problem, problem.box), lift(problem, Box(*(np.where(fixed, x, end) for end in ends)))

    def lifted(frame):
        s = np.append(1.0, (x - frame.center)[frame.block] / frame.radius[frame.block])
        linear = (x - frame.center)[frame.linear] / frame.radius[frame.linear]
        return s, np.append(s[frame.packing.row] * s[frame.packing.column], linear)

    (row, moments), slack = lifted(old.frame), random.normal(size=old.frame.size)
    slack[old.frame.packing.size :] = 0.0
    dual = Multipliers(np.zeros(len(old.rows.keys)), np.zeros(old.frame.order))
    moved = transfer(Iterate(old.frame, old.rows.keys, moments, dual, slack, basis=row[None]), new)
    assert np.allclose(moved.basis[0], lifted(new.frame)[0]) and np.allclose(moved.moments, lifted(new.frame)[1])
    assert moved.slack @ moved.moments == pytest.approx(slack @ moments)


def test_the_mathematics_never_imports_scip():
    # The package's own __init__ is skipped, since it exports the plugins.
    script = """
import importlib, pkgutil, sys, types
sys.modules["scip_gtri"] = types.ModuleType("scip_gtri")
sys.modules["scip_gtri"].__path__ = ["scip_gtri"]
sys.modules["pyscipopt"] = None
for part in ("problem", "cuts", "relaxation", "heuristics"):
    for module in pkgutil.walk_packages([f"scip_gtri/{part}"], f"scip_gtri.{part}."):
        print(importlib.import_module(module.name).__name__)
"""
    finished = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    assert "scip_gtri.relaxation.certificate" in finished.stdout
