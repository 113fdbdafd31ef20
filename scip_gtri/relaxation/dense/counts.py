"""How many binaries fit into a linear row: no more than of the lightest ones.

A dense objective gains with the square of that number, so the relaxation of a knapsack takes a fraction more than fits.
"""

import numpy as np

from scip_gtri.relaxation.sdp import Frame, Rows
from scip_gtri.support.arrays import EPSILON, Floats, Ints, Mask
from scip_gtri.support.sparse import Entries

_LEAST_FRACTION = 0.01
"""A row is made only if the knapsack leaves room for more than this part of one more binary."""


def rows(frame: Frame, binary: Mask, slacks: Floats, tolerance: Floats, keys: Ints) -> Rows | None:
    """From the rows `slacks @ (1, s) >= -tolerance`. They hold where those do, and not on the whole box."""
    sizes = np.abs(slacks)
    is_item = binary[1:] & (sizes[:, 1:] > 0)
    # Each variable starts at the end that suits the row. An item that is packed goes to the other.
    room = slacks[:, 0] + sizes[:, 1:].sum(axis=1) + tolerance
    room += 4 * frame.order * EPSILON * (sizes.sum(axis=1) + tolerance)
    weights = np.sort(np.where(is_item, 2 * sizes[:, 1:], np.inf), axis=1)
    loads = weights.cumsum(axis=1)
    most = (loads <= room[:, None]).sum(axis=1)
    chosen = np.flatnonzero(most < is_item.sum(axis=1))
    unfit = chosen, most[chosen]
    chosen = chosen[loads[unfit] - room[chosen] < (1 - _LEAST_FRACTION) * weights[unfit]]
    if not len(chosen):
        return None
    row, item = np.nonzero(is_item[chosen])
    lengths = np.bincount(row)
    start, index = np.append(0, lengths.cumsum()), frame.packing.position[0, item + 1]
    entries = Entries(start.astype(np.int32), index.astype(np.int32), np.sign(slacks[chosen[row], item + 1]))
    lower = lengths - 2.0 * most[chosen]
    return Rows(entries, frame.size, lower, np.full(len(lower), np.inf), keys[chosen], np.zeros(len(lower)))
