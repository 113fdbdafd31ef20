"""Products of rows with variables, and bound tightening against the incumbent."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import scip_gtri
from scip_gtri.presolve import row_products
from scip_gtri.presolve.step import Context
from scip_gtri.problem.feasibility import excess, with_tolerances
from scip_gtri.problem.linear_program import Simplex, minimise_each
from scip_gtri.problem.qcqp import Box
from scip_gtri.support.sparse import Entries, csr_array
from tests.convex_models import by_plain_scip
from tests.differential import watched
from tests.sparse_models import pooling
from tests.support import as_problem, close, plain_optimum, random_problem, solve_problem

BLIND = {"heuristics/gtri/freq": -1}


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.integers(0, 10_000))
def test_products_of_rows_keep_every_point_even_at_the_edge_of_the_tolerance(seed):
    problem, x = random_problem(seed, size=4, rows=0, linear_rows=1, equalities=1)
    problem = with_tolerances(problem)
    extended = row_products.multiply(problem, Context()).problem
    assert extended.function_count > problem.function_count
    variables, _, coef = problem.terms(2)
    x[variables[0]] += 0.99 * problem.tolerance[2] / coef[0]
    assert not excess(problem, x).any() and not excess(extended, x).any()


def test_products_of_rows_raise_the_root_bound():
    problem, rest = pooling(np.random.default_rng(0), 4, 2, 3), BLIND | {"relaxing/gtri/reduction": False}
    weak, strong = (
        solve_problem(problem, method="rlt", node_limit=1, settings=rest | {"presolving/gtri/rowproducts": on}).bound
        for on in (False, True)
    )
    assert weak + 1 < strong <= plain_optimum(problem) + 1e-4


@pytest.mark.parametrize("seed", range(4))
def test_the_tree_keeps_plain_scips_optimum(seed):
    known = by_plain_scip(pooling(np.random.default_rng(seed), 3, 2, 3, switches=seed % 2))
    result = watched(known.problem, known.point, method="rlt")
    assert (result.status, result.method) == ("optimal", "rlt") and close(result.objective, known.optimum)


def test_tightening_saves_nodes():
    problem = random_problem(3, size=5, rows=3)[0]
    loose, tight = (
        solve_problem(problem, method="rlt", settings={"relaxing/gtri/reduction": on}) for on in (False, True)
    )
    assert loose.status == tight.status == "optimal" and close(loose.objective, tight.objective)
    assert 2 * tight.nodes < loose.nodes


@pytest.mark.parametrize("method", ["rlt", "chordal"])
def test_a_checkpoint_carries_the_tree(method, tmp_path):
    problem = pooling(np.random.default_rng(0), 3, 2, 3)
    options = {"method": method, "checkpoint": tmp_path / "state", "settings": {"presolving/gtri/rowproducts": False}}
    first = scip_gtri.solve(as_problem(problem), node_limit=2, **options)
    second = scip_gtri.solve(as_problem(problem), node_limit=12, **options)
    assert first.status == "nodelimit" and first.bound < second.bound <= plain_optimum(problem) + 1e-4


def test_an_infeasible_lp_leaves_a_ray_and_the_next_one_is_solved():
    simplex, rows = Simplex(lambda: False), Entries.of(csr_array([[1.0, 1.0], [1.0, -1.0]]))
    box, cost = Box(np.zeros(2), np.ones(2)), np.array([1.0, 2.0])
    simplex.load(rows, np.array([1.5, 0.9]), np.full(2, np.inf), box, cost)
    assert simplex.solve() is None and (simplex.ray() > 0).all()
    simplex.load(rows, np.array([1.5, 0.0]), np.full(2, np.inf), box, cost)
    assert simplex.solve().x == pytest.approx([1.0, 0.5]) and not simplex.ray().any()


def test_a_series_of_lps_ends_with_its_work():
    random = np.random.default_rng(0)
    matrix, box = csr_array(random.normal(size=(40, 20))), Box(-np.ones(20), np.ones(20))
    some, every = (minimise_each(np.eye(20), matrix, np.ones(40), box, lambda: False, work) for work in (2e3, np.inf))
    assert 0 < len(some) < len(every) == 20 and some[0].value == pytest.approx(every[0].value)
