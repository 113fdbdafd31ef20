"""The relaxation of SCIP's current node, computed once for whichever plugin asks first, and what follows from it."""

from collections.abc import Callable

import numpy as np
from pyscipopt import SCIP_LPSOLSTAT, SCIP_RESULT

from scip_gtri.errors import BackendError
from scip_gtri.problem.feasibility import is_feasible, resolution, snapped, with_scips_tolerances
from scip_gtri.problem.narrowing import Gate
from scip_gtri.problem.qcqp import Box
from scip_gtri.relaxation.bounder import Incumbent, NodeBound, Setting, WarmStart
from scip_gtri.relaxation.record import Record
from scip_gtri.relaxation.sdp import Allowance, Guide
from scip_gtri.relaxation.splits import halve_widest
from scip_gtri.relaxation.warm_starts import WarmStarts
from scip_gtri.result import Statistics
from scip_gtri.search.frontier import Frontier
from scip_gtri.search.verdict import Point
from scip_gtri.support.arrays import Floats
from scip_gtri.support.threads import single_threaded
from scip_gtri.trees.run import Relaxation, Run

_MAX_FAILURES = 20
"""After this many failures in a row the back end is not asked again."""
_STALLED_NODES = 10
"""The tree has stalled once its stalled nodes outnumber half of the others by this many."""


