"""The rule for a verdict, the challenge to it, going on after it fails, and what holds a solve to its limits."""

import subprocess
import sys
import threading
import tracemalloc
from dataclasses import replace

import numpy as np
import pyscipopt
import pytest
from hypothesis import given
from hypothesis import strategies as st

import scip_gtri
from scip_gtri.methods.sdp import Sdp
from scip_gtri.presolve.big_m import tighten
from scip_gtri.presolve.step import Context, Presolver, Step
from scip_gtri.presolve.units import balanced_units
from scip_gtri.problem import generate, linear_program
from scip_gtri.problem.feasibility import is_feasible, with_tolerances
from scip_gtri.problem.qcqp import Box, Qcqp, Terms
from scip_gtri.problem.repair import repaired
from scip_gtri.result import Status
from scip_gtri.search.challenge import REFUTED
from scip_gtri.search.verdict import GapLimits, Outcome, Point, judged
from scip_gtri.support.waiting import unless_stopped
from tests.support import (
    INSTANCES,
    build,
    close,
    empty,
    feasible_points,
    linear_row,
    minimise,
    plain_optimum,
    random_problem,
    solve_problem,
)

BINARY = replace(generate.boxqp(9, 1.0, 4), integer=np.ones(9, bool))
BLIND = {"heuristics/gtri/freq": -1}
POINTS, VALUES = feasible_points(BINARY)


def outcome(status, value, bound):
    return Outcome(Status(status), None if value is None else Point(np.zeros(1), value), bound, bound, 1, 0.0, "sdp")


@pytest.mark.parametrize(
    ("status", "value", "bound", "verdict", "gap"),
    [
        ("optimal", 0.0, -46.0, "inaccurate", None),
        ("optimal", 0.0, -2e-6, "inaccurate", None),
        ("optimal", 0.0, -9e-7, "optimal", 0.0),
        ("optimal", 1e9, 1e9 - 1.1e5, "inaccurate", None),
        ("optimal", None, 3.0, "inaccurate", None),
        ("inaccurate", 10001.0, 10000.0, "optimal", 1e-4),
        ("timelimit", 2.0, 1.0, "timelimit", None),
        ("timelimit", 2e-7, 1e-7, "timelimit", None),
        ("timelimit", 2.0, 2.0, "optimal", 0.0),
    ],
)
def test_the_rule(status, value, bound, verdict, gap):
    result = judged(outcome(status, value, bound), GapLimits(1e-4))
    assert (result.status, result.gap) == (verdict, gap)


class FixNearly(pyscipopt.Presol):
    def __init__(self, *variables):
        self.variables = variables

    def presolexec(self, nrounds, presoltiming):
        for variable in self.variables:
            self.model.fixVar(self.model.getTransformedVar(variable), 5e-4 + 2e-7)
        return {"result": pyscipopt.SCIP_RESULT.SUCCESS}


def sabotage(monkeypatch, fault):
    """Put a wrong reformulation before the SDP's own."""

    def wrong(problem, context):
        return replace(fault(problem), adds_only=True)

    monkeypatch.setattr(Sdp, "presolvers", (Presolver("wrong", "", wrong), *Sdp.presolvers))


def losing_the_optimum(problem):
    """Fixes one variable at the wrong value: the one that leaves a best point next to the optimum."""
    best = POINTS[VALUES.argmin()]
    flipped = next(x for x in POINTS[np.argsort(VALUES)] if np.abs(x - best).sum() == 1)
    wrong = np.isin(np.arange(problem.size), np.flatnonzero(flipped != best))
    value = flipped[flipped != best][0]
    return Step(replace(problem, box=Box(*np.where(wrong, value, problem.box))), "one is fixed")


@pytest.mark.parametrize("route", ["file", "install", "install, rewritten"])
def test_a_wrong_optimum_is_refuted_and_solved_again(route, monkeypatch):
    sabotage(monkeypatch, lambda problem: replace(losing_the_optimum(problem), moves="rewritten" in route))
    with pytest.warns(RuntimeWarning, match=REFUTED):
        if route == "file":
            result = solve_problem(BINARY, method="sdp")
            status, value = result.status, result.objective
        else:
            scip_gtri.install(model := build(BINARY), method="sdp")
            model.optimize()
            status, value = model.getStatus(), model.getObjVal()
    assert status in ("optimal", "gaplimit") and close(value, VALUES.min())


def test_a_wrong_infeasible_is_refuted(monkeypatch):
    impossible = linear_row(np.ones(9), 20, 30)
    sides = np.array([impossible[1:]]).T
    sabotage(monkeypatch, lambda problem: Step(problem.with_rows(np.zeros(9, int), impossible.terms, *sides), ""))
    with pytest.warns(RuntimeWarning, match=REFUTED):
        result = solve_problem(BINARY, method="sdp", settings=BLIND)
    assert result.status == "optimal" and close(result.objective, VALUES.min())


def test_a_leaf_whose_point_is_rejected_keeps_its_bound(monkeypatch):
    """The way back spoils just the optimum. The search then ends open, and goes on by other means."""
    problem = Qcqp.build(BINARY.terms(0), [linear_row(np.ones(9), -np.inf, 3)], BINARY.box, BINARY.integer)
    points, values = feasible_points(problem)

    def spoiled(x):
        return np.ones(9) if np.array_equal(x, points[values.argmin()]) else x

    sabotage(monkeypatch, lambda given: Step(given, "", spoiled))
    result = solve_problem(problem, method="sdp")
    assert result.status == "optimal" and result.objective == values.min()


