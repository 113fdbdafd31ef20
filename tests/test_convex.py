"""Convex models: what is recognised, the certificate, and the answers beside independent ones."""

import itertools
import logging
import subprocess
import sys
import tracemalloc
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pyscipopt
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from pyscipopt import quicksum

import scip_gtri
from scip_gtri.problem.feasibility import with_tolerances
from scip_gtri.problem.qcqp import Box, Qcqp, Terms
from scip_gtri.problem.spectra import spectra
from scip_gtri.relaxation.convex import continuous, solvers
from scip_gtri.relaxation.convex.certificate import Certifier
from scip_gtri.relaxation.convex.form import convex_form
from scip_gtri.relaxation.convex.switches import switches_of, with_larger_diagonal
from scip_gtri.relaxation.sdp import Allowance
from tests import convex_models, masquerade
from tests.support import ROOT, as_problem, build, close, empty, feasible_points, linear_row, solve_problem
from tests.test_ordinary_models import lp, saved


@pytest.fixture
def log(caplog):
    with caplog.at_level(logging.INFO, "scip_gtri"):
        yield caplog


@pytest.mark.parametrize("first", range(0, 160, 20))
def test_the_method_alone_finds_each_known_optimum_under_the_watch(first):
    methods = []
    for seed in range(first, first + 20):
        known, route = convex_models.convex(seed), ("file", "file", "model", "install")[seed % 4]
        result, last = masquerade.answer(known, route, seed % 3 == 0, method="convex", node_limit=2000)
        assert masquerade.fault_of(known, result, last, seed % 3 == 0) == "", seed
        assert result.status == ("infeasible" if known.point is None else "optimal"), seed
        methods.append(result.method)
    assert methods.count("convex") >= 14  # `install` gives no method here


FREE = "x free; y free"
RECOGNISED = {
    "free variables": (lp("- 4 x + y + [ 4 x^2 + 2 x * y + 6 y^2 ] / 2", bounds=FREE), -54 / 23),
    "a singular square": (lp("- 2 x + 2 y + [ 2 x^2 - 4 x * y + 2 y^2 ] / 2", bounds=FREE), -1),
    "the same in a far box": (
        lp("- 2 x + 2 y + [ 2 x^2 - 4 x * y + 2 y^2 ] / 2", bounds="-1e9 <= x <= 1e9; -1e9 <= y <= 1e9"),
        -1,
    ),
    "an epigraph with a bound": (lp("t", "- t - 2 x + [ x^2 + y^2 ] <= -3; x + y >= 3", FREE), 4),
    "an equality that names the objective": (lp("t", "- t + [ x^2 + y^2 ] = 0; x + y >= 2", FREE), 2),
    "an equality that names a limited risk": (lp("- x - y", "- t + [ x^2 + y^2 ] = 0; 2 t <= 4", FREE), -2),
    "a disc": (lp("x + y", "[ - x^2 - y^2 ] >= -8", FREE), -4),
    "a cone": (lp("t", "[ x^2 + y^2 - t^2 ] <= 0; 3 x + 4 y = 25", FREE), 5),
    "its lower half": (lp("- t", "[ x^2 + y^2 - t^2 ] <= 0; 3 x + 4 y = 25", f"{FREE}; -inf <= t <= 0"), 5),
    "a shifted cone whose half a row chooses": (lp("t", "- 2 t + [ x^2 - t^2 ] <= 1; t >= -1; x >= 3", "t free"), 2),
    "a rotated cone": (lp("a + b", "[ x^2 - a * b ] <= 0; x >= 3"), 6),
    "a hyperbola": (lp("a + 4 b", "[ a * b ] >= 4"), 8),
    "a queue": (lp("q - 4 u", "[ u * q + u * b - q * b ] <= 0; u - b <= 0", "b <= 1"), -1),
    "an optimum of zero under terms of 1e10": (lp("t", "t + 200000 x + [ - x^2 ] = 1e10", "t free"), 0),
    "a row on fixed variables whose side is noise": (lp("[ 2 x^2 ] / 2", "a + b = -2e-16; x >= 1", "a = 0; b = 0"), 1),
}


