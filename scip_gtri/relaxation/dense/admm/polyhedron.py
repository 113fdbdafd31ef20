"""Projection on the relaxation's rows by Hildreth's method.

Each row keeps its multiplier between projections, so a sweep or two suffice, nothing is
factorised, and cuts come and go freely. All vectors are in the engine's Euclidean coordinates.

A sweep projects `point` on each of the `chosen` rows in turn, taking back what that row pushed before.
Only the `busy` rows, which then carry weight, are swept again at once.
"""

from typing import NamedTuple

import numpy as np

from scip_gtri.cuts import pentagons
from scip_gtri.cuts.triangles import decode, packed
from scip_gtri.support.arrays import Floats, Ints, Mask
from scip_gtri.support.jit import builder, kernel, subroutine
from scip_gtri.support.sparse import Entries

_NEAR = 0.1
"""A row without a multiplier is swept only if its normalised slack is below this."""


class UnitRows(NamedTuple):
    """Rows of norm 1. A long row is stored densely, without indices, and padded to keep the next one aligned."""

    start: Ints
    position: Ints
    value: Floats
    lower: Floats
    upper: Floats
    norm: Floats
    weight: Floats
    slack: Floats
    """A lower bound on each row's distance from `seen_from`."""
    seen_from: Floats


class Diagonal(NamedTuple):
    position: Ints
    limit: Floats
    equal: Mask
    weight: Floats


class Cuts(NamedTuple):
    codes: Ints
    weight: Floats
    position: Ints
    value: Floats
    """Each row's coefficients, then the reciprocal of their squared norm.

    A five-point row has a factor for each member instead, and their products are the coefficients. Its `position`
    holds the first four members, and where the matrix rows of the last four begin.
    """


