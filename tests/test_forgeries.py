"""Proofs that try to slip a false claim past the checker, and the true ones that must still pass beside them."""

import gzip
import json
import math
import re
from dataclasses import replace

import numpy as np
import pytest

import scip_gtri
from scip_gtri.api.reading import load
from scip_gtri.problem.checksum import checksum
from scip_gtri.problem.qcqp import Box
from scip_gtri.proof.lines import longest_line
from tests.proof_steps import ROOT_NODE, bound, end, header, saved, vector, verdict_on
from tests.support import ROOT, run, strict_json

pytestmark = pytest.mark.filterwarnings("ignore::scip_gtri.InputWarning")

SADDLE = "min\n [ - 4 a * b ] / 2\nst\n c: a + b <= 5\nbounds\n a <= 1\n b <= 1\ngenerals\n b\nend\n"
"""Its optimum is -2, which is also its bound term by term."""
WEAK = -1e300
EMPTY_ROW = [ROOT_NODE, {"step": "empty", "row": 1}, end(infeasible=True)]


@pytest.fixture
def saddle(tmp_path):
    return saved(tmp_path, SADDLE)


def refuses(verdict, words):
    assert not verdict.holds and words in verdict.failure, verdict
    return True


# Machine numbers


@pytest.mark.parametrize("large", [1.7e308, 2.0**63, 5e-324])
def test_the_weights_of_cuts_do_not_overflow(saddle, large):
    """The products of the last four cancel, so a wrong sign of their constant would be pure gain."""
    members = [-1, 2, 3] * 2 + [member for a in (2, -2) for b in (3, -3) for member in (a, b, 1)]
    cuts = {"size": 3, "members": members, "weights": [large] * 2 + [1.5] * 4}
    verdict = verdict_on(saddle, ROOT_NODE, bound(cuts=[cuts] * 7), bound(), end(WEAK))
    assert (verdict.holds, verdict.bound) == (True, -2)


@pytest.mark.parametrize(("ends", "rate"), [("3 <= z <= inf", -50), ("-inf <= z <= -3", 50)])
def test_a_rate_needs_both_bounds(tmp_path, ends, rate):
    model = saved(tmp_path, SADDLE.replace("generals", f" {ends}\ngenerals"))
    assert refuses(verdict_on(model, ROOT_NODE, bound(rates=vector({2: rate})), end(100)), "rate lacks a bound")


def test_a_middle_is_not_rounded(tmp_path):
    """(x - y)^2 - 2 (x - y) is least at the middle, y + 1, which is no double."""
    text = f"min\n - 2 x + 2 y + x^2 - 2 x * y + y^2\nbounds\n {2**52 + 2} <= x <= {2**54 - 2**52}\n y = {2**53}\n"
    model, mirror = saved(tmp_path, text + "generals\n x\nend"), {"step": "mirror", "variable": 0, "turned": [0]}
    assert refuses(verdict_on(model, mirror, ROOT_NODE, bound(pins=vector({0: 1})), end(0)), "middle is not a double")


def test_a_split_of_an_integer_skips_no_value(tmp_path):
    model = saved(tmp_path, f"min\n x^2\nbounds\n x <= {2**55}\ngenerals\n x\nend")
    split = {"step": "split", "variable": 0, "point": 2**53 + 2, "nodes": [2, 3]}
    assert refuses(verdict_on(model, ROOT_NODE, split, end(WEAK)), "whole point")


def test_a_solution_gains_no_room_from_a_large_bound(tmp_path):
    model, far = saved(tmp_path, "min\n - x\nbounds\n x <= 1e10\nend"), math.nextafter(1e10, math.inf)
    assert far == 1e10 + 1e-6 and refuses(verdict_on(model, end(solution=[far])), "misses a bound")


def test_crossed_bounds_have_no_solution(tmp_path):
    model = saved(tmp_path, "min\n x^2\nbounds\n 10000005 <= x <= 10000000\nend")
    assert refuses(verdict_on(model, end(solution=[10000005])), "misses a bound")


