"""The cache of compiled kernels."""

import os
import subprocess
import sys

from tests.support import ROOT

KERNELS = """
from scip_gtri.jit import kernel

@kernel
def inner(x):
    return 2 * x

@kernel
def outer(x):
    return inner(x) + 1
"""


def test_a_kernel_that_was_compiled_against_a_cached_one_loads_alone(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNELS)
    environment = os.environ | {"PYTHONPATH": f"{tmp_path}{os.pathsep}{ROOT}"}
    for name, expected in (("inner", "6 0 0"), ("outer", "7 1 0"), ("outer", "7 0 1")):
        script = f"from kernels import *; print({name}(3), len(inner.stats.cache_hits), len(outer.stats.cache_hits))"
        finished = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
        assert finished.stdout.strip() == expected, finished.stderr
