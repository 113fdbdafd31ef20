"""From the minimised objective and vectors of the search to the user's sense and names."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyscipopt

from scip_gtri.problem.points import by_name, distinct
from scip_gtri.problem.problem import Problem
from scip_gtri.result import Found, Progress, Result, Solution, relative_gap
from scip_gtri.search.verdict import Outcome, Point

_WITH_A_BACKEND = "sdp", "qcr"


def in_users_sense(progress: Progress, problem: Problem) -> Progress:
    bound, best = (
        None if value is None else problem.sense * value + 0.0 for value in (progress.bound, progress.incumbent)
    )
    return replace(progress, bound=bound, incumbent=best)


def _solution(problem: Problem, point: Point, variables: Sequence[pyscipopt.Variable]) -> Solution:
    solution = Solution(by_name(problem, point.x))
    pairs = zip(variables, distinct(problem.names), strict=False)
    solution.renamed = {(v.name, v.getIndex()): key for v, key in pairs if key != v.name}
    return solution


def found_of(problem: Problem, point: Point, variables: Sequence[pyscipopt.Variable] = ()) -> Found:
    return Found(float(problem.sense * point.value + 0.0), _solution(problem, point, variables))


def result_of(outcome: Outcome, problem: Problem, backend: str, variables: Sequence[pyscipopt.Variable] = ()) -> Result:
    """`variables` are those of a model that was solved in place."""

    def shown(value: float) -> float | None:
        return float(problem.sense * value + 0.0) if np.isfinite(value) else None

    objective, bound = None if outcome.point is None else shown(outcome.point.value), shown(outcome.bound)
    return Result(
        status=outcome.status,
        objective=objective,
        bound=bound,
        root_bound=shown(outcome.root_bound),
        gap=relative_gap(objective, bound) if outcome.gap is None else outcome.gap,
        nodes=outcome.nodes,
        time=outcome.time,
        method=outcome.method,
        backend=backend if outcome.method in _WITH_A_BACKEND else None,
        solution=None if outcome.point is None else _solution(problem, outcome.point, variables),
    )
