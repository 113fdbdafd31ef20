"""Reading SCIP's expression trees."""

from __future__ import annotations

import ctypes
from collections import defaultdict
from typing import NamedTuple

from scip_gtri.problem.qcqp import ONE
from scip_gtri.scip.capi import Scip, doubles_at, pointers_at

_MAX_EXPANSION = 2_000_000
"""A product of sums with more terms than this is left to SCIP."""

_Polynomial = dict[tuple[int, int], float]
_Pair = ctypes.c_size_t * 2


class NotQuadraticError(Exception):
    """The expression is not a polynomial of degree two in the model's variables."""


class Quadratic(NamedTuple):
    """Terms in any order, repeats allowed; `ONE` marks a missing factor."""

    first: list[int]
    second: list[int]
    coef: list[float]
    constant: float


class Product(NamedTuple):
    """`first * second` equals `scale * result`, all three being variables of SCIP."""

    first: int
    second: int
    result: int
    scale: float


def _multiply(left: _Polynomial, right: _Polynomial) -> _Polynomial:
    if len(left) * len(right) > _MAX_EXPANSION:
        raise NotQuadraticError
    product: _Polynomial = defaultdict(float)
    for a, x in left.items():
        for b, y in right.items():
            factors = sorted(a + b, reverse=True)
            if factors[2] != ONE:
                raise NotQuadraticError
            product[factors[0], factors[1]] += x * y
    return product


class Expressions:
    def __init__(self, scip: Scip) -> None:
        self.scip, self.lib = scip, scip.lib
        self.sum, self.product, self.power, self.variable, self.value = (
            scip.lib.SCIPfindExprhdlr(scip.pointer, name) for name in (b"sum", b"prod", b"pow", b"var", b"val")
        )

    def _children(self, expression: int) -> list[int]:
        return pointers_at(self.lib.SCIPexprGetChildren(expression), self.lib.SCIPexprGetNChildren(expression))

    def quadratic(self, expression: int, index: dict[int, int]) -> Quadratic:
        """Expand an expression, simplified or not, over the variables that `index` numbers."""
        lib = self.lib
        children, weights, constant = [expression], [1.0], 0.0
        if lib.SCIPexprGetHdlr(expression) == self.sum:
            children = self._children(expression)
            weights, constant = (
                doubles_at(lib.SCIPgetCoefsExprSum(expression), len(children)),
                lib.SCIPgetConstantExprSum(expression),
            )
        first: list[int] = []
        second: list[int] = []
        coef: list[float] = []
        known: dict[int, int | None] = {}
        handler_of, arity_of, children_of, factor_of = (
            lib.SCIPexprGetHdlr,
            lib.SCIPexprGetNChildren,
            lib.SCIPexprGetChildren,
            lib.SCIPgetCoefExprProduct,
        )
        try:
            for child, weight in zip(children, weights, strict=True):
                # Dense rows are almost all products of two variables, so these skip the general expansion.
                if handler_of(child) == self.product and arity_of(child) == 2:
                    a, b = _Pair.from_address(children_of(child))
                    i = known[a] if a in known else known.setdefault(a, self._variable(a, index))
                    j = known[b] if b in known else known.setdefault(b, self._variable(b, index))
                    if i is not None and j is not None:
                        first.append(i)
                        second.append(j)
                        coef.append(weight * factor_of(child))
                        continue
                for (i, j), value in self._expand(child, index).items():
                    if i == ONE:
                        constant += weight * value
                    else:
                        first.append(i)
                        second.append(j)
                        coef.append(weight * value)
        except RecursionError as error:
            raise NotQuadraticError from error
        return Quadratic(first, second, coef, constant)

    def _variable(self, expression: int, index: dict[int, int]) -> int | None:
        if self.lib.SCIPexprGetHdlr(expression) != self.variable:
            return None
        return index.get(self.lib.SCIPgetVarExprVar(expression))

    def _expand(self, expression: int, index: dict[int, int]) -> _Polynomial:
        lib, handler = self.lib, self.lib.SCIPexprGetHdlr(expression)
        if (variable := self._variable(expression, index)) is not None:
            return {(variable, ONE): 1.0}
        if handler == self.value:
            return {(ONE, ONE): lib.SCIPgetValueExprValue(expression)}
        if handler not in (self.sum, self.product, self.power):
            raise NotQuadraticError
        parts = [self._expand(child, index) for child in self._children(expression)]
        if handler == self.sum:
            total: _Polynomial = defaultdict(float, {(ONE, ONE): lib.SCIPgetConstantExprSum(expression)})
            for weight, part in zip(doubles_at(lib.SCIPgetCoefsExprSum(expression), len(parts)), parts, strict=True):
                for monomial, value in part.items():
                    total[monomial] += weight * value
            return total
        if handler == self.product:
            result = {(ONE, ONE): lib.SCIPgetCoefExprProduct(expression)}
        else:
            exponent = lib.SCIPgetExponentExprPow(expression)
            if set(parts[0]) == {(ONE, ONE)} and parts[0][ONE, ONE] != 0 and exponent == -1:
                return {(ONE, ONE): 1.0 / parts[0][ONE, ONE]}
            if exponent not in (0.0, 1.0, 2.0):
                raise NotQuadraticError
            result, parts = {(ONE, ONE): 1.0}, parts * int(exponent)
        for part in parts:
            result = _multiply(result, part)
        return result

    def products(self) -> list[Product]:
        """The products of two factors that have a variable of their own in SCIP's LP, at any depth."""
        lib, scip = self.lib, self.scip
        found = []
        pending = [lib.SCIPgetExprNonlinear(constraint) for constraint in scip.active_constraints("nonlinear")]
        seen = set(pending)
        while pending:
            expression = pending.pop()
            children = self._children(expression)
            if len(children) == 2 and lib.SCIPexprGetHdlr(expression) == self.product:
                variables = [lib.SCIPgetExprAuxVarNonlinear(part) for part in (*children, expression)]
                if all(variables) and (factor := lib.SCIPgetCoefExprProduct(expression)):
                    found.append(Product(variables[0], variables[1], variables[2], 1.0 / factor))
            fresh = [child for child in children if child not in seen]
            seen.update(fresh)
            pending += fresh
        # Presolve turns a product of two binaries into an AND constraint.
        for constraint in scip.active_constraints("and"):
            if lib.SCIPgetNVarsAnd(scip.pointer, constraint) == 2:
                first, second = pointers_at(lib.SCIPgetVarsAnd(scip.pointer, constraint), 2)
                found.append(Product(first, second, lib.SCIPgetResultantAnd(scip.pointer, constraint), 1.0))
        return found
