"""A problem and the steps that presolvers have taken from it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from scip_gtri.presolve.step import Context, Presolver, Step
from scip_gtri.problem.feasibility import excess, snapped
from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.problem.watch import LostOptimumError, Watch
from scip_gtri.support.arrays import Floats, Mask
from scip_gtri.support.loading import Stopwatch, loading_in
from scip_gtri.support.tolerances import SCIP_EPSILON, WATCHED


def _apply(presolver: Presolver, problem: Qcqp, context: Context) -> Step | None:
    counts, clock = context.counts[presolver.name], Stopwatch()
    with loading_in(lambda: clock.paused(context.loading)):
        step = presolver.apply(problem, context)
    counts.calls += 1
    counts.successes += step is not None
    counts.seconds += clock.seconds
    return step and replace(step, presolver=presolver.name)


@dataclass(frozen=True)
class Chain:
    original: Qcqp
    steps: tuple[Step, ...] = ()

    @property
    def problem(self) -> Qcqp:
        return self.steps[-1].problem if self.steps else self.original

    def then(self, presolvers: Sequence[Presolver], context: Context) -> Chain:
        """Apply each in turn, until it finds nothing more."""
        chain = self
        for presolver in presolvers:
            for _ in range(0 if presolver.name in context.switched_off else presolver.rounds):
                if (step := _apply(presolver, chain.problem, context)) is None:
                    break
                chain = Chain(self.original, (*chain.steps, step))
                if step.adds_only:
                    break
        return chain

    @property
    def searched(self) -> Qcqp:
        """The last problem, without what was added for the relaxation alone."""
        return next((step.problem for step in reversed(self.steps) if not step.adds_only), self.original)

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys(step.note for step in self.steps if step.note))

    @property
    def moves(self) -> bool:
        return any(step.moves for step in self.steps)

    @cached_property
    def unit(self) -> float:
        """The original objective is this times the last."""
        return math.prod(step.unit for step in self.steps)

    @cached_property
    def floor(self) -> float:
        """A bound on the original objective that the last one has lost. Where it holds, that one may be lower."""
        floor, unit = -np.inf, 1.0
        for step in self.steps:
            floor, unit = max(floor, step.floor * unit), unit * step.unit
        return floor

    @cached_property
    def eliminated(self) -> Mask:
        gone = np.zeros(self.problem.size, bool)
        for step in self.steps:
            if step.eliminated is not None:
                gone[: len(step.eliminated)] |= step.eliminated
        return gone

    def postsolve(self, x: Floats) -> Floats:
        for step in reversed(self.steps):
            x = step.postsolve(x)
        return x

    def forward(self, x: Floats) -> Floats:
        for step in self.steps:
            x = step.problem.box.clip(step.forward(x))
        return x

    def carry(self, watch: Watch) -> Watch:
        """The watch on the last problem, once each step has been seen to keep the optimum."""
        for step in self.steps:
            problem = step.problem
            after = Watch(problem, snapped(problem, step.forward(watch.point)), watch.slack / step.unit)
            missed = excess(problem, after.point) > WATCHED * problem.magnitudes(after.point) + SCIP_EPSILON
            if missed.any() or (after.value - problem.tolerance[0]) * step.unit > watch.value + watch.slack:
                raise LostOptimumError(f"the presolver {step.presolver!r} loses the optimum {watch.point.tolist()}")
            watch = after
        return watch
