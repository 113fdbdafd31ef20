"""Giving SCIP a cone that it would take for a nonconvex row, as |u|^2 <= t^2 in new variables with t >= 0.

It recognises a cone only if bounds choose its half. In u q + u b <= q b, a queue's delay, the row u <= b does that.
Exact but for the rounding of the eigenvectors, which is far below the row's tolerance.
"""

from dataclasses import replace
from types import ModuleType

import numpy as np

from scip_gtri.presolve.step import Context, Step
from scip_gtri.problem.qcqp import ONE, Box, Qcqp, Terms
from scip_gtri.support.loading import current_loading

_PRODUCTS = 3, 10
"""Only rows with this many products, and no square, are tried. SCIP sees the cone in most others that are one."""


def _load_cones() -> ModuleType:
    with current_loading.get()():
        from scip_gtri.problem import cones

    return cones


def rewrite(problem: Qcqp, context: Context) -> Step | None:
    count, size, mixed = problem.function_count, problem.size, (problem.right != ONE) & (problem.right != problem.left)
    owner, products = problem.owner[mixed], np.bincount(problem.owner[mixed], minlength=count)
    rows = (products >= _PRODUCTS[0]) & (products <= _PRODUCTS[1]) & (np.isinf(problem.lhs) != np.isinf(problem.rhs))
    rows &= np.bincount(problem.owner, problem.left == problem.right, count) == 0
    if not (context.may_move and rows.any()):
        return None
    # Products that form no cycle, as in pooling, have more than one negative eigenvalue or are seen by SCIP.
    factors = np.unique(np.tile(owner, 2) * size + np.append(problem.left[mixed], problem.right[mixed])) // size
    if not (rows := rows & (products >= np.bincount(factors, minlength=count))).any():
        return None
    cones = _load_cones().cones_of(problem, rows, lambda: problem.box)
    if cones is None or len(cones.starts) != rows.sum() or cones.is_rotated.any():
        return None
    matrix, added = cones.matrix[:, :size].tocoo(), np.arange(cones.matrix.shape[0])
    constant, is_axis = cones.matrix[:, [size]].toarray().ravel(), np.isin(added, cones.starts)
    box = Box(
        np.append(problem.box.lower, np.where(is_axis, 0.0, -np.inf)),
        np.append(problem.box.upper, np.full(len(added), np.inf)),
    )
    wider = replace(problem.select(~rows), box=box, integer=np.append(problem.integer, np.zeros(len(added), bool)))
    columns, tolerance = np.append(matrix.col, size + added), problem.tolerance[rows]
    cone, definitions = (
        np.cumsum(is_axis) - 1,
        Terms(columns, np.full(len(columns), ONE), np.append(matrix.data, -np.ones(len(added)))),
    )
    wider = wider.with_rows(np.append(matrix.row, added), definitions, -constant, -constant, tolerance[cone])
    squares = Terms(size + added, size + added, np.where(is_axis, -1.0, 1.0))
    wider = wider.with_rows(cone, squares, np.full(len(tolerance), -np.inf), np.zeros(len(tolerance)), tolerance)
    note = f"{len(tolerance)} rows are written as cones"
    return Step(wider, note, lambda x: x[:size], lambda x: np.append(x, matrix @ x + constant), moves=True)
