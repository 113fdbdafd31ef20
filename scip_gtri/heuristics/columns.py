"""A problem's functions by variable, kept up to date as single variables move."""

from typing import NamedTuple

import numpy as np

from scip_gtri.problem.qcqp import ONE, Qcqp
from scip_gtri.support.arrays import Floats, Ints
from scip_gtri.support.jit import kernel, subroutine


class Columns(NamedTuple):
    """The functions by variable. A link is a pair of a variable and a function that holds it."""

    first_link: Ints
    function: Ints
    linear: Floats
    square: Floats
    first_product: Ints
    partner_link: Ints
    product: Floats


@kernel
def _by_variable(start: Ints, left: Ints, right: Ints, coef: Floats, seen: Ints, counts: Ints) -> Columns:
    """Two passes over the terms: one counts, and one fills. The work arrays would be slow to compile in here."""
    size, first_link, first_product, next_link, next_product = len(seen), counts[0], counts[1], counts[2], counts[3]
    for row in range(len(start) - 1):
        for term in range(start[row], start[row + 1]):
            mixed = right[term] != ONE and right[term] != left[term]
            for side in range(2 if mixed else 1):
                variable = right[term] if side else left[term]
                first_link[variable + 1] += seen[variable] != row
                first_product[variable + 1] += mixed
                seen[variable] = row
    for variable in range(size):
        first_link[variable + 1] += first_link[variable]
        first_product[variable + 1] += first_product[variable]
        seen[variable], next_link[variable], next_product[variable] = -1, first_link[variable], first_product[variable]
    links, products = first_link[size], first_product[size]
    function, linear, square = np.empty(links, np.int64), np.zeros(links), np.zeros(links)
    partner, product = np.empty(products, np.uint32), np.empty(products)
    for row in range(len(start) - 1):
        for term in range(start[row], start[row + 1]):
            i, j = left[term], left[term] if right[term] == ONE else right[term]
            for variable in (i, j):
                if seen[variable] != row:
                    seen[variable], function[next_link[variable]] = row, row
                    next_link[variable] += 1
            if i == j:
                (linear if right[term] == ONE else square)[next_link[i] - 1] = coef[term]
                continue
            for variable, other in ((i, j), (j, i)):
                partner[next_product[variable]], product[next_product[variable]] = next_link[other] - 1, coef[term]
                next_product[variable] += 1
    return Columns(first_link, function, linear, square, first_product, partner, product)


def columns_of(problem: Qcqp) -> Columns:
    seen, counts = np.full(problem.size, -1, np.int64), np.zeros((4, problem.size + 1), np.int64)
    return _by_variable(problem.start, problem.left, problem.right, problem.coef, seen, counts)


@subroutine
def move(columns: Columns, variable: int, step: float, slope: Floats, values: Floats) -> int:
    function, square, partner, product = columns.function, columns.square, columns.partner_link, columns.product
    for link in range(columns.first_link[variable], columns.first_link[variable + 1]):
        values[function[link]] += step * (slope[link] + step * square[link])
        slope[link] += 2 * step * square[link]
    first, last = columns.first_product[variable], columns.first_product[variable + 1]
    for entry in range(first, last):
        slope[partner[entry]] += step * product[entry]
    return int(last - first)


@kernel
def place(columns: Columns, x: Floats, count: int) -> tuple[Floats, Floats]:
    """Each link's slope and each function's value at `x`."""
    slope, values = columns.linear.copy(), np.zeros(count)
    for variable in range(len(x)):
        if x[variable] != 0:
            move(columns, variable, x[variable], slope, values)
    return slope, values


@subroutine
def keep(values: Floats | Ints, copy: Floats | Ints) -> None:
    """As `copy[:] = values`, which takes Numba seconds to compile."""
    for entry in range(len(values)):
        copy[entry] = values[entry]


@subroutine
def missed(value: float, lhs: float, rhs: float) -> float:
    return max(lhs - value, value - rhs, 0.0)


def sides_of(problem: Qcqp) -> Floats:
    """The rows' sides, with half their tolerance and room for rounding."""
    extent = np.where(problem.box.finite, problem.box.extent, 0)
    slack = 0.5 * problem.tolerance + 1e-12 * problem.magnitudes(extent)
    return np.array([problem.lhs - slack, problem.rhs + slack])


def typical_slopes(columns: Columns, x: Floats, count: int) -> Floats:
    """How much each function changes, on average, as one of its variables takes a step from `x`."""
    slopes = np.abs(place(columns, x, count)[0]) + np.abs(columns.square)
    sums, counts = (np.bincount(columns.function, part, count) for part in (slopes, slopes > 0))
    return np.where(sums > 0, sums / np.maximum(counts, 1), 1.0)


def hessian_of(problem: Qcqp) -> Floats:
    """The objective's Hessian, as a dense matrix."""
    left, right, coef = problem.terms(0)
    lower = np.zeros((problem.size, problem.size + 1))
    lower[left, right] = coef
    return np.ascontiguousarray(lower[:, :-1] + lower[:, :-1].T)
