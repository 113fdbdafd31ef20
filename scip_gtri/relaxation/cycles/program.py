"""Minimise `weight @ m` over m in a box, such that `sum(sign * m) <= length - 2` on each of some odd cycles.

The proximal point method solves it: each step projects `center - weight / penalty` on the rows, by a few sweeps of
Hildreth's method. So nothing is factorised, memory is in step with the edges, and rows come and go freely.
"""

import numpy as np

from scip_gtri.cuts.cycles import Cycles
from scip_gtri.support.arrays import EPSILON, Floats, Ints
from scip_gtri.support.jit import kernel

_SWEEPS = 2
"""Each proximal step makes this many sweeps."""
_IDLE_STEPS = 3
"""A row without a multiplier is looked at once in this many steps."""
_NEAR = 0.25
_SIGNS = np.array([1.0, -1.0])


@kernel
def _iterate(first: Ints, arcs: Ints, pushes: Floats, edges: Floats, steps: int) -> int:
    """`point` is the one to project, less the rows' pushes; clipping it gives m. Return the arcs that were read."""
    point, center, read = edges[0], edges[1], 0
    one = np.uint32(1)
    for step in range(steps):
        for sweep in range(_SWEEPS):
            for row in range(len(pushes)):
                if pushes[row] == 0 and (sweep > 0 or step % _IDLE_STEPS):
                    continue
                # Edges far beyond a bound will not give way, so the others take the entire push.
                begin, end = np.uint64(first[row]), np.uint64(first[row + 1])
                excess, giving, at = 2.0 - (end - begin), 0.0, begin
                while at < end:
                    value = point[arcs[at] >> one]
                    excess += _SIGNS[arcs[at] & one] * min(max(value, -1.0), 1.0)
                    giving += abs(value) < 1 + _NEAR
                    at += np.uint64(1)
                push, at = max(excess / max(giving, 1.0), -pushes[row]), begin
                if abs(push) > _NEAR:
                    giving = 0.0
                    while at < end:
                        giving += abs(point[arcs[at] >> one]) < 1 + abs(push)
                        at += np.uint64(1)
                    push, at = max(excess / max(giving, 1.0), -pushes[row]), begin
                pushes[row] += push
                while at < end and push != 0:
                    point[arcs[at] >> one] -= push * _SIGNS[arcs[at] & one]
                    at += np.uint64(1)
                read += first[row + 1] - first[row] + 3
        for edge in range(len(point)):
            move = min(max(point[edge], -1.0), 1.0) - center[edge]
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
    weight: Floats,
    cycles: Cycles,
    multipliers: Floats,
    m: Floats,
    lower: Floats,
    upper: Floats,
    penalty: float,
    steps: int,
) -> tuple[Floats, Floats, float]:
    """The next multipliers and edge values, and the work."""
    pushes = multipliers / penalty
    edges = np.array([m - reduced_weights(weight, cycles, multipliers) / penalty, m])
    edges[0] = np.where(lower < upper, edges[0], np.inf * lower)
    read = _iterate(*cycles, pushes, edges, steps)
    return pushes * penalty, edges[1], 50 + 2e-3 * read + 5e-4 * steps * len(m) + 0.02 * len(cycles.arcs)
