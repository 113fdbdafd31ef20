"""Solutions of a convex problem with integers: by diving, and by swapping which switches are on."""

from collections.abc import Callable

import numpy as np

from scip_gtri.problem.qcqp import Box
from scip_gtri.relaxation.bounder import Incumbent
from scip_gtri.relaxation.convex.nodes import NodeSolver, Relaxed
from scip_gtri.relaxation.splits import with_range
from scip_gtri.support.arrays import Floats, Mask
from scip_gtri.support.tolerances import FEASTOL

_DIVING_SHARE = 0.25
"""The share of the fractional integers that a dive rounds at once, until that fails."""
_SWAPS = 60
"""The most swaps that are tried from one solution."""
_SWAP_CANDIDATES = 15
"""Swaps are formed among this many of the switches that are off."""


class Incumbents:
    def __init__(self, solver: NodeSolver, offer: Callable[[Floats], Incumbent]) -> None:
        self.solver, self.problem, self.switches, self.offer = solver, solver.form.problem, solver.switches, offer
        self._seen: set[bytes] = set()

    def fractional(self, x: Floats) -> Mask:
        return self.problem.integer & (np.abs(x - np.round(x)) > FEASTOL)

    def likely(self, x: Floats) -> Mask:
        """The switches that are on at a point, at least in part."""
        return np.abs(x[self.switches.binaries] - self.switches.on) < 1 - 1e-4

    def _solve(self, box: Box, incumbent: Incumbent, near: Floats) -> Relaxed:
        box = self.solver.propagated(box)
        return (
            self.solver.solve(box, incumbent, self.likely(near)) if (box.lower <= box.upper).all() else Relaxed(np.inf)
        )

    def complete(self, x: Floats, incumbent: Incumbent) -> tuple[Relaxed, Incumbent]:
        """Offer the best point whose integers are those of `x`, rounded."""
        integer, box = self.problem.integer, self.problem.box
        fixed = box.clip(np.round(x)) + 0.0
        if (key := fixed[integer].tobytes()) in self._seen:
            return Relaxed(np.inf), incumbent
        self._seen.add(key)
        relaxed = self._solve(Box(*np.where(integer, fixed, box)), incumbent, x)
        return relaxed, self.offer(
            relaxed.x
        ) if relaxed.x is not None and relaxed.bound < incumbent.cutoff else incumbent

    def dive(self, box: Box, relaxed: Relaxed, incumbent: Incumbent, until: float) -> Incumbent:
        """Round a few integers and solve again, until the solver's work reaches `until`. One wrong step is undone."""
        share, is_switch = _DIVING_SHARE, np.isin(np.arange(self.problem.size), self.switches.binaries)
        on = np.bincount(self.switches.binaries, self.switches.on, self.problem.size)
        while relaxed.x is not None and relaxed.bound < incumbent.cutoff and not self.solver.stopped():
            x = relaxed.x
            if not len(open_ := np.flatnonzero(self.fractional(x))) or self.solver.work > until:
                return self.improve(x, incumbent, until)
            # Most switches are nearly off, so it is the ones nearest to on that decide a solution.
            values = np.where(is_switch, on, np.round(x))
            chosen = open_[np.argsort(np.abs(values - x)[open_], kind="stable")[: max(int(share * len(open_)), 1)]]
            rounded = Box(box.lower.copy(), box.upper.copy())
            rounded.lower[chosen] = rounded.upper[chosen] = values[chosen]
            found = self._solve(rounded, incumbent, x)
            if found.x is None or found.bound >= incumbent.cutoff:
                if len(chosen) > 1:
                    share = 0.0
                    continue
                k = int(chosen[0])
                if is_switch[k] and found.x is None:  # there is no room for another, so the rest may all be off
                    completed, incumbent = self.complete(np.where(self.fractional(x) & is_switch, 1 - on, x), incumbent)
                    if completed.x is not None:
                        return self._swap(completed, incumbent, until)
                ends = (box.lower[k], np.floor(x[k])) if values[k] > x[k] else (np.ceil(x[k]), box.upper[k])
                found = self._solve(rounded := with_range(box, k, *ends), incumbent, x)
            box, relaxed = rounded, found
        return incumbent

    def improve(self, x: Floats, incumbent: Incumbent, until: float) -> Incumbent:
        """Complete a point, then turn switches on and off while that pays."""
        return self._swap(*self.complete(x, incumbent), until)

    def _swap(self, current: Relaxed, incumbent: Incumbent, until: float) -> Incumbent:
        while len(self.switches.binaries) and current.x is not None and np.isfinite(current.bound):
            for moved in self._neighbours(current):
                if self.solver.work > until or self.solver.stopped():
                    return incumbent
                found, incumbent = self.complete(moved, incumbent._replace(target=np.inf))
                if found.x is not None and -np.inf < found.bound < current.bound - FEASTOL * abs(current.bound):
                    current = found
                    break
            else:
                break
        return incumbent

    def _neighbours(self, current: Relaxed) -> list[Floats]:
        """The points with one switch turned or two swapped that the multipliers leave hope for, the best first."""
        assert current.x is not None and current.certified is not None
        switches, x = self.switches, current.x
        off, on = self.solver.certifier.switch_values(current.certified.separable, self.problem.box)
        is_on = x[switches.binaries] == switches.on
        change = np.append(np.where(is_on, off - on, on - off), 0.0)
        entering = np.flatnonzero(~is_on)[np.argsort(change[:-1][~is_on], kind="stable")[:_SWAP_CANDIDATES]]
        first, second = (
            part.ravel() for part in np.meshgrid(np.append(np.flatnonzero(is_on), -1), np.append(entering, -1))
        )
        total, found = change[first] + change[second], []
        for k in np.argsort(total, kind="stable")[: min(int((total < 0).sum()), _SWAPS)].tolist():
            turned = switches.binaries[[place for place in (first[k], second[k]) if place >= 0]]
            found.append(moved := x.copy())
            moved[turned] = 1 - moved[turned]
        return found
