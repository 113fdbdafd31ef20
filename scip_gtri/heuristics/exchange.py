"""Descent that keeps linear rows: weight moves from one variable of a row to another.

Continuous variables move as far as is best, integers swap one unit, and a variable behind a
closed switch takes over all of another's weight, the switches changing with them.
"""

from typing import NamedTuple

import numpy as np

from scip_gtri.heuristics.columns import Columns, columns_of, hessian_of, keep
from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.support.arrays import Floats, Ints, Mask
from scip_gtri.support.jit import kernel, subroutine

MAX_SIZE = 2000
"""The exchange and assignment searches take at most this many variables, as they store a dense Hessian."""
_SWEEPS = 60
"""One exchange search makes at most this many sweeps over its rows."""


class _Rows(NamedTuple):
    start: Ints
    variable: Ints
    coef: Floats
    lhs: Floats
    rhs: Floats


@subroutine
def _room(columns: Columns, rows: _Rows, values: Floats, members: Ints, steps: Floats, change: Floats) -> float:
    """The share of a move that the rows allow. `change` is work space, and all zero."""
    for k in range(len(members)):
        for link in range(columns.first_link[members[k]], columns.first_link[members[k] + 1]):
            change[columns.function[link]] += steps[k] * columns.linear[link]
    share = 1.0
    for k in range(len(members)):
        for link in range(columns.first_link[members[k]], columns.first_link[members[k] + 1]):
            row = columns.function[link]
            if abs(change[row]) > 1e-11 * abs(steps[k] * columns.linear[link]) and row > 0 and steps[k] != 0:
                share = min(share, ((rows.rhs[row] if change[row] > 0 else rows.lhs[row]) - values[row]) / change[row])
            change[row] = 0.0
    return max(share, 0.0)


@subroutine
def gain_of(hessian: Floats, gradient: Floats, members: Ints, steps: Floats) -> float:
    """By how much a move lowers the objective."""
    total = 0.0
    for a in range(len(members)):
        total += steps[a] * gradient[members[a]]
        for b in range(len(members)):
            total += 0.5 * steps[a] * steps[b] * hessian[members[a], members[b]]
    return -total


@subroutine
def apply(hessian: Floats, gradient: Floats, x: Floats, members: Ints, steps: Floats) -> None:
    for k in range(len(members)):
        if steps[k] != 0:
            x[members[k]] += steps[k]
            for other in range(len(x)):
                gradient[other] += steps[k] * hessian[members[k], other]


@kernel
def _descend(
    columns: Columns,
    rows: _Rows,
    lines: Ints,
    hessian: Floats,
    gradient: Floats,
    x: Floats,
    values: Floats,
    box: Floats,
    integer: Mask,
    switch: Ints,
    least: float,
) -> float:
    change, work = np.zeros(len(values)), 0.0
    members, steps, best_members, best_steps = np.zeros(4, np.int64), np.zeros(4), np.zeros(4, np.int64), np.zeros(4)
    for _ in range(_SWEEPS):
        moved = False
        for row in lines:
            for a in range(rows.start[row], rows.start[row + 1]):
                i, best = rows.variable[a], least
                # The donor gives up `most` of the row's activity, at the most.
                most = (x[i] - box[0 if rows.coef[a] > 0 else 1, i]) * rows.coef[a]
                for b in range(rows.start[row], rows.start[row + 1] if most > 0 else 0):
                    j = rows.variable[b]
                    if j == i or integer[i] != integer[j]:
                        continue
                    down, up = -1 / rows.coef[a], 1 / rows.coef[b]
                    amount = min(most, (box[1 if up > 0 else 0, j] - x[j]) * rows.coef[b])
                    closed = switch[j] >= 0 and x[switch[j]] == 0
                    members[0], members[1], members[2], members[3], steps[2], steps[3] = i, j, i, j, 0.0, 0.0
                    if amount <= 0 or (closed and (switch[i] < 0 or switch[i] == switch[j] or amount < most)):
                        continue
                    if integer[i]:
                        down, up, amount = np.sign(down), np.sign(up), 1.0
                    elif closed:
                        members[2], members[3], steps[2], steps[3] = switch[i], switch[j], -1.0, 1.0
                    else:
                        bend = down * down * hessian[i, i] + 2 * down * up * hessian[i, j] + up * up * hessian[j, j]
                        if bend > 0:
                            amount = min(amount, -(down * gradient[i] + up * gradient[j]) / bend)
                    steps[0], steps[1] = amount * down, amount * up
                    work += 10
                    if amount <= 0 or gain_of(hessian, gradient, members, steps) <= best:
                        continue
                    share = _room(columns, rows, values, members, steps, change)
                    for k in range(4):
                        steps[k] *= share
                    gain = gain_of(hessian, gradient, members, steps)
                    if gain > best and (share == 1 or not (integer[i] or closed)):
                        best = gain
                        keep(members, best_members)
                        keep(steps, best_steps)
                if best > least:
                    apply(hessian, gradient, x, best_members, best_steps)
                    for k in range(4):
                        for link in range(columns.first_link[best_members[k]], columns.first_link[best_members[k] + 1]):
                            values[columns.function[link]] += best_steps[k] * columns.linear[link]
                    moved = True
        if not moved:
            break
    return 2e-3 * work


