"""The command, as a user runs it."""

import os
import re
import signal
import subprocess
import sys

import pyscipopt
import pytest
from click.testing import CliRunner

from scip_gtri import cli
from tests.support import COMMAND, INSTANCES, SMALL_LP, SMALL_OPTIMUM, close, run, strict_json

FIELDS = {"status", "objective", "bound", "root_bound", "gap", "nodes", "time", "method", "backend", "solution"}


@pytest.fixture
def small(tmp_path):
    (tmp_path / "small.lp").write_text(SMALL_LP)
    return tmp_path / "small.lp"


def test_people_see_size_method_table_and_summary():
    finished = run("solve", INSTANCES / "unitbox_25.lp")
    assert (finished.returncode, finished.stderr) == (0, "")
    for text in (
        "25 variables (0 integer), 25 constraints",
        "Method sdp: the model is dense",
        "incumbent",
        "status     optimal",
    ):
        assert text in finished.stdout
    assert run("solve", INSTANCES / "unitbox_10.lp", "--quiet").stdout.startswith("status     optimal")


def test_json_is_alone_on_stdout_even_when_scip_prints(small, tmp_path):
    finished = run("solve", small, "--json", "--set", f"visual/vbcfilename={tmp_path / 'tree'}", "--method", "sdp")
    result = strict_json(finished.stdout)
    assert set(result) == FIELDS and set(result["solution"]) == {"a", "b"}
    assert (result["status"], result["method"], result["backend"]) == ("optimal", "sdp", "admm")
    assert close(result["objective"], SMALL_OPTIMUM) and result["bound"] >= result["objective"]


def test_no_solution_is_null_and_writes_no_file(small, tmp_path):
    small.write_text(SMALL_LP.replace("<= 4", "<= -9"))
    finished = run("solve", small, "--json", "--solution", tmp_path / "out.sol")
    result = strict_json(finished.stdout)
    assert (finished.returncode, result["status"]) == (0, "infeasible") and not (tmp_path / "out.sol").exists()
    assert [result[key] for key in ("objective", "bound", "root_bound", "gap", "solution")] == [None] * 5


def test_solution_files_serve_scip_check_and_start(tmp_path):
    model, solution = INSTANCES / "unitbox_14_rescaled.lp", tmp_path / "out.sol"
    objective = strict_json(run("solve", model, "--json", "--solution", solution).stdout)["objective"]
    stock = pyscipopt.Model()
    stock.hideOutput()
    stock.readProblem(str(model))
    assert stock.checkSol(point := stock.readSolFile(str(solution)), original=True)
    assert stock.getSolObjVal(point) == pytest.approx(objective)
    assert run("check", model, solution).stdout.startswith("feasible")
    started = strict_json(run("solve", model, "--json", "--start", solution, "--node-limit", 0).stdout)
    assert (started["status"], started["objective"]) == ("nodelimit", pytest.approx(objective))


@pytest.mark.parametrize(
    ("values", "code", "text"),
    [
        ("a 2\nb -1\n", 0, "feasible, objective 17\n"),
        ("a 2\nb 1.5\n", 3, "row ring, by 1.25"),
        ("a -4\n", 3, "row ring, by 11"),
        ("b -1.25\n", 3, "the lower bound of b, by 0.25"),
        ("c 1\n", 2, "'c', which is not a variable"),
        ("a one\n", 2, "line 1: 'one' is not a number"),
    ],
)
def test_check(small, tmp_path, values, code, text):
    (tmp_path / "x.sol").write_text(values)
    finished = run("check", small, tmp_path / "x.sol")
    assert finished.returncode == code and text in finished.stdout + finished.stderr


def test_check_names_a_constraint_that_is_no_row(small, tmp_path):
    small.write_text(SMALL_LP.replace("End", "SOS\n either: S1:: a:1 b:2\nEnd"))
    (tmp_path / "x.sol").write_text("a 1\nb 1\n")
    verdict = strict_json(run("check", small, tmp_path / "x.sol", "--json").stdout)
    assert not verdict["feasible"] and "either" in verdict["worst"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.lp"], "cannot read missing.lp: No such file"),
        (["."], "cannot read .: Is a directory"),
        (["small.lp", "--gap", "nan"], "not a number"),
        (["small.lp", "--time-limit", "-1"], "--time-limit"),
        (["small.lp", "--method", "magic"], "--method"),
        (["small.lp", "--set", "separating/gtri/maxcut=3"], "did you mean separating/gtri/maxcuts"),
        (["small.lp", "--set", "limits/gap"], "expected key = value"),
        (["small.lp", "--settings", "nonesuch"], "neither a settings file nor a preset"),
        (["small.lp", "--solution", "no/folder/x.sol"], "cannot write no/folder/x.sol"),
        (["small.lp", "--solution", "small.lp"], "it is the input"),
        (["small.lp", "--plot", "plot.txt"], "must end in .png"),
        (["small.lp", "--method", "qcr", "--set", "relaxing/gtri/maxorder=1"], "too large for method qcr"),
        (["small.lp", "--scheduler", "tcp://127.0.0.1:port"], "cannot reach the Dask scheduler"),
        (["small.lp", "--jobs", "0"], "jobs must be at least 1"),
        (["small.lp", "--checkpoint", "x", "--solution", "x"], "two of the output files are the same"),
        (["\x1b[31m.lp"], "\\x1b[31m.lp"),
    ],
)
def test_bad_input_exits_2_with_one_message(small, arguments, message):
    finished = run("solve", *arguments, "--json", "--quiet", cwd=small.parent)
    assert (finished.returncode, finished.stdout) == (2, "")
    assert message in finished.stderr and "Traceback" not in finished.stderr
    assert small.read_text() == SMALL_LP


