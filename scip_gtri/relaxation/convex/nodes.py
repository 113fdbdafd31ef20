"""The continuous relaxation of a box, with its certificate, by the solver that suits it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from scip_gtri.problem.qcqp import Box
from scip_gtri.relaxation.bounder import Incumbent
from scip_gtri.relaxation.convex.certificate import Certified, Certifier
from scip_gtri.relaxation.convex.form import ConvexForm
from scip_gtri.relaxation.convex.solvers import ActiveSet, Answer, Claim, by_clarabel, solve
from scip_gtri.relaxation.convex.switches import perspective, switches_of, with_larger_diagonal
from scip_gtri.support.arrays import Floats, Mask

_MAX_ACTIVE_SET = 300, 200_000
"""DAQP, which is dense, takes a QP with at most this many variables, and entries in its rows."""
_LEAST_ENTERING = 12
"""Switches are kept off until their reduced cost asks for them. Then at least this many enter in a round."""
_FEW_SWITCHES = 30
"""With no more open switches than this, all enter at once."""
_NEGLIGIBLE_SHARE = 0.03
"""No more switches enter once they could lower the bound by only this share of the gap."""
_NODE_ACCURACY = 1e-8
"""What Clarabel is asked for at first. A node whose certificate falls short is solved again."""


class Relaxed(NamedTuple):
    bound: float
    """Infinite if the box holds no solution."""
    x: Floats | None = None
    certified: Certified | None = None


class NodeSolver:
    def __init__(self, form: ConvexForm, stopped: Callable[[], bool]) -> None:
        self.switches = switches_of(form)
        self.form, self.stopped, self.work = with_larger_diagonal(form, self.switches), stopped, 0.0
        self.certifier, size = Certifier(self.form, self.switches), form.problem.size
        self._extended, self._with_cone = perspective(self.form, self.switches)
        self._tolerance = form.problem.tolerance[form.functions]
        self.rests_on_tolerance = False
        is_small = size <= _MAX_ACTIVE_SET[0] and size * len(form.conic.lhs) <= _MAX_ACTIVE_SET[1]
        # With a singular Hessian DAQP takes proximal steps, which cost a hundred times as much.
        is_fixed = ~form.problem.box.free
        is_definite = ((form.curvature != 0) & ~form.is_flat | is_fixed).all()
        suits = is_small and is_definite and not len(self._extended.cones.starts)
        self._active_set = ActiveSet(form.conic, is_fixed - 2 * np.minimum(form.curvature, 0.0)) if suits else None

    @property
    def has_perspective(self) -> bool:
        return len(self._with_cone) > 0

    def propagated(self, box: Box) -> Box:
        """With what switches and their variables say of each other. It may be empty."""
        return self.switches.narrowed(box, *self.switches.states(box)) if len(self.switches.binaries) else box

    def _by_clarabel(self, box: Box, origin: Floats | None = None, widens: bool = False) -> Answer:
        size, switches = self.form.problem.size, self.switches
        solver = by_clarabel if origin is not None or widens else partial(by_clarabel, accuracy=_NODE_ACCURACY)
        if not self.has_perspective or not box.free[switches.binaries].any():
            return solve(self.form.conic, box, solver, self.stopped, self._tolerance, origin, widens)
        x = switches.variables[self._with_cone]
        reach = np.where((box.lower[x] == 0) & (box.upper[x] == 0), 0.0, np.inf)
        extended = Box(np.append(box.lower, -reach), np.append(box.upper, reach))
        origin = None if origin is None else np.append(origin, np.zeros(len(x)))
        answer = solve(self._extended, extended, solver, self.stopped, self._tolerance, origin, widens)
        return answer._replace(x=answer.x[:size])

    def _certify(self, answer: Answer, box: Box, incumbent: Incumbent) -> Relaxed:
        self.work += answer.work + self.certifier.work
        if answer.claim == Claim.INFEASIBLE:
            found = self.certifier.emptiness(answer.multipliers, box)
            relaxed = Relaxed(np.inf if found.bound > 0 else -np.inf, None, found)
        elif answer.claim == Claim.SOLVED:
            found = self.certifier.bound(answer.x, answer.multipliers, box, incumbent.allowance, _enough(incumbent))
            relaxed = Relaxed(found.bound, answer.x, found)
        else:
            return Relaxed(-np.inf)
        self.rests_on_tolerance |= found.rests_on_tolerance
        return relaxed

    def solve(self, box: Box, incumbent: Incumbent, likely: Mask | None = None) -> Relaxed:
        """`likely` are the switches that are expected to be on, at least in part. The box must be propagated."""
        if self._active_set and (first := self._certify(self._active_set.solve(box), box, incumbent)).bound > -np.inf:
            return first
        switches = self.switches
        is_open = box.free[switches.binaries]
        waiting = (
            is_open & (is_open.sum() > _FEW_SWITCHES) & self.has_perspective & (True if likely is None else ~likely)
        )
        while True:
            inner = box
            if waiting.any():
                may_be_off, may_be_on = switches.states(box)
                inner = switches.narrowed(box, may_be_off, may_be_on & ~waiting)
            relaxed = self._certify(answer := self._by_clarabel(inner), box, incumbent)
            if not waiting.any() or relaxed.bound >= incumbent.target or self.stopped():
                break
            found = relaxed.certified
            gain = np.where(waiting, 1.0 if found is None else np.maximum(found.off - found.on, 0.0), 0.0)
            negligible = _NEGLIGIBLE_SHARE * min(incumbent.target - relaxed.bound, 0.01 * abs(relaxed.bound))
            if relaxed.x is not None and np.isfinite(relaxed.bound) and gain.sum() <= negligible:
                break
            entering = np.argsort(-gain, kind="stable")[: max(_LEAST_ENTERING, int((is_open & ~waiting).sum()) // 2)]
            waiting[entering[gain[entering] > 0] if gain.any() else slice(None)] = False
        if relaxed.bound == -np.inf and not self.stopped():
            again = self._by_clarabel(box, relaxed.x, widens=answer.claim == Claim.INFEASIBLE)
            return self._certify(again, box, incumbent)
        return relaxed

    def refined(self, box: Box, incumbent: Incumbent, relaxed: Relaxed) -> Relaxed:
        """Solved again with all the accuracy there is, for a node that should close and has not."""
        again = self._certify(self._by_clarabel(box, relaxed.x), box, incumbent)
        return again if again.bound > relaxed.bound and again.x is not None else relaxed


def _enough(incumbent: Incumbent) -> float:
    """What a bound may lose without harm."""
    return max(0.1 * incumbent.allowance.relative * abs(incumbent.cutoff), 1e-8) if incumbent.cutoff < np.inf else 1e-8
