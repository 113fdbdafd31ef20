"""Giving each semicontinuous variable a binary z, with the rows lower * z <= x <= upper * z.

Exact. It needs finite bounds, and adds to the problem what only SCIP's model held before.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from scip_gtri.presolve.step import Context, Step
from scip_gtri.problem.constraints import Semicontinuous
from scip_gtri.problem.intervals import derived_box
from scip_gtri.problem.qcqp import ONE, Box, Qcqp, Terms
from scip_gtri.support.arrays import Floats
from scip_gtri.support.tolerances import FEASTOL


def with_binaries(constraints: Sequence[Semicontinuous], problem: Qcqp, context: Context) -> Step | None:
    size, count, box = problem.size, len(constraints), derived_box(problem)
    x = np.array([constraint.variable for constraint in constraints], int)
    lower = np.maximum([constraint.lower for constraint in constraints], box.lower[x])
    upper = np.minimum([constraint.upper for constraint in constraints], box.upper[x])
    # A variable that an earlier step has taken out no longer answers to its constraint.
    if not count or not np.isfinite([lower, upper]).all() or not problem.box.free[x].all():
        return None
    extended = replace(
        problem,
        box=Box(np.append(problem.box.lower, np.zeros(count)), np.append(problem.box.upper, lower <= upper)),
        integer=np.append(problem.integer, np.ones(count, bool)),
    )
    rows, z, none = np.arange(2 * count), size + np.arange(count), np.full(count, np.inf)
    terms = Terms(
        np.concatenate([x, x, z, z]), np.full(4 * count, ONE), np.concatenate([np.ones(2 * count), -lower, -upper])
    )
    sides = np.append(np.zeros(count), -none), np.append(none, np.zeros(count))
    tolerance = np.tile(FEASTOL * np.minimum(np.minimum(np.abs(lower), np.abs(upper)), 1.0), 2)

    def postsolve(point: Floats) -> Floats:
        original = point[:size].copy()
        original[x] = np.where(point[z] > 0.5, np.clip(point[x], lower, upper), 0.0)
        return original

    def forward(point: Floats) -> Floats:
        return np.append(point, 2 * np.abs(point[x]) > np.minimum(np.abs(lower), np.abs(upper)))

    with_rows = extended.with_rows(np.tile(rows, 2), terms, *sides, tolerance)
    return Step(with_rows, "semicontinuous variables get binaries", postsolve, forward, moves=True)