@pytest.mark.parametrize("name", RECOGNISED)
def test_what_is_recognised(name, tmp_path):
    text, optimum = RECOGNISED[name]
    result = scip_gtri.solve(saved(text, tmp_path))
    assert (result.status, result.method) == ("optimal", "convex") and close(result.objective, optimum)


NOT_CONVEX = {
    "both halves of a cone": (lp("t", "[ x^2 - t^2 ] <= 0; x >= 1", "-5 <= t <= 9"), -5),
    "both branches of a hyperbola": (lp("a + b", "[ a * b ] >= 1", "-2 <= a <= 2; -2 <= b <= 2"), -4),
    "a queue without its row": (lp("q + 9 b - u", "[ u * q + u * b - q * b ] <= 0", "b <= 1; u <= 7"), -7),
    "an equality that is pushed the other way": (lp("- t", "- t + [ x^2 ] = 0", "-1 <= x <= 2"), -4),
    "a named square with a least value": (lp("x + t", "- t + [ x^2 ] = 0", "-3 <= x <= 3; t >= 4"), 2),
}


@pytest.mark.parametrize("name", NOT_CONVEX)
def test_what_only_looks_convex(name, tmp_path):
    text, optimum = NOT_CONVEX[name]
    result = scip_gtri.solve(saved(text, tmp_path), method="convex")
    assert result.status == "optimal" and result.method != "convex" and close(result.objective, optimum)


def test_scip_gets_the_cones_that_it_would_not_recognise(log, tmp_path):
    text = lp("q - 4 u + 0.5 b", "[ u * q + u * b - q * b ] <= 0; u - b <= 0", kinds="Binary\n b")
    result = scip_gtri.solve(saved(text, tmp_path), method="scip")
    assert "1 rows are written as cones" in log.text and result.status == "optimal" and close(result.objective, -0.5)


FAINT = {
    "to a far bound": (lp("- 2e-9 y + [ 2 x^2 ] / 2", bounds="x free; y <= 1e9"), -2),
    "through rows": (lp("- 2e-9 y + [ 2 x^2 ] / 2", "y - z <= 0; z + w <= 1e9; w - x >= 0", "x free; w free"), -2),
    "between two large ones": (lp("y - 1.00000001 z + [ 2 x^2 ] / 2", "y - z >= 0", "z <= 1e9"), -10),
    "along a valley": (lp("- 0.002 x + [ 2000000.000002 x^2 - 4e6 x * y + 2e6 y^2 ] / 2", bounds=FREE), -1),
}


@pytest.mark.parametrize("name", FAINT)
def test_a_tiny_slope_is_not_taken_for_zero(name, tmp_path):
    text, optimum = FAINT[name]
    result = scip_gtri.solve(saved(text, tmp_path), node_limit=200)
    assert result.bound is None or result.bound <= optimum + 1e-3
    assert result.status != "optimal" or close(result.objective, optimum, 1e-3)


@pytest.mark.parametrize(
    ("text", "status"),
    [
        (lp("[ 2 x^2 ] / 2", "x + y >= 3; x + y + z <= 1", FREE), "infeasible"),
        (lp("x", "[ x^2 + y^2 ] <= 1; x + y >= 2", FREE), "infeasible"),
        (lp("- y + [ 2 x^2 ] / 2", "x - y <= 1", FREE), "unbounded"),
        (lp("- 1e-8 y + [ 2 x^2 ] / 2", bounds=FREE), "unbounded"),
        (lp("[ 2 x^2 ] / 2", "x + y >= 1; x + y <= 0.9999998", FREE), "optimal"),
    ],
)
def test_verdicts_without_an_optimum_come_from_certificates(text, status, tmp_path):
    result = scip_gtri.solve(saved(text, tmp_path), time_limit=20)
    assert result.status == status and (status == "unbounded" or result.method == "convex")


