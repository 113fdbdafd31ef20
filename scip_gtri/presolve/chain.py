"""Which reformulations serve which method, and a chain of applied ones."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scip_gtri.arrays import Floats, Mask
from scip_gtri.loading import loading_in
from scip_gtri.presolve import (
    big_m,
    bounds,
    caps,
    exclusions,
    fixed,
    helpers,
    joining,
    level_set,
    linearised,
    mirror,
    scaling,
    squares,
    substitution,
    supports,
    two_values,
    whole,
    wide,
    widening,
)
from scip_gtri.presolve.step import Context, Reformulation, Step
from scip_gtri.problem.feasibility import excess, snapped
from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.problem.watch import LostOptimumError, Watch
from scip_gtri.tolerances import SCIP_EPSILON, WATCHED

BASIC: tuple[Reformulation, ...] = (bounds.derive, bounds.tighten_far, caps.cap, bounds.derive_by_lp)
"""What any relaxation of ours needs, once the objective's helper is folded."""
FOR_LP: tuple[Reformulation, ...] = (
    bounds.tighten_far,
    big_m.tighten_for_scip,
    caps.cap_factors,
    caps.cap_farthest,
    level_set.confine,
    widening.rounded_data,
    scaling.scale,
    widening.coarse_rows,
    squares.separate,
    wide.split,
    widening.faint_terms,
)
FOR_SDP: tuple[Reformulation, ...] = (
    fixed.remove,
    big_m.tighten,
    whole.whole_objective,
    two_values.to_binaries,
    linearised.restore_products,
    substitution.substitute,
    helpers.fold,
    *BASIC,
    level_set.confine,
    bounds.derive,
    bounds.tighten_far,
    big_m.tighten,
    mirror.halve,
    scaling.scale,
    whole.round_sides,
    joining.join,
    supports.exclude_concave_pairs,
    exclusions.conflicts,
    exclusions.switches,
)

_REPEATS = 4


@dataclass(frozen=True)
class Chain:
    original: Qcqp
    steps: tuple[Step, ...] = ()

    @property
    def problem(self) -> Qcqp:
        return self.steps[-1].problem if self.steps else self.original

    def then(self, reformulations: Sequence[Reformulation], context: Context) -> Chain:
        """Apply each in turn, until it finds nothing more."""
        chain = self
        for reformulation in reformulations:
            for _ in range(_REPEATS):
                with loading_in(context.loading):
                    step = reformulation(chain.problem, context)
                if step is None:
                    break
                chain = Chain(self.original, (*chain.steps, step))
                if step.adds_only or reformulation is scaling.scale:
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

    def restore(self, x: Floats) -> Floats:
        for step in reversed(self.steps):
            x = step.restore(x)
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
                raise LostOptimumError(f"the reformulation {step.note!r} loses the optimum {watch.point.tolist()}")
            watch = after
        return watch