def test_a_solution_is_finite(tmp_path):
    model = saved(tmp_path, "min\n x\nst\n x - y >= 1\n x - y <= 0\nend")
    assert refuses(verdict_on(model, end(solution=[1e300, 1e300])), "counts as infinite")


# Arithmetic in the reader


def lp(row, upper=1):
    return f"min\n x^2\nst\n c: {row}\nbounds\n x <= {upper}\nend"


def mps(columns, rest, upper=1):
    return f"NAME\nROWS\n N obj\n G c\nCOLUMNS\n x obj 1\n{columns}\nBOUNDS\n UP B x {upper}\n{rest}\nENDATA\n"


def qplib(products, linear, side):
    terms = f"{len(products)}\n" + "".join(f"1 1 1 {value}\n" for value in products)
    terms += f"{len(linear)}\n" + "".join(f"1 1 {value}\n" for value in linear)
    return f"m\nLCQ\nminimize\n1\n1\n1\n0\n0\n{terms}1e30\n{side}\n0\n1e30\n0\n0\n0\n1\n0\n" + "0\n" * 8


FEASIBLE_AT_ONE = {
    "terms.lp": lp("4e16 x + 3 x - 4e16 x >= 2"),
    "terms.pip": lp("4e16 x + 3 x - 4e16 x >= 2").replace("x^2", "x"),
    "products.lp": lp("[ 4e16 x^2 + 3 x * x - 4e16 x^2 ] >= 2"),
    "constants.lp": lp("x + 4e16 + 3 - 4e16 >= 4"),
    "constants_in_brackets.lp": lp("x + [ 4e16 + 3 - 4e16 ] >= 4"),
    "factors.lp": lp("1e-200 * 1e-200 * 1e200 * 1e200 x >= 0.5"),
    "divisor.lp": lp("[ 49 x^2 ] / 49 >= 1"),
    "halved.lp": lp("[ 5e-324 x^2 + 5e-324 x * x ] / 2 >= 5e-324"),
    "moved.lp": lp("9007199254740992 x + y - 1 >= 9007199254740994").replace("x <= 1", "x <= 1\n y <= 3"),
    "columns.mps": mps(" x c 4e16\n x c 3\n x c -4e16", "RHS\n R c 2"),
    "matrix.mps": mps("", "RHS\n R c 2\nQCMATRIX c\n x x 4e16\n x x 3\n x x -4e16"),
    "halved.mps": mps("", "RHS\n R c 5e-324\nQSECTION c\n x x 5e-324\nQSECTION c\n x x 5e-324"),
    "range.mps": mps(" x c 18014398509481984\n y c -1", "RHS\n R c 18014398509481984\nRANGES\n R c 1")
    .replace(" G c", " L c")
    .replace("UP B x 1", "UP B x 1\n FX B y 1"),
    "terms.qplib": qplib([], [4e16, 3, -4e16], 2),
    "halved.qplib": qplib([5e-324, 5e-324], [], 5e-324),
}
"""In doubles their rows exclude every point."""


@pytest.mark.parametrize("name", FEASIBLE_AT_ONE)
def test_what_the_reader_computes_in_a_row_is_exact(tmp_path, name):
    model = saved(tmp_path, FEASIBLE_AT_ONE[name], name)
    assert refuses(verdict_on(model, *EMPTY_ROW), "the row can hold")
    assert verdict_on(model, end(solution=load(model).qcqp.box.upper.tolist())).violation == 0


