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


@subroutine
def _grow(table: Floats, seed: int, members: Ints, signs: Floats) -> float:
    """Add two members to a triangle, then swap each in turn for the best outsider; return the violation."""
    a, b, c, sb, sc = triangles.decode(seed)
    sa, d, sd, e, se, unchanged = 1.0, c, 0.0, c, 0.0, 0
    for _ in range(2 + _SWAPS):
        best = strongest(table, (a, b, c, d), (sa, sb, sc, sd))
        unchanged = unchanged + 1 if best >> 1 == e else 0
        a, b, c, d, e = best >> 1, a, b, c, d
        sa, sb, sc, sd, se = 1.0 - 2.0 * (best & 1), sa, sb, sc, sd
        if unchanged == 4:
            break
    members[0], members[1], members[2], members[3], members[4] = a, b, c, d, e
    signs[0], signs[1], signs[2], signs[3], signs[4] = sa, sb, sc, sd, se
    slack = 1.0
    for j in range(5):
        for i in range(j):
            slack += 0.5 * signs[i] * signs[j] * table[members[i], members[j]]
    return -slack


@kernel
def separate(table: Floats, seeds: Ints, turn: int, tries: int, known: Ints, limit: int, tolerance: float) -> Ints:
    """Up to `limit` new violated rows, grown from `tries` of the seed triangles. Each turn takes other seeds."""
    tries = min(tries, len(seeds))
    codes, depths, seen, count = np.empty(tries, np.int64), np.empty(tries), hashed(known, tries), 0
    members, signs = np.empty(5, np.int64), np.empty(5)
    for number in range(turn * tries, (turn + 1) * tries):
        depth = _grow(table, seeds[number * _PRIME % len(seeds)], members, signs)
        if depth > tolerance:
            code = encode(members, signs)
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
