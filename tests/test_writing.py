"""A written model is the one that is solved, to us and to SCIP's readers; and proofs from arrays and on a ball."""

import json
from dataclasses import replace

import numpy as np
import pyscipopt
import pytest
from hypothesis import given
from hypothesis import strategies as st

import scip_gtri
from scip_gtri import InputError
from scip_gtri.api.reading import load
from scip_gtri.formats.writing import write_problem
from tests.support import INSTANCES, as_problem, build, close, empty, random_problem, run

WITH_OTHERS = """Maximize
 obj: x + 2 y + z + 3 b - 1.5
Subject To
 when: b = 1 -> x + y <= 2
 cap: y + z <= 4.5
Bounds
 x <= 3
 y <= 4
 1 <= z <= 2
Binaries
 b
Semi-Continuous
 z
SOS
 pair: S1:: x:1 y:2
End
"""


def scips_optimum(path):
    (model := empty(pyscipopt.Model)).readProblem(str(path))
    model.optimize()
    return model.getObjVal()


@pytest.mark.parametrize("kind", ["lp", "mps"])
@given(
    seed=st.integers(0, 10**6), names=st.lists(st.text(max_size=6) | st.sampled_from(["e1", "st", "x[1]"]), min_size=7)
)
def test_every_digit_and_the_order_survive_any_names(tmp_path_factory, kind, seed, names):
    qcqp = random_problem(seed, 3, rows=1, integers=seed % 3, equalities=1, linear_variables=1, linear_rows=1)[0]
    problem = replace(as_problem(qcqp, seed % 2), names=names[:4], row_names=names[4:7])
    write_problem(problem, path := tmp_path_factory.mktemp("written") / f"model.{kind}")
    back, x = load(path), np.random.default_rng(seed).normal(size=4)
    assert np.array_equal(back.qcqp.box, qcqp.box) and np.array_equal(back.qcqp.integer, qcqp.integer)
    assert back.maximize == problem.maximize and back.qcqp.objective(x) == qcqp.objective(x)
    assert back.qcqp.violation(back.qcqp.evaluate(x)) == qcqp.violation(qcqp.evaluate(x))


@pytest.mark.parametrize("kind", ["lp", "mps"])
def test_scip_reads_the_same_model_with_its_names(tmp_path, kind):
    qcqp = random_problem(2, 4, rows=2, integers=2, linear_rows=1)[0]
    problem = replace(as_problem(qcqp, True), names=["steel", "min_flow", "x[1,2]", "inflow"], row_names=[*"abc"])
    result = scip_gtri.solve(problem, write=(path := tmp_path / f"model.{kind}"))
    assert close(scips_optimum(path), result.objective)
    assert load(path).names == ["steel", "min_flow", "x(1,2)" if kind == "lp" else "x[1,2]", "inflow"]
    (other := tmp_path / "others.lp").write_text(WITH_OTHERS)
    run("solve", other, "--write", path)
    assert scips_optimum(path) == scips_optimum(other) == scip_gtri.solve(path).objective


def test_install_writes_too_and_nothing_is_overwritten_or_left_out(tmp_path):
    model = build(random_problem(1)[0])
    scip_gtri.install(model, write=(path := tmp_path / "model.lp"))
    model.optimize()
    assert close(scips_optimum(path), model.getObjVal())
    with pytest.raises(InputError, match="it is the input"):
        scip_gtri.solve(path, write=path)
    (model := empty()).addCons(pyscipopt.exp(model.addVar()) <= 2)
    with pytest.raises(InputError, match="general nonlinear"):
        scip_gtri.solve(model, write=path)


@pytest.mark.parametrize("kind", ["lp", "mps"])
@pytest.mark.parametrize("shape", ["ball", "ellipsoid", "lattice"])
def test_a_proof_from_arrays_with_no_bound_but_a_quadratic_row(tmp_path, kind, shape):
    random, files = np.random.default_rng(3), {"write": tmp_path / f"model.{kind}", "proof": tmp_path / "proof"}
    P, factor = random.normal(size=(2, 4, 4))
    row = (2 * np.eye(4), None, 9.0) if shape == "ball" else (factor @ factor.T + np.eye(4), np.ones(4), -7.0, 6.0)
    result = scip_gtri.solve_qp(P, quadratic=[row], integer=shape == "lattice", constant=0.5, **files)
    verdict = scip_gtri.verify(*files.values())
    assert result.status == "optimal" and verdict.holds and close(verdict.bound, result.objective)
    if shape == "ball":
        least = np.linalg.eigvalsh(P + P.T)[0] / 4
        assert close(result.objective, 9 * least + 0.5) and close(result.duals["quadratic[0]"], least)
    steps = [json.loads(line) for line in files["proof"].read_text().splitlines()]
    (confining,) = (step for step in steps if step.get("step") == "confine")
    confining["upper"][0] = 0.0
    files["proof"].write_text("".join(json.dumps(step) + "\n" for step in steps))
    assert "does not imply" in scip_gtri.verify(*files.values()).failure


def test_a_resumed_solve_says_so_and_the_plot_has_the_gap(tmp_path):
    model, state = INSTANCES / "unitbox_25.lp", tmp_path / "state"
    scip_gtri.solve(model, checkpoint=state, node_limit=1)
    done = run("solve", model, "--checkpoint", state, "--plot", tmp_path / "plot.svg")
    assert "Resuming from the checkpoint" in done.stdout and "gap in %" in (tmp_path / "plot.svg").read_text()