OPTIMA = {
    "terms.lp": ("max\n 4e16 x + 3 x - 4e16 x\nbounds\n x <= 1\nend", [1], 3),
    "constant.lp": ("min\n x - 4e16 - 3 + 4e16\nbounds\n x <= 1\nend", [0], -3),
    "constant.pip": ("min\n x - 4e16 - 3 + 4e16\nbounds\n x <= 1\nend", [0], -3),
    "step.lp": ("min\n - 4e16 x^2 - 3 x^2 + 4e16 x^2 + 8 y\nbinaries\n x y\nend", [1, 0], -3),
    "matrix.mps": (mps("", "QUADOBJ\n x x -4e16\n x x -3\n x x 4e16"), [1], -0.5),
    "edges.mc": ("2 3\n1 2 4e16\n1 2 3\n1 2 -4e16\n", [0, 1], 3),
}


@pytest.mark.parametrize("name", OPTIMA)
def test_what_the_reader_computes_in_the_objective_is_exact(tmp_path, name):
    text, point, value = OPTIMA[name]
    model = saved(tmp_path, text, name)
    verdict = verdict_on(model, ROOT_NODE, bound(), end(WEAK, point))
    sense = load(model).sense
    assert verdict.objective == value and sense * verdict.bound <= sense * value


def test_half_of_the_least_double_is_not_zero(tmp_path):
    assert verdict_on(saved(tmp_path, "1\n0\n5e-324\n", "model.in"), ROOT_NODE, bound(), end(WEAK)).bound > 0


def test_triangles_that_mirror_each_other_only_exactly_are_not_the_model_that_a_solve_reads(tmp_path):
    text = mps(" y obj 0", " UP B y 1\nQUADOBJ\n x y -4e16\n x y -3\n x y 4e16\n y x -3")
    assert refuses(verdict_on(saved(tmp_path, text, "model.mps"), end(solution=[1, 1])), "another model")


def test_endless_chains_of_factors_are_refused(tmp_path):
    for factors, complaint in [
        ("1e-300 * " * 20, "8192 bits"),
        ("1e-200 * 1e-200 * " + "1e200 * " * 3, "1e.20 or more"),
    ]:
        with pytest.raises(scip_gtri.InputError, match=complaint):
            verdict_on(saved(tmp_path, lp(f"{factors} x >= 0")), end(0))


ORDINARY = {
    "sums": "min\n 0.1 x + 0.2 x - 0.7 y + [ 0.2 x * y - 0.9 y * x - 0.1 x^2 - 0.2 x^2 ] / 2 + 0.1 + 0.2\nst\n"
    " 0.1 x + 0.2 x + 0.3 y + 0.1 = 0.4\n [ x^2 + y^2 ] / 3 <= 0.3\nend",
    "step": "min\n 0.1 a + 0.9 a + b + c - 0.3 a * b - 2.7 a * b - 3 b * c + 5 a * c - 2 c^2\nst\n a + 2 b + c <= 7\n"
    "bounds\n a <= 4\n b <= 4\n c <= 4\ngenerals\n a b c\nend",
    "symmetry": "max\n 0.2 a + 1.8 a + 2 b + 2 c - 2 a * b - 2 b * c - 2 a * c\nbinaries\n a b c\nend",
    "helper": "min\n t\nst\n 0.1 x + 0.2 x - x * y - t + 0.1 <= 0.3\nbounds\n x <= 1\n y <= 2\n t free\nend",
}


@pytest.mark.parametrize("name", ORDINARY)
def test_a_solve_of_a_file_with_repeated_terms_is_proved(tmp_path, name):
    model = saved(tmp_path, ORDINARY[name])
    result, verdict = scip_gtri.solve(model, proof=tmp_path / "proof"), scip_gtri.verify(model, tmp_path / "proof")
    assert verdict.holds and verdict.bound == pytest.approx(result.objective, rel=2e-4), verdict
    assert ('"mirror"' in (tmp_path / "proof").read_text()) == (name == "symmetry")


def test_the_solvers_sums_stand_in_only_at_a_price(tmp_path):
    """0.7 + 0.3 is 1 in doubles and a little less exactly, so the step of 1 holds only nearly."""
    model = saved(tmp_path, "min\n 0.7 x + 0.3 x + y^2\nbounds\n 1 <= x <= 2\n y <= 1\ngenerals\n x y\nend")
    assert 1 - 1e-15 < verdict_on(model, ROOT_NODE, bound(), end(1)).bound < 1


