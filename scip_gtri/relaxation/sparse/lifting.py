"""A node's relaxation: its rows over the entries of a pattern."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from scip_gtri.problem.qcqp import ONE, Box, Qcqp
from scip_gtri.relaxation.sparse.pattern import Pattern, by_order
from scip_gtri.support.arrays import EPSILON, Floats, Ints


class Duals(NamedTuple):
    rows: Floats
    """Positive on a lower side and negative on an upper one."""
    forms: list[Floats]
    """For each order, the blocks' dual matrices."""
    is_ray: bool


@dataclass(frozen=True)
class Lifted:
    """Minimise `offset + objective @ moments` subject to `lower <= matrix @ moments <= upper` and the PSD blocks.

    The first rows are the problem's functions. The moments are those of (x - center) / radius.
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
    least: float
    """No moment is less, and none is above 1."""
    blocks: list[Ints]
    """For each order, the entries of each block, as a matrix."""

    def point(self, moments: Floats) -> Floats:
        return self.center + self.radius * moments[1 : len(self.center) + 1]

    def with_rows(self, matrix: csr_array, lower: Floats, upper: Floats) -> "Lifted":
        """They must hold exactly."""
        exact = np.zeros(len(lower))
        return replace(
            self,
            matrix=vstack([self.matrix, matrix], format="csr"),
            lower=np.append(self.lower, lower),
            upper=np.append(self.upper, upper),
            rounding=np.append(self.rounding, exact),
            tolerance=np.append(self.tolerance, exact),
        )


def lift(problem: Qcqp, box: Box, pattern: Pattern, least: float) -> Lifted:
    """The functions alone, with the box scaled to [least, 1]. A binary keeps its ends exactly."""
    lower, upper = np.where(problem.box.finite, box, 0.0)
    center = 0.5 * lower + 0.5 * upper if least else lower
    radius = np.maximum(upper - center, center - lower)
    radius = np.where(problem.integer & (upper - lower == 1), radius, radius * (1 + 2 * EPSILON))
    scaled, count = problem.substituted(center, radius), problem.function_count
    functions = csr_array(
        (scaled.coef, pattern.entries(scaled.left, scaled.right), scaled.start), (count, len(pattern))
    )
    constants = np.nan_to_num(np.abs([problem.lhs, problem.rhs]), posinf=0.0).max(axis=0)
    constants[0] = abs(problem.offset)
    rounding = (2 * np.diff(problem.start) + 8) * EPSILON * problem.magnitudes(np.abs(center) + radius)
    rounding += 2 * EPSILON * constants + problem.tolerance * (np.arange(count) == 0)
    objective = np.bincount(functions.indices[: scaled.start[1]], scaled.terms(0).coef, len(pattern)).astype(float)
    rows = functions, scaled.lhs, scaled.rhs, rounding, np.append(0.0, problem.tolerance[1:])
    return Lifted(count, center, radius, scaled.offset, objective, *rows, least, [])


def lift_on_cliques(problem: Qcqp, box: Box, pattern: Pattern, cuts: Ints, is_quick: bool) -> Lifted:
    """After the functions comes a bound on each variable or its square, and then the cuts.

    If it `is_quick`, a block leaves out the constant where none of its variables has a linear term.
    """
    lifted, size, variables = lift(problem, box, pattern, -1.0), problem.size, np.arange(problem.size)
    has_term = np.bincount(lifted.matrix.indices, minlength=size + 1)[1:] > 0
    members = [b[1:] if is_quick and len(b) > 2 and not has_term[b[1:]].any() else b for b in pattern.blocks]
    squared = np.isin(variables, pattern.first[pattern.first == pattern.second])
    is_binary = problem.integer & (lifted.radius == 0.5) & (np.abs(lifted.center) % 1 == 0.5)
    (entries, signs), starts = pattern.rows_of(cuts), np.append(variables, size + 3 * np.arange(len(cuts) + 1))
    entries = np.append(pattern.entries(variables, np.where(squared, variables, ONE)), entries)
    lifted = lifted.with_rows(
        csr_array((np.append(np.ones(size), signs), entries, starts), (len(starts) - 1, len(pattern))),
        np.append(np.where(squared, np.where(is_binary, 1.0, -np.inf), -1.0), -np.ones(len(cuts))),
        np.append(np.ones(size), np.full(len(cuts), np.inf)),
    )
    return replace(
        lifted, blocks=[pattern.entries(group[:, :, None], group[:, None, :]) for group in by_order(members)]
    )
