"""A node of a tree on a convex relaxation: its bound, solutions, reduced-cost fixing, and a split by pseudocosts."""

from typing import NamedTuple, Self

import numpy as np

from scip_gtri.problem.narrowing import PROPAGATION, REDUCED_COSTS, ROUNDING, SPLIT
from scip_gtri.problem.qcqp import Box
from scip_gtri.relaxation.bounder import Bounder, Incumbent, NodeBound, Search, Setting
from scip_gtri.relaxation.convex.form import ConvexForm
from scip_gtri.relaxation.convex.incumbents import Incumbents
from scip_gtri.relaxation.convex.nodes import NodeSolver, Relaxed
from scip_gtri.relaxation.splits import Split, split_at, splittable
from scip_gtri.support.arrays import Floats, Mask

ON_TOLERANCE = (
    "The bound takes slopes that are negligible to be zero, where a variable has neither bound nor curvature."
)
_ROOT_SEARCH = 5e5
"""The work that dives and swaps may take at the root, beyond five times the root's own."""
_SEARCH_SHARE = 3.0
"""Below the root they get this multiple of `heuristics/gtri/effort`, less while they find nothing."""
_NODE_WORK = 450.0
"""What a node costs apart from its relaxation."""


class _Parent(NamedTuple):
    likely: Mask
    bound: float = -np.inf
    variable: int = -1
    value: float = 0.0
    """Of the variable that was split, in the relaxation."""

    def compact(self) -> tuple[Self, int]:
        return self, self.likely.nbytes

    def for_any_node(self) -> Self:
        return self._replace(variable=-1)


class _Pseudocosts:
    """How much the bound has risen for each unit that an integer was moved, down and up."""

    def __init__(self, size: int) -> None:
        self.totals, self.counts = np.zeros((2, 2, size))

    def learn(self, parent: _Parent, box: Box, bound: float) -> None:
        if (k := parent.variable) >= 0 and np.isfinite(gain := bound - parent.bound):
            is_up = int(box.lower[k] > parent.value)
            if (distance := box.lower[k] - parent.value if is_up else parent.value - box.upper[k]) > 1e-3:
                self.totals[is_up, k] += max(gain, 0.0) / distance
                self.counts[is_up, k] += 1

    def scores(self, x: Floats, guess: Floats) -> Floats:
        """`guess` tells the variables apart until they have been tried."""
        mean = self.totals.sum(axis=1, keepdims=True) / np.maximum(self.counts.sum(axis=1, keepdims=True), 1)
        prior = np.where(mean > 0, mean, 1.0) * guess
        gains = (self.totals + 0.2 * prior) / (self.counts + 0.2) * np.array([x - np.floor(x), np.ceil(x) - x])
        return np.maximum(gains, 1e-6 * gains.max()).prod(axis=0)


