"""The user's original model, as arrays.

Bounds are always computed on the original model. Every solution of the presolved problem is a
solution of the original with the same value, so such a bound holds whatever presolve has done;
all that is taken from the transformed problem is each variable's local range.
"""

from collections import Counter
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyscipopt

from scip_gtri.arrays import Floats
from scip_gtri.problem.helpers import Folded, fold_helpers
from scip_gtri.problem.qcqp import ONE, Box, Qcqp, collect
from scip_gtri.scip.capi import Scip
from scip_gtri.scip.expressions import Expressions, NotQuadraticError, Quadratic
from scip_gtri.scip.variables import as_solution, is_integer

BRANCHING_HANDLER = "gtri"
_LINEAR_KINDS = {"linear", "setppc", "knapsack", "logicor", "varbound"}
_HARMLESS_HANDLERS = {
    "integral",
    "countsols",
    "components",
    "benders",
    "benderslp",
    "fixedvar",
    "exactsol",
    BRANCHING_HANDLER,
}


class _Row(NamedTuple):
    terms: Quadratic
    lhs: float
    rhs: float


class ModelView:
    """Reads no more than it is asked for: linear rows are skipped until the whole problem is needed."""

    def __init__(self, model: pyscipopt.Model) -> None:
        self.model, self.scip = model, Scip(model)
        self.variables = model.getVars()
        self.sense = -1.0 if model.getObjectiveSense() == "maximize" else 1.0
        """The factor between the user's objective and the one that is minimised."""
        self.implied_box: Box | None = None
        """The box with missing bounds derived, once someone has needed it."""
        self._index = {variable.ptr(): i for i, variable in enumerate(self.variables)}
        self._foreign: Counter[str] = Counter(set(self.scip.handlers_without_constraints()) - _HARMLESS_HANDLERS)
        self._linear: list[int] = []
        self._nonlinear: list[int] = []
        lib = self.scip.lib
        self.is_open = bool(
            lib.SCIPgetNActivePricers(self.scip.pointer) or lib.SCIPgetNActiveBenders(self.scip.pointer)
        )
        """Whether pricing or decomposition adds to the objective later."""
        for constraint in self.scip.original_constraints():
            kind = self.scip.kind_of(constraint)
            if not lib.SCIPconsIsChecked(constraint) or lib.SCIPconsIsModifiable(constraint):
                self._foreign["unchecked or modifiable"] += 1
            elif kind == "nonlinear":
                self._nonlinear.append(constraint)
            elif kind in _LINEAR_KINDS:
                self._linear.append(constraint)
            else:
                self._foreign[kind] += 1

    @cached_property
    def _quadratic_rows(self) -> list[_Row]:
        lib, rows = self.scip.lib, []
        roots = [lib.SCIPgetExprNonlinear(constraint) for constraint in self._nonlinear]
        expressions = Expressions(self.scip, self._index, sum(map(lib.SCIPexprGetNChildren, roots)))
        for constraint, root in zip(self._nonlinear, roots, strict=True):
            try:
                terms = expressions.quadratic(root)
            except NotQuadraticError:
                self._foreign["general nonlinear"] += 1
            else:
                rows.append(_Row(terms, lib.SCIPgetLhsNonlinear(constraint), lib.SCIPgetRhsNonlinear(constraint)))
        return rows

    def _linear_rows(self) -> list[_Row]:
        rows = []
        for constraint in self._linear:
            variables, values, lhs, rhs = self.scip.linear_row(constraint)
            try:
                rows.append(
                    _Row(Quadratic([self._index[v] for v in variables], [ONE] * len(values), values, 0.0), lhs, rhs)
                )
            except KeyError:
                self._foreign["on negated variables"] += 1
        return rows

    def _assemble(self, rows: list[_Row]) -> Qcqp:
        size = len(self.variables)
        objective = Quadratic(list(range(size)), [ONE] * size, [self.sense * v.getObj() for v in self.variables], 0.0)
        functions = [objective, *(row.terms for row in rows)]
        lengths = [len(function.coef) for function in functions]
        first, second, coef = (np.concatenate([function[part] for function in functions]) for part in range(3))
        owner, terms = collect(np.repeat(np.arange(len(functions)), lengths), first, second, coef)
        constants = np.array([function.constant for function in functions])
        finite = self.scip.unbounded_as_inf
        return Qcqp(
            np.searchsorted(owner, np.arange(len(functions) + 1)),
            *terms,
            lhs=finite([-np.inf, *(row.lhs for row in rows)]) - constants,
            rhs=finite([np.inf, *(row.rhs for row in rows)]) - constants,
            offset=self.sense * self.model.getObjoffset(),
            box=Box(
                finite([v.getLbOriginal() for v in self.variables]), finite([v.getUbOriginal() for v in self.variables])
            ),
            integer=np.array([is_integer(v) for v in self.variables], bool),
        )

    @cached_property
    def quadratic_part(self) -> Qcqp:
        """The objective and the quadratic rows."""
        return self._assemble(self._quadratic_rows)

    @cached_property
    def unfolded(self) -> Qcqp:
        """The objective and all rows that are linear or quadratic."""
        return self._assemble(self._quadratic_rows + self._linear_rows()) if self._linear else self.quadratic_part

    @cached_property
    def folded(self) -> Folded:
        """The same, with a quadratic objective where the model had a helper."""
        return fold_helpers(self.unfolded)

    @property
    def problem(self) -> Qcqp:
        return self.folded.problem

    @property
    def foreign(self) -> str:
        """The constraints that `problem` lacks, in words; empty if it is the whole model."""
        _ = self.folded  # reading the rows is what finds them out
        return ", ".join(f"{count} {kind}" for kind, count in sorted(self._foreign.items()))

    def names(self, chosen: np.ndarray) -> str:
        found = [self.variables[i].name for i in np.flatnonzero(chosen)]
        return ", ".join(found[:3]) + (f" and {len(found) - 3} more" if len(found) > 3 else "")

    # The transformed problem

    @cached_property
    def transformed(self) -> list[int]:
        """SCIP's counterpart of each variable. Valid until the transformed problem is freed."""
        return [self.scip.lib.SCIPvarGetTransVar(pointer) for pointer in self._index]

    def local_box(self) -> Box:
        lower, upper = self.scip.local_bounds(self.transformed)
        helper = self.folded.is_helper
        return Box(np.where(helper, 0.0, lower), np.where(helper, 0.0, upper))

    def to_scip(self, value: float) -> float:
        """A value of the minimised objective, in the transformed problem's terms."""
        return float(self.scip.lib.SCIPtransformObj(self.scip.pointer, self.sense * value))

    def from_scip(self, value: float) -> float:
        if abs(value) >= self.scip.infinity:
            return float(np.copysign(np.inf, value))
        return self.sense * float(self.scip.lib.SCIPretransformObj(self.scip.pointer, value))

    def offer(self, x: Floats, heuristic: pyscipopt.Heur | None) -> bool:
        """Hand SCIP a point, which it checks against the original model; return whether it kept it."""
        solution = as_solution(self.model, self.folded.complete(x), heuristic)
        return bool(self.model.trySol(solution, printreason=False))