# Integers whose bounds are nearly whole


@pytest.mark.parametrize(("upper", "best"), [("2.99999999", 3), ("2.999999", 3), ("2.5", 2), ("2.99999999999", 3)])
def test_an_integer_with_a_fractional_bound_is_proved(tmp_path, upper, best):
    model = saved(tmp_path, f"max\n x^2\nbounds\n x <= {upper}\ngenerals\n x\nend")
    scip_gtri.solve(model, proof=tmp_path / "proof")
    verdict = scip_gtri.verify(model, tmp_path / "proof")
    assert (verdict.objective, verdict.bound) == (best**2, best**2), verdict


@pytest.mark.parametrize("upper", ["2.99999999", "2.5", "2.9999"])
def test_a_proof_from_before_such_bounds_were_kept_holds(tmp_path, upper):
    model = saved(tmp_path, f"max\n x^2\nbounds\n x <= {upper}\ngenerals\n x\nend")
    then = replace(load(model).qcqp, box=Box(np.zeros(1), np.full(1, 2.0)))
    steps = {"step": "round", "lower": [0], "upper": [2]}, ROOT_NODE, bound(), end(-4, [2])
    assert verdict_on(model, *steps, first=header(model) | {"model": checksum(then, True)}).bound == 4


def test_a_semi_integer_keeps_its_zero(tmp_path):
    model = saved(tmp_path, "min\n x + x^2\nbounds\n 1e-8 <= x <= 2\ngenerals\n x\nsemi-continuous\n x\nend")
    assert refuses(verdict_on(model, ROOT_NODE, bound(pins=vector({0: -1})), end(2)), "bounded only by 0")


# Fields


def spelt(step, word):
    return json.dumps(step).replace('"?"', word)


