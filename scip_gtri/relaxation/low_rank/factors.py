"""Minimising over M = VV' (after Burer and Monteiro), by accelerated gradient steps on an augmented Lagrangian.

Each row of V has a norm of at most 1, and the last, which stands for the constant, is (1, 0, ..., 0).
Nothing here is certified, so single precision will do.
"""

import numpy as np

from scip_gtri.cuts import triangles
from scip_gtri.relaxation.low_rank.functions import MAX_DENSE, Functions, Rows
from scip_gtri.support.arrays import Floats, Ints
from scip_gtri.support.jit import kernel

_STEPS = 12
"""This many gradient steps run between two updates of the multipliers."""
_PENALTY = 0.15
"""This is the augmented Lagrangian's penalty, for the normalised objective and rows."""
_SAMPLE = 250
"""Triangles are separated on random samples of at most this many variables."""
_MAX_ENTRIES = 1_200_000
"""Above order `MAX_DENSE`, the rank is limited so that the factor has about this many entries at most."""


@kernel
def _add_rows(factor: Floats, rows: Rows, weights: Floats, penalty: float, gradient: Floats, pulls: Floats) -> float:
    """Add the rows' part of the gradient, note their next multipliers, and return their part of the value."""
    start, left, right, coef, lower, upper = rows
    total = 0.0
    for row in range(len(weights)):
        value = np.float32(0.0)
        for term in range(start[row], start[row + 1]):
            i, j, product = np.uint32(left[term]), np.uint32(right[term]), np.float32(0.0)
            for column in range(factor.shape[1]):
                product += factor[i, column] * factor[j, column]
            value += np.float32(coef[term]) * product
        shifted = value - weights[row] / penalty
        pulls[row] = penalty * (min(max(shifted, lower[row]), upper[row]) - shifted)
        total += 0.5 * pulls[row] ** 2 / penalty
        for term in range(start[row], start[row + 1] if pulls[row] != 0 else 0):
            i, j, push = np.uint32(left[term]), np.uint32(right[term]), np.float32(pulls[row] * coef[term])
            for column in range(factor.shape[1]):
                gradient[i, column] -= push * factor[j, column]
            for column in range(factor.shape[1]):
                gradient[j, column] -= push * factor[i, column]
    return total


def _as_rows(members: Ints, signs: Floats) -> Rows:
    """The triangles `1 + p M_ij + q M_ik + pq M_jk >= 0`."""
    count, coef = len(members), np.column_stack([signs, signs.prod(axis=1)]).ravel()
    left, right = (members[:, columns].astype(np.int32).ravel() for columns in ([0, 0, 1], [1, 2, 2]))
    return Rows(3 * np.arange(count + 1), left, right, coef, np.full(count, -1.0), np.full(count, np.inf))


