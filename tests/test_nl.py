"""No part of an NL file is dropped or misread in silence."""

import struct

import pyscipopt
import pytest

from scip_gtri import InputError, read, solve
from tests.model_files import replaced, saved
from tests.support import close

HEADER = "3 1 1 0\n 3 2 1 0 0\n 1 0\n 0 0\n 2 0 0\n 0 0 {arith} 1\n 0 0 0 0 0\n 5 3\n 0 0\n 0 0 0 0 0\n"
SEGMENTS = [
    [("C", 0), ("o", 54), ("", 3), ("o", 2), ("v", 0), ("v", 1), ("n", 1.0), ("v", 1)],
    [("C", 1), ("n", 0.0)],
    [("O", 0, 1), ("n", 0.0)],
    [("r",), ("1", 100.0), ("1", 7.0)],
    [("b",), *[("0", 0.0, 4.0)] * 3],
    [("k", 2), ("", 2), ("", 4)],
    [("J", 0, 2), ("", 0, 0.0), ("", 1, 0.0)],
    [("J", 1, 3), ("", 0, 1.0), ("", 1, 1.0), ("", 2, 1.0)],
    [("G", 0, 3), ("", 0, 3.0), ("", 1, 2.0), ("", 2, 1.0)],
]
"""Maximise 3x + 2y + z on [0, 4] with x + y + z <= 7: 18, or 15 without y, or 12 with x alone."""


def suffix(name, values, on=0):
    return [
        ("S", on + 4 * isinstance(values[0], float), len(values), name),
        *(("", *pair) for pair in enumerate(values)),
    ]


def packed(order, value):
    if isinstance(value, str):
        return packed(order, len(value)) + value.encode()
    return struct.pack(order + ("d" if isinstance(value, float) else "i"), value)


@pytest.fixture(params=["text", "<", ">"])
def nl(request, tmp_path):
    """Saves segments as text, or in binary with either order of bytes."""

    def save(segments):
        order, lines = request.param, [line for segment in segments for line in segment]
        if order == "text":
            body = "".join(f"{a}{' ' * a.isdigit()}{' '.join(map(str, rest))}\t# note\n" for a, *rest in lines)
            return saved(tmp_path, "g" + HEADER.format(arith=0) + body, "m.nl")
        body = b"".join(a.encode() + b"".join(packed(order, value) for value in rest) for a, *rest in lines)
        return saved(tmp_path, b"b" + HEADER.format(arith=1 + (order == ">")).encode() + body, "m.nl")

    return save


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("suffixes", "optimum"),
    [
        ([], 18),
        ([suffix("sosno", [4, 4, 4])], 12),
        ([suffix("sosno", [0, 0, 0])], 18),
        ([suffix("sosno", [1.25, 1.5, 1.5])], 18),
        ([suffix("sosno", [-1, -1, -1]), suffix("ref", [1.1, 1.9, 1.5])], 15),
        ([suffix("sosno", [-1, -1, -1]), suffix("ref", [0, 2, 1])], 15),
        ([suffix("s", [1, 1, 1])], 18),
        ([suffix("check", [0, 0], on=1)], 18),
        ([suffix("c", [2, 2], on=1), suffix("removable", [1, 1], on=1)], 18),
    ],
)
def test_suffixes_mean_what_they_mean_to_ampl(nl, suffixes, optimum):
    assert close(solve(nl([*suffixes, *SEGMENTS])).objective, optimum)


@pytest.mark.parametrize(
    ("suffixes", "message"),
    [
        ([suffix("sos", [1, 1, 1])], "piecewise-linear"),
        ([suffix("sosno", [-1, -1, -1]), suffix("ref", [1, 2, 2])], "no order"),
        ([suffix("sosno", [1, 1, 1]), suffix("ref", [1.0, float("nan"), 2.0])], "NaN"),
    ],
)
def test_sets_that_cannot_be_read_are_refused(nl, suffixes, message):
    with pytest.raises(InputError, match=message):
        read(nl([*suffixes, *SEGMENTS]))


@pytest.mark.parametrize("lost", [0, 2, 3, 4, 7, 8])
def test_a_missing_segment_is_noticed(nl, lost):
    with pytest.raises(InputError, match="not a valid NL file"):
        read(nl(SEGMENTS[:lost] + SEGMENTS[lost + 1 :]))


def test_an_expression_in_a_linear_row_is_refused(nl):
    with pytest.raises(InputError, match="constraint 1 is declared linear"):
        read(nl([SEGMENTS[0], [("C", 1), ("n", 1.0)], *SEGMENTS[2:]]))


def test_a_file_that_is_cut_short_is_refused(nl, tmp_path):
    content = nl(SEGMENTS).read_bytes()
    for length in range(5, len(content) - 12, 11):
        with pytest.raises(InputError):
            read(saved(tmp_path, content[:length], "cut.nl"))


def test_logical_constraints_hold_or_are_refused(tmp_path):
    header = "g3 1 1 0\n 2 0 1 0 0 1\n 0 0\n 0 0\n 2 0 0\n 0 0 0 1\n 0 0 0 2 0\n 0 2\n 0 0\n 0 0 0 0 0\n"
    one_is_off = "L0\no20\no24\nv0\nn0\no24\nv1\nn0\n"
    text = header + one_is_off + "O0 1\nn0\nb\n0 0 1\n0 0 1\nk1\n0\nG0 2\n0 3\n1 2\n"
    assert close(solve(saved(tmp_path, text, "m.nl")).objective, 3)
    assert close(solve(saved(tmp_path, replaced(text, one_is_off, "L0\no24\nv0\nn0\n"), "m.nl")).objective, 2)
    for edit, message in (((one_is_off, ""), "0 of its 1 logical"), (("o24", "o23"), "unsupported")):
        with pytest.raises(InputError, match=message):
            read(saved(tmp_path, replaced(text, *edit), "m.nl"))


@pytest.mark.parametrize("binary", [False, True])
def test_what_scip_writes_is_read(tmp_path, binary):
    model = pyscipopt.Model()
    x, y, z = model.addVar(ub=2), model.addVar(vtype="I", ub=3), model.addVar(ub=1)
    model.addCons(x * y + x * x + pyscipopt.exp(z) <= 5)
    model.addCons(x + y + z <= 4)
    model.setObjective(x + y + 1, "maximize")
    model.setParam("reading/nlreader/binary", binary)
    model.writeProblem(str(path := tmp_path / "m.nl"), verbose=False)
    assert path.read_bytes().startswith(b"b" if binary else b"g") and close(solve(path).objective, 5)
