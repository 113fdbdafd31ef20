"""Reductions of a max-cut or QUBO graph: a vertex goes if its best spin leaves only edges between its neighbours.

At its best spin a vertex adds -|sum(weight * neighbour)|. With up to three neighbours that is a constant and a
triangle of edges. And if one edge outweighs all the others, the vertex follows that neighbour, which takes over its
edges. No two vertices of a round are neighbours. It is exact, but pays for rounding.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scip_gtri.presolve.step import Context, Step, eliminating
from scip_gtri.problem.graphs import independent_set
from scip_gtri.problem.qcqp import Qcqp, Terms
from scip_gtri.problem.spins import Spins, is_spin_glass
from scip_gtri.support.arrays import EPSILON, Floats, Ints, Mask

_ROUNDS = 60
_EDGES_PER_VERTEX = 10_000
"""A round passes over all edges, so the last is one that removes less than a vertex for this many."""
_SIGNS = np.array([[1.0, 1, 1], [1, 1, -1], [1, -1, 1], [-1, 1, 1]])
"""The spins of three neighbours, but for turning all round."""


class _Stars(NamedTuple):
    """The edges of a round's vertices, vertex by vertex and the heaviest first."""

    vertex: Ints
    neighbour: Ints
    weight: Floats


def _removable(spins: Spins, random: np.random.Generator) -> Mask:
    ends, sizes, heaviest = (
        np.append(spins.first, spins.second),
        np.tile(np.abs(spins.weight), 2),
        np.zeros(spins.count),
    )
    np.maximum.at(heaviest, ends, sizes)
    degree, total = np.bincount(ends, minlength=spins.count), np.bincount(ends, sizes, spins.count)
    # Only a vertex with three neighbours adds edges, so it waits for the others.
    follows = (degree > 0) & ((2 * heaviest >= total) | (degree <= 2))
    candidates = follows | (degree == 3)
    candidates[-1] = False
    return independent_set(spins.first, spins.second, random.random(spins.count) - follows, candidates)


def _stars(spins: Spins, chosen: Mask) -> _Stars:
    touched = chosen[spins.first] | chosen[spins.second]
    first, second, weight = spins.first[touched], spins.second[touched], spins.weight[touched]
    vertex = np.where(chosen[first], first, second)
    order = np.lexsort((-np.abs(weight), vertex))
    return _Stars(vertex[order], (first + second - vertex)[order], weight[order])


def _without(spins: Spins, chosen: Mask, stars: _Stars) -> Spins:
    vertex, neighbour, weight = stars
    heads = np.flatnonzero(np.diff(vertex, prepend=-1))
    degree = np.diff(heads, append=len(vertex))
    follows = (degree != 3) | (2 * np.abs(weight[heads]) >= np.add.reduceat(np.abs(weight), heads))
    head, of_three = np.repeat(heads, degree), heads[~follows, None] + np.arange(3)
    passed_on = np.repeat(follows, degree) & (head != np.arange(len(vertex)))
    values = -np.abs(weight[of_three] @ _SIGNS.T)
    ends, others = [0, 0, 1], [1, 2, 2]
    triangles = values @ (_SIGNS[:, ends] * _SIGNS[:, others]) / 4
    kept = ~(chosen[spins.first] | chosen[spins.second])
    first, second, merged = Terms.of(
        np.concatenate([spins.first[kept], neighbour[head[passed_on]], neighbour[of_three[:, ends]].ravel()]),
        np.concatenate([spins.second[kept], neighbour[passed_on], neighbour[of_three[:, others]].ravel()]),
        np.concatenate([spins.weight[kept], (-np.sign(weight[head]) * weight)[passed_on], triangles.ravel()]),
    )
    offset = spins.offset + float(values.sum() / 4 - np.abs(weight[heads[follows]]).sum())
    size, error = float(np.abs(spins.weight).sum()) + abs(spins.offset), spins.error
    if size > 2**30 or (np.append(spins.weight, spins.offset) * 2**20 % 1).any():
        additions = degree.max() + np.bincount(neighbour).max() + np.log2(len(weight)) + 32
        error += EPSILON * (additions * float(np.abs(weight).sum()) + 2 * size)
    return replace(spins, first=first, second=second, weight=merged, offset=offset, error=error)


def reduce(problem: Qcqp, context: Context) -> Step | None:
    if not context.may_drop_optima or not is_spin_glass(problem):
        return None
    spins = entire = Spins.of(problem)
    rounds: list[_Stars] = []
    random = np.random.default_rng(0)
    while len(rounds) < _ROUNDS and not context.stopped() and (chosen := _removable(spins, random)).any():
        smaller = _without(spins, chosen, stars := _stars(spins, chosen))
        if not smaller.is_product.any():  # the methods that follow need a product
            break
        spins, rounds = smaller, [*rounds, stars]
        if _EDGES_PER_VERTEX * chosen.sum() < len(spins.weight):
            break
    if not rounds:
        return None
    reduced, gone = spins.written_into(problem), np.zeros(problem.size, bool)
    gone[spins.variables] = ~reduced.in_objective[spins.variables]

    def postsolve(x: Floats) -> Floats:
        values = entire.at(x)
        for vertex, neighbour, weight in reversed(rounds):
            values[vertex] = np.where(np.bincount(vertex, weight * values[neighbour])[vertex] > 0, -1.0, 1.0)
        return np.where(gone, entire.point(values), x)

    return eliminating(reduced, gone, f"reductions of the graph remove {gone.sum()} vertices", postsolve)
