"""Independent answers and small conveniences that the tests share."""

import itertools
import json
import re
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pyscipopt
import pytest

import scip_gtri
from scip_gtri.api.solving import Solve
from scip_gtri.formats.lp_writer import format_lp
from scip_gtri.problem.problem import Problem
from scip_gtri.problem.qcqp import ONE, Box, Qcqp, Row, Terms
from scip_gtri.scip.extraction import extract
from scip_gtri.search.original import Original

ROOT = Path(__file__).parent.parent
INSTANCES = ROOT / "instances"
SHARED = ROOT.parent / "shared"
COMMAND = [sys.executable, "-m", "scip_gtri"]

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the public instances in ../shared are absent")

SMALL_LP = """Maximize
 obj: 3 a - b + [ 2 a^2 - 6 a * b ] / 2
Subject To
 cap: a + 2 b <= 4
 ring: [ a^2 + b^2 ] <= 5
Bounds
 0 <= a <= 2
 -1 <= b <= 3
End
"""
SMALL_OPTIMUM = 17.0  # at a = 2, b = -1


def run(*arguments, **options):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=300, **options)


def run_example(code, tmp_path, monkeypatch, capfd):
    """A manual's example must print what its comments promise."""
    (tmp_path / "instances").symlink_to(INSTANCES)
    monkeypatch.chdir(tmp_path)
    exec(code, {})
    output, promised = capfd.readouterr().out, re.findall(r"# prints: (.*)", code)
    assert promised and all(text in output for text in promised), output


def wait_until(condition):
    """For something that another process does. It gives up before pytest's timeout, which would end the process."""
    never, deadline = threading.Event(), time.monotonic() + 200
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came to hold"
        never.wait(0.02)
    return value


def strict_json(text):
    def refuse(word):
        raise AssertionError(f"{word} is not JSON")

    return json.loads(text, parse_constant=refuse)


def close(value, expected, gap=1.2e-4):
    return abs(value - expected) <= gap * abs(expected) + 1e-5


def references(path):
    return {name: float(value) for _, name, value in map(str.split, path.read_text().splitlines())}


def random_problem(seed, size=4, rows=2, integers=0, equalities=0, linear_variables=0, linear_rows=0):
    """A QCQP on a shifted box, and a point that satisfies it."""
    random = np.random.default_rng(seed)
    total = size + linear_variables
    lower = random.integers(-3, 3, total).astype(float)
    box = Box(lower, lower + random.integers(1, 4, total))
    integer = np.arange(total) < integers
    point = random.uniform(*box)
    point[integer] = np.round(point[integer])

    def function(curved):
        quadratic = np.zeros((total, total))
        quadratic[:size, :size] = np.tril(random.normal(size=(size, size))) * curved
        linear = random.normal(size=total)
        return Terms.dense(quadratic, linear), point @ quadratic @ point + linear @ point

    constraints = []
    for kind in ["curved"] * rows + ["flat"] * linear_rows + ["equal"] * equalities:
        terms, value = function(kind == "curved")
        sides = [(-np.inf, value + random.random()), (value - random.random(), np.inf), (value - 1, value + 0.5)]
        constraints.append(Row(terms, *((value, value) if kind == "equal" else sides[random.integers(3)])))
    return Qcqp.build(function(True)[0], constraints, box, integer, random.normal()), point


def feasible_points(problem, box=None, steps=6):
    """The feasible points of a grid on the box, and their objective values."""
    box = box or problem.box
    axes = [
        np.arange(np.ceil(low), np.floor(high) + 1) if integer else np.linspace(low, high, steps)
        for low, high, integer in zip(*box, problem.integer, strict=True)
    ]
    points = np.array(list(itertools.product(*axes))).reshape(-1, problem.size)
    extended = np.column_stack([points, np.ones(len(points))])
    terms = extended[:, problem.left] * extended[:, problem.right] * problem.coef
    values = terms @ (problem.owner[:, None] == np.arange(problem.function_count))
    feasible = ((values >= problem.lhs) & (values <= problem.rhs)).all(axis=1)
    return points[feasible], values[feasible, 0] + problem.offset


