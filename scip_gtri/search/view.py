"""The search state as one method sees it. This is the one place where units and variables are converted.

A method works on the last problem of its chain of presolvers. Its points are postsolved on their way to the state,
and its bounds are multiplied by the chain's unit.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from scip_gtri.presolve.chain import Chain
from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.problem.structure import objective_step
from scip_gtri.problem.watch import Watch
from scip_gtri.search.state import Report, SearchState
from scip_gtri.search.verdict import GapLimits
from scip_gtri.support.arrays import Floats
from scip_gtri.support.tolerances import INTEGRAL_STEP, PADDING

SAFE_SHARE = 0.9
"""The share of a gap at which a search stops. The rest is for what checking a solution and paying for a bound take."""


class View:
    def __init__(self, state: SearchState, chain: Chain, method: str, certified: bool) -> None:
        self.state, self.standing = state, Report(method, certified)
        state.reports.append(self.standing)
        original, problem = state.original, chain.problem
        self.chain, self._unit = chain, chain.unit
        constant = -np.inf if original.qcqp.start[1] or original.is_open else original.qcqp.offset
        self.floor = self.from_user(max(chain.floor, constant))
        """A bound that needs no search."""
        self.standing.bound = self.floor * self._unit
        # An epigraph variable's bound, or a constraint that only SCIP knows, can hold the objective between two steps.
        held = chain.floor > -np.inf or original.is_open or (original.foreign and chain.eliminated.any())
        step = 0.0 if held else objective_step(problem)
        self._step = 0.0 if state.record and step and np.fmod(problem.terms(0).coef, step).any() else step

    @property
    def problem(self) -> Qcqp:
        return self.chain.problem

    # From the state

    def from_user(self, value: float) -> float:
        """A value of the user's objective, or a difference of two, in the method's units."""
        return value / self._unit

    def magnified(self, tolerance: float) -> float:
        """How much an absolute tolerance in the method's units exceeds the same number in the user's."""
        return max(tolerance - self.from_user(tolerance), 0.0)

    @property
    def incumbent(self) -> Floats | None:
        return None if self.state.best is None else self.chain.forward(self.state.best.x)

    @property
    def upper_bound(self) -> float:
        """The incumbent's value, or the user's limit on the objective."""
        return self.from_user(min(self.state.value, self.state.objective_limit))

    @property
    def gaps(self) -> GapLimits:
        relative, absolute, least = self.state.gaps
        return GapLimits(relative, self.from_user(absolute), self.from_user(least))

    @property
    def least_gap(self) -> float:
        """The difference at which to stop without an LP, since no relative gap closes around an optimum of zero.

        An objective that hardly varies gets less, so that its optimum still means something.
        """
        return self.gaps.least * min(SAFE_SHARE, 0.1 * self._variation or 1.0, self._unit)

    @cached_property
    def _variation(self) -> float:
        box, (left, right, coef) = self.problem.box, self.problem.terms(0)
        width = np.append(np.where(box.finite, box.upper - box.lower, 0.0), 1.0)
        return self._unit * float(np.linalg.norm(coef * width[left] * width[right]))

    def cutoff_below(self, upper: float) -> float:
        """Points from this value on cannot beat `upper`, given the steps in which the objective moves."""
        if not (self._step and math.isfinite(upper)):
            return upper
        offset = self.problem.offset
        steps = math.ceil((upper - offset) / self._step - INTEGRAL_STEP)
        return offset + self._step * (steps - 1 + 10 * INTEGRAL_STEP) + PADDING * abs(upper)

    def rounded_up(self, bound: float) -> float:
        """The least value from `bound` on that the objective can take."""
        if self._step and math.isfinite(bound):
            offset = self.problem.offset
            bound = max(bound, offset + self._step * math.ceil((bound - offset) / self._step - INTEGRAL_STEP))
        return max(bound, self.floor)

    def closes(self, bound: float, least: float = np.inf) -> bool:
        """Whether this bound proves the incumbent optimal. A magnified objective is held to `least` in its units."""
        gaps, value = self.state.gaps, self.state.value
        gaps = gaps._replace(least=min(gaps.least, least * self._unit))
        return gaps.closed_gap(value, min(self.rounded_up(bound) * self._unit, value)) is not None

    def watch(self) -> Watch | None:
        """The watch on the method's problem."""
        return None if self.state.watch is None else self.chain.carry(replace(self.state.watch))

    # To the state

    def offer(self, x: Floats) -> bool:
        """Submit a point of the method's problem; return whether it is the new incumbent."""
        return self.state.offer(self.chain.postsolve(x))

    def report(self, bound: float, nodes: int = 0, open_nodes: int = 0, root_bound: float | None = None) -> None:
        """Say where the method stands. Without a `root_bound`, the bound after the first node counts as that."""
        standing, state = self.standing, self.state
        is_first = standing.bound == -np.inf < bound
        standing.unrounded, standing.bound = bound * self._unit, self.rounded_up(bound) * self._unit
        if root_bound is not None or nodes <= 1:
            standing.root_bound = standing.bound if root_bound is None else root_bound * self._unit
        standing.nodes, state.open_nodes = nodes, open_nodes
        if is_first or state.progress_is_due:
            state.tell_progress()