def test_the_log_says_when_the_bound_rests_on_a_tolerance(log, tmp_path):
    scip_gtri.solve(saved(RECOGNISED["free variables"][0], tmp_path))
    assert "negligible" not in log.text
    scip_gtri.solve(saved(RECOGNISED["a singular square"][0], tmp_path))
    assert "negligible" in log.text


@given(st.integers(0, 10**6), st.sampled_from([2, 50]))
def test_curvature_and_factors_of_any_form(seed, max_order):
    random, size = np.random.default_rng(seed), 9
    factor = random.normal(size=(int(random.integers(2, 12)), size)) * (random.random(size) < 0.8)
    matrix = (factor := factor * (random.random(factor.shape) < 0.4) * 10.0 ** random.integers(-3, 4, size)).T @ factor
    if not len((terms := Terms.dense(matrix, np.zeros(size))).coef):
        return
    found, root = spectra(np.zeros(len(terms.coef), int), *terms, size, max_order, True), np.sqrt(matrix.diagonal())
    number, place, value = found.entries
    rebuilt, held = np.zeros((len(found.eigenvalue), size)), np.ix_(found.variable, found.variable)
    rebuilt[number, found.variable[place]] = value
    assert (np.abs(rebuilt.T @ rebuilt - matrix) <= 1e-8 * np.outer(root, root)).all()
    rest = (matrix[held] - np.diag(found.curvature)) / np.outer(root, root)[held]
    assert np.linalg.eigvalsh(rest)[0] >= -1e-14 and found.least.min() > -1e-8


@given(st.integers(0, 10**6), st.booleans())
def test_the_certificate_and_its_fixing_hold_for_any_multipliers(seed, with_switches):
    random = np.random.default_rng(seed)
    problem = convex_models.portfolio(random, 3) if with_switches else convex_models.lattice(random).problem
    if random.random() < 0.5:  # rounded data
        problem = replace(
            problem, coef=problem.coef * (1 + 2e-6 * random.normal(size=len(problem.coef)) * (problem.owner == 0))
        )
    (points, values), form = feasible_points(problem, steps=9), convex_form(with_tolerances(problem))
    form = with_larger_diagonal(form, switches := switches_of(form))
    assert len(switches.binaries) == 3 * with_switches
    best = solvers.solve(form.conic, problem.box, solvers.by_clarabel, lambda: False, np.zeros(len(form.functions)))
    noise, certifier = random.choice([0, 0.01, 3]), Certifier(form, switches)
    multipliers = best.multipliers + noise * random.normal(size=len(best.multipliers))
    if len(values):
        assert certifier.emptiness(multipliers, problem.box).bound <= 0
        point = problem.box.clip(best.x + noise * random.normal(size=problem.size))
        certified, cutoff = certifier.bound(point, multipliers, problem.box, Allowance(), 0.0), values.min() + 3
        kept, good = certifier.improving(certified, problem.box, cutoff), points[values < cutoff]
        assert -np.inf < certified.bound <= values.min() and (kept.lower <= good).all() and (good <= kept.upper).all()


def test_a_solver_that_lies_is_not_believed(monkeypatch, log):
    def lie(program, stopped):
        answer = solvers.by_clarabel(program, stopped)
        return answer._replace(x=0 * answer.x, multipliers=0 * answer.multipliers)

    options = {"P": [[4, 1], [1, 2]], "q": [1, 1], "A": [1, 1], "b": 1, "lb": 0}
    monkeypatch.setattr(continuous, "by_clarabel", lie)
    result = scip_gtri.solve_qp(**options)
    assert (result.status, result.method) == ("optimal", "convex") and close(result.objective, 1.875)
    monkeypatch.setattr(continuous, "by_piqp", lambda *given: lie(*given)._replace(claim=solvers.Claim.INFEASIBLE))
    result = scip_gtri.solve_qp(**options)
    assert (result.status, result.method) == ("optimal", "scip") and close(result.objective, 1.875)


