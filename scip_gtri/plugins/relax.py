"""The relaxators: a certified bound at each node of SCIP's tree."""

import math
from functools import partial
from typing import Any, ClassVar

from pyscipopt.scip import Relax

from scip_gtri.methods.qcr import Qcr
from scip_gtri.methods.sdp import Sdp
from scip_gtri.plugins.base import NAME, Plugin, Result, guarded
from scip_gtri.plugins.hosting import open_lone_run
from scip_gtri.trees.method import TreeMethod
from scip_gtri.trees.session import Session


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
    _method: ClassVar[type[TreeMethod]] = Sdp

    def attach(self) -> Session:
        session = super().attach()
        if session.installation is None:
            session.open_run = partial(open_lone_run, kind=self._method)
        return session

    @guarded()
    def relaxinit(self) -> None:
        self.begin_solve()

    def relaxexitsol(self) -> None:
        self.session.end_tree()

    def relaxexit(self) -> None:
        self.session.end_solve()

    @guarded()
    def relaxexec(self) -> Result:
        result, bound = self.session.tree.relax(self.statistics)
        if not math.isfinite(bound):
            return {"result": result}
        return {"result": result, "lowerbound": self.session.run.host.to_scip(bound)}


class QcrRelax(SdpRelax):
    """Bounds each node by the paper's convex QP (P*), built from one SDP at the root.

    Keyword arguments are the parameters under `relaxing/gtri/`, such as `backend="bundle"`.
    """

    defaults: ClassVar[dict[str, Any]] = {
        **SdpRelax.defaults,
        "desc": "certified bound from the convex reformulation (P*)",
    }
    _method = Qcr
