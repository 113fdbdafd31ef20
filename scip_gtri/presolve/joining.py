"""Taking variables into the moment matrix that appear only linearly, but share a linear row with ones that it holds.

Only then can that row be multiplied, and a binary have x^2 = x. Exact: the problem stays as it is.
"""

from dataclasses import replace

from scip_gtri.presolve.step import Context, Step
from scip_gtri.problem.qcqp import Qcqp

_MAX_GROWTH = 2.2
"""Linear variables join only if the matrix then holds at most about this multiple of the variables in products."""


def join(problem: Qcqp, context: Context) -> Step | None:
    free, inside = problem.box.free, problem.in_matrix
    rows = problem.is_linear & problem.functions_with(inside & free)
    rows[0] = False
    coupled = problem.variables_in(rows) & ~inside & free & problem.box.finite
    room = min(context.max_order, _MAX_GROWTH * (problem.quadratic & free).sum() + 2) - (inside & free).sum()
    for chosen in (coupled, coupled & problem.integer):
        if 0 < chosen.sum() <= room:
            return Step(
                replace(problem, joined=problem.joined | chosen),
                "coupled linear variables join the matrix",
                adds_only=True,
            )
    return None
