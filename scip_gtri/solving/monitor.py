"""What is looked at as a run goes on: progress to report, rays, and rows that were added behind our back."""

import numpy as np

from scip_gtri.arrays import Floats
from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.result import Progress, Status
from scip_gtri.solving.run import Run
from scip_gtri.solving.verdict import Point

_INTERVAL = 0.02
"""Seconds between two reports, unless the incumbent has changed."""
_FIRST_RAY_CHECK = 100


def _has_loose_products(problem: Qcqp) -> bool:
    return bool((problem.quadratic & ~problem.box.finite).any())


class Monitor:
    def __init__(self, run: Run) -> None:
        self.run, self.model = run, run.host.model
        self.seeks_rays = run.may_be_unbounded and _has_loose_products(run.subject.folded.problem)
        problem = run.problem
        self._by_lp = bool((problem.quadratic & problem.in_objective & ~problem.box.finite).any())
        """Whether SCIP cannot bound the objective itself, so that an LP is worth its time even at first."""
        self._best: Point | None = None
        self._bound = -np.inf
        self._reported, self._ray_check_at, self._solutions, self._constraints = -_INTERVAL, _FIRST_RAY_CHECK, 0, -1

    def report(self, improved: bool) -> None:
        run, now = self.run, self.run.host.scip.seconds
        if run.hooks.progress is None or not (improved or (run.host.is_solving and now >= self._reported + _INTERVAL)):
            return
        self._reported = now
        self._best = run.incumbent() if improved or self._best is None else self._best
        best = np.inf if self._best is None else self._best.value
        if run.host.is_solving:
            # While SCIP puts back a node that a limit has cut short, its bound leaves that node out.
            self._bound = self._bound if run.host.scip.stopped() else run.lower_bound
            run.hooks.progress(Progress.of(now, run.nodes, self.model.getNNodesLeft(), self._bound, best))
        elif run.is_large and run.parent is None:  # its first bound may be long in coming
            run.hooks.progress(Progress.of(now, 0, 0, -np.inf, best))

    def look_for_ray(self, improved: bool) -> None:
        """SCIP would branch forever, or call a huge value optimal. Looks at the 1st, 2nd, 4th, ... incumbent."""
        run = self.run
        self._solutions += improved
        due = self._solutions.bit_count() == 1 if improved else run.nodes >= self._ray_check_at
        self._ray_check_at *= 4 if due and not improved else 1
        if not (due and self.seeks_rays) or run.ending is not None:
            return
        wanted = self._solutions == 1 and self._by_lp if improved else run.lower_bound == -np.inf
        if self.model.getNSols():
            start: Floats | None = run.original_point(self.model.getBestSol())
        else:
            start = run.subject.checked(np.zeros(run.subject.qcqp.size), repair=True)
        if start is not None and run.subject.is_unbounded_from(
            start, stopped=run.host.scip.stopped if wanted else None
        ):
            run.say("The model is unbounded along a ray, so the solve is stopped.")
            run.end(Status.UNBOUNDED)

    def look_for_rows(self) -> None:
        """Our bounds stay valid with more rows, but only SCIP can enforce them."""
        run = self.run
        if (run.plan.alone or run.plan.apart) and not run.host.ours and self.model.getNConss() != self._constraints:
            self._constraints = self.model.getNConss()
            if run.host.added_constraints():
                run.fall_back("sdp", "beside SCIP's LP from here on, because rows were added during the solve")
