"""The bound on cliques, against the dense relaxation, plain SCIP and published optima."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import scip_gtri
from scip_gtri.errors import InputError
from scip_gtri.problem.cliques import chordal_cliques
from scip_gtri.problem.qcqp import Box, Qcqp, Terms
from scip_gtri.relaxation.backends.clarabel import solve_program
from scip_gtri.relaxation.sdp import Allowance
from scip_gtri.relaxation.sparse.certificate import certify
from scip_gtri.relaxation.sparse.completion import complete_means
from scip_gtri.relaxation.sparse.dual import Dual
from scip_gtri.relaxation.sparse.lifting import lift_on_cliques
from scip_gtri.relaxation.sparse.pattern import Pattern
from tests.sparse_models import chain, power_flow
from tests.support import (
    SHARED,
    build,
    close,
    feasible_points,
    needs_shared,
    plain_optimum,
    random_problem,
    references,
    run,
    solve_problem,
    strict_json,
    write,
)

NO_CUTS = np.empty(0, int)


def on_graph(edges, size):
    objective = Terms.of(*np.reshape(edges, (-1, 2)).T, np.ones(len(edges)))
    return Qcqp.build(objective, [], Box(np.zeros(size), np.ones(size)))


def relaxed(problem, is_quick=False):
    pattern = Pattern(problem.size, chordal_cliques(problem))
    lifted = lift_on_cliques(problem, problem.box, pattern, NO_CUTS, is_quick)
    dual = Dual(lifted)
    return pattern, lifted, *dual.read(solve_program(dual.program, lambda: False))


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 8), st.integers(0, 8)), min_size=1, max_size=20))
def test_the_cliques_are_the_maximal_ones_of_a_chordal_graph_that_holds_all_products(edges):
    cliques = [set(clique.tolist()) for clique in chordal_cliques(on_graph(edges, 9))]
    assert all(any({i, j} <= clique for clique in cliques) for i, j in edges)
    assert not any(a <= b or b <= a for a, b in combinations(cliques, 2))
    # The graph is chordal exactly if vertices that lie in a single clique can be removed until none is left.
    while cliques:
        alone = [v for v in set().union(*cliques) if sum(v in clique for clique in cliques) == 1]
        assert alone
        rest = {frozenset(clique - {alone[0]}) for clique in cliques}
        cliques = [clique for clique in rest if clique and not any(clique < other for other in rest)]


@pytest.mark.parametrize("seed", range(4))
def test_the_blocks_give_the_bound_of_the_entire_matrix(seed):
    random = np.random.default_rng(seed)
    model = build(power_flow(random, 6) if seed % 2 else chain(random, 10))
    shor = scip_gtri.root_bound(model, "shor", backend="clarabel")
    plain = scip_gtri.root_bound(model, "chordal", settings={"relaxing/gtri/mccormick": False})
    assert plain == pytest.approx(shor, rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_one_clique_gives_the_papers_bound(seed):
    model = build(random_problem(seed, size=6, rows=3, integers=seed)[0])
    expected = scip_gtri.root_bound(model, "shor+rlt+tri", backend="clarabel")
    found = scip_gtri.root_bound(model, "chordal")
    # The dense relaxation knows more of general integers.
    assert found == pytest.approx(expected, rel=2e-4) if seed == 0 else found <= expected + 1e-4 * abs(expected)


def test_triangles_raise_the_bound():
    model = build(chain(np.random.default_rng(3), 14))
    names = "relaxing/gtri/mccormick", "relaxing/gtri/triangles", "relaxing/gtri/pinning"
    shor, rlt, full = (scip_gtri.root_bound(model, "chordal", settings={name: False}) for name in names)
    assert shor < rlt - 1e-2 and rlt <= full + 1e-6 <= plain_optimum(chain(np.random.default_rng(3), 14)) + 1e-4


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.integers(0, 1000), st.sampled_from([0.0, 1e-6, 1e-2, 1.0, 1e3]))
def test_no_multipliers_give_a_wrong_bound(seed, noise):
    random = np.random.default_rng(seed)
    problem = chain(random, 5)
    _, lifted, duals, _ = relaxed(problem)
    forms = [form + noise * (error := random.normal(size=form.shape)) + noise * error.mT for form in duals.forms]
    spoilt = duals._replace(rows=duals.rows + noise * random.normal(size=len(duals.rows)), forms=forms)
    assert -np.inf < certify(lifted, spoilt, Allowance()) <= feasible_points(problem, steps=5)[1].min()
    assert certify(lifted, spoilt._replace(is_ray=True), Allowance()) == -np.inf
    assert certify(lifted, duals._replace(rows=duals.rows * np.nan), Allowance()) < np.inf


def test_blocks_without_the_constant_still_point_to_the_optimum():
    problem = power_flow(np.random.default_rng(0), 12)
    pattern, lifted, duals, moments = relaxed(problem, is_quick=True)
    assert any(group[:, 0, 0].any() for group in lifted.blocks)
    complete_means(moments, lifted, pattern)
    values = problem.evaluate(lifted.point(moments))
    assert problem.violation(values) < 0.02 and close(values[0], certify(lifted, duals, Allowance()))


def test_a_ray_proves_infeasibility():
    problem = power_flow(np.random.default_rng(0), 6)
    heavy = replace(
        problem,
        **{side: np.where(problem.lhs == problem.rhs, 4, 1) * getattr(problem, side) for side in ("lhs", "rhs")},
    )
    _, lifted, duals, _ = relaxed(heavy)
    assert duals.is_ray and certify(lifted, duals, Allowance()) == np.inf
    assert solve_problem(heavy, method="chordal").status == "infeasible"


@pytest.mark.parametrize("seed", range(4))
def test_its_tree_finds_plain_scips_optimum(seed):
    problem = chain(np.random.default_rng(seed), 12)
    problem = replace(problem, integer=np.arange(12) < 3 * seed)
    result = solve_problem(problem, method="chordal", settings={"heuristics/gtri/freq": -1})
    assert (result.status, result.method) == ("optimal", "chordal") and close(result.objective, plain_optimum(problem))


def test_auto_proves_a_network_at_the_root_also_under_install():
    problem = power_flow(np.random.default_rng(1), 60)
    result = solve_problem(problem, node_limit=1)
    assert (result.status, result.method) == ("optimal", "chordal")
    plugins = scip_gtri.install(model := build(problem), node_limit=1)
    model.optimize()
    assert plugins.method == "chordal" and close(model.getObjVal(), result.objective)
    assert close(model.getDualbound(), result.objective)


def test_the_command_bounds_a_model_too_large_for_one_matrix(tmp_path):
    problem = power_flow(np.random.default_rng(1), 60)
    path, limit = write(problem, tmp_path / "ring.lp"), ("--set", "relaxing/gtri/maxorder=50")
    refused = run("bound", path, *limit)
    assert refused.returncode == 2 and "try chordal" in refused.stderr
    answer = strict_json(run("bound", path, "--relaxation", "chordal", "--json", *limit).stdout)
    assert answer["relaxation"] == "chordal" and close(answer["bound"], solve_problem(problem).objective)


def test_a_dense_model_is_refused_with_the_reason():
    problem = on_graph(list(combinations(range(70), 2)), 70)
    with pytest.raises(InputError, match="a clique of more than 60"):
        solve_problem(problem, method="chordal")
    with pytest.raises(InputError, match="a clique of more than 60"):
        scip_gtri.root_bound(build(problem), "chordal")


@needs_shared
@pytest.mark.parametrize("name", ["case30_ieee", "case57_ieee"])
def test_published_power_flows(name):
    folder = SHARED / "instances" / "power"
    result = scip_gtri.solve(folder / f"{name}.lp.gz", node_limit=1)
    assert result.status == "optimal" and close(result.objective, references(folder / "power.solu")[name])
