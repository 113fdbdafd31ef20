"""Any model gets the right status and value from `solve`."""

import itertools
import logging
from dataclasses import replace

import numpy as np
import pyscipopt
import pytest
from pyscipopt import quicksum

import scip_gtri
from scip_gtri import solve
from scip_gtri.problem import generate
from scip_gtri.problem.qcqp import Box, Qcqp, Row, Terms
from scip_gtri.trees.session import Session
from tests.support import INSTANCES, build, close, empty, minimise, plain_optimum, random_problem, references

METHODS = ["auto", "sdp", "qcr", "cuts", "scip"]
BOX = generate.boxqp(9, 1.0, 2)


def dense_objective(x, seed=0):
    weights = np.random.default_rng(seed).integers(-9, 10, (len(x), len(x)))
    return quicksum(int(weights[i, j]) * x[i] * x[j] for i in range(len(x)) for j in range(i + 1))


def agrees_with_scip(make, method):
    ours, plain = solve(make(empty()), method=method), make(empty(pyscipopt.Model))
    plain.setParam("limits/gap", 1e-6)
    plain.optimize()
    assert ours.status == "optimal" and close(ours.objective, plain.getObjVal())
    return ours


@pytest.mark.parametrize(("name", "optimum"), references(INSTANCES / "instances.solu").items())
def test_the_shipped_instances(name, optimum):
    result = solve(INSTANCES / f"{name}.lp")
    sign = -1 if name.startswith("boxqp") else 1
    assert (result.status, result.method, result.backend) == ("optimal", "sdp", "admm")
    assert close(result.objective, optimum) and result.gap <= 1e-4
    assert sign * result.root_bound <= sign * result.bound <= sign * optimum + 1e-6 * abs(optimum)


def test_the_bound_is_the_proved_one_and_the_seed_fixes_the_tree():
    first, second = (solve(INSTANCES / "unitbox_25.lp", gap=0.01, seed=5) for _ in range(2))
    assert first.status == "optimal" and first.nodes > 1 and 1e-4 < first.gap <= 0.01
    assert replace(first, time=0) == replace(second, time=0)


def test_a_gap_of_zero_ends():
    result = solve(INSTANCES / "unitbox_25.lp", gap=0, time_limit=60)
    assert result.status == "optimal" and abs(result.objective - result.bound) <= 1e-6


def test_limits_keep_a_valid_bound():
    optimum = references(INSTANCES / "instances.solu")["unitbox_25"]
    result = solve(INSTANCES / "unitbox_25.lp", node_limit=2)
    assert (result.status, result.nodes) == ("nodelimit", 2) and result.bound < optimum <= result.objective + 1e-5
    assert solve(INSTANCES / "unitbox_25.lp", time_limit=0).status == "timelimit"


@pytest.mark.parametrize("method", METHODS)
def test_special_models(method):
    def outcome(make):
        model = empty()
        make(model, model.addVar("x", ub=2), model.addVar("y", lb=-1, ub=2), model.addVar("free", lb=None))
        result = solve(model, method=method, time_limit=5)
        return result.status, result.objective if result.objective is None else round(result.objective, 3)

    assert outcome(lambda m, x, y, z: (m.addCons(x * y >= 1), m.addCons(x + y <= 1.9))) == ("infeasible", None)
    assert outcome(lambda m, x, y, z: (m.addCons(x * y + z <= 1), m.setObjective(z))) == ("unbounded", None)
    assert outcome(lambda m, x, y, z: (m.addCons(x * y >= 1), m.addCons(x + y <= 1.9), m.setObjective(z))) == (
        "infeasible",
        None,
    )
    assert outcome(lambda m, x, y, z: minimise(m, x - z * z)) == ("unbounded", None)
    assert outcome(lambda m, x, y, z: minimise(m, x * z)) == ("unbounded", None)
    assert outcome(lambda m, x, y, z: minimise(m, y - m.addVar() * m.addVar())) == ("unbounded", None)
    assert outcome(lambda m, x, y, z: (m.addCons(x + y >= 1), m.setObjective(2 * x + y + 4))) == ("optimal", 5)
    assert outcome(lambda m, x, y, z: minimise(m, (x - 1) ** 2 + (z - 3) ** 2 + y * y + 2)) == ("optimal", 2)
    assert outcome(lambda m, x, y, z: (m.addCons(x * y == 1), m.addObjoffset(7))) == ("optimal", 7)
    assert outcome(lambda m, x, y, z: minimise(m, x * y + x)) == ("optimal", 0)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize("width", [1e-6, 1.0, 1e6])
def test_coefficients_and_boxes_of_any_size(factor, width):
    optimum = solve(build(BOX), method="scip", gap=1e-7).objective
    left, right, coef = BOX.terms(0)
    # SCIP takes numbers below 1e-9 for zero and from 1e20 for infinite, so the objective follows the box.
    factor *= {1e-6: 1e-3 / max(factor, 1), 1e6: 1e6 / min(factor, 1)}.get(width, 1)
    problem = Qcqp.build(Terms(left, right, factor * coef), [], BOX.box).rescaled(np.zeros(9), np.full(9, width))
    result = solve(build(problem), method="sdp", time_limit=60)
    assert result.status == "optimal" and result.objective == pytest.approx(factor * optimum, rel=2e-4, abs=2e-9)


def test_a_simplex_gets_its_bounds_from_the_equality():
    def make(model):
        x = [model.addVar() for _ in range(9)]
        model.addCons(quicksum(x) == 1)
        return minimise(model, dense_objective(x))

    assert agrees_with_scip(make, "auto").method == "sdp"


