"""McCormick and triangle rows of a moment matrix, as one family.

With the box scaled to s in [-1, 1]^n, let v = (1, s) and M = vv'. For any three entries
i < j < k of v and any signs p, q, the point satisfies

    1 + p M_ij + q M_ik + pq M_jk >= 0,

because the left side is multilinear in v and is 0 or 4 at every vertex. With i = 0 these are
McCormick's four rows, and otherwise Padberg's four triangles. A row is kept as one integer.
"""

import numpy as np

from scip_gtri.cuts.codes import FREE, hashed, keep_worst, merge, slot_of
from scip_gtri.support.arrays import Floats, Ints, Mask
from scip_gtri.support.jit import builder, kernel, subroutine
from scip_gtri.support.simd.algebra import mirror
from scip_gtri.support.simd.scans import LANES, lowest_bit, violated

_SAMPLE = 16
"""When many cuts are wanted, a first pass over one in this many index pairs sets the violation threshold."""


@subroutine
def packed(i: int, j: int) -> int:
    """Where entry (i, j), i <= j, of a symmetric matrix stands in its packed vector."""
    return j * (j + 1) // 2 + i


@subroutine
def encode(i: int, j: int, k: int, p: float, q: float) -> int:
    return (((i << 12 | j) << 12 | k) << 2) | (1 if p < 0 else 0) | (2 if q < 0 else 0)


@subroutine
def decode(code: int) -> tuple[int, int, int, float, float]:
    p = -1.0 if code & 1 else 1.0
    q = -1.0 if code & 2 else 1.0
    return code >> 26, (code >> 14) & 4095, (code >> 2) & 4095, p, q


def is_triangle(codes: Ints) -> Mask:
    """Which rows are triangles rather than McCormick rows."""
    return codes >> 26 > 0


@kernel
def entries(codes: Ints) -> tuple[Ints, Floats]:
    """The three packed positions of each row, and their coefficients."""
    positions = np.empty((len(codes), 3), np.int64)
    signs = np.empty((len(codes), 3))
    for row in range(len(codes)):
        i, j, k, p, q = decode(codes[row])
        positions[row, 0], signs[row, 0] = packed(i, j), p
        positions[row, 1], signs[row, 1] = packed(i, k), q
        positions[row, 2], signs[row, 2] = packed(j, k), p * q
    return positions, signs


@kernel
def table_of(moments: Floats, order: int) -> Floats:
    """A packed moment matrix as the searches need it: in single precision, with NaN on the diagonal and as padding."""
    width = -(-order // LANES) * LANES
    memory = np.empty(width * width + LANES, np.float32)
    first = -np.int64(memory.ctypes.data) // 4 % LANES  # rows that start on a cache line are read faster
    table = memory[first : first + width * width].reshape(width, width)
    for j in range(width):
        known = j if j < order else 0
        part = moments[packed(0, known) :]
        for i in range(known):
            table[j, i] = part[i]
        for i in range(known, j + 1):
            table[j, i] = np.nan
    mirror(table, width)
    return table[:order]


@builder
def _scan(table: Floats, seen: Ints, limit: int, threshold: float, triangles: bool, stride: int) -> tuple[Ints, float]:
    """Look at one pair (j, k) in `stride`; return the most violated rows, and how much it takes to be among them."""
    codes, depths, count = np.empty(3 * limit + len(table), np.int64), np.empty(3 * limit + len(table)), 0
    for k in range(2, len(table)):
        for j in range(1 + 5 * k % stride, k, stride):
            reach = j if triangles else 1
            for column in range(0, reach, LANES):
                found = violated(table, j, k, column, 1.0 + threshold) & ((1 << min(reach - column, LANES)) - 1)
                while found:
                    i, found = column + lowest_bit(found), found & (found - 1)
                    a, b, c = table[j, i], table[k, i], table[k, j]
                    plus, minus = abs(a + b) - c, abs(a - b) + c
                    pq = 2.0 * (plus > minus) - 1.0
                    p = 1.0 - 2.0 * (a + pq * b > 0)
                    codes[count], depths[count] = encode(i, j, k, p, p * pq), max(plus, minus) - 1.0
                    count += seen[slot_of(seen, codes[count])] == FREE
            if count > 3 * limit:
                count, threshold = keep_worst(codes, depths, count, limit, threshold)
    count, threshold = keep_worst(codes, depths, count, limit, threshold)
    return codes[:count], threshold


@kernel
def separate(table: Floats, known: Ints, limit: int, tolerance: float, triangles: bool) -> Ints:
    """Up to `limit` of the most violated rows that are not among `known`."""
    seen, stride = hashed(known, len(known)), _SAMPLE if limit > 16 * _SAMPLE else 1
    # Most of the time would go to rows that worse ones then displace, so a sample sets the threshold first.
    while True:
        codes, tolerance = _scan(
            table, seen, limit if stride == 1 else 2 * limit // stride, tolerance, triangles, stride
        )
        if stride == 1:
            return codes
        stride = 1


@builder
def rename(codes: Ints, weights: Floats, target: Ints, sign: Floats, shrink: Floats) -> tuple[Ints, Floats]:
    """Carry weighted rows over to a matrix in which entry i has become `sign[i]` times `target[i]`.

    A variable that now sits on a bound has target 0, which turns its triangles into McCormick
    rows. Rows that lose an entry are dropped.
    """
    new_codes = np.empty(len(codes), np.int64)
    new_weights = np.empty(len(codes))
    count = 0
    for row in range(len(codes)):
        i, j, k, p, q = decode(codes[row])
        a, b, c = target[i], target[j], target[k]
        sa, sb, sc = sign[i], p * sign[j], q * sign[k]
        if a > b:
            a, b, sa, sb = b, a, sb, sa
        if b > c:
            b, c, sb, sc = c, b, sc, sb
        if a > b:
            a, b, sa, sb = b, a, sb, sa
        if 0 <= a < b < c:
            new_codes[count] = encode(a, b, c, sa * sb, sa * sc)
            new_weights[count] = weights[row] * shrink[i] * shrink[j] * shrink[k]
            count += 1
    return merge(new_codes, new_weights, count)
