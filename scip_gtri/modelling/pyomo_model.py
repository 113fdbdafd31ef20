"""From a Pyomo model to our variables and rows."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.base.block import BlockData
from pyomo.core.kernel.block import IBlock
from pyomo.dae import DerivativeVar, Integral
from pyomo.network import Port
from pyomo.repn import generate_standard_repn
from pyomo.repn.util import categorize_valid_components

from scip_gtri.errors import InputError
from scip_gtri.formats.description import OBJECTIVE
from scip_gtri.modelling.builder import Builder
from scip_gtri.modelling.pyomo_functions import node_of
from scip_gtri.problem.qcqp import ONE
from scip_gtri.support.messages import quoted

_TAKEN = {pyo.Block, pyo.Constraint, pyo.Objective, pyo.SOSConstraint, pyo.Var}
_INERT = {pyo.Expression, pyo.ExternalFunction, pyo.Param, Port, pyo.RangeSet, pyo.Set, pyo.Suffix}
_COMPLEMENTARY = ("_complementarity", "_complementarity_type")
"""After `mpec.nl` and `mpec.standard_form`, only these marks tell such a condition from a plain constraint."""


def _active(model: Any, kind: type) -> list[Any]:
    return list(model.component_data_objects(kind, active=True, descend_into=True))


def _check(model: Any) -> None:
    if not isinstance(model, BlockData | IBlock):
        raise InputError(f"expected a Pyomo model, not a {type(model).__name__}")
    if isinstance(model, BlockData) and not model.parent_component().is_constructed():
        raise InputError("the model is abstract; solve the result of create_instance()")
    if not model.active:
        raise InputError(f"the model {quoted(str(model.name))} is deactivated; call its activate() first")
    for kind, components in categorize_valid_components(model, valid=_TAKEN | _INERT)[1].items():
        raise InputError(
            f"{quoted(components[0].name)} is a {kind.__name__}, which is not supported; transform the model first"
        )
    # Pyomo does not count these as components that a solver must know, although they stand for equations.
    for kind in (DerivativeVar, Integral) if isinstance(model, BlockData) else ():
        for component in model.component_objects(kind, active=True, descend_into=True):
            raise InputError(f"{quoted(component.name)} is a {kind.__name__}; discretize the model first")
    for suffix in model.component_objects(pyo.Suffix, active=True, descend_into=True):
        if suffix.local_name in ("sosno", "sos") and suffix.export_enabled() and len(suffix):
            raise InputError(f"the suffix {suffix.local_name} is not supported; use SOSConstraint")


class Translation:
    """Fixed variables count as constants, and those that no active component uses are left out."""

    def __init__(self, model: Any) -> None:
        _check(model)
        objectives = _active(model, pyo.Objective)
        if len(objectives) > 1:
            first, second = (quoted(objective.name) for objective in objectives[:2])
            raise InputError(f"only one objective may be active, but {first} and {second} are")
        self.maximize = bool(objectives) and objectives[0].sense == pyo.maximize
        self.builder = Builder(str(model.name), self.maximize)
        self.suffixes = list(model.component_objects(pyo.Suffix, active=True, descend_into=True))
        self.numbers = ComponentMap()
        """Of the variables, in the builder."""
        # Gathered in lists, because NumPy is slow on one short row at a time.
        self._terms: list[tuple[int, int, int, float]] = []
        for objective in objectives:
            self._add_function(OBJECTIVE, objective, objective.expr)
        self.has_objective, self.constraints = bool(objectives), _active(model, pyo.Constraint)
        """The constraints are the functions 1, 2, ... of the builder."""
        self._add_constraints(self.constraints)
        for constraint in _active(model, pyo.SOSConstraint):
            self._add_ordered_set(constraint)
        self._add_variables()
        if self._terms:
            self.builder.add_terms(*zip(*self._terms, strict=True))

    def _number(self, variable: Any) -> int:
        return self.numbers.setdefault(variable, len(self.numbers))

    def _add_function(self, function: int, component: Any, expression: Any) -> None:
        try:
            form = generate_standard_repn(expression, quadratic=True)
            linear, products = ([*map(float, part)] for part in (form.linear_coefs, form.quadratic_coefs))
            constant = float(form.constant)
        except (ValueError, TypeError, ArithmeticError) as error:
            raise InputError(f"cannot evaluate {quoted(component.name)}: {error}") from None
        if form.nonlinear_expr is not None:
            self.builder.add_nonlinear(function, node_of(form.nonlinear_expr, self._number, component.name))
        number = self._number
        self._terms.append((function, ONE, ONE, constant))
        self._terms += ((function, number(v), ONE, c) for v, c in zip(form.linear_vars, linear, strict=True))
        pairs = zip(form.quadratic_vars, products, strict=True)
        self._terms += ((function, number(u), number(v), c) for (u, v), c in pairs)

    def _add_constraints(self, constraints: list[Any]) -> None:
        parts = []
        for constraint in constraints:
            if any(hasattr(constraint, mark) for mark in _COMPLEMENTARY):
                raise InputError(
                    f"{quoted(constraint.name)} is one half of a complementarity condition, which is not supported "
                    "in this form; apply the transformation mpec.simple_nonlinear instead"
                )
            try:
                parts.append(constraint.to_bounded_expression(evaluate_bounds=True))
            except (ValueError, TypeError, ArithmeticError) as error:
                raise InputError(f"cannot evaluate the sides of {quoted(constraint.name)}: {error}") from None
        rows = self.builder.add_rows(
            (constraint.name for constraint in constraints),
            [-np.inf if lower is None else lower for lower, _, _ in parts],
            [np.inf if upper is None else upper for _, _, upper in parts],
        )
        for row, constraint, (_, body, _) in zip(rows.tolist(), constraints, parts, strict=True):
            self._add_function(row, constraint, body)

    def _add_ordered_set(self, constraint: Any) -> None:
        if constraint.level not in (1, 2):
            raise InputError(f"{quoted(constraint.name)} is an SOS of type {constraint.level}; 1 and 2 are supported")
        items = list(constraint.get_items() if hasattr(constraint, "get_items") else constraint.items())
        members, weights = [self._number(item[0]) for item in items], [float(pyo.value(item[1])) for item in items]
        if items:
            self.builder.add_ordered_set(constraint.name, constraint.level, members, weights)

    def _add_variables(self) -> None:
        lower, upper = [], []
        for variable in self.numbers:
            if not (variable.is_continuous() or variable.is_integer()):
                raise InputError(f"the domain of {quoted(variable.name)} is neither a range of reals nor of integers")
            try:
                low, high = (pyo.value(variable),) * 2 if variable.fixed else variable.bounds
            except ValueError as error:
                raise InputError(f"cannot evaluate the bounds of {quoted(variable.name)}: {error}") from None
            lower.append(-np.inf if low is None else low)
            upper.append(np.inf if high is None else high)
        integer = [variable.is_integer() and not variable.fixed for variable in self.numbers]
        self.builder.add_variables((variable.name for variable in self.numbers), lower, upper, integer)
