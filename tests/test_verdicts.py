"""Models on which a verdict is easily wrong: tolerances, rays, extreme units and symmetry."""

import csv
import itertools
from dataclasses import replace

import numpy as np
import pyscipopt
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pyscipopt import quicksum

import scip_gtri
from scip_gtri import solve
from scip_gtri.api.checking import verify
from scip_gtri.problem import generate
from scip_gtri.problem.qcqp import Box, Qcqp, Row, Terms
from tests.hostile import Disguise
from tests.support import (
    SHARED,
    as_problem,
    build,
    close,
    empty,
    feasible_points,
    minimise,
    needs_shared,
    plain_optimum,
    random_problem,
    solve_problem,
)

METHODS = ["auto", "sdp", "cuts", "scip"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("share", [0.3333333, 0.3333336])
def test_what_check_accepts_is_neither_infeasible_nor_below_the_bound(method, share):
    box = generate.boxqp(9, 1.0, 5)
    thirds = Row(Terms.dense(np.zeros((9, 9)), share * (np.arange(9) < 3)), 1.0, 1.0)
    problem = Qcqp.build(box.terms(0), [thirds], box.box, np.ones(9, bool))
    named = as_problem(problem)
    points = (dict(zip(named.names, (1, 1, 1, *rest), strict=True)) for rest in itertools.product((0, 1), repeat=6))
    verdicts = [verify(named, point) for point in points]
    assert all(verdict.feasible for verdict in verdicts)
    for result in (solve_problem(problem, method=method), solve(build(problem), method=method)):
        assert result.status == "optimal" and result.objective == min(verdict.objective for verdict in verdicts)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("held_by", ["bound", "row", "square"])
def test_no_ray_starts_from_a_point_that_leans_on_the_tolerance(method, held_by):
    """With x a hair below zero, x y would fall forever."""
    model = empty()
    x, y, w = model.addVar(lb=0 if held_by == "bound" else -1, ub=1), model.addVar(), model.addVar(ub=1)
    if held_by != "bound":
        model.addCons(x + w >= 1 if held_by == "row" else x * x <= 0)
    result = solve(minimise(model, x * y - w * w), method=method, node_limit=300)
    assert result.status not in ("unbounded", "inforunbd", "infeasible")
    assert result.status != "optimal" or close(result.objective, -1.0)
    assert result.status == "optimal" or held_by != "bound"


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("shift", "width"), [(0, 1e-7), (3e-5, 1e-6), (0, 1e9), (-4e8, 1e7)])
def test_narrow_and_wide_boxes(method, shift, width):
    problem, _ = random_problem(3, 4, rows=2)
    result = solve_problem(problem.rescaled(np.full(4, float(shift)), np.full(4, width)), method=method)
    assert result.status == "optimal" and close(result.objective, plain_optimum(problem), 2e-4)


def test_values_beyond_scips_infinity_are_solved_or_refused_with_the_cause():
    product = Terms.dense(np.array([[1.0, 3.0], [0.0, 1.0]]), np.zeros(2))
    problem = Qcqp.build(product, [], Box(np.full(2, 1e10), np.full(2, 4e10)))
    result = solve_problem(problem)
    assert result.status == "optimal" and result.objective == pytest.approx(5e20, rel=1e-4)
    with pytest.raises(scip_gtri.InputError, match="SCIP takes for infinite"):
        solve(build(problem))


@settings(max_examples=25)
@example(147)  # products with coefficients of 1e-11 on a box of 1e6
@given(st.integers(0, 10**6))
def test_an_answer_survives_rescaling_shifting_permuting_and_negating(seed):
    problem, _ = random_problem(seed, 4, rows=seed % 3, integers=seed % 2 * 2, linear_rows=seed % 2)
    disguise = Disguise.random(problem, np.random.default_rng(seed))
    disguise = replace(disguise, weights=np.minimum(disguise.weights, 1e3))
    plain, disguised = solve_problem(problem), solve_problem(disguise.problem(problem), maximize=True)
    assert plain.status == disguised.status == "optimal"
    assert close(-disguised.objective / disguise.weights[0], plain.objective, 2.5e-4)


@pytest.mark.parametrize("how", ["problem", "solve", "install", "relaxator"])
@pytest.mark.parametrize(("lower", "upper", "integer"), [(3.0, 2.0, False), (0.2, 0.8, True)])
def test_bounds_that_leave_no_value(how, lower, upper, integer):
    box = Box(np.append(lower, np.zeros(8)), np.append(upper, np.ones(8)))
    problem = replace(generate.boxqp(9, 1.0, 1), box=box, integer=np.append(integer, np.zeros(8, bool)))
    model = build(problem)
    if how in ("problem", "solve"):
        assert (solve(model) if how == "solve" else solve_problem(problem)).status == "infeasible"
        return
    scip_gtri.install(model) if how == "install" else model.includeRelax(scip_gtri.SdpRelax())
    model.optimize()
    assert model.getStatus() == "infeasible"


def ring_cut(size):
    """A cut on a circulant graph, whose symmetry SCIP finds."""
    weights = sum(np.roll(np.eye(size), step, axis=1) for step in (1, 3, 4))
    cut = Terms.dense(2 * weights, -(weights + weights.T).sum(axis=1))
    return Qcqp.build(cut, [], Box(np.zeros(size), np.ones(size)), np.ones(size, bool))


class StopInTheRoot(pyscipopt.Eventhdlr):
    def eventinit(self):
        self.model.catchEvent(pyscipopt.SCIP_EVENTTYPE.FIRSTLPSOLVED, self)
        self.stops = 0

    def eventexec(self, event):
        if self.stops == 0:
            self.stops += 1
            self.model.setParam("limits/time", 0)


@pytest.mark.parametrize("how", ["separator", "cuts", "scip"])
def test_a_symmetric_solve_can_be_resumed(how):
    problem, stop = ring_cut(13), StopInTheRoot()
    model = build(problem)
    model.includeSepa(scip_gtri.GeneralTriangleSepa()) if how == "separator" else scip_gtri.install(model, method=how)
    model.includeEventhdlr(stop, "stop", "")
    model.optimize()
    assert model.getStatus() == "timelimit" and model.getParam("misc/usesymmetry") & 2 == 0
    model.setParam("limits/time", 100)
    model.optimize()
    assert close(model.getObjVal(), feasible_points(problem)[1].min())


def test_symmetry_is_not_used_beside_general_nonlinear_rows():
    values = []
    for kind in (scip_gtri.Model, pyscipopt.Model):
        model = empty(kind)
        x = [model.addVar(lb=-1, ub=1) for _ in range(3)]
        model.addCons(quicksum(abs(entry - 0.25) for entry in x) >= 1)
        minimise(model, quicksum(entry * entry for entry in x))
        scip_gtri.install(model) if kind is scip_gtri.Model else model.setParam("misc/usesymmetry", 0)
        model.optimize()
        assert model.getParam("misc/usesymmetry") == 0
        values.append(model.getObjVal())
    assert close(*values)


@needs_shared
def test_the_collected_faults():
    rows = csv.DictReader((SHARED / "faults" / "expected.tsv").read_text().splitlines(), delimiter="\t")
    for row in rows:
        result = solve(SHARED / "faults" / row["file"], time_limit=60)
        assert result.status == "optimal" and close(result.objective, float(row["expected"].partition(",")[0])), row
