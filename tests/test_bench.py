"""`scip-gtri bench`, on clusters that the tests start on loopback."""

import csv
import json
import os
import shutil
import subprocess
import sys
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path

import dask
import numpy as np
import psutil
import pytest
from distributed import WorkerPlugin

from scip_gtri.bench import plots
from scip_gtri.bench.cluster import run_jobs
from scip_gtri.bench.contradictions import find_contradictions
from scip_gtri.bench.job import Job, execute
from scip_gtri.bench.records import Limits, Method, Reference, Row, Run, Store
from scip_gtri.bench.report import write_report
from scip_gtri.bench.statistics import Table
from scip_gtri.errors import InputError
from scip_gtri.parallel.cluster import connect
from tests import convex_models, graphs
from tests.support import COMMAND, INSTANCES, ROOT, SMALL_LP, SMALL_OPTIMUM, close, run, wait_until, write

LIMITS = Limits(10.0, 1e-4, 4000)
HOSTILE = '=cmd|<img src=x onerror=alert(1)>,"$a_b$'


def models(folder, *names):
    folder.mkdir()
    for name in names:
        (folder / f"{name}.lp").write_text(f"\\ {name}\n{SMALL_LP}")
    return folder


def results(folder):
    with (folder / "results.csv").open(newline="") as stream:
        return list(csv.DictReader(stream))


def saved_rows(folder):
    return (folder / "rows.jsonl").read_text().splitlines() if (folder / "rows.jsonl").exists() else []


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
        wait_until(lambda: saved_rows(out))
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


class Cluster:
    """A scheduler on loopback, and the processes that a test starts around it."""

    LOCAL = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")

    def __init__(self, stack, contact):
        self.stack = stack
        self.scheduler = self.start(
            sys.executable,
            "-m",
            "distributed.cli.dask_scheduler",
            "--port",
            0,
            "--scheduler-file",
            contact,
            *self.LOCAL,
        )
        wait_until(lambda: contact.exists() and contact.read_text().strip().endswith("}"))
        self.address = json.loads(contact.read_text())["address"]

    def start(self, *command, stderr=subprocess.DEVNULL, **environment):
        process = subprocess.Popen(
            list(map(str, command)), stderr=stderr, text=True, cwd="/", env=os.environ | environment
        )
        self.stack.enter_context(process)
        self.stack.callback(process.kill)
        return process

    def worker(self, threads=1):
        options = ("--nthreads", threads, "--no-nanny", *self.LOCAL)
        return self.start(sys.executable, "-m", "distributed.cli.dask_worker", self.address, *options)

    def bench(self, folder, out, **environment):
        arguments = ("bench", folder, "--methods", "scip", "--out", out, "--scheduler", self.address)
        return self.start(*COMMAND, *arguments, stderr=subprocess.PIPE, **environment)


@pytest.fixture
def cluster(tmp_path):
    with ExitStack() as stack:
        yield Cluster(stack, tmp_path / "scheduler.json")


def statuses(folder):
    return sorted((row["instance"], row["status"]) for row in map(json.loads, saved_rows(folder)))


def runs_under(process):
    """The runs among the descendants of a process that the test started, with their instances' names."""
    for child in psutil.Process(process.pid).children(recursive=True):
        with suppress(psutil.Error, OSError):
            if "scip_gtri.bench.child" in child.cmdline() and "scip_gtri.bench.child" not in child.parent().cmdline():
                yield child, Path(child.cwd(), "instance.lp").read_text().split()[1]


def test_a_real_scheduler_that_loses_a_worker(tmp_path, cluster):
    names = [f"m{k:02}" for k in range(14)]
    folder, out = models(tmp_path / "models", *names), tmp_path / "out"
    workers, bench = [cluster.worker(), cluster.worker()], cluster.bench(folder, out)
    wait_until(lambda: saved_rows(out) and psutil.Process(workers[0].pid).children())
    workers[0].kill()
    assert len(saved_rows(out)) < len(names) and bench.wait(200) == 0
    assert statuses(out) == [(name, "optimal") for name in names]


def test_only_the_runs_that_kill_their_workers_fail(tmp_path):
    folder, out, started = models(tmp_path / "models", "a_bad", "b_good", "c_bad", "d_good"), tmp_path / "out", {}

    def ended():
        for child, name in runs_under(bench):
            if child not in started:
                started[child] = name
                if name.endswith("bad"):
                    child.parent().kill()
        return bench.poll() is not None

    with subprocess.Popen([*COMMAND, "bench", folder, "--methods", "scip", "--out", out]) as bench:
        try:
            wait_until(ended)
        finally:
            bench.kill()
    assert statuses(out) == [("a_bad", "failed"), ("b_good", "optimal"), ("c_bad", "failed"), ("d_good", "optimal")]
    assert [Counter(started.values())[name] for name in ("a_bad", "c_bad")] == [3, 3] and bench.returncode == 0


def test_a_run_does_not_fail_for_its_neighbour_on_the_worker(tmp_path, cluster):
    folder, out = models(tmp_path / "models", "bad", "good"), tmp_path / "out"
    workers, bench = [cluster.worker(threads=2)], cluster.bench(folder, out)

    def ended():
        running = {name for _, name in runs_under(workers[-1])}
        # At first the worker dies with both runs on it; later whenever it has the bad one.
        if running >= ({"bad", "good"} if len(workers) < 3 else {"bad"}):
            workers[-1].kill()
            workers.append(cluster.worker(threads=2))
        return bench.poll() is not None

    wait_until(ended)
    assert statuses(out) == [("bad", "failed"), ("good", "optimal")]


