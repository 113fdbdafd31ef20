"""From a `Problem` to a SCIP model."""

import ctypes
import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pyscipopt

from scip_gtri.problem.constraints import (
    Cases,
    Constraint,
    Indicator,
    Node,
    Nonlinear,
    Norm,
    OrderedSet,
    Polynomial,
    Semicontinuous,
)
from scip_gtri.problem.points import SLACK_PREFIX
from scip_gtri.problem.problem import Problem
from scip_gtri.problem.qcqp import INFINITY, ONE, Row, Terms
from scip_gtri.scip.capi import Scip
from scip_gtri.scip.library import call_each
from scip_gtri.scip.points import CASE_PREFIX
from scip_gtri.support.arrays import Floats, Ints

_LOWER, _UPPER = 0, 1
"""SCIP's kinds of bound."""
_BINARY, _INTEGER, _CONTINUOUS = 0, 1, 3
"""SCIP's types of variable."""


@dataclass
class Built:
    model: pyscipopt.Model
    pointers: Ints
    objective: pyscipopt.Variable | None = None
    """The epigraph variable for the objective's products, if it has any."""
    helpers: set[str] = field(default_factory=set)
    """The names of all variables that the user's file did not have."""

    @cached_property
    def variables(self) -> list[pyscipopt.Variable]:
        """The problem's variables in its own order, not SCIP's. Made on demand, as the Python objects are costly."""
        found = {variable.ptr(): variable for variable in self.model.getVars()}
        return [found[pointer] for pointer in self.pointers.tolist()]


