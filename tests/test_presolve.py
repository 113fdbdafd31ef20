"""Each reformulation finds its structure, keeps the optimum, and gives back a point of the user's model."""

from dataclasses import replace

import numpy as np
import pytest

from scip_gtri.methods.lp import PlainScip
from scip_gtri.methods.sdp import Sdp
from scip_gtri.presolve.step import Context
from scip_gtri.presolve.widening import tiny_terms
from scip_gtri.problem import generate
from scip_gtri.problem.feasibility import is_feasible, snapped, with_tolerances
from scip_gtri.problem.qcqp import Box, Qcqp, Row, Terms
from scip_gtri.problem.structure import objective_step
from scip_gtri.problem.watch import Watch
from scip_gtri.search.original import Original
from tests import hostile, originals
from tests.support import close, feasible_points, linear_row, plain_optimum, solve_problem

EVERYTHING = Context(may_drop_optima=True, may_move=True)


def chain_of(problem, steps=Sdp.presolvers):
    return Original(with_tolerances(problem)).reduced.then(steps, EVERYTHING)


@pytest.mark.parametrize(
    ("family", "note"),
    [
        (hostile.free_variables, "are substituted"),
        (hostile.switches, "switches are multiplied in"),
        (hostile.switches, "join the matrix"),
        (hostile.spins, "become binaries"),
        (hostile.linearised, "linearised by hand"),
        (hostile.assignment, "products of binaries are zero"),
        (hostile.simplex, "exclude each other"),
        (hostile.symmetric, "symmetry of a cut"),
        (hostile.min_max, "whole values"),
        (hostile.min_max, "an integer that stood for the objective"),
    ],
)
def test_a_reformulation_applies_and_can_be_undone(family, note):
    applied, period = 0, len(hostile.FAMILIES)
    for seed in range(hostile.FAMILIES.index(family), 150 * period, period):
        draft = hostile.Draft(np.random.default_rng([seed, 2]))
        family(draft)
        if note not in str((chain := chain_of(draft.problem())).notes):
            continue
        if (best := hostile.hostile_case(seed).best) is None:
            continue
        original = chain.original
        inner = chain.carry(Watch(original, best, 1e-5)).point
        back = snapped(original, chain.postsolve(inner))
        assert is_feasible(original, back) and original.objective(back) <= original.objective(best) + 1e-5
        assert close(max(chain.problem.objective(inner) * chain.unit, chain.floor), original.objective(back))
        if (applied := applied + 1) == 3:
            return
    assert applied


def test_a_convex_objective_confines_its_variables():
    for seed in range(30):
        known = originals.bowl(seed)
        free = replace(known.problem, box=Box(*np.where(known.problem.integer, known.problem.box, [[-1e9], [1e9]])))
        chain = chain_of(free)
        assert chain.problem.box.extent.max() < 1e4
        assert close(chain.carry(Watch(free, known.point, 1e-9)).value * chain.unit, known.optimum)


def test_a_term_that_scip_would_drop_goes_into_the_sides():
    rows, box = [linear_row([1, -1e-10], -np.inf, 1)], Box(np.zeros(2), np.array([5, 2e10]))
    step = tiny_terms(Qcqp.build(Terms.dense(np.zeros((2, 2)), np.array([-1, 5e-10])), rows, box), EVERYTHING)
    assert np.abs(step.problem.coef).min() == 1 and step.problem.rhs[1] == pytest.approx(3) and step.problem.offset == 0


def test_without_the_right_to_drop_optima_each_feasible_point_stays():
    ring = np.roll(np.eye(6), 1, axis=1)
    cut = Qcqp.build(Terms.dense(2 * ring, np.full(6, -2.0)), [], Box(np.zeros(6), np.ones(6)), np.ones(6, bool))
    assert chain_of(cut).problem.box.free.sum() < 6
    assert Original(cut).reduced.then(Sdp.presolvers, Context()).problem.box.free.all()


def test_a_dense_convex_function_becomes_squares():
    random = np.random.default_rng(0)
    factors = random.normal(size=(3, 40))
    objective = Terms.dense(factors.T @ factors + 0.1 * np.eye(40), random.normal(size=40))
    budget = Row(Terms.dense(np.zeros((40, 40)), np.ones(40)), 1.0, 1.0)
    problem = Qcqp.build(objective, [budget], Box(np.zeros(40), np.ones(40)), np.arange(40) < 2)
    chain, x = chain_of(problem, PlainScip.presolvers), random.dirichlet(np.ones(40))
    assert len(chain.problem.products) == 0
    assert chain.problem.objective(chain.forward(x)) * chain.unit == pytest.approx(problem.objective(x), rel=1e-6)


def test_whole_values_are_found_and_reported_whole():
    problem = replace(generate.boxqp(12, 1.0, 1), integer=np.ones(12, bool))
    values = feasible_points(problem)[1]
    assert (step := objective_step(problem)) == 0.5 and not (values % step).any()
    assert objective_step(replace(problem, integer=np.arange(12) > 0)) == 0
    result = solve_problem(problem)
    assert result.objective == result.bound == values.min()


def test_independent_components_are_solved_one_by_one(caplog):
    parts = [generate.boxqp(9, 1.0, seed) for seed in range(3)]
    left, right, coef = (np.concatenate(side) for side in zip(*(part.terms(0) for part in parts), strict=True))
    shift = 9 * np.repeat(np.arange(3), [len(part.coef) for part in parts])
    objective = Terms.of(left + shift, np.where(right < 0, right, right + shift), coef)
    with caplog.at_level("INFO", "scip_gtri"):
        result = solve_problem(Qcqp.build(objective, [], Box(np.zeros(27), np.ones(27))))
    assert "3 independent components" in caplog.text
    assert result.status == "optimal" and close(result.objective, sum(map(plain_optimum, parts)))
