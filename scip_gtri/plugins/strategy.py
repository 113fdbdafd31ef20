"""Choosing the method when a solve begins, and leaving the SDP when it does not pay."""

from typing import Any

import numpy as np
from pyscipopt import SCIP_EVENTTYPE, Eventhdlr

from scip_gtri.errors import InputError
from scip_gtri.plugins.base import Plugin, guarded
from scip_gtri.plugins.session import Session
from scip_gtri.plugins.suitability import Choice, choose, implied_box, is_very_dense, need_for_lp, obstacle, too_large
from scip_gtri.scip.parameters import ABSOLUTE_GAP

_WITHOUT_LP: dict[str, Any] = {
    "lp/solvefreq": -1,
    "nlp/disable": True,
    "presolving/maxrounds": 0,
    "presolving/maxrestarts": 0,
    "estimation/restarts/restartpolicy": "n",
    "misc/usesymmetry": 0,
    "misc/allowstrongdualreds": False,
    "misc/allowweakdualreds": False,
    "conflict/enable": False,
    "constraints/nonlinear/propfreq": -1,
    "constraints/nonlinear/maxproprounds": 0,
    "nodeselection/bfs/stdpriority": 1_000_000,
    "nodeselection/bfs/maxplungedepth": 0,
    **{
        f"nlhdlr/{name}/enabled": False
        for name in ("quadratic", "convex", "concave", "soc", "bilinear", "perspective", "quotient", "signomial")
    },
    **{
        f"heuristics/{name}/freq": -1
        for name in (
            "trivial",
            "locks",
            "clique",
            "vbounds",
            "shiftandpropagate",
            "feasjump",
            "multistart",
            "subnlp",
            "oneopt",
            "alns",
            "scheduler",
        )
    },
}
_WITH_CUTS: dict[str, Any] = {
    # Presolve would merge products of binaries into sums, which hides them from the separator.
    "constraints/nonlinear/reformbinprodsfac": 1,
    "heuristics/multistart/freq": -1,
}
_OFF = {
    "relaxator": {"relaxing/gtri/freq": -1},
    "separator": {"separating/gtri/freq": -1},
    "heuristic": {"heuristics/gtri/freq": -1},
}

_STALLED_NODES = 10
_FIRST_CHECK = 100
_WIDE_ROOT_GAP = 0.25
"""As a share of how much the objective varies over the box."""


def _absolute_gap(session: Session) -> float:
    """Without an LP nothing closes a gap exactly, and no relative gap closes around an optimum of zero."""
    box, (left, right, coef) = implied_box(session.view), session.view.problem.terms(0)
    width = np.append(np.where(box.finite, box.upper - box.lower, 0.0), 1.0)
    return min(ABSOLUTE_GAP, 1e-7 * float(np.linalg.norm(coef * width[left] * width[right])))


class Strategy(Plugin, Eventhdlr):
    """Sets SCIP up for the method. It leaves alone what the user has set, and undoes its changes after the solve."""

    def __init__(self) -> None:
        super().__init__()
        self.method = "scip"
        """The method in force."""
        self.root_bound: float | None = None
        """The first root's bound, if a restart has replaced that root."""
        self.refuses = False
        """Whether a model too large for the requested method is an error, rather than left to SCIP."""

    @guarded()
    def eventinit(self) -> None:
        session = self.session
        requested = session.parameter("gtri/method")
        choice = choose(session) if requested == "auto" else Choice(requested, "as requested")
        if choice.method in ("sdp", "qcr") and (reason := obstacle(session)):
            if self.refuses and too_large(session.view, session.parameter):
                raise InputError(f"the model is too large for method {requested}: {reason}; use method auto or cuts")
            choice = Choice("scip", reason)
        self.root_bound, self._stalled, self._check_at, self._gap = None, 0.0, _FIRST_CHECK, np.inf
        self._at_root = True
        self._adopt(choice, with_lp=choice.method not in ("sdp", "qcr") or bool(need_for_lp(session)))
        if session.owns_tree:
            self.model.catchEvent(SCIP_EVENTTYPE.NODESOLVED, self)

    def eventexit(self) -> None:
        self.session.end_solve()

    @guarded()
    def eventexec(self, event: Any) -> None:
        if not self.session.owns_tree or self.session.scip.stopped() or self.model.getNNodesLeft() == 0:
            return
        automatic = self.session.parameter("gtri/method") == "auto"
        if reason := self._stall() or self._slow_progress(automatic):
            self.root_bound = self.model.getDualboundRoot()
            self.session.give_back("misc/usesymmetry")  # SCIP cannot switch it on during a solve
            self._adopt(
                Choice("cuts" if automatic else self.method, f"with SCIP's LP from here on, because {reason}"),
                with_lp=True,
            )
            self.model.restartSolve()

    def _stall(self) -> str:
        """Whether the nodes stay open for reasons that branching on the SDP does not cure."""
        node, target = self.session.tree.current, self.session.target()
        if node is not None and node.bound >= target:
            return ""
        self._stalled = self._stalled + 1 if node is None or node.stalled else max(0.0, self._stalled - 0.5)
        return "the SDP's bound no longer improves by branching" if self._stalled >= _STALLED_NODES else ""

    def _slow_progress(self, automatic: bool) -> str:
        model = self.model
        if is_very_dense(self.session.view):  # an LP would fare worse still
            return ""
        if self._at_root:
            self._at_root = False
            node, best = self.session.tree.current, self.session.cutoff()
            if automatic and node is not None and np.isfinite(best) and best - node.bound > _WIDE_ROOT_GAP * node.scale:
                return "the SDP leaves a wide gap at the root"
        if model.getNNodes() < self._check_at:
            return ""
        gap, before = model.getUpperbound() - model.getLowerbound(), self._gap
        self._check_at, self._gap = 4 * self._check_at, gap
        return "the SDP's tree closes the gap too slowly" if gap > 0.7 * before else ""

    def _adopt(self, choice: Choice, with_lp: bool) -> None:
        session, self.method = self.session, choice.method
        session.uses_relaxation, session.owns_tree = choice.method in ("sdp", "qcr"), not with_lp
        if session.uses_relaxation:
            session.method = choice.method
            changes = _OFF["separator"] | ({} if with_lp else _WITHOUT_LP)
        elif choice.method == "cuts":
            changes = _OFF["relaxator"] | _WITH_CUTS
        else:
            changes = _OFF["relaxator"] | _OFF["separator"] | _OFF["heuristic"]
        if not with_lp:
            changes["limits/absgap"] = _absolute_gap(session)
        for name, value in changes.items():
            session.borrow(name, value)
        if self.model.getParam("presolving/maxrounds") == 0:
            session.borrow("misc/usesymmetry", 0)  # SCIP 10 can crash looking for symmetry without presolve
        # Dual reductions and our own cannot both be trusted to keep an optimum.
        session.owns_tree = session.owns_tree and all(
            self.model.getParam(name) == _WITHOUT_LP[name]
            for name in ("lp/solvefreq", "presolving/maxrounds", "misc/usesymmetry")
        )
        session.say(f"Method {choice.method}: {choice.reason}.")
