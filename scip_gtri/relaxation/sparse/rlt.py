"""McCormick's LP, and bound tightening against the incumbent (OBBT).

Each factor is minimised and maximised over the LP's points that beat the incumbent. A smaller box has tighter
envelopes, so this is repeated for as long as it pays. Every new bound passes the certificate.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from scip_gtri.problem.linear_program import Simplex
from scip_gtri.problem.narrowing import BOUND_TIGHTENING, SPLIT
from scip_gtri.problem.qcqp import ONE, Box, Qcqp
from scip_gtri.relaxation.bounder import Incumbent, NodeBound, Search, Setting
from scip_gtri.relaxation.sdp import Allowance
from scip_gtri.relaxation.sparse.certificate import certify
from scip_gtri.relaxation.sparse.lifting import Duals, Lifted, lift
from scip_gtri.relaxation.sparse.node import Cuts, Solved, SparseBounder
from scip_gtri.relaxation.sparse.pattern import Pattern
from scip_gtri.relaxation.splits import Split
from scip_gtri.support.arrays import EPSILON, Floats, Ints
from scip_gtri.support.sparse import Entries

_TANGENTS = np.arange(1, 9) / 8
"""Where a square gets its tangents, on the range [0, 1]."""
_TIGHTENING_WORK, _TIGHTENED = 4e5, 24
"""Tightening at a node ends after this much work, and below the root after this many of the most promising factors."""
_WORTH_AGAIN = 0.1
"""A box is solved again instead of split if its factors have lost this share of their ranges, weighted by errors."""
_NARROWEST = 1e-3
"""Tightening leaves at least this share of a range, since the LP's numbers on a sliver mean little."""


def _pairs(problem: Qcqp) -> list[Ints]:
    usable = problem.quadratic & problem.box.free & problem.box.finite
    edges = problem.products[usable[problem.products].all(axis=1)]
    return [*edges[:, ::-1], *np.flatnonzero(usable)[:, None]]


def _envelopes(problem: Qcqp, pattern: Pattern) -> tuple[csr_array, Floats, Floats]:
    """McCormick's rows on the unit box, but for the bound 0. A square has several tangents."""
    i, j = pattern.first, pattern.second
    squares = np.flatnonzero((i == j) & np.isin(i, problem.left[problem.left == problem.right]))
    mixed, inner = np.flatnonzero((i != j) & (j != ONE)), np.repeat(squares, len(_TANGENTS))
    at, zeros, ones = np.tile(_TANGENTS, len(squares)), np.zeros(len(mixed)), np.ones(len(mixed))
    # Each row is sign * (t_i - a)(t_j - b) >= 0.
    entry = np.concatenate([mixed, mixed, mixed, squares, inner])
    a = np.concatenate([zeros, ones, ones, 0 * squares, at])
    b = np.concatenate([ones, zeros, ones, 0 * squares + 1, at])
    sign, lines = np.where(a == b, 1.0, -1.0), np.tile(np.arange(len(a)), 3)
    columns = np.concatenate([entry, i[entry] + 1, j[entry] + 1])
    matrix = csr_array((np.concatenate([sign, -sign * b, -sign * a]), (lines, columns)), (len(a), len(pattern)))
    matrix.eliminate_zeros()
    return matrix, -sign * a * b, np.full(len(a), np.inf)


