"""Pyomo's expressions beyond the quadratic ones, for SCIP to hold."""

import math
from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import numeric_expr as kinds

from scip_gtri.errors import InputError
from scip_gtri.problem.constraints import Node
from scip_gtri.support.messages import quoted

_OF_SCIP = {"abs", "cos", "exp", "log", "sin", "sqrt"}


def _product(*parts: Node) -> Node:
    return Node("product", parts=parts)


def _power(base: Node, exponent: Node) -> Node:
    if exponent.kind == "number":
        return Node("power", exponent.value, (base,))
    logarithm = Node("number", math.log(base.value)) if base.kind == "number" else Node("log", parts=(base,))
    return Node("exp", parts=(_product(exponent, logarithm),))


def _function(name: str, argument: Node) -> Node | None:
    if name == "log10":
        return _product(Node("number", 1 / math.log(10)), Node("log", parts=(argument,)))
    if name == "tan":
        return _product(Node("sin", parts=(argument,)), Node("power", -1.0, (Node("cos", parts=(argument,)),)))
    return Node(name, parts=(argument,)) if name in _OF_SCIP else None


def node_of(expression: Any, number: Callable[[Any], int], owner: str) -> Node:
    """`number` gives a variable's, and `owner` names the component for a refusal."""

    def convert(part: Any) -> Node:
        if not hasattr(part, "is_fixed") or part.is_fixed():
            if not math.isfinite(value := float(pyo.value(part))):
                raise ValueError(f"it has the number {value}")
            return Node("number", value)
        if part.is_variable_type():
            return Node("variable", number(part))
        if part.is_named_expression_type():
            return convert(part.expr)
        parts = tuple(map(convert, part.args)) if isinstance(part, kinds.NumericExpression) else ()
        match part:
            case kinds.SumExpression():
                return Node("sum", parts=parts)
            case kinds.ProductExpression():
                return _product(*parts)
            case kinds.NegationExpression():
                return _product(Node("number", -1.0), *parts)
            case kinds.DivisionExpression():
                return _product(parts[0], Node("power", -1.0, parts[1:]))
            case kinds.PowExpression():
                return _power(*parts)
            case kinds.UnaryFunctionExpression() if (node := _function(part.getname(), *parts)) is not None:
                return node
        raise InputError(f"{quoted(owner)} has {quoted(str(part))}, a function that SCIP does not know")

    try:
        return convert(expression)
    except InputError:
        raise
    except (ValueError, TypeError, ArithmeticError, RecursionError) as error:
        raise InputError(f"cannot evaluate {quoted(owner)}: {error}") from None
