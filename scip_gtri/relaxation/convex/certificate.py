"""From any point and any multipliers to a bound on a convex problem.

With multipliers of the right signs, and those of cones inside their cones, the Lagrangian L is at most the objective
at every feasible point. With r its gradient at the point p, and D a diagonal that leaves the Hessian PSD,

    L(x) >= L(p) + sum of (r_j d_j + D_j d_j^2),  where d = x - p.

That sum is separable. So it is minimised exactly: over each range, over the integral values of an integer, and over
the two states of a switch, which gives the perspective's bound. A negative D pays for rounded data.

A variable without a bound or curvature gives no bound unless its r_j is zero, which floating point never achieves.
Only there does the bound rest on a tolerance: if r_j is negligible, that variable is taken to stay within reach of p.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from scip_gtri.problem.qcqp import Box
from scip_gtri.relaxation.convex.form import ConvexForm
from scip_gtri.relaxation.convex.switches import Switches
from scip_gtri.relaxation.sdp import Allowance
from scip_gtri.support.arrays import EPSILON, Floats, Mask
from scip_gtri.support.sparse import lines_of
from scip_gtri.support.tolerances import DUAL_NOISE, DUAL_RESIDUAL, PADDING, REACH, SAFETY, SINGULAR

_SPARSE_POINT = 6
"""If at most one in this many entries of a point is not zero, only their rows of the Hessian are read."""


class Separable(NamedTuple):
    """The functions `slope * d + curvature * d^2 - error * |d|` of each variable's distance d from the point."""

    point: Floats
    slope: Floats
    error: Floats
    curvature: Floats
    integer: Mask

    def at(self, x: Floats | float) -> Floats:
        d = x - self.point
        rate = self.slope * np.sign(d) - self.error + np.where(self.curvature != 0, self.curvature * np.abs(d), 0.0)
        return np.where(rate != 0, rate * np.abs(d), 0.0)

    def least(self, box: Box) -> Floats:
        convex = self.curvature > 0
        vertex = box.clip(
            self.point - (self.slope + np.sign(self.slope) * self.error) / (2 * np.where(convex, self.curvature, 1.0))
        )
        vertex = np.where(self.integer, np.round(vertex), vertex)
        inside = self.at(vertex) - self.error * (self.integer + self.error / np.where(convex, self.curvature, 1.0))
        return np.where(convex, inside, np.minimum(self.at(box.lower), self.at(box.upper)))

    def part(self, chosen: Floats) -> Separable:
        return Separable(*(field[chosen] for field in self))

    def below(self, level: Floats, box: Box) -> Box:
        """A box that holds the points of `box` at which each function is at most its level."""
        convex = self.curvature > 0
        curvature = np.where(convex, self.curvature, 1.0)
        ends = []
        for sign, near, far in ((-1, box.upper, box.lower), (1, box.lower, box.upper)):
            rate = sign * self.slope - self.error
            root = np.sqrt(np.maximum(rate**2 + 4 * curvature * level, 0.0))
            reach = np.where(rate > 0, 2 * level / (root + rate), (root - rate) / (2 * curvature))
            # A concave function lies above its chord, which starts at the near end.
            chord = np.where(
                np.isfinite(far),
                (self.at(far) - self.at(near)) / np.abs(far - near),
                np.where(self.curvature < 0, 0, rate),
            )
            rises = ~convex & (chord > 0) & np.isfinite(near)
            by_chord = near + sign * (1 + SAFETY) * (level - self.at(near)) / chord
            by_root = self.point + sign * np.maximum(reach, 0.0) * (1 + SAFETY)
            ends.append(np.where(convex, by_root, np.where(rises, by_chord, far)))
        return Box(*ends)


class Certified(NamedTuple):
    bound: float
    rests_on_tolerance: bool
    separable: Separable
    box: Box
    """Where the separable functions were minimised."""
    least: Floats
    """Of each, but zero for the variables of switches."""
    off: Floats
    on: Floats
    """The least sum for each switch in either state; infinite if it cannot have that state."""


