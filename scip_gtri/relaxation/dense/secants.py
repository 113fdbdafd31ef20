"""The rows (x - k)(x - k - 1) >= 0, for integer variables with a few values."""

import numpy as np

from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.relaxation.sdp import FAMILY_KEYS, Frame, Rows
from scip_gtri.support.arrays import Floats, Ints, Mask
from scip_gtri.support.sparse import Entries
from scip_gtri.support.tolerances import SAFETY

_MAX_RANGE = 20
"""An integer variable gets secant rows only if its range is at most this wide."""


def rows(problem: Qcqp, frame: Frame) -> Rows | None:
    if not problem.has_integers:
        return None
    radius = frame.radius[frame.block]
    few = np.flatnonzero(problem.integer[frame.block] & (radius >= 1) & (radius <= _MAX_RANGE / 2))
    found = [
        (place + 1, variable, k)
        for place, variable in zip(few, frame.block[few], strict=True)
        for k in range(
            int(np.ceil(frame.center[variable] - radius[place])), int(np.floor(frame.center[variable] + radius[place]))
        )
    ]
    if not found:
        return None
    place, variable, k = np.array(found).T
    low, scale = k - frame.center[variable], frame.radius[variable]
    columns = np.column_stack([frame.packing.position[0, place], frame.packing.diagonal[place]])
    values = np.column_stack([-(2 * low + 1) * scale, scale**2])
    entries = Entries(np.arange(0, 2 * len(k) + 1, 2, dtype=np.int32), columns.ravel(), values.ravel())
    keys = variable * 2 * _MAX_RANGE + k % (2 * _MAX_RANGE)
    return Rows(entries, frame.size, -low * (low + 1) - SAFETY, np.full(len(k), np.inf), keys, np.zeros(len(k)))


def among(keys: Ints, lower: Floats) -> tuple[Mask, Ints, Floats]:
    """Which keys of a provable relaxation name secants, in a box with these lower bounds; their variables and k."""
    chosen = keys >= FAMILY_KEYS
    variable, rest = np.divmod(keys[chosen] - FAMILY_KEYS, 2 * _MAX_RANGE)
    return chosen, variable, lower[variable] + (rest - lower[variable]) % (2 * _MAX_RANGE)