def test_rounded_data_are_paid_for():
    matrix = np.round(convex_models.gram(np.random.default_rng(2), 2, 5) / 7, 5)
    assert -1e-4 < np.linalg.eigvalsh(matrix)[0] < -1e-7
    objective, box = Terms.dense(matrix, np.array([3.0, -1, 0, 2, -2])), Box(np.full(5, -3.0), np.full(5, 3.0))
    problem = Qcqp.build(objective, [linear_row(np.ones(5), 2, 2)], box, np.ones(5, bool))
    result = solve_problem(problem, method="convex")
    assert result.method == "convex" and close(result.objective, feasible_points(problem)[1].min())
    assert convex_form(replace(problem, box=Box(np.full(5, -np.inf), np.full(5, np.inf)))) is None


def test_free_integers_get_their_box_from_a_solution():
    random = np.random.default_rng(3)
    design, data = random.integers(-5, 6, (7, 4)).astype(float), random.integers(-400, 400, 7).astype(float)
    objective, free = Terms.dense(design.T @ design, -2 * data @ design), Box(np.full(4, -np.inf), np.full(4, np.inf))
    problem = Qcqp.build(objective, [], free, np.ones(4, bool))
    centre = np.round(np.linalg.lstsq(design, data)[0])
    result = solve_problem(problem, gap=0)
    assert (result.status, result.method) == ("optimal", "convex")
    assert result.objective == feasible_points(problem, Box(centre - 5, centre + 5))[1].min()


def test_least_squares_in_binaries_go_to_the_sdp_even_when_written_with_residuals():
    design, size = np.random.default_rng(0).integers(-9, 10, (12, 12)), 12
    rows = [linear_row(np.append(design[k], -np.eye(size)[k]), k, k) for k in range(size)]
    is_binary = np.arange(2 * size) < size
    box = Box(np.where(is_binary, 0.0, -np.inf), np.where(is_binary, 1.0, np.inf))
    problem = Qcqp.build(Terms.dense(np.diag(~is_binary * 1.0), np.zeros(2 * size)), rows, box, is_binary)
    result = solve_problem(problem)
    assert result.method == "sdp" and close(result.objective, solve_problem(problem, method="convex").objective)


def sparse_portfolio(assets, seed=0):
    random = np.random.default_rng(seed)
    return convex_models.gram(random, 3, assets) + np.diag(random.uniform(20, 60, assets)), random.uniform(0, 9, assets)


def test_the_root_bound_is_that_of_the_perspective():
    """With 40 assets, so that switches enter by their reduced costs."""
    (risk, gain), size = sparse_portfolio(40), 40
    x, z, s = cp.Variable(size, nonneg=True), cp.Variable(size), cp.Variable(size)
    diagonal = np.linalg.eigvalsh(risk / np.sqrt(np.outer(*[risk.diagonal()] * 2)))[0] * risk.diagonal()
    rows = [cp.sum(x) == 1, x <= z, z <= 1, cp.sum(z) <= 4, cp.SOC(s + z, cp.vstack([2 * x, s - z]))]
    objective = cp.quad_form(x, cp.psd_wrap(risk - np.diag(diagonal))) + diagonal @ s - gain @ x
    uniform = cp.Problem(cp.Minimize(objective), rows).solve(cp.CLARABEL)
    unit = np.eye(2 * size)
    rows = [linear_row(unit[:size].sum(axis=0), 1, 1), linear_row(unit[size:].sum(axis=0), 0, 4)]
    rows += [linear_row(unit[k] - unit[size + k], -np.inf, 0) for k in range(size)]
    objective = Terms.dense(np.pad(risk, (0, size)), np.pad(-gain, (0, size)))
    problem = Qcqp.build(objective, rows, Box(np.zeros(2 * size), np.ones(2 * size)), np.arange(2 * size) >= size)
    result = solve_problem(problem)
    assert (result.status, result.method) == ("optimal", "convex") and uniform < result.root_bound <= result.objective


