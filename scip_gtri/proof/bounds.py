"""A `bound` step: from the objective, subtract what is not negative at feasible points, and bound what is left."""

import itertools
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from scip_gtri.problem.qcqp import Box
from scip_gtri.proof import fields
from scip_gtri.proof.exact import Exact
from scip_gtri.proof.fields import Step, require
from scip_gtri.proof.forms import Frame, least
from scip_gtri.proof.model import Function
from scip_gtri.support.arrays import Floats, Mask


class Bound(NamedTuple):
    value: Fraction
    goal: Exact
    """The objective less the rates times the distances. At the box's feasible points it is at least `value`."""
    lagrangian: Exact
    """The goal less the rows. Without products it is at least `value` at all of the box's whole points."""
    rates: Floats | None


def subtract_row(form: Exact, functions: Sequence[Function], row: int, weight: float) -> None:
    require(row > 0, "a variable or a row is named that the model lacks")
    side = functions[row].lhs if weight > 0 else functions[row].rhs
    require(isinstance(side, Fraction), f"row {row} has the wrong sign")
    functions[row].add_to(form, -weight)
    form.add_at((0, 0), Exact.of(Fraction(weight) * side))


def _subtract_rates(form: Exact, box: Box, rates: Floats) -> None:
    at = np.flatnonzero(rates)
    require(box.finite[at], "a variable with a rate lacks a bound")
    for place in ((0, at + 1), (at + 1, 0)):
        form.add_at(place, Exact.of(rates[at]) * 0.5)
    form.add_at((0, 0), -Exact.of((Exact.of(rates[at]) * np.where(rates > 0, box.upper, box.lower)[at]).sum()))


def _subtract_secants(form: Exact, integer: Mask, secants: Step) -> None:
    """Weights times (x - k)(x - k - 1), which no whole x makes negative."""
    at = fields.indices(secants["at"], 0, len(integer))
    steps, weights = (fields.numbers(secants[name], len(at)) for name in ("steps", "values"))
    require(integer[at] & (np.floor(steps) == steps) & (weights >= 0), "a secant is not valid")
    if len(at):
        k, w = Exact.of(steps), Exact.of(weights)
        form.add_at((at + 1, at + 1), -w)
        for place in ((0, at + 1), (at + 1, 0)):
            form.add_at(place, w * (k + 0.5))
        form.add_at((0, 0), -(w @ (k * (k + 1.0))))


def _subtract_product(scaled: Exact, frame: Frame, functions: Sequence[Function], product: Step) -> None:
    """A linear row's slack, times a linear function of s that an inequality needs to be nonnegative."""
    function, side = functions[fields.index(product["row"], 1, len(functions))], product["side"]
    require(function.is_linear, "only a linear row can be multiplied")
    size, constant = len(scaled.whole) - 1, fields.number(product["constant"])
    factor = Exact.of(np.append(constant, fields.vector(product, size)))
    if side == "equal":
        require(function.lhs == function.rhs, "the row is not an equality")
    else:
        require(side in ("lower", "upper") and constant >= 0, "a product has the wrong sign")
        factor.add_at(np.zeros(size, int), abs(factor[1:]))
    way, end = (-1.0, function.rhs) if side == "upper" else (1.0, function.lhs)
    require(isinstance(end, Fraction), "a product uses a side that its row lacks")
    slack = Exact.zeros(size + 1)
    slack.add_at(function.i, function.coef * frame.radius[function.i] * way)
    slack.add_at(0, Exact.of((function.coef * frame.center[function.i]).sum() - end) * way)
    held = np.flatnonzero(slack.whole != 0)
    half = slack[held, None] * factor * -0.5
    scaled.add_at(held, half)
    scaled.add_at((slice(None), held), half.transposed())


def _subtract_cuts(scaled: Exact, cuts: Step) -> None:
    """Weights times `sum(sign_a sign_b v_a v_b) + (size - 1) / 2`, over the pairs of an odd set.

    That is multilinear in v, and at a vertex it is half of (an odd number squared, less 1).
    """
    size, order = cuts["size"], len(scaled.whole)
    require(type(size) is int and size in (3, 5, 7, 9), "a cut must have an odd number of members, from 3 to 9")
    signed = fields.indices(cuts["members"], -order, order + 1)
    require(len(signed) % size == 0, "a cut lacks a member")
    members, signs = (np.abs(signed) - 1).reshape(-1, size), np.sign(signed).reshape(-1, size)
    weights = fields.numbers(cuts["weights"], len(members))
    require(members >= 0, "a cut has the member 0")
    require(np.diff(np.sort(members)) > 0, "a cut names a member twice")
    require(weights >= 0, "a cut has a negative weight")
    if not len(weights):
        return
    half = Exact.of(weights) * -0.5
    total, opposite = np.zeros((order, order), object), -half.whole
    for a, b in itertools.combinations(range(size), 2):
        np.add.at(total, (members[:, a], members[:, b]), np.where(signs[:, a] == signs[:, b], half.whole, opposite))
    total = total + total.T
    total[0, 0] = half.whole.sum() * (size - 1)
    places = np.nonzero(total)
    scaled.add_at(places, Exact(total[places], half.shift))


def _least_when_pinned(step: Step, form: Exact, functions: Sequence[Function], box: Box, integer: Mask) -> Fraction:
    """`box` has the pinned variables fixed. The form is used up."""
    _subtract_secants(form, integer, fields.record(step["secants"]))
    scaled = (frame := Frame(box)).scaled(form)
    for product in fields.objects(step["products"]):
        _subtract_product(scaled, frame, functions, product)
    for cuts in fields.objects(step["cuts"]):
        _subtract_cuts(scaled, cuts)
    squares = fields.vector(step["squares"], len(integer))
    two_values = integer & (frame.radius.whole[1:] * 2 == frame.radius.denominator)
    require((squares >= 0) | two_values, "1 - s^2 has the wrong sign")
    scaled.add_at((np.arange(len(integer) + 1),) * 2, Exact.of(np.append(0.0, squares)))
    # Since v_0 is 1, any part of the corner may be taken out. What stays is to make the matrix PSD.
    taken = scaled[0, 0] - fields.number(step["corner"])
    scaled.add_at((0, 0), -taken)
    return least(scaled) + taken.sum() - Exact.of(squares).sum()


def bound_of(step: Step, objective: Exact, functions: Sequence[Function], box: Box, integer: Mask) -> Bound:
    """Each variable that the objective or a row holds must have finite bounds."""
    goal, pins = objective * 1.0, fields.pins(step["pins"], len(integer))
    require(not (step["products"] and pins.any()), "products hold only on feasible points, so nothing can be pinned")
    rates = None if step["rates"] is None else fields.vector(step["rates"], len(integer))
    if rates is not None:
        _subtract_rates(goal, box, rates)
    lagrangian, weights = goal * 1.0, fields.vector(step["rows"], len(functions))
    for row in np.flatnonzero(weights).tolist():
        subtract_row(lagrangian, functions, row, float(weights[row]))
    pinned = Box(np.where(pins > 0, box.upper, box.lower), np.where(pins < 0, box.lower, box.upper))
    value, frame = _least_when_pinned(step, lagrangian * 1.0, functions, pinned, integer), Frame(box)
    widths = (frame.radius[1:] * 2.0)[pins != 0].fractions()
    for margin, width in zip(frame.margins(lagrangian, pins), widths, strict=True):
        value += min(margin, Fraction(0)) * width
    return Bound(value, goal, lagrangian, rates)
