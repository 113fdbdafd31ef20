"""Ending a solve that is unbounded along a product, where SCIP would branch forever or call a huge value optimal."""

from typing import Any

import numpy as np
from pyscipopt import SCIP_EVENTTYPE, Eventhdlr

from scip_gtri.plugins.base import Plugin, guarded
from scip_gtri.problem.rays import has_improving_ray
from scip_gtri.scip.variables import values_of

_FIRST_CHECK = 100


class RayCheck(Plugin, Eventhdlr):
    """SCIP has no way to be told that a problem is unbounded, so only `solve` switches this on."""

    enabled = False
    unbounded = False

    @guarded()
    def eventinit(self) -> None:
        self.unbounded, self._check_at, self._solutions = False, _FIRST_CHECK, 0
        if self.enabled and self._possible():
            self.model.catchEvent(SCIP_EVENTTYPE.NODESOLVED | SCIP_EVENTTYPE.BESTSOLFOUND, self)

    @guarded()
    def eventexec(self, event: Any) -> None:
        """Check at the 1st, 2nd, 4th, ... incumbent, and at ever rarer nodes."""
        if event.getType() == SCIP_EVENTTYPE.BESTSOLFOUND:
            self._solutions += 1
            due = self._solutions.bit_count() == 1
        elif due := self.model.getNTotalNodes() >= self._check_at:
            self._check_at *= 4
        if due and self.check():
            self.model.interruptSolve()

    def _possible(self) -> bool:
        part = self.session.view.quadratic_part
        return bool((part.quadratic & ~part.box.finite).any())

    def check(self) -> bool:
        model, view = self.model, self.session.view
        if self.unbounded or model.getNSols() == 0 or not self._possible() or view.foreign or view.is_open:
            return self.unbounded
        if view.folded.is_exact and model.checkSol(best := model.getBestSol(), printreason=False, original=True):
            x = values_of(model, best)
            self.unbounded = has_improving_ray(view.problem, np.where(view.folded.is_helper, 0.0, x))
        return self.unbounded
