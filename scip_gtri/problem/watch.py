"""A watch on a known optimum, like SCIP's debug solution: whatever loses it fails at the step that does."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scip_gtri.problem.qcqp import Box, Qcqp
from scip_gtri.support.arrays import Floats
from scip_gtri.support.tolerances import WATCHED


class LostOptimumError(AssertionError):
    """A step has dropped the watched point without the right to."""


@dataclass
class Watch:
    problem: Qcqp
    point: Floats
    slack: float
    """By how much the point's value may undercut a bound: it may owe that much to the tolerance."""

    @property
    def value(self) -> float:
        return float(self.problem.evaluate(self.point)[0])

    def inside(self, box: Box) -> bool:
        return bool(np.array_equal(box.clip(self.point), self.point))

    def _near(self, box: Box, point: Floats) -> bool:
        root_box = self.problem.box
        reach = WATCHED * np.minimum(root_box.upper - root_box.lower, np.maximum(np.abs(point), 1.0))
        return bool((box.lower - reach <= point).all() and (point <= box.upper + reach).all())

    def check_bound(self, box: Box, bound: float) -> None:
        if self.inside(box) and bound > self.value + self.slack:
            raise LostOptimumError(f"the bound {bound!r} passes the optimum {self.value!r}")

    def check_pieces(self, box: Box, pieces: Sequence[Box], rule: str, cutoff: float, keeps_all: bool) -> None:
        """`box` has been replaced by `pieces`. A rule that keeps only some optimum must hold one as good."""
        if not self.inside(box) or self.value + self.slack >= cutoff:
            return
        for piece in pieces:
            if self._near(piece, self.point):
                self.point = self.point if any(map(self.inside, pieces)) else piece.clip(self.point)
                return
        for moved in (piece.clip(self.point) for piece in pieces if not keeps_all):
            values = self.problem.evaluate(moved)
            allowed = self.problem.violation(self.problem.evaluate(self.point))
            if values[0] <= self.value + self.slack and self.problem.violation(values) <= allowed:
                self.point = moved
                return
        raise LostOptimumError(f"{rule} loses the optimum {self.point.tolist()}")
