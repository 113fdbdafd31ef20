"""The polished solution and its multipliers, against finite differences and Clarabel."""

import dataclasses
import pickle
from dataclasses import replace

import clarabel
import numpy as np
import pyscipopt
import pytest
from scipy import sparse

import scip_gtri
from scip_gtri import InputWarning
from scip_gtri.problem.feasibility import with_tolerances
from scip_gtri.problem.qcqp import Box
from scip_gtri.problem.stationary import polished
from tests import sparse_models
from tests.support import SMALL_LP, as_problem, build, empty, random_problem, run, solve_problem, strict_json


def missed(problem, x):
    return problem.violation(problem.evaluate(x))


@pytest.mark.parametrize("seed", range(8))
def test_rows_hold_closely_and_duals_are_the_slopes_of_the_optimum(seed):
    problem = random_problem(seed, 4, rows=2, integers=seed % 2, equalities=seed % 3 == 0, linear_rows=1)[0]
    source = as_problem(problem, maximize=seed % 4 > 1)
    result = scip_gtri.solve(source, method=("auto", "sdp")[seed // 4])
    assert missed(problem, result.x) < 1e-9
    random, step = np.random.default_rng(seed), 1e-4
    rows, bounds = np.append(0, random.normal(size=len(source.row_names))), random.normal(size=4) * ~problem.integer
    values = []
    for by in (step, -step):
        box = Box(*(np.array(problem.box) + by * bounds))
        moved = replace(problem, lhs=problem.lhs + by * rows, rhs=problem.rhs + by * rows, box=box)
        values.append(solve_problem(moved, source.maximize).objective)
    slope = rows[1:] @ [result.duals[name] for name in source.row_names] + bounds @ result.reduced_costs[source.names]
    assert slope == pytest.approx((values[0] - values[1]) / (2 * step), rel=2e-3, abs=2e-3)


@pytest.mark.parametrize("size", [6, 300])
def test_qpsolvers_vectors_are_clarabels(size):
    random = np.random.default_rng(size)
    P, q = sparse.diags_array(random.uniform(1, 2, size)).tocsc(), 3 * random.normal(size=size)
    G, h, A = (
        np.vstack([random.normal(size=(4, size)), -np.eye(size)[:1]]),
        np.array([0.3, 0.3, 0.3, 0.3, -0.3]),
        np.ones((1, size)),
    )
    result = scip_gtri.solve_qp(P, q, G, h, A, [1.0], lb=-1, ub=1)
    settings, unit = clarabel.DefaultSettings(), np.eye(size)
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-11, 1e-11
    rows, sides = sparse.csc_array(np.vstack([A, G, unit, -unit])), np.concatenate([[1], h, np.ones(2 * size)])
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(5 + 2 * size)]
    y, z, upper, lower = np.split(
        clarabel.DefaultSolver(P, q, rows, sides, cones, settings).solve().z, [1, 6, 6 + size]
    )
    for ours, theirs in ((result.y, y), (result.z, z), (result.z_box, upper - lower)):
        assert ours == pytest.approx(theirs, abs=2e-4)
    assert np.abs(P @ result.x + q + A.T @ result.y + G.T @ result.z + result.z_box).max() < 1e-4
    assert list(result.duals) == [*(f"G[{i}]" for i in range(5)), "A[0]"]


def test_a_point_that_leans_on_the_tolerance_is_moved_in_a_large_problem_too():
    problem, point = random_problem(0, 3, rows=0, equalities=5, linear_variables=400)
    problem = with_tolerances(problem)
    leaning = point + 1e-8 * np.random.default_rng(0).normal(size=len(point))
    assert missed(problem, leaning) > 1e-8 and missed(problem, polished(problem, leaning)) < 1e-9


@pytest.mark.parametrize("seed", range(4))
def test_fixing_the_factors_and_solving_again_stays_feasible(seed):
    problem = sparse_models.sparse(seed).problem
    first = solve_problem(problem)
    fixed = np.isin(np.arange(problem.size), problem.products[:, 0])
    again = solve_problem(replace(problem, box=Box(*np.where(fixed, first.x, problem.box))))
    assert missed(problem, first.x) < 2e-9 and again.status == "optimal"


def test_where_a_gradient_vanishes_there_are_none():
    result = scip_gtri.solve_qp(None, [1.0, 0], quadratic=[(2 * np.eye(2), None, 0.0)], lb=-1, ub=1)
    with pytest.warns(InputWarning, match="no dual values: no multipliers"):
        assert result.duals is None
    assert result.reduced_costs is None and result.z_box is None
    assert scip_gtri.solve_qp(None, [1.0], G=[1], h=-1, lb=0).duals is None


def test_a_model_of_scips_with_other_constraints():
    model = empty()
    x, y, z = (model.addVar(name, ub=3) for name in "xyz")
    model.addCons(pyscipopt.exp(x) <= 5, name="growth")
    model.addCons(y + z <= 2, name="room")
    model.addConsSOS1([y, z])
    model.setObjective(2 * x + 3 * y + z, "maximize")
    result = scip_gtri.solve(model)
    model.freeProb()
    assert result.duals == pytest.approx({"growth": 2 / 5, "room": 3}, rel=1e-4)


def test_the_fields_stay_and_a_result_can_be_pickled():
    result = scip_gtri.solve_qp([[2.0]], G=[-2], h=-3)
    assert len(dataclasses.asdict(result)) == 10
    assert pickle.loads(pickle.dumps(result)).duals == pytest.approx({"G[0]": -1.5})


def test_install_gets_clean_solutions():
    problem = random_problem(5, 8, rows=4, equalities=1)[0]
    scip_gtri.install(model := build(problem), method="sdp")
    model.optimize()
    values = {variable.name: model.getVal(variable) for variable in model.getVars()}
    assert missed(problem, np.array([values[f"x{i}"] for i in range(8)])) < 1e-9


def test_the_command(tmp_path):
    (path := tmp_path / "small.lp").write_text(SMALL_LP.replace("<= 5", "<= 4.25"))
    answer = strict_json(run("solve", path, "--json", "--duals").stdout)
    a, b = answer["solution"].values()
    assert answer["duals"] == pytest.approx({"cap": 0, "ring": (3 + 2 * a - 3 * b) / (2 * a)})
    assert "dual       ring = " in run("solve", path, "--duals", "--quiet").stdout
