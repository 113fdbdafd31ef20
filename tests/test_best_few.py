"""The best few solutions against enumeration; starts that need mending; and the callback."""

import itertools
import re
from dataclasses import replace

import numpy as np
import pytest

import scip_gtri
from scip_gtri import InputError, InputWarning
from scip_gtri.problem import generate
from scip_gtri.problem.qcqp import Box
from tests import graphs, sparse_models
from tests.support import (
    INSTANCES,
    as_problem,
    assignment_problem,
    build,
    close,
    empty,
    feasible_points,
    plain_optimum,
    random_problem,
    run,
    strict_json,
    write,
)

INTEGER_MODELS = {
    "a cut, with its mirror images": graphs.torus(3, 4, 0),
    "a graph that reductions shrink": graphs.sparse(4, 11),
    "general integers under rows": random_problem(3, 4, rows=2, integers=4)[0],
    "an assignment": assignment_problem(3, 0),
}


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize("name", INTEGER_MODELS)
def test_they_are_the_best_by_enumeration(name, in_place):
    problem = INTEGER_MODELS[name]
    source = build(problem, maximize=True) if in_place else as_problem(problem, maximize=True)
    result, expected = scip_gtri.solve(source, solutions=8, gap=0), np.sort(feasible_points(problem)[1])[:8]
    points = [found.solution[[f"x{i}" for i in range(problem.size)]] for found in result.solutions]
    assert result.status == "optimal" and result.solutions[0].solution == result.solution
    assert [-found.objective for found in result.solutions] == pytest.approx(expected, abs=2e-6)
    assert list(map(problem.objective, points)) == pytest.approx(expected) and len({*map(tuple, points)}) == len(points)


@pytest.mark.parametrize("seed", range(4))
def test_the_method_cycles_finds_them_too(seed):
    problem = graphs.sparse(seed, 10) if seed else graphs.torus(3, 4, 1)
    result = scip_gtri.solve(as_problem(problem), solutions=12, gap=0, method="cycles")
    assert result.status == "optimal" and len({tuple(found.x) for found in result.solutions}) == 12
    assert [found.objective for found in result.solutions] == pytest.approx(sorted(feasible_points(problem)[1])[:12])


def test_each_has_the_best_continuous_values_for_its_integers():
    problem = random_problem(1, 4, rows=0, integers=2)[0]
    choices = itertools.product(*(np.arange(problem.box.lower[i], problem.box.upper[i] + 1) for i in range(2)))
    boxes = (Box(*np.where(problem.integer, [*choice, 0, 0], problem.box)) for choice in choices)
    expected = sorted(plain_optimum(replace(problem, box=box)) for box in boxes)[:4]
    found = scip_gtri.solve(as_problem(problem), solutions=4).solutions
    assert [one.objective for one in found] == pytest.approx(expected, rel=2e-4)


def test_with_constraints_that_only_scip_knows():
    model = empty()
    x = [model.addVar(f"x{i}", "I", 0, 2) for i in range(3)]
    model.addConsSOS1(x)
    model.setObjective(3 * x[0] + 4 * x[1] + 7 * x[2], "maximize")
    assert [found.objective for found in scip_gtri.solve(model, solutions=9).solutions] == [14, 8, 7, 6, 4, 3, 0]


def test_a_limit_does_not_claim_that_they_are_the_best():
    problem = replace(generate.boxqp(30, 1.0, 0), integer=np.ones(30, bool))
    nodes = scip_gtri.solve(as_problem(problem)).nodes
    result = scip_gtri.solve(as_problem(problem), solutions=20, node_limit=nodes + 1)
    assert result.status == "nodelimit" and len(result.solutions) == 20


def test_a_continuous_model_gives_local_optima():
    result = scip_gtri.solve_qp(-2 * np.eye(2), [0.1, 0.3], lb=-1, ub=1, solutions=6)
    assert [found.x.tolist() for found in result.solutions] == [[-1, -1], [1, -1], [-1, 1], [1, 1]]
    assert len(scip_gtri.solve_qp([[2.0]], [1], solutions=3).solutions) == 1


