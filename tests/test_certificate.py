"""No multipliers, however poor, give a bound above a feasible point."""

from dataclasses import replace
from fractions import Fraction
from unittest import mock

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scip_gtri.problem.qcqp import Box, Qcqp, Row, Terms
from scip_gtri.relaxation.backends.base import Goal
from scip_gtri.relaxation.certificate import certify
from scip_gtri.relaxation.dense.admm import Admm, cone, shift
from scip_gtri.relaxation.dense.admm.corner import CornerEngine
from scip_gtri.relaxation.dense.admm.engine import Engine
from scip_gtri.relaxation.dense.lifting import lift
from scip_gtri.relaxation.dense.strengthening import strengthen
from scip_gtri.relaxation.sdp import Multipliers
from tests.support import feasible_points, random_problem

cheapest = numba.njit(shift.cheapest)


def case(seed):
    problem, point = random_problem(
        seed,
        5,
        integers=seed % 3,
        equalities=int(seed % 4 == 0),
        linear_rows=seed % 2,
        linear_variables=int(seed % 5 == 0),
    )
    optimum = min([problem.evaluate(point)[0], *feasible_points(problem, steps=4)[1]])
    return replace(strengthen(problem, lift(problem, problem.box), True), pentagons=True), optimum


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.floats(-8, 8))
def test_random_multipliers_never_exceed_the_optimum(seed, exponent):
    (sdp, optimum), random = case(seed), np.random.default_rng(seed)

    def noise(count):
        return random.normal(0, 10**exponent, count)

    # Most of these codes are malformed, which must not matter either.
    members = random.integers(0, 7, (40, 5))
    members[:30].sort(axis=1)
    cuts = (members[:, 0] << 26) + (members[:, 2] << 14) + (members[:, 4] << 2) + random.integers(0, 4, 40)
    larger = ((2 * members + random.integers(0, 2, (40, 5))) << np.arange(48, -1, -12)).sum(axis=1)
    assert (
        certify(sdp, Multipliers(noise(len(sdp.rows.keys)), noise(sdp.frame.order), cuts, noise(40), larger, noise(40)))
        <= optimum
    )


@settings(max_examples=100)
@given(st.integers(0, 10**6), st.floats(-9, 0))
def test_nearly_optimal_multipliers_never_exceed_the_optimum(seed, exponent):
    (sdp, optimum), random = case(seed), np.random.default_rng(seed)
    proof = Admm().solve(sdp, None, Goal(iterations=1000)).proof
    fields = {name: getattr(proof, name) for name in ("rows", "diagonal", "weights", "pentagon_weights")}
    shaken = {name: value + random.normal(0, 10**exponent, len(value)) for name, value in fields.items()}
    assert max(certify(sdp, proof), certify(sdp, replace(proof, **shaken))) <= optimum


def shifted(matrix, room, precise=False):
    """The cost of the shift that is found, and the least eigenvalue after it."""
    order, scratch = len(matrix), cone.tracker(len(matrix), 0, precise)
    scratch.matrix[:order, :order] = -matrix
    search = shift.shift_of(np.ones(order), np.ones(order), 3)
    cost = cheapest(search, scratch, room)
    assert cost == pytest.approx(search.found.sum())
    return cost, np.linalg.eigvalsh(matrix + np.diag(search.found))[0]


@given(st.integers(0, 10**6), st.integers(1, 40), st.floats(-3, 3), st.booleans())
def test_an_even_shift_is_just_above_lapacks_least_eigenvalue(seed, order, exponent, precise):
    random = np.random.default_rng(seed)
    factor = random.normal(size=(order, order)) * (random.random((order, order)) < random.random())
    matrix = (factor @ factor.T - 10 ** random.uniform(-8, 1) * np.eye(order)) * 10**exponent
    values = np.linalg.eigvalsh(matrix)
    depth, rounding = max(-values[0], 0.0), (1e-13 if precise else 3e-6) * abs(values).max()
    cost, least = shifted(matrix, np.inf, precise)
    assert least >= 0 and cost <= order * (1.005 * depth + rounding)


