"""What the rows say about the size of the moment matrix.

On a simplex, an assignment row or a ball, the points fill only a sliver of the box. A row
a's <= b measures each variable from the end of its range that a favours, z_i = 1 -+ s_i, and then
allows only so much of z'z. A ball does the same for z = s. The engine converges, and the
certificate is tight, in coordinates w = z / size in which each variable is about 1.
"""

import numpy as np

from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.relaxation.sdp import Sdp, Shape
from scip_gtri.support.arrays import Floats
from scip_gtri.support.jit import kernel
from scip_gtri.support.tolerances import PADDING, SAFETY

_SLIVER = 0.26
"""A row changes the coordinates only if it allows at most this share of the z'z that the box does."""
_MIN_GROUP = 3
"""A row changes the coordinates only if it rescales at least this many variables."""


@kernel
def _most_squares(weights: Floats, room: float) -> float:
    """The largest z'z with `weights @ z <= room` and z in [0, 2], for ascending weights."""
    total = 0.0
    for weight in weights:
        z = min(2.0, max(room, 0.0) / weight)
        total, room = total + z * z, room - weight * z
    return total


def _linear_groups(slacks: Floats, origin: Floats, size: Floats) -> None:
    """Anchor the variables of the tightest rows `slacks @ (1, s) >= 0`."""
    reach = np.abs(slacks[:, 1:]).sum(axis=1)
    room = (slacks[:, 0] + reach) * (1 + SAFETY) + PADDING * reach
    for row in np.argsort(room / reach, kind="stable")[: np.count_nonzero(room < 2 * _SLIVER * reach)]:
        members = np.flatnonzero((slacks[row] != 0) & (size == 1))
        members = members[members > 0]
        if len(members) >= _MIN_GROUP:
            squares = _most_squares(np.sort(np.abs(slacks[row, members])), room[row])
            if squares <= _SLIVER * 4 * len(members):
                origin[members] = np.sign(slacks[row, members])
                size[members] = np.nextafter(
                    np.sqrt(max(squares / len(members), 1e-6)), 0 if squares == len(members) else 9
                )


def _balls(problem: Qcqp, sdp: Sdp, size: Floats) -> None:
    """Rows sum(d_i s_i^2) <= b with every d_i positive."""
    tables, rows = sdp.frame.packing, sdp.rows
    for row in np.flatnonzero(problem.only_squares[rows.keys] & (np.diff(rows.entries.indptr) >= _MIN_GROUP)):
        part = slice(*rows.entries.indptr[row : row + 2])
        entries, values = rows.entries.indices[part], rows.entries.data[part]
        side = rows.upper[row] if values[0] > 0 else -rows.lower[row]
        members = tables.row[entries]
        if (members == tables.column[entries]).all() and (values * values[0] > 0).all() and (size[members] == 1).all():
            squares = (side + rows.tolerance[row]) * (1 + SAFETY) / np.abs(values) / len(members)
            if squares.mean() <= _SLIVER and squares.min() > 1e-6:
                size[members] = np.sqrt(squares)


def shape_of(problem: Qcqp, sdp: Sdp, slacks: Floats) -> Shape | None:
    """`slacks @ (1, s) >= 0` holds for all feasible points, and `sdp` has only the problem's own rows."""
    has_balls = problem.only_squares[1:].any()
    if not (len(slacks) or has_balls):
        return None
    origin, size = np.zeros(sdp.frame.order), np.ones(sdp.frame.order)
    if len(slacks):
        _linear_groups(slacks, origin, size)
    if has_balls:
        _balls(problem, sdp, size)
    if 3 * np.count_nonzero(size != 1) < sdp.frame.order:
        return None
    return Shape(origin, size)
