"""From what a reader has gathered to a checked `Problem`."""

import itertools
import math

import numpy as np

from scip_gtri.errors import InputError
from scip_gtri.formats.description import OBJECTIVE, Condition, Description
from scip_gtri.formats.text import LineError
from scip_gtri.problem.constraints import Cases, Constraint, Indicator, Polynomial, Semicontinuous
from scip_gtri.problem.problem import Problem
from scip_gtri.problem.qcqp import INFINITY, ONE, Box, Qcqp, Row, Terms, collect
from scip_gtri.support.arrays import Floats, Ints, Mask
from scip_gtri.support.messages import printable, quoted
from scip_gtri.support.tolerances import FEASTOL

NEARLY_INTEGRAL = 1e-9
"""A bound or side this close to an integer stands for that integer, whatever the tolerance of the solve."""


def integral_bounds(box: Box, integer: Mask, tolerance: float) -> Box:
    """The box with the integers' bounds rounded inwards, after widening them by the tolerance."""
    return Box(*np.where(integer, (np.ceil(box.lower - tolerance), np.floor(box.upper + tolerance)), box))


def _ranges(lower: Floats, upper: Floats, names: list[str], complaint: str) -> tuple[Floats, Floats]:
    for wrong in np.flatnonzero(~((lower < INFINITY) & (upper > -INFINITY))):
        raise InputError(complaint.format(printable(names[wrong])))
    return np.where(lower <= -INFINITY, -np.inf, lower), np.where(upper >= INFINITY, np.inf, upper)


def _box(description: Description, integer: Mask) -> tuple[Box, list[Constraint]]:
    names, others = description.names, list[Constraint]()
    given = np.array(description.lower), np.array(description.upper)
    stated = Box(*_ranges(*given, names, "variable {} has an infinite bound on the wrong side"))
    (lower, upper), strict = (integral_bounds(stated, integer, tolerance) for tolerance in (FEASTOL, NEARLY_INTEGRAL))
    # Whether such a bound admits the integer beyond it depends on the solve's tolerance, so the solve rounds it.
    open_lower, open_upper = lower != strict.lower, upper != strict.upper
    for i in sorted(description.semicontinuous):
        open_lower[i] = open_upper[i] = False  # zero must stay in the box
        if lower[i] > 0 or upper[i] < 0:
            others.append(Semicontinuous(f"{names[i]}_semicontinuous", i, float(lower[i]), float(upper[i])))
            lower[i], upper[i] = min(lower[i], 0.0), max(upper[i], 0.0)
    for i in np.flatnonzero(lower > upper).tolist():  # a box cannot hold crossed bounds, but a row can
        description.add_term(description.add_row(f"{names[i]}_upper_bound", -math.inf, upper[i]), i, ONE, 1.0)
    open_upper &= lower <= upper
    upper = np.where(open_upper, stated.upper, np.maximum(lower, upper))
    lower = np.where(open_lower, stated.lower, np.minimum(lower, upper))
    return Box(lower + 0.0, np.maximum(lower, upper) + 0.0), others


def _check_coefficients(description: Description, owner: Ints, coef: Floats) -> None:
    rest = [*description.constants.items()]
    rest += [(function, value) for function, monomials in description.monomials.items() for value, _ in monomials]
    too_large = [*owner[~(np.abs(coef) < INFINITY)][:1], *(row for row, value in rest if not abs(value) < INFINITY)]
    if too_large:
        place = f"row {printable(description.row_names[too_large[0]])}" if too_large[0] else "the objective"
        raise InputError(f"{place} has a coefficient of {INFINITY:g} or more, which SCIP takes for infinite")


def _functions(description: Description, box: Box, integer: Mask) -> Qcqp:
    """Every function that was read, whatever kind of constraint it belongs to."""
    _check_coefficients(description, np.asarray(description.owner), np.asarray(description.coef))
    owner, terms = collect(description.owner, description.first, description.second, description.coef)
    _check_coefficients(description, owner, terms.coef)
    constants, sense = np.zeros(len(description.lhs)), -1.0 if description.maximize else 1.0
    constants[list(description.constants)] = list(description.constants.values())
    terms.coef[owner == OBJECTIVE] *= sense
    sides = _ranges(
        np.array(description.lhs) - constants,
        np.array(description.rhs) - constants,
        description.row_names,
        "row {} has an infinite side that no point can reach",
    )
    start = np.searchsorted(owner, np.arange(len(constants) + 1))
    return Qcqp(start, *terms, *sides, sense * float(constants[OBJECTIVE]), box, integer)