def expression(terms, variables):
    return pyscipopt.quicksum(
        float(coef) * variables[i] * (1 if j == ONE else variables[j]) for i, j, coef in zip(*terms, strict=True)
    )


def build(problem, kind=scip_gtri.Model, maximize=False):
    """The problem as a user would write it, with a helper for the objective. Maximising negates the optimum."""
    model = kind()
    model.hideOutput()
    variables = [
        model.addVar(f"x{i}", "I" if integer else "C", max(lower, -1e20), min(upper, 1e20))
        for i, (lower, upper, integer) in enumerate(zip(*problem.box, problem.integer, strict=True))
    ]
    for row in range(1, problem.function_count):
        sides = [float(side) if np.isfinite(side) else None for side in (problem.lhs[row], problem.rhs[row])]
        model.addCons(pyscipopt.scip.ExprCons(expression(problem.terms(row), variables), *sides))
    helper, objective = model.addVar("t", lb=None), expression(problem.terms(0), variables)
    model.addCons(helper <= -objective if maximize else helper >= objective)
    model.setObjective(helper + (-1 if maximize else 1) * problem.offset, "maximize" if maximize else "minimize")
    return model


def plain_optimum(problem):
    model = build(problem, pyscipopt.Model)
    model.setParam("limits/gap", 1e-6)
    model.optimize()
    assert model.getStatus() in ("optimal", "gaplimit")
    return model.getObjVal()


def folded(model):
    """A SCIP model as arrays, with its objective quadratic again."""
    return Original(extract(model).qcqp).reduced.problem


def write(problem, path, maximize=False):
    path.write_text(format_lp(problem, [f"x{i}" for i in range(problem.size)], maximize))
    return path


def as_problem(qcqp, maximize=False):
    rows = [f"c{i}" for i in range(1, qcqp.function_count)]
    return Problem(qcqp, [f"x{i}" for i in range(qcqp.size)], rows, bool(maximize))


def solve_problem(qcqp, maximize=False, **options):
    """As from a file: in a model of our own."""
    return Solve(as_problem(qcqp, maximize), **options).run()


def empty(kind=scip_gtri.Model):
    model = kind()
    model.hideOutput()
    return model


def minimise(model, objective):
    model.addCons(objective <= model.addVar("t", lb=None, obj=1))
    return model


def linear_row(weights, lhs, rhs):
    return Row(Terms.dense(np.zeros((len(weights),) * 2), np.asarray(weights, float)), float(lhs), float(rhs))


def assignment_problem(count, seed):
    flows, distances = np.random.default_rng(seed).integers(0, 9, (2, count, count)) * (1.0 - np.eye(count))
    lines = np.vstack([np.repeat(np.eye(count), count, axis=1), np.tile(np.eye(count), count)])
    objective, size = Terms.dense(np.kron(flows, distances), np.zeros(count**2)), count**2
    rows = [linear_row(line, 1, 1) for line in lines]
    return Qcqp.build(objective, rows, Box(np.zeros(size), np.ones(size)), np.ones(size, bool))


def clique_on_simplex(size, seed):
    """Motzkin and Straus's problem, whose optimum is one over the size of the largest clique; and that size."""
    missing = np.tril(np.random.default_rng(seed).random((size, size)) < 0.45, -1) * 1.0
    subsets = np.array(list(itertools.product((0, 1), repeat=size)))
    clique = subsets[((subsets @ missing) * subsets).sum(axis=1) == 0].sum(axis=1).max()
    objective = Terms.dense(np.eye(size) + 2 * missing, np.zeros(size))
    return Qcqp.build(objective, [linear_row(np.ones(size), 1, 1)], Box(np.zeros(size), np.ones(size))), clique
