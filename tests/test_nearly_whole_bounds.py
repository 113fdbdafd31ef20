"""An integer may take the whole value that misses its bound by no more than the solve's tolerance."""

import numpy as np
import pytest

import scip_gtri
from scip_gtri.api.reading import load
from tests.proof_steps import saved

LP = "max\n x - y\nst\n x + y <= 9\nbounds\n x <= 4.9999999\n 1.0000001 <= y <= 3\ngenerals\n x y\n{}end\n"
FILES = {
    "plain.lp": LP.format(""),
    "plain.pip": LP.format(""),
    "ordered_set.lp": LP.format("sos\n s: S2:: x:1 y:2\n"),
    "semi.lp": LP.format("semi-continuous\n x\n"),
    "fixed.lp": LP.format("").replace("x <= 4.9999999", "x = 4.9999999").replace("y <= 3", "y <= 1"),
    "partial.lp": LP.format("partial integers\n y >= 3\n").replace("generals\n x y", "generals\n x"),
    "plain.mps": "NAME\nOBJSENSE MAX\nROWS\n N o\nCOLUMNS\n x o 1\n y o -1\n"
    "BOUNDS\n UI B x 4.9999999\n LI B y 1.0000001\nENDATA\n",
    "plain.qplib": "m\nLIB\nmaximize\n2\n1\n1\n2 -1\n0\n1e30\n0\n1\n2 1.0000001\n4.9999999\n0\n" + "0\n" * 6,
}


@pytest.mark.parametrize("name", FILES)
def test_every_reader_admits_it(tmp_path, name):
    result = scip_gtri.solve(saved(tmp_path, FILES[name], name))
    assert result.status == "optimal" and result.objective == pytest.approx(4, abs=1e-6)


def test_a_model_for_scip_admits_it(tmp_path):
    assert scip_gtri.solve(scip_gtri.read(saved(tmp_path, FILES["plain.lp"]))).objective == 4


def test_a_tighter_tolerance_does_not(tmp_path):
    tight = {"numerics/feastol": 1e-8}
    assert scip_gtri.solve(saved(tmp_path, FILES["plain.lp"]), settings=tight).objective == 2
    assert scip_gtri.solve(saved(tmp_path, FILES["fixed.lp"]), settings=tight).status == "infeasible"


def test_other_fractional_bounds_are_read_as_whole_so_that_checkpoints_know_their_model(tmp_path):
    text = "min\n x + y\nbounds\n 0.001 <= x <= 2.5\n 1e-10 <= y <= 2.9999\ngenerals\n x y\nend"
    assert np.array_equal(load(saved(tmp_path, text)).qcqp.box, [[1, 0], [2, 2]])
