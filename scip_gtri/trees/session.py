"""What the plugins of one model share: its parameters, and the run that is under way."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any

import pyscipopt

from scip_gtri.problem.problem import Problem
from scip_gtri.relaxation.sdp import Guide
from scip_gtri.result import Statistics
from scip_gtri.scip.extraction import NOT_QUADRATIC, extract
from scip_gtri.scip.quiet import libraries_quiet
from scip_gtri.scip.settings import Parameters
from scip_gtri.support.arrays import Floats
from scip_gtri.trees.run import Relaxation, Run
from scip_gtri.trees.setups import restrain
from scip_gtri.trees.tree import Tree

if TYPE_CHECKING:
    from scip_gtri.trees.local_search import LocalSearching
    from scip_gtri.trees.portfolio_search import PortfolioSearching

_SESSIONS: weakref.WeakValueDictionary[int, Session] = weakref.WeakValueDictionary()


def _load_local_search() -> type[LocalSearching]:
    from scip_gtri.trees.local_search import LocalSearching

    return LocalSearching


def _load_portfolio() -> type[PortfolioSearching]:
    from scip_gtri.trees.portfolio_search import PortfolioSearching

    return PortfolioSearching


class Session:
    """Lives as long as a plugin holds it. Whatever points into the transformed problem is dropped with that."""

    def __init__(self, model: pyscipopt.Model) -> None:
        self.model, self.parameters = model, Parameters(model)
        self.scip = self.parameters.scip
        self.is_ours = False
        """Whether we have made the model for a method to fill."""
        self.may_resume_at_root = True
        self.error: BaseException | None = None
        """The first exception that a callback raised."""
        self.raises_errors = False
        """Whether the caller of `optimize` will raise `error`; if not, the callback must fail aloud."""
        self.installation: Any = None
        """What `install` returned, if it has been called. Without it the plugins run beside SCIP's LP."""
        self.open_run: Callable[[Session], None] | None = None
        """Begins a run when the user's own call of `optimize` needs one."""
        self.default_relaxation: Relaxation | None = None
        """For the plugins that need one, if the method has none."""
        self.active: Run | None = None
        self.on_check_in: Callable[[], None] = lambda: None
        """Called between nodes and between LPs, where the search may pause."""
        self.hosting: Any = None
        """What connects a user's model to the scheduler."""
        self.local_search: LocalSearching | PortfolioSearching | None = None
        self.starts: list[Floats] = []
        """The points that SCIP has checked before presolve, as it does with those that the user has added."""
        self._problem: Problem | None = None
        self._tree: Tree | None = None

    @staticmethod
    def of(model: pyscipopt.Model) -> Session:
        session = _SESSIONS.get(id(model))
        if session is None:
            session = _SESSIONS[id(model)] = Session(model)
        return session

    @property
    def problem(self) -> Problem:
        """The user's model, as it stood when the solve began."""
        if self._problem is None:
            self._problem = extract(self.model, self.parameters.off_the_clock)
        return self._problem

    def loading(self) -> AbstractContextManager[None]:
        return self.active.loading() if self.active else self.parameters.off_the_clock()

    def begin_solve(self) -> None:
        """The problem is being transformed."""
        others = self.problem.others if not self.is_ours and self.parameters("misc/usesymmetry") else ()
        restrain(self.parameters, all(other.name != NOT_QUADRATIC for other in others), self.may_resume_at_root)

    @property
    def run(self) -> Run:
        if self.active is None and self.open_run is not None:
            self.open_run(self)
        assert self.active is not None
        return self.active

    @property
    def tree(self) -> Tree:
        run = self.run
        return self.tree_with(run.relaxation or self.default_relaxation)

    def tree_with(self, relaxation: Relaxation | None) -> Tree:
        assert relaxation is not None
        if self._tree is None or self._tree.plan is not self.run.plan or self._tree.relaxation is not relaxation:
            self._tree = Tree(self.run, relaxation, self._search_near)
        return self._tree

    def warm_start(self, node: int, parent: int) -> object:
        return None if self._tree is None else self._tree.warm_start(node, parent)

    def _search_near(self, guide: Guide) -> None:
        if self.local_search is not None:
            self.local_search.from_relaxation(guide)

    def start_local_search(
        self, heuristic: pyscipopt.Heur, statistics: Statistics
    ) -> LocalSearching | PortfolioSearching:
        with self.run.loading():
            kind = _load_portfolio() if self.run.has_portfolio else _load_local_search()
        self.local_search = kind(self.run, heuristic, statistics)
        return self.local_search

    def begin_tree(self) -> None:
        run, user = self.run, self.parameters.users_value
        has_dual_reductions = user("misc/allowstrongdualreds") or user("misc/allowweakdualreds")
        run.host.note_constraints(not (run.plan.uses_lp and has_dual_reductions))

    def end_tree(self) -> None:
        """SCIP has dropped its tree, for good or for a restart."""
        if self._tree is not None:
            self._tree.forget_nodes()

    def end_solve(self) -> None:
        """SCIP has dropped the transformed problem, and the user may change the model."""
        self.active = self.local_search = self._problem = self._tree = None
        self.on_check_in, self.starts = lambda: None, []
        self.parameters.give_back()

    def leave_signals_to_the_main_thread(self) -> None:
        """SCIP saves and restores the handler of Ctrl-C, so solves that overlap would leave its own in place."""
        if threading.current_thread() is not threading.main_thread():
            self.parameters.prefer("misc/catchctrlc", False)

    def optimize(self, run: Callable[[], None]) -> None:
        """Call `run`, which solves the model, and raise what a callback raised meanwhile."""
        before, self.raises_errors, self.error = self.raises_errors, True, None
        self.leave_signals_to_the_main_thread()
        try:
            with libraries_quiet() if self.scip.is_quiet else nullcontext():
                run()
        finally:
            self.raises_errors = before
        if self.error is not None:
            raise self.error