@given(st.integers(0, 10**6), st.integers(20, 70))
def test_an_uneven_shift_is_cheaper_where_one_direction_lacks(seed, order):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(order, order)))[0]
    matrix = basis * np.append(-1.0, np.linspace(0, 100, order - 1)) @ basis.T
    cost, least = shifted(matrix, 0.6 * order)
    assert least >= 0 and cost < 0.9 * order


@given(st.integers(0, 10**6))
def test_the_engine_foretells_the_bound_that_it_proves_without_an_eigendecomposition(seed):
    problem, point = random_problem(seed, 8, integers=seed % 3)
    engine = Engine(sdp := lift(problem, problem.box), None)
    engine.advance(3)
    engine.separate(0.0)
    engine.advance(3)
    foretold = engine.advance(0, -np.inf).foretold
    with mock.patch.object(np.linalg, "eigh", side_effect=AssertionError):
        bound = certify(sdp, engine.proof())
    assert bound <= problem.evaluate(point)[0] and foretold == pytest.approx(bound, abs=1e-5 * sdp.scale)


@pytest.mark.parametrize("kind", [Engine, CornerEngine])
@pytest.mark.parametrize("seed", range(4))
def test_the_engine_stops_within_a_round_once_it_can_prove_the_target(kind, seed):
    random, size = np.random.default_rng(seed), 12
    simplex = Row(Terms.dense(np.zeros((size, size)), np.ones(size)), 1.0, 1.0)
    objective = Terms.dense(random.normal(size=(size, size)), random.normal(size=size))
    problem = Qcqp.build(objective, [simplex], Box(np.zeros(size), np.ones(size)))
    sdp = strengthen(problem, lift(problem, problem.box), multiply_rows=True)
    target = kind(sdp, None).advance(2000).lagrangian - 0.01 * sdp.scale
    progress = (engine := kind(sdp, None)).advance(2000, target)
    assert progress.steps < 2000 and progress.foretold >= target
    assert certify(sdp, engine.proof()) >= progress.foretold - 1e-5 * sdp.scale


@pytest.mark.parametrize("depth", 10.0 ** np.arange(-17, 0, 2))
def test_a_slightly_indefinite_form_is_paid_for(depth):
    # The least value is -4 depth, at x = y = 1, and a factorisation overlooks the smallest depths.
    square = np.array([[1.0 - depth, 0.0], [-2.0 - 2 * depth, 1.0 - depth]])
    problem = Qcqp.build(Terms.dense(square, np.zeros(2)), [], Box(-np.ones(2), np.ones(2)))
    bound = certify(lift(problem, problem.box), Multipliers(np.zeros(0), np.zeros(3)))
    assert -7 * depth - 1e-12 <= bound <= sum(map(Fraction, square.ravel()))


@pytest.mark.parametrize("poison", [np.nan, np.inf, -np.inf, 1e308])
def test_broken_multipliers_give_no_bound(poison):
    sdp, _ = case(1)
    assert certify(sdp, Multipliers(np.zeros(len(sdp.rows.keys)), np.full(sdp.frame.order, poison))) == -np.inf


def test_rounding_far_from_the_origin_is_allowed_for():
    # (x - y)^2 is exactly zero on the diagonal, but its expansion cancels terms of 1e16.
    objective = Terms.dense(np.array([[1.0, 0.0], [-2.0, 1.0]]), np.zeros(2))
    problem = Qcqp.build(objective, [], Box(np.array([1e8 + 0.1, 1e8 + 0.3]), np.array([1e8 + 1.7, 1e8 + 2.9])))
    assert -1e3 < Admm().solve(lift(problem, problem.box), None, Goal()).bound <= 0


def test_data_that_is_feasible_only_up_to_rounding_is_not_called_infeasible():
    row = Row(Terms.dense(np.zeros((2, 2)), np.ones(2)), 0.3, 0.3)
    problem = Qcqp.build(Terms.dense(np.eye(2), np.zeros(2)), [row], Box(np.array([0.1, 0.2]), np.array([0.1, 0.2])))
    assert Admm().solve(lift(problem, problem.box), None, Goal()).bound == pytest.approx(0.05)
