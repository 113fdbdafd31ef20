"""Sparse max-cut and QUBO: reductions, odd cycles, the method `cycles`, and the bound of large graphs."""

import itertools
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.sparse import csr_array

import scip_gtri
from scip_gtri.cuts.cycles import NO_CYCLES, odd_cycles
from scip_gtri.cuts.graph import ProductGraph
from scip_gtri.presolve import edges, graph
from scip_gtri.presolve.step import Context
from scip_gtri.problem.feasibility import is_feasible
from scip_gtri.problem.graphs import Adjacency
from scip_gtri.problem.spins import Spins
from scip_gtri.relaxation.cycles import program
from scip_gtri.relaxation.low_rank import certificate
from tests import graphs
from tests.differential import watched
from tests.support import ROOT, as_problem, build, close, solve_problem

seeds = st.integers(0, 10**6)
FREELY = Context(may_drop_optima=True, may_move=True)
UNREDUCED = {"presolving/gtri/graph": False}


def corner(problem, random):
    return np.where(random.random(problem.size) < 0.5, *problem.box)


def all_odd_cycles(pairs, size):
    """As rows `signs @ m <= length - 2`."""
    number = {frozenset(pair): k for k, pair in enumerate(pairs.tolist())}
    for length in range(3, size + 1):
        for cycle in itertools.permutations(range(size), length):
            on = [number.get(frozenset(pair)) for pair in zip(cycle, cycle[1:] + cycle[:1], strict=True)]
            if None not in on and cycle[0] == min(cycle) and cycle[1] < cycle[-1]:
                for signs in itertools.product((1, -1), repeat=length):
                    if np.prod(signs) < 0:
                        yield np.bincount(on, signs, len(pairs)), length - 2


@given(seeds)
def test_spins_have_the_problems_values(seed):
    problem = graphs.sparse(seed)
    spins, x = Spins.of(problem), corner(problem, np.random.default_rng(seed))
    assert spins.value(spins.at(x)) == pytest.approx(problem.objective(x), abs=1e-9) == spins.value(-spins.at(x))
    assert spins.written_into(problem).objective(x) == pytest.approx(problem.objective(x), abs=1e-9)
    wider = (step := edges.add_variables(problem, FREELY)).forward(x)
    assert is_feasible(step.problem, wider)
    wider[-1] = 1 - wider[-1]
    assert not is_feasible(step.problem, wider)


@given(seeds)
def test_reductions_keep_the_best_value_of_each_point_that_is_left(seed):
    problem = graphs.sparse(seed, 12)
    if (step := graph.reduce(problem, FREELY)) is None:
        return
    paid = step.problem.tolerance[0] + 1e-12
    assert paid < 1e-8 and step.eliminated.any()
    assert abs(graphs.enumerated(step.problem)[1] - graphs.enumerated(problem)[1]) <= paid
    x = corner(step.problem, np.random.default_rng(seed))
    assert is_feasible(problem, full := step.postsolve(x))
    assert abs(problem.objective(full) - step.problem.objective(x)) <= paid


def test_a_large_tree_is_reduced_to_almost_nothing():
    random, size = np.random.default_rng(0), 3000
    pairs = np.column_stack([np.arange(1, size), random.integers(np.arange(1, size))])
    problem = graphs.cut(pairs, weights := random.integers(-5, 9, size - 1) * 1.0, size)
    result = solve_problem(problem, gap=0)
    assert (result.status, result.objective) == ("optimal", -weights[weights > 0].sum())
    assert graph.reduce(problem, Context()) is None


@given(seeds)
def test_separation_finds_a_cycle_exactly_if_there_is_one(seed):
    random, size = np.random.default_rng(seed), 6
    pairs = random.permutation(np.column_stack(np.triu_indices(size, 1)))[: random.integers(5, 11)]
    m = np.clip(random.normal(0, random.uniform(0.4, 3), len(pairs)), -1, 1)
    worst = max((row @ m - side for row, side in all_odd_cycles(pairs, size)), default=-1)
    found = odd_cycles(Adjacency.of(*pairs.T, size), m, np.arange(size), 0.05, 10**6, 3)
    assert bool(len(found.violations)) == (worst > 0.05) or abs(worst - 0.05) < 0.02
    assert np.allclose(found.violations, -found.cycles.slacks(m))
    for begin, end in itertools.pairwise(found.cycles.first):
        arcs, vertices = found.cycles.arcs[begin:end], found.vertices[begin:end]
        assert (arcs & 1).sum() % 2 == 1 and len(set(vertices)) == len(vertices)
        assert np.array_equal(np.sort(pairs[arcs >> 1]), np.sort(np.column_stack([vertices, np.roll(vertices, -1)])))


def test_the_lone_separator_cuts_a_cycle_of_any_length():
    size = 101
    pairs = np.column_stack([np.arange(size), np.roll(np.arange(size), 1)])
    (cycle,) = ProductGraph(size, pairs).violated_cycles(-np.ones(size), np.arange(size), 1e-3, 10)
    assert sorted(cycle.edges) == list(range(size)) and set(cycle.signs) == {-1}


