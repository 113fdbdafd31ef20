"""The steps before the search. None raises the optimum."""

import math
from fractions import Fraction
from itertools import product

import numpy as np

from scip_gtri.problem.qcqp import Box
from scip_gtri.proof import fields
from scip_gtri.proof.bounds import subtract_row
from scip_gtri.proof.exact import Exact
from scip_gtri.proof.fields import Step, require
from scip_gtri.proof.forms import Frame, held_by, step_of
from scip_gtri.proof.model import Function, Model
from scip_gtri.support.arrays import Mask

_NEGLIGIBLE = Fraction(1, 10**10)
"""A loss of bound that is small beside what a claim may pass the proved bound by."""
_SHARE_OF_A_STEP = Fraction(1, 10**6)
"""A loss of this share of the objective's step is worth paying, since rounding to that step can gain all of it."""


def _least_of_parabola(bend: Fraction, slope: Fraction, lower: float, upper: float) -> Fraction:
    points = [Fraction(end) for end in (lower, upper) if math.isfinite(end)]
    if bend > 0 and lower <= -slope / (2 * bend) <= upper:
        points.append(-slope / (2 * bend))
    for way, end in ((-1, lower), (1, upper)):
        require(math.isfinite(end) or bend > 0 or (bend == 0 and way * slope >= 0), "the row has no least value")
    return min(((bend * x + slope) * x for x in points), default=Fraction(0))


