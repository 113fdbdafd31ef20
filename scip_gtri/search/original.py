"""The original problem, in the user's variables and units. Every solution is judged here."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from scip_gtri.presolve.catalogue import EPIGRAPH
from scip_gtri.presolve.chain import Chain
from scip_gtri.presolve.step import Context
from scip_gtri.problem.constraints import Opaque, Semicontinuous
from scip_gtri.problem.feasibility import excess, is_feasible, snapped, with_tolerances
from scip_gtri.problem.problem import Problem
from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.problem.rays import Ray, improving_rays
from scip_gtri.problem.repair import repaired
from scip_gtri.support.arrays import Floats

_RAY_LENGTHS = 2.0 ** np.arange(20, 101, 10)


@dataclass(frozen=True)
class Original:
    qcqp: Qcqp
    """With its rows' tolerances."""
    foreign: str = ""
    """The constraints that `qcqp` lacks, in words."""
    is_open: bool = False
    """Whether pricing or decomposition adds to the objective later."""
    listed: Callable[[np.ndarray], str] = lambda variables: f"{variables.sum()} variables"
    semicontinuous: tuple[Semicontinuous, ...] = ()
    """The constraints that `qcqp` lacks, if they are all of this kind."""

    @staticmethod
    def of(problem: Problem, feastol: float, is_open: bool = False) -> "Original":
        meanings = [other.meaning if isinstance(other, Opaque) else other for other in problem.others]
        known = tuple(meaning for meaning in meanings if isinstance(meaning, Semicontinuous))
        known = known if len(known) == len(meanings) and not is_open else ()
        return Original(with_tolerances(problem.qcqp, feastol), problem.foreign, is_open, problem.listed, known)

    @property
    def is_pure(self) -> bool:
        """Whether `qcqp` is all there is to the model."""
        return not (self.foreign or self.is_open)

    @property
    def is_empty(self) -> bool:
        """Whether bounds cross. All our methods take a box that holds a point for granted."""
        return bool((self.qcqp.box.lower > self.qcqp.box.upper).any())

    @cached_property
    def reduced(self) -> Chain:
        """With its epigraph variables eliminated, so that the objective is quadratic again."""
        return Chain(self.qcqp).then([] if self.is_empty else [EPIGRAPH], Context())

    @property
    def may_be_unbounded(self) -> bool:
        problem = self.reduced.problem
        has_room = (problem.in_objective & ~problem.box.finite).any() and self.reduced.floor == -np.inf
        return bool(has_room and self.is_pure and not self.is_empty)

    def without_objective(self) -> "Original":
        qcqp = self.qcqp
        return replace(self, qcqp=qcqp.with_terms(qcqp.owner, qcqp.left, qcqp.right, qcqp.coef * (qcqp.owner > 0)))

    def value(self, x: Floats) -> float:
        return self.qcqp.accurate_value(x)

    def checked(self, x: Floats, repair: bool = False, thorough: bool = False) -> Floats | None:
        """The point snapped, with true values for its epigraph variables, if that is feasible or can be made so."""
        if not np.isfinite(x).all():
            return None
        reduced = self.reduced
        inner = reduced.forward(snapped(self.qcqp, x))
        if is_feasible(self.qcqp, point := snapped(self.qcqp, reduced.postsolve(inner))):
            return point
        if not repair or (moved := repaired(reduced.problem, inner, thorough)) is None:
            return None
        return point if is_feasible(self.qcqp, point := snapped(self.qcqp, reduced.postsolve(moved))) else None

    def needs_tolerance(self, x: Floats) -> bool:
        """Whether a point misses a row by more than rounding."""
        return bool(excess(replace(self.qcqp, tolerance=0 * self.qcqp.tolerance), x).any())

    def is_unbounded_from(
        self, x: Floats, hint: Floats | None = None, stopped: Callable[[], bool] | None = None
    ) -> bool:
        """Given `stopped`, it may take an LP to find out."""
        reduced = self.reduced
        if not self.may_be_unbounded:
            return False
        return any(map(self._holds_as_written, improving_rays(reduced.problem, reduced.forward(x), hint, stopped)))

    def _holds_as_written(self, ray: Ray) -> bool:
        """Whether the ray leads to better points of the original model, with its epigraph variables' bounds."""
        start, step = self.value(self.reduced.postsolve(ray.start)), ray.direction / np.abs(ray.direction).max()
        points = (self.reduced.postsolve(ray.start + length * step) for length in _RAY_LENGTHS)
        return any(self.value(x) < start and not excess(self.qcqp, x).any() for x in points)
