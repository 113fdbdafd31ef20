"""Rounding the integers of a mixed point one at a time, with propagation, so that the rows can still hold."""

import numpy as np

from scip_gtri.problem.qcqp import Box, Qcqp
from scip_gtri.relaxation.dense.propagation import Propagator
from scip_gtri.support.arrays import Floats

_MAX_INTEGERS = 1000
"""Diving is used only on problems with at most this many unfixed integer variables."""


class Diving:
    def __init__(self, problem: Qcqp) -> None:
        self.problem, self.propagator = problem, Propagator(problem)
        self.integers = np.flatnonzero(problem.integer & problem.box.free)

    @staticmethod
    def suits(problem: Qcqp) -> bool:
        return 0 < int((problem.integer & problem.box.free).sum()) <= _MAX_INTEGERS

    def run(self, start: Floats, threshold: float) -> tuple[Box | None, float]:
        """A box with all integers fixed, and the work. Fractions above `threshold` round up, the largest first."""
        box, work = self.problem.box, 0.0
        for variable in self.integers[
            np.argsort(-(start - box.clip(np.zeros(len(start))))[self.integers], kind="stable")
        ]:
            if not box.free[variable]:
                continue
            lower, upper = box.lower[variable], box.upper[variable]
            wanted = min(max(np.ceil(start[variable] - threshold), lower), upper)
            for value in (wanted, wanted - 1, wanted + 1):
                trial = Box(box.lower.copy(), box.upper.copy())
                trial.lower[variable] = trial.upper[variable] = value
                work += 20 + 0.05 * self.propagator.terms
                if (
                    lower <= value <= upper
                    and ((trial := self.propagator.run(trial, np.inf)).lower <= trial.upper).all()
                ):
                    box = trial
                    break
            else:
                return None, work
        return box, work
