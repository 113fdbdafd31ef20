"""Sets of cuts, each kept as one integer that is not negative."""

import numpy as np

from scip_gtri.support.arrays import Floats, Ints
from scip_gtri.support.jit import builder, subroutine

FREE = -1
_SCATTER = 0x2545F4914F6CDD1D
"""This odd multiplier spreads the codes over the slots of a hash table."""


@subroutine
def slot_of(table: Ints, code: int) -> int:
    """Where a hash table holds `code`, or else the `FREE` place for it."""
    slot = (code * _SCATTER >> 36) & (len(table) - 1)
    while table[slot] != FREE and table[slot] != code:
        slot = (slot + 1) & (len(table) - 1)
    return slot


@builder
def hashed(codes: Ints, room: int) -> Ints:
    """A hash table of the codes, with space for `room` more."""
    size = 2
    while size <= 2 * (len(codes) + room):
        size *= 2
    table = np.empty(size, np.int64)
    for slot in range(size):
        table[slot] = FREE
    for code in codes:
        table[slot_of(table, code)] = code
    return table


@builder
def merge(codes: Ints, weights: Floats, count: int) -> tuple[Ints, Floats]:
    """Merge equal codes among the first `count` by adding their weights, in place."""
    table, kept = hashed(codes[:0], count), 0
    place = np.empty(len(table), np.int64)
    for row in range(count):
        slot = slot_of(table, codes[row])
        if table[slot] == FREE:
            table[slot], place[slot], codes[kept], weights[kept] = codes[row], kept, codes[row], weights[row]
            kept += 1
        else:
            weights[place[slot]] += weights[row]
    return codes[:kept], weights[:kept]


@subroutine
def keep_worst(codes: Ints, depths: Floats, count: int, limit: int, floor: float) -> tuple[int, float]:
    """Keep at most `limit` of the most violated rows; return their number and the new threshold."""
    if count <= limit:
        return count, floor
    low, high, ties = floor, floor, limit
    for row in range(count):
        high = depths[row] if depths[row] > high else high
    for _ in range(14):
        middle, above = 0.5 * (low + high), 0
        for row in range(count):
            above += depths[row] > middle
        if above >= limit:
            low = middle
        else:
            high, ties = middle, limit - above
    kept = 0
    for row in range(count):
        depth = depths[row]
        codes[kept], depths[kept] = codes[row], depth
        tied = (low < depth) & (depth <= high) & (ties > 0)
        ties -= tied
        kept += (depth > high) | tied
    return kept, low
