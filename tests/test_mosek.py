"""The MOSEK back end: all of it but `optimize()` everywhere, and that too where there is a licence."""

import sys

import numpy as np
import pytest

import scip_gtri
from scip_gtri.errors import BackendError
from scip_gtri.problem.qcqp import Box, Qcqp, Row, Terms
from scip_gtri.relaxation import configure
from scip_gtri.relaxation.backends import availability
from scip_gtri.scip.parameters import RELAXATIONS
from tests.sparse_models import chain
from tests.support import INSTANCES, build, close, plain_optimum, random_problem, run
from tests.test_solver_callbacks import PROGRAM

mosek = pytest.importorskip("mosek", reason="the extra [mosek] is not installed")

from scip_gtri.relaxation.backends import mosek as backend  # noqa: E402
from tests import mosek_stand_in  # noqa: E402

UNLICENSED = bool(availability.mosek_obstacle())
PROBLEM = random_problem(12, 5, rows=3, linear_rows=1, equalities=1, linear_variables=1)[0]


@pytest.fixture(params=["stand-in", "licensed"])
def tasks(request, monkeypatch):
    """For each task that MOSEK is given, whether it is an SDP."""
    if request.param == "licensed" and UNLICENSED:
        pytest.skip("MOSEK has no licence here")
    seen, optimize = [], mosek_stand_in.optimize if request.param == "stand-in" else backend.optimize
    monkeypatch.setattr(backend, "optimize", lambda task: (seen.append(task.getnumbarvar() == 1), optimize(task)))
    for module in (availability, configure):
        monkeypatch.setattr(module, "mosek_obstacle", lambda: "")
    return seen


@pytest.mark.parametrize("relaxation", RELAXATIONS)
def test_root_bounds(tasks, relaxation):
    model = build(PROBLEM)
    expected = scip_gtri.root_bound(model, relaxation, backend="clarabel")
    assert scip_gtri.root_bound(model, relaxation, backend="mosek") == pytest.approx(expected, rel=1e-5)
    assert set(tasks) == {relaxation.startswith("shor")}


@pytest.mark.parametrize(
    ("options", "kinds"),
    [
        ({"method": "sdp", "backend": "mosek"}, {True}),
        ({"method": "qcr", "backend": "mosek"}, {True, False}),
        ({"settings": "miqcr-t"}, {True, False}),
    ],
)
def test_solves(tasks, options, kinds):
    result = scip_gtri.solve(build(PROBLEM), **options)
    assert result.status == "optimal" and close(result.objective, plain_optimum(PROBLEM))
    assert set(tasks) == kinds


def test_it_gets_the_blocks_of_the_cliques(tasks, monkeypatch):
    model, counts, fill = build(chain(np.random.default_rng(0), 6)), [], backend.fill_task
    monkeypatch.setattr(
        backend, "fill_task", lambda task, program: (fill(task, program), counts.append(task.getnumbarvar()))
    )
    expected = scip_gtri.root_bound(model, "chordal", backend="clarabel")
    assert scip_gtri.root_bound(model, "chordal", backend="mosek") == pytest.approx(expected, rel=1e-5)
    assert set(counts) == {4}


@pytest.mark.parametrize("relaxation", ["mccormick", "shor"])
def test_a_ray_proves_infeasibility(tasks, relaxation):
    rows = [
        Row(Terms.dense(np.eye(2), np.zeros(2)), 1.2, np.inf),
        Row(Terms.dense(np.zeros((2, 2)), np.ones(2)), -np.inf, 1.0),
    ]
    problem = Qcqp.build(rows[0].terms, rows, Box(np.zeros(2), np.ones(2)))
    assert scip_gtri.root_bound(build(problem), relaxation, backend="mosek") == np.inf
    assert tasks


def test_every_status_has_a_meaning(monkeypatch):
    assert set(backend.MEANINGS) == set(mosek.solsta.members())

    def ill_posed(task):
        mosek_stand_in.optimize(task)
        task.getsolsta = lambda _: mosek.solsta.dual_illposed_cer

    monkeypatch.setattr(availability, "mosek_obstacle", lambda: "")
    for optimize, message in ((ill_posed, "dual_illposed_cer"), (lambda task: None, "no solution")):
        monkeypatch.setattr(backend, "optimize", optimize)
        with pytest.raises(BackendError, match=message):
            scip_gtri.root_bound(build(PROBLEM), backend="mosek")


@pytest.mark.skipif(not UNLICENSED, reason="MOSEK is licensed here")
@pytest.mark.parametrize("command", ["solve", "bound"])
def test_without_a_licence_it_stops_at_once(command):
    finished = run(command, INSTANCES / "unitbox_10.lp", "--backend", "mosek", "--json")
    assert (finished.returncode, finished.stdout) == (2, "")
    assert "no valid licence" in finished.stderr and "admm" in finished.stderr and "Traceback" not in finished.stderr


def test_a_licence_for_lps_only_is_an_obstacle(monkeypatch):
    def linear_only(task):
        if task.getnumbarvar():
            raise mosek.Error(mosek.rescode.err_license_feature, "no such feature")

    monkeypatch.setattr(mosek.Task, "optimize", linear_only)
    assert "PTON" in availability.mosek_obstacle.__wrapped__()


def test_the_licence_is_probed_with_a_solvable_sdp(monkeypatch):
    values = []

    def licensed(task):
        mosek_stand_in.optimize(task)
        values.append(task.getprimalobj(mosek.soltype.itr))

    monkeypatch.setattr(mosek.Task, "optimize", licensed)
    assert availability.mosek_obstacle.__wrapped__() == "" and values == pytest.approx([2.0])


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_exception_in_the_progress_callback_is_raised(monkeypatch, error):
    calls = []

    def stopped():
        calls.append(None)
        raise error

    # Reading a file reports progress too, and needs no licence.
    monkeypatch.setattr(backend, "optimize", lambda task: task.readdata(str(INSTANCES / "boxqp_15.lp")))
    with pytest.raises(error):
        backend.solve_program(PROGRAM, stopped)
    assert len(calls) == 1


def test_without_the_package_it_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "mosek", None)
    assert "extra [mosek]" in availability.mosek_obstacle.__wrapped__()
