"""Small models with everyday habits: far bounds, big-Ms, penalties and helpers. Each optimum is worked out by hand."""

import csv
import itertools

import numpy as np
import pytest

import scip_gtri
from scip_gtri import solve, solve_qp
from scip_gtri.api.checking import verify
from scip_gtri.api.reading import load
from scip_gtri.presolve.scaling import scale
from scip_gtri.presolve.step import Context
from scip_gtri.problem.feasibility import with_tolerances
from scip_gtri.problem.qcqp import Box, Qcqp, Terms
from scip_gtri.search.original import Original
from tests.support import SHARED, close, needs_shared, references


def lp(objective, rows="", bounds="", kinds="", sense="Minimize"):
    lines = "".join(f" r{k}: {row}\n" for k, row in enumerate(filter(None, rows.split(";"))))
    return f"{sense}\n obj: {objective}\nSubject To\n{lines}Bounds\n{bounds.replace(';', chr(10))}\n{kinds}\nEnd\n"


def heavy_square(count, weight):
    """weight * (the sum of all)^2 - x0 x1 + x0 x2, whose small eigenvalues make the optimum."""
    coef = dict.fromkeys(itertools.combinations(range(count), 2), 4 * weight)
    coef |= {(0, 1): 4 * weight - 2, (0, 2): 4 * weight + 2}
    squares = " ".join(f"+ {2 * weight} x{i}^2" for i in range(count))
    products = " ".join(f"+ {value} x{i} * x{j}" for (i, j), value in coef.items())
    return lp(f"[ {squares} {products} ] / 2", bounds=";".join(f"-50 <= x{i} <= 50" for i in range(count)))


FAR_XY = "-1e9 <= x <= 1e9; -1e9 <= y <= 1e9"
MODELS = {
    "far bounds": (lp("- 8 x + [ 2 x^2 ] / 2", bounds="-1e7 <= x <= 1e7"), -16),
    "far bounds and a binary": (
        lp("- 2 x + 3 z + [ 2 x^2 - 12 x * z + 2 y^2 ] / 2", "", "-1e8 <= x <= 1e8; -1e8 <= y <= 1e8", "Binary\n z"),
        -13,
    ),
    "far bounds on coupled variables": (
        lp("- 6 x + 2 z + [ 4 x^2 + 6 x * y + 4 y^2 - 2 y * z ] / 2", "x + y = 1", FAR_XY, "Binary\n z"),
        -10.25,
    ),
    "far bounds that rows replace": (
        lp("[ - 2 x^2 - 4 y^2 ] / 2", "x + y <= 3; x - y >= -1", "x <= 1e9; y <= 1e9"),
        -9,
    ),
    "a far bound as a row with a slack": (
        lp("- 3 x + [ 10 x^2 - 2 x * y - 2 y^2 ] / 2", "x + s = 1e7", "x free; y <= 1"),
        -1.8,
    ),
    "a big-M on binaries": (
        lp("3 y - 2 a - 2 b + [ - 2 a * b ] / 2", "a - 1e6 y <= 0; b - 1e6 y <= 0", kinds="Binary\n a b y"),
        -2,
    ),
    "a big-M that must be on": (
        lp("7 y + [ 2 a * b ] / 2", "a + b - 1e7 y <= 0; a + b >= 1", "", "Binary\n a b y"),
        7,
    ),
    "a big-M in the side": (
        lp("- 5 z + [ - 2 x^2 ] / 2", "x + 1e7 z <= 10000001", "x <= 2", "Binary\n z"),
        -6,
    ),
    "a big-M on an unbounded variable": (
        lp("20 z - 6 x + [ 2 x^2 ] / 2", "x - 1e8 z <= 0", kinds="Binary\n z"),
        0,
    ),
    "a helper that rests on its bound": (
        lp("t", "t + 2 y + [ u * v ] >= 9", "t >= 4; 300 <= u <= 301; -1 <= v <= 1"),
        4,
    ),
    "a capped profit": (
        lp("p", "p - 2 s + [ u * v ] <= 0", "p <= 70; 100 <= u <= 101; 1 <= v <= 2", sense="Maximize"),
        70,
    ),
    "a helper with far bounds": (
        lp("t", "t + [ a * b - b * c + 3 a * c ] >= 0", "-1e9 <= t <= 1e9", "Binary\n a b c"),
        -3,
    ),
    "a faint slope beside a far bound": (
        lp("- 0.02 x + [ 1000 x * y + 0.0002 w^2 ] / 2", "x - w <= 0", "y <= 1e7"),
        -1,
    ),
    "a heavy penalty": (heavy_square(20, 10**7), -5000),
    "a range just beyond a root": (
        lp("x + [ 2 u * v ] / 2", "- 2e6 x + [ x^2 ] >= 0", "-3 <= x <= 2e6; u <= 1; v <= 1"),
        -3,
    ),
    "an almost whole bound": (lp("- x", bounds="x <= 4.9999999", kinds="General\n x"), -5),
    "heavy weights": (lp("- 2 x - 3 y", "3000001 x + 3000000 y <= 6000000", kinds="Binary\n x y"), -3),
    "a side that is rounding noise": (lp("- x + [ 2 y^2 ] / 2", "0.1 x - 0.3 y + 0.7 z = 4.4e-16; x <= 3"), -2),
    "a faint reward with a far reach": (lp("- 2e-9 y + [ - 2 a * b ] / 2", "", "y <= 1e9; a <= 1; b <= 1"), -3),
    "an optimum of zero beside large terms": (
        lp("- 2000 x + 1000000 + [ 2 x^2 + 2 y^2 ] / 2", bounds="-1e6 <= x <= 1e6; -1e6 <= y <= 1e6"),
        0,
    ),
}
UNBOUNDED = {
    "faint": lp("- 2 x + [ 2 x * y ] / 2", "y + z >= 1", "y <= 1e11"),
    "flat": lp("- x + [ 18 x^2 - 12 x * y + 2 y^2 ] / 2"),
    "flat along a row": lp("a + [ 2 c^2 ] / 2", "0.3 a + 0.7 b + c = 0", "a free; b free; c free"),
    "a saddle": lp("[ 2 x * y ] / 2", bounds="x free; y free"),
    "under a parabola": lp("- a", "a + [ - b^2 ] <= 0; a - 3 b <= 1"),
}


