"""Five-point rows of a moment matrix.

For five entries of v = (1, s) and any signs, the sum of `sign_a sign_b M_ab` over the ten pairs is
at least -2: it is multilinear in v, and at a vertex it is half of (an odd number squared, less 5).
A row is kept as one integer, and scaled like a triangle: `1 + sum / 2 >= 0`.
"""

import numpy as np

from scip_gtri.cuts import triangles
from scip_gtri.cuts.codes import FREE, hashed, keep_worst, merge, slot_of
from scip_gtri.support.arrays import Floats, Ints
from scip_gtri.support.jit import builder, kernel, subroutine
from scip_gtri.support.simd.scans import strongest

_SWAPS = 10
"""At most this many members are exchanged while a five-point row is grown from a triangle."""
_PRIME = 7919
"""The seed triangles are visited with this stride, which spreads the tries over the list."""


@subroutine
def encode(members: Ints, signs: Floats) -> int:
    """The row's code, or -1 if a member is repeated. Sorts its arguments."""
    for a in range(1, 5):
        for b in range(a, 0, -1):
            if members[b] < members[b - 1]:
                members[b], members[b - 1] = members[b - 1], members[b]
                signs[b], signs[b - 1] = signs[b - 1], signs[b]
    code = 0
    for a in range(5):
        if a > 0 and members[a] == members[a - 1]:
            return -1
        code = code << 12 | members[a] << 1 | (1 if signs[a] != signs[0] else 0)
    return code


@subroutine
def decode(code: int, members: Ints, signs: Floats) -> None:
    for a in range(4, -1, -1):
        members[a], signs[a] = (code & 4095) >> 1, -1.0 if code & 1 else 1.0
        code >>= 12


@builder
def _grow(table: Floats, members: Ints, signs: Floats) -> None:
    """Add two members to each triangle, then swap each in turn for the best outsider, until none changes.

    All rows take a step before any takes the next, so that the processor need not wait for a step's result.
    """
    growing, unchanged, count = np.empty(len(members), np.int64), np.zeros(len(members), np.int64), len(members)
    for row in range(count):
        growing[row] = row
    for step in range(3, 5 + _SWAPS):
        a, b, c, d, e, left = (step + 1) % 5, (step + 2) % 5, (step + 3) % 5, (step + 4) % 5, step % 5, 0
        for place in range(count):
            row = growing[place]
            others = members[row, a], members[row, b], members[row, c], members[row, d]
            best = strongest(table, others, (signs[row, a], signs[row, b], signs[row, c], signs[row, d]))
            unchanged[row] = (unchanged[row] + 1) * (best >> 1 == members[row, e])
            members[row, e], signs[row, e], growing[left] = best >> 1, 1 - 2 * (best & 1), row
            left += unchanged[row] < 4
        count = left


@kernel
def separate(table: Floats, seeds: Ints, turn: int, tries: int, known: Ints, limit: int, tolerance: float) -> Ints:
    """Up to `limit` new violated rows, grown from `tries` of the seed triangles. Each turn takes other seeds."""
    tries = min(tries, len(seeds))
    members, signs = np.empty((tries, 5), np.int64), np.zeros((tries, 5))
    for row in range(tries):
        i, j, k, p, q = triangles.decode(seeds[(turn * tries + row) * _PRIME % len(seeds)])
        members[row, 0], members[row, 1], members[row, 2], members[row, 3], members[row, 4] = k, j, i, k, k
        signs[row, 0], signs[row, 1], signs[row, 2] = q, p, 1.0
    _grow(table, members, signs)
    codes, depths, seen, count = np.empty(tries, np.int64), np.empty(tries), hashed(known, tries), 0
    for row in range(tries):
        depth = -1.0
        for j in range(5):
            for i in range(j):
                depth -= 0.5 * signs[row, i] * signs[row, j] * table[members[row, i], members[row, j]]
        if depth > tolerance:
            code = encode(members[row], signs[row])
            slot = slot_of(seen, code)
            if seen[slot] == FREE:
                seen[slot], codes[count], depths[count] = code, code, depth
                count += 1
    return codes[: keep_worst(codes, depths, count, limit, tolerance)[0]]


@builder
def rename(codes: Ints, weights: Floats, target: Ints, sign: Floats, shrink: Floats) -> tuple[Ints, Floats]:
    """Carry weighted five-point rows over to another matrix, as `triangles.rename` does for triangles."""
    new_codes, new_weights = np.empty(len(codes), np.int64), np.empty(len(codes))
    members, signs = np.empty(5, np.int64), np.empty(5)
    count = 0
    for row in range(len(codes)):
        decode(codes[row], members, signs)
        new_weights[count] = weights[row]
        for a in range(5):
            new_weights[count] *= shrink[members[a]]
            signs[a] *= sign[members[a]]
            members[a] = target[members[a]]
        new_codes[count] = encode(members, signs)
        count += new_codes[count] >= 0
    return merge(new_codes, new_weights, count)
