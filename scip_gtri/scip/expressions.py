"""Reading SCIP's expression trees as quadratic functions."""

from __future__ import annotations

import ctypes
from collections import defaultdict
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from scip_gtri.problem.qcqp import ONE
from scip_gtri.scip.capi import Scip, doubles_at
from scip_gtri.scip.library import library
from scip_gtri.support.arrays import Floats, Ints
from scip_gtri.support.loading import Loading

_MANY_TERMS = 3000
"""With more terms than this the scan is compiled; a smaller model should not wait for Numba to load."""
_MAX_EXPANSION = 2_000_000
"""A product of sums that expands to more terms than this is left to SCIP."""

_Polynomial = dict[tuple[int, int], float]


class NotQuadraticError(Exception):
    """The expression is not a polynomial of degree two in the model's variables."""


class Quadratic(NamedTuple):
    """Terms in any order, repeats allowed; `ONE` marks a missing factor."""

    first: Ints | list[int]
    second: Ints | list[int]
    coef: Floats | list[float]
    constant: float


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


def _scan_terms(
    terms: Ints,
    variables: Ints,
    factors: Floats,
    product: int,
    variable: int,
    handler_of: Any,
    arity_of: Any,
    children_of: Any,
    factor_of: Any,
    variable_of: Any,
    copy: Any,
) -> None:
    """Note the variables of each term that is one variable or a product of two, as nearly all are."""
    pair = np.zeros(2, np.int64)
    address = pair.ctypes.data
    for k in range(len(terms)):
        term = int(terms[k])
        handler = handler_of(term)
        if handler == variable:
            variables[0, k] = variable_of(term)
        elif handler == product and arity_of(term) == 2:
            copy(address, children_of(term), 16)
            a, b = int(pair[0]), int(pair[1])
            if handler_of(a) == variable and handler_of(b) == variable:
                variables[0, k], variables[1, k], factors[k] = variable_of(a), variable_of(b), factor_of(term)


@cache
def _getters() -> tuple[Any, ...]:
    """The C functions that `_scan_terms` calls, with pointers as integers, which Numba can compare."""
    lib, int64 = library(), ctypes.c_int64
    functions = (
        (lib.SCIPexprGetHdlr, int64, int64),
        (lib.SCIPexprGetNChildren, ctypes.c_int, int64),
        (lib.SCIPexprGetChildren, int64, int64),
        (lib.SCIPgetCoefExprProduct, ctypes.c_double, int64),
        (lib.SCIPgetVarExprVar, int64, int64),
        (ctypes.memmove, int64, int64, int64, int64),
    )
    return tuple(
        ctypes.CFUNCTYPE(*types)(ctypes.cast(function, ctypes.c_void_p).value or 0) for function, *types in functions
    )


@cache
def _load_compiled_scan() -> Any:
    from scip_gtri.support.jit import kernel

    scan = kernel(_scan_terms)
    scan(np.zeros(0, np.int64), np.zeros((2, 0), np.int64), np.zeros(0), 0, 0, *_getters())
    return scan


class Expressions:
    """Expands expressions over the variables that `index` numbers by their pointers."""

    def __init__(self, scip: Scip, index: dict[int, int], term_count: int, loading: Loading) -> None:
        self.scip, self.lib, self.index = scip, scip.lib, index
        self.sum, self.product, self.power, self.variable, self.value = (
            scip.lib.SCIPfindExprhdlr(scip.pointer, name) for name in (b"sum", b"prod", b"pow", b"var", b"val")
        )
        self._pointers, self._numbers = np.array([(0, ONE), *sorted(index.items())], np.int64).T.copy()
        self._scan = _scan_terms
        if term_count > _MANY_TERMS:
            with loading():
                self._scan = _load_compiled_scan()

    def quadratic(self, expression: int) -> Quadratic:
        """Expand an expression, simplified or not."""
        lib = self.lib
        children, weights, constant = [expression], [1.0], 0.0
        if lib.SCIPexprGetHdlr(expression) == self.sum:
            children = self.scip.children(expression)
            weights = doubles_at(lib.SCIPgetCoefsExprSum(expression), len(children))
            constant = lib.SCIPgetConstantExprSum(expression)
        variables, factors = np.zeros((2, len(children)), np.int64), np.ones(len(children))
        self._scan(np.array(children, np.int64), variables, factors, self.product, self.variable, *_getters())
        place = np.searchsorted(self._pointers, variables).clip(max=len(self._pointers) - 1)
        plain = (self._pointers[place] == variables).all(axis=0) & (variables[0] != 0)
        others = [
            (*monomial, weights[position] * value)
            for position in np.flatnonzero(~plain).tolist()
            for monomial, value in self._expand_safely(children[position]).items()
        ]
        constant += sum(value for i, _, value in others if i == ONE)
        first, second, coef = np.array([term for term in others if term[0] != ONE]).reshape(-1, 3).T
        left, right = self._numbers[place[:, plain]]
        return Quadratic(
            np.append(left, first), np.append(right, second), np.append((factors * weights)[plain], coef), constant
        )

    def _expand_safely(self, expression: int) -> _Polynomial:
        try:
            return self._expand(expression)
        except RecursionError as error:
            raise NotQuadraticError from error

    def _expand(self, expression: int) -> _Polynomial:
        lib, handler = self.lib, self.lib.SCIPexprGetHdlr(expression)
        if handler == self.variable and (variable := lib.SCIPgetVarExprVar(expression)) in self.index:
            return {(self.index[variable], ONE): 1.0}
        if handler == self.value:
            return {(ONE, ONE): lib.SCIPgetValueExprValue(expression)}
        if handler not in (self.sum, self.product, self.power):
            raise NotQuadraticError
        parts = [self._expand(child) for child in self.scip.children(expression)]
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