@pytest.mark.parametrize("seed", range(6))
def test_the_program_reaches_the_lps_value_and_no_multipliers_pass_it(seed):
    random, size = np.random.default_rng(seed), 7
    pairs = random.permutation(np.column_stack(np.triu_indices(size, 1)))[:16]
    weight, lower, upper = random.normal(0.7, 1, len(pairs)), -np.ones(len(pairs)), np.ones(len(pairs))
    lower[0] = upper[0] = (-1.0) ** seed
    value = linprog(weight, *zip(*all_odd_cycles(pairs, size), strict=True), bounds=np.array([lower, upper]).T).fun
    cycles, multipliers, m = NO_CYCLES, np.empty(0), np.clip(-np.sign(weight), lower, upper)
    for _ in range(40):
        found = odd_cycles(Adjacency.of(*pairs.T, size), m, np.arange(size), 1e-4, 10**6, 3).cycles
        cycles = cycles.followed_by(found.select(new := found.new_beside(cycles)))
        multipliers, m, _ = program.iterate(weight, cycles, np.append(multipliers, 0 * new), m, lower, upper, 0.1, 30)
        assert program.certify(weight, cycles, random.random(len(multipliers)), lower, upper)[0] <= value
    assert value - 0.02 < program.certify(weight, cycles, multipliers, lower, upper)[0] <= value + 1e-9


@pytest.mark.parametrize("first", range(0, 60, 20))
def test_the_tree_keeps_the_optimum_without_heuristics(first):
    for seed in range(first, first + 20):
        best, value = graphs.enumerated(problem := graphs.sparse(seed))
        result = watched(problem, best, method="cycles", gap=0, settings=UNREDUCED if seed % 2 else {})
        assert (result.status, result.method, result.objective) == ("optimal", "cycles", pytest.approx(value))


@pytest.mark.parametrize("seed", range(3))
def test_the_tree_branches_where_cycles_are_not_enough(seed):
    pairs = np.column_stack(np.triu_indices(13, 1))
    problem = graphs.cut(pairs, np.random.default_rng(seed).integers(1, 4, len(pairs)) * 1.0, 13)
    best, value = graphs.enumerated(problem)
    result = watched(problem, best, method="cycles")
    assert (result.status, result.objective) == ("optimal", value) and result.nodes > 3


def test_auto_proves_a_torus_from_a_file_and_in_a_users_model():
    optimum = graphs.torus_optimum(problem := graphs.torus(30, 6, 1), 30, 6)
    result = solve_problem(problem)
    assert (result.status, result.method, result.objective) == ("optimal", "cycles", optimum)
    installation = scip_gtri.install(model := build(problem))
    model.optimize()
    assert (
        installation.method == "cycles" and close(model.getObjVal(), optimum) and close(model.getDualbound(), optimum)
    )


def test_another_model_is_left_to_scip_with_the_reason(caplog):
    with caplog.at_level("INFO", "scip_gtri"):
        result = scip_gtri.solve(ROOT / "instances" / "boxqp_15.lp", method="cycles")
    assert close(result.objective, 556.5) and "only binary models without rows" in caplog.text


def test_a_released_checkpoint_of_a_graph_resumes_with_its_boxes(tmp_path, caplog):
    (path := tmp_path / "state").write_bytes((ROOT / "tests" / "data" / "checkpoint_of_a_graph.npz").read_bytes())
    with caplog.at_level("INFO", "scip_gtri"):
        result = scip_gtri.solve(as_problem(problem := graphs.with_leaves(0)), checkpoint=path)
    assert "Resuming with" in caplog.text and result.status == "optimal"
    assert result.objective == solve_problem(problem).objective


@given(seeds)
def test_short_rows_are_eliminated_without_changing_the_verdict(seed):
    random, order = np.random.default_rng(seed), 150
    half = csr_array((random.normal(size=250), random.integers(order, size=(2, 250))), shape=(order, order))
    least = np.linalg.eigvalsh((matrix := half + half.T).toarray())[0]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(certificate, "_SMALL_CORE", 10)
        patch.setattr(certificate, "_DENSE_CORE", 0.5)
        patch.setattr(certificate, "MAX_DENSE", order // 2)
        assert [certificate._factorise(matrix, -share * least)[0] for share in (0.999, 1.001)] == [False, True]


def test_a_large_random_graph_gets_the_low_rank_bound_and_annealing():
    pairs = np.unique(np.sort(np.random.default_rng(0).integers(1200, size=(12000, 2))), axis=0)
    pairs = pairs[pairs[:, 0] < pairs[:, 1]]
    result = solve_problem(graphs.cut(pairs, np.ones(len(pairs)), 1200), node_limit=3)
    assert result.method == "sdp" and result.gap < 0.09


def test_memory_is_in_step_with_the_edges():
    peaks = []
    for rows in (10, 20, 80):  # the first loads the code
        tracemalloc.start()
        assert solve_problem(graphs.torus(rows, 50, 0), node_limit=1).gap < 0.05
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 5 * peaks[1]
