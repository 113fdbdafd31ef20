"""From a QCQP and a box to the relaxation of that box."""

import numpy as np

from scip_gtri.arrays import EPSILON, Floats, Ints, Mask
from scip_gtri.jit import kernel
from scip_gtri.problem.qcqp import ONE, Box, Qcqp
from scip_gtri.relaxation.sdp import Frame, Rows, Sdp
from scip_gtri.sparse import Entries

_SLACK_SHARE = 1e-3
"""This much of a row's tolerance is always inside its sides, so that no row is without an interior by rounding."""


@kernel
def _scale_functions(
    start: Ints,
    left: Ints,
    right: Ints,
    coef: Floats,
    functions: Ints,
    center: Floats,
    radius: Floats,
    slot: Ints,
    place: Ints,
) -> tuple[Ints, Ints, Floats, Floats, Floats, Floats]:
    """Write the functions in the scaled unknowns.

    Returns a CSR matrix, then for each function its value at the centre, how far it can move from
    there, and a bound on the rounding error of all these.
    """
    capacity = 0
    for function in functions:
        terms = start[function + 1] - start[function]
        capacity += terms + min(2 * terms, len(center))
    pointer = np.zeros(len(functions) + 1, np.int32)
    index = np.empty(capacity, np.int32)
    value = np.empty(capacity)
    constant, spread, error = np.zeros(len(functions)), np.zeros(len(functions)), np.zeros(len(functions))
    gradient = np.zeros(len(center))
    touched_by = np.full(len(center), -1, np.int64)
    touched = np.empty(len(center), np.int64)
    extent = np.abs(center) + radius
    count = 0
    for row in range(len(functions)):
        first, last = start[functions[row]], start[functions[row] + 1]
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
        for entry in range(np.uint64(pointer[row]), np.uint64(count)):
            reach += abs(value[entry])
        pointer[row + 1] = count
        constant[row], spread[row] = total, reach * (1 + (last - first) * EPSILON)
        error[row] = (variables + 6) * EPSILON * magnitude
    return pointer, index[:count], value[:count], constant, spread, error


@kernel
def _select_rows(pointer: Ints, index: Ints, value: Floats, keep: Mask) -> tuple[Ints, Ints, Floats]:
    """Drop rows of a CSR matrix, in place."""
    kept = np.zeros(len(keep) + 1, np.int32)
    count = rows = 0
    for row in range(len(keep)):
        if keep[row]:
            for entry in range(np.uint64(pointer[row]), np.uint64(pointer[row + 1])):
                index[np.uint64(count)], value[np.uint64(count)] = index[entry], value[entry]
                count += 1
            rows += 1
            kept[rows] = count
    return kept[: rows + 1], index[:count], value[:count]


def frame_of(problem: Qcqp, box: Box) -> Frame:
    """Scale a box. Fixed and unbounded variables become constants; no lifted row may hold the latter."""
    finite = box.finite
    lower, upper = np.where(finite, box.lower, 0.0), np.where(finite, box.upper, 0.0)
    center = 0.5 * (lower + upper)
    radius = np.maximum(upper - center, center - lower)
    free = radius > 0
    return Frame(center, radius, np.flatnonzero(free & problem.in_matrix), np.flatnonzero(free & ~problem.in_matrix))


def lift(problem: Qcqp, box: Box, rows: Mask | None = None, keep_redundant: bool = False) -> Sdp:
    """Relax the objective and the chosen `rows` over `box`, in which all their variables are bounded."""
    frame = frame_of(problem, box)
    chosen = np.ones(problem.function_count, bool) if rows is None else rows.copy()
    chosen[0] = True
    functions = np.flatnonzero(chosen)
    pointer, index, value, constant, spread, error = _scale_functions(
        problem.start,
        problem.left,
        problem.right,
        problem.coef,
        functions,
        frame.center,
        frame.radius,
        frame.slot,
        frame.place,
    )
    objective = np.zeros(frame.size)
    objective[index[: pointer[1]]] = value[: pointer[1]]

    tolerance = problem.tolerance[functions]
    lower = problem.lhs[functions] - constant - (error + _SLACK_SHARE * tolerance)
    upper = problem.rhs[functions] - constant + (error + _SLACK_SHARE * tolerance)
    keep = (lower > -spread) | (upper < spread)
    keep[1:] |= keep_redundant
    entries = Entries(*_select_rows(pointer, index, value, keep))
    sides = np.minimum(lower, spread)[keep], np.maximum(upper, -spread)[keep]
    two_valued = problem.integer[frame.block] & (frame.radius[frame.block] == 0.5)
    offset = problem.offset + constant[0] - error[0] - tolerance[0] - EPSILON * abs(problem.offset)
    broken = (lower - tolerance > spread) | (upper + tolerance < -spread)
    return Sdp(
        frame,
        objective,
        np.inf if broken.any() else offset,
        Rows(entries, frame.size, *sides, functions[keep], tolerance[keep]),
        np.append(True, two_valued & (frame.center[frame.block] % 1 == 0.5)),
        broken_row=int(functions[broken.argmax()]),
    )