def _switches(problem: Qcqp) -> Ints:
    """For each continuous variable, a binary that bounds it above in a row of the two, or -1."""
    rows = np.flatnonzero(np.diff(problem.start) == 2)
    first = problem.start[rows[rows > 0]]
    own, other = np.append(first, first + 1), np.append(first + 1, first)
    x, z, row = problem.left[own], problem.left[other], problem.owner[own]
    limits = np.isfinite(np.where(problem.coef[own] > 0, problem.rhs[row], problem.lhs[row]))
    found = problem.binary[z] & ~problem.integer[x] & limits & (problem.coef[own] * problem.coef[other] < 0)
    switch = np.full(problem.size, -1)
    switch[x[found]] = z[found]
    return switch


class Exchange:
    def __init__(self, problem: Qcqp) -> None:
        self.problem, self.columns, self.hessian = problem, columns_of(problem), hessian_of(problem)
        slack = 0.1 * problem.tolerance * problem.functions_with(problem.integer)
        self.rows = _Rows(problem.start, problem.left, problem.coef, problem.lhs - slack, problem.rhs + slack)
        self.switch, self.box = _switches(problem), np.array(problem.box)
        self.long = np.diff(problem.start) > 2
        self.long[0] = False

    @staticmethod
    def suits(problem: Qcqp) -> bool:
        linear = problem.function_count > 1 and problem.is_linear[1:].all() and not problem.is_linear[0]
        return bool(linear and problem.size <= MAX_SIZE and problem.box.finite.all())

    def run(self, start: Floats) -> tuple[Floats, float]:
        """A point that is no worse and misses no row by more than `start` does, and the work."""
        problem, x = self.problem, start.copy()
        values, gradient = problem.evaluate(x), problem.gradient(x)
        # Along a few rows only, the tightest: with many, hardly any exchange keeps all the others.
        with np.errstate(over="ignore"):
            slack = np.minimum(values - problem.lhs, problem.rhs - values) / np.maximum(problem.magnitudes(x), 1e-300)
        lines = np.flatnonzero(self.long)
        lines = lines[np.argsort(slack[lines], kind="stable")]
        lines = lines[np.cumsum(np.diff(problem.start)[lines]) <= 3 * problem.size]
        least = 1e-8 * problem.magnitudes(x)[0]
        arrays = self.hessian, gradient, x, values, self.box, problem.integer, self.switch
        work = _descend(self.columns, self.rows, lines, *arrays, least)
        return problem.box.clip(x), work + 100 + 0.03 * len(problem.coef)
