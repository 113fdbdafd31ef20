"""Strengthening a relaxation by products of linear rows, the face that equalities define, and integer cuts."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from scip_gtri.cuts.triangles import packed
from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.relaxation.dense import counts, secants
from scip_gtri.relaxation.dense.shape import shape_of
from scip_gtri.relaxation.sdp import FAMILY_KEYS, Equalities, Frame, Rows, Sdp
from scip_gtri.support.arrays import EPSILON, Floats, Ints, Mask
from scip_gtri.support.jit import kernel
from scip_gtri.support.sparse import Entries

_MAX_PRODUCT_ENTRIES = 200_000
"""The products of linear rows with bounds add at most this many coefficients to one relaxation."""
_COUNT = (1 << 32) - 1
"""In a product's key, this in the factor's place names the row's count, which rests on the row as a product does."""
FAMILIES: tuple[Callable[[Qcqp, Frame], Rows | None], ...] = (secants.rows,)
"""Each gives rows that hold at all integral points of a box, under keys of its own below 2^48."""


class _LinearRows:
    """The linear rows on two or more variables of the matrix and no others. Only the few that matter are made dense.

    Side k is the lower side of row k, and side k + count the upper one. Each says that `dense(side) @ (1, s) >= 0`.
    """

    def __init__(self, problem: Qcqp, sdp: Sdp) -> None:
        frame, rows, (start, index, value) = sdp.frame, sdp.rows, sdp.rows.entries
        row, linear = np.repeat(np.arange(len(start) - 1), np.diff(start)), problem.is_linear[rows.keys]
        linear[row[index >= frame.packing.size]] = False
        linear &= np.bincount(row, value != 0, len(linear)) > 1
        own, self._order, self.count = linear[row] & (value != 0), frame.order, int(linear.sum())
        self._row, self._column = (np.cumsum(linear) - 1)[row[own]], frame.packing.row[index[own]]
        self._value, self.keys, self.tolerance = value[own], rows.keys[linear], rows.tolerance[linear]
        self.constant = np.append(-rows.lower[linear], rows.upper[linear])
        self.lengths, self.reach, self.binaries = (
            np.bincount(self._row, weights, self.count)
            for weights in (None, np.abs(self._value), sdp.binary[self._column])
        )

    def dense(self, sides: Ints) -> Floats:
        used, place = np.zeros(self.count, bool), sides % self.count
        used[place] = True
        number, own = np.cumsum(used) - 1, used[self._row]
        rows = np.zeros((number[-1] + 1, self._order))
        rows[number[self._row[own]], self._column[own]] = self._value[own]
        slacks = rows[number[place]] * np.where(sides < self.count, 1.0, -1.0)[:, None]
        slacks[:, 0] = self.constant[sides]
        return slacks


def _equalities(linear: _LinearRows, rows: Ints) -> Equalities | None:
    matrix, lower, upper = linear.dense(rows), -linear.constant[rows], linear.constant[linear.count + rows]
    matrix[:, 0] = -0.5 * (lower + upper)
    norms = np.linalg.norm(matrix, axis=1)
    matrix /= norms[:, None]
    slack = 0.5 * (upper - lower) / norms + 4 * EPSILON * np.abs(matrix).sum(axis=1)
    equalities = Equalities(matrix, slack, linear.tolerance[rows] / norms, linear.keys[rows], norms)
    # Contradictory equalities leave no face to work on; as plain rows they still prove infeasibility.
    return equalities if 1 - equalities.normals[0] @ equalities.normals[0] > 0.25 / matrix.shape[1] else None


@kernel
def _product_entries(slacks: Floats, most: int) -> Entries:
    """For each slack and each j, its terms times `1 - s_j` and then times `1 + s_j`, but for the constant."""
    order, row, count = slacks.shape[1], 0, 0
    start, index, value = (
        np.zeros(2 * len(slacks) * (order - 1) + 1, np.int32),
        np.empty(most, np.int32),
        np.empty(most),
    )
    members = np.empty(order, np.int64)
    for slack in slacks:
        length = 0
        for i in range(1, order):
            members[length] = i
            length += slack[i] != 0
        for factor in range(2, 2 * order):
            j, sign = factor // 2, 2.0 * (factor % 2) - 1.0
            index[count], value[count] = packed(0, j), slack[j] + sign * slack[0]
            count += 1
            for i in members[:length]:
                index[count], value[count] = packed(0, i), slack[i]
                count += i != j
                index[count], value[count] = packed(min(i, j), max(i, j)), sign * slack[i]
                count += 1
            row += 1
            start[row] = count
    return Entries(start, index[:count], value[:count])


