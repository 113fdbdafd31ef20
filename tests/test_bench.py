"""`scip-gtri bench`, on clusters that the tests start on loopback."""

import csv
import json
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack

import psutil
import pytest

from scip_gtri.bench.contradictions import find_contradictions
from scip_gtri.bench.job import Job, execute
from scip_gtri.bench.records import Limits, Method, Reference, Row, Run, Store
from scip_gtri.bench.statistics import Table
from tests.support import COMMAND, INSTANCES, ROOT, SMALL_LP, SMALL_OPTIMUM, close, run

LIMITS = Limits(10.0, 1e-4, 4000)
HOSTILE = '=cmd|<img src=x onerror=alert(1)>,"$a_b$'


def models(folder, *names):
    folder.mkdir()
    for name in names:
        (folder / f"{name}.lp").write_text(SMALL_LP)
    return folder


def results(folder):
    with (folder / "results.csv").open(newline="") as stream:
        return list(csv.DictReader(stream))


def saved_rows(folder):
    return (folder / "rows.jsonl").read_text().splitlines() if (folder / "rows.jsonl").exists() else []


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return value


def test_a_whole_benchmark(tmp_path):
    folder, out = models(tmp_path / "models", "plain", HOSTILE), tmp_path / "out"
    (folder / "broken.lp").write_text("Maximize\n a b\nEnd\n")
    (folder / "known.solu").write_text(f"=opt= plain {SMALL_OPTIMUM}\n")
    (tmp_path / "mine.set").write_text('gtri/method = "cuts"\n')
    arguments = ["bench", folder, "--methods", f"scip,{tmp_path / 'mine.set'}", "--time-limit", 10, "--out", out]
    finished = run(*arguments, "--jobs", 2)
    assert finished.returncode == 0 and "2/3" in finished.stdout and "failed: broken" in finished.stdout
    rows = results(out)
    assert {(row["instance"], row["status"]) for row in rows} == {
        ("plain", "optimal"),
        (f"'{HOSTILE}", "optimal"),
        ("broken", "failed"),
    }
    row = next(row for row in rows if (row["instance"], row["method"]) == ("plain", "mine.set"))
    assert close(float(row["objective"]), SMALL_OPTIMUM) and row["chosen_method"] == "cuts"
    assert (
        float(row["process_time"]) > float(row["time"])
        and float(row["peak_memory_mb"]) > 10
        and "scip" in json.loads(row["versions"])
    )
    page = (out / "report.html").read_text()
    assert "<img src=x" not in page and "&lt;img src=x" in page and "http" not in page
    assert all(
        (out / f"{name}.{kind}").stat().st_size for name in ("profile", "solved") for kind in ("pdf", "svg", "png")
    )

    (out / "report.html").unlink()
    assert run("report", out).returncode == 0 and (out / "report.html").read_text() == page

    before = saved_rows(out)
    assert "other settings: time limit 10.0, not 5.0" in run(*arguments, "--time-limit", 5).stderr
    (tmp_path / "mine.set").write_text('gtri/method = "sdp"\n')
    assert "other settings for the method mine.set" in run(*arguments).stderr
    (folder / "known.solu").write_text("=opt= plain 18\n")
    wrong = run(*arguments, "--methods", "scip")
    assert wrong.returncode == 3 and wrong.stdout.startswith("CONTRADICTION on plain")
    assert "Contradictions" in (out / "report.html").read_text().partition("Summary")[0]
    (folder / "plain.lp").write_text(SMALL_LP.replace("<= 4", "<= 3"))
    assert "another instance named plain" in run(*arguments, "--methods", "scip").stderr
    assert saved_rows(out) == before


def test_it_listens_on_loopback_only_and_resumes_after_a_kill(tmp_path):
    folder, out = models(tmp_path / "models", *"abcdefgh"), tmp_path / "out"
    arguments = ["bench", str(folder), "--methods", "scip", "--out", str(out)]
    with subprocess.Popen([*COMMAND, *arguments], stderr=subprocess.DEVNULL) as process:
        wait_for(lambda: saved_rows(out))
        family = [psutil.Process(process.pid), *psutil.Process(process.pid).children()]
        addresses = {c.laddr.ip for member in family for c in member.net_connections() if c.status == "LISTEN"}
        process.kill()
    assert addresses == {"127.0.0.1"}
    kept = saved_rows(out)
    with (out / "rows.jsonl").open("a") as stream:
        stream.write('{"instance": "cut sho')
    assert len(kept) < 8 and run(*arguments).returncode == 0
    assert saved_rows(out)[: len(kept)] == kept
    assert sorted(json.loads(line)["instance"] for line in saved_rows(out)) == list("abcdefgh")


