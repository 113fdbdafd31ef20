"""The paper's Section 2, derived from the products rather than copied from its formulas."""

import itertools

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from scip_gtri.cuts.general import cycle_cut, paper_offsets
from scip_gtri.cuts.graph import Cycle
from scip_gtri.problem.qcqp import Box

X = sympy.symbols("x0:3")
PAIRS = ((0, 1), (1, 2), (2, 0))
MONOMIALS = (sympy.Integer(1), *X, *(X[i] * X[j] for i, j in PAIRS))
BOXES = [([1, 2, 3], [2, 5, 7]), ([0.5, 4, 1], [6, 4.5, 3]), ([0, 0, 0], [1, 1, 1])]
# The paper's families 1 to 8: 1 stands for (u - x) and 0 for (x - l).
FAMILIES = [(1, 1, 1), (1, 1, 0), (1, 0, 1), (0, 1, 1), (1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 0, 0)]


def linearised(polynomial):
    """The row `coefficients @ (1, x, Y) >= 0`."""
    terms = sympy.Poly(polynomial, *X)
    assert terms.total_degree() <= 2
    return np.array([float(terms.coeff_monomial(monomial)) for monomial in MONOMIALS])


def factor(box, i, upper):
    return sympy.Rational(box[1][i]) - X[i] if upper else X[i] - sympy.Rational(box[0][i])


def candidates(box, family):
    """Its product of three bounds, with x_i x_j x_k cancelled by a variable times a McCormick product."""
    rows = []
    for a, sides in itertools.product(range(3), itertools.product((0, 1), repeat=2)):
        if (sum(family) + sum(sides)) % 2 == 1:
            b, c = (other for other in range(3) if other != a)
            cubic = sympy.prod(factor(box, i, family[i]) for i in range(3))
            rows.append(linearised(cubic + X[a] * factor(box, b, sides[0]) * factor(box, c, sides[1])))
    return rows


def mccormick(box):
    sides = list(itertools.product((0, 1), repeat=2))
    return [linearised(factor(box, i, p) * factor(box, j, q)) for i, j in PAIRS for p, q in sides]


def least(row, rows):
    rows = np.array(rows)
    result = linprog(row[1:], -rows[:, 1:], rows[:, 0], bounds=(None, None))
    assert result.status == 0
    return result.fun + row[0]


def ours(box, form, global_lower=None):
    lower, upper = np.array(box, float)
    offsets = paper_offsets(Box(lower, upper), lower if global_lower is None else global_lower)
    rows = []
    for p, q, pivot in itertools.product((1, -1), (1, -1), range(3) if form == "paper" else [-1]):
        cycle = Cycle([0, 1, 2], [0, 1, 2], [-p, -p * q, -q], pivot)
        cut = cycle_cut(
            cycle, list((lower + upper) / 2), list((upper - lower) / 2), offsets[pivot] if pivot >= 0 else 0.0
        )
        rows.append(np.array([-cut.lhs, *cut.linear, *cut.products]))
    return rows


def as_set(rows):
    return {tuple(np.round(row / np.abs(row).max(), 8) + 0.0) for row in rows}


def cutting(box):
    return [row for family in FAMILIES for row in candidates(box, family) if least(row, mccormick(box)) < -1e-7]


@pytest.mark.parametrize("box", BOXES)
def test_propositions_1_to_8(box):
    rows = mccormick(box)
    assert [len(candidates(box, family)) for family in FAMILIES] == [6] * 8
    counts = [sum(least(row, rows) < -1e-7 for row in candidates(box, family)) for family in FAMILIES]
    assert counts == [3, 2, 2, 2, 1, 1, 1, 0]


@pytest.mark.parametrize("box", BOXES[:2])
def test_paper_form_is_the_twelve_that_cut(box):
    assert as_set(ours(box, "paper")) == as_set(cutting(box))
    assert len(as_set(cutting(box))) == 12


def test_proposition_9_gives_padbergs_triangles():
    x, y, z = X
    padberg = [
        1 - x - y - z + x * y + y * z + x * z,
        x - x * y - x * z + y * z,
        y - x * y - y * z + x * z,
        z - x * z - y * z + x * y,
    ]
    assert as_set(cutting(BOXES[2])) == as_set(map(linearised, padberg)) == as_set(ours(BOXES[2], "tight"))


@pytest.mark.parametrize("box", BOXES[:2])
def test_tight_implies_paper_and_is_stronger(box):
    assert all(least(row, mccormick(box) + ours(box, "tight")) > -1e-7 for row in ours(box, "paper"))
    assert all(least(row, mccormick(box) + ours(box, "paper")) < -1e-3 for row in ours(box, "tight"))


def test_the_twelve_as_printed_are_invalid_below_zero():
    box = ([-2, -1, -3], [1, 2, 1])
    corners = [np.array([1, *x, *(x[i] * x[j] for i, j in PAIRS)]) for x in itertools.product(*zip(*box, strict=True))]
    assert min(row @ corner for family in FAMILIES for row in candidates(box, family) for corner in corners) < -1
    assert min(row @ corner for row in ours(box, "paper") for corner in corners) >= 0


@given(st.integers(0, 10**6), st.sampled_from(["tight", "paper"]))
def test_no_cut_removes_a_point_of_the_box(seed, form):
    random = np.random.default_rng(seed)
    width = 10 ** random.uniform(-6, 6, 3)
    lower = width * random.normal(0, 10 ** random.uniform(-1, 3))
    rows = np.array(ours((lower, lower + width), form, lower - width * random.random(3)))
    for share in [*itertools.product((0, 1), repeat=3), *random.random((10, 3))]:
        x = lower + width * np.array(share)
        assert (rows @ np.array([1, *x, *(x[i] * x[j] for i, j in PAIRS)])).min() >= 0
