"""Looking for a ray while SCIP searches, since it would branch forever, or call a huge value optimal."""

import numpy as np

from scip_gtri.result import Status
from scip_gtri.support.arrays import Floats
from scip_gtri.trees.run import Run

_FIRST_LOOK = 100
"""The node after which a ray is sought even without a new incumbent; then again at four times as many."""


class RayMonitor:
    def __init__(self, run: Run) -> None:
        self.run, self.model = run, run.host.model
        reduced, problem = run.original.reduced.problem, run.problem
        self.is_needed = run.may_be_unbounded and bool((reduced.quadratic & ~reduced.box.finite).any())
        self._by_lp = bool((problem.quadratic & problem.in_objective & ~problem.box.finite).any())
        """Whether SCIP cannot bound the objective itself, so that an LP is worth its time even at first."""
        self._look_at, self._solutions = _FIRST_LOOK, 0

    def look(self, improved: bool) -> None:
        """At the 1st, 2nd, 4th, ... incumbent."""
        run, original = self.run, self.run.original
        self._solutions += improved
        due = self._solutions.bit_count() == 1 if improved else run.nodes >= self._look_at
        self._look_at *= 4 if due and not improved else 1
        if not (due and self.is_needed) or run.ending is not None:
            return
        by_lp = self._solutions == 1 and self._by_lp if improved else max(run.bound, run.view.floor) == -np.inf
        if self.model.getNSols():
            start: Floats | None = run.solutions.original_point(self.model.getBestSol())
        else:
            start = original.checked(np.zeros(original.qcqp.size), repair=True)
        if start is not None and original.is_unbounded_from(start, stopped=run.host.scip.stopped if by_lp else None):
            run.say("The model is unbounded along a ray, so the solve is stopped.")
            run.end(Status.UNBOUNDED)
