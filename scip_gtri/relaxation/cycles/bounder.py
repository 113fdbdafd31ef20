"""Nodes of a tree that branches on edges. The problem is one that the presolver `edges` has made.

While more cycles raise the bound faster than a split would, a node has a single child with the same box, and the
work goes on there. Cycles hold in every box, so any node's may serve any other.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from scip_gtri.cuts.cycles import NO_CYCLES, Cycles, Separator, rounded_cut
from scip_gtri.problem.graphs import Adjacency, linked
from scip_gtri.problem.narrowing import DERIVED_BOUNDS, REDUCED_COSTS, SPLIT, Slope
from scip_gtri.problem.qcqp import Box
from scip_gtri.problem.spins import Spins
from scip_gtri.relaxation.bounder import Bounder, Incumbent, NodeBound, Search, Setting
from scip_gtri.relaxation.cycles.program import certify, iterate
from scip_gtri.relaxation.splits import Split, split_at
from scip_gtri.support.arrays import EPSILON, Floats

_PENALTY = 0.05
"""That of the proximal steps, as a share of the mean weight."""
_STEPS, _ROUNDS = 15, 12
"""The proximal steps between two rounds of separation, and the most rounds at a node."""
_VIOLATION, _SLACK = 0.02, 0.3
"""A cycle joins if it is violated by the first, and leaves if it has no multiplier and a slack of the second."""
_ARCS_PER_EDGE = 40
"""A round of separation reads each edge this many times at most."""
_WINDOW, _GAP_SHARE, _WEIGHT_SHARE = 2, 0.3, 0.5
"""A node is split once this many rounds gain less than these shares of both the gap and the mean weight."""
_DECIDED = 0.98
"""Edges with a value this large hold a cluster together."""


class Iterate(NamedTuple):
    cycles: Cycles
    multipliers: Floats
    m: Floats

    def compact(self) -> tuple[Self, int]:
        active = np.flatnonzero(self.multipliers > 0)
        cycles = self.cycles.select(active)
        size = cycles.arcs.nbytes + 16 * len(active) + self.m.nbytes
        return self._replace(cycles=cycles, multipliers=self.multipliers[active]), size

    def for_any_node(self) -> Self:
        return self


@dataclass(frozen=True)
class _Guide:
    spins: Spins
    graph: Adjacency
    m: Floats

    def roundings(self, count: int, random: np.random.Generator) -> list[Floats]:
        """Each takes as long as a round of separation, so there are few."""
        blurred = (self.m + random.normal(0.0, 0.2 * turn, len(self.m)) for turn in range(min(count, 1) + 1))
        return [self.spins.point(rounded_cut(self.graph, m)) for m in blurred]

    def row_weights(self, count: int) -> Floats:
        return np.zeros(count)


class CycleBounder(Bounder):
    def __init__(self, setting: Setting) -> None:
        self.setting, self.gate, self.spins = setting, setting.gate, (spins := Spins.of(setting.problem))
        self._separator = Separator(spins.first, spins.second, spins.count, np.random.default_rng(0))
        self._edges = slice(setting.problem.size - len(spins.weight), None)
        self.splits_any_range = setting.problem.function_count > len(spins.weight) + 1
        """Once the edges are fixed, only a row that forbids a point can tell the vertices' values apart."""
        self._unit = float(np.abs(spins.weight).mean())
        paid = spins.error + setting.problem.tolerance[0] + 4 * EPSILON * abs(spins.offset)
        self._offset = spins.offset - float(paid)

    def _propagated(self, box: Box) -> Box | None:
        """A path of fixed edges fixes the edge between its ends. Each vertex has a copy for each spin."""
        spins, lower, upper = self.spins, box.lower.copy(), box.upper.copy()
        # A vertex's variable counts as an edge to the root, whose two values are those of its base and one more.
        variables = np.append(np.arange(self._edges.start, len(lower)), spins.variables)
        first = 2 * np.append(spins.first, np.full(spins.count - 1, spins.count - 1))
        second = 2 * np.append(spins.second, np.arange(spins.count - 1))
        base, fixed = spins.base[variables], lower[variables] == upper[variables]
        i, j = first[fixed], second[fixed] + (lower[variables] == base)[fixed]
        label = linked(np.append(i, i ^ 1), np.append(j, j ^ 1), 2 * spins.count)
        agree, differ = label[first] == label[second], label[first] == label[second + 1]
        lower[variables[agree]], upper[variables[differ]] = base[agree] + 1, base[differ]
        self.work += 100 + 0.05 * len(spins.weight)
        return self.gate.narrow(box, Box(lower, upper), DERIVED_BOUNDS)

    def _round(self, state: Iterate, lower: Floats, upper: Floats, separates: bool) -> Iterate:
        cycles, multipliers, m = state
        if separates:
            kept = np.flatnonzero((multipliers > 0) | (cycles.slacks(m) < _SLACK))
            found, cycles = self._separator.separate(m, _VIOLATION, _ARCS_PER_EDGE * len(m)), cycles.select(kept)
            new = found.cycles.new_beside(cycles)
            cycles, multipliers = cycles.followed_by(found.cycles.select(new)), np.append(multipliers[kept], 0.0 * new)
            self.work += found.work + 200 + 0.05 * len(cycles.arcs)
        weight, penalty = self.spins.weight, _PENALTY * self._unit
        multipliers, m, work = iterate(weight, cycles, multipliers, m, lower, upper, penalty, _STEPS)
        self.work, self.iterations = self.work + work, self.iterations + _STEPS
        return Iterate(cycles, multipliers, m)

    def _look_for_solutions(self, m: Floats, incumbent: Incumbent, search: Search | None) -> Incumbent:
        spins, graph = self.spins, self._separator.graph
        if search is not None:
            incumbent = search(_Guide(spins, graph, m))
        if spins.value(values := rounded_cut(graph, m)) < incumbent.cutoff:
            x = spins.point(values)
            x[self._edges] = values[spins.first] == values[spins.second]
            incumbent = self.setting.offer(x)
        return incumbent

    def bound(self, box: Box, parent: Iterate | None, incumbent: Incumbent, search: Search | None = None) -> NodeBound:
        left = self._propagated(box)
        node = NodeBound(np.inf, box) if left is None else self._bound(left, parent, incumbent, search)
        if self.gate.watch is not None:
            self.gate.watch.check_bound(box, min(node.bound, incumbent.cutoff))
        return node

    def _bound(self, box: Box, parent: Iterate | None, incumbent: Incumbent, search: Search | None) -> NodeBound:
        weight, (lower, upper) = self.spins.weight, (2 * side[self._edges] - 1 for side in box)
        state = parent or Iterate(NO_CYCLES, np.empty(0), -0.5 * np.sign(weight))
        state = state._replace(m=np.clip(state.m, lower, upper))
        best, reduced = certify(weight, NO_CYCLES, np.empty(0), lower, upper)
        bounds: list[float] = []
        is_rising = bool((lower < upper).any())
        while is_rising and len(bounds) < _ROUNDS and best + self._offset < incumbent.target:
            state = self._round(state, lower, upper, separates=bool(bounds) or parent is None)
            certified = certify(weight, state.cycles, state.multipliers, lower, upper)
            best, reduced = certified if certified[0] > best else (best, reduced)
            bounds.append(best)
            if parent is None and self.on_rise is not None:  # the root of a huge graph takes seconds
                self.on_rise(best + self._offset, None)
            least = min(_GAP_SHARE * (incumbent.target - self._offset - best), _WEIGHT_SHARE * self._unit)
            is_rising = len(bounds) <= _WINDOW or best - bounds[-1 - _WINDOW] > least
            if self.setting.stopped():
                break
        bound = best + self._offset
        if bound < incumbent.target:
            incumbent = self._look_for_solutions(state.m, incumbent, search)
        if bound >= incumbent.cutoff:
            return NodeBound(bound, box)
        left: Box | None = box
        if incumbent.cutoff < np.inf:
            sides, rates = np.zeros((2, len(box.lower)))
            sides[self._edges], rates[self._edges] = -np.sign(reduced), 2 * np.abs(reduced)
            left = self.gate.reduce(box, Slope(box, bound, sides, rates), REDUCED_COSTS, incumbent.cutoff)
        if left is None or (left := self._propagated(left)) is None:
            return NodeBound(incumbent.cutoff, box)
        goes_on = (is_rising and bound < incumbent.target) or (
            box.free[self._edges].any() > left.free[self._edges].any()
        )
        split = Split(0, (left,), SPLIT, 0.0, 0.0) if goes_on else self._split(left, state, reduced)
        return NodeBound(bound, left, split, state, int(np.count_nonzero(state.multipliers)))

    def _split(self, box: Box, state: Iterate, reduced: Floats) -> Split | None:
        """Decided edges join the vertices into clusters. An edge between two that are pressed hard settles the most."""
        if not (free := box.free[self._edges]).any():
            return None
        spins, (cycles, multipliers, m) = self.spins, state
        load = np.bincount(cycles.arcs >> 1, np.repeat(multipliers, np.diff(cycles.first)), len(m))
        doubt, decided = (1 - m * m) * (np.abs(spins.weight) + load), np.abs(m) > _DECIDED
        cluster = linked(spins.first[decided], spins.second[decided], spins.count)
        i, j = cluster[spins.first], cluster[spins.second]
        pressure = np.bincount(np.append(i, j), np.tile(doubt, 2), spins.count)
        # This alone is left where the point is a cut. If the bound has that right too, the cheapest change is tried.
        misjudged = np.abs(reduced) + reduced * m + 1e-3 * self._unit**2 / (self._unit + np.abs(reduced))
        scores = (1 - m * m) * np.sqrt(pressure[i] * pressure[j]) * (i != j) + 1e-3 * (doubt + misjudged)
        return split_at(box, self._edges.start + int(np.where(free, scores, -1.0).argmax()), 0.5, 0.0)
