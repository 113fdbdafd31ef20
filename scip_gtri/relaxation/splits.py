"""Splitting a box in one variable, whatever the relaxation. Importing this loads no solver."""

from typing import NamedTuple

import numpy as np

from scip_gtri.problem.narrowing import SPLIT, Rule
from scip_gtri.problem.qcqp import Box, Qcqp
from scip_gtri.support.arrays import Mask

_MIN_WIDTH = 1e-7
"""Narrower ranges, relative to their bounds, are not split."""


class Split(NamedTuple):
    variable: int
    pieces: tuple[Box, ...]
    """Proposed; they pass the gate before they replace the box."""
    rule: Rule
    point: float
    """Where SCIP may split the variable instead, if it shares the tree with us."""
    error: float
    """How much of the bound's weakness the relaxation's products explain."""


def with_range(box: Box, variable: int, lower: float, upper: float) -> Box:
    piece = Box(box.lower.copy(), box.upper.copy())
    piece.lower[variable], piece.upper[variable] = lower, upper
    return piece


def split_at(box: Box, variable: int, point: float, error: float) -> Split:
    lower, upper = box.lower[variable], box.upper[variable]
    pieces = with_range(box, variable, lower, point), with_range(box, variable, point, upper)
    return Split(variable, pieces, SPLIT, point, error)


def splittable(problem: Qcqp, box: Box) -> Mask:
    width = np.where(box.finite, box.upper - box.lower, 0.0)
    return width > np.where(problem.integer, 0.5, _MIN_WIDTH * np.maximum(0.5, box.extent))


def halve_widest(problem: Qcqp, box: Box) -> Split | None:
    """For a node of which the relaxation says nothing."""
    chosen = splittable(problem, box) & (problem.quadratic | problem.integer)
    if not chosen.any():
        return None
    widths = problem.box.upper - problem.box.lower
    variable = int(np.flatnonzero(chosen)[((box.upper - box.lower)[chosen] / widths[chosen]).argmax()])
    middle = 0.5 * (box.lower[variable] + box.upper[variable])
    return split_at(box, variable, np.floor(middle) + 0.5 if problem.integer[variable] else middle, 0.0)