class RltBounder(SparseBounder):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting, _pairs(setting.problem))
        self.simplex, self._envelopes = Simplex(setting.stopped), _envelopes(self.problem, self.pattern)
        self._own_work, self._has_split = 0.0, False

    def _load(self, lifted: Lifted) -> Floats:
        """Return the rows' units, of which the first is the objective's.

        The rows get their tolerance here, or else a small box would have huge multipliers that cannot pay for it.
        """
        matrix, slack, count = lifted.matrix, 1.01 * lifted.tolerance + 2 * lifted.rounding, len(lifted.lower)
        line = np.repeat(np.arange(count), np.diff(matrix.indptr))
        units = np.sqrt(np.bincount(line, matrix.data**2, count))
        sides = np.where(units == 0, [[-np.inf], [np.inf]], [lifted.lower - slack, lifted.upper + slack])
        units, ones = np.where(units == 0, 1.0, units), np.ones(len(self.pattern))
        rows = Entries.of(matrix)._replace(data=matrix.data / units[line])
        self.simplex.load(rows, sides[0] / units, sides[1] / units, Box(0 * ones, ones), lifted.objective / units[0])
        self._own_work += 1500 + 0.2 * matrix.nnz
        return units

    def _solve(self, box: Box, allowance: Allowance) -> Solved:
        units = self._load(lifted := lift(self.problem, box, self.pattern, 0.0).with_rows(*self._envelopes))
        found, moments = self.simplex.solve(), np.zeros(len(self.pattern))
        if found is None:
            duals = Duals(self.simplex.ray() / units, [], is_ray=True)
        else:
            duals, moments = Duals(found.multipliers * units[0] / units, [], is_ray=False), found.x
        moments[0] = 1.0
        self.iterations += 1
        return Solved(self.pattern, lifted, duals, moments, certify(lifted, duals, allowance))

    def _tightened(self, box: Box, solved: Solved, cutoff: float, count: int) -> Box | None:
        lifted, errors, size = solved.lifted, solved.errors(), self.problem.size
        room = cutoff - lifted.offset + 4 * EPSILON * (abs(cutoff) + abs(lifted.offset))
        units = self._load(lifted := replace(lifted, upper=np.append(room, lifted.upper[1:]), offset=0.0))
        ends, until = np.array([np.zeros(size), np.ones(size)]), self.simplex.work + _TIGHTENING_WORK
        is_open = (self.problem.quadratic & box.free & self.problem.box.finite) & np.ones((2, 1), bool)
        is_open &= np.abs(ends - solved.moments[1 : size + 1]) > 0.02
        order = np.argsort(-errors, kind="stable")[:count]
        for k, end in ((k, end) for k in order.tolist() for end in (0, 1) if is_open[end, k]):
            sign = 1.0 - 2 * end
            self.simplex.change_cost(cost := sign * (np.arange(len(self.pattern)) == k + 1))
            if (found := self.simplex.solve(until - self.simplex.work)) is None:
                break
            self._own_work += 300 + 0.05 * lifted.matrix.nnz
            # A bound that some LP's point has reached cannot move.
            is_open &= np.abs(ends - found.x[1 : size + 1]) > 0.02
            if found.value > 0.005 - end:
                least = certify(
                    replace(lifted, objective=cost), Duals(found.multipliers / units, [], False), Allowance()
                )
                ends[end, k] = np.clip(sign * (least - _NARROWEST), 0.0, 1.0)
        padding = 4 * EPSILON * (np.abs(lifted.center) + lifted.radius) * [[-1.0], [1.0]]
        moved = np.where(ends == [[0], [1]], box, lifted.center + lifted.radius * ends + padding)
        smaller = self.gate.narrow(box, Box(*moved), BOUND_TIGHTENING, cutoff)
        return smaller and self._propagated(smaller, cutoff)

    def _bound(
        self, box: Box, parent: Cuts | None, incumbent: Incumbent, search: Search | None
    ) -> tuple[NodeBound, Incumbent]:
        solved = self._solve(box, incumbent.allowance)
        is_open = solved.bound < incumbent.target and not solved.duals.is_ray
        if parent is None and self.on_rise is not None:
            self.on_rise(solved.bound, None)
        if is_open and search is not None:
            incumbent = search(solved)
        left = box if solved.bound < incumbent.cutoff else None
        if left is not None and self.reduces and is_open and solved.bound < incumbent.target:
            left = self._tightened(left, solved, incumbent.cutoff, _TIGHTENED if self._has_split else self.problem.size)
        self.work = self.simplex.work + self._own_work
        if left is None:
            return NodeBound(max(solved.bound, incumbent.cutoff), box), incumbent
        node, errors = self._open_node(left, solved, solved.bound, np.empty(0, np.int64)), solved.errors()
        lost = 1 - np.divide(np.ptp(left, axis=0), np.ptp(box, axis=0), out=1 + 0 * errors, where=box.free & box.finite)
        if errors @ lost > _WORTH_AGAIN * errors.sum():
            return replace(node, split=Split(0, (left,), SPLIT, 0.0, 0.0)), incumbent
        self._has_split = True
        return node, incumbent
