"""Methods behind their interface: choosing, racing, the search state, and the presolvers' switches."""

import io
import logging
import subprocess
import sys
import threading
from dataclasses import replace

import numpy as np
import pytest

import scip_gtri
from scip_gtri import methods
from scip_gtri.methods.lp import PlainScip
from scip_gtri.parallel import sharing
from scip_gtri.presolve.catalogue import PRESOLVERS, SCALING
from scip_gtri.problem import generate
from scip_gtri.problem.qcqp import Box, Qcqp, Row, Terms
from scip_gtri.scip.parameters import METHOD_NAMES
from scip_gtri.search.method import METHODS
from scip_gtri.support.coroutine import Coroutine
from tests import hostile
from tests.support import INSTANCES, ROOT, as_problem, build, close, feasible_points, random_problem, solve_problem
from tests.test_parallel import share_at_once
from tests.toy_method import Halving


def binary(size):
    return replace(generate.boxqp(size, 1.0, 4), integer=np.ones(size, bool))


def least(problem):
    return feasible_points(problem)[1].min()


@pytest.fixture
def toy():
    """A subclass that a test may change."""
    before, names = list(METHODS), list(METHOD_NAMES)
    methods.register(kind := type("Toy", (Halving,), {}), first=True)
    yield kind
    METHODS[:], METHOD_NAMES[:] = before, names


@pytest.fixture
def log(caplog):
    with caplog.at_level(logging.INFO, "scip_gtri"):
        yield caplog


def test_a_method_from_outside_is_chosen_and_reported(toy, log):
    result = solve_problem(binary(5))
    assert (result.status, result.method, result.objective) == ("optimal", "halving", least(binary(5)))
    assert result.nodes > 5 and "Method halving: all is binary" in log.text
    assert solve_problem(generate.boxqp(5, 1.0, 4)).method == "scip"


def test_it_is_chosen_under_install_too(toy):
    plugins = scip_gtri.install(model := build(binary(5), maximize=True))
    model.optimize()
    assert plugins.method == "halving" and model.getStatus() in ("optimal", "gaplimit") and model.getNNodes() > 5
    assert model.getObjVal() == pytest.approx(-least(binary(5))) == model.getDualbound()


def test_it_is_raced_unless_it_is_forced(toy, log):
    result = solve_problem(binary(16))
    assert (result.status, result.objective) == ("optimal", least(binary(16))) and result.method != "halving"
    assert "Racing beside it: method sdp: halving has not finished" in log.text
    log.clear()
    forced = solve_problem(binary(16), method="halving", node_limit=1000)
    assert (forced.status, forced.method) == ("nodelimit", "halving") and "Racing" not in log.text


def test_it_races_another_and_wins(toy, log):
    class Dawdling(Halving):
        name = "dawdling"

        def advance(self, work):
            self.work += work

    toy.leads = False
    methods.register(Dawdling, first=True)
    result = solve_problem(binary(4))
    assert (result.status, result.method, result.objective) == ("optimal", "halving", least(binary(4)))
    assert "Racing beside it: method halving: dawdling has not finished" in log.text


def test_it_works_in_the_units_of_its_presolvers(toy, log):
    toy.presolvers, problem, seen = (SCALING,), binary(6), []
    result = scip_gtri.solve(as_problem(replace(problem, coef=problem.coef * 2.0**50)), progress=seen.append)
    assert "it is rescaled" in log.text and result.method == "halving"
    assert result.objective == result.bound == 2.0**50 * least(problem)
    assert all(state.bound is None or state.bound <= result.bound for state in seen)


def test_it_gets_checkpoints(toy, log, tmp_path):
    source, options = as_problem(binary(10)), {"method": "halving", "checkpoint": tmp_path / "state"}
    entire = scip_gtri.solve(source, method="halving")
    first, second = scip_gtri.solve(source, node_limit=100, **options), scip_gtri.solve(source, **options)
    assert first.status == "nodelimit" and "Resuming with" in log.text
    assert second.objective == entire.objective and first.nodes + second.nodes == entire.nodes


def test_it_gets_workers(toy, log, monkeypatch):
    share_at_once(monkeypatch.setattr)
    monkeypatch.setattr(sharing, "WORK_BEFORE_SHARING", 2e3)
    result = scip_gtri.solve(as_problem(binary(14)), method="halving", jobs=2)
    assert "is shared" in log.text and (result.status, result.objective) == ("optimal", least(binary(14)))


