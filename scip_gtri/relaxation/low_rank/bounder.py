"""Nodes of a tree whose matrix is too large for the engine.

Splitting one of thousands of ranges achieves little. So while more steps and cuts still raise the
bound, a node has a single child with the same box, and the work goes on there.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from scip_gtri.problem.intervals import term_ranges
from scip_gtri.problem.narrowing import ROUNDING, SPLIT, Gate
from scip_gtri.problem.qcqp import Box, Qcqp
from scip_gtri.relaxation.bounder import Bounder, Incumbent, NodeBound, Search
from scip_gtri.relaxation.dense.lifting import framed
from scip_gtri.relaxation.dense.node import NodeBounder
from scip_gtri.relaxation.low_rank.certificate import Certified, certify
from scip_gtri.relaxation.low_rank.factors import Factors
from scip_gtri.relaxation.low_rank.functions import functions_of
from scip_gtri.relaxation.sdp import Guide, Iterate, Multipliers
from scip_gtri.relaxation.splits import Split, split_at
from scip_gtri.support.arrays import EPSILON, Floats
from scip_gtri.support.waiting import unless_stopped

_LEAST_ROUNDS = 4
"""At least this many rounds of gradient steps run between two certificates."""
_IDLE_TURNS = 4
"""A node counts as stalled after this many turns in a row that hardly raise its bound."""
_MAX_CUT_ORDER = 3000
"""Above this order, triangles from samples gain too little for the entries that they add to the certificate."""
_OPENING_TURNS = 2
"""The low-rank method gets this many turns at the root before the ADMM engine takes over."""


@dataclass(frozen=True)
class _Guide:
    factors: Factors

    def roundings(self, count: int, random: np.random.Generator) -> list[Floats]:
        """The relaxed point, then the factor's rows against random directions."""
        functions, factor = self.factors.functions, self.factors.factor[:-1]
        directions = random.standard_normal((count + 1, factor.shape[1]))
        directions[:, 0], directions[0, 1:] = np.maximum(np.abs(directions[:, 0]), 0.5), 0.0
        directions[0, 0] = 1.0
        points = np.tile(functions.center, (count + 1, 1))
        points[:, functions.variables] += np.clip(directions @ factor.T, -1, 1) * functions.radius[functions.variables]
        return list(points)

    def row_weights(self, count: int) -> Floats:
        functions, weights = self.factors.functions, np.zeros(count)
        own = functions.keys < count
        weights[functions.keys[own]] = (self.factors.weights[: len(own)] * self.factors.unit / functions.norms)[own]
        return weights


def _by_intervals(problem: Qcqp, box: Box) -> float:
    least = term_ranges(problem, box)[0][: problem.start[1]]
    rounding = (len(least) + 4) * EPSILON * (np.abs(least).sum() + abs(problem.offset))
    return float(least.sum() + problem.offset - problem.tolerance[0] - rounding)


