"""A fast, rough local search: coordinate descent on an augmented Lagrangian.

It tries many starting points for the price of one Ipopt run, and tells which are worth that run.
"""

from typing import NamedTuple

import numpy as np

from scip_gtri.heuristics.columns import Columns, columns_of, move, place
from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.support.arrays import Floats, Mask
from scip_gtri.support.jit import kernel, subroutine

_UPDATES = 12
"""One descent updates the multipliers at most this many times."""
_SWEEPS = 8
"""At most this many sweeps over the variables run between two updates of the multipliers."""
_PENALTY = 2.0
"""This is the initial penalty, with the objective and each row scaled by how much it varies over the box."""


class Outcome(NamedTuple):
    x: Floats
    estimate: float
    """The objective that a nearby feasible point should have."""
    violation: float
    """Relative to how much each row varies over the box."""
    work: float


@subroutine
def _pull(value: float, lhs: float, rhs: float, multiplier: float, penalty: float) -> float:
    """The derivative of a row's term of the augmented Lagrangian."""
    shifted = value + multiplier / penalty
    return penalty * (shifted - min(max(shifted, lhs), rhs))


@subroutine
def _merit_change(
    columns: Columns,
    variable: int,
    step: float,
    slope: Floats,
    values: Floats,
    lhs: Floats,
    rhs: Floats,
    multipliers: Floats,
    penalty: Floats,
) -> float:
    change = 0.0
    for link in range(columns.first_link[variable], columns.first_link[variable + 1]):
        row, moved = columns.function[link], step * (slope[link] + step * columns.square[link])
        if row == 0:
            change += moved
        else:
            before = _pull(values[row], lhs[row], rhs[row], multipliers[row], penalty[row])
            after = _pull(values[row] + moved, lhs[row], rhs[row], multipliers[row], penalty[row])
            change += 0.5 * (after * after - before * before) / penalty[row]
    return change


@kernel
def _descend(
    columns: Columns,
    x: Floats,
    slope: Floats,
    values: Floats,
    lower: Floats,
    upper: Floats,
    integer: Mask,
    lhs: Floats,
    rhs: Floats,
    scale: Floats,
    multipliers: Floats,
) -> tuple[float, float, float]:
    """`slope` and `values` are those at `x`, and move with it."""
    function, square = columns.function, columns.square
    penalty = np.empty(len(lhs))
    for row in range(len(lhs)):
        penalty[row] = _PENALTY * scale[0] / scale[row] ** 2
    work, estimate, violation = float(len(columns.product)), 0.0, 0.0
    for _ in range(_UPDATES):
        for _ in range(_SWEEPS):
            gain = 0.0
            for variable in range(len(x)):
                gradient = curvature = 0.0
                for link in range(columns.first_link[variable], columns.first_link[variable + 1]):
                    row = function[link]
                    pull = 1.0 if row == 0 else _pull(values[row], lhs[row], rhs[row], multipliers[row], penalty[row])
                    gradient += pull * slope[link]
                    curvature += 2 * pull * square[link]
                    if row != 0 and pull != 0:
                        curvature += penalty[row] * slope[link] ** 2
                down, up = lower[variable] - x[variable], upper[variable] - x[variable]
                if curvature > 0:
                    step = min(max(-gradient / curvature, down), up)
                else:
                    step = (
                        down
                        if down * (gradient + 0.5 * curvature * down) < up * (gradient + 0.5 * curvature * up)
                        else up
                    )
                for _ in range(4):
                    step = np.rint(step) if integer[variable] else step
                    if step == 0:
                        break
                    change = _merit_change(columns, variable, step, slope, values, lhs, rhs, multipliers, penalty)
                    if change < 0:
                        x[variable] += step
                        work += move(columns, variable, step, slope, values)
                        gain -= change
                        break
                    step *= 0.35
            work += 4 * len(function)
            if gain < 1e-6 * scale[0]:
                break
        estimate, violation, shift = values[0], 0.0, 0.0
        for row in range(1, len(lhs)):
            pull = _pull(values[row], lhs[row], rhs[row], multipliers[row], penalty[row])
            shift = max(shift, abs(pull - multipliers[row]) / (penalty[row] * scale[row]))
            multipliers[row] = pull
            if pull != 0:
                estimate += pull * (values[row] - (rhs[row] if pull > 0 else lhs[row]))
            violation = max(violation, max(lhs[row] - values[row], values[row] - rhs[row]) / scale[row])
            penalty[row] *= 1.4
        if shift < 1e-4:
            break
    return estimate, violation, 3e-3 * work


class Descent:
    """The search on one problem, whose box must be finite."""

    def __init__(self, problem: Qcqp) -> None:
        self.problem, self.columns = problem, columns_of(problem)
        lower, upper = problem.box
        radius = 0.5 * (upper - lower)
        slope, _ = place(self.columns, lower + radius, problem.function_count)
        mover = np.repeat(np.arange(problem.size), np.diff(self.columns.first_link))
        curved = problem.coef * radius[problem.left] * np.append(radius, 0.0)[problem.right]
        squares = np.bincount(self.columns.function, (slope * radius[mover]) ** 2, problem.function_count)
        self.scale = np.sqrt(squares + np.bincount(problem.owner, curved**2, problem.function_count))
        self.scale[self.scale == 0] = 1.0

    def run(self, start: Floats, multipliers: Floats, feasibility_first: bool = False) -> Outcome:
        """Descend from `start`. A positive multiplier weighs a row's right-hand side."""
        problem = self.problem
        x = problem.box.clip(np.where(problem.integer, np.round(start), start))
        estimate, violation, work = _descend(
            self.columns,
            x,
            *place(self.columns, x, problem.function_count),
            *problem.box,
            problem.integer,
            problem.lhs,
            problem.rhs,
            np.append(self.scale[0] * (30 if feasibility_first else 1), self.scale[1:]),
            multipliers.copy(),
        )
        return Outcome(problem.box.clip(x), estimate + problem.offset, violation, work + 20)
