"""Checkpoints, and one solve on several workers. All clusters are started here, on loopback."""

import os
import signal
import subprocess
import sys
from contextlib import closing

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

import scip_gtri
from scip_gtri.methods.sdp import Sdp
from scip_gtri.parallel import balancer, checkpoint, checkpointer, sharing, turn, workers
from scip_gtri.parallel.cluster import connect
from scip_gtri.parallel.queues import Queues
from scip_gtri.problem import generate
from scip_gtri.search.frontier import OpenBox
from scip_gtri.search.limits import Limits
from tests import replay
from tests.support import INSTANCES, ROOT, build, close, references, strict_json, wait_until, write

MODEL, OPTIMUM = INSTANCES / "unitbox_25.lp", references(INSTANCES / "instances.solu")["unitbox_25"]
WEAK = {"relaxing/gtri/triangles": False}
"""Makes a tree of some thousand nodes."""


def share_at_once(change, count=1):
    """Have the solve wait for its workers soon after the root, and give them short turns."""
    start = workers.WorkerPool.start

    def start_and_wait(self, job):
        start(self, job)
        wait_until(lambda: len(self.ready) >= count)

    change(workers.WorkerPool, "start", start_and_wait)
    change(sharing, "WORK_BEFORE_SHARING", 2e4)
    change(balancer, "TURN_SECONDS", (0.1, 0.1))


def keep_open():
    """Have the solve save after each step and never end, so that no test races it.

    A turn that leaves no box clearly open is forgotten, and its boxes are dealt once more.
    """
    accept = balancer.LoadBalancer._accept

    def accept_if_open(self, worker, report):
        clearly_open = self._target - 1e-3 * abs(self._target)
        if report.point is None and any(piece.bound < clearly_open for piece in report.frontier.boxes):
            accept(self, worker, report)
        else:
            self.queues.add(worker, self.dealt.pop(worker).pieces)

    balancer.LoadBalancer._accept, checkpointer.SAVE_SECONDS = accept_if_open, 0


