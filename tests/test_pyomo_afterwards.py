"""Pyomo's and AMPL's conventions for dual values, several solutions, conflicts, logs and other functions."""

import math
import os
import sys
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.util import NoSolutionError

import scip_gtri.pyomo
from tests.support import run


@pytest.fixture(params=["scip_gtri", "asl:scip-gtri"])
def solver(request, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    return pyo.SolverFactory(request.param)


def linear(sense):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, 4))
    m.most, m.range = pyo.Constraint(expr=m.x[0] + 2 * m.x[1] <= 7), pyo.Constraint(expr=(1, m.x[2] - m.x[1], 2))
    m.single, m.equal = pyo.Constraint(expr=-m.x[0] >= -3), pyo.Constraint(expr=m.x[3] + m.x[2] == 2.5 + m.x[1])
    m.goal = pyo.Objective(expr=sense * (-5 * m.x[0] - 4 * m.x[1] + m.x[2] + 3 * m.x[3]), sense=sense)
    m.dual, m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.x[2].setub(9)
    m.y = pyo.Var(bounds=(1, 2))
    m.goal.expr += sense * 2 * m.y
    return m


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_duals_are_those_of_highs(solver, sense):
    ours, theirs = linear(sense), linear(sense)
    solver.solve(ours)
    SolverFactory("highs").solve(theirs)
    for name in ("most", "range", "single", "equal"):
        assert ours.dual[ours.component(name)] == pytest.approx(theirs.dual[theirs.component(name)]) != 0
    if solver.name == "scip_gtri":
        assert ours.rc[ours.y] == theirs.rc[theirs.y] and ours.rc[ours.x[0]] == 0


def test_other_functions_go_to_scip_and_have_duals(solver):
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(bounds=(0.5, 9)), pyo.Var(bounds=(0.5, 9)), pyo.Var(bounds=(-3, 3))
    m.budget, m.cube = pyo.Constraint(expr=m.x + m.y <= 6), pyo.Constraint(expr=m.z**3 + 1 <= 9)
    m.loose = pyo.Constraint(expr=pyo.sqrt(m.x) + abs(m.z) + m.x / m.y + pyo.exp(-m.y) + 2**m.z <= 50)
    m.goal = pyo.Objective(expr=pyo.log(m.x) + 2 * pyo.log(m.y) + m.z, sense=pyo.maximize)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solver.solve(m)
    assert m.goal() == pytest.approx(math.log(32) + 2, rel=1e-4)
    assert [m.dual[row] for row in (m.budget, m.cube, m.loose)] == pytest.approx([0.5, 1 / 12, 0], rel=1e-3)


def knapsack():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), within=pyo.Binary)
    m.room = pyo.Constraint(expr=sum(m.x.values()) <= 2)
    m.goal = pyo.Objective(expr=m.x[0] + 2 * m.x[1] + 4 * m.x[2] - 3.5 * m.x[1] * m.x[2], sense=pyo.maximize)
    return m


def test_several_solutions_a_logfile_and_counts(tmp_path):
    m, values = knapsack(), []
    loader = SolverFactory("scip_gtri").solve(m, solver_options={"solutions": 3}).solution_loader
    for number in loader.get_solution_ids():
        with loader.solution(number) as one:
            one.load_vars()
        values.append(m.goal())
    assert values == [5, 4, 3]
    results = pyo.SolverFactory("scip_gtri").solve(m, logfile=str(tmp_path / "log"))
    assert (results.problem.number_of_variables, results.problem.number_of_constraints) == (3, 1)
    assert "status     optimal" in (tmp_path / "log").read_text()


def test_no_objective_no_solution_and_the_conflict():
    m = knapsack()
    m.goal.deactivate()
    assert SolverFactory("scip_gtri").solve(m).incumbent_objective is None
    m.all = pyo.Constraint(range(3), rule=lambda m, i: m.x[i] >= 1)
    with pytest.raises(NoSolutionError):
        SolverFactory("scip_gtri").solve(m, raise_exception_on_nonoptimal_result=False)
    assert scip_gtri.iis(m).rows == ["room", "all[0]", "all[1]", "all[2]"]


def answered(model, folder, *options):
    model.write(str(folder / "m.nl"))
    done = run(folder / "m", "-AMPL", *options)
    assert done.returncode == 0, done.stderr
    return (folder / "m.sol").read_text(), done.stdout


def test_ampls_pool_start_and_conflict(tmp_path):
    m = knapsack()
    m.x[1] = 1
    text, log = answered(m, tmp_path, "solutions=2", f"solutionstub={tmp_path / 'best'}", "warmstart=1")
    assert "nsol\n0 2\n" in text and "objective 4;" in (tmp_path / "best2.sol").read_text()
    assert "The starting solution is completed, with the objective 3" in log
    m.goal.deactivate()
    m.much = pyo.Constraint(expr=m.x[0] + m.x[1] >= 2.5)
    text, _ = answered(m, tmp_path, "iisfind=1")
    assert "objno 0 200" in text and "member\n0 3\n1 3\n" in text and text.count("member\n1 4\n") == 1
