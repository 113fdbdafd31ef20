"""What a checkpoint lends to which model, and what happens when its file fails."""

import errno
import os
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyscipopt
import pytest

import scip_gtri
from scip_gtri import InputError, InputWarning
from scip_gtri.parallel import checkpoint, checkpointer, lock
from scip_gtri.problem import generate
from tests.support import INSTANCES, ROOT, as_problem, build, close, references, run, strict_json

MODEL, OPTIMUM = INSTANCES / "unitbox_25.lp", references(INSTANCES / "instances.solu")["unitbox_25"]
SAMPLES = {version: ROOT / "tests" / "data" / f"checkpoint_format_{version}.npz" for version in (1, 2)}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state"


def rewrite(source, target, **changes):
    """None removes an array."""
    with np.load(source) as parts:
        arrays = {name: value for name, value in {**parts, **changes}.items() if value is not None}
    with target.open("wb") as stream:
        np.savez(stream, **arrays)


def small(*additions):
    """The maximum is 12.25, at (2, 1.5, 0) with the switch on."""
    model = scip_gtri.Model()
    model.hideOutput()
    x = [model.addVar(f"x{i}", ub=2) for i in range(3)] + [model.addVar("switch", "B")]
    model.addCons(x[0] * x[1] + x[1] * x[2] <= 3)
    model.addCons(x[0] + x[1] + x[2] <= 3.5)
    model.setObjective(4 * x[0] + 2.5 * x[1] + x[2] + 0.5 * x[3], "maximize")
    for add in additions:
        add(model, x)
    return model


FURTHER = {
    "sos1": (lambda m, x: m.addConsSOS1(x[:3]), 8.5),
    "sos2": (lambda m, x: m.addConsSOS2([x[0], x[2], x[1]], [1, 2, 3]), 10.0),
    "indicator": (lambda m, x: m.addConsIndicator(x[1] <= 0.5, x[3]), 11.75),
    "semicontinuous": (lambda m, x: m.addConsDisjunction([x[1] <= 0, x[1] >= 2]), 11.5),
    "nonlinear": (lambda m, x: m.addCons(x[1] ** 3 <= 1), 11.5),
}


@pytest.mark.parametrize("kind", FURTHER)
def test_a_further_constraint_makes_another_model(path, kind):
    add, optimum = FURTHER[kind]
    for (first, value), second in (((small(add), optimum), small()), ((small(), 12.25), small(add))):
        path.unlink(missing_ok=True)
        assert close(scip_gtri.solve(first, checkpoint=path).objective, value)
        before = path.read_bytes()
        with pytest.raises(InputError, match="another model"):
            scip_gtri.solve(second, checkpoint=path)
        assert path.read_bytes() == before


def test_constraints_of_the_same_kind_share_only_a_solution_that_is_checked_again(path):
    tight, loose = (lambda m, x: m.addConsSOS1(x[:2])), (lambda m, x: m.addConsSOS1(x[1:3]))
    assert close(scip_gtri.solve(small(tight), checkpoint=path).objective, 10)
    start = scip_gtri.solve(small(loose), checkpoint=path, time_limit=0)
    assert start.bound is None and close(start.objective, 10)
    assert close(scip_gtri.solve(small(loose), checkpoint=path).objective, 12.25)
    with pytest.warns(InputWarning, match="not used"):
        assert close(scip_gtri.solve(small(tight), checkpoint=path).objective, 10)
    again = scip_gtri.solve(small(tight), checkpoint=path, time_limit=0)
    assert close(again.objective, 10) and again.bound is None


def test_a_model_that_pricing_adds_to_is_another(path):
    problem = as_problem(generate.boxqp(4, 1.0, 1))
    scip_gtri.solve(problem, checkpoint=path)
    with pytest.raises(InputError, match="another model"):
        checkpointer.Checkpointer(path, problem, 1e-6, is_open=True)


class Restricts(pyscipopt.Eventhdlr):
    def eventinitsol(self):
        self.model.addCons(self.model.getVars(transformed=False)[0] <= 0.0)