class Tree:
    def __init__(self, run: Run, relaxation: Relaxation, search: Callable[[Guide], object]) -> None:
        self.run, self.host, self.plan, self.relaxation, self.search = run, run.host, run.plan, relaxation, search
        self.without_lp, self.record = not run.plan.uses_lp, run.state.record or Record()
        self.current: NodeBound | None = None
        self._failures, self._stalled, self._counted_work = 0, 0.0, 0.0
        self._open_ended = np.flatnonzero(run.problem.in_objective & ~run.problem.box.finite)
        self._resolution: tuple[Point | None, float] = None, 0.0
        self.forget_nodes()
        may_drop_optima = self.without_lp and run.state.structure.context.may_drop_optima
        self.gate, self.obstacle = (
            Gate(run.problem.integer, may_drop_optima, run.view.watch()),
            relaxation.obstacle(run.state.structure, run.problem),
        )
        if self.obstacle:
            run.say(f"The SDP bound is not used: {self.obstacle}.")
            return
        feastol = run.parameters("numerics/feastol")
        problem = run.problem if self.without_lp else with_scips_tolerances(run.problem, feastol)
        with run.loading():
            tools = self.host.scip.stopped, self.gate, run.state.record, run.say, self._offer, run.plan.data
            self.bounder = relaxation.bounder(Setting(problem, run.parameters, *tools))
        self.bounder.on_rise = self._on_rise
        if run.original.foreign:
            run.say(f"Left out of the bound and enforced by SCIP: {run.original.foreign} constraints.")
        missing = ~run.problem.box.finite & (run.problem.in_objective | run.problem.quadratic)
        if missing.any() and self.bounder.needs_bounds:
            run.say(f"No finite bounds on {run.original.listed(missing)}: rows that hold them are left to SCIP.")

    def forget_nodes(self) -> None:
        self.warm_starts = WarmStarts(self.run.parameters("relaxing/gtri/memory") * 1e6)
        self.current, self._node = None, -1
        self._given: dict[int, WarmStart] = {}

    def warm_start(self, node: int, parent: int) -> WarmStart | None:
        """Of an open node."""
        return self._given.get(node) or self.warm_starts.peek(parent)

    def _is_new_node(self) -> bool:
        return bool(self.host.model.getCurrentNode().getNumber() != self._node)

    def _box(self) -> Box:
        self._local = self.host.local_box()
        return self.record.enter(self._node) or self.run.box_of(self._local)

    def _incumbent(self) -> Incumbent:
        run, best = self.run, self.run.solutions.best
        if best is not self._resolution[0] and best is not None:
            self._resolution = best, resolution(run.problem, run.view.chain.forward(best.x))
        allowance = Allowance(self.host.model.getParam("limits/gap"), self._resolution[1])
        return Incumbent(run.cutoff(), run.target(), allowance)

    def _search(self, guide: Guide) -> Incumbent:
        self._count_work()
        self.search(guide)
        return self._incumbent()

    def _offer(self, x: Floats) -> Incumbent:
        self._try(x)
        return self._incumbent()

    def _on_rise(self, bound: float, guide: Guide | None = None) -> None:
        """The bound holds for the current node, which is still being solved."""
        if np.isfinite(bound) and self.host.is_solving and bound < self.run.target():
            self.host.model.updateNodeLowerbound(self.host.model.getCurrentNode(), self.host.to_scip(bound))
        if guide is not None:
            self._search(guide)

    def _count_work(self) -> None:
        self.run.add_work(bounding=self.bounder.work - self._counted_work)
        self._counted_work = self.bounder.work

    def bound_of(self, box: Box, parent: int | None = None) -> NodeBound | None:
        """None if there is no bound to be had."""
        if self.obstacle or self._failures >= _MAX_FAILURES or self.run.ending or self.run.opening:
            return None
        if self.bounder.needs_bounds and len(self._open_ended) and not box.finite[self._open_ended].all():
            return None
        given = self._given.pop(self._node, None)
        inheritance = given or (None if parent is None else self.warm_starts.take(parent))
        try:
            with single_threaded():
                node = self.bounder.bound(box, inheritance, self._incumbent(), self._search)
        except (BackendError, np.linalg.LinAlgError) as error:
            self._failures += 1
            self.run.say(f"The back end failed ({error}); such nodes keep their parent's bound.")
            return None
        finally:
            self._count_work()
        self._failures = 0
        return node

    def _bound(self) -> NodeBound | None:
        if self._is_new_node():
            scip_node = self.host.model.getCurrentNode()
            self._node, self.current, parent = scip_node.getNumber(), None, scip_node.getParent()
            node = self.current = self.bound_of(self._box(), None if parent is None else parent.getNumber())
            is_open = node is None or node.bound < self.run.target()
            if is_open and node is not None and node.inheritance is not None:
                children = len(node.split.pieces) if node.split and self.without_lp else 2
                self.warm_starts.put(self._node, node.inheritance, children)
            if is_open and node is not None and node.point is not None:
                self._try(node.point)
                is_open = node.bound < self.run.target()
            if is_open:
                self._stalled = self._stalled + 1 if node is None or node.stalled else max(0.0, self._stalled - 0.5)
                self.run.note_stall(self._stalled >= _STALLED_NODES)
        return self.current

    def _try(self, x: Floats) -> None:
        """The tree must find its own solutions where the relaxation is exact, whatever the heuristics do."""
        problem = self.run.problem
        if problem.objective(x := snapped(problem, x)) < self.run.cutoff():
            self.run.solutions.offer(x)

    def relax(self, statistics: Statistics) -> tuple[int, float]:
        """Bound and shrink the current node; return SCIP's result and the bound."""
        fresh, node, run = self._is_new_node(), self._bound(), self.run
        if node is None:
            return SCIP_RESULT.DIDNOTRUN, -np.inf
        result, bound = SCIP_RESULT.SUCCESS, max(node.bound, run.view.floor)
        if fresh:
            statistics.calls += 1
            statistics.iterations, statistics.cuts = self.bounder.iterations, node.cuts
            changes, feasible = 0, bound < run.cutoff()
            if feasible:
                # Beside SCIP's own reductions, a dual bound of ours must not become one of its bounds.
                ours = ~run.view.chain.eliminated & (run.problem.quadratic | self.without_lp)
                changes, feasible = self.host.tighten(self._local, node.box, ours & run.problem.box.free)
            result = SCIP_RESULT.CUTOFF if not feasible else SCIP_RESULT.REDUCEDDOM if changes else result
            statistics.reductions += changes
            statistics.cutoffs += not feasible
        return result, bound

    def branch(self, statistics: Statistics) -> int | None:
        """Split the current node, or leave that to SCIP."""
        if (opening := self.run.take_opening()) is not None:
            return self._branch_into(opening)
        statistics.calls += 1
        node, model = self._bound(), self.host.model
        if node is not None and node.bound >= self.run.cutoff():
            return int(SCIP_RESULT.CUTOFF)
        if node is not None and np.isfinite(node.bound):
            model.updateNodeLowerbound(model.getCurrentNode(), self.host.to_scip(node.bound))
        result = self._branch_without_lp(node) if self.without_lp else self._branch_beside_lp(node)
        statistics.branchings += result == SCIP_RESULT.BRANCHED
        return result

    def _branch_into(self, opening: Frontier) -> int:
        run, box = self.run, self._box()
        pieces = [piece for piece in opening.boxes if piece.bound < run.cutoff()]
        numbers = self.host.branch(box, [piece.box for piece in pieces], [piece.bound for piece in pieces])
        self._given = {number: piece.start for number, piece in zip(numbers, pieces, strict=True)}
        if opening.floor < self.host.upper_bound:
            run.drop_unresolved(opening.floor)
        return int(SCIP_RESULT.BRANCHED if pieces else SCIP_RESULT.CUTOFF)

    def _branch_without_lp(self, node: NodeBound | None) -> int | None:
        run, box = self.run, self._box() if node is None else node.box
        may_halve = node is None or self.bounder.splits_any_range
        if split := (node and node.split) or (may_halve and halve_widest(run.problem, box)):
            pieces = self.gate.divide(box, split.pieces, split.rule)
            self.record.split(split.variable, split.rule, pieces, self.host.branch(box, pieces))
            return int(SCIP_RESULT.BRANCHED if pieces else SCIP_RESULT.CUTOFF)
        middle = 0.5 * np.where(box.finite, box, 0.0).sum(axis=0)
        self._try(x := snapped(run.problem, box.clip(middle)))
        if run.state.record and not box.free.any():
            self.bound_of(box)  # a proof needs a reason to drop even a single point
        bound = self.host.from_scip(self.host.model.getCurrentNode().getLowerbound())
        if not box.free.any():
            # A single point is settled by its value. If the user's model has rejected it, that is no reason.
            bound = max(bound, run.problem.objective(x)) if is_feasible(run.problem, x) else np.inf
        if bound < run.cutoff():
            run.note_stall(run.is_stalled or bound < run.target())
            if not self.host.ours:
                return None
            run.drop_unresolved(bound)
        return int(SCIP_RESULT.CUTOFF)

    def _branch_beside_lp(self, node: NodeBound | None) -> int | None:
        if node is None or node.split is None or not self._beats_lp(node.bound, node.split.error):
            return None
        done = self.host.scip.branch(self.host.transformed[node.split.variable], node.split.point)
        return int(SCIP_RESULT.BRANCHED) if done else None

    def _beats_lp(self, bound: float, error: float) -> bool:
        """Whether the SDP leads the LP and has something to gain. If not, SCIP knows better where to branch."""
        model = self.host.model
        if model.getLPSolstat() != SCIP_LPSOLSTAT.OPTIMAL:
            return True
        gap = min(self.run.cutoff() - bound, max(1.0, abs(bound)))
        return bool(bound > self.host.from_scip(model.getLPObjVal()) and error > 0.05 * gap)