@kernel
def unit_rows(entries: Entries, lower: Floats, upper: Floats, unit: Floats) -> UnitRows:
    """Normalise a CSR matrix whose columns are to be multiplied by `unit`."""
    (start, index, value), count, size = entries, len(lower), len(unit)
    new_start = np.zeros(count + 1, np.int64)
    for row in range(count):
        length = start[row + 1] - start[row]
        new_start[row + 1] = new_start[row] + (-(-size // 4) * 4 if 6 * length > size else length)
    new_index = np.empty(new_start[count], np.uint32)
    new_value = np.zeros(new_start[count])
    norm, new_lower, new_upper = np.empty(count), np.empty(count), np.empty(count)
    for row in range(count):
        part = new_value[new_start[row] : new_start[row + 1]]
        for entry in range(start[row], start[row + 1]):
            column = np.uint32(index[entry])
            if len(part) >= size:
                part[column] = value[entry] * unit[column]
            else:
                part[entry - start[row]] = value[entry] * unit[column]
                new_index[new_start[row] + entry - start[row]] = column
        squares = 1e-300
        for entry in range(len(part)):
            squares += part[entry] * part[entry]
        norm[row] = np.sqrt(squares)
        scale = 1.0 / norm[row]
        for entry in range(len(part)):
            part[entry] *= scale
        new_lower[row], new_upper[row] = lower[row] * scale, upper[row] * scale
    weight, slack = np.zeros(count), np.zeros(count)
    return UnitRows(new_start, new_index, new_value, new_lower, new_upper, norm, weight, slack, np.zeros(size))


@kernel
def weighted(codes: Ints, weight: Floats, factor: float) -> tuple[Ints, Floats]:
    """The cuts that carry weight, and that weight times `factor`."""
    kept, scaled, count = np.empty(len(codes), np.int64), np.empty(len(codes)), 0
    for row in range(len(codes)):
        kept[count], scaled[count] = codes[row], factor * weight[row]
        count += scaled[count] > 0
    return kept[:count], scaled[:count]


@builder
def _pool(codes: Ints, weight: Floats, added: Ints, places: int, values: int) -> Cuts:
    """The old cuts and then the added ones, with their entries still to be filled in."""
    count = len(codes) + len(added)
    position, value = np.empty((count, places), np.uint32), np.empty((count, values))
    cuts = Cuts(np.empty(count, np.int64), np.zeros(count), position, value)
    for old in range(len(codes)):
        cuts.codes[old], cuts.weight[old] = codes[old], weight[old]
    # Neighbours in `added` share entries; a stride keeps the sweep from waiting on its own stores.
    row = len(codes)
    for first in range(16):
        for new in range(first, len(added), 16):
            cuts.codes[row] = added[new]
            row += 1
    return cuts


@builder
def triangle_pool(codes: Ints, weight: Floats, added: Ints, unit: Floats) -> Cuts:
    cuts = _pool(codes, weight, added, 3, 4)
    for row in range(len(cuts.codes)):
        i, j, k, p, q = decode(cuts.codes[row])
        ij, ik, jk = packed(i, j), packed(i, k), packed(j, k)
        a, b, c = p * unit[ij], q * unit[ik], p * q * unit[jk]
        cuts.position[row, 0], cuts.position[row, 1], cuts.position[row, 2] = ij, ik, jk
        cuts.value[row, 0], cuts.value[row, 1], cuts.value[row, 2] = a, b, c
        cuts.value[row, 3] = 1.0 / (a * a + b * b + c * c)
    return cuts


@kernel
def pentagon_pool(codes: Ints, weight: Floats, added: Ints, scales: Floats) -> Cuts:
    cuts, members, signs = _pool(codes, weight, added, 8, 6), np.empty(5, np.int64), np.empty(5)
    factors = np.empty(len(scales))
    for i in range(len(scales)):
        factors[i] = 0.125**0.25 / scales[i]
    for row in range(len(cuts.codes)):
        pentagons.decode(cuts.codes[row], members, signs)
        earlier = squares = 0.0
        for a in range(5):
            cuts.value[row, a] = factor = signs[a] * factors[np.uint64(members[a])]
            earlier, squares = earlier + factor * factor, squares + earlier * factor * factor
        for a in range(4):
            cuts.position[row, a], cuts.position[row, 4 + a] = members[a], packed(0, members[a + 1])
        cuts.value[row, 5] = 1.0 / squares
    return cuts


@builder
def numbers(count: int) -> Ints:
    rows = np.empty(count, np.uint32)
    for row in range(len(rows)):
        rows[row] = row
    return rows


@subroutine
def pick_busy(cuts: Cuts, busy: Ints) -> int:
    """List the cuts that carry weight. Within a sweep, each row would wait for the count from the one before."""
    count = np.uint64(0)
    for row in range(np.uint64(len(cuts.weight))):
        busy[count] = row
        count += np.uint64(cuts.weight[row] > 0)
    return int(count)


@subroutine
def sweep_pentagons(point: Floats, cuts: Cuts, chosen: Ints) -> None:
    # Written out, since in a loop the compiler would read every entry again after each store.
    position, value, weight = cuts.position, cuts.value, cuts.weight
    for row in chosen:
        i, j, k, m = position[row, 0], position[row, 1], position[row, 2], position[row, 3]
        of_b, of_c, of_d, of_e = position[row, 4], position[row, 5], position[row, 6], position[row, 7]
        a, b, c, d, e = value[row, 0], value[row, 1], value[row, 2], value[row, 3], value[row, 4]
        ab, ac, ad, ae = point[of_b + i], point[of_c + i], point[of_d + i], point[of_e + i]
        bc, bd, be = point[of_c + j], point[of_d + j], point[of_e + j]
        cd, ce, de = point[of_d + k], point[of_e + k], point[of_e + m]
        slack = 1.0 + a * (b * ab + c * ac + d * ad + e * ae) + b * (c * bc + d * bd + e * be)
        step = (slack + c * (d * cd + e * ce) + d * e * de) * value[row, 5]
        step = step if step < weight[row] else weight[row]
        weight[row] -= step
        by_a, by_b, by_c = step * a, step * b, step * c
        point[of_b + i], point[of_c + i] = ab - by_a * b, ac - by_a * c
        point[of_d + i], point[of_e + i] = ad - by_a * d, ae - by_a * e
        point[of_c + j], point[of_d + j], point[of_e + j] = bc - by_b * c, bd - by_b * d, be - by_b * e
        point[of_d + k], point[of_e + k], point[of_e + m] = cd - by_c * d, ce - by_c * e, de - step * d * e


@subroutine
def _dense_activity(value: Floats, first: int, point: Floats, earlier: int, step: float) -> float:
    """Step along the dense row at `earlier`, and return the activity of that at `first`. One pass does both."""
    total, start, before = 0.0, np.uint64(first), np.uint64(earlier)
    for entry in range(np.uint64(len(point))):
        moved = point[entry] + step * value[before + entry]
        point[entry], total = moved, total + value[start + entry] * moved
    return total


@builder
def near_rows(rows: UnitRows, point: Floats) -> Ints:
    """The rows worth sweeping at `point`."""
    start, position, value, slack, before = rows.start, rows.position, rows.value, rows.slack, rows.seen_from
    squares = 0.0
    for entry in range(len(point) if len(slack) else 0):
        squares += (point[entry] - before[entry]) * (point[entry] - before[entry])
        before[entry] = point[entry]
    moved = np.sqrt(squares)
    near = np.empty(len(slack), np.uint32)
    count = 0
    for row in range(len(slack)):
        slack[row] -= moved
        if slack[row] < _NEAR:
            activity = 0.0
            if start[row + 1] - start[row] >= len(point):
                for entry in range(np.uint64(len(point))):
                    activity += value[np.uint64(start[row]) + entry] * point[entry]
            else:
                for entry in range(np.uint64(start[row]), np.uint64(start[row + 1])):
                    activity += value[entry] * point[position[entry]]
            slack[row] = min(activity - rows.lower[row], rows.upper[row] - activity)
        if slack[row] < _NEAR or rows.weight[row] != 0:
            near[count] = row
            count += 1
    return near[:count]


@subroutine
def sweep_rows(point: Floats, rows: UnitRows, chosen: Ints, busy: Ints) -> int:
    # No slices and unsigned indices: most rows are so short that either would cost more than they do.
    start, position, value, weight, lower, upper = (
        rows.start,
        rows.position,
        rows.value,
        rows.weight,
        rows.lower,
        rows.upper,
    )
    count, earlier, owed = 0, 0, 0.0
    for row in chosen:
        first, last, free = np.uint64(start[row]), np.uint64(start[row + 1]), -weight[row]
        dense = last - first >= len(point)
        if dense:
            free += _dense_activity(value, start[row], point, earlier, owed)
        else:
            if owed != 0:
                _dense_activity(value, earlier, point, earlier, owed)
            at = first
            while at < last:  # unlike a range, this is not vectorised, which would be slower here
                free += value[at] * point[position[at]]
                at += np.uint64(1)
        new = (lower[row] if free < lower[row] else upper[row] if free > upper[row] else free) - free
        step, weight[row], busy[count] = new - weight[row], new, row
        count += new != 0
        earlier, owed = (start[row], step) if dense else (earlier, 0.0)
        if step != 0 and not dense:
            for entry in range(first, last):
                point[position[entry]] += step * value[entry]
    if owed != 0:
        _dense_activity(value, earlier, point, earlier, owed)
    return count


@subroutine
def sweep_triangles(point: Floats, cuts: Cuts, chosen: Ints) -> None:
    position, value, weight = cuts.position.reshape(-1), cuts.value.reshape(-1), cuts.weight
    for row in chosen:
        i, j, k = position[3 * row], position[3 * row + 1], position[3 * row + 2]
        a, b, c = value[4 * row], value[4 * row + 1], value[4 * row + 2]
        x, y, z = point[i], point[j], point[k]
        step = (1.0 + a * x + b * y + c * z) * value[4 * row + 3]
        step = step if step < weight[row] else weight[row]
        weight[row] -= step
        point[i], point[j], point[k] = x - step * a, y - step * b, z - step * c


@subroutine
def sweep_diagonal(point: Floats, diagonal: Diagonal) -> None:
    position, limit, weight = diagonal.position, diagonal.limit, diagonal.weight
    for row in range(len(position)):
        free = point[position[row]] - weight[row]
        point[position[row]] = limit[row] if diagonal.equal[row] else min(free, limit[row])
        weight[row] = point[position[row]] - free


@subroutine
def sides_of_rows(rows: UnitRows) -> float:
    total = 0.0
    for row in range(len(rows.weight)):
        if rows.weight[row] != 0:
            total += rows.weight[row] * (rows.lower[row] if rows.weight[row] > 0 else rows.upper[row])
    return total


@subroutine
def weighted_sides(rows: UnitRows, cuts: Cuts, larger: Cuts, diagonal: Diagonal) -> float:
    total = sides_of_rows(rows)
    for weights in (cuts.weight, larger.weight):
        for weight in weights:  # with a call of sum, loading this kernel would import scipy.linalg
            total -= weight
    for row in range(len(diagonal.weight)):
        total += diagonal.weight[row] * diagonal.limit[row]
    return total
