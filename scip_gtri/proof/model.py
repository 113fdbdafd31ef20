"""The model that a proof is about: a file's numbers as doubles, and all arithmetic between them exact."""

import copy
import math
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from scip_gtri.errors import InputError
from scip_gtri.formats.assembly import NEARLY_INTEGRAL, integral_bounds
from scip_gtri.formats.description import OBJECTIVE, Doubts
from scip_gtri.formats.unrounded import Unrounded, check_length, exact
from scip_gtri.problem.problem import Problem
from scip_gtri.problem.qcqp import INFINITY, Box, Qcqp
from scip_gtri.proof.exact import Exact
from scip_gtri.support.arrays import Ints, Mask
from scip_gtri.support.tolerances import FEASTOL

Value = Fraction | float
"""A float only for an infinite value."""


class Function(NamedTuple):
    """The sum of `coef * v[i] * v[j]` between its sides, for v = (1, x). It has i >= j, no pair twice and no zero."""

    i: Ints
    j: Ints
    coef: Exact
    lhs: Value = -math.inf
    rhs: Value = math.inf

    @property
    def is_linear(self) -> bool:
        return not self.j.any()

    def add_to(self, form: Exact, weight: float) -> None:
        half = self.coef * (Exact.of(weight) * 0.5)
        form.add_at((self.i, self.j), half)
        form.add_at((self.j, self.i), half)

    def form(self, size: int, constant: Fraction = Fraction(0)) -> Exact:
        """The symmetric matrix F of v'Fv."""
        form = Exact.zeros(size + 1, size + 1)
        form.add_at((0, 0), Exact.of(constant))
        self.add_to(form, 1.0)
        return form


@dataclass(frozen=True)
class Model:
    functions: list[Function]
    """The objective that is minimised, then the rows."""
    offset: Fraction
    integer: Mask
    box: Box
    """The reader's. It holds every feasible point, and an integer's bounds are whole or just miss a whole value."""
    stated: Box
    """The bounds as the file has them, which may cross."""
    rounded_objective: Exact
    """The form of the objective as a solve reads it, with its repeated terms added in doubles."""


def _collected(description: Unrounded, places: Ints) -> Function:
    """The sum of these terms."""
    first, second = (np.asarray(part)[places].astype(np.int64) + 1 for part in (description.first, description.second))
    order, coef = len(description.names) + 1, Exact.of(np.asarray(description.coef)[places])
    if description.losses:
        coef += Exact.of_fractions([description.losses.get(place, Fraction(0)) for place in places.tolist()])
    pairs, pair = np.unique(np.maximum(first, second) * order + np.minimum(first, second), return_inverse=True)
    total = Exact.zeros(len(pairs))
    total.add_at(pair, coef)
    held = total.whole != 0
    return Function(pairs[held] // order, pairs[held] % order, total[held])


def _check_sizes(description: Unrounded) -> None:
    numbers, common = [*description.losses.values(), *map(exact, description.constants.values())], 1
    if any(abs(value) >= INFINITY for value in numbers):
        raise InputError(f"a coefficient is {INFINITY:g} or more, although in doubles it is not")
    # A sum of rows has the common denominator of all their numbers.
    for denominator in {value.denominator for value in numbers}:
        check_length(common := math.lcm(common, denominator))


def _stated(description: Unrounded) -> Box:
    lower, upper = np.array(description.lower), np.array(description.upper)
    optional = list(description.semicontinuous)
    lower[optional], upper[optional] = np.minimum(lower[optional], 0.0), np.maximum(upper[optional], 0.0)
    return Box(np.where(lower > -INFINITY, lower, -np.inf), np.where(upper < INFINITY, upper, np.inf))


def model_of(description: Unrounded, problem: Problem, sources: Ints) -> Model:
    """`problem` and `sources` are what the description was assembled to. They give the order and the finite sides."""
    _check_sizes(description)
    qcqp, functions, by_owner = problem.qcqp, [], np.argsort(description.owner, kind="stable")
    start = np.searchsorted(np.asarray(description.owner)[by_owner], np.arange(len(description.lhs) + 1))
    for row, source in enumerate(sources.tolist()):
        constant = exact(description.constants.get(source, 0.0))
        lhs, rhs = (
            exact(stated[source]) - constant if math.isfinite(read[row]) else float(read[row])
            for stated, read in ((description.lhs, qcqp.lhs), (description.rhs, qcqp.rhs))
        )
        functions.append(
            _collected(description, by_owner[start[source] : start[source + 1]])._replace(lhs=lhs, rhs=rhs)
        )
    functions[0] = functions[0]._replace(coef=functions[0].coef * problem.sense)
    offset = exact(description.constants.get(OBJECTIVE, 0.0)) * int(problem.sense)
    rounded = _as_it_stands(qcqp, OBJECTIVE).form(qcqp.size, Fraction(qcqp.offset))
    return Model(functions, offset, qcqp.integer, qcqp.box, _stated(description), rounded)


def _as_it_stands(qcqp: Qcqp, row: int) -> Function:
    left, right, coef = qcqp.terms(row)
    sides = (Fraction(side) if math.isfinite(side) else side for side in (float(qcqp.lhs[row]), float(qcqp.rhs[row])))
    return Function(left[coef != 0] + 1, right[coef != 0] + 1, Exact.of(coef[coef != 0]), *sides)


def model_in_memory(qcqp: Qcqp) -> Model:
    """Of a problem that no file stands behind, so that its doubles are all there is."""
    functions, offset = [_as_it_stands(qcqp, row) for row in range(qcqp.function_count)], Fraction(qcqp.offset)
    return Model(functions, offset, qcqp.integer, qcqp.box, qcqp.box, functions[0].form(qcqp.size, offset))


def strictly_rounded(description: Unrounded) -> Unrounded | None:
    """A copy with the integers' bounds as earlier releases rounded them, unless those are today's.

    That loses no point which meets the bounds exactly. Take it before assembling, which may add rows.
    """
    stated = Box(np.array(description.lower), np.array(description.upper))
    keeps_zero = {i for i in description.semicontinuous if stated.lower[i] > 0 or stated.upper[i] < 0}
    integer = np.isin(np.arange(len(description.names)), list(description.integers - keeps_zero))
    strict = integral_bounds(stated, integer, NEARLY_INTEGRAL)
    if np.array_equal(strict, integral_bounds(stated, integer, FEASTOL)):
        return None
    earlier = copy.deepcopy(description)
    earlier.lower, earlier.upper, earlier.doubts = strict.lower.tolist(), strict.upper.tolist(), Doubts()
    return earlier
