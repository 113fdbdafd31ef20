"""What the plugins of one model share."""

from __future__ import annotations

import logging
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pyscipopt

from scip_gtri.scip.capi import Scip
from scip_gtri.scip.parameters import add_parameters, checked
from scip_gtri.scip.view import ModelView

if TYPE_CHECKING:
    from scip_gtri.installation import Installation
    from scip_gtri.plugins.tree import TreeBounds
    from scip_gtri.relaxation.sdp import Iterate

log = logging.getLogger("scip_gtri")

_INTERRUPTIBLE = (pyscipopt.SCIP_STAGE.PRESOLVING, pyscipopt.SCIP_STAGE.SOLVING)
_SESSIONS: weakref.WeakValueDictionary[int, Session] = weakref.WeakValueDictionary()


class Session:
    """Lives as long as a plugin holds it. Whatever points into the transformed problem is dropped with that."""

    def __init__(self, model: pyscipopt.Model) -> None:
        self.model, self.scip = model, Scip(model)
        add_parameters(model)
        self.error: BaseException | None = None
        """The first exception that a callback raised."""
        self.raises_errors = False
        """Whether the caller of `optimize` will raise `error`; if not, the callback must fail aloud."""
        self.search: Callable[[Iterate], object] | None = None
        """Set by the heuristic: looks for solutions near a relaxation's."""
        self.method = "sdp"
        """Which relaxation bounds the nodes: sdp or qcr."""
        self.uses_relaxation = True
        self.owns_tree = False
        """Whether SCIP runs without LPs and presolve, so that our bounds and splits are all there is."""
        self.installation: Installation | None = None
        self._running = model
        self._view: ModelView | None = None
        self._tree: TreeBounds | None = None
        self._borrowed: dict[str, object] = {}
        self._said: set[str] = set()

    @staticmethod
    def of(model: pyscipopt.Model) -> Session:
        session = _SESSIONS.get(id(model))
        if session is None:
            session = _SESSIONS[id(model)] = Session(model)
        return session

    @property
    def view(self) -> ModelView:
        if self._view is None:
            self._view = ModelView(self.model)
        return self._view

    @property
    def tree(self) -> TreeBounds:
        if self._tree is None:
            with self.scip.clock_paused():
                from scip_gtri.plugins.tree import TreeBounds

            self._tree = TreeBounds(self)
        return self._tree

    @property
    def bounding_work(self) -> float:
        return self._tree.work if self._tree else 0.0

    def end_run(self) -> None:
        """SCIP has dropped its tree, for good or for a restart."""
        if self._tree is not None:
            self._tree.forget_nodes()

    def end_solve(self) -> None:
        """SCIP has dropped the transformed problem, and the user may change the model."""
        self._view = self._tree = None
        self._said.clear()
        self.give_back()

    def borrow(self, name: str, value: object, insist: bool = False) -> None:
        """Set one of SCIP's parameters for this solve. Unless we insist, what the user has set stays."""
        if insist or self.scip.is_default(name):
            self._borrowed.setdefault(name, self.model.getParam(name))
            pyscipopt.Model.setParam(self.model, name, value)

    def give_back(self, *kept: str) -> None:
        """Restore the borrowed parameters, but for those named."""
        for name in [name for name in self._borrowed if name not in kept]:
            pyscipopt.Model.setParam(self.model, name, self._borrowed.pop(name))

    def parameter(self, name: str) -> Any:
        # A stock model takes any text for a string parameter, so values are checked as they are read.
        return checked(name, self.model.getParam(name))

    def say(self, message: str) -> None:
        """Log a message, once in a solve."""
        if message not in self._said:
            self._said.add(message)
            log.info("%s", message)
            self.scip.say(message)

    def cutoff(self) -> float:
        """Values of the minimised objective above this are of no interest."""
        return self.view.from_scip(self.model.getCutoffbound())

    def target(self) -> float:
        """The bound at which SCIP's gap limits are met."""
        best = self.view.from_scip(self.model.getUpperbound())
        if not np.isfinite(best):
            return self.cutoff()
        gap = self.model.getParam("limits/gap")
        allowed = max(abs(best) * gap / (1 + gap if best > 0 else 1), self.model.getParam("limits/absgap"))
        return float(min(best - 0.999 * allowed, self.cutoff()))

    def run_aside(self, model: pyscipopt.Model) -> None:
        """Solve another model on this one's behalf, within reach of `interrupt`."""
        self._running = model
        try:
            model.optimizeNogil()
        finally:
            self._running = self.model

    def interrupt(self) -> None:
        """Stop the solve soon. Safe from another thread."""
        model = self._running
        if model.getStage() in _INTERRUPTIBLE:
            model.interruptSolve()
            Scip(model).interrupt_lp()

    def optimize(self, run: Callable[[], None]) -> None:
        """Call `run`, which solves the model, and raise what a callback raised meanwhile."""
        before, self.raises_errors, self.error = self.raises_errors, True, None
        try:
            run()
        finally:
            self.raises_errors = before
        if self.error is not None:
            raise self.error
