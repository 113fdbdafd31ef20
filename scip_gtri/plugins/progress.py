"""Reporting a running solve."""

from collections.abc import Callable
from typing import Any

from pyscipopt import SCIP_EVENTTYPE, SCIP_STAGE, Eventhdlr

from scip_gtri.plugins.base import Plugin, guarded
from scip_gtri.result import Progress, finite, relative_gap

_INTERVAL = 0.02
"""Seconds between two reports, unless the incumbent has changed."""


class Reporter(Plugin, Eventhdlr):
    def __init__(self) -> None:
        super().__init__()
        self.listener: Callable[[Progress], None] | None = None

    def eventinit(self) -> None:
        self._last = -_INTERVAL
        if self.listener is not None:
            self.model.catchEvent(
                SCIP_EVENTTYPE.NODESOLVED | SCIP_EVENTTYPE.BESTSOLFOUND | SCIP_EVENTTYPE.DUALBOUNDIMPROVED, self
            )

    @guarded()
    def eventexec(self, event: Any) -> None:
        model, now = self.model, self.model.getSolvingTime()
        improved = event.getType() == SCIP_EVENTTYPE.BESTSOLFOUND
        if (
            self.listener is None
            or model.getStage() != SCIP_STAGE.SOLVING
            or not (improved or now >= self._last + _INTERVAL)
        ):
            return
        self._last = now
        incumbent = finite(model.getSolObjVal(model.getBestSol())) if model.getNSols() else None
        bound = finite(model.getDualbound())
        self.listener(
            Progress(
                now, model.getNTotalNodes(), model.getNNodesLeft(), bound, incumbent, relative_gap(incumbent, bound)
            )
        )
