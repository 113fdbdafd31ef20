"""Undoing a linearisation by hand, such as y <= a, y <= b, y >= a + b - 1 for y = a b, or that of a cut edge.

The variable y appears only linearly, and some short rows tie it to a binary a and one other
variable b. If at each corner of their ranges these rows leave y one value, or everything else
pushes y the same way, then y is the bilinear function through those four values.

It pays for rounding, and passes the short rows' tolerance on to the other rows.
"""

import numpy as np

from scip_gtri.presolve.replacing import Definitions, replaced
from scip_gtri.presolve.step import Context, Step
from scip_gtri.problem.qcqp import ONE, Qcqp, Terms
from scip_gtri.support.arrays import Floats, Ints, Mask
from scip_gtri.support.tolerances import CANCELLATION

_PROBES = np.array([[0, 0], [0, 1], [1, 0], [1, 1], [0, 0.5], [1, 0.5]])
"""The rows are evaluated at these positions of a and b in their ranges; midpoints test if y is linear in b."""


def _ties(problem: Qcqp) -> tuple[Ints, Ints, Ints]:
    """Each candidate's terms in short rows, and the two partners of each variable."""
    length, size = np.diff(problem.start), problem.size
    short = problem.is_linear & (length >= 2) & (length <= 3) & (np.arange(len(length)) > 0)
    terms = np.flatnonzero(short[problem.owner] & ~problem.quadratic[problem.left] & problem.box.free[problem.left])
    first, count = problem.start[problem.owner[terms]], length[problem.owner[terms]]
    variable = problem.left[terms]
    others = [problem.left[first + (terms - first + k) % count] for k in (np.ones_like(count), count - 1)]
    low, high = np.full(size, size), np.full(size, -1)
    np.minimum.at(low, variable, np.minimum(*others))
    np.maximum.at(high, variable, np.maximum(*others))
    strangers = np.any([(other != low[variable]) & (other != high[variable]) for other in others], axis=0)
    good = (low < high) & (np.bincount(variable, strangers, size) == 0)
    a, b = np.where(good, low, 0), np.where(good, high, 0)
    a, b = np.where(problem.binary[a], a, b), np.where(problem.binary[a], b, a)
    good &= problem.binary[a] & problem.box.finite[b] & problem.box.free[b] & (problem.binary[b] | ~problem.integer)
    return terms[good[variable]], a, b


def _ranges(problem: Qcqp, terms: Ints, a: Ints, b: Ints) -> tuple[Floats, Floats]:
    """What the short rows leave of each variable's range, at each probe."""
    variable, row, own = problem.left[terms], problem.owner[terms], problem.coef[terms]
    entries = np.minimum(problem.start[row, None] + np.arange(3), problem.start[row + 1, None] - 1)
    coef = problem.coef[entries] * (np.arange(3) < np.diff(problem.start)[row, None])
    on_a, on_b = ((coef * (problem.left[entries] == partner[variable, None])).sum(axis=1) for partner in (a, b))
    lower, upper = (side[b[variable], None] for side in problem.box)
    rest = on_a[:, None] * _PROBES[:, 0] + on_b[:, None] * (lower + (upper - lower) * _PROBES[:, 1])
    # An integer can take a value that its row allows only by the tolerance.
    spare = (problem.tolerance[row, None] + CANCELLATION * np.abs(rest)) * problem.integer[variable, None]
    ends = [(side - rest) / own[:, None] for side in (problem.lhs[row, None] - spare, problem.rhs[row, None] + spare)]
    least, most = (np.tile(side[:, None], len(_PROBES)) for side in problem.box)
    np.maximum.at(least, variable, np.minimum(*ends))
    np.minimum.at(most, variable, np.maximum(*ends))
    is_integer = problem.integer[:, None]
    return np.where(is_integer, np.ceil(least), least), np.where(is_integer, np.floor(most), most)


def _pushed(problem: Qcqp, tying: Mask, sign: float) -> Mask:
    """The variables that nothing but their short rows keeps from moving this way."""
    rises = sign * problem.coef > 0
    hurts = np.where(
        problem.owner == 0, rises, np.isfinite(np.where(rises, problem.rhs[problem.owner], problem.lhs[problem.owner]))
    )
    return np.bincount(problem.left, hurts & ~tying, problem.size) == 0


def restore_products(problem: Qcqp, context: Context) -> Step | None:
    if not problem.binary.any():
        return None
    terms, a, b = _ties(problem)
    if not len(terms):
        return None
    least, most = _ranges(problem, terms, a, b)
    tying, found = np.zeros(len(problem.coef), bool), np.zeros(problem.size, bool)
    tying[terms] = found[problem.left[terms]] = True
    up, down = _pushed(problem, tying, 1.0), _pushed(problem, tying, -1.0)
    value = np.where((up & np.isfinite(most).all(axis=1))[:, None], most, least)
    slack = np.zeros(problem.size)
    np.maximum.at(slack, problem.left[terms], problem.tolerance[problem.owner[terms]] / np.abs(problem.coef[terms]))
    with np.errstate(invalid="ignore"):
        noise = np.minimum(CANCELLATION * np.abs(value).max(axis=1), 0.01 * slack)[:, None]
        found &= np.isfinite(value).all(axis=1) & (least <= most + noise)[:, :4].all(axis=1)
        probed = np.where(problem.binary[b, None], np.arange(6) < 4, True)
        found &= (up & np.isfinite(most).all(axis=1)) | down | ((most - least <= noise) | ~probed).all(axis=1)
        bent = np.abs(value[:, 4:] - (value[:, [0, 2]] + value[:, [1, 3]]) / 2) > noise
        found &= problem.binary[b] | ~bent.any(axis=1)
    # In a chain of such variables, only those go that define no other.
    partners = np.zeros(problem.size, bool)
    partners[a[found]] = partners[b[found]] = True
    if not len(defined := np.flatnonzero(found & ~partners)):
        return None
    a, b, (v00, v01, v10, v11) = a[defined], b[defined], value[defined, :4].T
    low, width, none = problem.box.lower[b], (problem.box.upper - problem.box.lower)[b], np.full(len(defined), ONE)
    on_b, mixed = (v01 - v00) / width, (v11 - v10 - v01 + v00) / width
    expressions = Terms(
        np.concatenate([none, a, b, a]),
        np.concatenate([none, none, none, b]),
        np.concatenate([v00 - on_b * low, v10 - v00 - mixed * low, on_b, mixed]),
    )
    definitions = Definitions(problem.size, defined, np.tile(np.arange(len(defined)), 4), expressions)
    terms, dropped = terms[definitions.place[problem.left[terms]] >= 0], np.zeros(problem.function_count, bool)
    dropped[problem.owner[terms]] = True
    note = "products that were linearised by hand are restored"
    return replaced(problem, definitions, (slack * ~problem.integer)[defined], dropped, note)