class Certifier:
    def __init__(self, form: ConvexForm, switches: Switches | None = None) -> None:
        self.form, self.switches, conic = form, switches, form.conic
        self._by_variable, self._sizes, self._hessian_sizes = conic.stacked.T, abs(conic.stacked).T, abs(conic.hessian)
        self._tolerance = form.problem.tolerance[form.functions]
        self._rounding = EPSILON * (4 + np.sqrt(np.diff(conic.stacked.indptr) + np.diff(conic.hessian.indptr)))
        self._is_dualised = np.ones(len(conic.lhs), bool) if switches is None else ~switches.rows
        self._least_cost = float(np.abs(conic.cost[conic.cost != 0]).min(initial=np.inf))
        self.work = 150 + 0.25 * len(conic.cost) + 0.001 * conic.hessian.nnz + 0.003 * conic.stacked.nnz
        """Of one certificate."""

    def _weights(self, multipliers: Floats) -> tuple[Floats, Floats]:
        """Valid multipliers, such that L is the objective plus `weights @ (rows @ x) + sum(constants)`."""
        conic, count = self.form.conic, len(self.form.conic.lhs)
        side = np.where(multipliers[:count] > 0, conic.rhs, conic.lhs)
        usable = np.isfinite(side) & self._is_dualised
        y, z = multipliers[:count] * usable, multipliers[count : len(conic.constants)].copy()
        if len(starts := conic.cones.starts):
            axis, z[starts] = z[starts], 0.0
            z[starts] = np.maximum(axis, np.sqrt(np.add.reduceat(z**2, starts)) * (1 + 8 * EPSILON))
        return np.append(y, -z), np.append(-y * np.where(usable, side, 0.0), -z * conic.constants[count:])

    def _times_hessian(self, point: Floats) -> tuple[Floats, Floats]:
        """The product, and the sizes of its terms."""
        hessian, size = self.form.conic.hessian, len(point)
        if _SPARSE_POINT * len(support := np.flatnonzero(point)) > size:
            return hessian @ point, self._hessian_sizes @ np.abs(point)
        line, other, entry = lines_of(hessian, support)
        terms = entry * point[support][line]
        return np.bincount(other, terms, size), np.bincount(other, np.abs(terms), size)

    def _price(self, weights: Floats, with_cones: bool) -> float:
        """What a point can gain by missing the rows within their tolerance."""
        cones, count = self.form.conic.cones, len(self._tolerance)
        counts = with_cones or cones.is_rotated[self.form.conic.cone_of_row]
        return float(np.abs(weights[:count]) @ self._tolerance - weights[count:] @ (cones.slack * counts))

    @np.errstate(all="ignore")
    def switch_values(self, separable: Separable, box: Box) -> tuple[Floats, Floats]:
        """The least sum over each switch and its variables, off and on; infinite if the box forbids that state."""
        switches = self.switches
        assert switches is not None
        x, count, (may_be_off, may_be_on) = switches.variables, len(switches.binaries), switches.states(box)
        of_x, of_z = separable.part(x), separable.part(switches.binaries)
        within = switches.range.intersect(Box(box.lower[x], box.upper[x]))
        off = of_z.at(1 - switches.on) + np.bincount(switches.owner, of_x.at(0.0), count)
        on = of_z.at(switches.on) + np.bincount(switches.owner, of_x.least(within), count)
        return np.where(may_be_off, off, np.inf), np.where(may_be_on, on, np.inf)

    def _minimised(self, value: float, separable: Separable, box: Box, rests: bool = False) -> Certified:
        least, off, on = separable.least(box), np.empty(0), np.empty(0)
        if (switches := self.switches) is not None and len(switches.binaries):
            off, on = self.switch_values(separable, box)
            least[switches.variables] = least[switches.binaries] = 0.0
        parts = np.append(least, np.minimum(off, on))
        bound = np.inf if np.inf in parts else value + parts.sum() - PADDING * np.abs(parts).sum()
        return Certified(-np.inf if np.isnan(bound) else float(bound), rests, separable, box, least, off, on)

    def _within_reach(self, separable: Separable, size: Floats, noise: float, box: Box) -> tuple[Separable, Box]:
        """Ends that are missing or far move in, where the slope towards them is negligible."""
        point, slope = separable.point, np.abs(separable.slope)
        reach = np.ceil(REACH * np.maximum(np.abs(point), 1.0))
        is_zero, is_small = slope <= SINGULAR * size, (slope <= DUAL_RESIDUAL * size) | (slope <= noise)
        ends = []
        for sign, end in ((-1, box.lower), (1, box.upper)):
            is_harmless = (sign * separable.slope >= 0) | np.where(np.isfinite(end), is_zero, is_small)
            ends.append(np.where(is_harmless & (np.abs(end - point) > reach), np.round(point) + sign * reach, end))
        curvature = np.where(self.form.is_flat, np.maximum(separable.curvature, 0.0), separable.curvature)
        is_bent = curvature < 0  # it falls again further out, whatever its slope
        return separable._replace(curvature=curvature), Box(*np.where(is_bent, box, ends))

    @np.errstate(all="ignore")
    def bound(self, point: Floats, multipliers: Floats, box: Box, allowance: Allowance, enough: float) -> Certified:
        """On the objective in the box. It rests on a tolerance only if it would else lose more than `enough`."""
        form, conic, problem = self.form, self.form.conic, self.form.problem
        weights, constants = self._weights(multipliers)
        half, half_size = self._times_hessian(point)
        rows, rows_size = self._by_variable @ weights, self._sizes @ np.abs(weights)
        size, gradient = 2 * half_size + np.abs(conic.cost) + rows_size, 2 * half + conic.cost
        objective = float((half + conic.cost) @ point + problem.offset)
        error = float(self._rounding * (half_size + np.abs(conic.cost)) @ np.abs(point)) + EPSILON * abs(problem.offset)
        if error > 0.1 * enough:
            objective = problem.accurate_value(point)
            error = SAFETY * abs(objective)
        error += float(self._rounding * rows_size @ np.abs(point)) + 8 * EPSILON * float(np.abs(constants).sum())
        value = objective + float(rows @ point) + float(constants.sum()) - error - problem.tolerance[0]
        value -= max(self._price(weights, with_cones=False) - allowance.at(value), 0.0)
        separable = Separable(point, gradient + rows, self._rounding * size, form.curvature, problem.integer)
        exact = self._minimised(value, separable, box)
        if exact.bound >= value - enough:
            return exact
        matters = np.abs(gradient * point) > enough
        least_slope = min(self._least_cost, float(np.abs(gradient[matters]).min(initial=np.inf)))
        noise = min(DUAL_NOISE * least_slope, DUAL_RESIDUAL * max(float(size.max(initial=0.0)), 1.0))
        trusting = self._minimised(value, *self._within_reach(separable, size, noise, box), rests=True)
        return trusting if trusting.bound > exact.bound + enough else exact

    @np.errstate(all="ignore")
    def emptiness(self, multipliers: Floats, box: Box) -> Certified:
        """The same with a zero objective. A positive bound shows that no point of the box meets the rows."""
        problem, largest = self.form.problem, float(np.abs(multipliers).max(initial=0.0)) or 1.0
        point, found = box.clip(np.zeros(problem.size)), []
        # A solver leaves noise on the rows that take no part, and a free variable there would spoil the proof.
        for threshold in (0.0, DUAL_RESIDUAL):
            weights, constants = self._weights(multipliers / largest * (np.abs(multipliers) > threshold * largest))
            slope, size = self._by_variable @ weights, self._sizes @ np.abs(weights)
            error = PADDING * float(size @ np.abs(point) + np.abs(constants).sum())
            value = float(slope @ point + constants.sum()) - error - self._price(weights, with_cones=True)
            if self.switches is not None:
                value -= float(np.abs(slope[self.switches.variables]) @ self.switches.slack)
            separable = Separable(point, slope, self._rounding * size, np.zeros(problem.size), problem.integer)
            found.append(self._minimised(value, separable, box))
            if found[-1].bound <= 0 < value - found[-1].bound:
                found.append(self._minimised(value, *self._within_reach(separable, size, 0.0, box), rests=True))
            if found[-1].bound > 0 or box.finite.all():
                break
        return max(found, key=lambda certified: certified.bound)

    @np.errstate(all="ignore")
    def improving(self, certified: Certified, box: Box, cutoff: float) -> Box:
        """Reduced-cost fixing: the integers' ranges in which the bound can stay below the cutoff."""
        room, separable = (cutoff - certified.bound) * (1 + SAFETY) + PADDING * abs(cutoff), certified.separable
        kept, plain = separable.below(certified.least + room, certified.box), separable.integer.copy()
        if (switches := self.switches) is not None and len(switches.binaries):
            plain[switches.variables] = plain[switches.binaries] = False
            best = np.minimum(certified.off, certified.on)
            box = switches.narrowed(box, certified.off <= best + room, certified.on <= best + room)
        # An end that was only taken to be within reach is no bound.
        is_found = plain & np.array([kept.lower > certified.box.lower, kept.upper < certified.box.upper])
        return box.intersect(Box(*np.where(is_found, kept, box)))
