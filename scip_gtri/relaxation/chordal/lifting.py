"""A node's relaxation: its rows over the pattern's entries, and the dual program that a back end solves."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, hstack, vstack

from scip_gtri.problem.qcqp import ONE, Box, Qcqp
from scip_gtri.relaxation.backends.program import Answer, Program
from scip_gtri.relaxation.chordal.pattern import Pattern, by_order
from scip_gtri.relaxation.sdp import packing
from scip_gtri.support.arrays import EPSILON, Floats, Ints

_OBJECTIVE_NORM = 1e2
"""The objective's norm in the program, beside rows of norm 1. With it the solvers get furthest."""


class Duals(NamedTuple):
    rows: Floats
    """Positive on a lower side and negative on an upper one."""
    forms: list[Floats]
    """For each order, the blocks' dual matrices."""
    is_ray: bool


@dataclass(frozen=True)
class Lifted:
    """Minimise `offset + objective @ moments` subject to `lower <= matrix @ moments <= upper` and the PSD blocks.

    The rows are the problem's functions, then a bound on each variable or its square, then the cuts.
    """

    functions: int
    center: Floats
    radius: Floats
    offset: float
    objective: Floats
    matrix: csr_array
    lower: Floats
    upper: Floats
    rounding: Floats
    """By how much scaling may have changed each row's value; first the objective's."""
    tolerance: Floats
    blocks: list[Ints]
    """For each order, the entries of each block, as a matrix."""

    def point(self, moments: Floats) -> Floats:
        return self.center + self.radius * moments[1 : len(self.center) + 1]


def lift(problem: Qcqp, box: Box, pattern: Pattern, cuts: Ints, is_quick: bool) -> Lifted:
    """If it `is_quick`, a block leaves out the constant where none of its variables has a linear term."""
    lower, upper = np.where(box.finite, box, 0.0)
    center = 0.5 * lower + 0.5 * upper
    radius = np.maximum(upper - center, center - lower)
    is_binary = problem.integer & (upper - lower == 1) & (radius == 0.5)
    radius = np.where(is_binary, radius, radius * (1 + 2 * EPSILON))
    scaled, count, size = problem.substituted(center, radius), problem.function_count, problem.size
    functions = csr_array(
        (scaled.coef, pattern.entries(scaled.left, scaled.right), scaled.start), (count, len(pattern))
    )
    constants = np.nan_to_num(np.abs([problem.lhs, problem.rhs]), posinf=0.0).max(axis=0)
    constants[0] = abs(problem.offset)
    rounding = (2 * np.diff(problem.start) + 8) * EPSILON * problem.magnitudes(np.abs(center) + radius)

    has_term = np.bincount(scaled.left[scaled.right == ONE], minlength=size) > 0
    members = [b[1:] if is_quick and len(b) > 2 and not has_term[b[1:]].any() else b for b in pattern.blocks]
    squared = np.bincount(pattern.first[(pattern.first == pattern.second) & (pattern.first != ONE)], minlength=size) > 0
    variables = np.arange(size)
    ranges = pattern.entries(variables, np.where(squared, variables, ONE))
    entries, signs = pattern.rows_of(cuts)
    starts = np.append(variables, size + 3 * np.arange(len(cuts) + 1))
    more = csr_array(
        (np.append(np.ones(size), signs), np.append(ranges, entries), starts), (len(starts) - 1, len(pattern))
    )
    exact = np.zeros(size + len(cuts))
    return Lifted(
        count,
        center,
        radius,
        scaled.offset,
        functions[[0]].toarray()[0],
        vstack([functions, more], format="csr"),
        np.concatenate([scaled.lhs, np.where(squared, np.where(is_binary, 1.0, -np.inf), -1.0), -np.ones(len(cuts))]),
        np.concatenate([scaled.rhs, np.ones(size), np.full(len(cuts), np.inf)]),
        np.append(rounding + 2 * EPSILON * constants, exact),
        np.concatenate([[0.0], problem.tolerance[1:], exact]),
        [pattern.entries(group[:, :, None], group[:, None, :]) for group in by_order(members)],
    )


class Dual:
    """Maximise the weighted sides, where the weighted rows and a PSD matrix for each block add up to the objective.

    Interior-point solvers reach far more digits on this form than on the moments', which are its multipliers.
    """

    def __init__(self, lifted: Lifted) -> None:
        self.lifted, matrix = lifted, lifted.matrix
        reach = abs(matrix).sum(axis=1)
        is_equal = (lifted.upper - lifted.lower <= 1e-9 * reach) & (reach > 0)
        # A side that no point of the box can reach only troubles the solver. The bounds' own rows are as wide as it.
        is_bound = np.arange(len(reach)) >= lifted.functions
        below = ((lifted.lower > -reach) | (is_bound & np.isfinite(lifted.lower))) & ~is_equal
        above = ((lifted.upper < reach) | (is_bound & np.isfinite(lifted.upper))) & ~is_equal
        self._rows = np.concatenate([np.flatnonzero(rows & (reach > 0)) for rows in (is_equal, below, above)])
        is_upper = np.arange(len(self._rows)) >= len(self._rows) - (above & (reach > 0)).sum()
        self._factors = np.where(is_upper, -1.0, 1.0) / np.sqrt((matrix * matrix).sum(axis=1))[self._rows]
        self._unit = float(np.linalg.norm(lifted.objective)) / _OBJECTIVE_NORM or 1.0
        sides = np.where(is_upper, lifted.upper[self._rows], lifted.lower[self._rows]) * self._factors

        entries, copies = [np.empty(0, int)], [np.empty(0)]
        for group in lifted.blocks:
            tables = packing(group.shape[1])
            entries.append(group[:, tables.row, tables.column].ravel())
            copies.append(np.tile(tables.copies, len(group)))
        entry, count = np.concatenate(entries), len(lifted.objective)
        of_blocks = csr_array((np.concatenate(copies), (entry, np.arange(len(entry)))), (count, len(entry)))
        sums = hstack([of_blocks, (diags_array(self._factors) @ matrix[self._rows]).T], format="csr")
        self._held = np.flatnonzero(np.diff(sums.indptr)[1:]) + 1
        signed = sums.shape[1] - len(entry) - int(is_equal.sum())
        wanted = lifted.objective[self._held] / self._unit
        self.program = Program(
            np.append(entry == 0, -sides),
            vstack([sums[self._held], eye_array(signed, sums.shape[1], k=sums.shape[1] - signed)], format="csr"),
            np.append(wanted, np.zeros(signed)),
            np.append(wanted, np.full(signed, np.inf)),
            tuple(group.shape[1] for group in lifted.blocks for _ in group),
            is_dual=True,
        )

    def read(self, answer: Answer) -> tuple[Duals, Floats]:
        """The multipliers, and the moments."""
        lifted, values, forms = self.lifted, answer.primal * self._unit, []
        for group in lifted.blocks:
            tables = packing(group.shape[1])
            packed, values = np.split(values, [len(group) * tables.size])
            forms.append(packed.reshape(len(group), -1)[:, tables.position])
        moments = np.zeros(len(lifted.objective))
        moments[0], moments[self._held] = 1.0, -answer.duals[: len(self._held)]
        rows = np.bincount(self._rows, values * self._factors, len(lifted.lower)).astype(float)
        return Duals(rows, forms, answer.unbounded), moments