@pytest.mark.parametrize(
    ("step", "complaint"),
    [
        (spelt(bound(corner="?"), "NaN"), "not a finite number"),
        (spelt(bound(corner="?"), "-Infinity"), "not a finite number"),
        (spelt(bound(corner="?"), "1e999999999"), "beyond the range"),
        (spelt(bound(corner="?"), "9" * 350), "beyond the range"),
        (spelt(bound(corner="?"), "9" * 100_000), "400 digits"),
        (spelt(bound(corner="?"), '0, "corner": 1'), "given twice"),
        (bound(corner="1"), "expected numbers"),
        (bound(corner=True), "expected numbers"),
        (bound(empty="no"), "true or false"),
        (bound(products={}), "list of objects"),
        (bound(secants=[]), "an object"),
        (bound(squares=vector({-1: 1})), "model lacks"),
        (bound(squares=vector({2**64: 1})), "model lacks"),
        (bound(squares=vector({True: 1})), "whole numbers"),
        (bound(squares={"at": [0, 0], "values": [1, 1]}), "place twice"),
        (bound(rows=vector({0: -1})), "model lacks"),
        (bound(pins=vector({0: 0.5})), "pin must be"),
        (bound(cuts=[{"size": 3, "members": [0, 2, 3], "weights": [1]}]), "member 0"),
        (bound(products=[{"row": 1, "side": "lower", "constant": 1, **vector()}]), "side that its row lacks"),
        ({"step": "split", "variable": 0, "point": 0.5, "nodes": [2, 2]}, "one number"),
        ({"step": "narrow", "pins": None, "lower": [0, 0], "upper": [0, 0]}, "no bound with rates"),
        ({"step": "round", "lower": [0, 0], "upper": [1, 1]}, "no such step"),
        ({"step": ["bound"]}, "no such step"),
        ({"step": "empty"}, "lacks the field 'row'"),
        (ROOT_NODE, "no such open piece"),
        (end("1e999999999"), "expected numbers"),
        (end(infeasible=1), "true or false"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_a_field_of_the_wrong_kind_is_refused_with_its_line(saddle, step, complaint):
    verdict = verdict_on(saddle, ROOT_NODE, step, end(WEAK))
    assert refuses(verdict, complaint) and verdict.failure.startswith("line 3: ")


def test_a_bound_serves_only_its_own_node(saddle):
    split = {"step": "split", "variable": 1, "point": 0, "nodes": [2, 3]}
    narrow = {"step": "narrow", "pins": None, "lower": [0, 1], "upper": [0, 1]}
    first, second = ({"step": "node", "node": node} for node in (2, 3))
    steps = ROOT_NODE, split, first, bound(rates=vector({0: -1})), second, narrow
    assert refuses(verdict_on(saddle, *steps, end(WEAK)), "no bound with rates")


# Claims


def test_infeasible_does_not_stand_beside_a_solution(tmp_path):
    model, steps = saved(tmp_path, lp("x >= 1.0000001")), EMPTY_ROW[:-1]
    assert verdict_on(model, *EMPTY_ROW).infeasible
    assert refuses(verdict_on(model, *steps, end(solution=[1], infeasible=True)), "beside a feasible solution")
    verdict = verdict_on(model, *steps, end(1, [1]))
    assert (verdict.holds, verdict.infeasible, verdict.bound) == (True, False, 1)


def test_a_proof_must_claim_something(saddle):
    assert refuses(verdict_on(saddle, end()), "claims nothing")
    assert verdict_on(saddle, end(solution=[1, 1])) == scip_gtri.Verification(True, objective=-2, violation=0)
    assert "no bound is proved" in run("verify", saddle, saddle.with_name("by_hand.proof")).stdout


@pytest.mark.parametrize(("point", "gaps"), [([1, 1], (0, 0)), ([0, 0], (2, None)), ([0.25, 1], (1.5, 3))])
def test_the_gap_that_remains(saddle, point, gaps):
    verdict = verdict_on(saddle, ROOT_NODE, bound(), end(-2, point))
    assert (verdict.absolute_gap, verdict.gap) == gaps


def test_the_command_states_the_gap(saddle):
    verdict_on(saddle, ROOT_NODE, bound(), end(-2, [0.25, 1]))
    arguments = "verify", saddle, saddle.with_name("by_hand.proof")
    assert run(*arguments).stdout.endswith("gap        300% (absolute 1.5)\n")
    assert strict_json(run(*arguments, "--json").stdout)["gap"] == 3


# Files


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ('{"step": "node" "node": 1}', "line 3: it is not JSON at column 17"),
        ("[1]", "line 3: it is not a JSON object"),
        ("[" * 100_000, "line 3: its brackets are nested"),
        (" " * longest_line(2, 1) + json.dumps(end(WEAK)), "line 3: it is longer than"),
    ],
    ids=["syntax", "list", "nesting", "length"],
)
def test_an_unreadable_line_is_named(saddle, line, complaint):
    with pytest.raises(scip_gtri.InputError, match=complaint):
        verdict_on(saddle, ROOT_NODE, line)


def test_a_packed_file_cannot_unpack_without_end(saddle, tmp_path):
    padded = json.dumps({"step": "round", "lower": [0, 0], "upper": [1, 1]}) + " " * 100_000 + "\n"
    (tmp_path / "proof.gz").write_bytes(gzip.compress((json.dumps(header(saddle)) + "\n" + padded * 100).encode()))
    with pytest.raises(scip_gtri.InputError, match="unpacks to more than 200 times"):
        scip_gtri.verify(saddle, tmp_path / "proof.gz")


def test_the_worked_example_of_the_manual(tmp_path):
    example = (ROOT / "docs" / "proofs.md").read_text().partition("## A worked example")[2]
    model, proof, output = re.findall(r"```\w*\n(.*?)```", example, re.DOTALL)
    assert run("verify", saved(tmp_path, model), saved(tmp_path, proof, "model.proof")).stdout == output
