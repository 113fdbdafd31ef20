"""Graphs as lists of edges."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from scip_gtri.support.arrays import Floats, Ints, Mask

_HUB = 16
"""Paths through a vertex with more neighbours than this are not listed."""


class Adjacency(NamedTuple):
    """The arcs `start[v]:start[v + 1]` leave vertex v. Each edge is two arcs."""

    start: Ints
    neighbour: Ints
    edge: Ints

    @staticmethod
    def of(first: Ints, second: Ints, count: int) -> "Adjacency":
        tails, heads = np.append(first, second), np.append(second, first)
        order = np.argsort(tails, kind="stable")
        start = np.append(0, np.cumsum(np.bincount(tails, minlength=count)))
        return Adjacency(start, heads[order].astype(np.uint32), (order % max(len(first), 1)).astype(np.uint32))


def count_triangles(edges: Ints, enough: int) -> int:
    """The triangles of a graph, counted until there are `enough`."""
    neighbours: dict[int, set[int]] = defaultdict(set)
    count = 0
    for i, j in edges.tolist():
        count += len(neighbours[i] & neighbours[j])
        if count >= enough:
            break
        neighbours[i].add(j)
        neighbours[j].add(i)
    return count


def count_short_cycles(first: Ints, second: Ints, count: int) -> int:
    """Roughly the triangles and squares: how often an edge or a path of two joins a pair that another has joined."""
    start, neighbour, _ = Adjacency.of(first, second, count)
    degree = np.diff(start)
    tail = np.repeat(np.arange(count), degree)
    pairs = [np.maximum(first, second).astype(np.int64) * count + np.minimum(first, second)]
    for apart in range(1, _HUB):
        arcs = np.flatnonzero((tail[apart:] == tail[:-apart]) & (degree[tail[apart:]] <= _HUB))
        ends = neighbour[arcs].astype(np.int64), neighbour[arcs + apart].astype(np.int64)
        pairs.append(np.maximum(*ends) * count + np.minimum(*ends))
    return int(np.count_nonzero(np.diff(np.sort(np.concatenate(pairs))) == 0)) // 2


def linked(first: Ints, second: Ints, count: int) -> Ints:
    """For each vertex of the graph with these edges, the least vertex that it is connected to."""
    label = np.arange(count)
    while (apart := label[first] != label[second]).any():
        first, second = first[apart], second[apart]
        np.minimum.at(label, np.maximum(label[first], label[second]), np.minimum(label[first], label[second]))
        while not np.array_equal(label, label[label]):
            label = label[label]
    return label


def has_cycle(edges: Ints) -> bool:
    """A forest has one edge less than vertices in each component."""
    count = int(edges.max(initial=-1)) + 1
    return bool(len(edges) > np.count_nonzero(linked(edges[:, 0], edges[:, 1], count) != np.arange(count)))


def independent_set(first: Ints, second: Ints, rank: Floats, candidates: Mask) -> Mask:
    """The candidates that have no candidate of a lower rank as a neighbour."""
    chosen, clash = candidates.copy(), candidates[first] & candidates[second]
    first, second = first[clash], second[clash]
    chosen[np.where(rank[first] < rank[second], second, first)] = False
    return chosen
