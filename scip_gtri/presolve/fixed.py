"""A fixed variable becomes a constant, which may leave a product linear or a row short.

It pays for the rounding of the constants.
"""

from dataclasses import replace

import numpy as np

from scip_gtri.presolve.step import Context, Step, eliminating
from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.support.arrays import EPSILON


def remove(problem: Qcqp, context: Context) -> Step | None:
    gone = ~problem.box.free & (problem.in_rows | problem.in_objective)
    if not gone.any():
        return None
    values = np.where(gone, problem.box.lower, 0.0)
    rounding = (gone.sum() + 4) * EPSILON * problem.magnitudes(values)
    constant = replace(problem.substituted(values, 1.0 * ~gone), tolerance=problem.tolerance + rounding)
    return eliminating(constant, gone, "", lambda x: np.where(gone, values, x))
