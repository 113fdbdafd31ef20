"""Choosing the method when a solve begins, and changing it when it does not pay."""

from typing import Any

import numpy as np
from pyscipopt import SCIP_EVENTTYPE, Eventhdlr

from scip_gtri.errors import InputError
from scip_gtri.plugins import suitability
from scip_gtri.plugins.base import Plugin, guarded
from scip_gtri.plugins.setups import RELAXATION_METHODS, set_up
from scip_gtri.plugins.suitability import Choice

_PATIENCE_WITH_SCIP = 1000
"""Nodes after which a small dense model is no longer left to plain SCIP."""
_STALLED_NODES = 10
_FIRST_CHECK = 100
_WIDE_ROOT_GAP = 0.25
"""As a share of how much the objective varies over the box."""


class Strategy(Plugin, Eventhdlr):
    def __init__(self) -> None:
        super().__init__()
        self.method = "scip"
        """The method in force."""
        self.root_bound: float | None = None
        """The first root's bound, if a restart has replaced that root."""
        self._on_trial = False
        self.refuses = False
        """Whether a model too large for the requested method is an error, rather than left to SCIP."""

    @guarded()
    def eventinit(self) -> None:
        session = self.session
        requested = session.parameter("gtri/method")
        self._automatic, self.root_bound = requested == "auto", None
        choice = suitability.choose(session) if self._automatic else Choice(requested, "as requested")
        if choice.method in RELAXATION_METHODS and (reason := suitability.obstacle(session)):
            if self.refuses and suitability.too_large(session.view, session.parameter):
                raise InputError(f"the model is too large for method {requested}: {reason}; use method auto or cuts")
            choice = Choice("scip", reason)
        self._adopt(choice, with_lp=choice.method not in RELAXATION_METHODS or bool(suitability.need_for_lp(session)))
        if session.owns_tree or choice.on_trial:
            self.model.catchEvent(SCIP_EVENTTYPE.NODESOLVED, self)

    def eventexit(self) -> None:
        self.session.end_solve()

    @guarded()
    def eventexec(self, event: Any) -> None:
        if self._on_trial and self.model.getNNodes() >= _PATIENCE_WITH_SCIP:
            self._on_trial = False
            if suitability.suits_sdp_after_all(self.session):
                self._restart(Choice("sdp", f"plain SCIP has not finished in {_PATIENCE_WITH_SCIP} nodes"), False)
        elif self.session.owns_tree and (reason := self._stall() or self._slow_progress()):
            method = "cuts" if self._automatic else self.method
            self._restart(Choice(method, f"with SCIP's LP from here on, because {reason}"), True)

    def _restart(self, choice: Choice, with_lp: bool) -> None:
        if self.session.scip.stopped() or self.model.getNNodesLeft() == 0:
            return
        if self.root_bound is None:
            self.root_bound = self.model.getDualboundRoot()
        self._adopt(choice, with_lp)
        self.session.borrow("presolving/maxrestarts", -1, insist=True)  # the new method needs a new tree
        self.model.restartSolve()

    def _adopt(self, choice: Choice, with_lp: bool) -> None:
        self.method, self._on_trial = choice.method, choice.on_trial
        self._at_root, self._stalled, self._check_at, self._gap = True, 0.0, _FIRST_CHECK, np.inf
        set_up(self.session, choice.method, with_lp)
        self.session.say(f"Method {choice.method}: {choice.reason}.")

    def _stall(self) -> str:
        """Whether the nodes stay open for reasons that branching on the SDP does not cure."""
        node, target = self.session.tree.current, self.session.target()
        if node is not None and node.bound >= target:
            return ""
        self._stalled = self._stalled + 1 if node is None or node.stalled else max(0.0, self._stalled - 0.5)
        return "the SDP's bound no longer improves by branching" if self._stalled >= _STALLED_NODES else ""

    def _slow_progress(self) -> str:
        model, at_root, self._at_root = self.model, self._at_root, False
        if suitability.is_very_dense(self.session.view):  # an LP would fare worse still
            return ""
        if at_root and self._automatic and model.getNRuns() == 1:
            node, best = self.session.tree.current, self.session.cutoff()
            if node is not None and np.isfinite(best) and best - node.bound > _WIDE_ROOT_GAP * node.scale:
                return "the SDP leaves a wide gap at the root"
        if model.getNNodes() < self._check_at:
            return ""
        gap, before = model.getUpperbound() - model.getLowerbound(), self._gap
        self._check_at, self._gap = 4 * self._check_at, gap
        return "the SDP's tree closes the gap too slowly" if gap > 0.7 * before else ""