def saved(text, tmp_path):
    (path := tmp_path / "model.lp").write_text(text)
    return path


def meets_the_rule(result, gap=1e-4):
    return abs(result.objective - result.bound) <= max(1e-6, gap * min(abs(result.objective), abs(result.bound)))


@pytest.mark.parametrize("method", ["auto", "sdp", "scip"])
@pytest.mark.parametrize("name", MODELS)
def test_the_optimum(name, method, tmp_path):
    (text, optimum), seen = MODELS[name], []
    if (name, method) == ("a heavy penalty", "sdp"):  # its bound stalls, and only `auto` would let the LP race it
        result = solve(saved(text, tmp_path), method=method, node_limit=60)
        assert (result.status, result.method) == ("nodelimit", "sdp") and result.bound <= optimum <= result.objective
        return
    result = solve(saved(text, tmp_path), method=method, progress=seen.append, time_limit=60)
    assert result.status == "optimal" and close(result.objective, optimum) and meets_the_rule(result)
    assert (seen[-1].bound, seen[-1].incumbent, seen[-1].gap) == (result.bound, result.objective, result.gap)


@pytest.mark.filterwarnings("ignore:SCIP takes coefficients")
@pytest.mark.parametrize("name", [name for name in MODELS if name != "heavy weights"])  # SCIP's presolve settles that
def test_the_optimum_under_install(name, tmp_path):
    text, optimum = MODELS[name]
    model = scip_gtri.read(saved(text, tmp_path))
    model.hideOutput()
    scip_gtri.install(model, time_limit=60)
    model.optimize()
    assert model.getStatus() in ("optimal", "gaplimit") and close(model.getObjVal(), optimum)


@pytest.mark.parametrize("method", ["auto", "sdp"])
@pytest.mark.parametrize("name", UNBOUNDED)
def test_a_ray(name, method, tmp_path):
    assert solve(saved(UNBOUNDED[name], tmp_path), method=method, time_limit=60).status == "unbounded"


def test_rounding_far_along_a_flat_valley_is_no_ray_and_no_solution():
    """Three residuals in four unknowns: the least sum of their squares is 0, on a whole line."""
    matrix, targets = np.array([[3, 1, -4, 2], [5, -9, 2, 6], [-5, 3, 5, 7]]), np.array([9, -7, 3])
    objective, free = Terms.dense(matrix.T @ matrix, -2 * targets @ matrix), np.full(4, np.inf)
    problem = Qcqp.build(objective, [], Box(-free, free), offset=targets @ targets)
    subject, valley = Original(problem), np.linalg.svd(matrix)[2][-1]
    for x in (length * valley for length in 10.0 ** np.arange(5, 20)):
        assert subject.value(x) >= 0 and not subject.is_unbounded_from(x, stopped=lambda: False)


def test_a_bound_is_not_rounded_to_a_step_that_another_constraint_breaks():
    """The products take multiples of ten, but a cube holds the helper at 25.5."""
    model, random = scip_gtri.Model(), np.random.default_rng(0)
    model.hideOutput()
    x, t, z = [model.addVar(vtype="B") for _ in range(10)], model.addVar(lb=None, obj=1), model.addVar(lb=2, ub=3)
    weights = {pair: 10 * int(random.integers(0, 3)) for pair in itertools.combinations(range(10), 2)}
    model.addCons(t >= sum(weight * x[i] * x[j] for (i, j), weight in weights.items()))
    model.addCons(sum(x) >= 3)
    model.addCons(t - z**3 >= 17.5)
    result = solve(model, gap=0.3)
    assert result.status == "optimal" and result.bound <= 25.5 + 1e-6 and meets_the_rule(result, 0.3)