class Factors:
    def __init__(self, functions: Functions, random: np.random.Generator, start: Floats | None = None) -> None:
        self.functions, self.random, order = functions, random, functions.order
        norms = np.sqrt(np.asarray((functions.form * functions.form).sum(axis=1)))[:-1]
        self.unit = float(np.sqrt(np.mean(norms**2))) if norms.any() else 1.0
        """The objective is divided by this."""
        self._form = (functions.form / self.unit).astype(np.float32)
        self._metric = np.append(np.maximum(norms / self.unit, 0.2), 1.0).astype(np.float32)[:, None]
        self._members, self._signs = np.empty((0, 3), np.int64), np.empty((0, 2))
        self.rows, self.weights = functions.rows, np.zeros(len(functions.keys))
        """The problem's rows, then the cuts; and their multipliers."""
        self.factor = self._noise(order, self._rank(), 1.0) if start is None else start.astype(np.float32)
        self._project(self.factor)
        self._length, self.work, self.steps = 0.2, 0.0, 0

    def _noise(self, rows: int, columns: int, size: float) -> Floats:
        return self.random.standard_normal((rows, columns), np.float32) * np.float32(size / max(columns, 1) ** 0.5)

    def _rank(self) -> int:
        """The factor's rank. Some optimum has one below sqrt(2 * rows), and in practice about half that."""
        order = self.functions.order
        rank = min(
            0.6 * (2 * (order + len(self.weights))) ** 0.5 + 4, _MAX_ENTRIES / order if order > MAX_DENSE else 200
        )
        return 8 * max(int(np.ceil(rank / 8)), 1)

    def _project(self, factor: Floats) -> Floats:
        norms = np.sqrt(np.einsum("ij,ij->i", factor, factor))
        norms[:-1] = np.maximum(norms[:-1], np.where(self.functions.binary, 1e-12, 1.0))
        factor[:-1] /= norms[:-1, None]
        factor[-1], factor[-1, 0] = 0.0, 1.0
        return factor

    def _evaluate(self, factor: Floats) -> tuple[float, Floats, Floats]:
        """The augmented Lagrangian, its gradient, and the multipliers that it implies."""
        gradient, pulls = self._form @ factor, np.empty(len(self.weights))
        value = float(np.einsum("ij,ij->i", gradient, factor).sum(dtype=float))
        gradient *= 2
        if len(pulls):
            value += _add_rows(factor, self.rows, self.weights, _PENALTY, gradient, pulls)
        dense = isinstance(self._form, np.ndarray)
        entries = 0.03 * self._form.size if dense else 0.6 * self._form.size
        self.work += 100 + 1e-3 * factor.shape[1] * (entries + 0.6 * len(self.rows.coef) + 12 * len(factor))
        return value, gradient, pulls

    def advance(self) -> None:
        """A few steps, then new multipliers."""
        factor = ahead = self.factor
        value, gradient, pulls = self._evaluate(ahead)
        for step in range(_STEPS):
            new = self._project(ahead - np.float32(self._length) / self._metric * gradient)
            moved, momentum = new - ahead, np.float32((step + 3) / (step + 6))
            further = self._project(new + momentum * (new - factor))
            new_value, new_gradient, new_pulls = self._evaluate(further)
            if new_value > value + 1e-6 * abs(value) and moved.any():
                self._length *= 0.7 if ahead is factor else 0.95
                factor = ahead
            else:
                factor, ahead, value, gradient, pulls = new, further, new_value, new_gradient, new_pulls
                self._length = min(1.03 * self._length, 0.5)
        self.factor, self.weights, self.steps = ahead, pulls, self.steps + _STEPS

    def separate(self, count: int) -> None:
        """Drop the cuts without weight, add about `count` McCormick and triangle rows, and the rank that they need."""
        own, size = len(self.functions.keys), self.functions.order - 1
        active = self.weights[own:] > 0
        members, signs = [self._members[active]], [self._signs[active]]
        for _ in range(samples := 1 + count // 200):
            sample = np.append(size, self.random.choice(size, min(size, _SAMPLE), replace=False))
            moments = (self.factor[sample] @ self.factor[sample].T)[np.tri(len(sample), dtype=bool)]
            table = triangles.table_of(moments.astype(float), len(sample))
            codes = triangles.separate(table, np.empty(0, np.int64), max(count // samples, 1), 0.02, True)
            members.append(sample[np.column_stack([codes >> 26, codes >> 14 & 4095, codes >> 2 & 4095])])
            signs.append(1.0 - 2 * np.column_stack([codes & 1, codes >> 1 & 1]))
        self._members, self._signs = np.concatenate(members), np.concatenate(signs)
        self.rows = self.functions.rows.followed_by(_as_rows(self._members, self._signs))
        kept = np.append(self.weights[:own], self.weights[own:][active])
        self.weights = np.append(kept, np.zeros(len(self.rows.lower) - len(kept)))
        more = self._noise(size + 1, max(self._rank() - self.factor.shape[1], 0), 0.05)
        self.factor = self._project(np.hstack([self.factor, more]))
        self.work += 3000 * samples
