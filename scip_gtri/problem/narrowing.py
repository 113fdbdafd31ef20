"""The gate through which every step must go that drops part of a box.

A step names its rule, which says what it keeps and on what assumption. The gate refuses a rule
whose assumption does not hold in this solve, keeps integers' bounds integral, and tells the watch.
"""

import enum
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from scip_gtri.problem.qcqp import Box
from scip_gtri.problem.watch import Watch
from scip_gtri.support.arrays import EPSILON, Floats, Mask
from scip_gtri.support.tolerances import FEASTOL, PADDING, SCIP_EPSILON

_MIN_WIDTH = 20 * SCIP_EPSILON
"""`Gate.reduce` leaves a continuous range at least this relative width, lest SCIP treat the variable as fixed."""


class Keeps(enum.Enum):
    FEASIBLE = "every feasible point"
    IMPROVING = "every feasible point below the cutoff"
    AN_OPTIMUM = "one optimum, provided that we know all constraints and nobody else drops optima"


class Rule(NamedTuple):
    name: str
    keeps: Keeps


ROUNDING = Rule("rounding", Keeps.FEASIBLE)
"""Integers take integral values."""
DERIVED_BOUNDS = Rule("deriving bounds", Keeps.FEASIBLE)
"""Interval arithmetic or an LP's multipliers, on rows loosened by their tolerance and padded for rounding."""
DUAL_BOUNDS = Rule("dual bound strengthening", Keeps.AN_OPTIMUM)
"""Beyond the new bound, moving the variable back harms neither the objective nor a row."""
LEVEL_SET = Rule("confining to a level set", Keeps.AN_OPTIMUM)
"""Outside it, a convex objective is worse than at a known solution."""
MIRRORING = Rule("breaking the symmetry of a cut", Keeps.AN_OPTIMUM)
"""Turning all variables round in their ranges changes neither the objective nor the rows."""
RANGE_REDUCTION = Rule("range reduction", Keeps.IMPROVING)
"""A certified bound on the objective less a reward for each distance."""
BOUND_TIGHTENING = Rule("bound tightening", Keeps.IMPROVING)
"""A certified bound on one variable over a relaxation, with the objective as one more row."""
PROPAGATION = Rule("propagation", Keeps.IMPROVING)
"""As for derived bounds, with the objective as one more row."""
MONOTONICITY = Rule("monotonicity fixing", Keeps.IMPROVING)
"""A certified bound on the Lagrangian over all integral points of the box, and its least slopes there."""
REDUCED_COSTS = Rule("reduced-cost fixing", Keeps.IMPROVING)
"""A certified bound that is a sum of functions of single variables, of which each can use up the gap alone."""
SPLIT = Rule("splitting a range", Keeps.FEASIBLE)
"""The pieces cover the box, or those of its points that a row x y = 0 leaves."""
TWO_ENDS = Rule("branching to both ends", Keeps.AN_OPTIMUM)
"""No row holds the variable, and the objective is concave in it."""


class Slope(NamedTuple):
    """Proved for the feasible points of `box`: objective >= bound + sum(rates * distance).

    Each distance is to the bound of this very box that `sides` names: -1 the lower, 1 the upper.
    """

    box: Box
    bound: float
    sides: Floats
    rates: Floats


@dataclass(frozen=True)
class Gate:
    integer: Mask
    may_drop_optima: bool = False
    watch: Watch | None = None

    @cached_property
    def _has_integers(self) -> bool:
        return bool(self.integer.any())

    def allows(self, rule: Rule) -> bool:
        return self.may_drop_optima or rule.keeps != Keeps.AN_OPTIMUM

    def divide(self, box: Box, proposed: Sequence[Box], rule: Rule, cutoff: float = np.inf) -> list[Box]:
        """The pieces that replace `box`: inside it, with integral bounds for integers, and none of them empty."""
        if not self.allows(rule):
            raise AssertionError(f"{rule.name} keeps only {rule.keeps.value}")
        pieces = [
            self._rounded(Box(np.fmax(box.lower, part.lower), np.fmin(box.upper, part.upper))) for part in proposed
        ]
        pieces = [piece for piece in pieces if (piece.lower <= piece.upper).all()]
        if self.watch is not None:
            limit = cutoff if rule.keeps == Keeps.IMPROVING else np.inf
            self.watch.check_pieces(box, pieces, rule.name, limit, rule.keeps != Keeps.AN_OPTIMUM)
        return pieces

    def narrow(self, box: Box, proposed: Box, rule: Rule, cutoff: float = np.inf) -> Box | None:
        """What is left of `box`, if anything."""
        return next(iter(self.divide(box, [proposed], rule, cutoff)), None)

    def reduce(self, box: Box, slope: Slope, rule: Rule, cutoff: float) -> Box | None:
        """Keep the points of `box` that the slope leaves below the cutoff."""
        proved, rising = slope.box, slope.rates > 0
        covers = (proved.lower <= box.lower).all() and (box.upper <= proved.upper).all()
        if not covers or (self._has_integers and not np.array_equal(self._rounded(proved), proved)):
            raise AssertionError(f"{rule.name} needs a proof for the whole box, with whole bounds for the integers")
        if not np.isfinite(slope.bound):
            return box
        anchor = np.where(rising, np.where(slope.sides < 0, proved.lower, proved.upper), 0.0)
        room = (cutoff - slope.bound) * (1 + PADDING) + 4 * EPSILON * abs(cutoff)
        reach = np.divide(room, slope.rates, out=np.full(len(anchor), np.inf), where=rising)
        reach = np.maximum(reach, _MIN_WIDTH * np.maximum(1.0, np.abs(anchor)) * ~self.integer)
        kept = Box(
            np.where(slope.sides > 0, anchor - reach, -np.inf), np.where(slope.sides < 0, anchor + reach, np.inf)
        )
        return self.narrow(box, kept, rule, cutoff)

    def _rounded(self, box: Box) -> Box:
        if not self._has_integers:
            return box
        return Box(
            np.where(self.integer, np.ceil(box.lower - FEASTOL), box.lower),
            np.where(self.integer, np.floor(box.upper + FEASTOL), box.upper),
        )
