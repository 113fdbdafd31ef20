"""The search for solutions of sparse models, and the budgets for SCIP's root."""

from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pyscipopt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import scip_gtri
from scip_gtri.heuristics.portfolio import alternating, flipping, neighbourhoods, rounding, starts
from scip_gtri.heuristics.portfolio.bandit import Portfolio
from scip_gtri.heuristics.portfolio.covers import Graphs
from scip_gtri.heuristics.portfolio.linearising import linearised, restricted
from scip_gtri.heuristics.portfolio.workspace import Services, Workspace
from scip_gtri.problem.feasibility import excess, with_tolerances
from scip_gtri.problem.qcqp import Box, Qcqp, Row, Terms
from scip_gtri.scip.subproblems import solve_subproblem
from scip_gtri.search.original import Original
from tests.sparse_models import facilities, pooling, power_flow
from tests.support import SHARED, build, close, needs_shared, plain_optimum, random_problem, solve_problem

SEEDS = settings(derandomize=True, max_examples=30, deadline=None)


def never():
    return False


def workspace(problem):
    space, original = Workspace(problem, 0), Original(with_tolerances(problem))
    space.services = Services(
        lambda x: original.checked(x, repair=True) is not None,
        lambda *arguments: solve_subproblem(*arguments, 60.0, never),
        never,
    )
    return space


def large_pooling(switches=False):
    return pooling(np.random.default_rng(2), 10, 6, 8, switches)


@SEEDS
@given(st.integers(0, 10_000))
def test_with_a_cover_fixed_the_linear_problem_is_exact(seed):
    random = np.random.default_rng(seed)
    problem = pooling(random, 3, 2, 3)
    cover, (x, y) = Graphs(problem).cover(random.random(problem.size)), random.uniform(*problem.box, (2, problem.size))
    linear, y = linearised(problem, Box(*np.where(cover, x, problem.box)), x), np.where(cover, x, y)
    assert 0 < cover.sum() < problem.quadratic.sum() and linear.is_linear.all()
    assert linear.objective(y) == pytest.approx(problem.objective(y))
    assert linear.violation(linear.evaluate(y)) == pytest.approx(problem.violation(problem.evaluate(y)))


@SEEDS
@given(st.integers(0, 10_000))
def test_envelopes_keep_every_point(seed):
    problem, x = random_problem(seed)
    linear = linearised(problem, problem.box, problem.box.lower, by_envelopes=True)
    lifted = np.append(x, np.outer(x, x)[np.tril_indices(len(x))])
    assert linear.violation(linear.evaluate(lifted)) < 1e-9
    assert linear.objective(lifted) == pytest.approx(problem.objective(x))


def test_a_closed_switch_takes_its_flow_and_rows_out():
    problem = pooling(np.random.default_rng(0), switches=True)
    closed = restricted(problem, Box(*np.where(problem.integer, 0.0, problem.box)))
    assert closed.is_linear.all() and closed.function_count <= problem.function_count - 4


@pytest.mark.parametrize(
    ("arm", "switches"),
    [
        (starts.multistart, False),
        (starts.sliding, False),
        (alternating.alternation, False),
        (alternating.alternation, True),
        (neighbourhoods.relaxation, True),
        (neighbourhoods.neighbourhood, True),
        (rounding.pump, True),
        (rounding.diving, True),
    ],
)
def test_each_arm_alone_comes_near_the_optimum(arm, switches):
    problem = pooling(np.random.default_rng(1), 3, 2, 3, switches)
    space, optimum = workspace(problem), plain_optimum(problem)
    assert not space.offer(space.ones)
    steps = arm(space)
    for _ in range(25):
        next(steps)
    assert optimum - 1e-4 * abs(optimum) <= space.value <= optimum + 0.05 * abs(optimum)


@settings(SEEDS, max_examples=4)
@given(st.integers(0, 10_000))
def test_flipping_leads_from_all_sites_open_to_the_optimum(seed):
    problem = facilities(np.random.default_rng(seed), 12, 20)
    steps, optimum = flipping.flipping(space := workspace(problem)), plain_optimum(problem)
    space.complete(space.ones)
    assert 1.1 * optimum < space.value < np.inf
    for _ in range(10):
        next(steps)
    assert space.value == pytest.approx(optimum, rel=1e-3)


def test_flipping_improves_a_dear_design_with_products_of_flows():
    problem = pooling(np.random.default_rng(1), 3, 2, 3, switches=True)
    steps, optimum = rounding.reversal(space := workspace(problem)), plain_optimum(problem)
    while space.best is None:
        next(steps)
    steps = flipping.flipping(space)
    for _ in range(25):
        next(steps)
    assert space.value == pytest.approx(optimum, rel=0.05)


@settings(SEEDS, max_examples=10)
@given(st.integers(0, 10_000))
def test_the_planes_lie_below_every_assignment_and_touch_their_own(seed):
    space = workspace(problem := facilities(np.random.default_rng(seed), 5, 6))
    values = flipping._Values(space, linearised(problem, problem.box, space.ones), np.arange(5))
    assignments = np.array(list(product([0.0, 1.0], repeat=5)))
    exact = np.array([values.solve(y)[0] for y in assignments])
    assert exact.min() == pytest.approx(plain_optimum(problem)) and exact[0] == np.inf
    assert values.at_least(assignments)[exact < np.inf] == pytest.approx(exact[exact < np.inf])


