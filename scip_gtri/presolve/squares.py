"""Giving SCIP a dense convex function as a sum of squares of new variables.

SCIP bounds each square on its own, which takes far fewer cuts than bounding their sum. As much of
the diagonal as possible stays on the old variables, where SCIP can combine it with their switches.

It pays: a square is left out only if it is negligible over the entire box, however small its eigenvalue is beside
the others. The eigenvectors round the function no more than evaluating it in doubles does.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scip_gtri.presolve.step import Context, Step
from scip_gtri.problem.qcqp import ONE, Box, Qcqp, Terms
from scip_gtri.support.arrays import EPSILON, Floats, Ints
from scip_gtri.support.tolerances import FEASTOL, NEGLIGIBLE, PADDING, ROUNDED_DATA, SCIP_EPSILON
from scip_gtri.support.waiting import unless_stopped

_LEAST_ORDER, _MAX_ORDER = 20, 2000
"""A function is split into squares only if its number of variables in products lies between these limits."""
_LEAST_WEIGHT = 1e3 * SCIP_EPSILON
"""A square with a smaller coefficient has its variable rescaled to reach this one, well above SCIP's epsilon."""


class _Squares(NamedTuple):
    """A function's quadratic part, as a diagonal plus weighted squares of linear forms."""

    variables: Ints
    diagonal: Floats
    weights: Floats
    directions: Floats
    lost: float
    """The most that the omitted squares can amount to over the box."""


def _squares_of(problem: Qcqp, function: int, stopped: Callable[[], bool]) -> _Squares | None:
    left, right, coef = problem.terms(function)
    curved = right != ONE
    variables, place = np.unique([left[curved], right[curved]], return_inverse=True)
    order = len(variables)
    if (
        not _LEAST_ORDER <= order <= _MAX_ORDER
        or 8 * curved.sum() < order**2
        or not problem.box.finite[variables].all()
    ):
        return None
    sign = 1.0 if function == 0 or np.isinf(problem.lhs[function]) else -1.0 if np.isinf(problem.rhs[function]) else 0.0
    form = np.zeros((order, order))
    form[tuple(place.reshape(2, -1))] = sign * coef[curved] / 2
    form += form.T
    if not (form.diagonal() > 0).all():
        return None
    root = np.sqrt(form.diagonal())
    if (spectrum := unless_stopped(lambda: np.linalg.eigh(form / root / root[:, None]), stopped)) is None:
        return None
    values, directions = spectrum[0], (spectrum[1] * root[:, None]).T
    if values[0] < -ROUNDED_DATA * values[-1]:
        return None
    shift = values[0] * (values[0] > ROUNDED_DATA * values[-1])
    weights = np.where(np.abs(values - shift) > order * EPSILON * values[-1], values - shift, 0.0)
    reach = np.abs(weights) * (np.abs(directions) @ problem.box.extent[variables]) ** 2
    kept = reach > NEGLIGIBLE / order
    unit = np.sqrt(np.minimum(np.abs(weights[kept]) / _LEAST_WEIGHT, 1.0))
    weights, directions = sign * weights[kept] / unit**2, directions[kept] * unit[:, None]
    return _Squares(variables, sign * shift * root**2, weights, directions, float(reach[~kept].sum()))


def separate(problem: Qcqp, context: Context) -> Step | None:
    mixed = np.bincount(problem.owner[(problem.right != ONE) & (problem.left != problem.right)], minlength=1)
    for function in np.flatnonzero(8 * mixed >= _LEAST_ORDER**2)[: 4 * context.may_move].tolist():
        if (squares := _squares_of(problem, function, context.stopped)) is not None:
            return _with_squares(problem, function, squares)
    return None


def _with_squares(problem: Qcqp, function: int, squares: _Squares) -> Step:
    variables, diagonal, weights, directions, lost = squares
    problem = replace(problem, tolerance=problem.tolerance + lost * (np.arange(problem.function_count) == function))
    size, count, order = problem.size, len(weights), len(variables)
    new, ends = size + np.arange(count), [directions * side[variables] for side in problem.box]
    least, most = np.minimum(*ends).sum(axis=1), np.maximum(*ends).sum(axis=1)
    padding = PADDING * (np.abs(directions) @ problem.box.extent[variables])
    box = Box(np.append(problem.box.lower, least - padding), np.append(problem.box.upper, most + padding))
    kept = (problem.owner != function) | (problem.right == ONE)
    wider = replace(problem, box=box, integer=np.append(problem.integer, np.zeros(count, bool))).with_terms(
        np.append(problem.owner[kept], np.full(order + count, function)),
        np.concatenate([problem.left[kept], variables, new]),
        np.concatenate([problem.right[kept], variables, new]),
        np.concatenate([problem.coef[kept], diagonal, weights]),
    )
    ties = Terms(
        np.append(np.tile(variables, count), new),
        np.full(count * (order + 1), ONE),
        np.append(directions, -np.ones(count)),
    )
    owner, zeros = np.append(np.repeat(np.arange(count), order), np.arange(count)), np.zeros(count)
    return Step(
        wider.with_rows(owner, ties, zeros, zeros, FEASTOL),
        "a dense convex function is split into squares",
        lambda x: x[:size],
        lambda x: np.append(x, directions @ x[variables]),
        moves=True,
    )