def test_a_fault_of_ours_exits_1(monkeypatch, capsys):
    monkeypatch.setattr("scip_gtri.problem.generate.boxqp", lambda *_: 1 / 0)
    monkeypatch.setattr(sys, "argv", ["scip-gtri", "generate", "boxqp"])
    monkeypatch.setattr("warnings.showwarning", None)
    with pytest.raises(SystemExit) as stop:
        cli.main()
    assert stop.value.code == 1 and "ZeroDivisionError" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("number", "method"), [(signal.SIGINT, "sdp"), (signal.SIGTERM, "sdp"), (signal.SIGTERM, "scip")]
)
def test_a_signal_ends_the_solve_with_a_report(tmp_path, number, method):
    run("generate", "boxqp", "-n", 300 if method == "sdp" else 70, "-o", tmp_path / "hard.lp")
    arguments = ["solve", "hard.lp", "--method", method, "--solution", "out.sol", "--time-limit", "200"]
    with subprocess.Popen([*COMMAND, *arguments], cwd=tmp_path, stdout=subprocess.PIPE, text=True) as process:
        while "incumbent" not in (line := process.stdout.readline()):
            assert line
        process.send_signal(number)
        output = process.stdout.read()
    assert process.returncode == 0 and "status     interrupted" in output
    assert run("check", "hard.lp", "out.sol", cwd=tmp_path).returncode == 0


def test_a_time_limit_inside_the_root_sdp_keeps_bound_and_incumbent(tmp_path):
    run("generate", "boxqp", "-n", 250, "-o", tmp_path / "hard.lp")
    options = ["--set", "relaxing/gtri/rootiterations=1000000", "--method", "qcr", "--time-limit", 4]
    result = strict_json(run("solve", tmp_path / "hard.lp", "--json", *options).stdout)
    assert (result["status"], result["nodes"]) == ("timelimit", 1) and result["bound"] > result["objective"] > 0


@pytest.mark.parametrize("path", sorted(INSTANCES.glob("*.lp")), ids=lambda path: path.name)
def test_the_shipped_instances_are_what_their_first_line_generates(path):
    command = path.read_text().partition("\n")[0].split()[2:]
    made, shipped = (re.split(r"([+-]\d+\.\d+)", text) for text in (run(*command).stdout, path.read_text()))
    assert made[::2] == shipped[::2]
    # NumPy's powers differ in the last digit from one processor to another.
    assert list(map(float, made[1::2])) == pytest.approx(list(map(float, shipped[1::2])), rel=1e-11)


def test_a_tiny_solve_loads_no_heavy_package(small):
    imported = run("solve", small, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    assert "pyscipopt" in imported and "numba" not in imported and "scipy" not in imported


def test_without_a_writable_cache_it_compiles_and_says_so():
    # Only the locator for zip archives is left, so Numba finds no place for a cache.
    environment = os.environ | {"NUMBA_CACHE_LOCATOR_CLASSES": "ZipCacheLocator"}
    finished = run("solve", INSTANCES / "unitbox_25.lp", "--time-limit", 10, env=environment)
    assert "Compiling" in finished.stdout and "status     optimal" in finished.stdout


def test_plot(small, tmp_path):
    hostile = small.rename(tmp_path / "$\\oops^$.lp")
    assert run("solve", hostile, "--plot", tmp_path / "plot.png").returncode == 0
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_help_is_whole_and_free_of_machine_limits():
    runner = CliRunner()
    summaries = runner.invoke(cli.cli, ["--help"], terminal_width=80).output.partition("Commands:")[2]
    assert "..." not in summaries.partition("\n\n")[0] and "Solve a model file." in summaries
    for command in cli.cli.list_commands(None):
        assert not re.search(r"\d{9}", runner.invoke(cli.cli, [command, "--help"]).output)


def test_a_gap_in_percent():
    (option,) = (option for option in cli.cli.get_command(None, "solve").params if option.name == "gap")
    assert [option.type.convert(text, option, None) for text in ("1%", "0.5")] == [0.01, 0.5]


def test_a_file_in_place_of_a_command_points_to_solve():
    finished = run("my model.lp", "--quiet")
    assert finished.returncode == 2 and "scip-gtri solve 'my model.lp'" in finished.stderr
