"""From a modelling tool's variables and rows to a `Problem`, and from its solution back to their order."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from scip_gtri.api.solving import solve
from scip_gtri.errors import InputError
from scip_gtri.formats.assembly import problem_of
from scip_gtri.formats.description import OBJECTIVE, Description
from scip_gtri.modelling.options import check_names
from scip_gtri.problem.constraints import OrderedSet
from scip_gtri.problem.points import distinct
from scip_gtri.problem.problem import Problem
from scip_gtri.problem.qcqp import ONE
from scip_gtri.result import Result
from scip_gtri.support.arrays import Floats, Ints
from scip_gtri.support.messages import printable


class Answer(NamedTuple):
    result: Result
    x: Floats | None
    """By the variables' numbers."""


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

    def add_variables(
        self, names: Iterable[str], lower: ArrayLike, upper: ArrayLike, integer: ArrayLike = False
    ) -> Ints:
        """Returns their numbers."""
        model, shown = self._model, [printable(name) for name in names]
        numbers = len(model.names) + np.arange(len(shown))
        model.names += shown
        model.lower += _column(lower, shown, "the lower bound of {} is NaN")
        model.upper += _column(upper, shown, "the upper bound of {} is NaN")
        model.integers.update(numbers[np.broadcast_to(np.asarray(integer, bool), len(shown))].tolist())
        return numbers

    def add_rows(self, names: Iterable[str], lhs: ArrayLike, rhs: ArrayLike) -> Ints:
        """Returns the numbers of their functions, which are zero until they get terms."""
        model, shown = self._model, [printable(name) for name in names]
        numbers = len(model.row_names) + np.arange(len(shown))
        model.row_names += shown
        model.lhs += _column(lhs, shown, "a side of row {} is NaN")
        model.rhs += _column(rhs, shown, "a side of row {} is NaN")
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

    def _rows_to_bounds(self) -> None:
        """CVXPY and `G x <= h` state bounds as rows. Only those are moved that need no division, which rounds."""
        model = self._model
        owner, coef = np.array(model.owner, np.int64), np.array(model.coef)
        alone = (np.bincount(owner)[owner] == 1) & (owner != OBJECTIVE) & (np.array(model.second) == ONE)
        for term in np.flatnonzero(alone & (np.abs(coef) == 1)).tolist():
            row, variable, sign = model.owner[term], model.first[term], model.coef[term]
            ends = [sign * (side - model.constants.get(row, 0.0)) for side in (model.lhs[row], model.rhs[row])]
            lower, upper = ends if sign > 0 else reversed(ends)
            model.lower[variable] = max(model.lower[variable], lower)
            model.upper[variable] = min(model.upper[variable], upper)
            model.unused_rows.add(row)

    def problem(self) -> Problem:
        model = self._model
        if not model.names:  # an empty model is legal in these tools, and SCIP can still judge its constant rows
            self.add_variables(["nothing"], 0.0, 0.0)
        model.names = distinct(model.names)
        self._rows_to_bounds()
        return problem_of(model, printable(self._name))

    def solve(self, options: Mapping[str, Any], start: Mapping[int, float] | None = None) -> Answer:
        """`options` are those of `scip_gtri.solve`, and `start` has values by the variables' numbers."""
        check_names(options)
        size, problem = len(self._model.names), self.problem()
        if start is not None:
            options = {**options, "start": {problem.names[number]: value for number, value in start.items()}}
        result = solve(problem, **options)
        if (solution := result.solution) is None:
            return Answer(result, None)
        return Answer(result, np.array([solution[name] for name in problem.names[:size]]))
