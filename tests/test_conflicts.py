"""A conflict is infeasible, and has a solution without any one of its members; plain SCIP says so."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pyscipopt
import pytest

import scip_gtri
from scip_gtri import InputError
from scip_gtri.problem.qcqp import Box
from tests.support import INSTANCES, as_problem, build, empty, random_problem, run, strict_json

PLANTED = """Minimize
 obj: x + w
Subject To
 product: [ x * y ] >= 0.8
 spare: x + w <= 7
 budget: x + y <= 1.5
Bounds
 0 <= x <= 1
 -5 <= y <= 1
End
"""


def is_feasible_for_scip(problem, members):
    rows = np.array([True] + [f"c{k}" in members for k in range(1, problem.function_count)])
    held = [[(f"x{i}", side) in members for i in range(problem.size)] for side in ("lower", "upper")]
    part = replace(problem.select(rows), box=Box(*np.where(held, problem.box, [[-1e3], [1e3]])))
    model = build(part.with_terms(part.owner, part.left, part.right, part.coef * (part.owner > 0)), pyscipopt.Model)
    model.optimize()
    return model.getStatus() == "optimal"


@pytest.mark.parametrize("seed", range(4))
def test_no_member_can_be_spared(seed):
    problem = random_problem(seed, 3, rows=2, integers=seed % 2, linear_rows=4)[0]
    problem = replace(problem, lhs=problem.lhs + 4 * (seed < 2), rhs=np.maximum(problem.rhs - 4, problem.lhs + 4))
    conflict = scip_gtri.iis(as_problem(problem))
    members = {*conflict.rows, *((bound.variable, bound.side) for bound in conflict.bounds)}
    assert (conflict.status, conflict.irreducible) == ("infeasible", True)
    assert not is_feasible_for_scip(problem, members)
    assert all(is_feasible_for_scip(problem, members - {member}) for member in members)


def test_the_command(tmp_path):
    (path := tmp_path / "model.lp").write_text(PLANTED)
    answer = strict_json((done := run("iis", path, "--json")).stdout)
    assert (answer["rows"], answer["irreducible"]) == (["product", "budget"], True) and "are left" in done.stderr
    assert answer["bounds"] == [{"variable": "x", "side": "lower", "value": 0}]
    assert "bound        x >= 0" in run("iis", path, "--quiet").stdout


def test_a_feasible_model_crossed_bounds_and_no_time(tmp_path):
    feasible = scip_gtri.iis(INSTANCES / "unitbox_25.lp")
    assert (feasible.status, feasible.rows, feasible.irreducible) == ("feasible", [], False)
    (path := tmp_path / "model.lp").write_text("Minimize\n x\nSubject To\n c: x + y >= 1\nBounds\n 2 <= x <= 1\nEnd\n")
    crossed = scip_gtri.iis(path)
    assert (crossed.rows, crossed.bounds) == ([], [("x", "lower", 2), ("x", "upper", 1)])
    path.write_text(PLANTED)
    assert not scip_gtri.iis(path, time_limit=0).irreducible
    with pytest.raises(InputError, match="not list"):
        scip_gtri.iis([1])


def test_constraints_that_only_scip_knows_are_members_too(tmp_path):
    model = empty()
    x, y, z = (model.addVar(name, ub=3) for name in "xyz")
    model.addConsSOS1([x, y], name="either")
    model.addCons(pyscipopt.exp(x) >= 2, name="growth")
    model.addCons(z + x <= 5, name="spare")
    model.addCons(y >= 1, name="need")
    conflict = scip_gtri.iis(model)
    assert (conflict.rows, conflict.bounds, len(model.getConss())) == (["either", "growth", "need"], [], 4)
    text = "Minimize\n x\nSubject To\n a: x >= 1\n b: y >= 1\n c: x <= 9\nSOS\n s: S1:: x:1 y:2\nEnd\n"
    (path := tmp_path / "model.lp").write_text(text)
    assert scip_gtri.iis(path).rows == ["a", "b", "s"]


AFTER_INSTALL = """
import numpy as np, pyscipopt, scip_gtri
model, weights = pyscipopt.Model(), np.random.default_rng(0).integers(-50, 50, (10, 10)).tolist()
model.hideOutput()
x, value = [model.addVar(ub=1) for _ in range(10)], model.addVar(lb=None, obj=1)
model.addCons(value >= pyscipopt.quicksum(weights[i][j] * x[i] * x[j] for i in range(10) for j in range(i + 1)))
model.addCons(x[0] * x[1] >= 0.8, name="product")
model.addCons(x[0] + x[1] <= 1.5, name="budget")
scip_gtri.install(model)
model.optimize()
print(sorted(row.name for row in model.generateIIS().getSubscip().getConss()))
"""


def test_scips_own_finder_works_after_install():
    done = subprocess.run([sys.executable, "-c", AFTER_INSTALL], capture_output=True, text=True, timeout=120)
    assert "['budget', 'product']" in done.stdout, done.stderr
