"""How kernels are compiled and cached."""

import os
import subprocess
import sys

import pytest

from tests.support import ROOT

INNER = """
import numpy as np
from scip_gtri.support.jit import builder, kernel, subroutine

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
from scip_gtri.support.jit import kernel

@kernel
def outer(x):
    return extra_inner.inner(x) + 1
"""
SCRIPT = """
import logging, sys, scip_gtri
exec(sys.argv[3])
scip_gtri.__path__.append(sys.argv[1])
logging.basicConfig(level=logging.INFO)
from scip_gtri.extra_inner import inner
from scip_gtri.extra_outer import outer
print(globals()[sys.argv[2]](3))
"""


FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
# Modes mean nothing to root, so the folder's answer is played.
READ_ONLY = "import os; os.access = lambda path, mode, access=os.access: not str(path).endswith('__pycache__')"
OTHER_NUMBA = "import numba; del numba.misc.appdirs.AppDirs, numba.core.cpu.CPUTargetOptions.__base__._nrt"


@pytest.fixture
def call(tmp_path):
    """Calls a kernel in a new process; returns its value, and whether it was compiled."""
    (tmp_path / "extra_inner.py").write_text(INNER.format(factor=2))
    (tmp_path / "extra_outer.py").write_text(OUTER)
    places = {"PYTHONPATH": str(ROOT), "NUMBA_CACHE_DIR": "", "HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}

    def call(name, prelude=""):
        command = [sys.executable, "-B", "-c", SCRIPT, tmp_path, name, prelude]
        finished = subprocess.run(command, env=os.environ | places, capture_output=True, text=True)
        assert finished.returncode == 0, finished.stderr
        return float(finished.stdout), "Compiling" in finished.stderr

    return call


def test_kernels_are_compiled_once_and_again_when_a_callee_in_another_file_changes(call, tmp_path):
    assert [call(name) for name in ("inner", "outer", "outer")] == [(6, True), (7, True), (7, False)]
    (tmp_path / "extra_inner.py").write_text(INNER.format(factor=10))
    assert call("outer") == (31, True)


def test_a_read_only_cache_is_used_and_what_it_lacks_goes_to_the_users(call, tmp_path):
    call("inner")
    assert [call(name, READ_ONLY) for name in ("inner", "outer", "outer")] == [(6, False), (7, True), (7, False)]
    assert len(list(tmp_path.glob("__pycache__/*"))) == 1


def test_a_full_disk_costs_only_time(call, tmp_path):
    assert call("inner", FULL_DISK) == (6, True) and not list(tmp_path.glob("__pycache__/*"))


def test_a_damaged_entry_is_replaced(call, tmp_path):
    call("inner")
    [entry] = tmp_path.glob("__pycache__/*")
    good = entry.read_bytes()
    middle = len(good) // 4
    for content in (b"", good[:middle] + bytes([good[middle] ^ 1]) + good[middle + 1 :]):
        entry.write_bytes(content)
        assert call("inner") == (6, True)
    assert call("inner") == (6, False)


def test_without_numbas_private_parts_its_public_ones_serve(call, tmp_path):
    assert call("outer", f"{OTHER_NUMBA}; {FULL_DISK}") == (7, True)
    assert [call("outer", OTHER_NUMBA) for _ in range(2)] == [(7, True), (7, False)]
    assert list(tmp_path.glob("__pycache__/*.nbi"))


def test_a_users_generated_function_compiles_beside_ours():
    import numba

    import scip_gtri.support.jit  # noqa: F401

    assert numba.njit(eval("lambda x: x + 1", {}))(1) == 2