def test_binaries_against_enumeration():
    problem = replace(generate.unitbox(10, 10, 1.0, 3), integer=np.ones(10, bool))
    values = map(problem.evaluate, map(np.array, itertools.product((0.0, 1.0), repeat=10)))
    result = solve(build(problem))
    assert result.method == "sdp" and close(result.objective, min(v[0] for v in values if problem.violation(v) == 0))


def test_the_largest_of_several_quadratics():
    def make(model):
        x, t = [model.addVar(lb=-1, ub=1) for _ in range(7)], model.addVar(lb=None, obj=1)
        for seed in range(3):
            model.addCons(dense_objective(x, seed) <= t)
        return model

    assert agrees_with_scip(make, "auto").method == "sdp"


def test_unsimplified_expressions():
    def make(model):
        x = [model.addVar(lb=-1, ub=2) for _ in range(3)]
        general = pyscipopt.scip.buildGenExprObj
        model.addCons(general(x[0] + 2 * x[1] - 1) * general(3 - x[2]) / 4 + 5 >= 5.5)
        return minimise(model, 3 - general(x[0] - x[1] + 1) ** 2 + general(x[2]) * x[0] * 2)

    assert scip_gtri.root_bound(make(empty())) == pytest.approx(agrees_with_scip(make, "sdp").objective, rel=0.2)


@pytest.mark.parametrize("kind", ["SOS1", "indicator", "general nonlinear"])
def test_foreign_rows_are_left_to_scip(kind, caplog):
    def make(model):
        x = [model.addVar(ub=1) for _ in range(7)]
        if kind == "SOS1":
            model.addConsSOS1(x[:5])
        elif kind == "indicator":
            model.addConsIndicator(quicksum(x) <= 1.5, model.addVar(vtype="B", obj=-30))
        else:
            model.addCons(pyscipopt.exp(x[0] + x[3] + x[4]) + x[1] * x[2] * x[5] <= 2)
        return minimise(model, dense_objective(x))

    with caplog.at_level(logging.INFO, "scip_gtri"):
        agrees_with_scip(make, "sdp")
    assert f"enforced by SCIP: 1 {kind}" in caplog.text


def test_a_variable_without_bounds_is_named(caplog):
    def make(model):
        x, wild = [model.addVar(ub=1) for _ in range(3)], model.addVar("wild", lb=None)
        other = model.addVar("other", lb=None)
        return minimise(model, dense_objective(x) + (wild - other) ** 2 + (wild + other) ** 2 / 4 - 3 * wild * x[0])

    with caplog.at_level(logging.INFO, "scip_gtri"):
        result = solve(make(empty()), method="sdp", settings={"misc/allowstrongdualreds": False})
    assert "No finite bounds on wild" in caplog.text
    assert result.status == "optimal" and close(result.objective, agrees_with_scip(make, "sdp").objective)


def test_a_large_sparse_model_is_not_made_dense(tmp_path):
    size, path = 20_001, tmp_path / "chain.lp"
    products = "\n".join(f" + 2 x{i} * x{i + 1}" for i in range(size - 1))
    path.write_text(
        f"Minimize\n obj: [{products} ] / 2\nBounds\n" + "".join(f" x{i} <= 1\n" for i in range(size)) + "End\n"
    )
    model = scip_gtri.read(path)
    model.hideOutput()
    with pytest.raises(scip_gtri.InputError, match="20001 variables appear in products"):
        solve(model, method="qcr")
    result = solve(path, node_limit=1)
    assert (result.status, result.objective) == ("optimal", 0)


def test_a_start_is_the_first_incumbent(caplog):
    best = solve(INSTANCES / "unitbox_25.lp")
    result = solve(INSTANCES / "unitbox_25.lp", start=best.solution, node_limit=0)
    assert result.objective == pytest.approx(best.objective)
    with caplog.at_level(logging.INFO, "scip_gtri"):
        assert solve(INSTANCES / "unitbox_10.lp", start={"x1": 1.5}, node_limit=0).solution["x1"] == 1
    assert "moved to its variables' domains and completed" in caplog.text
    with pytest.raises(scip_gtri.InputError, match="'y1', which is not a variable"):
        solve(INSTANCES / "unitbox_10.lp", start={"y1": 1.0})


def test_a_small_model_on_which_scip_stalls_goes_to_the_sdp(caplog):
    problem, _ = random_problem(3, 6, rows=0, equalities=1)
    left, right, coef = problem.terms(0)
    rows = [Row(Terms.dense(np.eye(6), np.zeros(6)), 1.0, 1.0)]
    sphere = Qcqp.build(Terms(left, right, coef), rows, Box(-np.ones(6), np.ones(6)))
    with caplog.at_level(logging.INFO, "scip_gtri"):
        result = solve(build(sphere), time_limit=60, gap=1e-6)
    assert "Method scip" in caplog.text and "has not finished" in caplog.text
    assert (result.status, result.method) == ("optimal", "sdp") and close(result.objective, plain_optimum(sphere))


def test_an_error_in_the_lp_solver_gets_a_second_try(monkeypatch):
    optimize, calls = Session.optimize, []

    def fail_once(session, run):
        calls.append(optimize(session, run))
        if len(calls) == 1:
            raise Exception("SCIP: error in LP solver!")

    monkeypatch.setattr(Session, "optimize", fail_once)
    model = build(BOX)
    result = solve(model, method="cuts")
    assert (result.status, len(calls), model.getParam("gtri/method")) == ("optimal", 2, "cuts")
