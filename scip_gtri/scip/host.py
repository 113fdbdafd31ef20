"""The SCIP model in whose tree a solve runs, seen as arrays: boxes and points out, splits and points in."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyscipopt
from pyscipopt import SCIP_STAGE

from scip_gtri.problem.qcqp import INFINITY, Box, Qcqp
from scip_gtri.scip.capi import Scip
from scip_gtri.support.arrays import Floats, Mask


class OpenNode(NamedTuple):
    number: int
    parent: int
    box: Box
    bound: float


def _bound_changes(node: Any) -> Iterator[tuple[int, float, int]]:
    """Each variable, its new bound, and 1 if that is the upper."""
    for change in [] if (changes := node.getDomchg()) is None else changes.getBoundchgs():
        yield change.getVar().ptr(), change.getNewBound(), int(change.getBoundtype())


class Host:
    """Values are those of the minimised objective. `epigraph` stands for the part of it that is not a cost."""

    def __init__(
        self,
        model: pyscipopt.Model,
        variables: list[pyscipopt.Variable],
        epigraph: pyscipopt.Variable | None = None,
        ours: bool = False,
    ) -> None:
        self.model, self.scip, self.variables, self.epigraph = model, Scip(model), variables, epigraph
        self.ours = ours
        """Whether we built it from a problem that we know in full, so that SCIP need not check our points again."""
        self.sense = -1.0 if model.getObjectiveSense() == "maximize" else 1.0
        self.rows_aside: list[int] = []
        self._known_constraints: set[int] | None = None

    @staticmethod
    def bare(model: pyscipopt.Model, problem: Qcqp) -> "Host":
        """Fill an empty model with the variables alone: our plugins answer for all rows and the objective."""
        lower, upper = (np.clip(side, -INFINITY, INFINITY).tolist() for side in problem.box)
        kinds = np.where(problem.integer, "I", "C").tolist()
        variables = [model.addVar("", *column) for column in zip(kinds, lower, upper, strict=True)]
        return Host(model, variables, model.addVar("objective", lb=None, obj=1.0), ours=True)

    @property
    def is_solving(self) -> bool:
        return bool(self.model.getStage() == SCIP_STAGE.SOLVING)

    @cached_property
    def _originals(self) -> list[int]:
        return [variable.ptr() for variable in self.variables]

    @cached_property
    def transformed(self) -> list[int]:
        """SCIP's counterpart of each variable. Valid until the transformed problem is freed."""
        return [self.scip.lib.SCIPvarGetTransVar(pointer) for pointer in self._originals]

    @property
    def work(self) -> float:
        """Of SCIP itself: roughly microseconds, but the same in every run."""
        model = self.model
        if model.getStage() not in (SCIP_STAGE.SOLVING, SCIP_STAGE.SOLVED):
            return 0.0
        iterations = model.getNLPIterations() + model.getNStrongbranchLPIterations()
        return float(iterations * (15 + 0.06 * model.getNVars()) + 300 * (model.getNLPs() + model.getNTotalNodes()))

    # Values

    def to_scip(self, value: float) -> float:
        return float(self.scip.lib.SCIPtransformObj(self.scip.pointer, self.sense * value))

    def from_scip(self, value: float) -> float:
        if abs(value) >= self.scip.infinity:
            return self.scip.number(value)
        return self.sense * float(self.scip.lib.SCIPretransformObj(self.scip.pointer, value))

    @property
    def lower_bound(self) -> float:
        return self.scip.number(self.sense * self.model.getDualbound())

    @property
    def upper_bound(self) -> float:
        """The incumbent's value, or the user's limit on the objective."""
        return self.from_scip(self.model.getUpperbound())

    def raise_bound(self, bound: float) -> None:
        """Give every open node a bound that holds for the whole problem."""
        model, value = self.model, self.scip.infinity if bound == np.inf else self.to_scip(bound)
        if bound > -np.inf and value > model.getLowerbound():
            leaves, children, siblings = model.getOpenNodes()
            for node in (*leaves, *children, *siblings, model.getCurrentNode()):
                model.updateNodeLowerbound(node, value)

    # Boxes

    def local_box(self) -> Box:
        return Box(*self.scip.local_bounds(self.transformed))

    def _changes(self, old: Box, new: Box) -> Iterator[tuple[int, float, bool]]:
        """Each variable whose range shrinks, its new bound, and whether that is the upper."""
        for variable in (new.lower > old.lower).nonzero()[0].tolist():
            yield variable, new.lower.item(variable), False
        for variable in (new.upper < old.upper).nonzero()[0].tolist():
            yield variable, new.upper.item(variable), True

    def tighten(self, old: Box, new: Box, variables: Mask) -> tuple[int, bool]:
        """Shrink the current node; return the number of changes, and whether it stays feasible."""
        changes = [(self.transformed[i], bound, upper) for i, bound, upper in self._changes(old, new) if variables[i]]
        return len(changes), all(self.scip.tighten(*change) for change in changes)

    def branch(self, box: Box, pieces: Sequence[Box], bounds: Sequence[float] = ()) -> list[int]:
        """Replace the current node, whose box this is, by the pieces; return their numbers.

        Presolve must have kept the variables.
        """
        numbers = []
        for piece, bound in zip(pieces, bounds or [-np.inf] * len(pieces), strict=True):
            changes = [(self.transformed[i], end, upper) for i, end, upper in self._changes(box, piece)]
            numbers.append(self.scip.add_child(changes, self.to_scip(bound) if bound > -np.inf else None))
        return numbers

    def open_nodes(self, with_current: bool) -> list[OpenNode]:
        """A bound that this misses only makes a box larger."""
        if not self.is_solving:
            return []
        place, model = {pointer: i for i, pointer in enumerate(self.transformed)}, self.model
        boxes = {0: np.array(self.scip.global_bounds(self.transformed))}

        def box_of(node: Any) -> Box:
            path = []
            while node is not None and node.getNumber() not in boxes:
                path.append(node)
                node = node.getParent()
            ends = boxes[0 if node is None else node.getNumber()]
            for step in reversed(path):
                ends = boxes[step.getNumber()] = ends.copy()
                for variable, bound, upper in _bound_changes(step):
                    if (i := place.get(variable)) is not None:
                        ends[upper, i] = (min if upper else max)(ends[upper, i], bound)
            return Box(*ends)

        nodes = [node for group in model.getOpenNodes() for node in group]
        nodes += [current] if with_current and (current := model.getCurrentNode()) is not None else []
        parents = (0 if (parent := node.getParent()) is None else parent.getNumber() for node in nodes)
        return [
            OpenNode(node.getNumber(), parent, box_of(node), self.from_scip(node.getLowerbound()))
            for node, parent in zip(nodes, parents, strict=True)
        ]

    # Points

    def values(self, solution: pyscipopt.scip.Solution | None) -> Floats:
        """None stands for the LP's solution."""
        return np.array([self.model.getSolVal(solution, variable) for variable in self.variables], float)

    def value(self, solution: pyscipopt.scip.Solution | None) -> float:
        return self.sense * float(self.model.getSolObjVal(solution))

    def primal_ray(self) -> Floats | None:
        lib, pointer = self.scip.lib, self.scip.pointer
        if self.model.getStage() not in (SCIP_STAGE.SOLVING, SCIP_STAGE.SOLVED) or not lib.SCIPhasPrimalRay(pointer):
            return None
        return np.array([lib.SCIPgetPrimalRayVal(pointer, variable) for variable in self.transformed])

    def solution(self, x: Floats, value: float, heuristic: pyscipopt.Heur | None = None) -> pyscipopt.scip.Solution:
        model = self.model
        solution = model.createOrigSol(heuristic)
        for variable, entry in zip(self.variables, x.tolist(), strict=True):
            model.setSolVal(solution, variable, entry)
        if self.epigraph is not None:
            model.setSolVal(solution, self.epigraph, self.sense * (value - self.value(solution)))
        return solution

    def offer(self, x: Floats, value: float, heuristic: pyscipopt.Heur | None, checked: bool) -> bool:
        """Hand SCIP a point; return whether it kept it. Unless it is `checked` in full, SCIP checks it too."""
        solution = self.solution(x, value, heuristic)
        if checked or self.model.getStage() == SCIP_STAGE.PROBLEM:
            return bool(self.model.addSol(solution))
        return bool(self.model.trySol(solution, printreason=False))

    # Rows that only our own models need

    def set_rows_aside(self) -> None:
        """Before presolve: SCIP would spend minutes preparing large rows that nobody asks it about."""
        self.rows_aside = self.scip.take_out("nonlinear")

    def take_rows_back(self) -> None:
        self.scip.put_back(self.rows_aside)
        self.rows_aside = []

    # Rows that are added during the solve

    def note_constraints(self, presolve_is_faithful: bool) -> None:
        """To be called as the tree begins. What presolve has made counts as added if it can lose no feasible point."""
        if self._known_constraints is None and not self.ours:
            known = self.scip.transformed_constraints()
            self._known_constraints = known if presolve_is_faithful else known | set(self.scip.constraints())

    def added_constraints(self) -> list[int]:
        if self._known_constraints is None:
            return []
        added = (constraint for constraint in self.scip.constraints() if constraint not in self._known_constraints)
        return [c for c in added if self.scip.lib.SCIPconsIsChecked(c) and self.scip.is_on_original_variables(c)]

    def satisfies_added(self, x: Floats) -> bool:
        """SCIP checks a point of the original problem against the original constraints only."""
        if not (added := self.added_constraints()):
            return True
        with self.scip.point(self._originals, x) as solution:
            return all(self.scip.is_satisfied(constraint, solution) for constraint in added)