class ConvexBounder(Bounder):
    needs_bounds = splits_any_range = False

    def __init__(self, form: ConvexForm, setting: Setting) -> None:
        self.problem, self.gate, self.say = form.problem, setting.gate, setting.say
        self.solver = NodeSolver(form, setting.stopped)
        self.incumbents, self._pseudocosts = Incumbents(self.solver, setting.offer), _Pseudocosts(form.problem.size)
        squares = np.sqrt(form.conic.hessian.diagonal().clip(min=0))
        self._guess = np.where(squares > 0, squares / (squares[squares > 0].mean() if squares.any() else 1.0), 1.0)
        self._effort = _SEARCH_SHARE * setting.parameter("heuristics/gtri/effort")
        self._search_work, self._misses = 0.0, 0

    def bound(self, box: Box, parent: _Parent | None, incumbent: Incumbent, search: Search | None = None) -> NodeBound:
        left = self.gate.narrow(box, box, ROUNDING)
        left = left and self.gate.narrow(left, self.solver.propagated(left), PROPAGATION, incumbent.cutoff)
        node, incumbent = (NodeBound(np.inf, box), incumbent) if left is None else self._bound(left, parent, incumbent)
        self.iterations += 1
        self.work = self.solver.work + _NODE_WORK * self.iterations
        if self.gate.watch is not None:
            self.gate.watch.check_bound(box, min(node.bound, incumbent.cutoff))
        if self.solver.rests_on_tolerance:
            self.say(ON_TOLERANCE)
        return node

    def _bound(self, box: Box, parent: _Parent | None, incumbent: Incumbent) -> tuple[NodeBound, Incumbent]:
        relaxed = self.solver.solve(box, incumbent, None if parent is None else parent.likely)
        if parent is not None:
            self._pseudocosts.learn(parent, box, min(relaxed.bound, incumbent.cutoff))
        if relaxed.x is not None and relaxed.bound < incumbent.target:
            if self.on_rise is not None and parent is None:
                self.on_rise(relaxed.bound, None)
            relaxed, incumbent = self._search(box, relaxed, incumbent)
        if relaxed.bound >= incumbent.cutoff:
            return NodeBound(relaxed.bound, box), incumbent
        if (
            relaxed.x is not None
            and relaxed.certified is not None
            and np.isfinite([incumbent.cutoff, relaxed.bound]).all()
        ):
            kept = self.solver.certifier.improving(relaxed.certified, box, incumbent.cutoff)
            if (smaller := self.gate.narrow(box, kept, REDUCED_COSTS, incumbent.cutoff)) is None:
                return NodeBound(incumbent.cutoff, box), incumbent
            box = smaller
        x = box.clip(np.zeros(self.problem.size)) if relaxed.x is None else relaxed.x
        split, is_weak = self._split(box, x, relaxed.x is not None), relaxed.bound == -np.inf
        is_weak = is_weak or split is None
        inheritance = _Parent(self.incumbents.likely(x), relaxed.bound)
        if split is not None and self.problem.integer[split.variable]:
            inheritance = inheritance._replace(variable=split.variable, value=float(x[split.variable]))
        return NodeBound(relaxed.bound, box, split, inheritance, stalled=is_weak), incumbent

    def _search(self, box: Box, relaxed: Relaxed, incumbent: Incumbent) -> tuple[Relaxed, Incumbent]:
        x = relaxed.x
        assert x is not None
        solver, before, cutoff = self.solver, self.solver.work, incumbent.cutoff
        share = self._effort * (1.0 if cutoff == np.inf else max(0.1, 4 / (4 + self._misses)))
        budget = _ROOT_SEARCH + 5 * before if not self.iterations else share * self.work - self._search_work
        if not self.incumbents.fractional(x).any():
            # The tree must find its own solutions where the relaxation is exact, whatever the budget.
            incumbent = self.incumbents.offer(x)
            if relaxed.bound < incumbent.target:
                relaxed = solver.refined(box, incumbent, relaxed)
                incumbent = self.incumbents.offer(x := x if relaxed.x is None else relaxed.x)
            if incumbent.cutoff < cutoff or relaxed.bound < incumbent.target:
                incumbent = self.incumbents.improve(x, incumbent, solver.work + budget)
        elif budget > 0 and self._effort:
            incumbent = self.incumbents.dive(box, relaxed, incumbent, before + max(budget, _ROOT_SEARCH))
            self._misses = 0 if incumbent.cutoff < cutoff else self._misses + 1
            self._search_work += (solver.work - before) * bool(self.iterations)
        return relaxed, incumbent

    def _split(self, box: Box, x: Floats, is_solved: bool) -> Split | None:
        """A fractional integer; else any open integer, or a range over which rounded data cost bound."""
        problem, inside = self.problem, box.clip(x)
        if (chosen := self.incumbents.fractional(inside)).any():
            k = int(np.where(chosen, self._pseudocosts.scores(inside, self._guess), -1.0).argmax())
            return split_at(box, k, np.floor(inside[k]) + 0.5, 0.0)
        # Without a bound, splitting a range that has no end would never end either.
        if (chosen := problem.integer & box.free & (box.finite | (is_solved and not np.array_equal(inside, x)))).any():
            k = int(np.where(chosen, box.upper - box.lower, -1.0).argmax())
            return split_at(box, k, min(np.round(inside[k]), box.upper[k] - 1) + 0.5, 0.0)
        # If fixing has moved the solution, or a limit has cut the solver short, the box is solved again.
        if not np.array_equal(inside, x) or self.solver.stopped():
            return Split(0, (box,), SPLIT, 0.0, 0.0)
        form = self.solver.form
        if (chosen := (form.curvature < 0) & ~form.is_flat & splittable(problem, box)).any():
            k = int(
                np.where(chosen, -form.curvature * np.where(chosen, box.upper - box.lower, 0.0) ** 2, -1.0).argmax()
            )
            return split_at(box, k, (box.lower[k] + box.upper[k]) / 2, 0.0)
        return None
