"""The paper's Sections 3 to 5: root bounds, Theorem 1, and the presets."""

import logging

import numpy as np
import pyscipopt
import pytest

import scip_gtri
from scip_gtri import reformulate, root_bound
from scip_gtri.problem import generate
from scip_gtri.problem.qcqp import Box, Qcqp, Row, Terms
from scip_gtri.relaxation.backends.availability import mosek_obstacle
from scip_gtri.relaxation.dense.lifting import lift
from scip_gtri.relaxation.paper.qcr import Convexification
from scip_gtri.relaxation.sdp import Multipliers
from scip_gtri.scip.parameters import RELAXATIONS
from tests.support import build, close, plain_optimum, random_problem, run, strict_json, write

GAPPED = generate.unitbox(10, 30, 1.0, 10)


def read_by_scip(path):
    model = pyscipopt.Model()
    model.hideOutput()
    model.readProblem(str(path))
    return model


def other_solvers_optimum(path):
    model = read_by_scip(path)
    model.setParam("limits/gap", 1e-5)
    model.optimize()
    assert model.getStatus() in ("optimal", "gaplimit")
    return model.getObjVal()


def test_the_bounds_are_ordered_and_do_not_depend_on_the_box_or_the_sense():
    bounds = {name: root_bound(build(GAPPED), name) for name in RELAXATIONS}
    for weaker, stronger in (("mccormick", "mccormick+tri"), ("mccormick", "shor+rlt"), ("shor", "shor+rlt")):
        assert bounds[weaker] < bounds[stronger] - 1e-3
    assert max(bounds.values()) <= bounds["shor+rlt+tri"] + 1e-3 < plain_optimum(GAPPED)
    moved = build(generate.on_random_box(GAPPED, 3), maximize=True)
    assert {name: -root_bound(moved, name) for name in RELAXATIONS} == pytest.approx(bounds, rel=1e-4)


def test_bounds_known_by_hand():
    # xy + yz + xz - x - y - z has the minimum -1; McCormick's rows allow -1.5, and the cone -1.125.
    problem = Qcqp.build(Terms.dense(np.tri(3, k=-1), -np.ones(3)), [], Box(np.zeros(3), np.ones(3)))
    values = [root_bound(build(problem), name) for name in RELAXATIONS]
    assert values == pytest.approx([-1.5, -1, -1.125, -1.125, -1], rel=1e-4)


@pytest.mark.parametrize("backend", ["admm", "clarabel"])
@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize(
    "problem",
    [
        generate.on_random_box(GAPPED, 1),
        random_problem(2, 6, rows=4, linear_rows=1, equalities=1)[0],
        random_problem(8, 5, rows=3, linear_variables=2, integers=2)[0],
    ],
    ids=["unitbox", "equality", "mixed"],
)
def test_theorem_1(problem, maximize, backend, tmp_path):
    model = build(problem, maximize=maximize)
    reformulation = reformulate(model, backend=backend)
    reformulation.write(tmp_path / "qp.lp")
    assert np.linalg.eigvalsh(reformulation.matrix)[0] >= 0 and len(reformulation.variables) == len(
        reformulation.matrix
    )
    assert other_solvers_optimum(tmp_path / "qp.lp") == pytest.approx(root_bound(model, backend="clarabel"), rel=1e-4)
    assert reformulation.bound == pytest.approx(root_bound(model, backend="clarabel"), rel=1e-4)


def test_theorem_1_in_the_papers_form_away_from_the_origin(tmp_path):
    problem = Qcqp.build(Terms.dense(np.tri(3, k=-1), -np.ones(3)), [], Box(np.zeros(3), np.ones(3)))
    model = build(problem.rescaled(np.full(3, 1.5), np.ones(3)))
    reformulation = reformulate(model, backend="clarabel", settings={"relaxing/gtri/form": "paper"})
    reformulation.write(tmp_path / "qp.lp")
    assert -1.126 < reformulation.bound < -1.01
    assert other_solvers_optimum(tmp_path / "qp.lp") == pytest.approx(reformulation.bound, rel=1e-4)


def test_the_root_qp_of_method_qcr_has_the_sdps_value():
    result = scip_gtri.solve(build(GAPPED), method="qcr", node_limit=1)
    assert result.bound == pytest.approx(root_bound(build(GAPPED)), rel=1e-4)


def test_an_inexact_dual_is_repaired():
    sdp = lift(GAPPED, GAPPED.box)
    matrix = Convexification.from_dual(sdp, Multipliers(np.zeros(len(sdp.rows.keys)), np.zeros(11))).matrix
    values = np.linalg.eigvalsh(matrix)
    assert values[0] >= 0 and values[-1] > 1


@pytest.mark.parametrize("preset", ["miqcr-t", "miqcr"])
def test_the_presets_solve_and_say_how(preset, caplog):
    with caplog.at_level(logging.INFO, "scip_gtri"):
        result = scip_gtri.solve(build(generate.on_random_box(GAPPED, 2)), settings=preset)
    assert (result.status, result.method, result.backend) == ("optimal", "qcr", "bundle")
    assert close(result.objective, plain_optimum(GAPPED))
    assert f"its oracle is {'the built-in engine' if mosek_obstacle() else 'MOSEK'}" in caplog.text


def test_the_commands(tmp_path):
    path = write(GAPPED, tmp_path / "model.lp")
    one = strict_json(run("bound", path, "--relaxation", "shor", "--backend", "clarabel", "--json").stdout)
    every = strict_json(run("bound", path, "--json").stdout)
    assert one["bound"] == pytest.approx(every["bounds"]["shor"], rel=1e-4)
    assert every["gap_closed"]["mccormick"] == 0 < every["gap_closed"]["shor+rlt+tri"] < 1
    assert all(name in run("bound", path).stdout for name in RELAXATIONS)
    assert run("reformulate", path, "-o", tmp_path / "qp.lp").returncode == 0
    assert other_solvers_optimum(tmp_path / "qp.lp") == pytest.approx(every["bound"], rel=1e-4)
    assert run("reformulate", path, "-o", tmp_path / "all.lp", "--all-triangles").returncode == 0
    assert read_by_scip(tmp_path / "all.lp").getNConss() == 1 + 30 + 3 * 10 + 4 * 45 + 4 * 120
    assert other_solvers_optimum(tmp_path / "all.lp") == pytest.approx(every["bound"], rel=1e-4)


def test_models_that_have_no_root_relaxation():
    square = Terms.dense(np.eye(2), np.zeros(2))
    unbounded = Qcqp.build(square, [], Box(np.zeros(2), np.array([1, np.inf])))
    with pytest.raises(scip_gtri.InputError, match="finite bounds on x1"):
        root_bound(build(unbounded))
    empty = Qcqp.build(square, [Row(square, 3.0, np.inf)], Box(np.zeros(2), np.ones(2)))
    assert root_bound(build(empty)) == -root_bound(build(empty, maximize=True)) == np.inf
    with pytest.raises(scip_gtri.InputError, match="infeasible"):
        reformulate(build(empty))
    with pytest.raises(scip_gtri.InputError, match="did you mean shor"):
        root_bound(build(empty), "schor")
