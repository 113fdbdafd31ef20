"""The last line of a proof: whether the pieces bear its bound out, and whether its solution is feasible."""

import math
import sys
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from scip_gtri.formats.assembly import integral_bounds
from scip_gtri.problem.qcqp import INFINITY
from scip_gtri.proof import fields
from scip_gtri.proof.checker import Checker
from scip_gtri.proof.exact import Exact
from scip_gtri.proof.fields import FlawError, Step, require
from scip_gtri.proof.forms import step_of
from scip_gtri.proof.model import Model, Value
from scip_gtri.support.tolerances import FEASTOL

_SLACK = Fraction(2, 10**9)
"""By this share, or absolutely below 1, the claimed bound may lie above the proved one."""
_TOLERANCE = Fraction(1, 10**6)
"""By this much a solution may miss a bound, and by this share, or absolutely below 1, a side."""
_ROUNDING = Fraction(1, 10**14)
"""And a side by this share of its row's terms, since a point in doubles can come no nearer."""
_LARGEST = Fraction(sys.float_info.max)


class WeakPieceError(FlawError):
    """The flaw is at the piece's line, not at the claim's."""

    def __init__(self, line: int, bound: Value, claimed: Value) -> None:
        super().__init__(f"a piece is bounded only by {below(bound):.12g}, and {below(claimed):.12g} is claimed")
        self.line = line


class Solution(NamedTuple):
    value: Fraction
    violation: Fraction


def below(value: Value) -> float:
    """The largest double that is no larger."""
    if not isinstance(value, Fraction):
        return value
    near = float(max(min(value, _LARGEST), -_LARGEST))
    return math.nextafter(near, -math.inf) if near > value else near


def _floor(model: Model) -> Value:
    """The least value of a linear objective on the model's box, which has room here for any solution's integers."""
    objective, box = model.functions[0], integral_bounds(model.box, model.integer, FEASTOL)
    ends = np.where(objective.coef.whole > 0, box.lower[objective.i - 1], box.upper[objective.i - 1])
    if not objective.is_linear or not np.isfinite(ends).all():
        return -math.inf
    return (objective.coef * ends).sum() + model.offset


def _proved_bound(model: Model, checker: Checker, claimed: Value) -> Value:
    objective, floor, bounds = checker.problem.objective, _floor(model), []
    offset, step = objective[0, 0].sum(), step_of(objective, model.integer)
    for bound, line in checker.bounds:
        rounds = step and isinstance(bound, Fraction)
        bounds.append((line, max(offset + step * math.ceil((bound - offset) / step) if rounds else bound, floor)))
    needed = claimed - _SLACK * max(abs(claimed), Fraction(1)) if isinstance(claimed, Fraction) else claimed
    if weak := [(line, bound) for line, bound in bounds if bound < needed]:
        raise WeakPieceError(*min(weak), claimed)
    return min(bound for _, bound in bounds)


def _judge(model: Model, solution: Any) -> Solution:
    """At a point of the model itself."""
    x, worst = fields.numbers(solution, len(model.integer)), Fraction(0)
    require(np.abs(x) < INFINITY, f"the solution has a value of {INFINITY:g} or more, which counts as infinite")
    require((np.floor(x) == x)[model.integer], "the solution misses a whole value")
    # The double nearest to 2.999999 misses 3 by a little more than the tolerance, and a solve still admits 3.
    admitted = integral_bounds(model.stated, model.integer, FEASTOL)
    for i in np.flatnonzero((x < model.stated.lower) | (x > model.stated.upper)).tolist():
        misses = ((model.stated.lower[i], x[i]), (x[i], model.stated.upper[i]))
        missed = max(Fraction(high) - Fraction(low) for high, low in misses if high > low)
        require(missed <= _TOLERANCE or admitted.lower[i] <= x[i] <= admitted.upper[i], "the solution misses a bound")
        worst = max(worst, missed)
    point, values = Exact.of(np.append(1.0, x)), []
    for row, function in enumerate(model.functions):
        terms = function.coef * point[function.i] * point[function.j]
        values.append(terms.sum())
        for way, side in ((1, function.rhs), (-1, function.lhs)):
            if isinstance(side, Fraction):
                worst = max(worst, missed := way * (values[-1] - side))
                allowed = _TOLERANCE * max(abs(side), Fraction(1)) + _ROUNDING * abs(terms).sum()
                require(missed <= allowed, f"the solution violates row {row} by {below(missed):.3g}")
    return Solution(values[0] + model.offset, worst)


def conclude(model: Model, checker: Checker, end: Step) -> tuple[Value, Solution | None]:
    """The bound that is proved, which is infinite for an infeasible model, and the solution."""
    infeasible = fields.flag(end["infeasible"])
    claimed = -math.inf if end["bound"] is None else Fraction(fields.number(end["bound"]))
    solution = None if end["solution"] is None else _judge(model, end["solution"])
    require(infeasible or claimed > -math.inf or solution is not None, "it claims nothing: no bound and no solution")
    bound = _proved_bound(model, checker, math.inf if infeasible else claimed)
    require(not infeasible or solution is None, "the model is called infeasible beside a feasible solution")
    # A model that only a tolerance makes feasible is not called infeasible. Every bound holds for it.
    return claimed if bound == math.inf and solution is not None else bound, solution
