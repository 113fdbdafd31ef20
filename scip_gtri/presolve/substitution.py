"""Substituting the variables that equalities define, where that leaves the better problem.

A variable that appears only linearly always goes, be it a slack, a named sum or a named product.
One that stands in products goes if the row and the others' bounds imply its own, so that the box
of what remains is the true domain, and if the matrix does not grow much by it.

It pays for rounding. A bound that is implied up to the row's tolerance is dropped, which only relaxes.
"""

from dataclasses import replace

import numpy as np

from scip_gtri.presolve.big_m import has_huge_m, huge_m_functions
from scip_gtri.presolve.replacing import Definitions, replaced
from scip_gtri.presolve.step import Context, Step
from scip_gtri.problem.intervals import function_ranges, sum_of_others, term_ranges
from scip_gtri.problem.qcqp import ONE, Qcqp, Terms
from scip_gtri.support.arrays import Floats, Ints, Mask
from scip_gtri.support.tolerances import FAR, SHARE_OF_A_STEP

_SMALLEST_PIVOT = 1e-3
"""A term can be the pivot only if it varies by at least this share of what the row's other terms do."""
_MAX_GROWTH = 1.5
"""On average, at most this many continuous variables may enter the matrix for each one substituted out of it."""
_MAX_FILL = 2_000_000
"""One round of substitutions may create at most this many terms, by an estimate."""


def _pivots(problem: Qcqp) -> tuple[Ints, Mask]:
    """The terms that could define their variable, the best first, and whether its bounds are then implied."""
    owner, box = problem.owner, problem.box
    terms = np.flatnonzero((problem.lhs == problem.rhs)[owner] & (problem.right == ONE) & box.free[problem.left])
    variable, row = problem.left[terms], owner[terms]
    fractional_terms = np.bincount(
        owner,
        ~np.append(problem.integer, True)[problem.right] | ~problem.integer[problem.left] | (problem.coef % 1 != 0),
    )
    stays_integral = (fractional_terms[row] == 0) & (np.abs(problem.coef[terms]) == 1) & (problem.rhs[row] % 1 == 0)
    usable = (~problem.integer[variable] | stays_integral) & (problem.is_linear[row] | ~problem.quadratic[variable])
    terms, variable, row = terms[usable], variable[usable], row[usable]
    if not len(terms):
        return terms, np.zeros(0, bool)
    least, most = term_ranges(problem, box)
    low, high = sum_of_others(problem, least, -np.inf)[terms], sum_of_others(problem, most, np.inf)[terms]
    margin = 2 * problem.tolerance[row]
    implied = (problem.rhs[row] - high >= least[terms] - margin) & (problem.rhs[row] - low <= most[terms] + margin)
    with np.errstate(invalid="ignore"):
        stable = ~((most - least)[terms] < _SMALLEST_PIVOT * (high - low)) | np.isinf(high - low)
    stable &= ~(problem.tolerance[row] > SHARE_OF_A_STEP * (most - least)[terms])
    length, curved = np.diff(problem.start)[row], problem.quadratic[variable]
    stable &= ~curved | (np.abs(problem.rhs[row]) < FAR * np.abs(problem.coef[terms]))  # its square would cancel
    # An integer with bounds of its own is a decision, not a name for a sum.
    usable = stable & (implied | (~problem.integer[variable] & (~curved | (length == 2))))
    uses = np.bincount(problem.left[problem.start[1] :], minlength=problem.size)[variable]
    order = np.lexsort((length * uses, ~implied, problem.integer[variable], curved & ~implied))
    return terms[order][usable[order]], implied[order][usable[order]]


