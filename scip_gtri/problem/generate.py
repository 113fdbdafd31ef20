"""Seeded random instances in the style of the two public benchmarks."""

import numpy as np

from scip_gtri.problem.qcqp import Box, Qcqp, Row, Terms
from scip_gtri.support.arrays import Floats


def _unit_box(size: int) -> Box:
    return Box(np.zeros(size), np.ones(size))


def unitbox(size: int, rows: int, density: float, seed: int) -> Qcqp:
    """Bilinear objective and `<=` rows that share one pattern of products. The origin is feasible."""
    random = np.random.default_rng(seed)
    pattern = np.tril(random.random((size, size)) < density, -1)

    def function() -> Terms:
        return Terms.dense(
            pattern * random.integers(-200, 201, (size, size)) / 100, random.integers(-100, 101, size) / 100
        )

    return Qcqp.build(
        function(), [Row(function(), -np.inf, random.integers(0, 10_001) / 100) for _ in range(rows)], _unit_box(size)
    )


def boxqp(size: int, density: float, seed: int) -> Qcqp:
    """x'Qx/2 + c'x on the unit box, with integers from -50 to 50 in Q and c."""
    random = np.random.default_rng(seed)
    lower = np.tril(random.integers(-50, 51, (size, size)) * (random.random((size, size)) < density))
    halved: Floats = lower - 0.5 * np.diag(lower.diagonal())
    return Qcqp.build(Terms.dense(halved, random.integers(-50, 51, size).astype(float)), [], _unit_box(size))


def on_random_box(problem: Qcqp, seed: int) -> Qcqp:
    """The same problem, with the same optimum, after shifting each variable and rescaling it by 0.1 to 10."""
    random = np.random.default_rng(seed)
    scale = 10 ** random.uniform(-1, 1, problem.size)
    return problem.rescaled(random.uniform(-3, 3, problem.size) * scale, scale)