def test_the_command(tmp_path):
    path = write(problem := graphs.torus(3, 3, 1), tmp_path / "cut.lp")
    found = strict_json(run("solve", path, "--solutions", 3, "--json").stdout)["solutions"]
    assert [one["objective"] for one in found] == sorted(feasible_points(problem)[1])[:3]
    assert found[2]["x"] == list(found[2]["solution"].values())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"solutions": 0}, "at least 1"),
        ({"solutions": 2.5}, "whole number"),
        ({"solutions": 2, "proof": "proof"}, "best solution alone"),
        ({"on_solution": 3}, "a function"),
        ({"write": "model.txt"}, "must end in .lp or .mps"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(InputError, match=cause):
        scip_gtri.solve(INSTANCES / "boxqp_15.lp", **options)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["completed", "repaired"])
def test_a_start_is_mended_and_the_log_says_so(kind, seed, caplog):
    known, random = sparse_models.sparse(seed), np.random.default_rng(seed)
    source, optimum = as_problem(known.problem), known.problem.objective(known.point)
    start = dict(zip(source.names, known.point + 1e-3 * random.normal(size=len(known.point)), strict=True))
    if kind == "completed":
        start = dict(list(zip(source.names, known.point, strict=True))[::2])
    with caplog.at_level("INFO", "scip_gtri"):
        result = scip_gtri.solve(source, start=start, node_limit=0)
    assert result.nodes == 0 and close(result.objective, optimum, 0.05)
    assert f"The starting solution is {kind}" in caplog.text or "The starting solution is feasible" in caplog.text


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_start_that_scip_drops_is_mended_under_install(seed, maximize, capfd):
    known, random = sparse_models.sparse(seed), np.random.default_rng(seed)
    model = build(known.problem, maximize=maximize)
    start, variables = model.createSol(), {variable.name: variable for variable in model.getVars()}
    for i, value in enumerate(known.problem.box.clip(known.point + 1e-3 * random.normal(size=len(known.point)))):
        model.setSolVal(start, variables[f"x{i}"], value)
    model.addSol(start)
    model.hideOutput(False)
    scip_gtri.install(model)
    model.optimize()
    said = re.search(r"The starting solution is repaired.*, with the objective (\S+)\.\n", capfd.readouterr().out)
    assert close(-float(said[1]) if maximize else float(said[1]), known.problem.objective(known.point), 0.05)
    assert any(model.getSolObjVal(kept) == pytest.approx(float(said[1])) for kept in model.getSols())


def test_a_start_whose_integers_break_a_row_is_repaired():
    result = scip_gtri.solve(as_problem(assignment_problem(4, 0)), start={f"x{i}": 1 for i in range(16)}, node_limit=0)
    assert result.x.sum() == 4


def test_a_start_that_cannot_be_mended_gets_a_warning():
    with pytest.warns(InputWarning, match=r"violates row G\[0\] and could not be repaired"):
        assert scip_gtri.solve_qp([[-2.0]], G=[2], h=-1, lb=0, ub=1, start=[1]).status == "infeasible"


@pytest.mark.parametrize("in_place", [False, True])
def test_the_callback_gets_each_solution_and_can_end_the_solve(in_place):
    def source():
        return scip_gtri.read(INSTANCES / "unitbox_25.lp") if in_place else INSTANCES / "unitbox_25.lp"

    seen = []
    result = scip_gtri.solve(source(), on_solution=seen.append)
    values = [found.objective for found in seen]
    assert values == sorted(set(values), reverse=True) and close(values[-1], result.objective)
    assert seen[-1].x == pytest.approx(result.x, abs=1e-3) and seen[0].solution.keys() == result.solution.keys()
    stopped = scip_gtri.solve(source(), on_solution=lambda found: True)
    assert stopped.status == "interrupted" and stopped.objective is not None and stopped.nodes < result.nodes
