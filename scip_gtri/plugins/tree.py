"""The relaxation of SCIP's current node, computed once for whichever plugin asks first."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from scip_gtri.errors import BackendError
from scip_gtri.plugins.suitability import implied_box, obstacle
from scip_gtri.problem.intervals import cap_epigraph_variables, fill_missing_bounds
from scip_gtri.problem.qcqp import Box
from scip_gtri.relaxation.configure import Configuration, warm_up
from scip_gtri.relaxation.node import Incumbent, NodeBound
from scip_gtri.relaxation.sdp import Iterate
from scip_gtri.relaxation.store import WarmStarts
from scip_gtri.threads import single_threaded

if TYPE_CHECKING:
    from scip_gtri.plugins.session import Session

_MAX_FAILURES = 20
"""After this many failures in a row the back end is not asked again."""


class TreeBounds:
    def __init__(self, session: Session) -> None:
        self.session, self.view = session, session.view
        self.obstacle = obstacle(session)
        self.current: NodeBound | None = None
        self._node = -1
        self._failures = 0
        self.forget_nodes()
        problem = self.view.problem if self.obstacle else replace(self.view.problem, box=implied_box(self.view))
        configuration = Configuration(problem, session.parameter)
        with session.scip.clock_paused():
            self.bounder = configuration.bounder(session.method, session.scip.stopped)
            if not self.obstacle:
                warm_up(session.method == "qcr" or configuration["backend"] != "admm")
        if self.obstacle:
            session.say(f"The SDP bound is not used: {self.obstacle}.")
            return
        if solvers := configuration.describe(session.method):
            session.say(solvers)
        if self.view.foreign:
            session.say(f"Left out of the bound and enforced by SCIP: {self.view.foreign} constraints.")

    @property
    def work(self) -> float:
        return self.bounder.work

    def forget_nodes(self) -> None:
        self.warm_starts = WarmStarts(self.session.parameter("relaxing/gtri/memory") * 1e6)
        self.current, self._node = None, -1

    def is_new_node(self) -> bool:
        return bool(self.session.model.getCurrentNode().getNumber() != self._node)

    def bound(self) -> NodeBound | None:
        """The current node's bound, or None if there is none to be had."""
        if self.is_new_node():
            node = self.session.model.getCurrentNode()
            self._node, self.current = node.getNumber(), None
            if not self.obstacle and self._failures < _MAX_FAILURES and (box := self._box()) is not None:
                parent = node.getParent()
                with single_threaded():
                    self.current = self._compute(box, None if parent is None else parent.getNumber())
        return self.current

    def _box(self) -> Box | None:
        problem = self.bounder.problem
        box = self.view.local_box()
        if box.finite.all():
            return box
        # SCIP's own bounds stand where it has them: they may be wider than ours by its tolerance.
        implied = problem.box
        lower = np.where(np.isinf(box.lower), np.minimum(implied.lower, box.upper), box.lower)
        box = Box(lower, np.where(np.isinf(box.upper), np.maximum(implied.upper, lower), box.upper))
        box = cap_epigraph_variables(problem, fill_missing_bounds(problem, box))
        if (
            missing := ~box.finite & (problem.in_objective | problem.quadratic)
        ).any() and self.session.model.getDepth() == 0:
            self.session.say(f"No finite bounds on {self.view.names(missing)}: rows that hold them are left to SCIP.")
        return None if (problem.in_objective & ~box.finite).any() else box

    def _incumbent(self) -> Incumbent:
        return Incumbent(self.session.cutoff(), self.session.target())

    def _search(self, iterate: Iterate) -> Incumbent:
        if self.session.search is not None:
            self.session.search(iterate)
        return self._incumbent()

    def _compute(self, box: Box, parent: int | None) -> NodeBound | None:
        inheritance = None if parent is None else self.warm_starts.take(parent)
        try:
            result = self.bounder.bound(box, inheritance, self._incumbent(), self._search)
        except (BackendError, np.linalg.LinAlgError) as error:
            self._failures += 1
            self.session.say(f"The back end failed ({error}); such nodes keep their parent's bound.")
            return None
        self._failures = 0
        if result.inheritance is not None and result.bound < self.session.target():
            self.warm_starts.put(self._node, result.inheritance)
        return result
