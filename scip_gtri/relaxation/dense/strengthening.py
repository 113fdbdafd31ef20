"""Strengthening a relaxation by products of linear rows, the face that equalities define, and integer cuts."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.relaxation.dense import secants
from scip_gtri.relaxation.dense.shape import shape_of
from scip_gtri.relaxation.sdp import FAMILY_KEYS, Equalities, Frame, Rows, Sdp
from scip_gtri.support.arrays import EPSILON, Floats, Ints, Mask
from scip_gtri.support.sparse import Entries, csr_array

_MAX_PRODUCT_ENTRIES = 200_000
"""The products of linear rows with bounds add at most this many coefficients to one relaxation."""
FAMILIES: tuple[Callable[[Qcqp, Frame], Rows | None], ...] = (secants.rows,)
"""Each gives rows that hold at all integral points of a box, under keys of its own below 2^48."""


def _linear_rows(problem: Qcqp, sdp: Sdp) -> tuple[Ints, Floats]:
    """The linear rows on two or more variables of the matrix and no others, as coefficients of (1, s)."""
    frame, (start, index, value) = sdp.frame, sdp.rows.entries
    row, linear = np.repeat(np.arange(len(start) - 1), np.diff(start)), problem.is_linear[sdp.rows.keys]
    linear[row[index >= frame.packing.size]] = False
    chosen, own = np.flatnonzero(linear), linear[row]
    dense = np.zeros((len(chosen), frame.order))
    dense[(np.cumsum(linear) - 1)[row[own]], frame.packing.row[index[own]]] = value[own]
    coupling = np.count_nonzero(dense, axis=1) > 1
    return chosen[coupling], dense[coupling]


def _equalities(dense: Floats, lower: Floats, upper: Floats, tolerance: Floats, keys: Ints) -> Equalities | None:
    matrix = dense.copy()
    matrix[:, 0] = -0.5 * (lower + upper)
    norms = np.linalg.norm(matrix, axis=1)
    matrix /= norms[:, None]
    slack = 0.5 * (upper - lower) / norms + 4 * EPSILON * np.abs(matrix).sum(axis=1)
    equalities = Equalities(matrix, slack, tolerance / norms, keys, norms)
    # Contradictory equalities leave no face to work on; as plain rows they still prove infeasibility.
    return equalities if 1 - equalities.normals[0] @ equalities.normals[0] > 0.25 / matrix.shape[1] else None


def _bound_products(frame: Frame, slacks: Floats, keys: Ints, tolerance: Floats) -> Rows:
    """Each nonnegative `slacks @ (1, s)` times each `1 - s_j` and `1 + s_j`."""
    position, count = frame.packing.position, 2 * len(frame.block)
    factor, sign = np.repeat(np.arange(1, frame.order), 2), np.tile([-1.0, 1.0], len(frame.block))
    side, entry = np.nonzero(slacks)
    row = (side[:, None] * count + np.arange(count)).ravel()
    value = np.repeat(slacks[side, entry], count)
    plain, shifted = np.repeat(position[0, entry], count), position[entry[:, None], factor].ravel()
    value = np.concatenate([value * (plain != 0), value * np.tile(sign, len(side))])
    shape = (len(slacks) * count, frame.size)
    matrix = csr_array((value, (np.tile(row, 2), np.concatenate([plain, shifted]))), shape=shape)
    lower = -slacks[:, 0] - 8 * EPSILON * np.abs(slacks).sum(axis=1)
    names = (keys[:, None] << 32) + 2 * frame.block[factor - 1] + (sign > 0)
    sides = np.repeat(lower, count), np.full(shape[0], np.inf)
    return Rows(Entries.of(matrix), frame.size, *sides, names.ravel(), np.repeat(2 * tolerance, count))


def _stack(parts: list[Rows]) -> Rows:
    starts, indices, data = zip(*(part.entries for part in parts), strict=True)
    indptr = np.append(0, np.cumsum(np.concatenate([np.diff(start) for start in starts]))).astype(np.int32)
    return Rows(
        Entries(indptr, np.concatenate(indices), np.concatenate(data)),
        parts[0].width,
        *(np.concatenate([getattr(part, name) for part in parts]) for name in ("lower", "upper", "keys", "tolerance")),
    )


def strengthen(problem: Qcqp, sdp: Sdp, multiply_rows: bool) -> Sdp:
    """Add the families of cuts and, if asked, the products of linear rows."""
    frame, rows = sdp.frame, sdp.rows
    parts, equalities, loose = [rows], None, np.empty((0, frame.order))
    if multiply_rows and problem.has_linear_rows and problem.is_linear[rows.keys].any():
        chosen, dense = _linear_rows(problem, sdp)
        keys, lower, upper = rows.keys[chosen], rows.lower[chosen], rows.upper[chosen]
        equal = problem.lhs[keys] == problem.rhs[keys]
        if equal.any():
            equalities = _equalities(
                dense[equal], lower[equal], upper[equal], rows.tolerance[chosen][equal], keys[equal]
            )
        slacks = np.concatenate([dense, -dense])
        slacks[:, 0] = np.concatenate([-lower, upper])
        loose = slacks[np.isfinite(slacks[:, 0])]
        loose[:, 0] += np.tile(rows.tolerance[chosen], 2)[np.isfinite(slacks[:, 0])]
        # With x y = 0 at hand, the products of a switch's or a conflict's row are triangles.
        pair = (np.count_nonzero(dense, axis=1) == 2) & (dense[:, sdp.binary] != 0).any(axis=1)
        # A row that cuts deep into the box gives the strongest products.
        room = slacks[:, 0] / np.abs(slacks[:, 1:]).sum(axis=1)
        sides = np.argsort(room, kind="stable")
        sides = sides[(room[sides] < 1) & ~np.tile(equal | pair, 2)[sides]]
        sides = sides[np.cumsum(np.count_nonzero(slacks[sides], axis=1)) * 4 * frame.order <= _MAX_PRODUCT_ENTRIES]
        if len(sides):
            names, tolerance = np.concatenate([2 * keys, 2 * keys + 1]), np.tile(rows.tolerance[chosen], 2)
            parts.append(_bound_products(frame, slacks[sides], names[sides], tolerance[sides]))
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
