"""Entries of the moment matrix that the rows force to zero, written as rows of their own.

A switch z that leaves x one value p when it is off gives (x - p)(1 - z) = 0. Two binaries that do
not fit into a row together give x y = 0. Such rows say nothing new of a point, but much of a matrix.

Exact: the new rows get the tolerance that the old ones leave.
"""

import numpy as np

from scip_gtri.presolve.step import Context, Step
from scip_gtri.problem.intervals import function_ranges
from scip_gtri.problem.qcqp import ONE, Qcqp, Terms
from scip_gtri.support.arrays import Floats, Ints
from scip_gtri.support.tolerances import PADDING

_MAX_PAIRS = 50_000
"""The search for conflicts between binaries stops once it has found more than this many pairs."""


def with_zero_products(problem: Qcqp, x: Ints, p: Floats, y: Ints, q: Floats, tolerance: Floats | float = 0.0) -> Qcqp:
    """The problem with the rows (x - p)(y - q) = 0."""
    none = np.full(len(x), ONE)
    terms = Terms(np.concatenate([x, x, y]), np.concatenate([y, none, none]), np.concatenate([np.ones(len(x)), -q, -p]))
    return problem.with_rows(np.tile(np.arange(len(x)), 3), terms, -p * q, -p * q, tolerance)


def switches(problem: Qcqp, context: Context) -> Step | None:
    rows = np.flatnonzero(problem.is_linear & (np.diff(problem.start) == 2))
    first = problem.start[rows[rows > 0]]
    own, other = np.append(first, first + 1), np.append(first + 1, first)
    x, z, box = problem.left[own], problem.left[other], problem.box
    usable = problem.binary[z] & ~problem.binary[x] & problem.in_matrix[x] & problem.in_matrix[z] & box.free[x]
    if not usable.any():
        return None
    own, other, x, z = own[usable], other[usable], x[usable], z[usable]
    row, found = problem.owner[own], []
    pairs, pair = np.unique(x.astype(np.int64) * problem.size + z, return_inverse=True)
    x, z = np.divmod(pairs, problem.size)
    slack = np.zeros(len(pairs))
    np.maximum.at(slack, pair, problem.tolerance[row] / np.abs(problem.coef[own]))
    for off in (0.0, 1.0):
        ends = [(side[row] - off * problem.coef[other]) / problem.coef[own] for side in (problem.lhs, problem.rhs)]
        lower, upper = box.lower[x], box.upper[x]
        np.maximum.at(lower, pair, np.minimum(*ends))
        np.minimum.at(upper, pair, np.maximum(*ends))
        fixed = lower == upper
        found.append((x[fixed], lower[fixed], z[fixed], np.full(fixed.sum(), 1 - off), slack[fixed]))
    x, value, z, on, slack = map(np.concatenate, zip(*found, strict=True))
    if not len(x):
        return None
    return Step(
        with_zero_products(problem, x, value, z, on, slack), f"{len(x)} switches are multiplied in", adds_only=True
    )


def conflicts(problem: Qcqp, context: Context) -> Step | None:
    usable = problem.binary & problem.in_matrix
    if not usable.any():
        return None
    least, most = function_ranges(problem, problem.box)
    keys, count = [], 0
    rounding = PADDING * problem.magnitudes(np.where(problem.box.finite, problem.box.extent, 0.0))
    for sign, room in ((1.0, problem.rhs - least), (-1.0, most - problem.lhs)):
        room = room * (1 + PADDING) + problem.tolerance + rounding
        # A literal is 2 x + 1 for x = 1 and 2 x for x = 0, whichever uses up room.
        terms = np.flatnonzero(
            usable[problem.left] & problem.is_linear[problem.owner] & np.isfinite(room[problem.owner])
        )
        largest = np.zeros(problem.function_count)
        np.maximum.at(largest, problem.owner[terms], np.abs(problem.coef[terms]))
        terms = terms[np.abs(problem.coef[terms]) + largest[problem.owner[terms]] > room[problem.owner[terms]]]
        row, size = problem.owner[terms], np.abs(problem.coef[terms])
        literal = 2 * problem.left[terms].astype(np.int64) + (sign * problem.coef[terms] > 0)
        for distance in range(1, len(terms)):
            if not (same := row[distance:] == row[:-distance]).any() or count > _MAX_PAIRS:
                break
            clash = same & (size[distance:] + size[:-distance] > room[row[distance:]])
            one, other = literal[distance:][clash], literal[:-distance][clash]
            keys.append(np.maximum(one, other) * 2 * problem.size + np.minimum(one, other))
            count += len(one)
    if not count:
        return None
    one, other = np.divmod(np.unique(np.concatenate(keys)), 2 * problem.size)
    extended = with_zero_products(problem, one // 2, 1.0 - one % 2, other // 2, 1.0 - other % 2)
    return Step(extended, f"{len(one)} products of binaries are zero", adds_only=True)
