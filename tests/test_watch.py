"""Every step that drops part of a box passes one gate, where the watch sees it."""

from dataclasses import replace

import numpy as np
import pytest

from scip_gtri.presolve.chain import Chain
from scip_gtri.presolve.step import Context, Presolver, Step
from scip_gtri.problem import generate
from scip_gtri.problem.narrowing import MONOTONICITY, TWO_ENDS, Gate, Slope
from scip_gtri.problem.qcqp import Box
from scip_gtri.problem.watch import LostOptimumError, Watch
from scip_gtri.relaxation.dense.admm import solver
from tests.differential import watched
from tests.hostile import Draft, convex_integers
from tests.support import feasible_points, solve_problem


def steep_integers(seed):
    draft = Draft(np.random.default_rng(seed))
    convex_integers(draft)
    return draft.problem()


def solve_watched(problem, **options):
    points, values = feasible_points(problem)
    return watched(problem, points[values.argmin()], method="sdp", **options), values.min()


@pytest.fixture
def rules(monkeypatch):
    """The names of the rules that have passed the gate."""
    seen, divide = set(), Gate.divide

    def record(gate, box, proposed, rule, cutoff=np.inf):
        seen.add(rule.name)
        return divide(gate, box, proposed, rule, cutoff)

    monkeypatch.setattr(Gate, "divide", record)
    return seen


def test_the_watch_catches_a_pin_on_a_fractional_bound(monkeypatch):
    problems = [steep_integers(seed) for seed in range(12)]
    for result, optimum in map(solve_watched, problems):
        assert (result.status, result.objective) == ("optimal", pytest.approx(optimum))
    monkeypatch.setattr(Gate, "_rounded", lambda gate, box: box)
    with pytest.raises(LostOptimumError, match="monotonicity fixing loses the optimum"):
        list(map(solve_watched, problems))


def test_the_watch_catches_a_bound_that_is_too_high(monkeypatch):
    certify = solver.certify
    monkeypatch.setattr(solver, "certify", lambda sdp, multipliers: certify(sdp, multipliers) + 0.2 * sdp.scale)
    with pytest.raises(LostOptimumError, match="passes the optimum"):
        solve_watched(replace(generate.boxqp(8, 1.0, 1), integer=np.ones(8, bool)))


def test_the_watch_catches_a_reformulation():
    problem = generate.boxqp(4, 1.0, 1)
    points, values = feasible_points(problem)
    best = points[values.argmin()]

    def wrong(given, context):
        return Step(replace(given, box=Box(1 - best, 1 - best)), "all is fixed") if given is problem else None

    with pytest.raises(LostOptimumError, match="presolver 'wrong' loses"):
        Chain(problem).then([Presolver("wrong", "", wrong)], Context()).carry(Watch(problem, best, 1e-6))


def test_the_gate_refuses_a_step_whose_assumption_fails():
    gate, box = Gate(np.ones(1, bool)), Box(np.zeros(1), np.full(1, 2.0))
    with pytest.raises(AssertionError, match="keeps only one optimum"):
        gate.divide(box, [box], TWO_ENDS)
    for proved in (Box(np.zeros(1), np.full(1, 2.4)), Box(np.zeros(1), np.ones(1))):
        with pytest.raises(AssertionError, match="needs a proof for the whole box"):
            gate.reduce(box, Slope(proved, 0.0, np.ones(1), np.ones(1)), MONOTONICITY, 0.1)


@pytest.mark.parametrize(
    ("parameter", "rule", "problem"),
    [
        ("relaxing/gtri/pinning", MONOTONICITY, generate.unitbox(14, 14, 1.0, 2)),
        ("misc/allowstrongdualreds", TWO_ENDS, generate.boxqp(30, 1.0, 3)),
    ],
)
def test_a_rule_can_be_switched_off(rules, parameter, rule, problem):
    weak = {"relaxing/gtri/triangles": False}
    default = solve_problem(problem, settings=weak)
    assert rule.name in rules
    rules.clear()
    without = solve_problem(problem, settings=weak | {parameter: False})
    assert rules and rule.name not in rules
    assert without.objective == pytest.approx(default.objective, rel=1e-4)
