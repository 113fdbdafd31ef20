"""The plugins in users' own PySCIPOpt scripts."""

import ctypes
import gc
import logging
import weakref

import numpy as np
import pyscipopt
import pytest

import scip_gtri
from scip_gtri import GeneralTriangleSepa, IpoptHeur, Model, QcrRelax, SdpBranchrule, SdpRelax
from scip_gtri.cuts import general
from scip_gtri.errors import BackendError
from scip_gtri.heuristics import nlp
from scip_gtri.problem import generate
from scip_gtri.problem.qcqp import Box, Qcqp, Terms
from scip_gtri.relaxation.dense.admm import Admm, engine
from scip_gtri.scip import capi, library
from tests.support import build, close, plain_optimum, random_problem

DENSE = generate.unitbox(10, 30, 1.0, 10)
OPTIMUM = plain_optimum(DENSE)
PLUGINS = [
    ("includeSepa", GeneralTriangleSepa),
    ("includeRelax", SdpRelax),
    ("includeRelax", QcrRelax),
    ("includeHeur", IpoptHeur),
    ("includeBranchrule", SdpBranchrule),
]


def solved(model):
    model.setParam("limits/gap", 1e-4)
    model.optimize()
    assert model.getStatus() in ("optimal", "gaplimit")
    return model.getObjVal()


@pytest.mark.parametrize(("method", "kind"), PLUGINS)
def test_each_plugin_works_alone_and_after_the_model_changes(method, kind):
    model, plugin = build(DENSE, maximize=True), kind()
    getattr(model, method)(plugin)
    assert close(solved(model), -OPTIMUM)
    assert plugin.statistics.calls > 0 and plugin.statistics.time > 0

    plain = build(DENSE, pyscipopt.Model, maximize=True)
    model.freeTransform()
    for changed in (model, plain):
        x = sorted((v for v in changed.getVars() if v.name != "t"), key=lambda v: v.name)
        extra = changed.addVar("extra", lb=-1, ub=2, obj=3)
        changed.addCons(extra * x[0] + x[1] * x[2] + extra <= 0.7)
        changed.chgVarUb(x[3], 0.25)
    assert close(solved(model), solved(plain), 2e-4)


def test_a_stock_model_takes_the_plugins_with_names():
    model = build(DENSE, pyscipopt.Model)
    separator, relaxator = GeneralTriangleSepa(maxcuts=7), SdpRelax()
    model.includeSepa(separator, "mine", "general triangles")
    model.includeRelax(relaxator, "sdp", "the bound", priority=-1)
    model.includeHeur(IpoptHeur(), "ipopt", "local solves", "I")
    model.includeBranchrule(SdpBranchrule(), "split", "branching", 100000, -1, 1.0)
    assert close(solved(model), OPTIMUM)
    assert separator.statistics.cuts > 0
    assert [model.getParam(f"separating/{name}") for name in ("mine/freq", "mine/expbackoff", "gtri/maxcuts")] == [
        1,
        1,
        7,
    ]


@pytest.mark.parametrize("kind", [Model, pyscipopt.Model])
def test_the_users_frequency_is_kept(kind):
    model, separator = build(DENSE, kind), GeneralTriangleSepa()
    model.includeSepa(separator, "gtri", "general triangles", freq=-1)
    solved(model)
    assert separator.statistics.calls == 0


@pytest.mark.parametrize("form", ["tight", "paper"])
@pytest.mark.parametrize("shape", ["unit", "shifted", "tiny", "huge", "binary", "integer"])
def test_the_separator_cuts_on_any_box(form, shape):
    problem = generate.boxqp(12, 1.0, 4)
    left, right, coef = problem.terms(0)
    problem = Qcqp.build(Terms(left[left != right], right[left != right], coef[left != right]), [], problem.box)
    optimum = min(problem.evaluate(np.array(list(np.binary_repr(k, 12)), float))[0] for k in range(4096))
    shift, scale = {"shifted": (-2, 3), "tiny": (0, 1e-2), "huge": (0, 1e3), "integer": (-1, 3)}.get(shape, (0, 1))
    problem = problem.rescaled(np.full(12, float(shift)), np.full(12, float(scale)))
    problem.integer[:] = shape in ("binary", "integer")
    model, separator = build(problem), GeneralTriangleSepa(form=form)
    model.includeSepa(separator)
    assert close(solved(model), optimum)
    assert separator.statistics.cuts > 0


