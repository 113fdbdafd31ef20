"""Gurobi's general constraints hold exactly, in both formats."""

import io
import itertools
import math
import random
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scip_gtri import InputError, solve
from tests.model_files import loaded, saved
from tests.support import close, run

# In LP, in MPS, and in Python.
FUNCTIONS = {
    "ABS ( x )": ("ABS g\n    z\n    x", lambda x, y: abs(x)),
    "MAX ( x , y , -0.5 )": ("MAX g\n    z\n    x\n    y\n    -0.5", lambda x, y: max(x, y, -0.5)),
    "MIN(x,y)": ("MIN g\n    z\n    x\n    y", min),
    "NORM ( 0 ) ( x , y )": ("NORM 0 g\n    z\n    x\n    y", lambda x, y: (x != 0) + (y != 0)),
    "NORM ( 1 ) ( x , y )": ("NORM 1 g\n    z\n    x\n    y", lambda x, y: abs(x) + abs(y)),
    "NORM ( 2 ) ( x , y )": ("NORM 2 g\n    z\n    x\n    y", math.hypot),
    "NORM ( Inf ) ( x ,\n y )": ("NORM INF g\n    z\n    x\n    y", lambda x, y: max(abs(x), abs(y))),
    "AND ( x , y )": ("AND g\n    z\n    x\n    y", min),
    "OR ( x , y )": ("OR g\n    z\n    x\n    y", max),
    "PWL ( x ) : (-1, 2) (0, 0)\n (0.5, 1.5) (1, 1)": (
        "PWL g\n    x z\n    -1 2\n    0 0\n    0.5 1.5\n    1 1",
        lambda x, y: -2 * x if x <= 0 else 2 - x,
    ),
}


def lp_text(function, sign=1, section="General Constraints\n g: z ="):
    text = f"Minimize\n {sign} z - 0.3 x + 0.4 y + [ 0.5 x * y ] / 2\nSubject To\nBounds\n z free\n"
    return text + f" -2 <= x <= 3\n -3 <= y <= 1\nGenerals\n x y\n{section} {function}\nEnd\n"


def mps_text(function, sign):
    text = f"ROWS\n N o\nCOLUMNS\n z o {sign}\n x o -0.3\n y o 0.4\nBOUNDS\n FR b z\n LI b x -2\n UI b x 3\n"
    return text + f" LI b y -3\n UI b y 1\nQUADOBJ\n x y 0.25\nGENCONS\n {function}\nENDATA\n"


def best(value, sign, points=None):
    points = points or itertools.product(range(-2, 4), range(-3, 2))
    return min(sign * value(x, y) - 0.3 * x + 0.4 * y + 0.25 * x * y for x, y in points)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("function", FUNCTIONS)
def test_against_enumeration(function, sign, tmp_path):
    in_mps, value = FUNCTIONS[function]
    expected = best(value, sign, list(itertools.product((0, 1), repeat=2)) if function[:2] in ("AN", "OR") else None)
    for text in (lp_text(function, sign), mps_text(in_mps, sign)):
        path = saved(tmp_path, text, "model")
        result = solve(path)
        assert result.status == "optimal" and close(result.objective, expected)
        assert set(result.solution) == {"x", "y", "z"}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("function", "point", "wrong"),
    [
        ("ABS ( x )", {"x": -2, "z": 2}, 3),
        ("MIN ( x , y )", {"x": 1, "y": -1, "z": -1}, -2),
        ("NORM ( 0 ) ( x , y )", {"x": 0, "y": -3, "z": 1}, 0),
        ("NORM ( 2 ) ( x , y )", {"x": 0, "y": -3, "z": 3}, -3),
        ("PWL ( x ) : (-1, 0) (1, 0) (1, 4) (2, 0)", {"x": 1, "z": 2.5}, 5),
    ],
)
def test_a_solution_needs_only_the_files_variables(function, point, wrong, tmp_path):
    path = saved(tmp_path, lp_text(function))
    assert solve(path, start=point, node_limit=0).objective is not None
    log = io.StringIO()
    mended = solve(path, start=point | {"z": wrong}, node_limit=0, log=log).solution
    assert any(abs(mended[name] - value) > 0.1 for name, value in (point | {"z": wrong}).items())
    assert re.search("starting solution is (repaired|.*completed)", log.getvalue())


def test_written_solutions_pass_the_check(tmp_path):
    path = saved(tmp_path, lp_text("MAX ( x , y )\n g: case_g_1 = ABS ( y )", -1))
    assert run("solve", path, "--solution", tmp_path / "out.sol").returncode == 0
    assert run("check", path, tmp_path / "out.sol").stdout.startswith("feasible")


def test_an_ordered_set_keeps_its_optimum(tmp_path):
    """SCIP's cuts for ordered sets end at -4 here."""
    text = """Minimize
 x - y + 3 a - 2 b - c - s + 3 z + 1 + [ - 4 x * y + 2 w^2 ] / 2
Subject To
 y + w + a <= 3
 b = 0 -> x + z <= 0
Bounds
 x <= 4
 y <= 3
 -1 <= w <= 4
 1 <= s <= 5
 z free
Binaries
 a b c
Generals
 x w s
Semi-continuous
 s
SOS
 S1 :: s:3 w:2 y:1
General Constraints
 z = MAX ( y , w , -1 )
 a = OR ( b , c )
End
"""
    assert close(solve(saved(tmp_path, text)).objective, -7)


