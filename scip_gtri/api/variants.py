"""Changed copies of a model, to be solved on the side: with other bounds, more rows, fewer rows, or no objective."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyscipopt

from scip_gtri.errors import InputError
from scip_gtri.plugins.model import Model
from scip_gtri.problem.points import distinct
from scip_gtri.problem.problem import Problem
from scip_gtri.problem.qcqp import INFINITY, ONE, Box, Row, Terms
from scip_gtri.scip.capi import Scip
from scip_gtri.scip.extraction import NOT_QUADRATIC, extract
from scip_gtri.scip.variables import helper_names
from scip_gtri.search.verdict import Outcome
from scip_gtri.support.arrays import Mask

_COPIED = {"SOS1", "SOS2", "and", "bounddisjunction", "cardinality", "indicator", "or", "xor", NOT_QUADRATIC}
"""The kinds of constraint that SCIP is known to copy whole."""


class Change(NamedTuple):
    box: Box | None = None
    rows: tuple[Row, ...] = ()
    """To be added."""
    kept: Mask | None = None
    """Which of `Variants.constraints` stay. If given, there is no objective either."""


class Limit(NamedTuple):
    """Beside what is left of the limits of the solve that asks."""

    objective: float = np.inf
    seconds: float = np.inf
    nodes: float = np.inf


SolveVariant = Callable[[Change, Limit], Outcome]
"""The points are in the order of the problem's variables."""


class Variants:
    def __init__(self, source: Problem | pyscipopt.Model, problem: Problem | None = None) -> None:
        """`problem` is that of a model, if it has been extracted."""
        self.problem = source if isinstance(source, Problem) else problem or extract(source)
        self._model = source if not isinstance(source, Problem) and self.problem.others else None
        self._is_open = not isinstance(source, Problem) and Scip(source).is_open

    @property
    def obstacle(self) -> str:
        """Why the model cannot be copied, or nothing."""
        if self._is_open:
            return "the model uses pricing or Benders' decomposition"
        unknown = {other.name for other in self.problem.others} - _COPIED if self._model else ()
        return f"the model has constraints that cannot be copied: {', '.join(sorted(unknown))}" if unknown else ""

    def require(self, purpose: str) -> None:
        if self.obstacle:
            raise InputError(f"{purpose} cannot be found: {self.obstacle}")

    @property
    def constraints(self) -> list[str]:
        if self._model is not None:
            return distinct([constraint.name for constraint in self._model.getConss(False)])
        return distinct([*self.problem.row_names, *(other.name for other in self.problem.others)])

    def made(self, change: Change) -> Problem | pyscipopt.Model:
        return self._changed_problem(change) if self._model is None else self._changed_model(self._model, change)

    def _changed_problem(self, change: Change) -> Problem:
        problem, (box, rows, kept) = self.problem, change
        qcqp, names, others = problem.qcqp, list(problem.row_names), problem.others
        if kept is not None:
            others = tuple(other for other, stays in zip(others, kept[len(names) :], strict=True) if stays)
            qcqp = qcqp.select(np.append(True, kept[: len(names)]))
            qcqp = replace(qcqp, offset=0.0).with_terms(qcqp.owner, qcqp.left, qcqp.right, qcqp.coef * (qcqp.owner > 0))
            names = [name for name, stays in zip(names, kept, strict=False) if stays]
        if rows:
            owner = np.repeat(np.arange(len(rows)), [len(row.terms.coef) for row in rows])
            terms, lhs, rhs = zip(*rows, strict=True)
            qcqp = qcqp.with_rows(owner, Terms(*map(np.concatenate, zip(*terms, strict=True))), *np.array([lhs, rhs]))
            names += ["added"] * len(rows)
        qcqp = qcqp if box is None else replace(qcqp, box=box)
        return replace(problem, qcqp=qcqp, row_names=names, others=others, helpers=frozenset())

    def _changed_model(self, source: pyscipopt.Model, change: Change) -> pyscipopt.Model:
        model, (box, rows, kept) = Model(sourceModel=source, origcopy=True), change
        model.hideOutput()
        model.helper_names, variables = helper_names(source), model.getVars()
        if [variable.name for variable in variables] != list(self.problem.names):
            raise InputError("SCIP's copy of the model has other variables than the model")
        if kept is not None:
            model.setObjective(pyscipopt.Expr())
            for constraint in [c for c, stays in zip(model.getConss(False), kept, strict=True) if not stays]:
                model.delCons(constraint)
        for i in np.flatnonzero((np.array(box) != self.problem.qcqp.box).any(axis=0)).tolist() if box else ():
            assert box is not None
            if variables[i].vtype() == "BINARY" and (box.lower[i] < 0 or box.upper[i] > 1):
                continue  # SCIP's other constraints rely on a binary's range
            model.chgVarLb(variables[i], max(box.lower[i], -INFINITY))
            model.chgVarUb(variables[i], min(box.upper[i], INFINITY))
        scip, pointers = Scip(model), np.array([variable.ptr() for variable in variables], np.uintp)
        for (left, right, coef), lhs, rhs in rows:
            flat = right == ONE
            products = pointers[right[~flat]], pointers[left[~flat]], coef[~flat]
            scip.add_constraint("added", (pointers[left[flat]], coef[flat]), products, lhs, rhs)
        return model
