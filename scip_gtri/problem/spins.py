"""Max-cut, QUBO and Ising models as one thing: a graph whose vertices take the values -1 and 1.

A variable at its lower bound is the spin -1, and at its upper bound 1. One more vertex, the root, stands for the
constant 1, so that linear terms are edges too. Turning all spins round then changes nothing.
"""

from dataclasses import dataclass, replace

import numpy as np

from scip_gtri.problem.intervals import function_ranges
from scip_gtri.problem.qcqp import ONE, Qcqp
from scip_gtri.support.arrays import EPSILON, Floats, Ints, Mask
from scip_gtri.support.tolerances import CANCELLATION


def is_spin_glass(problem: Qcqp) -> bool:
    """Whether it has no row, and an objective in integers that have two values each."""
    return problem.function_count == 1 and is_nearly_spin_glass(problem)


def is_nearly_spin_glass(problem: Qcqp) -> bool:
    """The same, but it may have rows that forbid one point each, as in the search for the best few."""
    used, box = (problem.in_objective | problem.in_rows) & problem.box.free, problem.box
    if not (problem.in_objective & used).any() or not (problem.integer & (box.upper - box.lower == 1))[used].all():
        return False
    is_long = np.diff(problem.start) == used.sum()
    if not (is_long & problem.is_linear & (problem.rhs == np.inf))[1:].all():
        return False
    least = function_ranges(problem, box)[0]
    return bool((problem.lhs <= least + problem.least_in_each(np.abs(problem.coef)))[1:].all())


@dataclass(frozen=True)
class Spins:
    """The objective is `offset + sum(weight * s[first] * s[second])`, but for `error`. Always `first > second`."""

    variables: Ints
    """The problem's variable at each vertex but the root, which comes last."""
    first: Ints
    second: Ints
    weight: Floats
    offset: float
    error: float
    base: Floats
    """The problem's point with all spins at -1."""

    @staticmethod
    def of(problem: Qcqp) -> "Spins":
        """Of an objective in integers that have two values each."""
        used, (left, right, coef) = problem.in_objective & problem.box.free, problem.terms(0)
        variables, base = np.flatnonzero(used), problem.box.clip(np.zeros(problem.size))
        base[used] = problem.box.lower[used]
        center, radius = np.append(base + 0.5 * used, 1.0), np.append(0.5 * used, 0.0)
        root = len(variables)
        vertex = np.full(problem.size + 1, root)
        vertex[variables] = np.arange(root)
        ends = np.append(vertex[left], vertex[right])
        slopes = np.append(coef * radius[left] * center[right], coef * center[left] * radius[right])
        field, size = (np.bincount(ends, part, root + 1)[:-1] for part in (slopes, np.abs(slopes)))
        # What rounding leaves of a cut's linear terms would tie every vertex to the root.
        is_noise = np.abs(field) <= CANCELLATION * size
        products, tied = coef * radius[left] * radius[right], np.flatnonzero(~is_noise)
        edges = (products != 0) & (left != right)
        constants = coef * center[left] * center[right] + products * (left == right)
        error = float(np.abs(field[is_noise]).sum())
        if not problem.sums_are_exact(center[:-1]):
            counts = np.bincount(ends, minlength=root + 1)[:-1]
            total = float(np.abs(constants).sum()) + abs(problem.offset)
            error += EPSILON * (float((counts + 2) @ size) + (np.log2(len(coef) + 1) + 24) * total)
        return Spins(
            variables,
            np.append(vertex[left[edges]], np.full(len(tied), root)),
            np.append(vertex[right[edges]], tied),
            np.append(products[edges], field[tied]),
            problem.offset + float(constants.sum()),
            error,
            base,
        )

    @property
    def count(self) -> int:
        """Of the vertices."""
        return len(self.variables) + 1

    @property
    def is_product(self) -> Mask:
        """Which edges do not end at the root."""
        return self.first < len(self.variables)

    def value(self, spins: Floats) -> float:
        return self.offset + float(self.weight @ (spins[self.first] * spins[self.second]))

    def at(self, x: Floats) -> Floats:
        """The spins that are nearest to a point."""
        return np.append(np.where(x[self.variables] > self.base[self.variables] + 0.5, 1.0, -1.0), 1.0)

    def point(self, spins: Floats) -> Floats:
        x = self.base.copy()
        x[self.variables] += spins[:-1] == spins[-1]
        return x

    def written_into(self, problem: Qcqp) -> Qcqp:
        """The problem with this objective, which pays for the error."""
        variable, middle = np.append(self.variables, ONE), np.append(self.base[self.variables] + 0.5, 0.0)
        slope, shift = np.append(np.full(len(self.variables), 2.0), 0.0), np.append(-2 * middle[:-1], 1.0)
        i, j, none = self.first, self.second, np.full(len(self.first), ONE)
        factors = np.concatenate([slope[i] * slope[j], slope[i] * shift[j], shift[i] * slope[j], shift[i] * shift[j]])
        coef = factors * np.tile(self.weight, 4)
        first = np.concatenate([variable[i], variable[i], variable[j], none])
        second = np.concatenate([variable[j], none, none, none])
        constant = (first == ONE) & (second == ONE)
        offset = self.offset + float(coef[constant].sum())
        terms = first[~constant], second[~constant], coef[~constant]
        written = replace(problem, offset=offset).with_terms(0 * terms[0], *terms)
        reach = np.abs(shift) + slope * (np.abs(middle) + 0.5)
        size = float(np.abs(self.weight) @ (reach[i] * reach[j]))
        is_exact = not (self.weight * 2**10 % 1).any() and not self.offset * 2**10 % 1 and size + abs(offset) < 2**40
        additions = np.bincount(np.append(i, j))[:-1].max(initial=0) + np.log2(len(coef) + 1) + 24
        rounding = 0.0 if is_exact else EPSILON * (additions * size + abs(offset))
        return replace(written, tolerance=problem.tolerance + self.error + rounding)
