"""Proofs hold when the solver has written them, and fail when anything in them is wrong."""

import ast
import json
import subprocess
import sys
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import scip_gtri
from scip_gtri.api.sources import source_of
from scip_gtri.problem import generate
from scip_gtri.problem.checksum import checksum
from scip_gtri.problem.qcqp import Box, Qcqp, Row, Terms
from scip_gtri.proof.exact import Exact, gram
from tests.support import (
    INSTANCES,
    ROOT,
    assignment_problem,
    build,
    close,
    linear_row,
    random_problem,
    references,
    run,
    strict_json,
    write,
)

WEAK = {"relaxing/gtri/triangles": False}


def cut_problem(size):
    weights = np.tril(np.random.default_rng(1).integers(-3, 4, (size, size)), -1) * 1.0
    objective = Terms.dense(2 * weights, -(weights + weights.T).sum(axis=1))
    return Qcqp.build(objective, [], Box(np.zeros(size), np.ones(size)), np.ones(size, bool))


def with_rows(problem, *rows, **changes):
    return replace(Qcqp.build(problem.terms(0), rows, problem.box, problem.integer), **changes)


def with_helper(problem, least=-np.inf):
    (left, right, coef), size = problem.terms(0), problem.size
    tie = Row(Terms.of(np.append(left, size), np.append(right, -1), np.append(coef, -1.0)), -np.inf, 3.0)
    box = Box(np.append(problem.box.lower, least), np.append(problem.box.upper, np.inf))
    return Qcqp.build(Terms.of([size], [-1], [2.0]), [tie], box)


BOX = generate.boxqp(12, 1.0, 1)
MODELS = {
    "rows": (generate.unitbox(16, 16, 1.0, 1), WEAK),
    "deep": (generate.unitbox(25, 25, 1.0, 1), WEAK),
    "box": (generate.boxqp(30, 1.0, 3), WEAK),
    "cut": (cut_problem(24), WEAK),
    "pentagons": (cut_problem(60), {}),
    "assignment": (assignment_problem(5, 1), {}),
    "knapsack": (with_rows(BOX, linear_row(np.arange(1, 13), -np.inf, 20), integer=np.ones(12, bool)), {}),
    "simplex": (with_rows(BOX, linear_row(np.ones(12), 1, 1), box=Box(np.zeros(12), np.full(12, np.inf))), {}),
    "integers": (random_problem(2, 6, rows=2, integers=6)[0].rescaled(np.zeros(6), np.full(6, 3.0)), {}),
    "helper": (with_helper(BOX), {}),
    "floor": (with_helper(BOX, -20.0), {}),
    "infeasible": (with_rows(BOX, Row(BOX.terms(0), -np.inf, -400.0)), {}),
    "empty": (with_rows(BOX, Row(BOX.terms(0), -np.inf, -1e6)), {}),
}


@pytest.fixture(scope="module")
def proved(tmp_path_factory):
    folder, done = tmp_path_factory.mktemp("proofs"), {}

    def prove(name):
        if name not in done:
            model, proof = write(MODELS[name][0], folder / f"{name}.lp", maximize=name == "box"), folder / name
            done[name] = model, proof, scip_gtri.solve(model, proof=proof, settings=MODELS[name][1])
        return done[name]

    return prove


@pytest.mark.parametrize("name", MODELS)
def test_a_proof_holds_and_agrees_with_a_solve_without(proved, name):
    model, proof, result = proved(name)
    verdict, plain = scip_gtri.verify(model, proof), scip_gtri.solve(model)
    assert (verdict.holds, verdict.failure, result.status) == (True, None, plain.status)
    assert verdict.infeasible == (name in ("infeasible", "empty")) == (plain.status == "infeasible")
    if not verdict.infeasible:
        assert close(verdict.bound, plain.objective) and verdict.objective == pytest.approx(result.objective)
        assert verdict.violation <= 1e-6


def test_a_limit_proves_the_bound_that_was_reached(tmp_path):
    result = scip_gtri.solve(INSTANCES / "unitbox_25.lp", proof=tmp_path / "proof.gz", node_limit=4)
    verdict = scip_gtri.verify(INSTANCES / "unitbox_25.lp", tmp_path / "proof.gz")
    assert result.status == "nodelimit" and result.bound <= verdict.bound <= result.bound + 1e-5
    assert [path.name for path in tmp_path.iterdir()] == ["proof.gz"]


