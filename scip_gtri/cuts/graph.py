"""Separation on the graph whose edges are the products that have a variable.

With the box scaled to s in [-1, 1]^n, let m_e stand for s_i s_j on the edge e = ij. Around any
cycle, with signs whose product is -1, the sum of (1 - sign_e m_e) is at least 2: it is multilinear
in s, and at a vertex some edge must disagree with its sign. Cycles of three are the triangles.
"""

import heapq
from typing import NamedTuple

import numpy as np

from scip_gtri.support.arrays import Floats, Ints
from scip_gtri.support.jit import kernel, subroutine

MAX_CYCLE = 12
"""A separated odd cycle has at most this many edges."""
_MAX_TRIANGLES = 5_000_000
"""At most this many triangles of the product graph are listed for separation."""


class Cycle(NamedTuple):
    """Edge k joins nodes k and k + 1."""

    nodes: list[int]
    edges: list[int]
    signs: list[float]
    pivot: int = -1
    """For one of the paper's twelve: which of the three nodes multiplies a McCormick row."""


@kernel
def _list_triangles(start: Ints, neighbour: Ints, edge: Ints, limit: int) -> Ints:
    """Rows (i, j, k, edge ij, edge jk, edge ki). The cost follows the paths of length two, not n^3."""
    edge_to = np.full(len(start) - 1, -1, np.int64)
    found = np.empty((64, 6), np.int32)
    count = 0
    for i in range(len(start) - 1):
        for a in range(start[i], start[i + 1]):
            edge_to[neighbour[a]] = edge[a]
        for a in range(start[i], start[i + 1]):
            j = neighbour[a]
            # Each triangle is met once, walking towards nodes of lower degree so that hubs are scanned little.
            if _precedes(start, j, i):
                for b in range(start[j], start[j + 1]):
                    k = neighbour[b]
                    if edge_to[k] >= 0 and _precedes(start, k, j) and count < limit:
                        if count == len(found):
                            found = np.concatenate((found, found))
                        found[count, 0], found[count, 1], found[count, 2] = i, j, k
                        found[count, 3], found[count, 4], found[count, 5] = edge[a], edge[b], edge_to[k]
                        count += 1
        for a in range(start[i], start[i + 1]):
            edge_to[neighbour[a]] = -1
    return found[:count]


@subroutine
def _precedes(start: Ints, i: int, j: int) -> bool:
    return bool((start[i + 1] - start[i], i) < (start[j + 1] - start[j], j))


@kernel
def _triangle_violations(triangles: Ints, s: Floats, m: Floats, offsets: Floats) -> tuple[Floats, Ints]:
    """Each triangle's worst violation, and which row has it: two sign bits, then the pivot plus one."""
    violation, kind = np.empty(len(triangles)), np.empty(len(triangles), np.int8)
    for row in range(len(triangles)):
        i, j, k = triangles[row, 0], triangles[row, 1], triangles[row, 2]
        ij, jk, ki = m[triangles[row, 3]], m[triangles[row, 4]], m[triangles[row, 5]]
        pq = 1.0 if abs(ij + ki) - jk > abs(ij - ki) + jk else -1.0
        p = -1.0 if ij + pq * ki > 0 else 1.0
        q = p * pq
        slack, pivot = 1.0 + p * ij + q * ki + pq * jk, 0
        if len(offsets):
            extra = (
                offsets[i] * (1.0 + p * s[j] + q * s[k] + pq * jk),
                offsets[j] * (1.0 + p * s[i] + pq * s[k] + q * ki),
                offsets[k] * (1.0 + q * s[i] + pq * s[j] + p * ij),
            )
            pivot = 1 if extra[0] <= min(extra[1], extra[2]) else 2 if extra[1] <= extra[2] else 3
            slack += extra[pivot - 1]
        violation[row], kind[row] = -slack, (p < 0) + 2 * (q < 0) + 4 * pivot
    return violation, kind


