"""What only the routes from Pyomo and through AMPL's protocol do."""

import io
import os

import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.contrib.solver.solvers.asl_sol_reader import parse_asl_sol_file
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements

import scip_gtri.pyomo
from scip_gtri import InputError
from scip_gtri.api.checking import verify
from tests.routes import ampl_solver
from tests.support import run


@pytest.fixture
def model():
    """The optimum is 11, at x = (3, 2, 0), and 9 with only one of x."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=lambda _, i: (0, 3 - i))
    m.price = pyo.Param(mutable=True, initialize=0.5)
    m.part = pyo.Block()
    m.part.cap = pyo.Constraint(expr=(1, sum(m.x.values()), 5))
    m.gain = pyo.Objective(expr=m.x[0] ** 2 + m.price * m.x[1] ** 2 + 0.1 * m.x[2], sense=pyo.maximize)
    return m


def solved(model, **options):
    assert pyo.check_optimal_termination(pyo.SolverFactory("scip_gtri").solve(model, **options))
    return pytest.approx(pyo.value(model.gain), abs=2e-3)


def test_changes_to_the_model_are_seen(model):
    assert solved(model) == 11
    model.part.deactivate()
    model.price = 1
    assert solved(model) == 13.1
    model.x[0].fix(1)
    model.cubic = pyo.Constraint(expr=model.x[0] * model.x[1] * model.x[2] <= 0)
    assert solved(model) == 5


def test_ordered_sets(model):
    model.one = pyo.SOSConstraint(var=model.x, sos=1)
    assert solved(model) == 9 and model.x[0].value == pytest.approx(3)


def test_a_kernel_model():
    block = pmo.block()
    block.x = pmo.variable(lb=-1, ub=2.5, domain=pmo.Integers)
    block.row = pmo.constraint(block.x**2 >= 0.5)
    block.gain = pmo.objective(block.x**2 + 0.5 * block.x)
    assert solved(block) == 0.5


def test_one_calls_options_do_not_stay(model, capsys):
    solver = pyo.SolverFactory("scip_gtri")
    solver.options["gtri/method"] = "cuts"
    model.x.set_values({0: 1, 1: 2, 2: 0})
    results = solver.solve(model, options={"node_limit": 0}, warmstart=True)
    assert (results.solver.termination_condition, results.problem.lower_bound) == ("maxIterations", 3)
    assert solver.solve(model, timelimit=0).solver.termination_condition == "maxTimeLimit"
    assert capsys.readouterr().out == ""
    results = solver.solve(model, tee=True, load_solutions=False)
    assert "Method cuts" in capsys.readouterr().out and model.x[0].value == 1
    model.solutions.load_from(results)
    assert pyo.value(model.gain) == pytest.approx(11, abs=2e-3)


def test_the_newer_interface(model):
    solver = SolverFactory("scip_gtri")
    results = solver.solve(model, rel_gap=1e-6, abs_gap=1e-7, tee=(log := io.StringIO()))
    assert results.incumbent_objective == pytest.approx(11) and results.objective_bound == pytest.approx(11)
    assert "status     optimal" in log.getvalue() == results.solver_log and solver.available()
    model.never = pyo.Constraint(expr=model.x[0] * model.x[1] >= 7)
    with pytest.raises(NoOptimalSolutionError):
        solver.solve(model)


@pytest.mark.parametrize(
    ("name", "component", "message"),
    [
        ("wave", lambda m: pyo.Constraint(expr=pyo.atan(m.x[0]) <= 0), "'wave' has 'atan.*SCIP does not know"),
        ("odd", lambda m: pyo.Constraint(expr=float("nan") * m.x[0] <= 1), "row odd has a coefficient that is NaN"),
        ("other", lambda m: pyo.Objective(expr=m.x[0]), "'gain' and 'other'"),
        ("either", lambda m: Disjunction(expr=[[m.x[0] <= 1], [m.x[1] <= 1]]), "is a Disjunct"),
        ("logic", lambda m: pyo.LogicalConstraint(expr=pyo.BooleanVar() | pyo.BooleanVar()), "LogicalConstraint"),
        ("three", lambda m: pyo.SOSConstraint(var=m.x, sos=3), "SOS of type 3"),
    ],
)
def test_refusals(model, name, component, message):
    model.add_component(name, component(model))
    with pytest.raises(InputError, match=message):
        solved(model)


@pytest.mark.parametrize("transformation", ["mpec.nl", "mpec.standard_form", None])
def test_complementarity_is_refused_in_the_forms_that_look_like_plain_rows(model, transformation):
    model.either = Complementarity(expr=complements(model.x[0] >= 0, model.x[1] >= 0))
    advised = pyo.TransformationFactory("mpec.simple_nonlinear").create_using(model)
    if transformation:
        pyo.TransformationFactory(transformation).apply_to(model)
    with pytest.raises(InputError, match=r"'either.*omplementarity"):
        solved(model)
    assert solved(advised) == 9.1


def test_ampl_refuses_complementarity(model, tmp_path):
    model.either = Complementarity(expr=complements(model.x[0] >= 0, model.x[1] >= 0))
    pyo.TransformationFactory("mpec.nl").apply_to(model)
    model.write(str(tmp_path / "m.nl"))
    finished = run(tmp_path / "m", "-AMPL")
    assert finished.returncode == 2 and "complementarity" in finished.stderr and not (tmp_path / "m.sol").exists()


def test_a_deactivated_model_is_refused(model):
    for block in (model, pmo.block()):
        block.deactivate()
        with pytest.raises(InputError, match="is deactivated"):
            solved(block)


@pytest.mark.parametrize("kind", [DerivativeVar, Integral])
def test_calculus_must_be_discretized(model, kind):
    model.t = ContinuousSet(bounds=(0, 1))
    model.y = pyo.Var(model.t, bounds=(0, 1))
    model.z = DerivativeVar(model.y) if kind is DerivativeVar else Integral(model.t, rule=lambda _, t: model.y[t])
    model.link = pyo.Constraint(expr=model.x[0] <= (model.z[1] if kind is DerivativeVar else model.z))
    with pytest.raises(InputError, match=f"'z' is a {kind.__name__}"):
        solved(model)
    pyo.TransformationFactory("dae.finite_difference").apply_to(model, nfe=1)
    assert solved(model) == 3.1


def test_bad_domains_and_options(model):
    with pytest.raises(InputError, match="did you mean gap"):
        solved(model, options={"mipgap": 0.1})
    with pytest.raises(InputError, match="abstract"):
        solved(pyo.AbstractModel())
    model.x[0].domain = pyo.RangeSet(0, 4, 2)
    with pytest.raises(InputError, match=r"the domain of 'x\[0\]'"):
        solved(model)


def test_ampl_keeps_the_files_order_with_names_beside_it(model, tmp_path):
    model.nlobjvar = pyo.Var(within=pyo.Binary)  # as SCIP's reader calls a variable of its own
    model.x[2].domain = pyo.Integers
    model.link = pyo.Constraint(expr=model.x[1] <= 2 * model.nlobjvar)
    solver = ampl_solver(tmp_path)
    assert pyo.check_optimal_termination(solver.solve(model, symbolic_solver_labels=True))
    assert [v.value for v in (*model.x.values(), model.nlobjvar)] == pytest.approx([3, 2, 0, 1], abs=1e-3)
    assert ".".join(map(str, solver.version())).startswith(scip_gtri.__version__)


def test_ampl_reads_options_from_the_environment_and_then_the_command_line(model, tmp_path):
    model.write(str(tmp_path / "a.b.nl"))
    environment = os.environ | {"scip_gtri_options": "time_limit = 0 log 0 gtri/method='cuts'"}
    for words, code, count in (([], 472, 0), (["time_limit=60", "log=1"], 0, 3)):
        finished = run(tmp_path / "a.b", "-AMPL", *words, env=environment)
        with (tmp_path / "a.b.sol").open() as stream:
            answer = parse_asl_sol_file(stream)
        assert (finished.returncode, answer.solve_code, len(answer.primals)) == (0, code, count)
        assert ("Method cuts" in finished.stdout) == bool(words)


def test_ampl_refuses_bad_input_without_an_answer(model, tmp_path):
    model.write(str(tmp_path / "good.nl"))
    (tmp_path / "bad.nl").write_text("Minimize\n")
    for words, message in ((["bad"], "not a valid NL"), (["good", "gapp=1"], "did you mean gap")):
        finished = run(words[0], "-AMPL", *words[1:], cwd=tmp_path)
        assert finished.returncode == 2 and message in finished.stderr and not list(tmp_path.glob("*.sol"))


@pytest.mark.parametrize(("domain", "bounds"), [(pyo.Reals, (3, 2)), (pyo.Integers, (0.2, 0.8))])
def test_a_variable_without_room_makes_an_nl_file_infeasible(model, tmp_path, domain, bounds):
    model.x[0].domain, model.x[0].bounds = domain, bounds
    model.write(str(path := tmp_path / "crossed.nl"))
    assert scip_gtri.solve(path, time_limit=5).status == "infeasible"
    crossed = scip_gtri.read(path)
    at_upper = {v.name: v.getUbOriginal() / (1 if v.getLbOriginal() else 2) for v in crossed.getVars()[:3]}
    assert "lower bound" in (verdict := verify(crossed, at_upper)).worst and not verdict.feasible