def test_a_solve_resumes_with_little_repeated(tmp_path):
    path, whole, nodes = tmp_path / "state", scip_gtri.solve(MODEL, settings=WEAK), 0
    results = []
    while not results or results[-1].status == "nodelimit":
        results.append(scip_gtri.solve(MODEL, settings=WEAK, checkpoint=path, node_limit=whole.nodes // 3))
        nodes += results[-1].nodes
    assert len(results) >= 3 and nodes < 1.2 * whole.nodes
    assert results[-1].status == "optimal" and close(results[-1].objective, OPTIMUM)
    assert [result.bound for result in results] == sorted(result.bound for result in results)
    again = scip_gtri.solve(MODEL, settings=WEAK, checkpoint=path)
    assert again.status == "optimal" and again.nodes <= 1
    assert scip_gtri.solve(MODEL, checkpoint=path, time_limit=0).bound >= results[-1].bound


def test_saving_does_not_change_the_tree(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpointer, "SAVE_SECONDS", 0.0)
    assert scip_gtri.solve(MODEL, checkpoint=tmp_path / "state").nodes == scip_gtri.solve(MODEL).nodes


def test_a_smaller_gap_goes_on_from_a_closed_one(tmp_path):
    rough = scip_gtri.solve(MODEL, gap=0.02, checkpoint=tmp_path / "state")
    fine = scip_gtri.solve(MODEL, checkpoint=tmp_path / "state")
    assert rough.gap > 1e-3 and fine.status == "optimal" and fine.gap <= 1e-4 and fine.bound <= OPTIMUM


@pytest.mark.parametrize("method", ["sdp", "cuts"])
def test_a_users_model_resumes_too(tmp_path, method):
    problem, options = generate.unitbox(14, 14, 1.0, 2), {"method": method, "checkpoint": tmp_path / "state"}
    first = scip_gtri.solve(
        build(problem, maximize=True), node_limit=2, settings=WEAK | {"separating/gtri/freq": -1}, **options
    )
    start = scip_gtri.solve(build(problem, maximize=True), time_limit=0, **options)
    assert first.status == "nodelimit" and (start.objective, start.bound) == pytest.approx(
        (first.objective, first.bound)
    )
    assert close(
        -scip_gtri.solve(build(problem, maximize=True), **options).objective, scip_gtri.solve(build(problem)).objective
    )


def test_an_easy_solve_starts_no_worker(monkeypatch):
    monkeypatch.setattr(workers.WorkerPool, "start", lambda *_: pytest.fail("workers were started"))
    assert scip_gtri.solve(MODEL, jobs=2).nodes == scip_gtri.solve(MODEL).nodes


def test_a_method_that_cannot_be_split_says_so(monkeypatch, caplog):
    monkeypatch.setattr(sharing, "WORK_BEFORE_SHARING", -1)
    with caplog.at_level("INFO", "scip_gtri"):
        assert scip_gtri.solve(INSTANCES / "unitbox_10.lp", method="cuts", jobs=2).status == "optimal"
    assert "cannot be split" in caplog.text


@pytest.fixture(scope="module")
def hard(tmp_path_factory):
    """A file, and its optimum from a solve with one job."""
    path = write(generate.unitbox(34, 50, 1.0, 2), tmp_path_factory.mktemp("hard") / "hard.lp")
    return path, scip_gtri.solve(path).objective


@pytest.fixture
def processes():
    started = []

    def start(*command, **options):
        started.append(psutil.Popen([sys.executable, *map(str, command)], text=True, cwd=ROOT, **options))
        return started[-1]

    yield start
    for process in started:
        if process.poll() is None:
            process.kill()
        process.communicate()


def solving(processes, path, *arguments, prelude="pass"):
    script = (
        f"from tests.test_parallel import *; share_at_once(setattr); {prelude}; from scip_gtri.cli import main; main()"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return processes("-c", script, "solve", path, "--json", *arguments, **pipes)


SLOW = ("--set", "relaxing/gtri/triangles=0", "--gap", 1e-6)


def wait_for(process, words):
    assert any(words in line for line in process.stderr)


def wait_for_saves(solve, path, count):
    """The solve saves after each step, so this many steps pass."""
    seen = set()

    def has_saved():
        assert solve.poll() is None, solve.stderr.read()
        seen.update([path.stat().st_mtime_ns] if path.exists() else [])
        return len(seen) > count

    wait_until(has_saved)


def result_of(process):
    output, errors = process.communicate(timeout=200)
    assert output, errors
    return strict_json(output)


def test_local_workers_listen_on_loopback_and_die_with_the_solve(hard, processes, tmp_path):
    path, optimum = hard
    options = "--checkpoint", tmp_path / "state", "--jobs", 2
    solve = solving(processes, path, *options, *SLOW, prelude="keep_open()")
    wait_for(solve, "is shared")
    children = solve.children()
    listening = [c for member in (solve, *children) for c in member.net_connections() if c.status == "LISTEN"]
    assert len(children) == 2 and {c.laddr.ip for c in listening} == {"127.0.0.1"}
    wait_for_saves(solve, tmp_path / "state", 2)
    solve.kill()  # it saves all the time, so most likely in the middle of that
    assert not psutil.wait_procs(children, 20)[1] or all(worker.status() == "zombie" for worker in children)
    result = result_of(solving(processes, path, *options))
    assert result["status"] == "optimal" and close(result["objective"], optimum)


def test_a_kill_within_a_save_leaves_the_last_checkpoint(processes, tmp_path):
    state = tmp_path / "state"
    scip_gtri.solve(MODEL, checkpoint=state, node_limit=3)
    before = state.read_bytes()
    prelude = "import os; checkpointer.SAVE_SECONDS = 0; os.fsync = lambda _: os.kill(os.getpid(), 9)"
    assert solving(processes, MODEL, "--checkpoint", state, prelude=prelude).wait(200) == -signal.SIGKILL
    assert state.read_bytes() == before and close(scip_gtri.solve(MODEL, checkpoint=state).objective, OPTIMUM)


@pytest.fixture
def cluster(processes, tmp_path):
    quiet, file = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}, tmp_path / "scheduler.json"
    places = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    scheduler = processes("-m", "dask", "scheduler", "--port", 0, "--scheduler-file", file, *places, **quiet)
    wait_until(lambda: file.exists() and file.read_text().endswith("}"))
    address = strict_json(file.read_text())["address"]

    def worker(prelude="pass"):
        script = f"{prelude}; from distributed.cli.dask_worker import main; main()"
        return processes("-c", script, address, "--nthreads", 1, "--no-nanny", *places, **quiet)

    return scheduler, address, worker


def test_neither_a_lost_worker_nor_a_lost_scheduler_loses_the_optimum(hard, processes, cluster, tmp_path):
    (path, optimum), (scheduler, address, worker), state = hard, cluster, tmp_path / "state"
    first = worker()
    solve = solving(processes, path, "--scheduler", address, "--checkpoint", state, *SLOW, prelude="keep_open()")
    wait_for(solve, "is shared")
    first.suspend()  # so that it dies with a turn in hand
    wait_for_saves(solve, state, 2)
    worker()
    first.kill()
    wait_for(solve, "dealt again")
    wait_for_saves(solve, state, 4)
    scheduler.kill()
    stopped = result_of(solve)
    assert stopped["status"] == "interrupted" and stopped["bound"] < optimum <= stopped["objective"] + 1e-5
    saved = checkpoint.load(state)
    assert saved.frontier.bound == pytest.approx(stopped["bound"])
    resumed = scip_gtri.solve(path, checkpoint=state, settings={"heuristics/gtri/freq": -1})
    assert resumed.status == "optimal" and close(resumed.objective, optimum)


def test_workers_find_the_optimum_and_another_version_is_refused(hard, processes, cluster, monkeypatch, caplog):
    (path, optimum), (_, address, worker) = hard, cluster
    worker("import scip_gtri; scip_gtri.__version__ = '0.0.1'")
    with connect(address, 0) as client:
        client.wait_for_workers(1, 100)
        monkeypatch.setattr(workers, "GRACE_SECONDS", 100.0)  # on a busy machine the answer may be slow
        with pytest.raises(scip_gtri.InputError, match=r"version 0\.0\.1"):
            scip_gtri.solve(path, scheduler=address)
        worker(), worker()
        client.wait_for_workers(3, 100)
    share_at_once(monkeypatch.setattr, count=2)
    states = []
    with caplog.at_level("INFO", "scip_gtri"):
        result = scip_gtri.solve(
            path, scheduler=address, settings={"heuristics/gtri/roundings": 0}, progress=states.append
        )
    assert "is shared" in caplog.text and "version 0.0.1" in caplog.text
    assert result.status == "optimal" and close(result.objective, optimum) and result.nodes > 10
    assert max(state.bound for state in states if state.bound is not None) <= optimum + 1e-6


def test_a_frozen_worker_holds_up_neither_the_solve_nor_the_other_workers(hard, cluster, monkeypatch, caplog):
    (path, optimum), (_, address, worker) = hard, cluster
    frozen = worker()
    with connect(address, 0) as client:
        client.wait_for_workers(1, 100)
        frozen.suspend()
        assert close(scip_gtri.solve(MODEL, scheduler=address).objective, OPTIMUM)
        worker()
        client.wait_for_workers(2, 100)
    share_at_once(monkeypatch.setattr)
    with caplog.at_level("INFO", "scip_gtri"):
        assert close(scip_gtri.solve(path, scheduler=address).objective, optimum)
    assert "is shared" in caplog.text


def test_the_wait_for_a_frozen_scheduler_ends_with_the_time_limit_or_a_signal(cluster):
    scheduler, address, _ = cluster
    scheduler.suspend()
    with pytest.raises(scip_gtri.InputError, match="has not answered within 1 s"):
        scip_gtri.solve(MODEL, scheduler=address, time_limit=1)
    (limits := Limits()).interrupt()
    sharing.Sharing(0, address, limits).close()


def test_a_scheduler_that_freezes_during_the_solve_cannot_outlast_a_signal(hard, processes, cluster):
    (path, optimum), (scheduler, address, worker) = hard, cluster
    worker()
    endless = (
        "import scip_gtri.parallel.cluster; scip_gtri.parallel.cluster.ANSWER_SECONDS = workers.ANSWER_SECONDS = 1e4"
    )
    solve = solving(processes, path, "--scheduler", address, *SLOW, prelude=f"keep_open(); {endless}")
    wait_for(solve, "is shared")
    scheduler.suspend()
    solve.terminate()
    stopped = result_of(solve)
    assert stopped["status"] == "interrupted" and stopped["bound"] < optimum


def test_loggers_are_left_as_they_were_and_nothing_is_printed(processes):
    script = """
import logging, threading
from contextlib import closing
from scip_gtri.parallel.cluster import quiet
from scip_gtri.parallel import workers
def state():
    loggers = map(logging.getLogger, ("distributed", "distributed.client", "tornado.application", "scip_gtri", ""))
    return [(logger.level, logger.propagate, [handler.level for handler in logger.handlers]) for logger in loggers]
before = state()
with closing(workers.WorkerPool(None, 0)) as pool:
    pool.refuse("a", "it is a test")
    with quiet:
        logging.getLogger("distributed.client").error("noise")
    logging.getLogger("distributed.scheduler").error("noise")
[thread.join() for thread in threading.enumerate() if thread.name == 'scip-gtri roll']
assert state() == before
"""
    process = processes("-c", script, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    assert (process.communicate(timeout=200)[0], process.returncode) == ("", 0)


def test_a_warm_start_follows_its_piece_and_a_lost_one_stops_nothing():
    problem, pool = generate.unitbox(34, 50, 1.0, 2), workers.WorkerPool(None, 2)
    pool.start(turn.Job(Sdp, problem, problem, True, {"relaxing/gtri/memory": 100.0, **WEAK}))
    with closing(pool):
        wait_until(lambda: len(pool.ready) == 2 or pool.is_gone)
        maker, taker = pool.ready
        task = turn.Turn(
            pool.name, [OpenBox(problem.box, -np.inf)], None, np.inf, 60.0, {"limits/totalnodes": 2}, maker
        )
        first, second, *_ = pool.submit(maker, turn.take, task).result(100).frontier.boxes
        assert first.start == second.start == maker
        task = task._replace(worker=taker)
        [fetched] = pool.submit(taker, turn.with_starts, task._replace(pieces=[first])).result(100)
        assert fetched.start.iterate.frame.order == 35
        holder = psutil.Process(pool.submit(maker, os.getpid).result(100))
        holder.suspend()
        assert pool.submit(taker, turn.take, task._replace(pieces=[second])).result(100).nodes == 1


@given(st.lists(st.tuples(st.sampled_from(["", "a", "b", "c"]), st.integers(0, 9))), st.sets(st.sampled_from("abcd")))
def test_the_pool_neither_loses_nor_repeats_a_piece(owned, idle):
    pool, pieces = Queues(), [OpenBox(number, bound) for number, (_, bound) in enumerate(owned)]
    for (owner, _), piece in zip(owned, pieces, strict=True):
        pool.add(owner, [piece])
    pool.disown("c")
    pool.settle(7)
    assert pool.bound == min((piece.bound for piece in pieces), default=np.inf)
    hands = dict(pool.deal(idle))
    dealt = [piece for hand in hands.values() for piece in hand]
    assert sorted([*dealt, *pool, *pool.settled]) == pieces and all(piece.bound < 7 for piece in dealt)
    assert all(hand[0].bound == min(piece.bound for piece in hand) for hand in hands.values())
    assert set(hands) == idle or not len(pool)


def test_a_replay_gains_no_more_than_its_workers():
    tree = replay.record(MODEL, settings=WEAK)
    serial, free = sum(node.seconds for node in tree.values()), replay.Costs(0.0, 0.0, 0.0, 0.0)
    assert replay.seconds(tree, 1, free) == pytest.approx(serial)
    assert serial / 4 <= replay.seconds(tree, 4, free) <= serial + 1e-9
