"""The best move of a single variable. It needs no compiled code, so even the smallest solve can afford it."""

import numpy as np

from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.problem.slopes import jacobian_at
from scip_gtri.support.arrays import Floats
from scip_gtri.support.tolerances import FAR


def _falling_steps(problem: Qcqp, x: Floats) -> tuple[Floats, Floats, Floats]:
    """For each variable its best step down and up, or zero; and the objective's slopes and squares."""
    (left, right, coef), slope = problem.terms(0), problem.gradient(x)
    square = np.bincount(left[left == right], coef[left == right], problem.size)
    rooms = np.nan_to_num(np.array(problem.box) - x, posinf=FAR, neginf=-FAR)
    least = np.divide(-slope, 2 * square, out=np.zeros(problem.size), where=square > 0)
    steps = np.where(square > 0, np.clip(np.where(problem.integer, np.round(least), least), *rooms), rooms)
    return np.where(steps * (slope + square * steps) < 0, steps, 0.0), slope, square


def _shortened(problem: Qcqp, x: Floats, steps: Floats) -> Floats:
    """The steps, each cut short where its first row would break if that were linear."""
    moving, size = np.append(steps.any(axis=0), False), problem.size
    function, variable, value = jacobian_at(problem, x)
    held = moving[variable] & (function > 0)
    keys, squared = (function * size + variable)[held], (problem.left == problem.right) & moving[problem.left]
    if problem.function_count * size <= 8 * len(value):
        places, place = np.arange(problem.function_count * size), keys
    else:
        places, place = np.unique(keys, return_inverse=True)
    slope, square = np.bincount(place, value[held], len(places)), np.zeros(len(places))
    squared &= problem.owner > 0
    square[np.searchsorted(places, (problem.owner * size + problem.left)[squared])] = problem.coef[squared]
    (row, variable), values, shares = np.divmod(places, size), problem.evaluate(x), np.ones(steps.shape)
    for share, step in zip(shares, steps[:, variable], strict=True):
        change = step * (slope + square * step)
        room = np.maximum(np.where(change > 0, (problem.rhs - values)[row], (values - problem.lhs)[row]), 0.0)
        breaks = np.abs(change) > room
        np.minimum.at(share, variable[breaks], room[breaks] / np.abs(change[breaks]))
    return np.where(problem.integer, np.trunc(shares * steps), shares * steps)


def best_move(problem: Qcqp, x: Floats) -> Floats | None:
    """A better point than the feasible `x` that differs in one variable. A curved row may still reject it."""
    steps, slope, square = _falling_steps(problem, x)
    if steps.any() and problem.function_count > 1:
        steps = _shortened(problem, x, steps)
    gains = steps * (slope + square * steps)
    if not gains.size or not gains.flat[best := int(gains.argmin())] < 0:
        return None
    return x + steps.flat[best] * (np.arange(problem.size) == best % problem.size)
