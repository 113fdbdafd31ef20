"""Separation on the graph whose edges are the products that have a variable.

With the box scaled to s in [-1, 1]^n, let m_e stand for s_i s_j on the edge e = ij. Around any
cycle, with signs whose product is -1, the sum of (1 - sign_e m_e) is at least 2: it is multilinear
in s, and at a vertex some edge must disagree with its sign. Cycles of three are the triangles.
"""

from typing import NamedTuple

import numpy as np

from scip_gtri.cuts.cycles import NO_CYCLES, odd_cycles
from scip_gtri.problem.graphs import Adjacency
from scip_gtri.support.arrays import Floats, Ints
from scip_gtri.support.jit import kernel, subroutine

_ARCS_PER_EDGE = 400
"""One search for longer cycles looks at each edge this many times, on average, at most."""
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


class ProductGraph:
    def __init__(self, node_count: int, edges: Ints) -> None:
        self.edges = edges
        self._adjacency = Adjacency.of(edges[:, 0], edges[:, 1], node_count)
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
        reach = _ARCS_PER_EDGE * len(m) // max(len(sources), 1)
        cycles, nodes, violations, _ = odd_cycles(self._adjacency, m, sources, tolerance, reach, 2)
        (first, arcs), distinct = cycles, cycles.new_beside(NO_CYCLES)
        ranked = distinct[np.argsort(-violations[distinct], kind="stable")]
        parts = (slice(first[cycle], first[cycle + 1]) for cycle in ranked[np.diff(first)[ranked] > 3][:limit])
        return [
            Cycle(nodes[at].tolist(), (arcs[at] >> 1).tolist(), (1.0 - 2 * (arcs[at] & 1)).tolist()) for at in parts
        ]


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
