"""How each function changes with each of its variables, anywhere in a box."""

from typing import NamedTuple

import numpy as np

from scip_gtri.problem.qcqp import ONE, Box, Qcqp
from scip_gtri.support.arrays import Floats, Ints


class Slopes(NamedTuple):
    """For each pair of a variable x and a function, the derivative lies in `[least, most] + 2 * square * x`."""

    variable: Ints
    function: Ints
    least: Floats
    most: Floats
    square: Floats
    least_size: Floats
    most_size: Floats
    """The sums of the sizes of the finite parts of `least` and of `most`."""


class Jacobian(NamedTuple):
    """The derivatives of all functions at a point, in any order. Entries at the same place add up."""

    function: Ints
    variable: Ints
    value: Floats


def jacobian_at(problem: Qcqp, x: Floats, constant: float = 1.0) -> Jacobian:
    """The Jacobian at `x`. With a `constant` of 0 the linear terms drop out, which gives each Hessian times x."""
    point, curved = np.append(x, constant), problem.right != ONE
    return Jacobian(
        np.append(problem.owner, problem.owner[curved]),
        np.append(problem.left, problem.right[curved]),
        np.append(problem.coef * point[problem.right], (problem.coef * point[problem.left])[curved]),
    )


def slopes_over(problem: Qcqp, box: Box) -> Slopes:
    left, right, count = problem.left.astype(np.int64), problem.right.astype(np.int64), problem.function_count
    mixed = (right != ONE) & (left != right)
    variable, partner = np.append(left, right[mixed]), np.append(right, left[mixed])
    owner, coef = np.append(problem.owner, problem.owner[mixed]), np.append(problem.coef, problem.coef[mixed])
    keys = variable * count + owner
    order = np.argsort(keys, kind="stable")
    heads = np.diff(keys[order], prepend=-1) != 0
    link = np.empty(len(keys), np.int64)
    link[order] = np.cumsum(heads) - 1
    squared = variable == partner
    ends = [np.where(squared, 0.0, coef * np.append(side, 1.0)[partner]) for side in box]
    ends = [np.minimum(*ends), np.maximum(*ends)]
    sizes = (np.where(np.isfinite(end), np.abs(end), 0.0) for end in ends)
    sums = (np.bincount(link, part) for part in (*ends, coef * squared, *sizes))
    variable, function = np.divmod(keys[order][heads], count)
    return Slopes(variable, function, *sums)
