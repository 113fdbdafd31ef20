"""Solutions on their way between a SCIP model and the search state. Each is judged in the original problem."""

import numpy as np
import pyscipopt

from scip_gtri.problem.feasibility import excess, snapped
from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.problem.repair import repaired
from scip_gtri.problem.stationary import is_clean
from scip_gtri.scip.host import Host
from scip_gtri.search.method import Plan
from scip_gtri.search.polish import clean
from scip_gtri.search.verdict import Point
from scip_gtri.search.view import View
from scip_gtri.support.arrays import Floats
from scip_gtri.support.tolerances import ABSOLUTE_GAP, DEFAULT_GAP, PADDING

_REPAIRED_SOLUTIONS = 3
"""How many of SCIP's best solutions are repaired, if the original problem rejects them."""


class Solutions:
    def __init__(self, host: Host, view: View, holds_presolved: bool, trusts_us: bool) -> None:
        """The host `holds_presolved` or the original problem. If it `trusts_us`, it does not check our points again."""
        self.host, self.view, self.state, self.original = host, view, view.state, view.state.original
        self.holds_presolved, self._trusts_us = holds_presolved, trusts_us
        self.best: Point | None = None
        """The best of the points that we have given the host; it may have a better one."""
        self._repaired: list[Floats] = []
        self._is_offering = False
        self._is_complete = self.original.is_pure or host.ours
        """Whether the host has no constraint beyond those that the original problem checks."""
        self._published = np.inf
        self._seen: Point | None = None

    @property
    def held_problem(self) -> Qcqp:
        return self.view.problem if self.holds_presolved else self.original.qcqp

    def _value(self, x: Floats) -> float:
        """Of a point of the original problem, as the host counts."""
        return self.view.from_user(self.original.value(x))

    def original_point(self, solution: pyscipopt.scip.Solution | None) -> Floats:
        x = self.host.values(solution)
        return self.view.chain.postsolve(snapped(self.view.problem, x)) if self.holds_presolved else x

    # To the host

    def offer(self, x: Floats, heuristic: pyscipopt.Heur | None = None) -> bool:
        """Submit a point of the presolved problem; return whether it is the host's new incumbent."""
        return self.offer_original(self.view.chain.postsolve(x), heuristic)

    def offer_original(self, x: Floats, heuristic: pyscipopt.Heur | None = None) -> bool:
        host, checked = self.host, self.original.checked(x, repair=True)
        if checked is None or not (self.state.admits(checked) if host.ours else host.satisfies_added(checked)):
            return False
        if not host.ours and self.original.is_pure and self.original.value(checked) < self.state.value:
            checked = self._cleaned(checked)
        point = Point(checked, self.original.value(checked))
        if not abs(value := self.view.from_user(point.value)) < host.scip.infinity:
            return False
        held, self._is_offering = self.view.chain.forward(checked) if self.holds_presolved else checked, True
        try:
            kept = host.offer(held, value, heuristic, self._trusts_us)
        finally:
            self._is_offering = False
        if not kept or (self.best is not None and point.value >= self.best.value):
            return False
        self.best = point
        self._publish(point)
        return True

    def _cleaned(self, x: Floats) -> Floats:
        """A user's model keeps whichever solution is best, so it could not be given a polished one at the end."""
        if is_clean(self.original.qcqp, x):
            return x
        point, value = clean(self.original, x), self.original.value(x)
        costs_little = self.original.value(point) - value <= 0.1 * self.state.gaps.allowed(value)
        return point if costs_little and self.host.satisfies_added(point) else x

    def fetch(self, at_the_end: bool = False) -> None:
        """Give the host the points that we have repaired for it, and what other methods have found.

        At the end it also gets a solution of its own whose true value is better than it thinks.
        """
        while self._repaired:
            self.offer_original(self._repaired.pop())
        if (best := self.state.best) is None:
            return
        if best is not self._seen or (at_the_end and self.view.from_user(best.value) < self.host.upper_bound):
            self._seen = best
            self.offer_original(best.x)

    # To the state

    def _publish(self, point: Point) -> bool:
        is_new = (not self.host.ours or self.state.admits(point.x)) and self.state.add(point)
        self._seen = point if is_new else self._seen
        return is_new

    def publish(self, thorough: bool = False) -> bool:
        """Pass the host's incumbent on if it has changed; return whether it is the solve's best."""
        if self._is_offering or not (thorough or self.host.upper_bound < self._published):
            return False
        self._published = self.host.upper_bound
        return (point := self._incumbent(thorough)) is not None and self._publish(point)

    def _incumbent(self, thorough: bool) -> Point | None:
        """The best solution that the original model accepts. Presolve's tolerances can spoil SCIP's best."""
        model, original = self.host.model, self.original
        found = [Point(x, original.value(x)) for x in self._repaired] + ([self.best] if self.best else [])
        for rank, solution in enumerate(model.getSols()):
            least = min((point.value for point in found), default=np.inf)
            if self.host.value(solution) >= self.view.from_user(least - PADDING):
                break
            x = self.original_point(solution)
            point = original.checked(x, rank < _REPAIRED_SOLUTIONS, thorough and rank == 0)
            if self._is_complete:
                found += [] if point is None else [Point(point, original.value(point))]
            elif point is not None and not original.is_open and self._passes_scip(point):
                found.append(Point(point, original.value(point)))
            elif model.checkSol(solution, printreason=False, original=True):
                found.append(Point(x, self.host.value(solution)))
            elif rank < _REPAIRED_SOLUTIONS and not original.is_open:
                # Another constraint may hold an epigraph variable away from its row, so it is moved like any other.
                point = repaired(original.qcqp, x, thorough and rank == 0)
                found += [Point(point, original.value(point))] if point is not None and self._passes_scip(point) else []
        return min(found, key=lambda point: point.value, default=None)

    # Judging

    def stands(self, solution: pyscipopt.scip.Solution | None) -> bool:
        """Whether a point of SCIP's, or the LP's, is about as good in the user's model as SCIP takes it to be."""
        original, x, claimed = self.original, self.original_point(solution), self.host.value(solution)
        share = 0.1 * max(self.state.gaps.relative, DEFAULT_GAP)
        worst = claimed + share * abs(claimed) + self.view.from_user(2 * ABSOLUTE_GAP)
        if (point := original.checked(x)) is not None and (self._value(point) <= worst or not self._is_complete):
            return True
        if self._is_complete and (point := original.checked(x, repair=True)) is not None:
            self._repaired.append(point)
            return solution is None and self._value(point) <= worst
        return False

    def accepts(self, solution: pyscipopt.scip.Solution, plan: Plan) -> bool:
        """Whether SCIP may keep a solution of its own. One that leans on the tolerance is repaired instead."""
        host, known = self.host, len(self._repaired)
        searches = host.is_solving or (plan.precise and host.model.getStage() == pyscipopt.SCIP_STAGE.PRESOLVING)
        if self._is_offering or not (host.rows_aside or (searches and host.value(solution) < host.upper_bound)):
            return True
        if self.stands(solution):
            return True
        if len(self._repaired) > known or not plan.uses_lp:
            return False
        # A more thorough repair may still save it, unless rounding is what breaks a row.
        problem, x = self.held_problem, host.values(solution)
        broken = excess(problem, snapped(problem, x)) > 0
        continuous = problem.functions_with(~problem.integer & problem.box.free)
        return self.original.is_open or not (broken & ~(continuous & (excess(problem, x) > 0))).any()

    def admits(self, x: Floats) -> bool:
        """Whether a checked point also meets the constraints that only the host knows."""
        return (self.original.is_pure or self._passes_scip(x)) and self.host.satisfies_added(x)

    def _passes_scip(self, x: Floats) -> bool:
        model, solution = self.host.model, self.host.solution(x, 0.0)
        try:
            return bool(model.checkSol(solution, printreason=False, original=True))
        finally:
            model.freeSol(solution)