class _Builder:
    def __init__(self, model: pyscipopt.Model, problem: Problem) -> None:
        self.model, self.problem, self.scip = model, problem, Scip(model)
        qcqp = problem.qcqp
        left, right, coef = qcqp.terms(0)
        costs = problem.sense * np.bincount(left[right == ONE], coef[right == ONE], qcqp.size)
        lower, upper = (np.clip(side, -INFINITY, INFINITY) for side in qcqp.box)
        binary = (lower == 0) & (upper == 1)
        for switch in (other.switch for other in problem.others if isinstance(other, Indicator)):
            binary[switch] = True
        kinds = np.where(qcqp.integer, np.where(binary, _BINARY, _INTEGER), _CONTINUOUS)
        self.pointers = self._add_variables(lower, upper, costs, kinds)
        self.built = Built(model, self.pointers, helpers=set(problem.helpers))
        model.addObjoffset(problem.sense * qcqp.offset)
        if problem.maximize:
            model.setMaximize()

    def _add_variables(self, *columns: Floats) -> Ints:
        data = map(str.encode, self.problem.names), *(column.tolist() for column in columns)
        return self._create_all(len(columns[0]), ("SCIPcreateVarBasic", "SCIPaddVar", "SCIPreleaseVar"), *data)

    def _create_all(self, count: int, steps: tuple[str, str, str], *arguments: Iterable[object]) -> Ints:
        """Create, add and release many objects, each step in one loop that runs no Python."""
        handles, scip = np.zeros(count, np.uintp), itertools.repeat(self.scip.pointer)
        places = range(handles.ctypes.data, handles.ctypes.data + handles.nbytes, handles.itemsize)
        try:
            call_each(steps[0], scip, places, *arguments)
        except MemoryError:  # SCIP would print a warning for each one left; the last may be half made
            call_each(steps[2], scip, places[: max(int(np.count_nonzero(handles)) - 1, 0)])
            raise
        try:
            call_each(steps[1], scip, handles.tolist())
            return handles.copy()
        finally:
            call_each(steps[2], scip, places)

    @property
    def variables(self) -> list[pyscipopt.Variable]:
        return self.built.variables

    @cached_property
    def _names(self) -> set[str]:
        return set(self.problem.names)

    def _auxiliary_name(self, name: str, prefix: str = "") -> str:
        """A name that, behind the prefix, no variable has yet."""
        while prefix + name in self._names:
            name += f"_{len(self._names)}" if prefix + name in self.built.helpers else "_"
        self._names.add(prefix + name)
        self.built.helpers.add(prefix + name)
        return name

    def add_objective(self) -> pyscipopt.Variable | None:
        """Add the same epigraph variable as SCIP's reader does, so that SCIP accepts our solution files."""
        problem = self.problem
        left, right, coef = problem.qcqp.terms(0)
        if not (curved := right != ONE).any():
            return None
        epigraph = self.model.addVar(self._auxiliary_name(problem.objective_helper), lb=None, obj=1.0)
        self.pointers = np.append(self.pointers, np.uintp(epigraph.ptr()))
        terms = Terms(
            np.append(left[curved], problem.qcqp.size),
            np.append(right[curved], ONE),
            np.append(problem.sense * coef[curved], -1.0),
        )
        sides = (0.0, math.inf) if problem.maximize else (-math.inf, 0.0)
        self.add_row(problem.objective_helper.removesuffix("var"), Row(terms, *sides))
        return epigraph

    def add_row(self, name: str, row: Row) -> None:
        terms, pointers = row.terms, self.pointers
        linear = terms.right == ONE
        products = pointers[terms.right[~linear]], pointers[terms.left[~linear]], terms.coef[~linear]
        self.scip.add_constraint(name, (pointers[terms.left[linear]], terms.coef[linear]), products, row.lhs, row.rhs)

    def add_rows(self) -> None:
        """Linear rows are passed as addresses within two arrays; slicing would take longer than SCIP does."""
        qcqp, names = self.problem.qcqp, self.problem.row_names
        pointers, coef = self.pointers[qcqp.left], np.ascontiguousarray(qcqp.coef, float)
        addresses = (part.ctypes.data + part.itemsize * qcqp.start[:-1].astype(np.int64) for part in (pointers, coef))
        columns = np.diff(qcqp.start), *addresses, *np.clip((qcqp.lhs, qcqp.rhs), -INFINITY, INFINITY)
        steps, start = ("SCIPcreateConsBasicLinear", "SCIPaddCons", "SCIPreleaseCons"), 1
        for end in (*(np.flatnonzero(~qcqp.is_linear[1:]) + 1).tolist(), qcqp.function_count):
            if start < end:
                data = (column[start:end].tolist() for column in columns)
                self._create_all(end - start, steps, map(str.encode, names[start - 1 : end - 1]), *data)
            if end < qcqp.function_count:
                self.add_row(names[end - 1], Row(qcqp.terms(end), qcqp.lhs[end], qcqp.rhs[end]))
            start = end + 1

    def add_other(self, constraint: Constraint) -> None:
        match constraint:
            case Semicontinuous():
                self._add_semicontinuous(constraint)
            case OrderedSet(name, kind, members, weights):
                add = self.model.addConsSOS1 if kind == 1 else self.model.addConsSOS2
                add([self.variables[i] for i in members], weights, name=name)
            case Indicator(name, row, switch, value):
                self._add_indicator(name, row, self.variables[switch], value)
            case Cases():
                self._add_cases(constraint)
            case Norm(name, result, members, order):
                sizes = (abs(self.variables[i]) if order == 1 else self.variables[i] ** 2 for i in members)
                total = pyscipopt.scip.SumExpr()
                total.children += map(pyscipopt.scip.buildGenExprObj, sizes)
                norm = total if order == 1 else pyscipopt.sqrt(total)
                self.model.addCons(norm - self.variables[result] == 0, name=name)
            case Polynomial(name, row, monomials):
                general, variables = pyscipopt.scip.buildGenExprObj, self.variables
                products = (
                    math.prod((general(variables[i]) ** p for i, p in powers), start=c) for c, powers in monomials
                )
                self._add_nonlinear(name, row, products)
            case Nonlinear(name, row, node):
                self._add_nonlinear(name, row, [self._expression(node)])
            case _:
                raise TypeError(f"no SCIP model can be built from {constraint}")

    def _add_semicontinuous(self, constraint: Semicontinuous) -> None:
        ends = (0.0, constraint.lower) if constraint.lower > 0 else (constraint.upper, 0.0)
        arrays = self.pointers[[constraint.variable] * 2], np.array([_UPPER, _LOWER], np.intc), np.array(ends)
        scip, lib, created = self.scip.pointer, self.scip.lib, ctypes.byref(handle := ctypes.c_void_p())
        lib.SCIPcreateConsBasicBounddisjunction(scip, created, constraint.name.encode(), 2, *(a.ctypes for a in arrays))
        lib.SCIPaddCons(scip, handle)
        lib.SCIPreleaseCons(scip, created)

    def _add_cases(self, constraint: Cases) -> None:
        """An auxiliary binary for each case, and a row that says how many of them are on."""
        switches = []
        for number, rows in enumerate(constraint.cases, 1):
            name = CASE_PREFIX + self._auxiliary_name(f"{constraint.name}_{number}", CASE_PREFIX)
            switches.append(self.model.addVar(name, "B"))
            for count, row in enumerate(rows, 1):
                self._add_indicator(f"{name}_{count}", row, switches[-1], True)
        total = pyscipopt.quicksum(switches)
        if constraint.plus is not None:
            total -= constraint.plus[1] * self.variables[constraint.plus[0]]
        self.model.addCons(total == constraint.least, name=constraint.name)

    def _expression(self, node: Node) -> Any:
        general, parts = pyscipopt.scip.buildGenExprObj, [self._expression(part) for part in node.parts]
        match node.kind:
            case "number" | "variable":
                return general(node.value if node.kind == "number" else self.variables[int(node.value)])
            case "sum" | "product":
                whole = pyscipopt.scip.SumExpr() if node.kind == "sum" else pyscipopt.scip.ProdExpr()
                whole.children += parts
                return whole
            case "power":
                return parts[0] ** node.value
        return abs(parts[0]) if node.kind == "abs" else getattr(pyscipopt, node.kind)(parts[0])

    def _add_nonlinear(self, name: str, row: Row, more: Iterable[Any]) -> None:
        general, variables, (terms, lhs, rhs) = pyscipopt.scip.buildGenExprObj, self.variables, row
        total = pyscipopt.scip.SumExpr()
        for i, j, coef in zip(*(part.tolist() for part in terms), strict=True):
            total.children.append(coef * general(variables[i]) * (1.0 if j == ONE else variables[j]))
        total.children += more
        self.model.addCons(pyscipopt.scip.ExprCons(total, max(lhs, -INFINITY), min(rhs, INFINITY)), name=name)

    def _add_indicator(self, name: str, row: Row, switch: pyscipopt.Variable, value: bool) -> None:
        """SCIP adds a slack variable for each side, and names it after the constraint."""
        pairs = zip(row.terms.left.tolist(), row.terms.coef.tolist(), strict=True)
        total = pyscipopt.quicksum(coef * self.variables[i] for i, coef in pairs)
        for sign, side in ((1.0, row.rhs), (-1.0, row.lhs)):
            if sign * side < INFINITY:
                unique = self._auxiliary_name(name, SLACK_PREFIX)
                self.model.addConsIndicator(sign * total <= sign * side, switch, value, name=unique)


def build(model: pyscipopt.Model, problem: Problem) -> Built:
    """Fill an empty model."""
    builder = _Builder(model, problem)
    builder.built.objective = builder.add_objective()
    builder.add_rows()
    for constraint in problem.others:
        builder.add_other(constraint)
    return builder.built
