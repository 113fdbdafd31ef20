"""A model as our own readers see it, and its translation into SCIP."""

import math
from dataclasses import dataclass, field

import numpy as np
import pyscipopt

from scip_gtri.errors import InputError
from scip_gtri.model import Model
from scip_gtri.problem.qcqp import ONE, Terms
from scip_gtri.scip.capi import Scip

INFINITY = 1e20
"""SCIP's: bounds and sides from here on are infinite, and coefficients are refused."""


@dataclass
class Expression:
    """`constant + sum(coef * x[first] * x[second])`; a linear term's `second` is ONE."""

    first: list[int] = field(default_factory=list)
    second: list[int] = field(default_factory=list)
    coef: list[float] = field(default_factory=list)
    constant: float = 0.0
    monomials: list[tuple[float, list[tuple[int, float]]]] = field(default_factory=list)
    """Terms of any other degree: a coefficient, then variables with their powers."""

    def add(self, first: int, second: int, coef: float) -> None:
        self.first.append(first)
        self.second.append(second)
        self.coef.append(coef)


@dataclass
class Variable:
    name: str
    lower: float = 0.0
    upper: float = math.inf
    integer: bool = False
    semicontinuous: bool = False
    helper: bool = False
    """Added by the reader, not named in the file."""


@dataclass
class Constraint:
    name: str
    expression: Expression
    lhs: float = -math.inf
    rhs: float = math.inf
    indicator: tuple[int, bool] | None = None
    """A binary variable and the value at which the row applies."""


@dataclass
class OrderedSet:
    name: str
    kind: int
    variables: list[int]
    weights: list[float]


@dataclass
class Description:
    maximize: bool = False
    objective: Expression = field(default_factory=Expression)
    variables: list[Variable] = field(default_factory=list)
    constraints: list[Constraint] = field(default_factory=list)
    ordered_sets: list[OrderedSet] = field(default_factory=list)

    def unused_name(self, name: str) -> str:
        taken = {variable.name for variable in self.variables}
        while name in taken:
            name += "_"
        return name