def test_a_solve_that_stops_before_its_first_bound_proves_that_of_the_box(tmp_path):
    model = INSTANCES / "unitbox_25.lp"
    assert scip_gtri.solve(model, proof=tmp_path / "proof", time_limit=0).bound is None
    verdict = scip_gtri.verify(model, tmp_path / "proof")
    assert verdict.holds and verdict.bound < references(INSTANCES / "instances.solu")["unitbox_25"]
    assert steps_of(tmp_path / "proof")[-1]["bound"] <= verdict.bound


def test_the_stored_sample_of_format_1_holds():
    verdict = scip_gtri.verify(INSTANCES / "unitbox_14_rescaled.lp", ROOT / "tests" / "data" / "proof_format_1.jsonl")
    assert verdict.holds and close(verdict.bound, references(INSTANCES / "instances.solu")["unitbox_14_rescaled"])


def scale(part, factor):
    part["values"] = [value * factor for value in part["values"]]


def narrower(step):
    step["upper"] = step["lower"]


def twice(step):
    step["cuts"][0]["members"][1] = step["cuts"][0]["members"][0]


def has_cuts(step):
    return step["cuts"][0]["weights"]


TAMPERINGS = {
    "a moved split": ("rows", "split", None, lambda s: s.update(point=s["point"] + 0.4), "bounded only|moves|rise"),
    "a split outside": ("rows", "split", None, lambda s: s.update(point=7), "outside the range"),
    "one child": ("rows", "split", None, lambda s: s["nodes"].pop(), "malformed"),
    "ends in a row": ("rows", "split", None, lambda s: s.update(step="ends"), "need not lie at an end"),
    "a row's sign": ("rows", "bound", lambda s: s["rows"]["at"], lambda s: scale(s["rows"], -1), "wrong sign"),
    "a square's sign": ("rows", "bound", None, lambda s: scale(s["squares"], -1), "wrong sign"),
    "a cut's sign": ("rows", "bound", has_cuts, lambda s: s["cuts"][0]["weights"].__setitem__(0, -1), "negative"),
    "a repeated member": ("rows", "bound", has_cuts, twice, "member twice"),
    "an even cut": ("rows", "bound", has_cuts, lambda s: s["cuts"][0].update(size=4), "odd number"),
    "no multipliers": ("helper", "bound", None, lambda s: scale(s["squares"], 0), "bounded only"),
    "a larger corner": ("helper", "bound", None, lambda s: s.update(corner=-1e3), "bounded only"),
    "false pins": ("helper", "bound", None, lambda s: s.update(pins={"at": [0, 1], "values": [1, -1]}), "bounded only"),
    "too narrow": ("deep", "narrow", None, narrower, "bounded only|without a reason"),
    "a product's sign": ("knapsack", "bound", None, lambda s: s["products"][0].update(constant=-1), "wrong sign"),
    "no equality": ("knapsack", "bound", None, lambda s: s["products"][0].update(side="equal"), "not an equality"),
    "a secant": ("integers", "bound", None, lambda s: s["secants"]["steps"].__setitem__(0, 0.5), "secant"),
    "a smaller box": ("rows", "round", None, narrower, "loses points"),
    "an implied bound": ("simplex", "imply", None, lambda s: s["upper"].__setitem__(3, 0.9), "no linear row"),
    "a fold's sign": ("helper", "fold", None, lambda s: s.update(weights=[2.0]), "wrong sign"),
    "a fold's weight": ("helper", "fold", None, lambda s: s.update(weights=[-1.0]), "still holds"),
    "a symmetry": ("cut", "mirror", None, lambda s: s.update(turned=[s["variable"]]), "not symmetric"),
    "a possible row": ("helper", "bound", None, lambda s: s.update(step="empty", row=1), "model lacks"),
    "a higher claim": ("cut", "end", None, lambda s: s.update(bound=s["bound"] + 1), "bounded only"),
    "infeasibility": ("rows", "end", None, lambda s: s.update(infeasible=True), "bounded only"),
    "a false solution": ("knapsack", "end", None, lambda s: s.update(solution=[1] * 12), "violates row 1"),
}


def verify_steps(model, steps, path):
    path.write_text("".join(json.dumps(step) + "\n" for step in steps))
    return scip_gtri.verify(model, path)


def steps_of(proof):
    return [json.loads(line) for line in proof.read_text().splitlines()]


@pytest.mark.parametrize("kind", TAMPERINGS)
def test_a_tampered_step_is_rejected(proved, tmp_path, kind):
    name, wanted, suits, change, complaint = TAMPERINGS[kind]
    model, proof, _ = proved(name)
    steps = steps_of(proof)
    change(next(step for step in steps if step.get("step") == wanted and (suits is None or suits(step))))
    verdict = verify_steps(model, steps, tmp_path / "proof")
    assert not verdict.holds and any(words in verdict.failure for words in complaint.split("|")), verdict