@given(st.integers(0, 10**6))
def test_lowering_a_big_m_keeps_exactly_the_feasible_points(seed):
    random = np.random.default_rng(seed)
    weights = np.append(random.integers(-4, 5, 3), random.choice([-1e6, 1e6, 1e9, 2], 2))
    side = random.integers(-3, 4) + weights[3:] @ ((weights[3:] > 0) * (random.random(2) < 0.8))
    row = linear_row(weights, -np.inf, side) if seed % 2 else linear_row(-weights, -side, np.inf)
    box = Box(np.array([-1.0, 0, 0, 0, 0]), np.array([2.0, 1, 3, 1, 1]))
    problem = Qcqp.build(Terms.dense(np.eye(5), np.zeros(5)), [row], box, np.arange(5) > 0)
    if (step := tighten(problem, Context())) is not None:
        assert np.abs(step.problem.coef).sum() < np.abs(problem.coef).sum()
        assert np.array_equal(feasible_points(step.problem, steps=4)[0], feasible_points(problem, steps=4)[0])


@pytest.mark.parametrize("unit", [2.0**-20, 1.0, 2.0**25])
def test_units_follow_the_data_and_not_a_far_bound(unit):
    problem = random_problem(1, 4, rows=2)[0]
    far = replace(problem, box=Box(np.full(4, -1e12), np.full(4, 1e12))).rescaled(np.zeros(4), np.full(4, unit))
    assert np.abs(np.log2(balanced_units(far) / unit)).max() <= 4


def test_a_node_is_not_empty_because_scip_has_fixed_variables_by_its_own_tolerance():
    """Our tolerance for the narrow row is 1e-8, and SCIP's 1e-6. Its presolve fixes both variables of it."""
    model = empty()
    a, b, x = model.addVar(ub=1e-3), model.addVar(ub=1e-3), [model.addVar(lb=-1, ub=2) for _ in range(3)]
    model.addCons(a + b == 1e-3)
    minimise(model, x[0] * x[1] - x[1] * x[2] + x[0] * x[2] + x[0])
    model.includeRelax(relaxator := scip_gtri.SdpRelax())
    model.includePresol(FixNearly(a, b), "nearly", "", 10**7, 1)
    model.optimize()
    assert relaxator.statistics.calls and model.getDualbound() == pytest.approx(-9, abs=1e-4)


def test_a_point_at_a_degenerate_vertex_is_repaired():
    """Each of Newton's steps runs into one more bound, and there are more bounds than steps."""
    weights = 0.1 ** np.arange(20) + 0.05
    rows = [linear_row(np.ones(20), 1e-3, 1e-3), linear_row(weights, -np.inf, 5.001e-5)]
    problem = with_tolerances(Qcqp.build(Terms.dense(np.eye(20), np.zeros(20)), rows, Box(np.zeros(20), np.ones(20))))
    start = 1e-3 * (np.arange(20) == 0)
    assert not is_feasible(problem, start) and is_feasible(problem, repaired(problem, start, thorough=True))


def test_a_call_that_does_not_return_is_left_behind():
    entered, release = threading.Event(), threading.Event()
    try:
        assert unless_stopped(lambda: entered.set() or release.wait(), entered.is_set) is None
    finally:
        release.set()
    assert unless_stopped(lambda: 7, lambda: False) == 7
    with pytest.raises(ZeroDivisionError):
        unless_stopped(lambda: 1 / 0, lambda: False)


def test_a_hanging_lp_solver_does_not_hold_a_solve_past_its_limit(monkeypatch):
    release = threading.Event()
    monkeypatch.setattr(linear_program.Simplex, "solve", lambda *_: release.wait() and None)
    rows = [linear_row(signs, -1, 1) for signs in ((1, 1), (1, -1))]
    objective, free = Terms.dense(-np.eye(2), np.zeros(2)), Box(np.full(2, -np.inf), np.full(2, np.inf))
    try:
        assert solve_problem(Qcqp.build(objective, rows, free), time_limit=0.2).status == "timelimit"
    finally:
        release.set()


def test_scips_lp_solver_prints_nothing():
    """At such a tolerance it complains on C++'s own stream, which is heard again after the solve."""
    script = """
import sys, scip_gtri
for quiet in (True, False):
    model = scip_gtri.read(sys.argv[1])
    model.hideOutput(quiet)
    tight = {"numerics/feastol": 1e-11, "display/verblevel": 0}
    scip_gtri.solve(model, method="scip", node_limit=1, settings=tight)
    print("end", file=sys.stderr, flush=True)
"""
    done = subprocess.run([sys.executable, "-c", script, INSTANCES / "boxqp_15.lp"], capture_output=True, text=True)
    assert done.stderr.startswith("end\n") and "tolerance" in done.stderr


def test_memory_for_independent_parts_grows_with_their_size():
    def peak(parts):
        block, size = generate.boxqp(7, 1.0, 0), 4000
        left, right, coef = (np.tile(part, parts) for part in block.terms(0))
        shift = 7 * np.repeat(np.arange(parts), len(block.coef))
        objective = Terms.of(left + shift, np.where(right < 0, right, right + shift), coef)
        tracemalloc.start()
        result = solve_problem(Qcqp.build(objective, [], Box(np.zeros(size), np.ones(size))))
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert result.status == "optimal" and close(result.objective, parts * plain_optimum(block))
        return most

    peak(2)  # loads the code
    assert peak(12) < 1.5 * peak(2)