def _bound_products(frame: Frame, slacks: Floats, keys: Ints, tolerance: Floats) -> Rows:
    """Each nonnegative `slacks @ (1, s)` times each `1 - s_j` and `1 + s_j`."""
    count = 2 * len(frame.block)
    entries = _product_entries(slacks, count * (2 * int(np.count_nonzero(slacks)) + len(slacks)))
    lower = -slacks[:, 0] - 8 * EPSILON * np.abs(slacks).sum(axis=1)
    names = (keys[:, None] << 32) + (2 * frame.block[:, None] + np.arange(2)).ravel()
    sides = np.repeat(lower, count), np.full(names.size, np.inf)
    return Rows(entries, frame.size, *sides, names.ravel(), np.repeat(2 * tolerance, count))


def _stack(parts: list[Rows]) -> Rows:
    starts, indices, data = zip(*(part.entries for part in parts), strict=True)
    indptr = np.append(0, np.cumsum(np.concatenate([np.diff(start) for start in starts]))).astype(np.int32)
    return Rows(
        Entries(indptr, np.concatenate(indices), np.concatenate(data)),
        parts[0].width,
        *(np.concatenate([getattr(part, name) for part in parts]) for name in ("lower", "upper", "keys", "tolerance")),
    )


def strengthen(problem: Qcqp, sdp: Sdp, multiply_rows: bool) -> Sdp:
    """Add the families of cuts and, if asked, the products and counts of linear rows."""
    frame, rows = sdp.frame, sdp.rows
    parts, equalities, loose = [rows], None, np.empty((0, frame.order))
    has_linear = multiply_rows and problem.has_linear_rows and problem.is_linear[rows.keys].any()
    if has_linear and (linear := _LinearRows(problem, sdp)).count:
        keys, tolerance = linear.keys, np.tile(linear.tolerance, 2)
        if (equal := problem.lhs[keys] == problem.rhs[keys]).any():
            equalities = _equalities(linear, np.flatnonzero(equal))
        loose = linear.dense(deep := np.flatnonzero(linear.constant < 0))  # only these cut off half of the box
        loose[:, 0] += tolerance[deep]
        # With x y = 0 at hand, the products of a switch's or a conflict's row are triangles.
        pair = (linear.lengths == 2) & (linear.binaries > 0)
        # A row that cuts deep into the box gives the strongest products.
        room = linear.constant / np.tile(linear.reach, 2)
        sides = np.argsort(room, kind="stable")
        sides = sides[(room[sides] < 1) & ~np.tile(equal | pair, 2)[sides]]
        sides = sides[np.cumsum(linear.lengths[sides % linear.count] + 1) * 4 * frame.order <= _MAX_PRODUCT_ENTRIES]
        if len(sides):
            slacks, names = linear.dense(sides), np.concatenate([2 * keys, 2 * keys + 1])[sides]
            parts.append(_bound_products(frame, slacks, names, tolerance[sides]))
            if problem.has_integers and not sdp.provable:
                found = counts.rows(frame, sdp.binary, slacks, tolerance[sides], (names << 32) + _COUNT)
                parts += [] if found is None else [found]
    for number, family in enumerate((secants.rows,) if sdp.provable else FAMILIES):
        if (found := family(problem, frame)) is not None:
            parts.append(replace(found, keys=found.keys + FAMILY_KEYS + (number << 48)))
    shape = shape_of(problem, sdp, loose) if multiply_rows and len(rows.keys) else None
    if len(parts) == 1 and equalities is None and shape is None:
        return sdp
    return replace(sdp, rows=_stack(parts) if len(parts) > 1 else rows, equalities=equalities, shape=shape)


def _name_products(keys: Ints) -> Mask:
    return (keys >= 1 << 32) & (keys < FAMILY_KEYS)


def products_among(keys: Ints) -> tuple[Mask, Ints, Mask, Ints, Floats]:
    """Which keys name products; and of those the row, whether its upper side, and j and the sign of `1 +- s_j`."""
    chosen = _name_products(keys)
    side, factor = np.divmod(keys[chosen], 1 << 32)
    return chosen, side // 2, side % 2 == 1, factor // 2, 2.0 * (factor % 2) - 1


def uses_products(sdp: Sdp, weights: Floats) -> bool:
    """Whether a bound with these row multipliers rests on multiplied rows."""
    return sdp.equalities is not None or sdp.shape is not None or bool(weights[_name_products(sdp.rows.keys)].any())
