"""Tabu search on integers. It steps one variable at a time and crosses infeasible ground.

A row's weight grows while it is violated, and all weights fall while none is, so the search keeps
returning to the boundary: two steps make a swap along a cardinality or a knapsack row. If the
objective is the largest of several functions, its variable is held just below the best value.
"""

import numpy as np

from scip_gtri.heuristics.columns import Columns, columns_of, keep, missed, move, place, sides_of, typical_slopes
from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.support.arrays import Floats, Ints
from scip_gtri.support.jit import kernel, subroutine

_GROWTH = 1.15
"""The penalty on violation grows by this factor in each infeasible step, and shrinks by it in each feasible one."""
_MAX_OPERATIONS = 1e8
"""One run of the tabu search stops after this many operations, because nothing can interrupt it."""


@subroutine
def _lower_level(
    columns: Columns, level: int, x: Floats, limit: float, slope: Floats, values: Floats, sides: Floats
) -> float:
    """How far the objective's variable can move the way that it wants to, within its rows and up to `limit`."""
    first = columns.first_link[level]
    way = -np.sign(slope[first])
    room = way * (limit - x[level])
    for link in range(first + 1, columns.first_link[level + 1]):
        row, rate = columns.function[link], way * slope[link]
        room = min(room, ((sides[1, row] if rate > 0 else sides[0, row]) - values[row]) / rate)
    return float(way * room)


@kernel
def _search(
    columns: Columns,
    x: Floats,
    box: Floats,
    movable: Ints,
    sides: Floats,
    weight: Floats,
    level: int,
    level_step: float,
    patience: int,
    seed: int,
) -> tuple[Floats, float, float]:
    """Return the best feasible point, its value or infinity, and the work. Ends `patience` steps after that point."""
    slope, values = place(columns, x, len(weight))
    function, square, first_link, lhs, rhs = columns.function, columns.square, columns.first_link, sides[0], sides[1]
    banned, best, best_value = np.zeros((len(x), 2), np.int64), x.copy(), np.inf
    pressure, work, last, count = 1.0, 0.0, 0, 0
    while count < last + patience and count < 10 * patience and work < _MAX_OPERATIONS:
        count += 1
        violated = 0
        for row in range(1, len(weight)):
            if missed(values[row], lhs[row], rhs[row]) > 0:
                violated += 1
                weight[row] = min(weight[row] * (1 + 0.1 * (_GROWTH - 1)), 1e100)
        pressure = min(
            max(pressure * _GROWTH if violated else pressure / _GROWTH, 1e-100), 1e3 if best_value < np.inf else 1e6
        )
        if violated == 0 and level >= 0:
            limit = box[0, level] if slope[first_link[level]] > 0 else box[1, level]
            step = _lower_level(columns, level, x, limit, slope, values, sides)
            x[level] += step
            move(columns, level, step, slope, values)
        if violated == 0 and values[0] < best_value - 1e-11 * abs(values[0]):
            keep(x, best)
            best_value, last = values[0], count
        if violated == 0 and level >= 0:
            if x[level] == limit:
                break
            x[level] += level_step
            move(columns, level, level_step, slope, values)
        chosen, way, least, ties = -1, 0.0, np.inf, 0
        for variable in movable:
            for up in range(2):
                step = 2.0 * up - 1.0
                if not box[0, variable] <= x[variable] + step <= box[1, variable]:
                    continue
                gain = penalty = 0.0
                for link in range(first_link[variable], first_link[variable + 1]):
                    row, change = function[link], step * slope[link] + square[link]
                    if row == 0:
                        gain = change
                    else:
                        after = missed(values[row] + change, lhs[row], rhs[row])
                        penalty += weight[row] * (after - missed(values[row], lhs[row], rhs[row]))
                merit = gain + pressure * penalty
                record = violated == 0 and penalty == 0 and values[0] + gain < best_value - 1e-11 * abs(best_value)
                if merit <= least and (banned[variable, up] < count or (record and level < 0)):
                    ties = ties + 1 if merit == least else 1
                    seed = (seed * 1103515245 + 12345) & 0x7FFFFFFF
                    if (seed >> 8) % ties == 0:
                        chosen, way, least = variable, step, merit
        work += 1.5 * len(function) + len(weight) + 3 * len(movable)
        if chosen >= 0:
            x[chosen] += way
            work += move(columns, chosen, way, slope, values)
            seed = (seed * 1103515245 + 12345) & 0x7FFFFFFF
            banned[chosen, 0 if way > 0 else 1] = (
                count + 2 + (seed >> 8) % (3 + min(len(movable) // 4, 10 + len(movable) // 50))
            )
    return best, best_value, 2e-3 * work


def level_of(problem: Qcqp) -> int:
    """The variable that is the entire objective and only bounds other functions, or -1."""
    left = problem.terms(0).left
    if len(left) != 1 or problem.quadratic[left[0]]:
        return -1
    own = (problem.left == left[0]) & (problem.owner > 0)
    ranged = np.isfinite(problem.lhs) & np.isfinite(problem.rhs)
    return int(left[0]) if own.any() and not ranged[problem.owner[own]].any() else -1


class Tabu:
    def __init__(self, problem: Qcqp) -> None:
        self.problem, self.columns, self.level = problem, columns_of(problem), level_of(problem)
        self.movable = np.flatnonzero(problem.integer & problem.box.free & (np.arange(problem.size) != self.level))
        self.sides = sides_of(problem)

    @staticmethod
    def suits(problem: Qcqp) -> bool:
        others = problem.box.free & (np.arange(problem.size) != level_of(problem))
        return bool(others.any() and problem.integer[others].all() and problem.box.finite.all())

    def run(self, start: Floats, patience: int, seed: int) -> tuple[Floats | None, float]:
        """The best feasible point that is met, and the work."""
        problem, columns, level = self.problem, self.columns, self.level
        x = problem.box.clip(np.where(problem.integer, np.round(start), start))
        # A unit of violation first costs what the objective gains in the steps that cause it.
        typical, step = typical_slopes(columns, x, problem.function_count), 0.0
        if level >= 0:
            rows = problem.functions_with(np.arange(problem.size) == level)[1:]
            size = (
                1.0
                if problem.integer[level]
                else 1e-4 * typical[1:][rows].mean() / np.abs(problem.coef[problem.left == level][1:]).mean()
            )
            step = -np.sign(problem.coef[0]) * size
        box, weights = np.array(problem.box), typical[0] / typical
        best, value, work = _search(columns, x, box, self.movable, self.sides, weights, level, step, patience, seed)
        if level >= 0 and problem.integer[level]:
            best[level] = np.round(best[level] + 0.499 * np.sign(problem.coef[0]))
        return (best if np.isfinite(value) else None), work + 100
