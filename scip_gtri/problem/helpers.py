"""Moving a quadratic objective out of the row that ties it to a helper variable.

SCIP takes only linear objectives, so `min f(x)` arrives as `min t` with `f(x) <= t`. The helper is
found by structure, never by name: a continuous variable with a cost that appears, linearly, in
exactly one row, which stops it from improving.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scip_gtri.arrays import EPSILON, Floats, Mask
from scip_gtri.problem.qcqp import ONE, Box, Qcqp, Row, Terms

_MAX_CHAIN = 4


class Helper(NamedTuple):
    """The variable's best value is `(side - rest(x)) / coef`, within its bounds."""

    variable: int
    rest: Terms
    coef: float
    side: float
    lower: float
    upper: float
    safe_direction: float
    """The sign of a step that keeps the row satisfied; 0 in an equality."""

    def value(self, x: Floats) -> float:
        point = np.append(x, 1.0)
        products = self.rest.coef * point[self.rest.left] * point[self.rest.right]
        value = (self.side - products.sum()) / self.coef
        value += self.safe_direction * 8 * EPSILON * np.abs(products).sum() / abs(self.coef)
        return float(min(max(value, self.lower), self.upper))


@dataclass(frozen=True)
class Folded:
    """A problem in which the helpers are fixed at zero and appear nowhere."""

    problem: Qcqp
    helpers: tuple[Helper, ...]

    @property
    def is_helper(self) -> Mask:
        mask = np.zeros(self.problem.size, bool)
        mask[[helper.variable for helper in self.helpers]] = True
        return mask

    @property
    def is_exact(self) -> bool:
        """False if a helper may come to rest on a bound of its own; the folded objective is then lower."""
        return not any(
            np.isfinite(h.lower if h.safe_direction > 0 else h.upper) for h in self.helpers if h.safe_direction
        )

    def complete(self, x: Floats) -> Floats:
        """The point with its helpers set."""
        x = x.copy()
        for helper in reversed(self.helpers):
            x[helper.variable] = helper.value(x)
        return x


def _find_helpers(problem: Qcqp) -> dict[int, tuple[Helper, float]]:
    """For each row that defines a helper, the helper and its cost."""
    objective, first = problem.terms(0), problem.start[1]
    cost = np.zeros(problem.size)
    cost[objective.left[objective.right == ONE]] = objective.coef[objective.right == ONE]
    alone = np.bincount(problem.left[first:], minlength=problem.size) == 1
    candidate = alone & (cost != 0) & ~problem.quadratic & ~problem.integer & (problem.box.lower < problem.box.upper)
    found: dict[int, tuple[Helper, float]] = {}
    for term in first + np.flatnonzero(candidate[problem.left[first:]]):
        row, variable, coef = int(problem.owner[term]), int(problem.left[term]), float(problem.coef[term])
        lower, upper = problem.box.lower[variable], problem.box.upper[variable]
        side = problem.lhs[row] if cost[variable] * coef > 0 else problem.rhs[row]
        equality = problem.lhs[row] == problem.rhs[row]
        stops_at_bound = np.isfinite(lower if cost[variable] > 0 else upper) and not equality
        # Folding ignores such a bound. If the helper is the whole objective, SCIP applies it anyway.
        if row in found or not np.isfinite(side) or (stops_at_bound and len(objective.coef) > 1):
            continue
        terms = problem.terms(row)
        rest = Terms(*(part[terms.left != variable] for part in terms))
        direction = 0.0 if equality else np.sign(cost[variable])
        found[row] = Helper(variable, rest, coef, side, lower, upper, direction), cost[variable]
    return found


def _substitute(problem: Qcqp, found: dict[int, tuple[Helper, float]]) -> Qcqp:
    box = Box(problem.box.lower.copy(), problem.box.upper.copy())
    parts, offset, rows = [problem.terms(0)], problem.offset, []
    for index in range(1, problem.function_count):
        row = Row(problem.terms(index), problem.lhs[index], problem.rhs[index])
        if index in found:
            helper, cost = found[index]
            parts.append(helper.rest._replace(coef=helper.rest.coef * (-cost / helper.coef)))
            parts.append(Terms(np.array([helper.variable]), np.array([ONE]), np.array([-cost])))
            offset += cost * helper.side / helper.coef
            box.lower[helper.variable] = box.upper[helper.variable] = 0.0
            least, most = sorted((helper.coef * helper.lower, helper.coef * helper.upper))
            row = Row(helper.rest, row.lhs - most, row.rhs - least)
        if np.isfinite(row.lhs) or np.isfinite(row.rhs):
            rows.append(row)
    objective = Terms.of(*(np.concatenate(column) for column in zip(*parts, strict=True)))
    return Qcqp.build(objective, rows, box, problem.integer, offset)


def fold_helpers(problem: Qcqp) -> Folded:
    helpers: list[Helper] = []
    for _ in range(_MAX_CHAIN):
        found = _find_helpers(problem)
        if not found:
            break
        problem = _substitute(problem, found)
        helpers += [helper for helper, _ in found.values()]
    return Folded(problem, tuple(helpers))
