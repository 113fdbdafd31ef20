"""What is to be solved, and the judge of its points."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from scip_gtri.arrays import Floats
from scip_gtri.presolve import helpers
from scip_gtri.presolve.chain import Chain
from scip_gtri.presolve.step import Context
from scip_gtri.problem.feasibility import excess, is_feasible, snapped, with_tolerances
from scip_gtri.problem.problem import Problem
from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.problem.rays import Ray, improving_rays
from scip_gtri.problem.repair import repaired

_RAY_LENGTHS = 2.0 ** np.arange(20, 101, 10)


@dataclass(frozen=True)
class Subject:
    qcqp: Qcqp
    """With its rows' tolerances."""
    foreign: str = ""
    """The constraints that `qcqp` lacks, in words."""
    is_open: bool = False
    """Whether pricing or decomposition adds to the objective later."""
    listed: Callable[[np.ndarray], str] = lambda variables: f"{variables.sum()} variables"

    @staticmethod
    def of(problem: Problem, feastol: float, is_open: bool = False) -> "Subject":
        return Subject(with_tolerances(problem.qcqp, feastol), problem.foreign, is_open, problem.listed)

    @property
    def is_whole(self) -> bool:
        return not (self.foreign or self.is_open)

    @property
    def is_empty(self) -> bool:
        """Whether bounds cross. All our methods take a box that holds a point for granted."""
        return bool((self.qcqp.box.lower > self.qcqp.box.upper).any())

    @cached_property
    def folded(self) -> Chain:
        """With a quadratic objective where the model has a helper."""
        return Chain(self.qcqp).then([] if self.is_empty else [helpers.fold], Context())

    @property
    def may_be_unbounded(self) -> bool:
        problem = self.folded.problem
        has_room = (problem.in_objective & ~problem.box.finite).any() and self.folded.floor == -np.inf
        return bool(has_room and self.is_whole and not self.is_empty)

    def value(self, x: Floats) -> float:
        return self.qcqp.accurate_value(x)

    def checked(self, x: Floats, repair: bool = False, thorough: bool = False) -> Floats | None:
        """The point snapped and with its helpers at their true values, if that is feasible or can be made so."""
        if not np.isfinite(x).all():
            return None
        folded = self.folded
        inner = folded.forward(snapped(self.qcqp, x))
        if is_feasible(self.qcqp, point := snapped(self.qcqp, folded.restore(inner))):
            return point
        if not repair or (mended := repaired(folded.problem, inner, thorough)) is None:
            return None
        return point if is_feasible(self.qcqp, point := snapped(self.qcqp, folded.restore(mended))) else None

    def needs_tolerance(self, x: Floats) -> bool:
        """Whether a point misses a row by more than rounding."""
        return bool(excess(replace(self.qcqp, tolerance=0 * self.qcqp.tolerance), x).any())

    def is_unbounded_from(
        self, x: Floats, hint: Floats | None = None, stopped: Callable[[], bool] | None = None
    ) -> bool:
        """Given `stopped`, it may take an LP to find out."""
        folded = self.folded
        if not self.may_be_unbounded:
            return False
        return any(map(self._holds_as_written, improving_rays(folded.problem, folded.forward(x), hint, stopped)))

    def _holds_as_written(self, ray: Ray) -> bool:
        """Whether the ray leads to better points of the original model, with its helpers and their bounds."""
        start, step = self.value(self.folded.restore(ray.start)), ray.direction / np.abs(ray.direction).max()
        points = (self.folded.restore(ray.start + length * step) for length in _RAY_LENGTHS)
        return any(self.value(x) < start and not excess(self.qcqp, x).any() for x in points)
