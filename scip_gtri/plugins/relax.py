"""The relaxators: a certified bound at each node of SCIP's tree."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from pyscipopt import SCIP_RESULT
from pyscipopt.scip import Relax

from scip_gtri.plugins.base import NAME, Plugin, Result, guarded
from scip_gtri.plugins.session import Session

if TYPE_CHECKING:
    from scip_gtri.problem.qcqp import Box


class SdpRelax(Plugin, Relax):
    """Bounds each node by the Shor+RLT+Triangle relaxation of its local box.

    Keyword arguments are the parameters under `relaxing/gtri/`, such as `backend="clarabel"`.
    """

    section = "relaxing"
    defaults: ClassVar[dict[str, Any]] = {
        "name": NAME,
        "desc": "certified Shor+RLT+Triangle bound",
        "priority": 10000,
        "freq": 1,
    }
    _method: ClassVar[str] = "sdp"

    def attach(self) -> Session:
        session = super().attach()
        session.method = self._method
        return session

    def relaxinit(self) -> None:
        self.begin_solve()

    def relaxexitsol(self) -> None:
        self.session.end_run()

    def relaxexit(self) -> None:
        self.session.end_solve()

    @guarded()
    def relaxexec(self) -> Result | None:
        tree, view = self.session.tree, self.session.view
        fresh = tree.is_new_node()
        node = tree.bound()
        if node is None:
            return None
        result = SCIP_RESULT.SUCCESS
        if fresh:
            self.statistics.calls += 1
            self.statistics.iterations = tree.bounder.iterations
            self.statistics.cuts = node.cuts
            result = SCIP_RESULT.CUTOFF if node.bound >= self.session.cutoff() else self._shrink(node.box)
            self.statistics.cutoffs += result == SCIP_RESULT.CUTOFF
        if not np.isfinite(node.bound):
            return {"result": result}
        return {"result": result, "lowerbound": view.to_scip(node.bound)}

    def _shrink(self, box: Box) -> int:
        view, before = self.session.view, self.statistics.reductions
        local, quadratic = view.local_box(), view.problem.quadratic
        for upper, bounds, tighter in (
            (False, box.lower, box.lower > local.lower),
            (True, box.upper, box.upper < local.upper),
        ):
            for variable in np.flatnonzero(tighter & quadratic):
                self.statistics.reductions += 1
                if not self.session.scip.tighten(view.transformed[variable], bounds[variable], upper):
                    return int(SCIP_RESULT.CUTOFF)
        return int(SCIP_RESULT.REDUCEDDOM if self.statistics.reductions > before else SCIP_RESULT.SUCCESS)


class QcrRelax(SdpRelax):
    """Bounds each node by the paper's convex QP (P*), built from one SDP at the root.

    Keyword arguments are the parameters under `relaxing/gtri/`, such as `backend="bundle"`.
    """

    defaults: ClassVar[dict[str, Any]] = {
        **SdpRelax.defaults,
        "desc": "certified bound from the convex reformulation (P*)",
    }
    _method = "qcr"
