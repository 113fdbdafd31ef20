"""Lowering a big-M to what the other terms of its row can need.

Exact. With the binary on one side the row is as it was. On the other it holds at every feasible point, then as now.
"""

from dataclasses import replace

import numpy as np

from scip_gtri.presolve.step import Context, Step
from scip_gtri.problem.feasibility import unit_terms
from scip_gtri.problem.intervals import derived_box, implied_bounds, term_ranges
from scip_gtri.problem.qcqp import ONE, Qcqp
from scip_gtri.support.arrays import EPSILON, Floats, Mask
from scip_gtri.support.tolerances import FEASTOL

_BIG = 64.0
"""A binary's coefficient is lowered only if it is more than this many times what its row needs."""


def _leeway(problem: Qcqp) -> Floats:
    """How far each term in integers alone can move within SCIP's integrality tolerance; minus infinity for others."""
    on_integer = problem.integer[problem.left] & np.append(problem.integer, True)[problem.right]
    return np.where(on_integer, FEASTOL * np.abs(problem.coef), -np.inf)


def huge_m_functions(problem: Qcqp) -> Mask:
    """Those in which an integer, within SCIP's integrality tolerance, can move as much as another term can."""
    smallest = problem.least_in_each(unit_terms(problem))
    is_huge = _leeway(problem) >= smallest[problem.owner]
    return np.bincount(problem.owner[is_huge], minlength=problem.function_count) > 0


def has_huge_m(problem: Qcqp) -> bool:
    return problem.has_integers and bool(huge_m_functions(problem).any())


def has_huge_cost(problem: Qcqp) -> bool:
    """Whether an integer can move the objective by 1 within that tolerance.

    A penalty that covers all variables is added into every term, so no small one is left to give it away.
    """
    return bool((_leeway(problem)[: problem.start[1]] >= 1).any())


def tighten(problem: Qcqp, context: Context) -> Step | None:
    owner, count = problem.owner, problem.function_count
    one_sided = np.isfinite(problem.lhs) != np.isfinite(problem.rhs)
    switch = one_sided[owner] & (problem.right == ONE) & problem.binary[problem.left]
    if not switch.any():
        return None
    if not (switch & (np.abs(problem.coef) > _BIG * problem.least_in_each(unit_terms(problem))[owner])).any():
        return None
    # Each row is read as `terms <= side`.
    sign, box = np.where(np.isfinite(problem.rhs), 1.0, -1.0), derived_box(problem)
    coef, side = sign[owner] * problem.coef, np.where(sign > 0, problem.rhs, -problem.lhs)
    implied = box.intersect(implied_bounds(problem, box))
    least, most = term_ranges(problem, implied if (implied.lower <= implied.upper).all() else box)
    room = side - np.bincount(owner, np.maximum(coef, 0.0) * switch, count)
    others = np.where(switch, 0.0, np.where(sign[owner] > 0, most, -least))
    with np.errstate(invalid="ignore"):
        excess = np.bincount(owner, others, count) - room
    if not (big := switch & (excess > 0)[owner] & (np.abs(coef) > _BIG * excess[owner])).any():
        return None
    rows = np.bincount(owner[big], minlength=count) > 0
    size = np.where(rows, np.bincount(owner, np.abs(others), count) + np.abs(room), 0.0)
    # A power of two adds no digits to the side, and keeps an integral row integral.
    needed = 2.0 ** np.ceil(np.log2(np.where(rows, excess, 1.0)))
    needed = np.where(np.bincount(owner, coef % 1 != 0, count) == 0, np.maximum(needed, 1.0), needed)
    if not (big := big & (np.abs(coef) > needed[owner])).any():
        return None
    on = big & (coef > 0)
    side = side - np.bincount(owner, coef * on, count) + needed * np.bincount(owner, on, count)
    moved = np.bincount(owner, coef * on, count) * (np.bincount(owner, on, count) > 1)
    lowered = replace(
        problem,
        coef=np.where(big, np.sign(problem.coef) * needed[owner], problem.coef),
        lhs=np.where(rows & (sign < 0), -side, problem.lhs),
        rhs=np.where(rows & (sign > 0), side, problem.rhs),
        tolerance=problem.tolerance + np.diff(problem.start) * EPSILON * (size + moved),
    )
    return Step(lowered, "big-M coefficients are lowered")


def tighten_for_scip(problem: Qcqp, context: Context) -> Step | None:
    step = tighten(problem, context)
    # SCIP lowers a big-M itself, but from this size on it has lost optima before it does.
    return None if step is None else replace(step, moves=has_huge_m(problem))