def test_flipping_is_not_for_a_model_of_squares():
    plain = facilities(np.random.default_rng(0), 3, 4)
    squared = plain.with_terms(plain.owner, plain.left, np.where(plain.owner == 0, plain.left, plain.right), plain.coef)
    names = [{arm.name for arm in Portfolio(workspace(problem)).arms} for problem in (plain, squared)]
    assert "flipping" in names[0] - names[1]


def test_the_reversed_objective_gives_a_solution_but_a_dear_one():
    problem = pooling(np.random.default_rng(1), 3, 2, 3, switches=True)
    steps = rounding.reversal(space := workspace(problem))
    while space.best is None:
        next(steps)
    assert not excess(with_tolerances(problem), space.best).any() and space.value > 0.5 * plain_optimum(problem)


def test_all_arms_go_on_for_long_where_there_is_no_solution():
    problem = pooling(np.random.default_rng(0), switches=True)
    portfolio = Portfolio(space := workspace(replace(problem, rhs=np.where(problem.is_linear, problem.rhs, -50.0))))
    names = {portfolio.step() for _ in range(400)}
    assert space.best is None and names == {arm.name for arm in portfolio.arms} - {"flipping"}


def test_work_goes_to_the_arm_that_pays():
    portfolio = Portfolio(space := workspace(pooling(np.random.default_rng(1))))
    space.adopt(space.ones, 1.0)

    def arm(factor):
        while True:
            space.work, space.value = space.work + 1e4, space.value * factor
            yield

    for number, entry in enumerate(portfolio.arms):
        entry.steps = arm(0.99 if number == 1 else 1.0)
    names = [portfolio.step() for _ in range(400)]
    counts = [names.count(entry.name) for entry in portfolio.arms]
    assert counts.pop(1) > 3 * max(counts) and min(counts) > 20


def test_a_subproblem_ends_with_its_work():
    problem = large_pooling(switches=True)
    (few, little), (more, much) = (solve_subproblem(problem, None, work, 0, 60.0, never) for work in (2e4, 6e5))
    assert little < 0.5 * much and problem.objective(more[0]) <= min(map(problem.objective, few), default=np.inf)


@pytest.mark.parametrize("problem", [large_pooling(), large_pooling(True), power_flow(np.random.default_rng(0), 20)])
def test_a_solution_comes_before_scips_first_lp(problem):
    seen = []
    scip_gtri.solve(build(problem), method="scip", node_limit=1, progress=seen.append)
    first = next(entry for entry in seen if entry.incumbent is not None and entry.incumbent != 0)
    assert first.bound is None


def test_runs_repeat():
    first, second = (solve_problem(large_pooling(True), node_limit=5) for _ in range(2))
    assert (first.solution, first.bound, first.nodes) == (second.solution, second.bound, second.nodes)


def test_a_lone_heuristic_has_the_arms():
    problem = power_flow(np.random.default_rng(0), 20)
    model, heuristic = build(problem), scip_gtri.IpoptHeur()
    model.setHeuristics(pyscipopt.SCIP_PARAMSETTING.OFF)
    model.includeHeur(heuristic)
    model.setParams({"limits/nodes": 1, "separating/maxroundsroot": 0, "propagating/obbt/freq": -1})
    model.optimize()
    assert heuristic.statistics.solutions and close(model.getObjVal(), solve_problem(problem).objective)


def test_a_small_packing_is_left_to_scips_own_cuts():
    pairs, axes = list(combinations(range(6), 2)), np.eye(13)
    gaps = [[axes[i + k] - axes[j + k] for k in (0, 6)] for i, j in pairs]
    rows = [Row(Terms.dense(np.outer(x, x) + np.outer(y, y), -axes[12]), 0.0, np.inf) for x, y in gaps]
    problem = Qcqp.build(Terms.dense(0 * axes, -axes[12]), rows, Box(np.zeros(13), np.ones(13)))
    assert solve_problem(problem, node_limit=1, settings={"separating/maxroundsroot": 0}).method == "scip"


def settings_during(problem, **chosen):
    model, seen = build(problem), {}
    model.setParams(chosen)
    before = model.getParams()
    scip_gtri.solve(model, method="scip", node_limit=1, progress=lambda _: seen or seen.update(model.getParams()))
    return {name: value for name, value in seen.items() if before.get(name, value) != value}


def test_budgets_spare_small_models_and_the_users_settings():
    rounds, undercover = "separating/aggregation/maxroundsroot", "heuristics/undercover/freq"
    assert not {rounds, undercover} & set(settings_during(pooling(np.random.default_rng(0))))
    assert {rounds, undercover} <= set(settings_during(large_pooling()))
    assert not {rounds, undercover} & set(settings_during(large_pooling(), **{rounds: 50, undercover: 5}))


@needs_shared
@pytest.mark.parametrize(("name", "reference"), [("QPLIB_3326", -38011.57), ("hydroenergy3", 744963.7)])
def test_published_models_get_a_good_solution_at_the_root(name, reference):
    path = SHARED / "instances" / "census" / "sparse" / f"{name}.lp.gz"
    result = scip_gtri.solve(path, node_limit=1, settings={"separating/maxroundsroot": 0, "propagating/obbt/freq": -1})
    assert result.objective == pytest.approx(reference, rel=0.01)
