"""`solve_qp`, and the conveniences of `solve` and its result."""

import dataclasses
import io
import json
import logging
import pickle

import numpy as np
import pyscipopt
import pytest
from scipy import sparse

import scip_gtri
from scip_gtri import InputError, InputWarning, solve, solve_qp
from tests.support import SMALL_LP, SMALL_OPTIMUM, close

EYE, ONES = np.eye(2), np.ones(2)


def test_a_convex_problem_meets_its_optimality_conditions():
    P, q, A = np.array([[4.0, 1, 0], [1, 3, 1], [0, 1, 2]]), np.array([1.0, -2, 3]), np.ones(3)
    expected = np.linalg.solve(np.block([[P, A[:, None]], [A, 0]]), [*-q, 1])[:3]
    result = solve_qp(P, q, np.vstack([np.eye(3), -np.eye(3)]), np.full(6, 5.0), A, 1.0, gap=1e-7)
    assert result.status == "optimal" and np.allclose(result.x, expected, atol=2e-3)


@pytest.mark.parametrize(
    ("arguments", "status", "x"),
    [
        ({"P": None, "q": [1, -1], "G": [[1, 2], [0, 3]], "h": [4, np.inf], "lb": 0}, "optimal", [0, 2]),
        ({"P": -EYE, "G": -EYE, "h": [3, 0.5], "ub": [2, 1.5], "integer": [False, True]}, "optimal", [-3, 1]),
        ({"P": None, "q": [1, 2], "quadratic": [(2 * EYE, None, 4, 9)], "lb": 0}, "optimal", [2, 0]),
        ({"P": sparse.coo_array(([1, -3], ([0, 0], [0, 0])), (1, 1)), "lb": -1, "ub": 2}, "optimal", [2]),
        ({"P": np.array([[-100]], np.int8), "q": [[1]], "lb": -1, "ub": 1}, "optimal", [-1]),
        ({"P": EYE, "lb": [0, 2], "ub": [1, 1]}, "infeasible", None),
        ({"P": EYE, "lb": 0.2, "ub": 0.8, "integer": True}, "infeasible", None),
        ({"P": EYE, "G": [0, 0], "h": -1}, "infeasible", None),
        ({"P": EYE, "G": EYE, "h": [1, -1], "lb": 0}, "infeasible", None),
        ({"P": -EYE}, "unbounded", None),
    ],
)
def test_forms_of_input(arguments, status, x):
    result = solve_qp(**arguments)
    assert result.status == status and (result.x is None if x is None else np.allclose(result.x, x, atol=1e-3))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"P": np.ones((2, 3))}, "P must be a square matrix"),
        ({"P": None}, "cannot both be None"),
        ({"P": np.zeros((0, 0))}, "no variables"),
        ({"P": [[1, 2], [3]]}, "rows of equal length"),
        ({"P": EYE * np.nan}, "P holds NaN"),
        ({"P": sparse.csr_array(EYE) * np.inf}, "P holds an infinite"),
        ({"P": EYE * 1j}, "not complex"),
        ({"P": EYE * 1e21}, "the objective has a coefficient of 1e"),
        ({"q": ["1", "2"]}, "q must hold real numbers, not text"),
        ({"q": np.ones(3)}, r"q must have shape \(2,\)"),
        ({"G": EYE}, "G and h must be given together"),
        ({"G": np.ones((1, 3)), "h": 1}, "a column for each of the 2 variables"),
        ({"A": EYE, "b": [1, np.inf]}, "b holds an infinite"),
        ({"lb": [0, np.nan]}, "lb holds NaN"),
        ({"lb": [0, np.inf]}, "x1 has an infinite bound on the wrong side"),
        ({"integer": [0, 1]}, "a Boolean for each variable"),
        ({"quadratic": (EYE, ONES, 1.0)}, r"quadratic\[0\] must be a tuple"),
        ({"quadratic": [(ONES, ONES, 1.0)]}, r"P of quadratic\[0\] must have shape"),
        ({"maximize": "no"}, "True or False"),
        ({"start": [1]}, "start must have shape"),
        ({"timelimit": 3}, "did you mean time_limit"),
        ({"time_limit": "5"}, "time_limit takes a number of seconds, not str"),
        ({"time_limit": np.nan}, "takes a number"),
        ({"settings": 3}, "settings takes"),
        ({"progress": True}, "progress takes a function"),
        ({"log": "out.txt"}, "log takes"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        solve_qp(**{"P": EYE} | arguments)


def test_solve_sends_arrays_to_solve_qp():
    with pytest.raises(InputError, match="solve_qp"):
        solve(EYE)


def test_a_large_dense_matrix_arrives_entire():
    random = np.random.default_rng(0)
    P, x = random.normal(size=(400, 400)), random.random(400)
    assert np.isclose(solve_qp(P, x, lb=0, ub=1, start=x, time_limit=0).objective, x @ P @ x / 2 + x @ x)


def test_a_start_is_the_first_incumbent():
    result = solve_qp(-EYE, G=[1, 2], h=3, lb=0, ub=2, start=[1, 0.5], time_limit=0)
    assert (result.status, result.x.tolist()) == ("timelimit", [1, 0.5])


def epigraph():
    """Its two variables named y are of different types, so SCIP lists them in another order."""
    model = pyscipopt.Model()
    model.hideOutput()
    x, t = model.addMatrixVar((2, 2), lb=0, ub=np.array([[1, 2], [3, 4]])), model.addVar("t", lb=None)
    y = [model.addVar("y", ub=5), model.addVar("y", "I", ub=6)]
    model.addCons(t >= 100 - (x * x).sum() - y[0] * y[1])
    model.setObjective(t)
    return model, x, y, t


def test_a_solution_takes_variables_and_stays_a_dictionary():
    model, x, y, t = epigraph()
    result = solve(model)
    solution = result.solution
    assert np.allclose(solution[x], [[1, 2], [3, 4]]) and np.allclose(solution[y], [5, 6])
    assert solution[t] == solution["t"] == solution.get(t) == pytest.approx(40) and t in solution
    assert {"y", "y#2"} < set(solution) and solution.get("z", 7) == 7
    with pytest.raises(KeyError):
        solution["z"]
    assert pickle.loads(pickle.dumps(result)) == result
    record = json.loads(json.dumps(dataclasses.asdict(result)))
    assert record["solution"] == solution and "x" not in record


def test_a_start_needs_no_value_for_the_objectives_variable(tmp_path):
    model, x, _, _ = epigraph()
    start = {x[1, 1].name: 2, "y": 2, "y#2": 1.5}
    assert solve(model, start=start, time_limit=0).objective == pytest.approx(93)
    model = epigraph()[0]
    with pytest.warns(InputWarning, match="not used"):
        solve(model, start={"t": 0}, time_limit=0)
    with pytest.raises(InputError, match="must be variables' names"):
        solve(model, start=start | {3: 1})
    with pytest.raises(InputError, match="not a finite number"):
        solve(model, start={"t": "1"})
    (tmp_path / "t.lp").write_text("Minimize\n t\nSubject To\n c: [ a * b ] - t <= -1\nBounds\n t free\nEnd\n")
    assert solve(tmp_path / "t.lp", start={"a": 2, "b": 3}, time_limit=0).objective == pytest.approx(7)


def test_the_log_is_shown_on_request_and_leaves_logging_as_it_was(tmp_path, capfd, caplog):
    (path := tmp_path / "small.lp").write_text(SMALL_LP)
    assert close(solve(path).objective, SMALL_OPTIMUM) and capfd.readouterr().out == ""
    solve(path, log=True)
    solve(scip_gtri.read(path), log=(stream := io.StringIO()), progress=(seen := []).append)
    for text in (capfd.readouterr().out, stream.getvalue()):
        assert all(part in text for part in ("2 variables", "Method ", "incumbent", "status     optimal"))
    logger = logging.getLogger("scip_gtri")
    assert seen and not caplog.records and not logger.filters