@pytest.mark.parametrize("weight", [10**6, 10**9, 10**12])
def test_a_row_that_only_scips_tolerance_lets_all_items_fit(weight, tmp_path):
    """SCIP's presolve takes both items, and is then left with a model that has no solution of ours."""
    rows = f"{weight + 1} x + {weight} y <= {2 * weight}; 3 a + 5 b + 7 c <= 9; 2 a - b + c >= 1"
    result = solve(saved(lp("- 20 x - 30 y - 2 a - 3 b - 4 c", rows, kinds="Binary\n x y a b c"), tmp_path))
    assert (result.status, result.objective) == ("optimal", -35)


def test_a_big_m_gives_its_row_no_tolerance(tmp_path):
    model = scip_gtri.read(saved(MODELS["a big-M in the side"][0], tmp_path))
    assert verify(model, {"x": 1, "z": 1}).feasible and not verify(model, {"x": 1.001, "z": 1}).feasible


def test_a_constant_objective_ends_at_the_first_solution(tmp_path):
    pairs = itertools.combinations(range(9), 2)
    products = " ".join(f"{(-1) ** (i + j) * (1 + i * j % 5):+} x{i} * x{j}" for i, j in pairs)
    path = saved(lp("0 x0 + 2", f"[ {products} ] = 3.3", ";".join(f"x{i} <= 1" for i in range(9))), tmp_path)
    result = solve(path, method="sdp", node_limit=50)
    assert (result.status, result.objective, result.bound) == ("optimal", 2, 2) and result.nodes <= 2


@needs_shared
def test_the_collected_numerical_faults():
    folder = SHARED / "faults" / "numerics"
    for name, right, flags in list(csv.reader((folder / "expected.tsv").read_text().splitlines(), delimiter="\t"))[1:]:
        if name == "free_convex.lp":  # it needs a convex method
            continue
        flag, _, value = flags.removeprefix("--").partition(" ")
        result = solve(folder / name, time_limit=60, **({flag: value} if flag else {}))
        if right == "unbounded":
            assert result.status == right, name
        else:
            gap = float(value) if flag == "gap" else 1e-4
            assert result.status == "optimal" and meets_the_rule(result, gap), name
            assert close(result.objective, float(right), 1.2 * gap), name


@needs_shared
def test_the_collected_disguises_and_degenerate_vertices():
    folder, maros = SHARED / "faults" / "disguised", SHARED / "instances" / "maros"
    cases = {folder / f"{name}.lp.gz": value for name, value in references(folder / "disguised.solu").items()}
    values = references(maros / "maros.solu")
    cases |= {maros / f"{name}.lp.gz": values[name] for name in ("QRECIPE", "QBORE3D", "QSHARE1B")}
    for path, optimum in cases.items():
        result = solve(path, time_limit=100)
        assert result.status == "optimal" and close(result.objective, optimum) and meets_the_rule(result), path.name


@pytest.mark.parametrize("seed", range(6))
def test_a_penalty_in_every_term_is_not_left_to_scips_lp(seed):
    """SCIP has lost the optimum of such a QUBO, in which no term is small."""
    random, size, weight = np.random.default_rng(seed), 6, 1e7
    upper, linear = np.triu(3 * random.normal(size=(size, size)), 1), 3 * random.normal(size=size)
    points = np.array([x for x in itertools.product([0, 1], repeat=size) if sum(x) == 2])
    best = ((points @ upper * points).sum(axis=1) + points @ linear).min()
    P, q = upper + upper.T + 2 * weight, linear - 4 * weight
    result = solve_qp(P, q, lb=0, ub=1, integer=True, constant=4 * weight)
    assert (result.status, result.method) == ("optimal", "sdp") and result.objective == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("side", [10**4, 10**5, -(10**6)])
def test_an_integer_that_only_a_row_bounds_is_shifted_by_a_whole_number(side, tmp_path):
    bounds = f"-inf <= k <= {side + 1}; 0 <= x <= 1; 0 <= y <= 1"
    (path := tmp_path / "m.lp").write_text(
        lp(f"k + [ - 2 x * y ] / 2 {-side:+}", f"k >= {side}", bounds, "General\n k")
    )
    problem = with_tolerances(load(path).qcqp)
    step = scale(problem, Context(may_move=True))
    assert step.postsolve(np.zeros(problem.size))[problem.integer] in (side, side + 1)
    result = solve(path, method="scip")
    assert result.solution["k"] == side and close(result.objective, -1)
