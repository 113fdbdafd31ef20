"""The cliques of a chordal extension of the product graph.

A matrix whose known entries form a chordal graph can be completed to a PSD one exactly if each clique's block is PSD
(Grone, Johnson, Sa and Wolkowicz). So these blocks give the bound of the entire matrix.
"""

import heapq

import numpy as np

from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.support.arrays import Ints


def chordal_cliques(problem: Qcqp, max_size: float = np.inf) -> list[Ints] | None:
    """The maximal cliques, by eliminating a vertex of least degree again and again. None if one is too large."""
    vertices = problem.quadratic & problem.box.free & problem.box.finite
    edges = problem.products[vertices[problem.products].all(axis=1)]
    degrees = np.bincount(edges.ravel(), minlength=problem.size)[vertices]
    if len(edges) > max_size * len(degrees) or (len(degrees) and degrees.min() >= max_size):
        return None
    neighbours: dict[int, set[int]] = {vertex: set() for vertex in np.flatnonzero(vertices).tolist()}
    for i, j in edges.tolist():
        neighbours[i].add(j)
        neighbours[j].add(i)
    queue = sorted((len(others), vertex) for vertex, others in neighbours.items())
    cliques: list[Ints] = []
    remainders: set[frozenset[int]] = set()
    while queue:
        degree, vertex = heapq.heappop(queue)
        if vertex not in neighbours or degree != len(neighbours[vertex]):
            continue
        if degree >= max_size:
            return None
        others = neighbours.pop(vertex)
        # A clique that is not maximal is what an earlier one left when its vertex went.
        if (clique := frozenset({vertex, *others})) not in remainders:
            cliques.append(np.array(sorted(clique)))
        if len(others) == len(neighbours):  # that was all the rest
            break
        remainders.add(frozenset(others))
        for other in others:
            neighbours[other] |= others
            neighbours[other] -= {other, vertex}
            heapq.heappush(queue, (len(neighbours[other]), other))
    return cliques
