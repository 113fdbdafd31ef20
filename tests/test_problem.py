"""The problem as arrays: helpers, missing bounds, rescaling, derivatives."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime

from scip_gtri.heuristics.nlp import Derivatives
from scip_gtri.presolve.catalogue import BOUNDS
from scip_gtri.presolve.step import Context
from scip_gtri.problem.intervals import fill_missing_bounds
from scip_gtri.problem.lp_bounds import bounds_by_lp
from scip_gtri.problem.qcqp import ONE, Box, Qcqp, Row, Terms
from scip_gtri.problem.structure import is_convex, optimal_at_an_end
from scip_gtri.search.original import Original
from tests.support import feasible_points, random_problem

INF = np.inf
seeds = st.integers(0, 10**6)


def linear(*coefficients):
    return Terms.of(range(len(coefficients)), [ONE] * len(coefficients), coefficients)


def fold_helpers(problem):
    return Original(problem).reduced


def box(*pairs):
    return Box(*np.array(pairs, float).T)


def test_terms_are_merged_whatever_their_order():
    terms = Terms.of([0, 1, 1, 2, 2], [1, 0, ONE, 2, 2], [1.0, 2.0, 4.0, 1.0, -1.0])
    assert [part.tolist() for part in terms] == [[1, 1], [ONE, 0], [4.0, 3.0]]


@given(seeds)
def test_rescaling_keeps_the_objective_and_the_slacks(seed):
    (problem, x), random = random_problem(seed), np.random.default_rng(seed)
    shift, scale = random.normal(size=4), random.uniform(0.1, 5, 4)
    moved = problem.rescaled(shift, scale)
    before, after = problem.evaluate(x), moved.evaluate(shift + scale * x)
    assert np.isclose(before[0], after[0]) and np.allclose(problem.rhs - before, moved.rhs - after)


@pytest.mark.parametrize(("coef", "lhs", "rhs"), [(-2, -INF, 3), (2, 3, INF), (2, 3, 3), (-2, -9, 3)])
def test_a_helper_is_folded_by_structure(coef, lhs, rhs):
    row = Row(Terms.of([0, 2], [1, ONE], [1.0, coef]), lhs, rhs)
    original = Qcqp.build(linear(1, 0, 5), [row], box((0, 2), (0, 2), (-INF, INF)), offset=1.0)
    folded = fold_helpers(original)
    x = np.array([1.5, 0.5, 0.0])
    values = original.evaluate(folded.postsolve(x))
    assert folded.problem.function_count == 1
    assert values == pytest.approx([folded.problem.evaluate(x)[0], 3])


def test_a_helpers_own_bounds_stay_as_a_row():
    row = Row(Terms.of([0, 2], [1, ONE], [1.0, -1.0]), 0, 0)
    problem = fold_helpers(Qcqp.build(linear(0, 0, 1), [row], box((0, 2), (0, 2), (1, 3)))).problem
    assert (problem.lhs[1], problem.rhs[1]) == (1, 3)


def test_a_variable_in_two_rows_is_no_helper_but_can_be_capped():
    rows = [Row(Terms.of([0, 2], [1, ONE], [sign, -1.0]), -INF, 0) for sign in (1.0, -1.0)]
    problem = Qcqp.build(linear(0, 0, 1), rows, box((-1, 2), (0, 3), (-INF, INF)))
    assert fold_helpers(problem).steps == ()
    capped = fold_helpers(problem).then(BOUNDS, Context()).problem.box
    assert (capped.lower[2], capped.upper[2]) == pytest.approx((-3, 6))


@given(seeds)
def test_propagated_bounds_hold_every_feasible_point(seed):
    problem, point = random_problem(seed, rows=1, linear_rows=4, linear_variables=1)
    random = np.random.default_rng(seed)
    opened = Box(
        *(np.where(random.random(5) < 0.25, sign * INF, side) for sign, side in zip((-1, 1), problem.box, strict=True))
    )
    wide = Box(np.maximum(opened.lower, problem.box.lower - 4), np.minimum(opened.upper, problem.box.upper + 4))
    points = np.vstack([point, feasible_points(problem, wide, 5)[0]])
    for derived in (fill_missing_bounds(problem, opened), bounds_by_lp(problem, opened, np.ones(5, bool))):
        assert (points >= derived.lower).all() and (points <= derived.upper).all()


def test_a_ball_bounds_free_variables():
    problem = Qcqp.build(
        linear(1, 1), [Row(Terms.dense(np.diag([1.0, 4.0]), np.zeros(2)), -INF, 4)], box((-INF, INF), (-INF, INF))
    )
    assert np.allclose(fill_missing_bounds(problem, problem.box), [[-2, -1], [2, 1]])


def test_a_diamond_needs_the_lp():
    problem = Qcqp.build(
        linear(1, 1), [Row(linear(1, 1), -1, 1), Row(linear(1, -1), -3, 3)], box((-INF, INF), (-INF, INF))
    )
    assert not fill_missing_bounds(problem, problem.box).finite.any()
    assert np.allclose(bounds_by_lp(problem, problem.box, np.ones(2, bool)), [[-2, -2], [2, 2]], atol=1e-4)


def test_convexity_depends_on_the_side():
    bowl = Terms.dense(np.eye(2), np.zeros(2))
    problems = [Qcqp.build(bowl, [Row(bowl, *sides)], box((0, 1), (0, 1))) for sides in ((-INF, 1), (1, INF), (1, 1))]
    assert [is_convex(problem) for problem in problems] == [True, False, False]


def test_only_unconstrained_concave_variables_belong_at_an_end():
    objective = Terms.dense(np.diag([1.0, -1.0, -1.0]) + np.eye(3, k=1), np.zeros(3))
    problem = Qcqp.build(objective, [Row(linear(0, 0, 1), -INF, 0.5)], box((0, 1), (0, 1), (0, 1)))
    assert optimal_at_an_end(problem).tolist() == [False, True, False]


@given(seeds)
def test_ipopt_gets_exact_derivatives(seed):
    problem, start = random_problem(seed, 5, rows=3, linear_rows=1)
    nlp, random = (
        Derivatives(replace(problem, offset=0.0), start, np.arange(5) != 2, lambda: False),
        np.random.default_rng(seed),
    )
    z, weights = random.normal(size=4), random.normal(size=4)
    change = (problem.evaluate(nlp.point(z)) - problem.evaluate(start)) / nlp.scale
    assert np.allclose([nlp.objective(z), *nlp.constraints(z)], change)

    def jacobian(z):
        dense = np.zeros((4, 4))
        dense[nlp.jacobianstructure()] = nlp.jacobian(z)
        return dense

    hessian = np.zeros((4, 4))
    hessian[nlp.hessianstructure()] = nlp.hessian(z, weights, 0.5)
    assert np.allclose(nlp.gradient(z), approx_fprime(z, nlp.objective), atol=1e-5)
    assert np.allclose(jacobian(z), approx_fprime(z, nlp.constraints), atol=1e-5)
    assert np.allclose(
        hessian, np.tril(approx_fprime(z, lambda z: 0.5 * nlp.gradient(z) + weights @ jacobian(z))), atol=1e-5
    )
