"""From a modelling tool's variables and rows to a `Problem`, and from its solution back to their order."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from scip_gtri.api.solving import solve
from scip_gtri.errors import InputError
from scip_gtri.formats.assembly import problem_of
from scip_gtri.formats.description import OBJECTIVE, Description
from scip_gtri.modelling.options import check_names
from scip_gtri.problem.constraints import Node, Nonlinear, OrderedSet
from scip_gtri.problem.points import distinct
from scip_gtri.problem.problem import Problem
from scip_gtri.problem.qcqp import ONE, Row, Terms
from scip_gtri.result import Prices, Result
from scip_gtri.support.arrays import Floats, Ints
from scip_gtri.support.messages import printable


class Answer(NamedTuple):
    result: Result
    x: Floats | None
    """By the variables' numbers."""
    names: Sequence[str]
    row_names: Sequence[str]
    """The keys of the variables and the functions in the result, by their numbers."""

    def vector(self, values: Mapping[str, float]) -> Floats:
        return np.array([values.get(name, 0.0) for name in self.names], float)

    def duals(self) -> Floats | None:
        """By the functions' numbers."""
        duals = self.result.duals
        return None if duals is None else np.array([duals.get(name, 0.0) for name in self.row_names], float)


class _MovedRow(NamedTuple):
    """A row that has become bounds."""

    name: str
    variable: str
    sign: float
    is_lower: bool
    is_upper: bool
    """Whether it is the variable's tightest bound on that side."""


def _with_moved_rows(result: Result, moved: Sequence[_MovedRow], sense: float, order: Sequence[str]) -> Prices | str:
    """A variable's reduced cost belongs to the first such row that holds it."""
    assert result.details.prices is not None
    if isinstance(prices := result.details.prices(), str):
        return prices
    duals, costs = dict(prices.duals), dict(prices.reduced_costs)
    for name, variable, sign, is_lower, is_upper in moved:
        holds = is_lower if sense * costs[variable] > 0 else is_upper
        duals[name], costs[variable] = (sign * costs[variable] + 0.0, 0.0) if holds else (0.0, costs[variable])
    return Prices({name: duals.get(name, 0.0) for name in order}, costs)


def _column(values: ArrayLike, names: Sequence[str], complaint: str) -> list[float]:
    column = np.broadcast_to(np.asarray(values, float), len(names))
    for wrong in np.flatnonzero(np.isnan(column)).tolist():
        raise InputError(complaint.format(names[wrong]))
    return column.tolist()