class LowRankBounder(Bounder):
    def __init__(self, problem: Qcqp, with_cuts: bool, stopped: Callable[[], bool], gate: Gate) -> None:
        self.problem, self.with_cuts, self.stopped, self.gate = problem, with_cuts, stopped, gate
        self._random, self._box = np.random.default_rng(0), Box(np.empty(0), np.empty(0))
        self._factors: Factors | None = None
        self._last = Certified(-np.inf, np.empty(0), np.inf, 0.0)
        self._bound, self._idle = -np.inf, 0

    def _enter(self, box: Box) -> Factors:
        if self._factors is None or not np.array_equal(box, self._box):
            functions, start = functions_of(self.problem, box), None
            if self._factors is not None:
                known = np.zeros((self.problem.size + 1, self._factors.factor.shape[1]), np.float32)
                known[np.append(self._factors.functions.variables, -1)] = self._factors.factor
                start = known[np.append(functions.variables, -1)] + 1e-3
            self._factors, self._box = Factors(functions, self._random, start), box
            self._last, self._idle = Certified(-np.inf, np.empty(0), np.inf, 0.0), 0
            self._bound = _by_intervals(self.problem, box)
            self.work += 0.2 * len(self.problem.coef)
        return self._factors

    def _turn(self, factors: Factors, gap: float) -> None:
        """Take gradient steps for at least twice the work of the last certificate, then certify the result."""
        before, steps, order = factors.work, factors.steps, factors.functions.order
        if self.with_cuts and 3 < order <= _MAX_CUT_ORDER and self._last.loss < 0.02 * gap < np.inf:
            factors.separate(order)
        while not self.stopped() and (
            factors.steps < steps + 12 * _LEAST_ROUNDS or factors.work < before + 2 * self._last.work
        ):
            factors.advance()
        self.work, self.iterations = self.work + factors.work - before, self.iterations + factors.steps - steps
        data = factors.functions, factors.rows, factors.weights * factors.unit, factors.factor
        if self._last.is_by_entries:  # another try would end the same way, but the factor still guides the search
            self._idle = _IDLE_TURNS
            return
        if (certified := unless_stopped(lambda: certify(*data), self.stopped)) is not None:
            self._last = certified
            self.work += self._last.work
        self._idle = 0 if self._last.bound > self._bound + 1e-3 * min(gap, abs(self._bound)) else self._idle + 1
        self._bound = max(self._bound, self._last.bound)

    def bound(self, box: Box, parent: object, incumbent: Incumbent, search: Search | None = None) -> NodeBound:
        if (rounded := self.gate.narrow(box, box, ROUNDING)) is None:
            return NodeBound(np.inf, box)
        factors = self._enter(rounded)
        self._turn(factors, min(incumbent.target - self._bound, abs(self._bound)))
        if self.gate.watch is not None:
            self.gate.watch.check_bound(box, self._bound)
        if search is not None and not self.stopped():
            search(_Guide(factors))
        if self._idle < _IDLE_TURNS or self._last.is_by_entries:
            return NodeBound(
                self._bound, rounded, Split(0, (rounded,), SPLIT, 0.0, 0.0), stalled=self._idle >= _IDLE_TURNS
            )
        return NodeBound(self._bound, rounded, self._split(factors, rounded), cuts=len(factors.weights), stalled=True)

    def _split(self, factors: Factors, box: Box) -> Split | None:
        functions = factors.functions
        doubt = (factors.factor[:-1, 1:] ** 2).sum(axis=1) * np.abs(self._last.diagonal[:-1])
        if not doubt.max(initial=0.0) > 1e-4 * factors.unit:
            return None
        middle = functions.center[variable := int(functions.variables[doubt.argmax()])]
        return split_at(box, variable, np.floor(middle) + 0.5 if self.problem.integer[variable] else middle, 0.0)

    def iterate(self) -> Iterate | None:
        """The last solution, as a start for the engine."""
        if self._factors is None or not len(self._last.diagonal):
            return None
        functions, factor = self._factors.functions, np.roll(self._factors.factor, 1, axis=0).astype(float)
        frame = framed(functions.center, functions.radius, np.ones(self.problem.size, bool))
        rows = _Guide(self._factors).row_weights(self.problem.function_count)[functions.keys]
        moments = (factor @ factor.T)[frame.packing.row, frame.packing.column]
        return Iterate(frame, functions.keys, moments, Multipliers(rows, np.roll(self._last.diagonal, 1)))


class LowRankFirst(Bounder):
    """On a large matrix, the low-rank bound comes long before the engine's, and gives that its start."""

    def __init__(self, opener: LowRankBounder, engine: NodeBounder) -> None:
        self.opener, self.engine, self._is_opened = opener, engine, False

    @property
    def work(self) -> float:  # type: ignore[override]
        return self.opener.work + self.engine.work

    def bound(self, box: Box, parent: Any, incumbent: Incumbent, search: Search | None = None) -> NodeBound:
        def searching(guide: Guide) -> Incumbent:
            nonlocal incumbent
            return (incumbent := incumbent if search is None else search(guide))

        node, self.engine.on_rise = None, self.on_rise
        if not self._is_opened:
            for _ in range(_OPENING_TURNS):
                node = NodeBound(self.opener.bound(box, None, incumbent, searching).bound, box)
                if self.on_rise is not None:
                    self.on_rise(node.bound, None)
            self.engine.first_start, self._is_opened = self.opener.iterate(), True
        if node is None or not (self.opener.stopped() or node.bound >= incumbent.target):
            node = self.engine.bound(box, parent, incumbent, search)
        self.iterations = self.engine.iterations
        return node
