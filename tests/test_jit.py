"""How kernels are compiled and cached."""

import os
import subprocess
import sys

from tests.support import ROOT

INNER = """
import numpy as np
from scip_gtri.jit import builder, kernel, subroutine

@subroutine
def fill(values, x):
    values[0] = {factor} * x

@builder
def made(x):
    values = np.empty(1)
    fill(values, x)
    return values

@kernel
def inner(x):
    return made(x)[0]
"""
OUTER = """
from scip_gtri import extra_inner
from scip_gtri.jit import kernel

@kernel
def outer(x):
    return extra_inner.inner(x) + 1
"""
SCRIPT = """
import logging, sys, scip_gtri
scip_gtri.__path__.append(sys.argv[1])
logging.basicConfig(level=logging.INFO)
from scip_gtri.extra_inner import inner
from scip_gtri.extra_outer import outer
print(globals()[sys.argv[2]](3))
"""


def test_kernels_are_compiled_once_and_again_when_a_callee_in_another_file_changes(tmp_path):
    def call(name):
        command, environment = [sys.executable, "-c", SCRIPT, tmp_path, name], os.environ | {"PYTHONPATH": str(ROOT)}
        finished = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert finished.returncode == 0, finished.stderr
        return float(finished.stdout), "Compiling" in finished.stderr

    (tmp_path / "extra_inner.py").write_text(INNER.format(factor=2))
    (tmp_path / "extra_outer.py").write_text(OUTER)
    assert [call(name) for name in ("inner", "outer", "outer")] == [(6, True), (7, True), (7, False)]
    (tmp_path / "extra_inner.py").write_text(INNER.format(factor=10))
    assert call("outer") == (31, True)
