"""From a QCQP and a box to the relaxation of that box."""

import numpy as np

from scip_gtri.cuts.triangles import packed
from scip_gtri.problem.qcqp import ONE, Box, Qcqp
from scip_gtri.relaxation.sdp import Frame, Rows, Sdp
from scip_gtri.support.arrays import EPSILON, Floats, Ints, Mask
from scip_gtri.support.jit import kernel
from scip_gtri.support.sparse import Entries
from scip_gtri.support.tolerances import SLACK_SHARE


@kernel
def _scale_functions(
    terms: tuple[Ints, Ints, Ints, Floats],
    limits: tuple[Floats, Floats, Floats],
    functions: Ints,
    frame: tuple[Floats, Floats, Ints, Ints],
    objective: Floats,
    keep_redundant: bool,
) -> tuple[float, float, int, tuple[Ints, Ints, Floats], tuple[Floats, Floats, Ints]]:
    """Write the functions, the objective first, in the scaled unknowns.

    Returns the objective's value at the centre, a bound on its rounding error, and a row that rules the box out or 0.
    Then come the rows that can be violated, as a CSR matrix, and their sides and keys.
    """
    (start, left, right, coef), (lhs, rhs, tolerance), (center, radius, slot, place) = terms, limits, frame
    capacity = 0
    for function in functions:
        length = start[function + 1] - start[function]
        capacity += length + min(2 * length, len(center))
    pointer, index, value = np.empty(len(functions), np.int32), np.empty(capacity, np.int32), np.empty(capacity)
    lower, upper, keys = np.empty(len(functions)), np.empty(len(functions)), np.empty(len(functions), np.int64)
    gradient, extent = np.empty(len(center)), np.empty(len(center))
    touched_by, touched = np.empty(len(center), np.int64), np.empty(len(center), np.int64)
    for variable in range(len(center)):
        gradient[variable], extent[variable], touched_by[variable] = 0.0, abs(center[variable]) + radius[variable], -1
    pointer[0] = count = kept = broken = 0
    constant = objective_error = 0.0
    for row in functions:
        first, last = start[row], start[row + 1]
        variables = 0
        total = magnitude = 0.0
        term = np.uint64(first)
        while term < last:
            # The terms of one variable follow each other. Nested sums keep the rounding error linear in n.
            i, factor, size = np.uint32(left[term]), 0.0, 0.0
            if touched_by[i] != row:
                touched_by[i], touched[variables] = row, i
                variables += 1
            own_center, own_radius, own_slot = center[i], radius[i], slot[i] if place[i] > 0 else -1
            while term < last and left[term] == i:
                j, q = np.uint32(right[term]), coef[term]
                if right[term] == ONE:
                    factor, size = factor + q, size + abs(q)
                else:
                    if touched_by[j] != row:
                        touched_by[j], touched[variables] = row, j
                        variables += 1
                    factor, size = factor + q * center[j], size + abs(q) * extent[j]
                    gradient[j] += q * own_center
                    if own_slot >= 0 and place[j] > 0:
                        index[np.uint64(count)], value[np.uint64(count)] = (
                            own_slot + place[j],
                            q * own_radius * radius[j],
                        )
                        count += 1
                term += np.uint64(1)
            gradient[i] += factor
            total, magnitude = total + factor * own_center, magnitude + size * extent[i]
        for i in touched[:variables]:
            if slot[i] >= 0 and gradient[i] != 0:
                index[count], value[count] = slot[i], gradient[i] * radius[i]
                count += 1
            gradient[i] = 0.0
        reach = 0.0
        for entry in range(np.uint64(pointer[kept]), np.uint64(count)):
            reach += abs(value[entry])
        spread, error = reach * (1 + (last - first) * EPSILON), (variables + 8) * EPSILON * magnitude
        padding = error + SLACK_SHARE * tolerance[row]
        least, most = lhs[row] - total - padding, rhs[row] - total + padding
        if not broken and (least - tolerance[row] > spread or most + tolerance[row] < -spread):
            broken = row
        if row == 0:
            constant, objective_error = total, error
            for entry in range(np.uint64(count)):
                objective[np.uint32(index[entry])] = value[entry]
        elif keep_redundant or least > -spread or most < spread:
            lower[kept], upper[kept], keys[kept] = min(least, spread), max(most, -spread), row
            kept += 1
            pointer[kept] = count
        count = pointer[kept]
    entries = pointer[: kept + 1], index[:count], value[:count]
    return constant, objective_error, broken, entries, (lower[:kept], upper[:kept], keys[:kept])


@kernel
def _numbered(radius: Floats, in_matrix: Mask) -> tuple[Ints, Ints, Ints, Ints]:
    """A frame's `block`, `linear`, `place` and `slot`."""
    block, linear = np.empty(len(radius), np.int64), np.empty(len(radius), np.int64)
    place, slot, rows, others = np.empty(len(radius), np.int64), np.empty(len(radius), np.int64), 0, 0
    for variable in range(len(radius)):
        place[variable], slot[variable] = 0, -1
        if radius[variable] > 0 and in_matrix[variable]:
            block[rows], place[variable], slot[variable] = variable, rows + 1, packed(0, rows + 1)
            rows += 1
        elif radius[variable] > 0:
            linear[others] = variable
            others += 1
    for other in range(others):
        slot[linear[other]] = packed(0, rows + 1) + other
    return block[:rows], linear[:others], place, slot


def framed(center: Floats, radius: Floats, in_matrix: Mask) -> Frame:
    return Frame(center, radius, *_numbered(radius, in_matrix))


def frame_of(problem: Qcqp, box: Box) -> Frame:
    """Scale a box. Fixed and unbounded variables become constants; no lifted row may hold the latter."""
    lower, upper = box if (finite := box.finite).all() else (np.where(finite, side, 0.0) for side in box)
    center = 0.5 * (lower + upper)
    return framed(center, np.maximum(upper - center, center - lower), problem.in_matrix)


def lift(problem: Qcqp, box: Box, rows: Mask | None = None, keep_redundant: bool = False) -> Sdp:
    """Relax the objective and the chosen `rows` over `box`, in which all their variables are bounded."""
    frame = frame_of(problem, box)
    chosen = np.ones(problem.function_count, bool) if rows is None else rows.copy()
    objective, binary = np.zeros(frame.size), np.zeros(frame.order, bool)
    chosen[0] = binary[0] = True
    constant, error, broken, entries, (lower, upper, keys) = _scale_functions(
        (problem.start, problem.left, problem.right, problem.coef),
        (problem.lhs, problem.rhs, problem.tolerance),
        chosen.nonzero()[0],
        (frame.center, frame.radius, frame.slot, frame.place),
        objective,
        keep_redundant,
    )
    if problem.has_integers:
        binary[1:] = (problem.integer & (frame.radius == 0.5) & (frame.center % 1 == 0.5))[frame.block]
    offset = problem.offset + constant - error - float(problem.tolerance[0]) - EPSILON * abs(problem.offset)
    lifted = Rows(Entries(*entries), frame.size, lower, upper, keys, problem.tolerance[keys])
    return Sdp(frame, objective, np.inf if broken else offset, lifted, binary, broken_row=broken)
