"""Follows a proof's steps as docs/proofs.md specifies them. It believes nothing, and knows nothing of the solver."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from scip_gtri.problem.qcqp import Box
from scip_gtri.proof import fields
from scip_gtri.proof.bounds import Bound, bound_of
from scip_gtri.proof.fields import FlawError, Step, require
from scip_gtri.proof.forms import Frame, held_by
from scip_gtri.proof.model import Model, Value
from scip_gtri.proof.reformulations import Rewritten

MAX_VARIABLES = 2000
"""All matrices are dense."""


@dataclass(frozen=True)
class OpenBox:
    box: Box
    bound: Value
    line: int
    """Where it came about, or last gained bound."""


class Checker:
    """Holds the pieces that cover the box, and the least bound of all that has been dropped."""

    def __init__(self, model: Model) -> None:
        self.problem = problem = Rewritten(model)
        self._reformulations: dict[str, Callable[[Step], None]] = {
            "round": problem.round,
            "fold": problem.fold,
            "imply": problem.imply,
            "confine": problem.confine,
            "mirror": problem.mirror,
        }
        self._on_a_piece: dict[str, Callable[[Step, OpenBox], OpenBox | None]] = {
            "empty": self._empty,
            "bound": self._bound,
            "narrow": self._narrow,
            "split": self._split,
            "ends": self._ends,
        }
        self._line, self._searching = 1, False
        self._piece: OpenBox | None = None
        self._open: dict[int, OpenBox] = {}
        self._dropped: list[tuple[Value, int]] = []
        """Each bound that was lower than all before it, and its line."""
        self._plain: Bound | None = None
        """This node's last bound without rates and products."""
        self._rated: tuple[Bound, Box] | None = None
        """Its last with rates, and the box from which they count."""

    @property
    def bounds(self) -> list[tuple[Value, int]]:
        """With their lines. The least of them is a bound on the rewritten problem."""
        if not self._searching:
            return [(-math.inf, self._line)]
        pieces = [*self._open.values(), *([] if self._piece is None else [self._piece])]
        return [*self._dropped, *((piece.bound, piece.line) for piece in pieces)]

    def apply(self, step: Step, line: int) -> None:
        kind, self._line = step["step"], line
        if kind == "node":
            self._node(step)
            return
        known = self._on_a_piece if self._searching else self._reformulations
        require(isinstance(kind, str) and kind in known, "there is no such step here")
        if not self._searching:
            self._reformulations[kind](step)
        elif self._piece is None:
            raise FlawError("the piece has been split already")
        else:
            self._piece = self._on_a_piece[kind](step, self._piece)

    def _drop(self, bound: Value, line: int) -> None:
        if not self._dropped or bound < self._dropped[-1][0]:
            self._dropped.append((bound, line))

    def _node(self, step: Step) -> None:
        (node,) = fields.nodes([step["node"]], 1)
        if not self._searching:
            self.problem.close()
            self._open[1], self._searching = OpenBox(self.problem.box, -math.inf, self._line), True
        elif self._piece is not None:
            self._drop(self._piece.bound, self._piece.line)
        require(node in self._open, "there is no such open piece")
        self._piece, self._plain, self._rated = self._open.pop(node), None, None

    def _empty(self, step: Step, piece: OpenBox) -> OpenBox:
        function = self.problem.functions[fields.index(step["row"], 1, len(self.problem.functions))]
        least, most = Frame(piece.box).range_of(function.form(self.problem.size))
        require(least > function.rhs or most < function.lhs, "the row can hold on this box")
        return replace(piece, bound=math.inf)

    def _bound(self, step: Step, piece: OpenBox) -> OpenBox:
        problem = self.problem
        found = bound_of(step, problem.objective, problem.functions, piece.box, problem.integer)
        if found.rates is not None:
            self._rated = found, piece.box
        elif not step["products"]:
            self._plain = found
        unreached = fields.flag(step["empty"]) and found.value > Frame(piece.box).range_of(found.goal)[1]
        bound = math.inf if unreached else found.value
        return OpenBox(piece.box, bound, self._line) if bound > piece.bound else piece

    def _narrow(self, step: Step, piece: OpenBox) -> OpenBox:
        """A proved `objective >= bound + sum(rates * distance)` bounds each slice that is cut off."""
        (lower, upper), old = fields.box(step, self.problem.integer), piece.box
        if step["pins"] is None:
            if self._rated is None:
                raise FlawError("there is no bound with rates")
            found, anchor = self._rated
            assert found.rates is not None
            sides, rates = np.sign(found.rates), dict(enumerate(map(Fraction, np.abs(found.rates).tolist())))
        else:
            if self._plain is None:
                raise FlawError("there is no bound that holds off the rows")
            found, anchor, sides = self._plain, old, fields.pins(step["pins"], self.problem.size)
            rates = dict(zip(np.flatnonzero(sides).tolist(), Frame(old).margins(found.lagrangian, sides), strict=True))
            require(min(rates.values(), default=0) >= 0, "the function does not rise away from a pin")
        require((lower == old.lower) | ((sides > 0) & (lower > old.lower)), "a lower bound moves without a reason")
        require((upper == old.upper) | ((sides < 0) & (upper < old.upper)), "an upper bound moves without a reason")
        for i in np.flatnonzero((lower != old.lower) | (upper != old.upper)).tolist():
            ends = (anchor.upper[i], lower[i]) if sides[i] > 0 else (upper[i], anchor.lower[i])
            require(np.isfinite(ends), "a range shrinks towards a bound that it lacks")
            distance = Fraction(ends[0]) - Fraction(ends[1]) + int(self.problem.integer[i])
            self._drop(max(found.value + rates[i] * distance, piece.bound), self._line)
        return replace(piece, box=Box(lower, upper))

    def _children(self, step: Step, piece: OpenBox, variable: int, *ranges: tuple[float, float]) -> None:
        for node, ends in zip(fields.nodes(step["nodes"], 2), ranges, strict=True):
            require(node not in self._open, "two open pieces have one number")
            lower, upper = piece.box.lower.copy(), piece.box.upper.copy()
            lower[variable], upper[variable] = ends
            self._open[node] = OpenBox(Box(lower, upper), piece.bound, self._line)

    def _split(self, step: Step, piece: OpenBox) -> None:
        i, point = fields.index(step["variable"], 0, self.problem.size), fields.number(step["point"])
        lower, upper, after = piece.box.lower[i], piece.box.upper[i], point
        if self.problem.integer[i]:
            after = point + 1.0
            require(point.is_integer() and int(after) == int(point) + 1, "an integer needs a whole point below 2^53")
        require(lower <= point <= after <= upper, "the split lies outside the range")
        self._children(step, piece, i, (lower, point), (after, upper))

    def _ends(self, step: Step, piece: OpenBox) -> None:
        """A concave function is least at an end, and without rows any value is feasible."""
        problem, i = self.problem, fields.index(step["variable"], 0, self.problem.size)
        concave = problem.objective.whole[i + 1, i + 1] <= 0
        require(concave and not problem.in_rows[i], "an optimum need not lie at an end")
        require(held_by(problem.objective)[i], "nothing depends on this variable")
        lower, upper = piece.box.lower[i], piece.box.upper[i]
        self._children(step, piece, i, (lower, lower), (upper, upper))