@pytest.mark.parametrize("route", ["solve", "install"])
def test_semicontinuous_variables_are_switches(route, tmp_path):
    (risk, gain), size = sparse_portfolio(7, 1), 7
    products = " ".join(f"{2 * risk[i, j] * (1 + (i != j)):+} x{i} * x{j}" for i in range(size) for j in range(i + 1))
    names = [f"x{i}" for i in range(size)]
    objective = (
        " ".join(f"{-value:+} {name}" for value, name in zip(gain, names, strict=True)) + f" + [ {products} ] / 2"
    )
    bounds = ";".join(f"0.3 <= {name} <= 0.6" for name in names)
    path = saved(lp(objective, " + ".join(names) + " = 1", bounds, "Semi-Continuous\n " + " ".join(names)), tmp_path)
    best = np.inf
    for chosen in map(list, itertools.chain(*(itertools.combinations(range(size), count) for count in (2, 3)))):
        x = cp.Variable(len(chosen))
        value = cp.quad_form(x, risk[np.ix_(chosen, chosen)]) - gain[chosen] @ x
        best = min(best, cp.Problem(cp.Minimize(value), [cp.sum(x) == 1, x >= 0.3, x <= 0.6]).solve(cp.CLARABEL))
    if route == "solve":
        method, value = (result := scip_gtri.solve(path)).method, result.objective
        assert result.status == "optimal" and all(v == 0 or v >= 0.3 for v in result.x)
    else:
        (model := scip_gtri.read(path)).hideOutput()
        plugins = scip_gtri.install(model)
        model.optimize()
        method, value = plugins.method, model.getObjVal()
        assert model.getStatus() in ("optimal", "gaplimit") and model.checkSol(model.getBestSol(), original=True)
    assert method == "convex" and close(value, best)


def test_install_solves_least_squares_in_free_variables():
    model, random = empty(pyscipopt.Model), np.random.default_rng(0)
    design, data = random.normal(size=(9, 3)), random.normal(size=9)
    x, t = [model.addVar(lb=None) for _ in range(3)], model.addVar(obj=1)
    residuals = (quicksum(a * v for a, v in zip(row, x, strict=True)) - b for row, b in zip(design, data, strict=True))
    model.addCons(quicksum(residual**2 for residual in residuals) <= t)
    plugins = scip_gtri.install(model)
    model.optimize()
    assert plugins.method == "convex" and close(model.getObjVal(), np.linalg.lstsq(design, data)[1][0])


def test_an_epigraph_variable_with_a_far_bound_does_not_hide_a_convex_part(tmp_path):
    text = lp("t", "- t + 2 x + [ x^2 + y^2 - x * y + 4 x * z ] <= 0", f"{FREE}; z <= 1; t >= -1e9")
    result = scip_gtri.solve(saved(text, tmp_path), node_limit=2000)
    assert result.status == "optimal" and close(result.objective, -12)


def test_the_tree_resumes_from_a_checkpoint(tmp_path, log):
    problem = convex_models.portfolio(np.random.default_rng(5), 14)
    options = {"method": "convex", "checkpoint": tmp_path / "state", "settings": {"heuristics/gtri/effort": 0}}
    assert scip_gtri.solve(as_problem(problem), node_limit=2, **options).status == "nodelimit"
    result = scip_gtri.solve(as_problem(problem), **options)
    assert "Resuming with" in log.text and close(
        result.objective, scip_gtri.solve(build(problem), method="scip").objective
    )


def test_a_small_qp_loads_no_kernel():
    script = """
import sys, scip_gtri
for integer in (None, [True, False]):
    print(scip_gtri.solve_qp([[4, 1], [1, 2]], [1, -3], A=[1, 1], b=1.5, integer=integer).method)
print("numba" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert done.stdout.split() == ["convex", "convex", "False"], done.stderr


def test_memory_follows_the_nonzeros():
    def peak(size):
        second = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(size - 2, size))
        hessian, data = 50 * second.T @ second + scipy.sparse.eye_array(size), np.sin(np.arange(size) / 50)
        tracemalloc.start()
        result = scip_gtri.solve_qp(hessian, -data, lb=-0.5)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert (result.status, result.method) == ("optimal", "convex")
        return most

    peak(400)  # loads the code
    assert peak(20_000) < 12 * peak(2000)
