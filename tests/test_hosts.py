"""What a program that hosts our plugins may count on."""

import signal
import subprocess
import sys

import numpy as np
import pyscipopt
import pytest
from pyscipopt import quicksum

import scip_gtri
from scip_gtri.problem import generate
from scip_gtri.problem.qcqp import Qcqp, Row, Terms
from scip_gtri.scip.capi import Scip
from tests.support import ROOT, build, close, empty, minimise, plain_optimum, write

DENSE = generate.boxqp(11, 1.0, 7)
OPTIMUM = plain_optimum(DENSE)


def run_script(script):
    finished = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True, timeout=250)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout.split()


class LateRow(pyscipopt.Eventhdlr):
    def eventinitsol(self):
        self.model.addCons(quicksum(v for v in self.model.getVars() if v.name != "t") <= 2.5)


@pytest.mark.parametrize("method", ["auto", "cuts", "scip"])
def test_a_row_added_during_the_solve_is_kept(method):
    row = Row(Terms.dense(np.zeros((11, 11)), np.ones(11)), -np.inf, 2.5)
    optimum = plain_optimum(Qcqp.build(DENSE.terms(0), [row], DENSE.box))
    model = build(DENSE, pyscipopt.Model)
    model.setParams({"misc/allowstrongdualreds": False, "misc/allowweakdualreds": False, "misc/usesymmetry": 0})
    model.setParam("constraints/nonlinear/checkvarlocks", "d")
    model.includeEventhdlr(LateRow(), "late", "")
    scip_gtri.install(model, method=method)
    model.optimize()
    assert optimum > OPTIMUM + 1 and close(model.getObjVal(), optimum)


def test_a_concurrent_solve_ends():
    model = build(DENSE, pyscipopt.Model)
    model.setParams({"parallel/minnthreads": 1, "parallel/maxnthreads": 1})
    scip_gtri.install(model, time_limit=100)
    model.solveConcurrent()
    assert model.getStatus() in ("optimal", "gaplimit") and close(model.getPrimalbound(), OPTIMUM)


@pytest.mark.parametrize("how", ["fixed", "settings", "setParam"])
def test_a_setting_that_equals_the_default_is_kept(how, tmp_path):
    model = build(DENSE, scip_gtri.Model if how == "setParam" else pyscipopt.Model)
    if how == "fixed":
        (tmp_path / "fixed.set").write_text("lp/solvefreq = 1 fix\n")
        model.readParams(str(tmp_path / "fixed.set"))
    elif how == "setParam":
        model.setParam("lp/solvefreq", 1)
    scip_gtri.install(model, method="sdp", settings={"lp/solvefreq": 1} if how == "settings" else None)
    model.optimize()
    assert close(model.getObjVal(), OPTIMUM) and model.getParam("lp/solvefreq") == 1


def test_dual_reductions_that_are_asked_for_stay_out_of_a_model_without_rows():
    settings = {"misc/allowstrongdualreds": True, "misc/allowweakdualreds": True, "heuristics/gtri/freq": -1}
    result = scip_gtri.solve(ROOT / "instances" / "unitbox_25.lp", settings=settings, node_limit=1)
    assert result.status == "nodelimit" and result.bound < -24.58


def test_a_cpu_clock_does_not_count_loading():
    script = """
import time, scip_gtri
from scip_gtri.methods.sdp import Sdp
from scip_gtri.trees.run import Relaxation
usual = Sdp.relaxation
def slow(setting):
    until = time.process_time() + 3
    while time.process_time() < until: pass
    return usual.bounder(setting)
Sdp.relaxation = Relaxation(slow, usual.obstacle)
model = scip_gtri.read("instances/boxqp_15.lp")
model.hideOutput()
scip_gtri.install(model, time_limit=2.5, settings={"timing/clocktype": 1})
model.optimize()
print(model.getStatus())
model.free()
"""
    assert run_script(script)[-1] in ("optimal", "gaplimit")


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_ctrl_c_works_after_solves_in_threads():
    script = """
import signal, scip_gtri
from concurrent.futures import ThreadPoolExecutor
signal.signal(signal.SIGINT, signal.default_int_handler)
with ThreadPoolExecutor(3) as pool:
    print(*{result.status for result in pool.map(scip_gtri.solve, ["instances/boxqp_50.lp"] * 7)})
try:
    signal.raise_signal(signal.SIGINT)
except KeyboardInterrupt:
    print("raised")
"""
    assert run_script(script) == ["optimal", "raised"]


def test_variables_with_one_name_keep_their_values():
    model = empty()
    x = [model.addVar("x", lb=k, ub=k + 1) for k in range(3)]
    solution = scip_gtri.solve(minimise(model, x[0] * x[1] + x[1] * x[2] + x[0])).solution
    assert [solution[name] for name in ("x", "x#2", "x#3")] == pytest.approx([0, 1, 2], abs=1e-5)


def test_install_gets_the_reformulations_too(tmp_path):
    narrow = DENSE.rescaled(np.full(11, 5e-3), np.full(11, 1e-4))
    model = scip_gtri.read(write(narrow, tmp_path / "narrow.lp"))
    model.hideOutput()
    plugins = scip_gtri.install(model)
    model.optimize()
    assert plugins.method == "sdp" and close(model.getObjVal(), OPTIMUM) and close(model.getDualbound(), OPTIMUM)


def test_the_time_can_be_read_while_scip_takes_its_tree_down(capfd):
    model, seen = empty(), []
    scip = Scip(model)

    class Reader(pyscipopt.Eventhdlr):
        def eventinitsol(self):
            seen.append(scip.seconds)

        eventexitsol = eventinitsol

    model.addVar(ub=1, obj=-1)
    model.includeEventhdlr(Reader(), "reader", "")
    model.setPresolve(pyscipopt.SCIP_PARAMSETTING.OFF)
    model.optimize()
    model.freeTransform()
    assert len(seen) == 2 and 0 < seen[0] <= seen[1] and "ERROR" not in capfd.readouterr().err