def test_a_bound_that_a_solution_contradicts_does_not_count(toy):
    def boast(self, work):
        self.view.report(1e6)
        self.view.offer(np.zeros(self.view.problem.size))
        self.work += work

    toy.advance = boast
    result = solve_problem(binary(8))
    assert (result.status, result.objective) == ("optimal", least(binary(8))) and result.method != "halving"


def test_a_step_that_overruns_the_limit_is_left_behind(toy):
    release = threading.Event()

    def hang(self, work):
        self.view.offer(np.ones(4))
        self.view.report(-1000.0, 7)
        release.wait()

    toy.advance = hang
    try:
        result = solve_problem(binary(4), time_limit=0.5)
    finally:
        release.set()
        Coroutine.wait_for_abandoned()
    assert (result.status, result.nodes, result.bound, result.x.tolist()) == ("timelimit", 7, -1000, [1, 1, 1, 1])


def sphere():
    """SCIP's LP stalls on it."""
    objective, rows = random_problem(3, 6, rows=0)[0].terms(0), [Row(Terms.dense(np.eye(6), np.zeros(6)), 1.0, 1.0)]
    return Qcqp.build(objective, rows, Box(-np.ones(6), np.ones(6)))


def test_pausing_leaves_no_trace_in_scips_search(monkeypatch):
    options = {"method": "scip", "node_limit": 600, "gap": 0, "settings": {"heuristics/gtri/freq": -1}}
    paused, advance = solve_problem(sphere(), **options), PlainScip.advance
    monkeypatch.setattr(PlainScip, "advance", lambda search, work: advance(search, np.inf))
    assert paused.nodes == 600 and replace(paused, time=0) == replace(solve_problem(sphere(), **options), time=0)


def test_listeners_run_in_the_callers_thread_and_their_exceptions_end_the_solve():
    threads = set()
    scip_gtri.solve(as_problem(sphere()), gap=1e-6, progress=lambda _: threads.add(threading.current_thread()))
    assert threads == {threading.current_thread()}
    with pytest.raises(ZeroDivisionError):
        scip_gtri.solve(INSTANCES / "unitbox_25.lp", progress=lambda _: 1 / 0)


def test_a_raced_solve_under_install_can_be_resumed_with_a_smaller_gap():
    plugins = scip_gtri.install(model := build(sphere()), gap=1e-3)
    model.optimize()
    model.setParam("limits/gap", 1e-6)
    model.optimize()
    assert plugins.method == "sdp" and model.getStatus() in ("optimal", "gaplimit") and model.getGap() <= 1.01e-6


def test_many_solves_do_not_use_up_scips_threads():
    """Its automatic differentiation crashes in the 64th. Each solve here comes from a thread of its own."""
    script = """
import sys, threading, scip_gtri
for _ in range(70):
    options = {"method": "scip", "node_limit": 1, "settings": {"heuristics/multistart/nrndpoints": 2}}
    thread = threading.Thread(target=scip_gtri.solve, args=sys.argv[1:], kwargs=options)
    thread.start()
    thread.join()
"""
    done = subprocess.run([sys.executable, "-c", script, INSTANCES / "unitbox_10.lp"], cwd=ROOT, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")


def test_the_log_counts_presolvers_and_leaves_the_logger_alone():
    stream, logger = io.StringIO(), logging.getLogger("scip_gtri")
    before, during = (logger.level, list(logger.filters)), []
    scip_gtri.solve(
        build(binary(8)), log=stream, progress=lambda _: during.append((logger.level, list(logger.filters)))
    )
    assert "Presolvers applied: epigraph 1" in stream.getvalue() and during[0] == before
    assert ["epigraph", "3", "1"] in [line.split()[:3] for line in stream.getvalue().splitlines()]


def test_each_presolver_that_applies_can_be_switched_off(log):
    tried = set()
    for seed in range(120):
        case, log_start = hostile.hostile_case(seed), len(log.text)
        if case.best is None:
            continue
        solve_problem(case.tame, method="sdp", node_limit=0)
        applied = log.text[log_start:].partition("Presolvers applied: ")[2].partition(".")[0].split()[::2]
        for name in set(applied) - tried:
            tried.add(name)
            log.clear()
            result = solve_problem(case.tame, method="sdp", node_limit=300, settings={f"presolving/gtri/{name}": False})
            assert f" {name} " not in "".join(line.partition("Presolvers applied")[2] for line in log.messages)
            best = case.tame.objective(case.best)
            assert close(result.objective, best, 2e-4) or (
                result.status == "nodelimit" and (result.bound or best) <= best
            )
    assert len(tried) >= 10 and tried <= set(PRESOLVERS)