def test_a_real_scheduler_that_loses_a_worker(tmp_path):
    names = [f"m{k:02}" for k in range(14)]
    folder, out, contact = models(tmp_path / "models", *names), tmp_path / "out", tmp_path / "scheduler.json"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:

        def start(*command):
            process = stack.enter_context(subprocess.Popen(list(map(str, command)), stderr=subprocess.DEVNULL, cwd="/"))
            stack.callback(process.kill)
            return process

        start(sys.executable, "-m", "distributed.cli.dask_scheduler", "--port", 0, "--scheduler-file", contact, *local)
        address = json.loads(
            wait_for(lambda: contact.exists() and contact.read_text().strip().endswith("}") and contact.read_text())
        )["address"]
        workers = [
            start(sys.executable, "-m", "distributed.cli.dask_worker", address, "--nthreads", 1, "--no-nanny", *local)
            for _ in range(2)
        ]
        bench = start(*COMMAND, "bench", folder, "--methods", "scip", "--out", out, "--scheduler", address)
        wait_for(lambda: saved_rows(out) and psutil.Process(workers[0].pid).children())
        workers[0].kill()
        assert len(saved_rows(out)) < len(names) and bench.wait(200) == 0
    assert sorted((row["instance"], row["status"]) for row in map(json.loads, saved_rows(out))) == [
        (name, "optimal") for name in names
    ]


@pytest.mark.parametrize(
    ("limits", "grace", "message"),
    [(Limits(10, 1e-4, 20), 60, "memory cap"), (Limits(0, 1e-4, 4000), 0, "after the time limit")],
)
def test_a_run_that_breaks_a_cap_is_one_failed_row(limits, grace, message):
    row = execute(Job("m", "lp", (INSTANCES / "unitbox_25.lp").read_bytes(), Method("scip", "scip"), limits, grace))
    assert row.status == "failed" and message in row.error


def test_a_crash_is_one_failed_row(monkeypatch):
    monkeypatch.setattr(sys, "executable", shutil.which("false"))
    row = execute(Job("m", "lp", b"", Method("scip", "scip"), LIMITS, 10))
    assert row.status == "failed" and "ended with code 1" in row.error


def test_gurobi():
    pytest.importorskip("gurobipy", reason="gurobipy is optional and not installed")
    row = execute(Job("m", "lp", SMALL_LP.encode(), Method("gurobi", "gurobi"), LIMITS, 60))
    assert row.status == "optimal" and close(row.objective, SMALL_OPTIMUM) and "gurobi" in row.versions


@pytest.mark.parametrize(
    ("first", "second", "reference", "wrong"),
    [
        (("optimal", 10, 9.9995), ("optimal", 10.0009, 10), ("opt", 10), False),
        (("optimal", 10, 9.9995), ("timelimit", 12, 5), ("best", 11), False),
        (("optimal", 10, 9.9995), ("timelimit", 9.9, 5), None, True),
        (("optimal", 10, 5), ("timelimit", None, None), ("best", 9), True),
        (("timelimit", None, 11), ("timelimit", None, None), ("opt", 10), True),
        (("timelimit", 9, 5), ("timelimit", None, None), ("opt", 10), True),
        (("infeasible", None, None), ("timelimit", 12, 5), None, True),
        (("infeasible", None, None), ("infeasible", None, None), ("inf", None), False),
        (("unbounded", None, None), ("optimal", 10, 10), None, True),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_contradictions(first, second, reference, wrong, sign):
    def signed(values):
        return [value if value is None else sign * value for value in values]

    sense = "minimize" if sign > 0 else "maximize"
    rows = [Row("m", name, row[0], *signed(row[1:]), sense=sense) for name, row in (("a", first), ("b", second))]
    known = {"m": [Reference(reference[0], *signed(reference[1:]))]} if reference else {}
    assert bool(find_contradictions(Run(LIMITS, references=known), rows)) == wrong


def test_the_figures():
    rows = [
        Row("p", "a", "optimal", -10, -10, -11, 300, 3.0),
        Row("p", "b", "optimal", -10, -10, -15, 0, 0.0),
        Row("q", "a", "optimal", -10, -10, -10, 1, 0.0),
        Row("q", "b", "timelimit", -9, -20, -40, 99, 10.2),
        Row("only once", "a", "optimal", 1, 1, 1, 1, 5.0),
    ]
    table = Table(Run(LIMITS, {name: Method(name, "gtri") for name in "ab"}), rows)
    a, b = table.summary("a"), table.summary("b")
    assert (a.solved, a.wins, a.time, a.nodes, a.root_gap) == pytest.approx((2, 1, 1.0, 300, 0.05), abs=1e-6)
    assert (b.solved, b.wins, b.time, b.nodes, b.root_gap) == pytest.approx((1, 1, 11**0.5 - 1, 0, 0.75), abs=1e-6)


def test_results_of_format_1_open_whole(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "data" / "bench_format_1", tmp_path / "old")
    rows = Store(folder).rows()
    assert [vars(row) for row in rows] == list(map(json.loads, saved_rows(folder))) and len(rows) == 4
    assert run("report", folder).returncode == 0 and len(results(folder)) == 4
    (folder / "run.json").write_text(
        (folder / "run.json").read_text().replace('"format_version": 1', '"format_version": 99')
    )
    assert "from a later release" in run("report", folder).stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--methods", "atuo"], "did you mean auto"),
        (["--solu", "nowhere"], "cannot read nowhere"),
        (["missing"], "cannot read missing"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(tmp_path, arguments, message):
    finished = run("bench", INSTANCES, "--out", tmp_path / "out", *arguments)
    assert finished.returncode == 2 and message in finished.stderr and not (tmp_path / "out").exists()
