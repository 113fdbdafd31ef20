"""Moving a quadratic objective out of the row that ties it to an epigraph variable.

SCIP takes only linear objectives, so `min f(x)` arrives as `min t` with `f(x) <= t`. The epigraph variable is
found by structure, never by name: a variable with a cost that appears, linearly, in exactly one
row, which stops it from improving. It may be an integer if that row gives it integral values anyway.

Exact. If the epigraph variable is the entire objective and can come to rest on its own bound, the optimum is the larger
of that bound and the new problem's. The step keeps the bound as its `floor`, and is taken only if the new objective is
bounded.
"""

from dataclasses import replace

import numpy as np

from scip_gtri.presolve.level_set import least_eigenvalue
from scip_gtri.presolve.step import Context, Step, eliminating
from scip_gtri.problem.intervals import fill_missing_bounds, sum_of_others, term_ranges
from scip_gtri.problem.qcqp import ONE, Box, Qcqp, Terms
from scip_gtri.support.arrays import EPSILON, Floats, Ints, Mask
from scip_gtri.support.tolerances import FEASTOL, ROUNDED_DATA


def _gives_integral_values(problem: Qcqp, term: int, side: float) -> bool:
    left, right, coef = problem.terms(problem.owner[term])
    ratios, integer = np.append(coef, side) / problem.coef[term], np.append(problem.integer, True)
    return bool((integer[left] & integer[right]).all() and np.array_equal(ratios, np.round(ratios)))


def _is_coercive(problem: Qcqp, term: int, box: Box, side: float) -> bool:
    """Whether the rest of the term's row is strictly convex in its unbounded variables, and so has a least value."""
    left, right, coef = problem.terms(problem.owner[term])
    loose = problem.variables_in(np.arange(problem.function_count) == problem.owner[term]) & ~box.finite
    loose[problem.left[term]] = False
    return least_eigenvalue(Terms(left, right, -side * coef), loose) >= ROUNDED_DATA


def _may_forget_bound(problem: Qcqp, terms: Ints, from_below: Mask, side: Floats, rest: Floats) -> Mask:
    """Whether the row keeps each epigraph variable from the bound `rest`, or that bound can serve as a floor."""

    def reach(box: Box) -> Floats:
        least, most = term_ranges(problem, box)
        low, high = sum_of_others(problem, least, -np.inf)[terms], sum_of_others(problem, most, np.inf)[terms]
        return np.where(from_below, high, low)

    if problem.start[1] == 1:
        box = fill_missing_bounds(problem, problem.box)
        coercive = [
            _is_coercive(problem, term, box, 1.0 if below else -1.0)
            for term, below in zip(terms, from_below, strict=True)
        ]
        return np.isfinite(reach(box)) | np.array(coercive, bool)
    with np.errstate(invalid="ignore"):
        return np.where(from_below, 1.0, -1.0) * (reach(problem.box) + problem.coef[terms] * rest - side) <= 0


def _find(problem: Qcqp, cost: Floats) -> tuple[Ints, Floats]:
    """The terms that hold an epigraph variable, at most one in a row, and the sides that stop them."""
    first, box = problem.start[1], problem.box
    alone = np.bincount(problem.left[first:], minlength=problem.size) == 1
    candidate = alone & (cost != 0) & ~problem.quadratic & box.free
    terms = first + np.flatnonzero(candidate[problem.left[first:]])
    if not len(terms):
        return terms, np.empty(0)
    row, variable, coef = problem.owner[terms], problem.left[terms], problem.coef[terms]
    side = np.where(cost[variable] * coef > 0, problem.lhs[row], problem.rhs[row])
    # A bound on which the epigraph variable can come to rest makes the objective a maximum of two functions.
    rest = np.where(cost[variable] > 0, box.lower[variable], box.upper[variable])
    usable = np.isfinite(side) & (np.isinf(rest) | (problem.lhs[row] == problem.rhs[row]))
    if (doubtful := np.isfinite(side) & ~usable).any():
        usable |= doubtful & _may_forget_bound(problem, terms, cost[variable] * coef > 0, side, rest)
    for k in np.flatnonzero(usable & problem.integer[variable]):
        usable[k] = _gives_integral_values(problem, terms[k], side[k])
    terms, side = terms[usable], side[usable]
    first_in_row = np.diff(problem.owner[terms], prepend=-1) != 0
    return terms[first_in_row], side[first_in_row]


def eliminate(problem: Qcqp, context: Context) -> Step | None:
    objective, cost = problem.terms(0), np.zeros(problem.size)
    cost[objective.left[objective.right == ONE]] = objective.coef[objective.right == ONE]
    terms, side = _find(problem, cost)
    if not len(terms):
        return None
    row, epigraph, coef = problem.owner[terms], problem.left[terms], problem.coef[terms]
    lower, upper = problem.box.lower[epigraph], problem.box.upper[epigraph]
    gone, weight = np.zeros(problem.size, bool), np.zeros(problem.function_count)
    gone[epigraph], weight[row] = True, -cost[epigraph] / coef
    lhs, rhs = problem.lhs.copy(), problem.rhs.copy()
    lhs[row] -= np.maximum(coef * lower, coef * upper)
    rhs[row] -= np.minimum(coef * lower, coef * upper)
    needed = np.isfinite(lhs) | np.isfinite(rhs)
    needed[0] = True
    rest = ~gone[problem.left]
    kept, moved = rest & needed[problem.owner], rest & (weight[problem.owner] != 0)
    reduced = replace(problem, lhs=lhs, rhs=rhs, offset=problem.offset - float(weight[row] @ side)).with_terms(
        np.append(problem.owner[kept], np.zeros(moved.sum(), np.int64)),
        np.append(problem.left[kept], problem.left[moved]),
        np.append(problem.right[kept], problem.right[moved]),
        np.append(problem.coef[kept], (problem.coef * weight[problem.owner])[moved]),
    )
    defining = problem.select(weight != 0)
    safe = np.where((problem.lhs[row] == problem.rhs[row]) | problem.integer[epigraph], 0.0, np.sign(cost[epigraph]))

    def postsolve(x: Floats) -> Floats:
        x = np.where(gone, 0.0, x)
        rounding = 8 * EPSILON * defining.magnitudes(x)[1:] / np.abs(coef)
        # SCIP adds the terms up in another order, which matters only in a row with large terms.
        large, values = rounding * np.abs(coef) > 0.01 * FEASTOL, defining.evaluate(x)[1:] - side
        values[large] = [defining.accurate_value(x, k + 1, side[k]) for k in np.flatnonzero(large).tolist()]
        x[epigraph] = np.clip(-values / coef + np.where(large, safe * rounding, 0.0), lower, upper)
        return x

    note = "an integer that stood for the objective is eliminated" if problem.integer[epigraph].any() else ""
    ends = (cost[epigraph[0]] * lower[0], cost[epigraph[0]] * upper[0]) if len(objective.coef) == 1 else (-np.inf,)
    return replace(eliminating(reduced.select(needed), gone, note, postsolve), floor=float(min(ends)) + problem.offset)