def _independent(problem: Qcqp, terms: Ints) -> Mask:
    """Choose pivots of which no row holds another's variable."""
    chosen, defined = np.zeros(len(terms), bool), np.zeros(problem.size + 1, bool)
    blocked, fill = np.zeros(problem.size + 1, bool), 0
    uses = np.bincount(problem.left, minlength=problem.size)
    for k, (variable, row) in enumerate(zip(problem.left[terms].tolist(), problem.owner[terms].tolist(), strict=True)):
        if blocked[variable]:
            continue
        left, right, _ = problem.terms(row)
        if (
            not (defined[left].any() or defined[right].any())
            and (fill := fill + len(left) * uses[variable]) <= _MAX_FILL
        ):
            chosen[k] = defined[variable] = blocked[left] = blocked[right] = True
    return chosen


def _grows_too_much(problem: Qcqp, terms: Ints, max_order: int) -> bool:
    curved = terms[problem.quadratic[problem.left[terms]]]
    rows = np.zeros(problem.function_count, bool)
    rows[problem.owner[curved]] = True
    entering = problem.variables_in(rows) & ~problem.quadratic & problem.box.free
    order = int((problem.quadratic & problem.box.free).sum())
    # Integers would join the matrix anyway.
    more = (entering & ~problem.integer).sum() > _MAX_GROWTH * len(curved)
    more |= order > 2 * max_order  # no matrix will hold them anyway
    return bool(more or order + entering.sum() - len(curved) > max(max_order, order))


def _definitions(problem: Qcqp, terms: Ints) -> tuple[Definitions, Floats]:
    row, pivot = problem.owner[terms], problem.coef[terms]
    number = np.full(problem.function_count, -1)
    number[row] = np.arange(len(row))
    rest = number[problem.owner] >= 0
    rest[terms] = False
    owner, none = number[problem.owner[rest]], np.full(len(row), ONE)
    expressions = Terms(
        np.append(problem.left[rest], none),
        np.append(problem.right[rest], none),
        np.append(-problem.coef[rest] / pivot[owner], problem.rhs[row] / pivot),
    )
    definitions = Definitions(problem.size, problem.left[terms], np.append(owner, number[row]), expressions)
    return definitions, problem.tolerance[row] / np.abs(pivot)


def substitute(problem: Qcqp, context: Context) -> Step | None:
    return _substituted(problem, *_pivots(problem), context)


def substitute_beside_huge_m(problem: Qcqp, context: Context) -> Step | None:
    """A slack turns a big-M row into an equality, whose M cannot be lowered and with which SCIP has lost optima."""
    if not has_huge_m(problem):
        return None
    terms, implied = _pivots(problem)
    kept = huge_m_functions(problem)[problem.owner[terms]] & ~(problem.quadratic | problem.integer)[problem.left[terms]]
    if (step := _substituted(problem, terms[kept], implied[kept], context)) is None:
        return None
    (least, most), left = function_ranges(step.problem, step.problem.box), step.problem
    lhs, rhs = np.where(least >= left.lhs, -np.inf, left.lhs), np.where(most <= left.rhs, np.inf, left.rhs)
    rows = np.isfinite(lhs) | np.isfinite(rhs)
    return replace(step, problem=replace(left, lhs=lhs, rhs=rhs).select(rows), moves=True)


def _substituted(problem: Qcqp, terms: Ints, implied: Mask, context: Context) -> Step | None:
    chosen = _independent(problem, terms)
    if chosen.any() and _grows_too_much(problem, terms[chosen], context.max_order):
        linear = ~problem.quadratic[problem.left[terms]]
        terms, implied = terms[linear], implied[linear]
        chosen = _independent(problem, terms)
    if not chosen.any():
        return None
    terms, implied = terms[chosen], implied[chosen]
    bounded = problem.left[terms[~implied]]
    own_bounds = Terms(bounded, np.full(len(bounded), ONE), np.ones(len(bounded)))
    extended = problem.with_rows(np.arange(len(bounded)), own_bounds, *(side[bounded] for side in problem.box))
    dropped = np.zeros(extended.function_count, bool)
    dropped[problem.owner[terms]] = True
    step = replaced(
        extended, *_definitions(problem, terms), dropped, "variables that equalities define are substituted"
    )
    return step and replace(step, postsolve=lambda x: problem.box.clip(step.postsolve(x)))
