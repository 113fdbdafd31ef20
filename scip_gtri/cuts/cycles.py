"""Odd cycles of any length, on a graph whose edges have values m in [-1, 1].

If m_e is the product of the spins at the ends of e, then around any cycle, with signs whose product is -1, some edge
disagrees with its sign. So the sum of (1 - sign_e m_e) is at least 2 (Barahona and Mahjoub).

A cycle that falls short has at most one edge whose sign is not that of its m. So it is two shortest paths from a vertex
on it, with the lengths 1 - |m|, and an edge between their ends with the sign that makes it odd. Each path is
shorter than 1.
"""

from typing import NamedTuple

import numpy as np

from scip_gtri.problem.graphs import Adjacency
from scip_gtri.support.arrays import Floats, Ints
from scip_gtri.support.jit import kernel, subroutine

Index = int | np.int64

_TOLL = 2e-3
"""Added to each edge's length when paths are compared, so that cycles have few edges."""
_ARCS_PER_EDGE = 12
"""The search ends once its cycles hold each edge this many times, on average."""
_LEAST_REACH = 100
"""A source is given at least this many arcs to read."""
_EACH, _POOR = 6, 2.0
"""A source gives at most this many cycles. A round is poor if they give this many on average."""


class Cycles(NamedTuple):
    """Cycle k is `arcs[first[k]:first[k + 1]]`. An arc is twice its edge, plus one if its sign is negative."""

    first: Ints
    arcs: Ints

    def select(self, chosen: Ints) -> "Cycles":
        lengths = self.first[chosen + 1] - self.first[chosen]
        first = np.append(0, np.cumsum(lengths))
        return Cycles(first, self.arcs[np.arange(first[-1]) + np.repeat(self.first[chosen] - first[:-1], lengths)])

    def followed_by(self, other: "Cycles") -> "Cycles":
        return Cycles(np.append(self.first, self.first[-1] + other.first[1:]), np.append(self.arcs, other.arcs))

    def keys(self) -> Ints:
        """A hash of each cycle that does not depend on where it begins."""
        mixed = (self.arcs.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        mixed = (mixed ^ mixed >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9)
        return np.add.reduceat(mixed ^ mixed >> np.uint64(32), self.first[:-1]) if len(mixed) else mixed

    def new_beside(self, known: "Cycles") -> Ints:
        """The numbers of those that are neither known nor repeated."""
        count = len(known.first) - 1
        firsts = np.unique(np.append(known.keys(), self.keys()), return_index=True)[1]
        return np.sort(firsts[firsts >= count]) - count

    def slacks(self, m: Floats) -> Floats:
        terms = 1 - m[self.arcs >> 1] * (1.0 - 2.0 * (self.arcs & 1))
        return np.add.reduceat(terms, self.first[:-1]) - 2 if len(terms) else terms


NO_CYCLES = Cycles(np.zeros(1, np.int64), np.empty(0, np.uint32))


class Found(NamedTuple):
    cycles: Cycles
    vertices: Ints
    """Where each arc begins."""
    violations: Floats
    work: float


@subroutine
def _push(keys: Floats, items: Ints, at: Index, key: float, item: Index) -> None:
    """Onto a binary heap that has `at` items."""
    while at > 0 and keys[(at - 1) >> 1] > key:
        keys[at], items[at], at = keys[(at - 1) >> 1], items[(at - 1) >> 1], (at - 1) >> 1
    keys[at], items[at] = key, item


@subroutine
def _pop(keys: Floats, items: Ints, last: Index) -> int:
    """From a binary heap that has `last + 1` items."""
    top, at, child = items[0], 0, 1
    while child < last:
        child += 1 if child + 1 < last and keys[child + 1] < keys[child] else 0
        if keys[child] >= keys[last]:
            break
        keys[at], items[at], at, child = keys[child], items[child], child, 2 * child + 1
    keys[at], items[at] = keys[last], items[last]
    return int(top)


@kernel
def _search(
    graph: Adjacency,
    m: Floats,
    sources: Ints,
    limits: tuple[float, int, int],
    work: tuple[Floats, Ints, Floats, Ints],
    found: tuple[Ints, Ints, Ints, Floats],
) -> tuple[int, int]:
    """Dijkstra's method from each source. Return the cycles found and the arcs read."""
    (start, neighbour, edge), (most, reach, wanted), (distance, labels, keys, items) = graph, limits, work
    stamp, before, through, hops, branch = labels[0], labels[1], labels[2], labels[3], labels[4]
    first, arcs, vertices, violations = found
    count = read = 0
    for run in range(len(sources)):
        # A stamp is `reached`, or one more once the distance is final.
        source, reached, size, enough, until = sources[run], 2 * run + 2, run & 0, count + wanted, read + reach
        distance[source], hops[source], branch[source], stamp[source], before[source] = 0.0, 0, -2, reached, -1
        vertex = source
        while count < enough and read < until:
            if stamp[vertex] == reached:
                stamp[vertex], read = reached + 1, read + start[vertex + 1] - start[vertex]
                for arc in range(start[vertex], start[vertex + 1]):
                    other, value = np.int64(neighbour[arc]), m[edge[arc]]
                    # A branch is twice the path's first vertex, plus the parity of its negative signs.
                    if stamp[other] <= reached:
                        total = distance[vertex] + max(1.0 - abs(value), 0.0) + _TOLL
                        is_near = total < 1 + _TOLL * hops[vertex] and value == value
                        if is_near and (stamp[other] < reached or total < distance[other]):
                            distance[other], stamp[other], hops[other] = total, reached, hops[vertex] + 1
                            before[other], through[other] = vertex, 2 * edge[arc] + (value < 0)
                            branch[other] = (2 * other if vertex == source else branch[vertex]) ^ (value < 0)
                            _push(keys, items, size, total, other)
                            size += 1
                    elif (stamp[other] == reached + 1 and (branch[other] ^ branch[vertex]) > 1) or other == source:
                        negative, at, edges = (
                            1 - ((branch[other] ^ branch[vertex]) & 1),
                            first[count],
                            hops[vertex] + hops[other],
                        )
                        total = distance[vertex] + distance[other] - _TOLL * edges + 1 + (value if negative else -value)
                        if total < most and edges > 1 and count < enough and at + edges < len(arcs):
                            arcs[at + hops[vertex]], vertices[at + hops[vertex]] = 2 * edge[arc] + negative, vertex
                            own = vertex
                            while own != source:
                                arcs[at + hops[own] - 1], vertices[at + hops[own] - 1], own = (
                                    through[own],
                                    before[own],
                                    before[own],
                                )
                            while other != source:
                                arcs[at + edges + 1 - hops[other]] = through[other]
                                vertices[at + edges + 1 - hops[other]], other = other, before[other]
                            first[count + 1], violations[count], count = at + edges + 1, 2 - total, count + 1
            if size == 0:
                break
            size -= 1
            vertex = _pop(keys, items, size)
    return count, read


def odd_cycles(graph: Adjacency, m: Floats, sources: Ints, tolerance: float, reach: int, each: int) -> Found:
    """Cycles that are violated by more than the tolerance, some of them repeated. NaN in `m` rules an edge out.

    Each source gives at most `each`, and is left after `reach` arcs.
    """
    count, room = len(graph.start) - 1, _ARCS_PER_EDGE * len(m)
    work = np.empty(count), np.zeros((5, count), np.int64), np.empty(2 * len(m) + 1), np.empty(2 * len(m) + 1, np.int64)
    most = each * len(sources)
    first, arcs, vertices, violations = (
        np.zeros(most + 1, np.int64),
        np.empty(room, np.uint32),
        np.empty(room, np.uint32),
        np.empty(most),
    )
    limits = 2.0 - tolerance, int(reach), int(each)
    found, read = _search(graph, m, sources.astype(np.int64), limits, work, (first, arcs, vertices, violations))
    cycles = Cycles(first[: found + 1], arcs[: first[found]].copy())
    return Found(cycles, vertices[: first[found]], violations[:found], 30 + 0.02 * read + 0.01 * count)


@kernel
def _grow_forest(graph: Adjacency, m: Floats, spins: Floats, keys: Floats, items: Ints) -> None:
    """Prim's method. An item is twice a vertex, plus one if it would get the spin -1."""
    start, neighbour, edge = graph
    for seed in range(len(spins)):
        size, items[0] = np.int64(spins[seed] == 0), 2 * seed
        while size > 0:
            size -= 1
            item = _pop(keys, items, size)
            vertex = item // 2
            if spins[vertex] == 0:
                spins[vertex] = 1.0 - 2.0 * (item & 1)
                for arc in range(start[vertex], start[vertex + 1]):
                    other, value = np.int64(neighbour[arc]), m[edge[arc]]
                    if spins[other] == 0:
                        _push(keys, items, size, -abs(value), 2 * other + (value * spins[vertex] < 0))
                        size += 1


def rounded_cut(graph: Adjacency, m: Floats) -> Floats:
    """The spins that agree with a spanning forest of the most decided edges."""
    spins = np.zeros(len(graph.start) - 1)
    _grow_forest(graph, m, spins, np.empty(len(m) + 1), np.empty(len(m) + 1, np.int64))
    return spins


class Separator:
    """Finds violated cycles round after round. It looks further from each source while it finds few."""

    def __init__(self, first: Ints, second: Ints, count: int, random: np.random.Generator) -> None:
        self.first, self.second, self.graph, self.random = first, second, Adjacency.of(first, second, count), random
        self._reach = float(_LEAST_REACH)

    def separate(self, m: Floats, tolerance: float, arcs: float) -> Found:
        """Read about this many arcs at most."""
        # Every violated cycle has an edge that departs from the rounded cut, or from any other.
        spins = rounded_cut(self.graph, np.nan_to_num(m))
        departs = np.flatnonzero(m * spins[self.first] * spins[self.second] < 1 - 0.1 * tolerance)
        sources = self.random.permutation(np.unique(self.second[departs]))[: int(arcs / self._reach) + 1]
        found = odd_cycles(self.graph, m, sources, tolerance, int(self._reach), _EACH)
        is_poor = len(found.violations) < _POOR * len(sources)
        self._reach = min(max(self._reach * (2.0 if is_poor else 0.8), _LEAST_REACH), 2 * len(m) + 1)
        return found._replace(work=found.work + 100 + 0.08 * len(m))