def test_cuts_are_local_exactly_when_a_bound_is(monkeypatch):
    model, seen, add_cut = build(DENSE), [], capi.Scip.add_cut

    def record(scip, name, variables, values, lhs, local):
        factors = variables[:3]
        seen.append(
            (local, not np.array_equal(scip.local_bounds(factors), scip.global_bounds(factors)), len(variables))
        )
        return add_cut(scip, name, variables, values, lhs, local)

    monkeypatch.setattr(capi.Scip, "add_cut", record)
    model.includeSepa(GeneralTriangleSepa(maxroundsroot=1, maxcutsroot=5, cycles=False))
    assert close(solved(model), OPTIMUM)
    assert {local for local, _, _ in seen} == {True, False}
    assert all(local == narrowed for local, narrowed, size in seen if size == 6)


def test_products_inside_a_larger_nonlinear_model():
    values = []
    for kind in (Model, pyscipopt.Model):
        model = kind()
        model.hideOutput()
        x, t = [model.addVar(ub=1) for _ in range(5)], model.addVar(lb=None, obj=1)
        pairs = pyscipopt.quicksum(x[i] * x[j] for i in range(5) for j in range(i))
        model.addCons(pyscipopt.exp(0.3 * pairs) - 0.9 * sum(x) + pyscipopt.sin(x[0]) <= t)
        model.includeSepa(separator := GeneralTriangleSepa(), "gtri", "", freq=1 if kind is Model else -1)
        values.append(solved(model))
        assert (separator.statistics.cuts > 0) == (kind is Model)
    assert close(*values, 2e-4)


def test_without_a_cycle_the_separator_does_nothing():
    chain = Qcqp.build(Terms.dense(np.eye(6, k=1), -np.ones(6) / 2), [], Box(np.zeros(6), np.ones(6)))
    model, separator = build(chain), GeneralTriangleSepa()
    model.includeSepa(separator)
    assert close(solved(model), -1.5)
    assert separator.statistics.calls == 0


class Restarter(pyscipopt.Eventhdlr):
    def eventinit(self):
        self.model.catchEvent(pyscipopt.SCIP_EVENTTYPE.NODEBRANCHED, self)

    def eventexec(self, event):
        if self.model.getNRuns() == 1:
            self.model.restartSolve()


@pytest.mark.parametrize("method", ["sdp", "qcr", "cuts"])
def test_restarts(method):
    model = build(DENSE)
    weak = {"separating/gtri/maxroundsroot": 1, "relaxing/gtri/rootiterations": 20, "presolving/maxrestarts": 5}
    scip_gtri.install(model, method=method, settings=weak)
    model.includeEventhdlr(Restarter(), "restarter", "")
    assert close(solved(model), OPTIMUM)
    assert model.getNRuns() > 1


def test_several_models_take_turns_and_are_freed():
    problems = [random_problem(seed, 7)[0] for seed in range(3)]
    models = [build(problem) for problem in problems]
    for model in models:
        scip_gtri.install(model, method="sdp", node_limit=1)
        model.optimize()
    for model, problem in zip(models, problems, strict=True):
        model.setParam("limits/totalnodes", -1)
        assert close(solved(model), plain_optimum(problem))
    alive = weakref.ref(model)
    del model, models
    gc.collect()
    assert alive() is None


