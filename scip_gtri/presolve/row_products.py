"""Products of linear rows with variables (Sherali and Adams' RLT), where the model has most of their terms already.

If proportions add up to 1 and each is multiplied by a flow, those products add up to the flow. The model's points
know that, but McCormick's relaxation does not.

Exact: a new row gets the old one's tolerance times the largest value of its factor, and the rounding of its terms.
"""

import numpy as np

from scip_gtri.presolve.step import Context, Step
from scip_gtri.problem.qcqp import ONE, Qcqp, Terms
from scip_gtri.support.arrays import EPSILON, Ints
from scip_gtri.support.sparse import Sparse, csr_array, lines_of
from scip_gtri.support.tolerances import FAR

_MISSING = 1
"""A new row brings at most this many products that the model lacks."""
_GROWTH = 3
"""The new rows have at most this many times the terms of the problem."""


def _pattern(rows: Ints, columns: Ints, shape: tuple[int, int]) -> Sparse:
    return 1.0 * (csr_array((np.ones(len(rows)), (rows, columns)), shape=shape) > 0)


def multiply(problem: Qcqp, context: Context) -> Step | None:
    (lower, upper), size, curved = problem.box, problem.size, problem.right != ONE
    usable = problem.box.free & (problem.box.extent < FAR)
    rows = problem.is_linear & ~problem.functions_with(~usable) & (np.arange(problem.function_count) > 0)
    if not rows.any() or not curved.any():
        return None
    ends, held = np.array([problem.left[curved], problem.right[curved]]), rows[problem.owner]
    graph = _pattern(ends.ravel(), ends[::-1].ravel(), (size, size))
    known = (_pattern(problem.owner[held], problem.left[held], (len(rows), size)) @ graph).tocoo()
    lengths = np.diff(problem.start)[known.row]
    chosen = np.flatnonzero((known.data >= 2) & (lengths - known.data <= _MISSING) & usable[known.col])
    chosen = chosen[np.argsort((lengths - known.data)[chosen], kind="stable")]
    row, factor = known.row[chosen], known.col[chosen]

    # Each new row is sign * (side - row) * (x - end) >= 0. An equality needs no end.
    is_equal, parts = problem.lhs[row] == problem.rhs[row], []
    parts.append((row, factor, np.where(is_equal, problem.rhs[row], np.inf), 0.0 * row, 0.0 * row))
    for side, way in ((problem.rhs, 1.0), (problem.lhs, -1.0)):
        for end, turn in ((lower, 1.0), (upper, -1.0)):
            parts.append((row, factor, np.where(is_equal, np.inf, side[row]), end[factor], 0.0 * row + way * turn))
    row, factor, side, end, sign = (np.column_stack(part).ravel() for part in zip(*parts, strict=True))
    kept = np.isfinite(side)
    kept &= np.cumsum(kept * np.diff(problem.start)[row] * (1 + (end != 0))) <= _GROWTH * len(problem.coef)
    if not kept.any():
        return None
    row, factor, side, end, sign = (part[kept] for part in (row, factor, side, end, sign))
    line, variable, coef = lines_of(csr_array((problem.coef, problem.left, problem.start), (len(rows), size)), row)
    terms = Terms(
        np.concatenate([variable, variable, factor]),
        np.concatenate([factor[line], np.full(len(line) + len(row), ONE)]),
        np.concatenate([-coef, coef * end[line], side]),
    )
    extent = np.where(usable, problem.box.extent, 0.0)
    tolerance = problem.tolerance[row] + 4 * EPSILON * (problem.magnitudes(extent)[row] + np.abs(side))
    extended = problem.with_rows(
        np.concatenate([line, line, np.arange(len(row))]),
        terms,
        np.where(sign < 0, -np.inf, side * end),
        np.where(sign > 0, np.inf, side * end),
        tolerance * (extent[factor] + np.abs(end)),
    )
    return Step(extended, f"{len(row)} products of rows with variables are added", adds_only=True)
