"""Tabu search over assignments: two items trade places (after Taillard's robust tabu search)."""

import numpy as np

from scip_gtri.heuristics.columns import hessian_of, keep
from scip_gtri.heuristics.exchange import MAX_SIZE, apply, gain_of
from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.support.arrays import Floats, Ints
from scip_gtri.support.jit import kernel


@kernel
def _search(
    grid: Ints, hessian: Floats, gradient: Floats, x: Floats, place: Ints, patience: int, seed: int
) -> tuple[Floats, int]:
    count, members, steps = len(grid), np.empty(4, np.int64), np.array([-1.0, -1.0, 1.0, 1.0])
    banned, best, value, best_value, last, turn = np.zeros(len(x), np.int64), x.copy(), 0.0, 0.0, 0, 0
    while turn < last + patience and turn < 10 * patience:
        turn += 1
        first, second, most = -1, -1, -np.inf
        for a in range(count):
            for b in range(a):
                members[0], members[1] = grid[a, place[a]], grid[b, place[b]]
                members[2], members[3] = grid[a, place[b]], grid[b, place[a]]
                gain = gain_of(hessian, gradient, members, steps)
                if gain > most and (
                    min(banned[members[2]], banned[members[3]]) < turn or value - gain < best_value - 1e-9
                ):
                    first, second, most = a, b, gain
        if first < 0:
            continue
        members[0], members[1] = grid[first, place[first]], grid[second, place[second]]
        members[2], members[3] = grid[first, place[second]], grid[second, place[first]]
        apply(hessian, gradient, x, members, steps)
        place[first], place[second], value = place[second], place[first], value - most
        for k in range(2):
            seed = (seed * 1103515245 + 12345) & 0x7FFFFFFF
            banned[members[k]] = turn + count // 2 + (seed >> 8) % (count + 1)
        if value < best_value - 1e-9:
            keep(x, best)
            best_value, last = value, turn
    return best, turn


def grid_of(problem: Qcqp) -> Ints | None:
    """The variables by item and place, if they are a square assignment and the rows say nothing else."""
    count, first = (problem.function_count - 1) // 2, problem.start[1]
    variables = problem.left[first:]
    if count < 3 or len(variables) != 2 * count**2 or problem.size > MAX_SIZE or not problem.is_linear[1:].all():
        return None
    ones = (problem.coef[first:] == problem.rhs[problem.owner[first:]]).all() and (problem.lhs == problem.rhs)[1:].all()
    if not (ones and (np.diff(problem.start)[1:] == count).all() and problem.binary[variables].all()):
        return None
    lines = variables.reshape(2 * count, count)
    crosses = np.isin(lines, lines[0]).sum(axis=1) == 1
    column = np.full(problem.size, -1)
    column[lines[crosses]] = np.arange(crosses.sum())[:, None]
    items = lines[~crosses]
    if len(items) != count or not (np.sort(column[items], axis=1) == np.arange(count)).all():
        return None
    grid = np.take_along_axis(items, column[items].argsort(axis=1), axis=1).astype(np.int64)
    return grid if len(np.unique(grid)) == count**2 == problem.box.free.sum() else None


class Permutations:
    def __init__(self, problem: Qcqp, grid: Ints) -> None:
        self.problem, self.grid, self.hessian = problem, grid, hessian_of(problem)

    def run(self, start: Floats, patience: int, seed: int) -> tuple[Floats | None, float]:
        """The best assignment that is met from the greedy rounding of `start`, and the work."""
        grid, count = self.grid, len(self.grid)
        wanted, place = start[grid], np.empty(count, np.int64)
        for _ in range(count):
            item, spot = divmod(int(wanted.argmax()), count)
            place[item], wanted[item], wanted[:, spot] = spot, -np.inf, -np.inf
        x = self.problem.box.lower.copy()
        x[grid[np.arange(count), place]] = 1.0
        best, turns = _search(grid, self.hessian, self.problem.gradient(x), x, place, patience, seed)
        return best, 200 + 0.02 * turns * count**2