class _Builder:
    def __init__(self, description: Description, name: str) -> None:
        self.description, self.model = description, Model(name)
        self.scip = Scip(self.model)
        self.variables: list[pyscipopt.Variable] = []

    def build(self) -> Model:
        description, model = self.description, self.model
        objective = self._terms(description.objective, "the objective")
        linear = objective.right == ONE
        costs = np.bincount(objective.left[linear], objective.coef[linear], len(description.variables))
        for variable, cost in zip(description.variables, costs.tolist(), strict=True):
            self._add_variable(variable, cost)
        model.addObjoffset(description.objective.constant)
        if description.maximize:
            model.setMaximize()
        self.pointers = np.array([variable.ptr() for variable in self.variables], np.uintp)
        if not linear.all():
            self._add_helper(Terms(*(part[~linear] for part in objective)))
        for constraint in description.constraints:
            self._add_constraint(constraint)
        for group in description.ordered_sets:
            add = model.addConsSOS1 if group.kind == 1 else model.addConsSOS2
            add([self.variables[i] for i in group.variables], group.weights, name=group.name)
        model.helper_names = {v.name for v in model.getVars()} - {v.name for v in description.variables if not v.helper}
        return model

    @staticmethod
    def _terms(expression: Expression, place: str) -> Terms:
        if not all(
            abs(value) < INFINITY
            for value in (*expression.coef, expression.constant, *(coef for coef, _ in expression.monomials))
        ):
            raise InputError(f"{place} has a coefficient of {INFINITY:g} or more, which SCIP takes for infinite")
        if len(set(expression.first)) == len(expression.first) and max(expression.second, default=ONE) == ONE:
            return Terms(np.array(expression.first, int), np.array(expression.second, int), np.array(expression.coef))
        return Terms.of(expression.first, expression.second, expression.coef)

    def _add_variable(self, variable: Variable, cost: float) -> None:
        model = self.model
        lower, upper = max(variable.lower, -INFINITY), min(variable.upper, INFINITY)
        if lower >= INFINITY or upper <= -INFINITY:
            raise InputError(f"variable {variable.name} has an infinite bound on the wrong side")
        if variable.integer:
            lower, upper = math.ceil(lower - 1e-9), math.floor(upper + 1e-9)
        kind = "C" if not variable.integer else "B" if (lower, upper) == (0, 1) else "I"
        zero = variable.semicontinuous
        added = model.addVar(
            variable.name, kind, min(lower, 0) if zero else lower, max(upper, 0 if zero else lower), cost
        )
        self.variables.append(added)
        if zero and (lower > 0 or upper < 0):
            choices = [added <= 0, added >= lower] if lower > 0 else [added >= 0, added <= upper]
            model.addConsDisjunction(choices, name=f"{variable.name}_semicontinuous")
        elif lower > upper:  # SCIP's variables cannot hold crossed bounds, but a row can
            model.addCons(added <= upper, name=f"{variable.name}_upper_bound")

    def _add_helper(self, products: Terms) -> None:
        """Add the same helper as SCIP's LP reader does, so that SCIP accepts our solution files."""
        name = self.description.unused_name("quadobjvar")
        self.pointers = np.append(self.pointers, np.uintp(self.model.addVar(name, lb=None, obj=1.0).ptr()))
        row = Terms(
            np.append(products.left, len(self.variables)),
            np.append(products.right, ONE),
            np.append(products.coef, -1.0),
        )
        self._add_row("quadobj", row, *((0.0, math.inf) if self.description.maximize else (-math.inf, 0.0)))

    def _add_row(self, name: str, terms: Terms, lhs: float, rhs: float) -> None:
        linear, pointers = terms.right == ONE, self.pointers
        products = pointers[terms.right[~linear]], pointers[terms.left[~linear]], terms.coef[~linear]
        self.scip.add_constraint(name, (pointers[terms.left[linear]], terms.coef[linear]), products, lhs, rhs)

    def _add_constraint(self, constraint: Constraint) -> None:
        name, shift = constraint.name, constraint.expression.constant
        terms = self._terms(constraint.expression, f"row {name}")
        lhs, rhs = constraint.lhs - shift, constraint.rhs - shift
        if lhs >= INFINITY or rhs <= -INFINITY:
            raise InputError(f"row {name} has an infinite side that no point can reach")
        if constraint.expression.monomials:
            self._add_polynomial(constraint, terms, lhs, rhs)
        elif constraint.indicator is not None:
            self._add_indicator(name, terms, lhs, rhs, *constraint.indicator)
        elif lhs > rhs:
            self._add_row(name, terms, lhs, math.inf)
            self._add_row(name, terms, -math.inf, rhs)
        else:
            self._add_row(name, terms, lhs, rhs)

    def _add_polynomial(self, constraint: Constraint, terms: Terms, lhs: float, rhs: float) -> None:
        if constraint.indicator is not None or lhs > rhs:
            raise InputError(f"the polynomial row {constraint.name} cannot have an indicator or crossed sides")
        general, variables = pyscipopt.scip.buildGenExprObj, self.variables
        total = pyscipopt.scip.SumExpr()
        for i, j, coef in zip(*(part.tolist() for part in terms), strict=True):
            total.children.append(coef * general(variables[i]) * (1.0 if j == ONE else variables[j]))
        for coef, powers in constraint.expression.monomials:
            total.children.append(math.prod((general(variables[i]) ** power for i, power in powers), start=coef))
        self.model.addCons(
            pyscipopt.scip.ExprCons(total, max(lhs, -INFINITY), min(rhs, INFINITY)), name=constraint.name
        )

    def _add_indicator(self, name: str, terms: Terms, lhs: float, rhs: float, switch: int, value: bool) -> None:
        variable = self.variables[switch]
        if variable.vtype() == "INTEGER" and variable.getLbOriginal() >= 0 and variable.getUbOriginal() <= 1:
            self.model.chgVarType(variable, "B")
        if variable.vtype() != "BINARY" or (terms.right != ONE).any():
            raise InputError(f"indicator row {name} needs a binary variable before '->' and a linear row after it")
        total = pyscipopt.quicksum(
            coef * self.variables[i] for i, coef in zip(terms.left.tolist(), terms.coef.tolist(), strict=True)
        )
        if rhs < INFINITY:
            self.model.addConsIndicator(total <= rhs, variable, value, name=name)
        if lhs > -INFINITY:
            self.model.addConsIndicator(
                -total <= -lhs, variable, value, name=f"{name}_eqneg" if rhs < INFINITY else name
            )


def build_model(description: Description, name: str) -> Model:
    if all(variable.helper for variable in description.variables):
        raise InputError("it holds no model: there are no variables")
    return _Builder(description, name).build()
