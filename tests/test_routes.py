"""The same models give the same answers through arrays, Pyomo, CVXPY, dimod and AMPL's protocol."""

import functools
import itertools
import re
import runpy
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pyscipopt
import pytest

from tests import routes
from tests.routes import Case
from tests.support import ROOT, close


def seeded(seed, size, integer, **changes):
    random = np.random.default_rng(seed)
    P, Q = random.integers(-5, 6, (2, size, size)).astype(float)
    q, c = random.integers(-5, 6, (2, size)).astype(float)
    lb = random.integers(-2, 1, size).astype(float)
    case = Case(P, q, lb, lb + 3, np.resize(integer, size), [(Q, c, 2.0)], np.ones((1, size)), np.array([1.0]))
    return replace(case, **changes)


RAY = Case(np.array([[0, 2.0], [0, 0]]), np.ones(2), np.zeros(2), np.full(2, np.inf), np.ones(2, bool), maximize=True)
BINARY = {"lb": np.zeros(14), "ub": np.ones(14), "rows": [], "A": None, "b": None}
CASES = {
    "continuous": (seeded(1, 4, False), "optimal"),
    "mixed": (seeded(2, 5, [False, True]), "optimal"),
    "integer": (seeded(3, 5, True), "optimal"),
    "maximised with a constant": (seeded(4, 5, True, maximize=True, constant=-17.5), "optimal"),
    "infeasible": (seeded(5, 3, True, rows=[(2 * np.eye(3), np.zeros(3), 0.5)]), "infeasible"),
    "unbounded": (RAY, "unbounded"),
    "limit": (seeded(6, 14, True, **BINARY), "limit"),
}
WEAK = "gtri/method = scip\nseparating/maxroundsroot = 0\nseparating/gtri/freq = -1\npresolving/maxrestarts = 0\n"
"""Settings under which one node leaves a gap."""
ROUTES = ["arrays", "sparse_arrays", "pyomo", "cvxpy", "dimod", "ampl"]


def plain_scip(case, extra=lambda model, x: None):
    model = pyscipopt.Model()
    model.hideOutput()
    kinds = zip(case.lb, case.ub, case.integer, strict=True)
    x = np.array([model.addVar(lb=lb, ub=ub, vtype="I" if whole else "C") for lb, ub, whole in kinds])
    for Q, c, side in case.rows:
        model.addCons(x @ Q @ x / 2 + c @ x <= side)
    for a, side in case.equalities():
        model.addCons(a @ x == side)
    extra(model, x)
    model.addCons((value := model.addVar(lb=None)) == case.value(x))
    model.setObjective(value, "maximize" if case.maximize else "minimize")
    model.optimize()
    return model.getObjVal()


@functools.cache
def optimum(name):
    case = CASES[name][0]
    if not case.integer.all():
        return plain_scip(case)
    points = np.array(list(itertools.product(*map(np.arange, case.lb, case.ub + 1))))
    return (max if case.maximize else min)(case.value(x) for x in points if case.holds(x))


@pytest.fixture(scope="module")
def ampl(tmp_path_factory):
    return routes.ampl_solver(tmp_path_factory.mktemp("ampl"))


@pytest.mark.parametrize(
    ("name", "route"),
    [(name, route) for name in CASES for route in ROUTES if route != "dimod" or CASES[name][0].integer.all()],
)
def test_every_route_gives_the_answer(name, route, ampl, tmp_path):
    case, status = CASES[name]
    if status == "limit":
        (tmp_path / "weak.set").write_text(WEAK)
        case = replace(case, options={"node_limit": 1, "settings": str(tmp_path / "weak.set")})
    answer = routes.by_ampl(case, ampl) if route == "ampl" else getattr(routes, f"by_{route}")(case)
    assert answer.status == status
    if status in ("infeasible", "unbounded"):
        assert answer.x is None and answer.bound is None
        return
    sense, best = -1 if case.maximize else 1, optimum(name)
    assert case.holds(answer.x) and sense * answer.bound <= sense * best + 1e-4
    if status == "optimal":
        assert close(case.value(answer.x), best) and close(answer.bound, best)
    else:
        assert answer.bound < case.value(answer.x) - 0.5


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_the_max_cut_example():
    found = example("max_cut")
    sides = (np.arange(2**15)[:, None] >> np.arange(16)) & 1
    cuts = np.sort(((sides @ found["weights"]) * (1 - sides)).sum(axis=1))[::-1]
    assert [one.objective for one in found["result"].solutions] == cuts[:5].tolist()


def test_the_portfolio_example(capsys):
    found = example("portfolio")
    covariance, size = found["covariance"], found["count"]
    assert np.linalg.eigvalsh(covariance)[0] < 0
    rows = [(0 * covariance, -found["returns"], -10.0)]  # the turnover does not bind here
    case = Case(2 * covariance, np.zeros(size), np.zeros(size), np.full(size, 0.45), np.zeros(size, bool), rows)
    case = replace(case, A=np.ones((1, size)), b=np.ones(1))
    assert close(found["frontier"][10], plain_scip(case, lambda model, x: model.addConsCardinality(list(x), 3)))
    assert re.search("largest share binds.*turnover binds.*return binds.*out of reach", capsys.readouterr().out, re.S)


def test_the_pooling_example(capsys):
    example("pooling")
    output = capsys.readouterr().out
    assert "optimal: profit 400.0" in output  # Haverly's published optimum
    assert "demand earns 2.00" in output  # each of the 200 units earns the same


def test_the_tools_are_loaded_only_on_request_and_named_when_missing():
    script = """
import sys, importlib, scip_gtri
print([name for name in ("pyomo", "cvxpy", "dimod", "scipy", "numba") if name in sys.modules])
for tool in ("pyomo", "cvxpy", "dimod"):
    sys.modules[tool] = None
    try:
        importlib.import_module("scip_gtri." + tool)
    except ImportError as error:
        print(error)
"""
    lines = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.splitlines()
    assert lines[0] == "[]"
    assert all(f"extra [{tool}]" in line for tool, line in zip(("pyomo", "cvxpy", "dimod"), lines[1:], strict=True))
