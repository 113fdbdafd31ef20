"""Minimise `weight @ m` over m in a box, such that `sum(sign * m) <= length - 2` on each of some odd cycles.

The proximal point method solves it: each step projects `center - weight / penalty` on the rows, by a few sweeps of
Hildreth's method. So nothing is factorised, memory is in step with the edges, and rows come and go freely.
"""

import numpy as np

from scip_gtri.cuts.cycles import Cycles
from scip_gtri.support.arrays import EPSILON, Floats, Ints
from scip_gtri.support.jit import kernel

_SWEEPS = 2
"""Each proximal step makes this many sweeps; all but the first skip the rows without a multiplier."""


@kernel
def _iterate(first: Ints, arcs: Ints, pushes: Floats, edges: Floats, steps: int) -> int:
    """`point` is the one to project, less the rows' pushes; clipping it gives m. Return the arcs that were read."""
    point, center, lower, upper, read = edges[0], edges[1], edges[2], edges[3], 0
    one = np.uint32(1)
    for _ in range(steps):
        for sweep in range(_SWEEPS):
            for row in range(len(pushes)):
                if sweep > 0 and pushes[row] == 0:
                    continue
                begin, end = np.uint64(first[row]), np.uint64(first[row + 1])
                excess, at = 2.0 - (end - begin), begin
                while at < end:
                    edge = arcs[at] >> one
                    excess += (1.0 - 2.0 * (arcs[at] & one)) * min(max(point[edge], lower[edge]), upper[edge])
                    at += np.uint64(1)
                read += first[row + 1] - first[row]
                if excess <= 0 and pushes[row] == 0:
                    continue
                # Edges far beyond a bound will not give way, so the others take the entire step.
                giving, at, near = 0.0, begin, 1 + abs(excess)
                while at < end:
                    giving += abs(point[arcs[at] >> one]) < near
                    at += np.uint64(1)
                push, at = max(excess / max(giving, 1.0), -pushes[row]), begin
                pushes[row] += push
                while at < end:
                    point[arcs[at] >> one] -= push * (1.0 - 2.0 * (arcs[at] & one))
                    at += np.uint64(1)
                read += 2 * (first[row + 1] - first[row])
        for edge in range(len(point)):
            move = min(max(point[edge], lower[edge]), upper[edge]) - center[edge]
            center[edge] += move
            point[edge] += move
    return read


def reduced_weights(weight: Floats, cycles: Cycles, multipliers: Floats) -> Floats:
    pushes = np.repeat(multipliers, np.diff(cycles.first)) * (1.0 - 2.0 * (cycles.arcs & 1))
    return weight + np.bincount(cycles.arcs >> 1, pushes, len(weight))


def certify(weight: Floats, cycles: Cycles, multipliers: Floats, lower: Floats, upper: Floats) -> tuple[float, Floats]:
    """A bound for any multipliers that are not negative, and the reduced weights. Both allow for rounding."""
    lengths, reduced = np.diff(cycles.first), reduced_weights(weight, cycles, multipliers)
    bound = float(np.minimum(reduced * lower, reduced * upper).sum() - (multipliers * (lengths - 2)).sum())
    additions = np.bincount(cycles.arcs >> 1).max(initial=0) + np.log2(len(weight) + len(lengths) + 1) + 32
    return bound - additions * EPSILON * float(np.abs(weight).sum() + 2 * multipliers @ lengths), reduced


def iterate(
    weight: Floats, cycles: Cycles, multipliers: Floats, m: Floats, lower: Floats, upper: Floats, penalty: float, steps: int
) -> tuple[Floats, Floats, float]:
    """The next multipliers and edge values, and the work."""
    pushes = multipliers / penalty
    edges = np.array([m - reduced_weights(weight, cycles, multipliers) / penalty, m, lower, upper])
    edges[0] = np.where(lower < upper, edges[0], np.inf)
    read = _iterate(*cycles, pushes, edges, steps)
    return pushes * penalty, np.clip(edges[0], lower, upper), 50 + 1e-3 * (read + steps * len(m)) + 0.02 * len(cycles.arcs)