def test_install_chooses_anew_and_gives_parameters_back():
    model = build(DENSE, pyscipopt.Model)
    model.setParam("nodeselection/bfs/maxplungedepth", 3)
    plugins = scip_gtri.install(model)
    before = model.getParams()
    assert close(solved(model), OPTIMUM)
    assert (plugins.method, model.getNLPIterations(), model.getParam("nodeselection/bfs/maxplungedepth")) == (
        "sdp",
        0,
        3,
    )
    model.freeTransform()
    assert model.getParams() == before
    model.addConsSOS1(model.getVars()[:3])
    assert solved(model) >= OPTIMUM - 1e-3
    assert plugins.method == "cuts"


@pytest.mark.parametrize(
    ("method", "owner", "name"),
    [("sdp", Admm, "solve"), ("cuts", general, "paper_offsets"), ("sdp", nlp.Derivatives, "point")],
)
def test_an_exception_in_a_callback_reaches_the_user(monkeypatch, method, owner, name):
    def fail(*arguments):
        raise ZeroDivisionError("the real cause")

    model = build(DENSE)
    scip_gtri.install(model, method=method, settings={"separating/gtri/form": "paper"})
    monkeypatch.setattr(owner, name, fail)
    with pytest.raises(ZeroDivisionError, match="the real cause"):
        model.optimize()
    monkeypatch.undo()
    model.freeTransform()
    assert close(solved(model), OPTIMUM)


def test_on_a_stock_model_the_cause_is_printed_and_optimize_fails(monkeypatch):
    printed, model = [], build(DENSE, pyscipopt.Model)
    monkeypatch.setattr("sys.unraisablehook", lambda report: printed.append(report.exc_value))
    model.includeSepa(GeneralTriangleSepa(), "gtri", "")
    model.setParam("display/verblevel", 0)
    scip_gtri.add_parameters(model)
    model.setParam("separating/gtri/form", "tihgt")
    with pytest.raises(Exception, match="SCIP"):
        model.optimize()
    assert "did you mean tight" in str(printed[0])


@pytest.mark.parametrize("fault", ["raises", "nan"])
def test_a_failing_back_end_costs_a_bound_not_the_answer(monkeypatch, caplog, fault):
    scip_gtri.solve(build(DENSE), node_limit=1)
    if fault == "nan":
        monkeypatch.setattr(engine.Engine, "advance", lambda *_: engine.Progress(np.nan, np.nan, np.nan, np.nan, 1))
    else:
        monkeypatch.setattr(Admm, "solve", lambda *_: (_ for _ in ()).throw(BackendError("no answer")))
    with caplog.at_level(logging.INFO, "scip_gtri"):
        result = scip_gtri.solve(build(DENSE))
    assert result.status == "optimal" and close(result.objective, OPTIMUM)
    assert result.method == "cuts" and "The back end failed" in caplog.text


def test_scipy_takes_over_without_ipopt(monkeypatch, caplog):
    monkeypatch.setattr(nlp, "_load_cyipopt", lambda: None)
    model = build(DENSE)
    plugins = scip_gtri.install(model)
    with caplog.at_level(logging.INFO, "scip_gtri"):
        assert close(solved(model), OPTIMUM)
    assert plugins.heuristic.statistics.solutions > 0 and "SciPy" in caplog.text


def test_the_heuristic_keeps_to_its_budget():
    calls = []
    for effort in (0, 100):
        model = build(generate.unitbox(25, 25, 1.0, 1))
        plugins = scip_gtri.install(model, settings={"heuristics/gtri/effort": effort})
        solved(model)
        calls.append(plugins.heuristic.statistics.calls)
    assert calls[0] <= 3 < calls[1]


def test_an_unsupported_scip_gets_a_message(monkeypatch):
    real = library._open_library()
    future = ctypes.PyDLL(real._name)
    future.SCIPmajorVersion = lambda: 11
    monkeypatch.setattr(library, "_open_library", lambda: future)
    monkeypatch.setattr(capi, "library", library.library.__wrapped__)
    with pytest.raises(scip_gtri.InputError, match="needs SCIP 10, but PySCIPOpt is linked to SCIP 11"):
        Model()