def test_an_indicator_keeps_its_optimum(tmp_path):
    """SCIP's dual reductions for indicators end at 8 here."""
    text = """Maximize
 3 x - y - w + a + 2 b - 2 c - s - 3 p - 2 q - r + 1 + [ - 4 x * y ] / 2
Subject To
 b = 0 -> x + r >= 1
 y + w + a <= 3
Bounds
 x <= 3
 y <= 4
 -1 <= w <= 4
 2 <= s <= 5
 p free
 q free
 r free
Binaries
 a b c
SOS
 S2 :: y:3 x:2 s:1
General Constraints
 p = ABS ( w )
 q = NORM ( 2 ) ( y , p )
 r = MIN ( y , q )
 a = OR ( b , c )
End
"""
    assert close(solve(saved(tmp_path, text)).objective, 11)


def test_other_piecewise_forms(tmp_path):
    sloped = saved(tmp_path, lp_text("x 3 (0, 1) (1, 0) -2", section="PWL\n g: z ="))
    assert close(solve(sloped).objective, best(lambda x, y: 1 + 3 * x if x <= 0 else 2 - 2 * x, 1))
    cost = "Minimize\n 9 x + __pwl(x)\nSubject To\nBounds\n x <= 9\nPWLObj\n x: (0, 1) (2, -3) (3, 0)\nEnd\n"
    in_mps = "ROWS\n N o\nCOLUMNS\n x o 9\nPWLOBJ\n x 0 1\n x 2 -3\n x 3 0\nENDATA\n"
    assert all(close(solve(saved(tmp_path, text, "cost")).objective, -3) for text in (cost, in_mps))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        ("ABS ( x , y )", "takes one variable"),
        ("AND ( x , 1 )", "no constant"),
        ("NORM ( 3 ) ( x , y )", "needs the order 0, 1, 2 or Inf"),
        ("PWL ( x ) : (1, 0) (0, 1)", "in the order of their x"),
        ("PWL ( x ) : (0, 0) (0, 1) (3, 1)", "ends in a jump"),
        ("MAX ( x y )", "expected a variable"),
        ("MAX ( x ,, y )", "with commas between them"),
        ("MAX ( x , y ) + 1", "expected a form such as"),
        ("EXP ( x )", "'EXP' is not supported"),
    ],
)
def test_refusals(function, message, tmp_path):
    with pytest.raises(InputError, match=f"line 11: .*{message}"):
        loaded(saved(tmp_path, lp_text(function)))


def random_gurobi_model(gurobipy, environment, seed):
    generator, model = random.Random(seed), gurobipy.Model(env=environment)
    pick, whole = generator.choice, generator.randint
    x = [model.addVar(whole(-4, 0), whole(1, 4), vtype=pick("CCI"), name=f"x[{i},0]") for i in range(3)]
    on = [model.addVar(vtype="B", name=f"on{i}") for i in range(3)]
    x.append(model.addVar(whole(1, 2), 5, vtype=pick("CSN"), name="s"))
    products = whole(-2, 2) * x[0] * x[1] + whole(-1, 1) * x[2] * x[2]
    for number in range(whole(1, 3)):
        z, some = model.addVar(-math.inf, name=f"z{number}"), generator.sample(x, 2)
        across = sorted([-1, 3, whole(0, 2), whole(0, 2)])
        match pick(["abs", "min", "max", "norm", "pwl"]):
            case "abs":
                model.addGenConstrAbs(z, some[0])
            case "min" | "max" as kind:
                getattr(model, f"addGenConstr{kind.title()}")(z, some, pick([None, whole(-2, 2)]))
            case "norm":
                model.addGenConstrNorm(z, some, pick([0, 1, 2, math.inf]))
            case "pwl":
                model.addGenConstrPWL(some[0], z, across, [whole(-3, 3) for _ in across])
        x.append(z)
    pick([model.addGenConstrAnd, model.addGenConstrOr])(on[0], on[1:])
    model.addGenConstrIndicator(on[1], whole(0, 1), x[0] + x[-1], pick("<>="), whole(-1, 2))
    model.addSOS(whole(1, 2), generator.sample(x[:4], 3), [3, 1, 2])
    model.addConstr(x[1] + x[2] + on[0] <= 3).Lazy = whole(0, 3)
    model.setObjective(products + sum(whole(-3, 3) * v for v in x + on) + 1, pick([1, -1]))
    return model


@pytest.mark.filterwarnings("ignore:.*0-norm")
@settings(max_examples=settings().max_examples // 2)
@given(st.integers(0, 10**9))
def test_gurobi_finds_the_same_optimum(tmp_path_factory, seed):
    gurobipy = pytest.importorskip("gurobipy")
    with gurobipy.Env(params={"OutputFlag": 0, "Threads": 1, "MIPGap": 1e-6}) as environment:
        model = random_gurobi_model(gurobipy, environment, seed)
        paths = [tmp_path_factory.getbasetemp() / f"general.{extension}" for extension in ("lp", "mps")]
        for path in paths:
            model.write(str(path))
        model.optimize()
        expected = model.ObjVal if model.SolCount else None
        model.dispose()
    for path in paths:
        result = solve(path)
        assert result.status == ("infeasible" if expected is None else "optimal")
        assert expected is None or result.objective == pytest.approx(expected, rel=1e-3, abs=5e-3)
