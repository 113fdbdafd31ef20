"""The most binaries that fit into a row."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scip_gtri.problem.qcqp import Box, Qcqp, Row, Terms
from scip_gtri.problem.watch import LostOptimumError
from scip_gtri.relaxation.dense import counts
from scip_gtri.relaxation.dense.lifting import lift
from scip_gtri.relaxation.dense.strengthening import strengthen, uses_products
from tests.differential import watched
from tests.hostile import Draft, knapsacks
from tests.support import feasible_points, solve_problem


def drawn(seed):
    knapsacks(draft := Draft(np.random.default_rng(seed)))
    return draft.problem()


def knapsack(profits, weights, capacity):
    size = len(weights)
    row = Row(Terms.dense(np.zeros((size, size)), np.array(weights, float)), -np.inf, capacity)
    objective = Terms.dense(-np.triu(profits, 1), np.zeros(size))
    return Qcqp.build(objective, [row], Box(np.zeros(size), np.ones(size)), np.ones(size, bool))


def counted(problem, box, **changes):
    """The relaxation, and which of its rows are counts."""
    sdp = strengthen(problem, replace(lift(problem, box), **changes), True)
    return sdp, sdp.rows.keys % (1 << 32) == (1 << 32) - 1


def slacks(problem, box, points):
    sdp, own = counted(problem, box)
    frame = sdp.frame
    scaled = (points - frame.center)[:, frame.block] / frame.radius[frame.block]
    return scaled @ sdp.rows.matrix.toarray()[own][:, frame.slot[frame.block]].T - sdp.rows.lower[own]


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.integers(0, 10**6))
def test_a_count_keeps_every_point_of_any_box_and_touches_one(seed):
    problem, random = drawn(seed), np.random.default_rng(seed)
    points = feasible_points(problem)[0]
    box = Box(*np.where(random.random(problem.size) < 0.3, random.choice(points), problem.box))
    least = slacks(problem, box, feasible_points(problem, box)[0]).min(axis=0)
    assert (least >= 0).all() and (problem.function_count > 2 or not least.any())


@pytest.mark.parametrize(("capacity", "tolerance", "most"), [(8.9, 0.0, 2), (8.9, 0.5, 3), (9.5, 0.0, 3)])
def test_a_count_allows_for_the_rows_tolerance(capacity, tolerance, most):
    problem = replace(knapsack(np.ones((5, 5)), [7, 2, 4, 3, 9], capacity), tolerance=np.array([0.0, tolerance]))
    assert slacks(problem, problem.box, np.zeros((1, 5))).tolist() == [[2 * most]]


def test_no_count_repeats_a_cardinality_or_enters_a_proof():
    same, different = (knapsack(np.ones((4, 4)), weights, 6.0) for weights in ([3, 3, 3, 3], [2, 3, 4, 5]))
    assert counted(different, different.box)[1].sum() == 1
    assert not counted(same, same.box)[1].any() and not counted(different, different.box, provable=True)[1].any()


def test_a_bound_that_rests_on_a_count_allows_no_monotonicity_fixing():
    problem = knapsack(np.ones((4, 4)), [2, 3, 4, 5], 6.0)
    sdp, own = counted(problem, problem.box)
    assert uses_products(sdp, 1.0 * own)


def test_counts_shrink_the_tree_of_a_dense_knapsack(monkeypatch):
    random = np.random.default_rng(3)
    weights = random.integers(1, 51, 50)
    problem = knapsack(random.integers(1, 101, (50, 50)), weights, np.sort(weights)[:36].sum() - 3.0)
    ours = solve_problem(problem, method="sdp")
    monkeypatch.setattr(counts, "rows", lambda *_: None)
    without = solve_problem(problem, method="sdp")
    assert ours.status == without.status == "optimal" and ours.objective == pytest.approx(without.objective, rel=1e-4)
    assert 3 * ours.nodes < without.nodes


def test_the_watch_passes_the_counts_and_catches_one_that_is_too_low(monkeypatch):
    def solve_all():
        for problem in map(drawn, range(20)):
            points, values = feasible_points(problem)
            assert watched(problem, points[values.argmin()], method="sdp").objective == pytest.approx(values.min())

    solve_all()
    rows = counts.rows
    monkeypatch.setattr(counts, "rows", lambda *given: (own := rows(*given)) and replace(own, lower=own.lower + 2))
    with pytest.raises(LostOptimumError):
        solve_all()