def test_a_row_added_during_the_solve_leaves_no_bound(path):
    problem = generate.unitbox(14, 14, 1.0, 2)
    model = build(problem)
    model.includeEventhdlr(Restricts(), "restricts", "")
    scip_gtri.solve(model, checkpoint=path, method="sdp", node_limit=2)
    saved = checkpoint.load(path)
    assert saved.bound == -np.inf and saved.frontier is None


@pytest.mark.parametrize("method", ["sdp", "cuts"])
@pytest.mark.parametrize("sense", [1, -1])
def test_an_objective_limit_does_not_outlive_its_solve(path, method, sense, caplog):
    problem = generate.unitbox(14, 14, 1.0, 2)
    optimum = scip_gtri.solve(build(problem)).objective
    limited = build(problem, maximize=sense < 0)
    limited.setObjlimit(sense * (optimum - 0.002 * abs(optimum)))
    assert scip_gtri.solve(limited, method=method, checkpoint=path).status == "infeasible"
    assert checkpoint.load(path).bound < optimum
    with caplog.at_level("INFO", "scip_gtri"):
        result = scip_gtri.solve(build(problem, maximize=sense < 0), method=method, checkpoint=path)
    assert result.status == "optimal" and close(sense * result.objective, optimum)
    assert "confirming" not in caplog.text


@pytest.mark.parametrize("version", SAMPLES)
def test_the_stored_samples_resume_with_their_boxes(path, version, caplog):
    path.write_bytes(SAMPLES[version].read_bytes())
    with np.load(path) as parts:
        assert parts["format"] == version and len(boxes := parts["boxes"]) > 1
    start = scip_gtri.solve(MODEL, checkpoint=path, time_limit=0)
    assert close(start.objective, OPTIMUM) and 1.04 * OPTIMUM < start.bound < OPTIMUM
    assert np.array_equal([piece.box for piece in checkpoint.load(path).frontier.boxes], boxes)
    with caplog.at_level("INFO", "scip_gtri"):
        assert scip_gtri.solve(MODEL, checkpoint=path).status == "optimal"
    assert f"Resuming with {len(boxes)} open boxes" in caplog.text


def test_format_1_lends_no_bound_that_further_constraints_may_have_raised(path):
    scip_gtri.solve(small(FURTHER["sos1"][0]), checkpoint=path)
    rewrite(path, path, format=1, bound=-8.5, others=None, cutoff=None)
    old = path.read_bytes()
    assert close(scip_gtri.solve(small(FURTHER["sos1"][0]), checkpoint=path, time_limit=0).objective, 8.5)
    path.write_bytes(old)
    result = scip_gtri.solve(small(), checkpoint=path)
    assert result.status == "optimal" and close(result.objective, 12.25)
    rewrite(SAMPLES[1], path, bound=OPTIMUM)  # inherited from such a file, and saved again beside boxes
    assert scip_gtri.solve(MODEL, checkpoint=path, time_limit=0).bound is None


def test_a_bound_that_the_solution_refutes_is_forgotten(path):
    rewrite(SAMPLES[2], path, bound=OPTIMUM + 1)
    start = scip_gtri.solve(MODEL, checkpoint=path, time_limit=0)
    assert close(start.objective, OPTIMUM) and start.bound is None


def refused(path, reason, model=MODEL):
    before = path.read_bytes()
    with pytest.raises(InputError, match=reason) as caught:
        scip_gtri.solve(model, checkpoint=path)
    return "\n" not in str(caught.value) and path.read_bytes() == before and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    "change",
    [
        {"kind": "notes"},
        {"format": "two"},
        {"floor": None},
        {"bound": np.nan},
        {"bound": [1.0, 2.0]},
        {"feastol": 1j},
        {"incumbent": np.zeros(24)},
        {"incumbent": np.zeros((25, 1))},
        {"incumbent": np.full(25, np.inf)},
        {"bounds": np.zeros(0)},
        {"boxes": np.array([print], object)},
        {"boxes": np.zeros(1), "bounds": [-99.0]},
        {"boxes": np.zeros((1, 3, 25)), "bounds": [-99.0]},
        {"boxes": np.zeros((1, 2, 24)), "bounds": [-99.0]},
        {"boxes": [[np.ones(25), np.zeros(25)]], "bounds": [-99.0]},
    ],
    ids=lambda change: next(iter(change)),
)
def test_arrays_that_make_no_sense_are_refused(path, change):
    rewrite(SAMPLES[2], path, **change)
    assert refused(path, "damaged")


