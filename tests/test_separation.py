"""The separation kernels against enumeration."""

import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from scip_gtri.cuts import general, pentagons, triangles
from scip_gtri.cuts.family import CutFamily
from scip_gtri.cuts.graph import ProductGraph
from scip_gtri.problem.graphs import count_triangles, has_cycle
from scip_gtri.problem.qcqp import Box
from scip_gtri.relaxation.dense.admm import polyhedron
from scip_gtri.relaxation.sdp import packing

seeds = st.integers(0, 10**6)
NONE = np.empty(0, np.int64)


def symmetric(random, order):
    matrix = np.tril(random.uniform(-1, 1, (order, order)), -1)
    matrix = np.round(matrix * 64) / 64  # exact in single precision
    return matrix + matrix.T + np.eye(order)


def table(matrix):
    return triangles.table_of(matrix[np.tril_indices(len(matrix))], len(matrix))


def enumerated(matrix):
    return {
        triangles.encode(i, j, k, p, q): 1 + p * matrix[i, j] + q * matrix[i, k] + p * q * matrix[j, k]
        for i, j, k in itertools.combinations(range(len(matrix)), 3)
        for p, q in itertools.product((1.0, -1.0), repeat=2)
    }


@given(seeds, st.integers(1, 20))
def test_dense_separation_finds_exactly_the_violated_rows(seed, order):
    matrix = symmetric(np.random.default_rng(seed), order)
    violated = {code for code, slack in enumerated(matrix).items() if slack < -1e-3}
    assert set(triangles.separate(table(matrix), NONE, 10_000, 1e-3, True)) == violated
    known = np.array(sorted(violated)[::2], np.int64)
    assert set(triangles.separate(table(matrix), known, 10_000, 1e-3, True)) == violated - set(known)
    assert set(triangles.separate(table(matrix), NONE, 10_000, 1e-3, False)) == {
        c for c in violated if triangles.decode(c)[0] == 0
    }


@given(seeds, st.sampled_from([1, 100]))
def test_a_limit_keeps_the_most_violated(seed, size):
    matrix = size * symmetric(np.random.default_rng(seed), 14)  # an early iterate can lie far outside the box
    slacks = enumerated(matrix)
    found = triangles.separate(table(matrix), NONE, 5, 1e-3, True)
    assert np.allclose(sorted(slacks[code] for code in found), sorted(slacks.values())[:5], atol=2e-3 * size)


def test_a_threshold_from_a_sample_loses_none_of_the_most_violated():
    matrix = symmetric(np.random.default_rng(0), 45)
    slacks = enumerated(matrix)
    found = triangles.separate(table(matrix), NONE, 400, 1e-3, True)
    assert len(set(found)) == 400
    assert np.allclose(sorted(slacks[code] for code in found), sorted(slacks.values())[:400], atol=2e-3)


@given(seeds)
def test_five_point_rows_are_new_violated_and_valid_on_the_box(seed):
    random, tables = np.random.default_rng(seed), packing(20)
    matrix = symmetric(random, 20)
    triples = triangles.separate(table(matrix), NONE, 50, 0.0, True)
    codes = pentagons.separate(table(matrix), triples, 0, 50, NONE, 50, 0.01)
    assert len(set(codes)) == len(codes) > 0
    assert set(pentagons.separate(table(matrix), triples, 0, 50, codes[::2].copy(), 50, 0.01)) == set(codes[1::2])
    pool = polyhedron.pentagon_pool(NONE, np.empty(0), codes, np.full(20, 0.5**0.25))  # all units are 1
    first, second = np.triu_indices(5, 1)
    positions = pool.position[:, first] + pool.position[:, 3 + second]
    values = pool.value[:, first] * pool.value[:, second]
    assert np.allclose(abs(values), 0.5) and np.allclose(pool.value[:, 5], 0.4)
    assert (1 + (values * matrix[tables.row, tables.column][positions]).sum(axis=1)).max() < -0.01
    for point in (*random.choice([-1.0, 1.0], (20, 20)), *random.uniform(-1, 1, (5, 20))):
        assert (1 + (values.round(9) * (point[tables.row] * point[tables.column])[positions]).sum(axis=1)).min() >= 0