@pytest.mark.parametrize("name", ["rows", "box", "cut"])
def test_a_missing_piece_or_end_is_rejected(proved, tmp_path, name):
    model, proof, _ = proved(name)
    steps = steps_of(proof)
    second, third = [k for k, step in enumerate(steps) if step.get("step") == "node"][1:3]
    for shorter in (steps[:second] + steps[third:], [*steps[:third], steps[-1]], steps[:-1]):
        assert not verify_steps(model, shorter, tmp_path / "proof").holds


def test_a_changed_coefficient_is_rejected_with_or_without_the_checksum(proved, tmp_path):
    problem, steps = MODELS["rows"][0], steps_of(proved("rows")[1])
    changed = write(replace(problem, coef=problem.coef - 0.5 * (np.arange(len(problem.coef)) == 5)), tmp_path / "m.lp")
    assert "another model" in verify_steps(changed, steps, tmp_path / "proof").failure
    steps[0]["model"] = checksum(source_of(changed).qcqp, False)
    assert "bounded only" in verify_steps(changed, steps, tmp_path / "proof").failure


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=4, max_size=4))
def test_exact_arithmetic_agrees_with_fractions(numbers):
    a, b, c, d = map(Fraction, numbers)
    first, second = Exact.of(numbers[:2]), Exact.of(numbers[2:])
    assert (first * second - abs(first)).fractions() == [a * c - abs(a), b * d - abs(b)]
    assert (first @ second).sum() == a * c + b * d
    thirds = Exact.of_fractions([a / 3, b / 5])
    assert (thirds * second + first).fractions() == [a * c / 3 + a, b * d / 5 + b]


def test_the_product_of_a_factor_is_exact():
    factor = np.random.default_rng(0).integers(-(2**50) + 1, 2**50, (4, 9))
    product = gram(factor.astype(float))
    assert product.shift == 0 and (product.whole == factor.astype(object) @ factor.astype(object).T).all()


def test_the_command(proved, tmp_path):
    model, proof = INSTANCES / "unitbox_10.lp", tmp_path / "proof"
    solved = strict_json(run("solve", model, "--proof", proof, "--json").stdout)
    checked = run("verify", model, proof, "--json")
    assert checked.returncode == 0 and strict_json(checked.stdout)["bound"] == pytest.approx(solved["bound"], rel=1e-6)
    assert strict_json(checked.stdout)["gap"] == pytest.approx(solved["gap"], abs=1e-6)
    wrong = run("verify", model, proved("helper")[1])
    assert (wrong.returncode, wrong.stdout) == (3, "the proof does not hold: line 1: the proof is for another model\n")
    assert [run("verify", model, other).returncode for other in (model, tmp_path / "absent")] == [2, 2]


def test_what_cannot_be_proved_is_refused_before_solving(tmp_path):
    proof, free = tmp_path / "proof", write(replace(BOX, box=Box(np.zeros(12), np.full(12, np.inf))), tmp_path / "m.lp")
    for source, options, reason in [
        (free, {}, "must have finite bounds"),
        (INSTANCES / "boxqp_15.lp", {"method": "cuts"}, "method cuts has none"),
        (INSTANCES / "boxqp_15.lp", {"jobs": 2}, "one job and no checkpoint"),
        (build(BOX), {}, "model file"),
    ]:
        with pytest.raises(scip_gtri.InputError, match=reason):
            scip_gtri.solve(source, proof=proof, **options)
    assert list(tmp_path.iterdir()) == [free]


def test_the_checker_shares_only_the_reader(proved):
    files = (ROOT / "scip_gtri" / "proof").glob("*.py")
    sources = [path.read_text() for path in files if path.stem not in ("planning", "writer")]
    imported = {
        node.module for text in sources for node in ast.walk(ast.parse(text)) if isinstance(node, ast.ImportFrom)
    }
    packages = {name.replace(".support", "").split(".")[1] for name in imported if "gtri" in name}
    assert packages == {"arrays", "errors", "formats", "messages", "problem", "proof", "tolerances"}
    script = "import sys; sys.modules.update(pyscipopt=None, numba=None); from scip_gtri.cli import main; main()"
    finished = subprocess.run(
        [sys.executable, "-c", script, "verify", *proved("cut")[:2]], capture_output=True, text=True
    )
    assert finished.stdout.startswith("the proof holds"), finished.stderr