def test_other_files_are_refused(path):
    path.write_bytes(SAMPLES[2].read_bytes())
    assert refused(path, "another model", INSTANCES / "unitbox_10.lp")
    rewrite(SAMPLES[2], path, format=checkpoint.FORMAT + 1)
    assert refused(path, f"has format {checkpoint.FORMAT + 1}")
    path.write_text("my notes")
    assert refused(path, "not a checkpoint")
    os.mkfifo(pipe := path.with_name("pipe"))
    with pytest.raises(InputError, match="not a regular file"):
        scip_gtri.solve(MODEL, checkpoint=pipe)


def test_a_file_that_is_cut_or_changed_is_refused_unless_it_still_says_the_same(path):
    good, chance = SAMPLES[2].read_bytes(), random.Random(1)
    contents = [good[:length] for length in range(0, len(good), 97)]
    for place in range(0, len(good), 7):
        contents.append(good[:place] + bytes([good[place] ^ 1 << chance.randrange(8)]) + good[place + 1 :])
    expected, refusals = repr(checkpoint.load(SAMPLES[2])), []
    for content in contents:
        path.write_bytes(content)
        try:
            assert repr(checkpoint.load(path)) == expected
        except InputError as error:
            refusals.append(str(error))
    assert len(refusals) > len(contents) / 2 and all("damaged" in text and "\n" not in text for text in refusals)


def fails_with(number):
    def fail(*_):
        raise OSError(number, os.strerror(number))

    return fail


def test_a_full_disk_costs_neither_the_result_nor_the_last_checkpoint(path, monkeypatch):
    path.write_bytes(before := SAMPLES[2].read_bytes())
    monkeypatch.setattr(checkpointer, "SAVE_SECONDS", 0.0)
    monkeypatch.setattr(os, "fsync", fails_with(errno.ENOSPC))
    with pytest.warns(InputWarning, match="No space left") as warnings:
        result = scip_gtri.solve(MODEL, checkpoint=path)
    assert result.status == "optimal" and close(result.objective, OPTIMUM) and len(warnings) == 2
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="no device is always full")
def test_the_command_reports_and_plots_although_the_solution_cannot_be_written(tmp_path):
    finished = run("solve", MODEL, "--json", "--solution", "/dev/full", "--plot", tmp_path / "plot.svg")
    assert strict_json(finished.stdout)["status"] == "optimal" and (tmp_path / "plot.svg").exists()
    assert finished.returncode == 2 and finished.stderr.endswith("cannot write /dev/full: No space left on device\n")


def test_a_second_solve_is_refused_while_the_first_runs(path):
    (alias := path.with_name("alias")).symlink_to(path)
    errors = []

    def intrude(_):
        if not errors:
            with ThreadPoolExecutor(1) as pool:
                errors.append(pool.submit(scip_gtri.solve, MODEL, checkpoint=alias).exception())

    assert scip_gtri.solve(MODEL, checkpoint=path, progress=intrude).status == "optimal"
    assert "in use by another solve" in str(errors[0])
    assert scip_gtri.solve(MODEL, checkpoint=alias).nodes <= 1


def test_another_process_holds_the_checkpoint_until_it_is_killed(path):
    script = (
        "import sys, scip_gtri; scip_gtri.solve(sys.argv[1], checkpoint=sys.argv[2], progress=lambda _: input('\\n'))"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, MODEL, path], cwd=ROOT, **pipes) as holder:
        try:
            assert holder.stdout.readline()
            with pytest.raises(InputError, match="in use"):
                scip_gtri.solve(MODEL, checkpoint=path)
        finally:
            holder.kill()
    assert scip_gtri.solve(MODEL, checkpoint=path).status == "optimal" and list(path.parent.iterdir()) == [path]


def test_a_file_system_without_locks_gets_a_warning(path, monkeypatch):
    monkeypatch.setattr(lock, "_lock", fails_with(errno.ENOLCK))
    with pytest.warns(InputWarning, match="cannot lock"):
        assert scip_gtri.solve(MODEL, checkpoint=path).status == "optimal"
    assert checkpoint.load(path).incumbent is not None