@given(seeds)
def test_the_papers_rows_agree_in_scaled_and_original_variables(seed):
    random = np.random.default_rng(seed)
    box = Box(lower := random.uniform(0.1, 2, 3), lower + random.uniform(0.5, 3, 3))
    offsets, center, radius = (
        general.paper_offsets(box, lower),
        (box.lower + box.upper) / 2,
        (box.upper - box.lower) / 2,
    )
    matrix, tables = symmetric(random, 4), packing(4)
    matrix[1:, 1:] = 1.5 * np.eye(3) - 0.95
    matrix[0, 1:] = matrix[1:, 0] = random.uniform(-0.02, 0.02, 3)
    moments, family = matrix[tables.row, tables.column], CutFamily(4, tables.size, True, True, offsets)
    (row,), (slack,) = family.tightest(np.array([triangles.encode(1, 2, 3, 1.0, 1.0)]), moments)
    graph = ProductGraph(3, np.array([[0, 1], [1, 2], [2, 0]]))
    i, j = graph.edges.T
    (cycle,) = graph.violated_triangles(matrix[0, 1:], matrix[i + 1, j + 1], offsets, -100, 1, 1)
    pivot = cycle.nodes[cycle.pivot]
    cut = general.cycle_cut(cycle, list(center), list(radius), offsets[pivot])
    x = center + radius * matrix[0, 1:]
    products = x[i] * x[j] + radius[i] * radius[j] * (matrix[i + 1, j + 1] - matrix[0, i + 1] * matrix[0, j + 1])
    value = np.dot(cut.linear, x[cut.nodes]) + np.dot(cut.products, products[cut.edges]) - cut.lhs
    same = family.matrix(np.array([row - (row & 3) + pivot + 1])) @ moments
    assert np.isclose(value / (1 + offsets[pivot]), 1 + same[0])
    assert slack <= 1 + same[0] + 1e-12


@given(seeds, st.floats(0.1, 1))
def test_the_graph_lists_each_triangle_once(seed, density):
    random = np.random.default_rng(seed)
    edges = np.array(
        [(0, 1), *(e for e in itertools.combinations(range(10), 2) if e != (0, 1) and random.random() < density)]
    )
    present = set(map(tuple, edges))
    expected = [t for t in itertools.combinations(range(10), 3) if present.issuperset(itertools.combinations(t, 2))]
    assert sorted(tuple(sorted(row[:3])) for row in ProductGraph(10, edges).triangles) == expected
    assert count_triangles(edges, 10**9) == len(expected)
    incidence = np.eye(10)[edges[:, 0]] - np.eye(10)[edges[:, 1]]
    assert has_cycle(edges) == (np.linalg.matrix_rank(incidence) < len(edges))


def test_a_long_sparse_graph_costs_no_cube():
    size = 200_000
    edges = np.concatenate([np.column_stack([np.arange(size - k), np.arange(k, size)]) for k in (1, 2)])
    assert len(ProductGraph(size, edges).triangles) == size - 2


def test_a_frustrated_square_is_cut_although_it_has_no_triangle():
    graph = ProductGraph(4, np.array([[0, 1], [1, 2], [2, 3], [3, 0]]))
    box, x, products = Box(np.zeros(4), np.ones(4)), np.full(4, 0.5), np.array([0.5, 0.5, 0.5, 0.0])
    assert general.separate(graph, box, x, products, None, 1e-3, 10, None) == []
    assert len(general.separate(graph, box, x, products, None, 1e-3, 10, np.arange(4))) == 1


@given(seeds, st.booleans())
def test_cuts_remove_the_lp_point_and_no_vertex(seed, paper):
    random = np.random.default_rng(seed)
    edges = np.array([(0, 1), *(e for e in itertools.combinations(range(1, 7), 2) if random.random() < 0.6)])
    width = 10 ** random.uniform(-2, 2, 7)
    box = Box(lower := width * random.normal(0, 2, 7), lower + width)
    x, (i, j) = lower + width / 2, edges.T
    products = x[i] * x[j] + random.choice([-0.25, 0.25], len(edges)) * width[i] * width[j]
    offsets = general.paper_offsets(box, lower) if paper else None
    vertices = np.array(list(itertools.product(*zip(*box, strict=True))))
    for cut in general.separate(ProductGraph(7, edges), box, x, products, offsets, 1e-3, 100, np.arange(7)):
        assert np.dot(cut.linear, x[cut.nodes]) + np.dot(cut.products, products[cut.edges]) < cut.lhs
        assert (
            vertices[:, cut.nodes] @ cut.linear + (vertices[:, i] * vertices[:, j])[:, cut.edges] @ cut.products
        ).min() >= cut.lhs


def test_unbounded_nearly_fixed_and_badly_scaled_variables_get_no_cut():
    graph = ProductGraph(3, np.array([[0, 1], [1, 2], [2, 0]]))
    i, j = graph.edges.T

    def cuts(lower, upper):
        box = Box(np.array(lower, float), np.array(upper, float))
        width = np.minimum(box.upper - box.lower, 1e9)
        x = box.lower + width / 2
        return general.separate(graph, box, x, x[i] * x[j] - width[i] * width[j] / 4, None, 1e-3, 10, np.arange(3))

    assert (
        len(cuts([0, 0, 0], [1, 1, 1]))
        == len(cuts([0, 0, 0], [1e6, 1e6, 1e6]))
        == len(cuts([0, 0, 0], [1e-3, 1e-3, 1e-3]))
        == 1
    )
    assert cuts([0, 0, 0], [1, 1, np.inf]) == cuts([0, 0, 5], [1, 1, 5 + 1e-7]) == cuts([0, 0, 0], [1e-6, 1, 1e6]) == []