def test_it_stops_when_no_worker_comes_back_and_then_resumes(tmp_path, cluster):
    folder, out = models(tmp_path / "models", "a", "b"), tmp_path / "out"
    worker = cluster.worker()
    with connect(cluster.address, 1) as client:
        client.wait_for_workers(1, timeout=120)
    bench = cluster.bench(folder, out, DASK_DISTRIBUTED__SCHEDULER__NO_WORKERS_TIMEOUT="1s")
    wait_until(lambda: list(runs_under(worker)))
    worker.kill()
    assert "no worker for 1 s; the same command resumes" in bench.communicate(timeout=60)[1]
    assert bench.returncode == 2 and not saved_rows(out)
    cluster.worker()
    assert cluster.bench(folder, out).wait(200) == 0 and statuses(out) == [("a", "optimal"), ("b", "optimal")]


def test_it_stops_when_the_scheduler_is_gone(tmp_path, cluster):
    out, worker = tmp_path / "out", cluster.worker()
    bench = cluster.bench(models(tmp_path / "models", "a"), out)
    wait_until(lambda: list(runs_under(worker)))
    cluster.scheduler.kill()
    assert "the same command resumes" in bench.communicate(timeout=200)[1]
    assert bench.returncode == 2 and not saved_rows(out)


def test_workers_that_die_before_they_start_a_run_fail_none():
    class DiesAtAnyTask(WorkerPlugin):
        def transition(self, *_, **__):
            os._exit(1)

    rows, job = [], Job("m", "lp", SMALL_LP.encode(), Method("scip", "scip"), LIMITS, 60)
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}), connect(None, 1) as client:
        client.register_plugin(DiesAtAnyTask())
        with pytest.raises(InputError, match="keep dying before they start a run"):
            run_jobs(client, iter([job]), rows.append)
    assert not rows


def test_a_local_cluster_closes_although_dask_cannot_join_a_worker(monkeypatch):
    async def join(*_):
        raise AssertionError("can only join a started process")

    with connect(None, 1) as client:
        cluster = client.cluster
        monkeypatch.setattr("distributed.process.AsyncProcess.join", join)
    assert cluster.status.name == cluster.scheduler.status.name == "closed"


def test_a_local_worker_that_is_slow_to_restart_is_not_given_up():
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "0s"}), connect(None, 1) as client:
        (first,) = client.run(os.getpid).values()
        psutil.Process(first).kill()
        assert client.submit(os.getpid).result(timeout=60) != first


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


@pytest.mark.parametrize(
    ("methods", "references", "claims"),
    [
        ("a", {}, []),
        ("ab", {}, ["with each other"]),
        ("ab", {"m": [Reference("unkn")], "never run": [Reference("opt", 1.0)]}, ["with each other"]),
        ("a", {"m": [Reference("opt", 1.0)]}, ["with the reference values"]),
    ],
)
def test_the_report_claims_only_the_agreement_that_was_checked(tmp_path, monkeypatch, methods, references, claims):
    monkeypatch.setattr(plots, "render", lambda *_: b"")
    store, checksums = Store(tmp_path), {"m": "", "never run": ""}
    with store.opened(Run(LIMITS, {name: Method(name, "gtri") for name in methods}, checksums, references)):
        for name in methods:
            store.append(Row("m", name, "optimal", 1.0, 1.0, 1.0, 1, 1.0, sense="minimize"))
    write_report(store)
    page = (tmp_path / "report.html").read_text()
    assert [claim for claim in ("with each other", "with the reference values") if claim in page] == claims


@pytest.mark.parametrize("names", [["a", "_b$^$"], [f"method number {k}.set" for k in range(12)], ["long" * 30]])
@pytest.mark.parametrize("draw", [plots.profile, plots.solved_against_time])
def test_the_legend_is_whole_and_clear_of_the_curves(names, draw):
    rows = [Row("m", name, "optimal", time=1.0 + k) for k, name in enumerate(names)]
    figure = draw(Table(Run(LIMITS, {name: Method(name, "gtri") for name in names}), rows))
    figure.draw_without_rendering()
    (axes,) = figure.axes
    legend = axes.get_legend() or figure.legends[0]
    box = legend.get_window_extent()
    assert [text.get_text() for text in legend.get_texts()] == names
    assert not box.overlaps(axes.get_tightbbox()) and all(figure.bbox.padded(1).contains(*xy) for xy in box.corners())


def test_clarabel_is_a_peer_on_convex_models_only(tmp_path):
    known = convex_models.planted(np.random.default_rng(3))
    files = write(known.problem, tmp_path / "convex.lp"), INSTANCES / "boxqp_15.lp"
    run("bench", *files, "--methods", "clarabel", "--time-limit", 60, "--out", tmp_path / "out")
    rows = {(row := json.loads(line))["instance"]: row for line in saved_rows(tmp_path / "out")}
    assert rows["convex"]["status"] == "optimal" and close(rows["convex"]["objective"], known.optimum)
    assert "only convex models" in rows["boxqp_15"]["error"]


def test_dwave_is_a_peer_on_binary_models_without_rows(tmp_path):
    files = write(problem := graphs.sparse(3), tmp_path / "cut.lp", maximize=True), INSTANCES / "boxqp_15.lp"
    run("bench", *files, "--methods", "dwave", "--time-limit", 0.2, "--out", tmp_path / "out")
    rows = {(row := json.loads(line))["instance"]: row for line in saved_rows(tmp_path / "out")}
    assert close(rows["cut"]["objective"], -graphs.enumerated(problem)[1]) and rows["cut"]["bound"] is None
    assert "only binary models" in rows["boxqp_15"]["error"]