@kernel
def _short_cycles(
    start: Ints, neighbour: Ints, edge: Ints, m: Floats, sources: Ints, limit: float, budget: int
) -> tuple[Floats, Ints, Ints]:
    """For each source, the shortest closed walk with an odd number of negative signs (Barahona and Mahjoub).

    Dijkstra runs on two copies of the graph; a negative sign changes copy. Returns the lengths, the
    copies visited (2 * node + parity, -1 after the end), and the edges.
    """
    lengths = np.full(len(sources), np.inf)
    visits, used = np.full((len(sources), MAX_CYCLE + 1), -1, np.int64), np.zeros((len(sources), MAX_CYCLE), np.int64)
    copies = 2 * (len(start) - 1)
    distance, stamp = np.empty(copies), np.full(copies, -1, np.int64)
    before, through, hops = np.empty(copies, np.int64), np.empty(copies, np.int64), np.zeros(copies, np.int64)
    for run in range(len(sources)):
        origin = 2 * sources[run]
        distance[origin], stamp[origin], hops[origin] = 0.0, run, 0
        heap = [(0.0, origin)]
        while heap and budget > 0:
            reached, copy = heapq.heappop(heap)
            if copy == origin + 1:
                lengths[run] = reached
                for step in range(hops[copy], 0, -1):
                    visits[run, step], used[run, step - 1], copy = copy, through[copy], before[copy]
                visits[run, 0] = origin
                break
            if reached > distance[copy] or hops[copy] == MAX_CYCLE:
                continue
            budget -= start[copy // 2 + 1] - start[copy // 2]
            for arc in range(start[copy // 2], start[copy // 2 + 1]):
                for flip in range(2):
                    # The small toll makes short cycles win ties. A missing value (NaN) fails both tests.
                    step = 1.0 + m[edge[arc]] if flip else 1.0 - m[edge[arc]]
                    total, other = (
                        reached + (0.0 if step < 0 else step) + 1e-4,
                        2 * neighbour[arc] + ((copy & 1) ^ flip),
                    )
                    if total < limit and (stamp[other] != run or total < distance[other]):
                        distance[other], stamp[other], hops[other] = total, run, hops[copy] + 1
                        before[other], through[other] = copy, edge[arc]
                        heapq.heappush(heap, (total, other))
    return lengths, visits, used


def _simple_cycle(visits: list[int], edges: list[int]) -> Cycle:
    """The first loop of a closed walk. A shortest walk meets a node again only with the other parity."""
    seen: dict[int, int] = {}
    last = 0
    while visits[last] // 2 not in seen:
        seen[visits[last] // 2] = last
        last += 1
    steps = range(seen[visits[last] // 2], last)
    return Cycle(
        [visits[k] // 2 for k in steps],
        [edges[k] for k in steps],
        [-1.0 if (visits[k] ^ visits[k + 1]) & 1 else 1.0 for k in steps],
    )


class ProductGraph:
    def __init__(self, node_count: int, edges: Ints) -> None:
        self.edges = edges
        tails, heads = edges.T.ravel(), edges[:, ::-1].T.ravel()
        order = np.argsort(tails, kind="stable")
        self._adjacency = np.searchsorted(tails[order], np.arange(node_count + 1)), heads[order], order % len(edges)
        self.triangles = _list_triangles(*self._adjacency, _MAX_TRIANGLES)

    def violated_triangles(
        self, s: Floats, m: Floats, offsets: Floats | None, tolerance: float, limit: int, overlap: int
    ) -> list[Cycle]:
        """The most violated triangles, no edge in more than `overlap` of them. NaN in `m` rules an edge out.

        With `offsets`, each lower bound divided by its range, they are the paper's twelve.
        """
        violation, kinds = _triangle_violations(self.triangles, s, m, np.empty(0) if offsets is None else offsets)
        violated = np.flatnonzero(violation > tolerance)
        chosen = _spread_out(
            self.triangles, violated[np.argsort(-violation[violated], kind="stable")], len(m), limit, overlap
        )
        cycles = []
        for row, kind in zip(self.triangles[chosen].tolist(), kinds[chosen].tolist(), strict=True):
            p, q = 1.0 - 2 * (kind & 1), 1.0 - (kind & 2)
            cycles.append(Cycle(row[:3], row[3:], [-p, -p * q, -q], (kind >> 2) - 1))
        return cycles

    def violated_cycles(self, m: Floats, sources: Ints, tolerance: float, limit: int) -> list[Cycle]:
        """Violated cycles of four or more edges, at most one for each source."""
        lengths, visits, used = _short_cycles(*self._adjacency, m, sources, 2.0 - tolerance, 400 * len(m))
        found: dict[frozenset[tuple[int, float]], Cycle] = {}
        for run in np.argsort(lengths, kind="stable")[: np.count_nonzero(np.isfinite(lengths))]:
            cycle = _simple_cycle(visits[run].tolist(), used[run].tolist())
            if len(cycle.nodes) > 3 and len(found) < limit:
                found.setdefault(frozenset(zip(cycle.edges, cycle.signs, strict=True)), cycle)
        return list(found.values())


@kernel
def _spread_out(triangles: Ints, ranked: Ints, edge_count: int, limit: int, overlap: int) -> Ints:
    uses = np.zeros(edge_count, np.int64)
    count = 0
    for row in ranked:
        a, b, c = triangles[row, 3], triangles[row, 4], triangles[row, 5]
        if count < limit and max(uses[a], uses[b], uses[c]) < overlap:
            uses[a], uses[b], uses[c] = uses[a] + 1, uses[b] + 1, uses[c] + 1
            ranked[count] = row
            count += 1
    return ranked[:count]