class Rewritten:
    """The problem that the steps so far have made of the model."""

    def __init__(self, model: Model) -> None:
        self.size, self.integer, self.functions = len(model.integer), model.integer, model.functions
        self.objective = model.functions[0].form(self.size, model.offset)
        self.box = Box(*np.where(self.integer, (np.ceil(model.box.lower), np.floor(model.box.upper)), model.box))
        self._drift: Exact | None = self.objective - model.rounded_objective
        """What a solve loses of the objective when it reads the file, until that is settled."""

    @property
    def in_rows(self) -> Mask:
        held = np.zeros(self.size + 1, bool)
        for function in self.functions[1:]:
            held[function.i] = held[function.j] = True
        return held[1:]

    @property
    def held(self) -> Mask:
        return held_by(self.objective) | self.in_rows

    def close(self) -> Frame:
        """Require a box on which the functions can be bounded, and settle the drift on it."""
        require(self.box.lower <= self.box.upper, "an integer's bounds hold no whole value")
        require(self.box.finite[self.held], "a bound is missing")
        frame, drift, self._drift = Frame(self.box), self._drift, None
        if drift is not None and (drifting := held_by(drift)).any() and self.box.finite[drifting].all():
            # The solver's symmetries, signs and steps are those of its own sums. Those may stand in, at a price.
            (least, most), rounded = frame.range_of(drift), self.objective - drift
            if most - least <= max(_NEGLIGIBLE, step_of(rounded, self.integer) * _SHARE_OF_A_STEP):
                rounded.add_at((0, 0), Exact.of(least))
                self.objective = rounded
        return frame

    def round(self, step: Step) -> None:
        box = fields.box(step, self.integer)
        require((box.lower <= self.box.lower) & (self.box.upper <= box.upper), "the box loses points of the model's")
        self.box = box

    def fold(self, step: Step) -> None:
        """Subtracting rows lowers the objective on feasible points, and leaving them out only adds points."""
        rows = fields.indices(step["rows"], 1, len(self.functions)).tolist()
        for row, weight in zip(rows, fields.numbers(step["weights"], len(rows)).tolist(), strict=True):
            subtract_row(self.objective, self.functions, row, weight)
        deleted = set(rows)
        self.functions = [function for row, function in enumerate(self.functions) if row not in deleted]
        gone = np.isin(np.arange(self.size), fields.indices(step["variables"], 0, self.size))
        require(~self.held[gone], "a variable is dropped that a function still holds")
        self.box = Box(*np.where(gone, 0.0, self.box))

    def _implied(self, function: Function, sign: int, side: Fraction, new: Box) -> list[tuple[int, int]]:
        """The ends of `new`, as 0 or 1 and a variable, beyond which `sign * function <= side` fails on the box."""
        terms = {i - 1: sign * coef for i, coef in zip(function.i.tolist(), function.coef.fractions(), strict=True)}
        least = {i: coef * Fraction(end) for i, coef in terms.items() if math.isfinite(end := self.box[coef < 0][i])}
        total, found = sum(least.values()), []
        for i, coef in terms.items():
            others_are_bounded = len(least) - (i in least) == len(terms) - 1
            if others_are_bounded and math.isfinite(end := new[coef > 0][i]):
                excess = coef * Fraction(end) + total - least.get(i, 0) - side
                if excess + abs(coef) > 0 if self.integer[i] else excess >= 0:
                    found.append((int(coef > 0), i))
        return found

    def imply(self, step: Step) -> None:
        new = fields.box(step, self.integer)
        proved = np.array([new.lower <= self.box.lower, new.upper >= self.box.upper])
        for function in (function for function in self.functions[1:] if function.is_linear):
            for sign, side in ((1, function.rhs), (-1, -function.lhs)):
                for end in self._implied(function, sign, side, new) if isinstance(side, Fraction) else ():
                    proved[end] = True
        require(proved, "no linear row implies this bound")
        self.box = new

    def confine(self, step: Step) -> None:
        """A row, less some squares and with each product replaced by squares, is a sum of parabolas."""
        function, new = (
            self.functions[fields.index(step["row"], 1, len(self.functions))],
            fields.box(step, self.integer),
        )
        sign, side = (1.0, function.rhs) if fields.flag(step["upper_side"]) else (-1.0, -function.lhs)
        require(isinstance(side, Fraction), "the row has no such side")
        held = np.union1d(np.append(function.i, function.j), [0])
        count = fields.index(step["squares"], 0, len(held) + 1)
        factor = Exact.of(fields.numbers(step["factor"], len(held) * count).reshape(len(held), count))
        form = Exact.zeros(len(held), len(held))
        function._replace(i=np.searchsorted(held, function.i), j=np.searchsorted(held, function.j)).add_to(form, sign)
        form -= factor @ factor.transposed()
        parabolas, room = {}, side - form[0, 0].sum()
        for k, i in enumerate((held[1:] - 1).tolist(), 1):
            bend, slope = form[k, k].sum() + abs(form[k, k]).sum() - abs(form[k, 1:]).sum(), 2 * form[k, 0].sum()
            parabolas[i] = bend, slope, _least_of_parabola(bend, slope, self.box.lower[i], self.box.upper[i])
        room -= sum(least for _, _, least in parabolas.values())
        proved = np.array([new.lower <= self.box.lower, new.upper >= self.box.upper])
        for (i, (bend, slope, least)), way in product(parabolas.items(), (-1, 1)):
            if bend > 0 and math.isfinite(end := new[way > 0][i]):
                first = Fraction(end) + way * int(self.integer[i])
                excess = (bend * first + slope) * first - least - room
                proved[int(way > 0), i] |= way * (2 * bend * first + slope) >= 0 and excess > 0
        require(proved, "the row does not imply this bound")
        self.box = new

    def mirror(self, step: Step) -> None:
        """If s -> -s on the turned variables keeps the objective and the rows, one of them may keep to s <= 0."""
        turned, variable = np.zeros(self.size + 1, bool), fields.index(step["variable"], 0, self.size)
        turned[fields.indices(step["turned"], 0, self.size) + 1] = True
        frame, odd = self.close(), turned[:, None] != turned
        require(turned[variable + 1] and self.held[variable], "the halved variable is not turned")
        require(frame.scaled(self.objective).whole[odd] == 0, "the objective is not symmetric")
        for row, function in enumerate(self.functions[1:], 1):
            scaled = frame.scaled(function.form(self.size))
            if (scaled.whole[odd] != 0).any():
                middle, lhs, rhs = scaled[0, 0].sum(), function.lhs, function.rhs
                centered = isinstance(lhs, Fraction) and isinstance(rhs, Fraction) and lhs + rhs == 2 * middle
                require(centered and abs(scaled[~odd]).sum() == abs(middle), f"row {row} is not symmetric")
        middle, upper = frame.center[variable + 1].sum(), self.box.upper.copy()
        end = Fraction(math.floor(middle)) if self.integer[variable] else middle
        require(Fraction(float(end)) == end, "the middle is not a double")
        upper[variable] = float(end)
        self.box = Box(self.box.lower, upper)