class Builder:
    """Gathers a model as the readers of files do, so that it passes the same checks."""

    def __init__(self, name: str, maximize: bool = False) -> None:
        self._name, self._model = name, Description()
        self._model.maximize = maximize
        self._auxiliary_variables: list[int] = []
        self._auxiliary_rows: list[int] = []
        self._nonlinear: dict[int, Node] = {}
        self._moved: list[tuple[int, int, float, float, float]] = []

    def add_variables(
        self,
        names: Iterable[str],
        lower: ArrayLike,
        upper: ArrayLike,
        integer: ArrayLike = False,
        auxiliary: bool = False,
    ) -> Ints:
        """Returns their numbers. `auxiliary` ones are not the user's."""
        model, shown = self._model, [printable(name) for name in names]
        numbers = len(model.names) + np.arange(len(shown))
        model.names += shown
        model.lower += _column(lower, shown, "the lower bound of {} is NaN")
        model.upper += _column(upper, shown, "the upper bound of {} is NaN")
        model.integers.update(numbers[np.broadcast_to(np.asarray(integer, bool), len(shown))].tolist())
        self._auxiliary_variables += numbers.tolist() * auxiliary
        return numbers

    def add_rows(self, names: Iterable[str], lhs: ArrayLike, rhs: ArrayLike, auxiliary: bool = False) -> Ints:
        """Returns the numbers of their functions, which are zero until they get terms."""
        model, shown = self._model, [printable(name) for name in names]
        numbers = len(model.row_names) + np.arange(len(shown))
        model.row_names += shown
        model.lhs += _column(lhs, shown, "a side of row {} is NaN")
        model.rhs += _column(rhs, shown, "a side of row {} is NaN")
        self._auxiliary_rows += numbers.tolist() * auxiliary
        return numbers

    def add_terms(self, functions: ArrayLike, first: ArrayLike, second: ArrayLike, coef: ArrayLike) -> None:
        """Add `coef * x[first] * x[second]` to functions. Either factor, or both, may be `ONE`."""
        model = self._model
        owner, i, j, values = map(np.ravel, np.broadcast_arrays(functions, first, second, np.asarray(coef, float)))
        for wrong in owner[np.isnan(values)]:
            place = "the objective" if wrong == OBJECTIVE else f"row {model.row_names[wrong]}"
            raise InputError(f"{place} has a coefficient that is NaN")
        constant = (i == ONE) & (j == ONE)
        for function, value in zip(owner[constant].tolist(), values[constant].tolist(), strict=True):
            model.constants[function] = model.constants.get(function, 0.0) + value
        kept = ~constant & (values != 0)
        model.add_terms(owner[kept], np.maximum(i, j)[kept], np.minimum(i, j)[kept], values[kept])

    def add_ordered_set(self, name: str, kind: int, variables: list[int], weights: list[float]) -> None:
        self._model.others.append(OrderedSet(printable(name), kind, variables, weights))

    def add_nonlinear(self, function: int, node: Node) -> None:
        """Add a function that only SCIP can hold. A function takes one."""
        self._nonlinear[function] = node

    def _rows_to_bounds(self) -> None:
        """CVXPY and `G x <= h` state bounds as rows. Only those are moved that need no division, which rounds."""
        model = self._model
        owner, coef = np.array(model.owner, np.int64), np.array(model.coef)
        alone = (np.bincount(owner)[owner] == 1) & (owner != OBJECTIVE) & (np.array(model.second) == ONE)
        for term in np.flatnonzero(alone & (np.abs(coef) == 1) & ~np.isin(owner, list(self._nonlinear))).tolist():
            row, variable, sign = model.owner[term], model.first[term], model.coef[term]
            ends = [sign * (side - model.constants.get(row, 0.0)) for side in (model.lhs[row], model.rhs[row])]
            lower, upper = ends if sign > 0 else reversed(ends)
            self._moved.append((row, variable, sign, lower, upper))
            model.lower[variable] = max(model.lower[variable], lower)
            model.upper[variable] = min(model.upper[variable], upper)
            model.unused_rows.add(row)

    def _take_out_nonlinear_rows(self) -> None:
        """An objective's function goes into a row with a variable of its own, as SCIP needs."""
        model = self._model
        if (node := self._nonlinear.pop(OBJECTIVE, None)) is not None:
            (helper,) = self.add_variables(["nlobjvar"], -np.inf, np.inf, auxiliary=True)
            sides = (0.0, np.inf) if model.maximize else (-np.inf, 0.0)
            (row,) = self.add_rows(["nlobj"], *sides, auxiliary=True).tolist()
            self.add_terms([OBJECTIVE, row], helper, ONE, [1.0, -1.0])
            self._nonlinear[row] = node
        model.names, model.row_names[1:] = distinct(model.names), distinct(model.row_names[1:])
        owner, first, second, coef = map(np.array, (model.owner, model.first, model.second, model.coef))
        order = np.argsort(owner, kind="stable") if self._nonlinear else owner
        for row, node in self._nonlinear.items():
            own, constant = (
                order[slice(*np.searchsorted(owner, [row, row + 1], sorter=order))],
                model.constants.get(row, 0.0),
            )
            rest = Row(
                Terms.of(first[own], second[own], coef[own]), model.lhs[row] - constant, model.rhs[row] - constant
            )
            model.others.append(Nonlinear(model.row_names[row], rest, node))
            model.unused_rows.add(row)

    def problem(self, moves_bounds: bool = True) -> Problem:
        """To be called once."""
        model = self._model
        if not model.names:  # an empty model is legal in these tools, and SCIP can still judge its constant rows
            self.add_variables(["nothing"], 0.0, 0.0)
        self._take_out_nonlinear_rows()
        if moves_bounds:
            self._rows_to_bounds()
        names = [model.names[i] for i in self._auxiliary_variables] + [model.row_names[k] for k in self._auxiliary_rows]
        return replace(problem_of(model, printable(self._name)), auxiliaries=frozenset(names))

    def solve(self, options: Mapping[str, Any], start: Mapping[int, float] | None = None) -> Answer:
        """`options` are those of `scip_gtri.solve`, and `start` has values by the variables' numbers."""
        check_names(options)
        model, size, problem = self._model, len(self._model.names), self.problem()
        if start is not None:
            options = {**options, "start": {problem.names[number]: value for number, value in start.items()}}
        answer = Answer(result := solve(problem, **options), None, model.names[:size], ["", *model.row_names[1:]])
        if result.solution is None:
            return answer
        moved = [
            _MovedRow(model.row_names[row], model.names[i], sign, lower == model.lower[i], upper == model.upper[i])
            for row, i, sign, lower, upper in self._moved
            if i not in model.integers
        ]
        rows = [name for name in model.row_names[1:] if name not in problem.auxiliaries]
        prices = partial(_with_moved_rows, result, moved, problem.sense, rows)
        result = result.with_details(result.details._replace(prices=prices))
        return answer._replace(result=result, x=answer.vector(result.solution or {}))
