"""Independent components of a problem, each in a sub-solve with its own choice of methods."""

from dataclasses import replace

import numpy as np

from scip_gtri.presolve.catalogue import BOUNDS
from scip_gtri.problem.qcqp import ONE, Box, Qcqp
from scip_gtri.problem.structure import FEW_PRODUCTS, components
from scip_gtri.problem.watch import Watch
from scip_gtri.result import Status
from scip_gtri.search.choice import AUTO, first_plan
from scip_gtri.search.method import Method, Plan, Unfit
from scip_gtri.search.original import Original
from scip_gtri.search.scheduler import Scheduler
from scip_gtri.search.structure import Structure
from scip_gtri.search.verdict import GapLimits
from scip_gtri.search.view import SAFE_SHARE, View
from scip_gtri.support.arrays import Mask

_MAX_COMPONENTS = 50
"""Each gets SCIP models of its own, so more than this are left together."""
_FIRST_TURN = 1e5
"""The least work in a component's turn. Later turns double its work."""
_DOUBTS = Status.INACCURATE, Status.INFEASIBLE_OR_UNBOUNDED, Status.UNBOUNDED


def _variables_of_each(problem: Qcqp) -> list[Mask]:
    """Components too small to gain by a sub-solve stay with the first. Empty if the problem does not fall apart."""
    if len(problem.products) < 2 * FEW_PRODUCTS:
        return []
    label = components(problem)
    large = np.flatnonzero(np.bincount(label[problem.products[:, 0]]) >= FEW_PRODUCTS)
    if not 2 <= len(large) <= _MAX_COMPONENTS:
        return []
    return [~np.isin(label, large[1:]), *(label == other for other in large[1:])]


def _restricted(problem: Qcqp, variables: Mask, is_first: bool) -> Qcqp:
    """The first component gets the offset, and the rows without terms."""
    rows = problem.functions_with(variables) | (is_first & (np.diff(problem.start) == 0))
    part, number = problem.select(rows), np.append(np.cumsum(variables) - 1, ONE)
    terms = variables[part.left]
    part = part.with_terms(part.owner[terms], number[part.left[terms]], number[part.right[terms]], part.coef[terms])
    box, integer, joined = Box(*np.array(part.box)[:, variables]), part.integer[variables], part.joined[variables]
    return replace(part, box=box, integer=integer, joined=joined, offset=problem.offset * is_first)


class Components(Method):
    name = AUTO
    presolvers = BOUNDS
    races = False

    @classmethod
    def propose(cls, structure: Structure) -> Plan | Unfit:
        if not structure.context.may_drop_optima or structure.has_scip_limits:
            return Unfit()
        count = len(_variables_of_each((chain := structure.with_bounds).problem))
        return Plan(cls, chain, f"its {count} independent components are solved one by one") if count else Unfit()

    def __init__(self, plan: Plan, view: View) -> None:
        super().__init__(plan, view)
        self._masks, watch = _variables_of_each(view.problem), view.watch()
        self._solves: list[Scheduler] = []
        for variables in self._masks:
            problem = _restricted(view.problem, variables, is_first=not self._solves)
            state = view.state.sub_solve(Original(problem))
            state.gaps = GapLimits(0.0, 0.0, view.gaps.least / len(self._masks))
            state.watch = watch and Watch(problem, watch.point[variables], watch.slack)
            self._solves.append(Scheduler(state, first_plan(state.structure, AUTO), confirms=False))
        self._turn: tuple[Scheduler, float] | None = None
        """The sub-solve whose turn it is, and its work when that ends."""
        self._value = np.inf
        self._report()

    def advance(self, work: float) -> None:
        self._exchange_solutions()
        self._share_gap()
        if unfinished := [solve for solve in self._solves if solve.status is None]:
            solve = self._next(unfinished)
            solve.state.node_limit, before = solve.state.nodes + self.view.state.nodes_left, solve.work
            solve.run(work)
            self.work += solve.work - before
        self._exchange_solutions()
        self._share_gap()
        self._report()
        statuses = [solve.status for solve in self._solves]
        if Status.INFEASIBLE in statuses:
            self.status = Status.INFEASIBLE
        elif None not in statuses:
            self.status = next((status for status in _DOUBTS if status in statuses), Status.OPTIMAL)
            # A ray of one component counts only if the others have solutions.
            if self.status == Status.UNBOUNDED:
                self.status = Status.INFEASIBLE_OR_UNBOUNDED

    def rest(self) -> None:
        for solve in self._solves:
            solve.rest()

    def _next(self, unfinished: list[Scheduler]) -> Scheduler:
        """The one with the widest gap, once the last has had its turn."""
        if self._turn is None or self._turn[0].status is not None or self._turn[0].work >= self._turn[1]:
            solve = max(unfinished, key=lambda solve: (max(solve.state.value - solve.state.bound, 0.0), -solve.work))
            if self._turn is not None and self._turn[0] is not solve:
                self._turn[0].rest()
            self._turn = solve, solve.work + max(solve.work, _FIRST_TURN)
        return self._turn[0]

    def _exchange_solutions(self) -> None:
        view = self.view
        if view.state.value < self._value and (x := view.incumbent) is not None:
            for solve, variables in zip(self._solves, self._masks, strict=True):
                solve.state.offer(x[variables])
        self._value = min(self._value, view.state.value)
        if (total := sum(solve.state.value for solve in self._solves)) < self._value:
            x, self._value = np.zeros(view.problem.size), total
            for solve, variables in zip(self._solves, self._masks, strict=True):
                assert solve.state.best is not None
                x[variables] = solve.state.best.x
            view.offer(x)

    def _share_gap(self) -> None:
        """Each may keep an equal part of the gap that their sum allows. One that has kept more goes on."""
        total, gaps = abs(sum(solve.state.value for solve in self._solves)), self.view.gaps
        allowed = SAFE_SHARE * max(total * gaps.relative, gaps.absolute) / len(self._solves) if total < np.inf else 0.0
        for solve in self._solves:
            before = solve.state.gaps
            solve.state.gaps = before._replace(absolute=allowed if allowed > before.least else 0.0)
            if solve.state.gaps.absolute < before.absolute and not solve.state.is_closed:
                solve.reopen()

    def _report(self) -> None:
        leaders = [solve.state.leader for solve in self._solves]
        standing, bounds = self.view.standing, [leader.bound for leader in leaders]
        standing.method = max(self._solves, key=lambda solve: solve.work).state.leader.method
        standing.certified = all(leader.certified for leader in leaders)
        is_empty = np.inf in bounds
        self.view.report(
            np.inf if is_empty else sum(bounds),
            sum(solve.state.nodes for solve in self._solves),
            sum(solve.state.open_nodes for solve in self._solves),
            np.inf if is_empty else sum(leader.root_bound for leader in leaders),
        )
