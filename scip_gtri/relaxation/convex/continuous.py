"""A convex problem without integers: one solver after another, until a point and a bound meet."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from scip_gtri.relaxation.convex.certificate import Certifier
from scip_gtri.relaxation.convex.form import ConvexForm, box_from_rows
from scip_gtri.relaxation.convex.solvers import Claim, by_clarabel, by_piqp, solve
from scip_gtri.relaxation.sdp import Allowance
from scip_gtri.support.arrays import Floats

_REFINEMENTS = 2
"""How often a solver is started again with its last point as the origin."""


class Attempt(NamedTuple):
    point: Floats | None
    bound: float
    """Infinite if no point meets the rows."""
    rests_on_tolerance: bool
    may_be_unbounded: bool
    work: float


def attempts(form: ConvexForm, enough: Callable[[float], float], stopped: Callable[[], bool]) -> Iterator[Attempt]:
    """`enough` says how far a bound may lie below a value. The caller stops asking once it is content."""
    problem, derived = form.problem, cache(partial(box_from_rows, form.problem))
    tolerance, widens = problem.tolerance[form.functions], False
    for solver in (by_clarabel,) if len(form.conic.cones.starts) else (by_clarabel, by_piqp):
        origin = None
        for _ in range(1 + _REFINEMENTS):
            answer = solve(form.conic, problem.box, solver, stopped, tolerance, origin, widens)
            certifier = Certifier(form)
            work = answer.work + certifier.work
            if answer.claim == Claim.INFEASIBLE:
                found = certifier.emptiness(answer.multipliers, derived())
                yield Attempt(None, np.inf if found.bound > 0 else -np.inf, found.rests_on_tolerance, False, work)
                if widens:
                    break
                widens = True  # the rows may have points only within their tolerance
            elif answer.claim == Claim.SOLVED:
                loss, exact = 0.2 * enough(problem.objective(answer.x)), Allowance(absolute=np.inf)
                found = certifier.bound(answer.x, answer.multipliers, problem.box, exact, loss)
                if found.rests_on_tolerance or found.bound < problem.objective(answer.x) - loss:
                    found = certifier.bound(answer.x, answer.multipliers, derived(), exact, loss)
                yield Attempt(answer.x, found.bound, found.rests_on_tolerance, False, work)
                form, origin = form.balanced_at(answer.x), answer.x
            else:
                yield Attempt(None, -np.inf, False, answer.claim == Claim.UNBOUNDED, work)
                break