def _outside(description: Description, name: str, row: Row, condition: Condition, integer: Mask) -> list[Row]:
    """The rows of which one holds where `row` fails."""
    terms, lhs, rhs = row
    if integer[terms.left].all() and (terms.coef == np.round(terms.coef)).all():
        lhs, rhs = float(np.ceil(lhs - NEARLY_INTEGRAL)) - 1, float(np.floor(rhs + NEARLY_INTEGRAL)) + 1
    else:
        description.doubts.add(
            condition.line,
            f"row {quoted(name)}",
            "is not whole-valued, so on its boundary the binary variable may take either value; "
            "solvers disagree on how far a row must be missed to count as false",
        )
    below, above = Row(terms, -math.inf, lhs), Row(terms, rhs, math.inf)
    return [below] * (lhs > -math.inf) + [above] * (rhs < math.inf)


def _conditional(description: Description, qcqp: Qcqp, number: int, row: Row) -> list[Constraint]:
    name, condition = description.row_names[number], description.conditions[number]
    switch, value, found = condition.switch, condition.value, list[Constraint]()
    binary = qcqp.integer[switch] and qcqp.box.lower[switch] >= 0 and qcqp.box.upper[switch] <= 1
    if not binary or (row.terms.right != ONE).any() or number in description.monomials:
        raise LineError(condition.line, f"indicator row {printable(name)} needs a binary variable and a linear row")
    if condition.enforces:
        sides = [row._replace(lhs=-math.inf)] * (row.rhs < math.inf)
        sides += [row._replace(rhs=math.inf)] * (row.lhs > -math.inf)
        for pattern, side in zip(condition.names[len(sides) - 1 :], sides, strict=False):
            found.append(Indicator(pattern.format(name), side, switch, value))
    if condition.follows:
        has_value = Row(Terms.of([switch], [ONE], [1.0]), float(value), float(value))
        outside = _outside(description, name, row, condition, qcqp.integer)
        found.append(Cases(f"{name}_converse", [[case] for case in (has_value, *outside)]))
    return found


def _with_rows(qcqp: Qcqp, functions: Ints, lhs: Floats, rhs: Floats) -> Qcqp:
    lengths = np.diff(qcqp.start)[functions]
    start = np.append(0, np.cumsum(lengths))
    taken = np.arange(start[-1]) + np.repeat(qcqp.start[functions] - start[:-1], lengths)
    terms = qcqp.left[taken], qcqp.right[taken], qcqp.coef[taken]
    return Qcqp(start, *terms, lhs, rhs, qcqp.offset, qcqp.box, qcqp.integer)


def assemble(description: Description, name: str) -> tuple[Problem, Ints]:
    """The problem, and for each of its functions the description's number of it."""
    if len(description.names) == len(description.helpers):
        raise InputError("it holds no model: there are no variables")
    integer = np.zeros(len(description.names), bool)
    integer[list(description.integers)] = True
    box, others = _box(description, integer)
    qcqp, row_names = _functions(description, box, integer), description.row_names

    special = {*description.conditions, *description.monomials}
    for number in sorted(special - description.unused_rows):
        row = Row(qcqp.terms(number), float(qcqp.lhs[number]), float(qcqp.rhs[number]))
        if number in description.conditions:
            others += _conditional(description, qcqp, number, row)
        elif row.lhs > row.rhs:
            raise InputError(f"the polynomial row {printable(row_names[number])} cannot have crossed sides")
        else:
            others.append(Polynomial(row_names[number], row, description.monomials[number]))

    copies = 1 + (qcqp.lhs > qcqp.rhs)  # crossed sides become a row each
    copies[list(special | description.unused_rows)] = 0
    functions = np.repeat(np.arange(len(copies)), copies)
    if (copies != 1).any():
        lhs, rhs, twice = qcqp.lhs[functions], qcqp.rhs[functions], np.flatnonzero(np.diff(functions) == 0)
        rhs[twice], lhs[twice + 1] = np.inf, -np.inf
        qcqp, row_names = _with_rows(qcqp, functions, lhs, rhs), [row_names[i] for i in functions.tolist()]
    description.doubts.tell()
    problem = Problem(
        qcqp,
        description.names,
        row_names[1:],
        description.maximize,
        tuple(itertools.chain(others, description.others)),
        frozenset(description.helpers),
        printable(description.name) or name,
        objective_helper=description.objective_helper,
        from_qplib=description.from_qplib,
    )
    return problem, functions


def problem_of(description: Description, name: str) -> Problem:
    return assemble(description, name)[0]
