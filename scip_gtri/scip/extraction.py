"""From a SCIP model to a `Problem`. It is always the original model that is read, never the presolved one."""

from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
import pyscipopt

from scip_gtri.problem.constraints import Opaque, Semicontinuous
from scip_gtri.problem.problem import Problem
from scip_gtri.problem.qcqp import ONE, Box, Qcqp, collect
from scip_gtri.scip.capi import Scip
from scip_gtri.scip.expressions import Expressions, NotQuadraticError, Quadratic
from scip_gtri.scip.variables import helper_names, is_integer
from scip_gtri.support.loading import Loading

OUR_HANDLER, OUR_LAST_HANDLER = "gtri", "gtri-last"
NOT_QUADRATIC = "general nonlinear"
_LINEAR_KINDS = {"linear", "setppc", "knapsack", "logicor", "varbound"}
_HARMLESS_HANDLERS = {
    "integral",
    "countsols",
    "components",
    "benders",
    "benderslp",
    "fixedvar",
    "exactsol",
    OUR_HANDLER,
    OUR_LAST_HANDLER,
}


class _Row(NamedTuple):
    constraint: int
    terms: Quadratic
    lhs: float
    rhs: float


class _Extraction:
    def __init__(self, model: pyscipopt.Model, loading: Loading) -> None:
        self.model, self.scip, self.variables = model, Scip(model), model.getVars()
        self.index = {variable.ptr(): i for i, variable in enumerate(self.variables)}
        self.others = sorted(set(self.scip.handlers_without_constraints()) - _HARMLESS_HANDLERS)
        self.meanings: dict[int, Semicontinuous | None] = {}
        """By the position among the others."""
        lib, linear, nonlinear = self.scip.lib, [], []
        for constraint in self.scip.original_constraints():
            kind = self.scip.kind_of(constraint)
            if not lib.SCIPconsIsChecked(constraint) or lib.SCIPconsIsModifiable(constraint):
                self.others.append("unchecked or modifiable")
            elif kind == "nonlinear":
                nonlinear.append(constraint)
            elif kind in _LINEAR_KINDS:
                linear.append(constraint)
            else:
                if kind == "bounddisjunction":
                    self.meanings[len(self.others)] = self._semicontinuous(constraint)
                self.others.append(kind)
        self.rows = self._quadratic_rows(nonlinear, loading) + self._linear_rows(linear)

    def _semicontinuous(self, constraint: int) -> Semicontinuous | None:
        """SCIP writes one as x <= 0 or x >= l, for a variable that is not negative; or as the mirror image of that."""
        literals = sorted(self.scip.bound_disjunction(constraint))
        if len(literals) != 2 or literals[0][0] != literals[1][0] or literals[0][1] == literals[1][1]:
            return None
        if (place := self.index.get(literals[0][0])) is None:
            return None
        (_, _, above), (_, _, below), variable = *literals, self.variables[place]
        if below == 0 < above and variable.getLbOriginal() >= 0:
            return Semicontinuous("", place, above, np.inf)
        return (
            Semicontinuous("", place, -np.inf, below) if below < 0 == above and variable.getUbOriginal() <= 0 else None
        )

    def _quadratic_rows(self, constraints: list[int], loading: Loading) -> list[_Row]:
        lib, rows = self.scip.lib, []
        roots = [lib.SCIPgetExprNonlinear(constraint) for constraint in constraints]
        expressions = Expressions(self.scip, self.index, sum(map(lib.SCIPexprGetNChildren, roots)), loading)
        for constraint, root in zip(constraints, roots, strict=True):
            try:
                terms = expressions.quadratic(root)
            except NotQuadraticError:
                self.others.append(NOT_QUADRATIC)
            else:
                sides = lib.SCIPgetLhsNonlinear(constraint), lib.SCIPgetRhsNonlinear(constraint)
                rows.append(_Row(constraint, terms, *sides))
        return rows

    def _linear_rows(self, constraints: list[int]) -> list[_Row]:
        rows = []
        for constraint in constraints:
            variables, values, lhs, rhs = self.scip.linear_row(constraint)
            try:
                terms = Quadratic([self.index[v] for v in variables], [ONE] * len(values), values, 0.0)
            except KeyError:
                self.others.append("on negated variables")
            else:
                rows.append(_Row(constraint, terms, lhs, rhs))
        return rows

    def qcqp(self, sense: float) -> Qcqp:
        variables, rows, size = self.variables, self.rows, len(self.variables)
        objective = Quadratic(list(range(size)), [ONE] * size, [sense * v.getObj() for v in variables], 0.0)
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
            offset=sense * self.model.getObjoffset(),
            box=Box(finite([v.getLbOriginal() for v in variables]), finite([v.getUbOriginal() for v in variables])),
            integer=np.array([is_integer(v) for v in variables], bool),
        )


def extract(model: pyscipopt.Model, loading: Loading = nullcontext) -> Problem:
    """The model as a `Problem`, whose variables are in the order of `model.getVars()`."""
    parts, maximize = _Extraction(model, loading), model.getObjectiveSense() == "maximize"
    return Problem(
        parts.qcqp(-1.0 if maximize else 1.0),
        [variable.name for variable in parts.variables],
        [parts.scip.name_of(row.constraint) for row in parts.rows],
        maximize,
        tuple(Opaque(kind, parts.meanings.get(place)) for place, kind in enumerate(parts.others)),
        frozenset(helper_names(model)),
        auxiliaries=getattr(model, "auxiliary_names", frozenset()),
        row_pointers=frozenset(row.constraint for row in parts.rows),
    )
