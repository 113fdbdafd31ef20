"""Pinning, range reduction and warm starts keep every improving point."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scip_gtri.problem import generate
from scip_gtri.problem.qcqp import Box
from scip_gtri.relaxation.backends.base import Goal
from scip_gtri.relaxation.dense.admm import Admm
from scip_gtri.relaxation.dense.lagrangian import Lagrangian, pinned
from scip_gtri.relaxation.dense.lifting import frame_of, lift
from scip_gtri.relaxation.dense.long_rows import LongRows
from scip_gtri.relaxation.dense.node import Incumbent, NodeBounder, Options
from scip_gtri.relaxation.record import Record
from scip_gtri.relaxation.sdp import Iterate, Multipliers
from scip_gtri.relaxation.warm_starts import WarmStarts
from tests.support import feasible_points, random_problem


def dive(seed):
    """Follow the best grid point down the tree; yield each box, its result and the cutoff."""
    problem, _ = random_problem(seed, 5, rows=seed % 4, integers=seed % 3, linear_rows=seed % 2)
    points, values = feasible_points(problem)
    if len(points) == 0:
        return
    best, cutoff = points[values.argmin()], values.min() + 0.3
    bounder, box, parent = NodeBounder(problem, Admm(), Options()), problem.box, None
    for depth in range(5):
        node = bounder.bound(box, parent, Incumbent(cutoff, cutoff))
        yield problem, box, node, cutoff
        parent, (lower, upper) = node.inheritance, node.box
        middle, here = (lower + upper) / 2, np.arange(5) == depth
        down = best[depth] <= middle[depth]
        box = Box(
            np.where(here & ~down, np.where(problem.integer, np.ceil(middle), middle), lower),
            np.where(here & down, np.where(problem.integer, np.floor(middle), middle), upper),
        )


@settings(max_examples=80)
@given(st.integers(0, 10**6))
def test_no_node_loses_an_improving_point(seed):
    for problem, box, node, cutoff in dive(seed):
        points, values = feasible_points(problem, box)
        improving = points[values <= cutoff]
        assert node.bound <= values.min(initial=np.inf)
        assert (improving >= node.box.lower).all() and (improving <= node.box.upper).all()


def test_those_dives_do_reduce_ranges_and_pin_variables():
    nodes = [(box, node) for seed in range(10) for _, box, node, _ in dive(seed)]
    assert sum(np.sum(node.box.upper - node.box.lower) < 0.8 * np.sum(box.upper - box.lower) for box, node in nodes) > 3
    assert sum(len(node.inheritance.iterate.frame.block) < np.sum(box.upper > box.lower) for box, node in nodes) > 3


@given(st.integers(0, 10**6))
def test_pinning_raises_the_lagrangian_by_at_most_its_losses(seed):
    (problem, _), random = random_problem(seed, 6, rows=3), np.random.default_rng(seed)
    keys = np.arange(1, 4)
    multipliers = np.where(np.isfinite(problem.lhs[1:]), 1.0, -1.0) * random.random(3)
    sides = random.integers(-1, 2, 6).astype(float)
    loss = Lagrangian.of(problem, problem.box, keys, multipliers).losses(problem.box, sides).sum()
    weights = np.append(1.0, -multipliers)
    for x in np.where(random.random((100, 6)) < 0.5, *problem.box):
        assert (
            weights @ problem.evaluate(pinned(problem.box, sides).clip(x))
            <= weights @ problem.evaluate(x) + loss + 1e-9
        )


@given(st.integers(0, 10**6))
def test_safe_pins_lower_the_lagrangian_by_their_margins(seed):
    (problem, _), random = random_problem(seed, 6, rows=3), np.random.default_rng(seed)
    lower = random.uniform(*problem.box)
    box = Box(lower, lower + 10 ** random.uniform(-3, 0, 6) * (problem.box.upper - lower))
    multipliers = np.where(np.isfinite(problem.lhs[1:]), 1.0, -1.0) * random.random(3)
    sides, margins = Lagrangian.of(problem, box, np.arange(1, 4), multipliers).safe_pins(box, 0.0)
    assert sides.any() and np.array_equal(margins > 0, sides != 0)
    for x in np.where(random.random((100, 6)) < 0.5, *box):
        moved = pinned(box, sides).clip(x)
        drop = np.append(1.0, -multipliers) @ (problem.evaluate(x) - problem.evaluate(moved))
        assert drop >= margins @ np.abs(x - moved) - 1e-9


@given(st.integers(0, 10**6))
def test_a_lacking_long_row_is_noticed_exactly_if_the_point_breaks_it(seed):
    problem, random = generate.unitbox(15, 4, 1.0, seed), np.random.default_rng(seed)
    x = random.random(15)
    excess = random.normal(-0.5, 1, 5) * 1e-3
    problem = replace(problem, rhs=np.append(np.inf, (problem.evaluate(x) - excess)[1:]))
    frame = frame_of(problem, Box(*np.where(random.random(15) < 0.3, x, problem.box)))
    point, keys = np.append(1.0, (x - frame.center)[frame.block] / frame.radius[frame.block]), np.empty(0, np.int64)
    moments = point[frame.packing.row] * point[frame.packing.column]
    near, lacks = LongRows(problem).near(Iterate(frame, keys, moments, Multipliers(np.empty(0), 0 * point)))
    assert near.all() and lacks == (excess[1:] > 0).any()


def root_of(problem, room, **options):
    bound = NodeBounder(problem, Admm(), Options()).bound(problem.box, None, Incumbent()).bound
    incumbent = Incumbent(bound + room, bound + room)
    return NodeBounder(problem, Admm(), Options(), **options).bound(problem.box, None, incumbent)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_far_from_pruning_the_half_with_the_relaxed_point_is_split_again(seed):
    problem = generate.unitbox(25, 40, 1.0, seed)
    node = root_of(problem, 30.0)
    far, *near = node.split.pieces
    x = node.inheritance.iterate.frame.point(node.inheritance.iterate.moments)
    assert (
        len(near) == 2 and not far.lower[node.split.variable] < x[node.split.variable] < far.upper[node.split.variable]
    )
    for point in np.random.default_rng(seed).uniform(*node.box, (200, 25)):
        assert sum(np.array_equal(piece.clip(point), point) for piece in node.split.pieces) == 1
    assert len(root_of(problem, 30.0, record=Record()).split.pieces) == 2


def test_warm_starts_stay_within_their_memory():
    problem = generate.unitbox(10, 3, 1.0, 1)
    inheritance = NodeBounder(problem, Admm(), Options()).bound(problem.box, None, Incumbent()).inheritance
    store = WarmStarts(100_000)
    for node in range(1000):
        store.put(node, inheritance)
        assert 0 < store.used_bytes <= 100_000
    # What held for a forgotten parent, such as its redundant rows, need not hold for the node that stands in.
    assert not inheritance.rows.all() and store.take(0).rows.all()
    before = store.used_bytes
    assert store.take(999).rows is store.take(999).rows is inheritance.rows
    assert store.used_bytes < before
    store.put(1000, inheritance, children=3)
    assert [store.take(1000).rows is inheritance.rows for _ in range(4)] == [True, True, True, False]


@pytest.mark.parametrize("seed", range(3))
def test_a_poor_incumbent_leaves_the_root_a_good_bound(seed):
    problem = generate.unitbox(20, 10, 1.0, seed)

    def root_bound(problem, incumbent):
        return NodeBounder(problem, Admm(), Options(reduction=False)).bound(problem.box, None, incumbent).bound

    value = Admm().solve(lift(problem, problem.box), None, Goal()).bound
    gap = 0.01 * abs(value)
    assert root_bound(replace(problem, offset=problem.offset - value), Incumbent(gap, gap)) > -0.3 * gap


@pytest.mark.parametrize("has_basis", [False, True])
def test_roundings_have_the_covariance_of_a_slightly_indefinite_matrix(has_basis):
    problem, random = generate.boxqp(12, 1.0, 1), np.random.default_rng(0)
    frame, vectors = frame_of(problem, problem.box), np.linalg.qr(random.normal(size=(12, 4)))[0]
    mean, spread, flaw = 0.5 * vectors[:, 0], vectors[:, 1:3] @ vectors[:, 1:3].T, np.outer(*[vectors[:, 3]] * 2)
    matrix = np.outer(*[np.append(1.0, mean)] * 2) + np.pad(spread - 0.05 * flaw, (1, 0))
    basis = np.linalg.eigh(matrix)[1].T[-4:] if has_basis else None
    moments, dual = matrix[frame.packing.row, frame.packing.column], Multipliers(np.zeros(0), np.zeros(13))
    points = Iterate(frame, np.zeros(0, int), moments, dual, basis=basis).roundings(20_000, random)
    assert np.cov(((points - frame.center) / frame.radius).T) == pytest.approx(spread, abs=0.03)
