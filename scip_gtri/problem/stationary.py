"""The optimality conditions at a solution, with its integers fixed: Newton's method on them, and their multipliers.

Multipliers y belong to the minimised objective: its gradient is `J'y + reduced costs`. So each is the slope of the
optimum in its row's side, positive on a lower side and negative on an upper one.
"""

from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from scip_gtri.problem.feasibility import excess
from scip_gtri.problem.linear_program import Simplex
from scip_gtri.problem.qcqp import ONE, Box, Qcqp
from scip_gtri.problem.repair import repaired, units_at
from scip_gtri.problem.slopes import jacobian_at
from scip_gtri.support.arrays import Floats, Ints
from scip_gtri.support.loading import current_loading
from scip_gtri.support.sparse import Entries, csr_array
from scip_gtri.support.tolerances import ACTIVE, CANCELLATION, CLEAN, FEASTOL, STATIONARY

MAX_DENSE = 250
"""Newton's system is solved densely up to this order."""
_MAX_ENTRIES = 1_000_000
"""A sparse one with more entries is not factorised."""
_STEPS = 25
"""Newton's method needs about three, but halves its way to a point where a row's gradient vanishes."""
_PROXIMAL, _PENALTY = 1e-7, 1e-12
"""On the diagonal of the scaled system, they let it have flat directions and dependent rows."""
_TRUST = 1e-4
"""The LP for multipliers looks this far from the point, in each variable's unit."""
_FLAT = 1e-5
"""A row whose gradient is this small beside its curvature has none, as at the tip of a cone."""


class Multipliers(NamedTuple):
    rows: Floats
    """Of all functions; the objective's is zero."""
    reduced_costs: Floats
    slackness: float
    """What they say that the objective would gain, if the rows and bounds that carry them were met exactly."""


@cache
def _load_lu() -> Any:
    with current_loading.get()():
        from scipy.sparse.linalg import splu

    return splu


def _solved(row: Ints, column: Ints, value: Floats, side: Floats) -> Floats | None:
    order = len(side)
    try:
        if order <= MAX_DENSE:
            return np.linalg.solve(np.bincount(row * order + column, value, order**2).reshape(order, order), side)
        if len(value) > _MAX_ENTRIES:
            return None
        matrix = csr_array((value, (row, column)), shape=(order, order)).T
        factors = _load_lu()(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        first = factors.solve(side)
        return first + factors.solve(side - matrix @ first)
    except (np.linalg.LinAlgError, RuntimeError):  # singular
        return None


class _Face:
    """The bounds and rows that a point meets, in units in which each variable and each row's gradient is about 1."""

    def __init__(self, problem: Qcqp, x: Floats, near: float) -> None:
        (lower, upper), values, self.unit = problem.box, problem.evaluate(x), units_at(problem, x)
        self.x = np.where(x - lower <= near * self.unit, lower, np.where(upper - x <= near * self.unit, upper, x))
        self.free = (lower < self.x) & (self.x < upper) & ~problem.integer
        function, variable, slope = jacobian_at(problem, x)
        sizes = np.bincount(function, np.abs(slope) * self.unit[variable], problem.function_count)
        sides = np.where(values - problem.lhs < problem.rhs - values, problem.lhs, problem.rhs)
        self.held = (np.minimum(values - problem.lhs, problem.rhs - values) <= near * sizes) & (sizes > 0)
        self.held &= problem.functions_with(self.free)
        self.held[0] = True
        self.problem, self.sides = problem.select(self.held), sides[self.held]
        self.sizes = np.where(sizes > 0, sizes, 1.0)[self.held]

    @property
    def order(self) -> int:
        return int(self.free.sum()) + self.problem.function_count - 1

    def step(self, y: Floats | None, descends: bool) -> tuple[Floats, Floats] | None:
        """Newton's step, and the multipliers. Without `y` it is the shortest one, or that of steepest descent."""
        problem, free, unit, sizes = self.problem, self.free, self.unit, self.sizes
        place, count, rows = np.cumsum(free) - 1, int(free.sum()), problem.function_count - 1
        function, variable, slope = jacobian_at(problem, self.x)
        moves = free[variable]
        function, slope = function[moves], (slope * unit[variable] / sizes[function])[moves]
        variable, in_row = place[variable[moves]], function > 0
        gradient = np.bincount(variable[~in_row], slope[~in_row], count) * descends
        diagonal = np.append(np.full(count, 1.0 if y is None else _PROXIMAL), np.full(rows, -_PENALTY))
        pairs = [(count + function[in_row] - 1, variable[in_row], slope[in_row])]
        if y is not None:
            i, j, weights = problem.left, problem.right, np.append(1.0, -y[1:]) / sizes[0]
            curved = (j != ONE) & free[i] & free[j]
            bends = (problem.coef * weights[problem.owner] * unit[i] * unit[j])[curved]
            pairs.append((place[i[curved]], place[j[curved]], bends))
        first, second, value = map(np.concatenate, zip(*pairs, strict=True))
        row, column = (np.concatenate([*ends, np.arange(count + rows)]) for ends in ((first, second), (second, first)))
        misses = ((self.sides - problem.evaluate(self.x)) / sizes)[1:]
        misses += 0.0 if y is None else _PENALTY * (y * sizes / sizes[0])[1:]  # so that the penalty leaves no trace
        found = _solved(row, column, np.concatenate([value, value, diagonal]), np.append(-gradient, misses))
        if found is None or not np.isfinite(found).all():
            return None
        move = np.zeros(problem.size)
        move[free] = found[:count] * unit[free]
        return move, np.append(0.0, -found[count:] * sizes[0] / sizes[1:])

    def settled(self, descends: bool) -> Floats | None:
        """The point on the face at which the objective is stationary, if it `descends`, or else the nearest."""
        y = (self.step(None, True) or (None, None))[1] if descends and self.problem.function_count > 1 else None
        y = np.zeros(self.problem.function_count) if descends and y is None else y
        for _ in range(_STEPS if self.free.any() else 0):
            if (found := self.step(y, descends)) is None:
                return None
            move, y = found[0], found[1] if descends else None
            moved = self.x + move
            self.x = self.problem.box.clip(moved)
            if (self.x != moved).any() or (np.abs(move) > 0.1 * self.unit).any():
                return None  # it is on another face
            if (np.abs(move) <= 1e-8 * self.unit).all():
                break
        return self.x


def is_clean(problem: Qcqp, x: Floats) -> bool:
    return not excess(_strict(problem, CLEAN), x).any()


def _strict(problem: Qcqp, tolerance: float) -> Qcqp:
    return replace(problem, tolerance=np.minimum(problem.tolerance * (tolerance / FEASTOL), tolerance))


@np.errstate(all="ignore")
def stationary_near(problem: Qcqp, x: Floats) -> Floats | None:
    """The stationary point of the face that `x` is on, if that is small and the point is near and no worse."""
    face = _Face(problem, x, ACTIVE)
    point = face.settled(descends=True) if face.order <= MAX_DENSE else None
    return (
        point
        if point is not None and problem.objective(point) <= problem.objective(x) + CANCELLATION * face.sizes[0]
        else None
    )


@np.errstate(all="ignore")  # a step that overflows is given up
def polished(problem: Qcqp, x: Floats) -> Floats | None:
    """A point near the solution `x` that meets the rows closely and, in a small problem, is stationary."""
    is_inside = (problem.box.lower < x) & (x < problem.box.upper) & ~problem.integer
    if (not is_inside.any() and is_clean(problem, x)) or not units_at(problem, x).any():
        return x
    face, value = _Face(problem, x, ACTIVE), problem.objective(x)
    # Giving up the rows' tolerance may cost about what it has gained.
    worst = value + ACTIVE * face.sizes[0]
    if face.order <= MAX_DENSE:
        point = face.settled(descends=True)
        if point is not None and problem.objective(point) <= worst and is_clean(problem, point):
            is_same = (np.abs(point - x) <= CANCELLATION * face.unit).all() and is_clean(problem, x)
            return x if is_same else point
    if is_clean(problem, x):
        return x
    if (point := _Face(problem, x, 1e-2 * ACTIVE).settled(descends=False)) is not None and is_clean(problem, point):
        return point
    return repaired(_strict(problem, 0.1 * CLEAN), x, thorough=True) if face.order <= MAX_DENSE else None


def _by_lp(problem: Qcqp, x: Floats, unit: Floats, trust: float) -> Floats | None:
    """Those of the best step within a small box, which are the ones that leave the least of the gradient."""
    (function, variable, slope), values = jacobian_at(problem, x), problem.evaluate(x)
    sizes = np.bincount(function, np.abs(slope) * unit[variable], problem.function_count)
    sizes[sizes == 0] = 1.0
    shape = problem.function_count, problem.size
    matrix = csr_array((slope * unit[variable] / sizes[function], (function, variable)), shape=shape)
    # The point itself must be a solution, although it may miss a row by its tolerance.
    lhs, rhs = np.minimum(problem.lhs - values, 0.0) / sizes, np.maximum(problem.rhs - values, 0.0) / sizes
    reach = Box(*(np.clip((end - x) / np.where(unit > 0, unit * trust, np.inf), -1.0, 1.0) for end in problem.box))
    reach, cost = Box(*np.where(unit > 0, reach, 0.0)), matrix[[0]].toarray()[0]
    simplex, zoom = Simplex(lambda: False), 1e3 / (np.abs(cost).max() or 1.0)
    simplex.load(Entries.of(matrix[1:]), lhs[1:] / trust, rhs[1:] / trust, reach, cost * zoom)
    found = simplex.solve()
    return None if found is None else np.append(0.0, found.multipliers * sizes[0] / sizes[1:] / zoom)


def _accepted(problem: Qcqp, x: Floats, unit: Floats, y: Floats, trust: float) -> Multipliers | None:
    """With the reduced costs, if the signs are right and the gradient is accounted for."""
    (function, variable, slope), values, count = jacobian_at(problem, x), problem.evaluate(x), problem.function_count
    sizes = np.bincount(function, np.abs(slope) * unit[variable], count)
    curvatures = np.abs(problem.coef) * unit[problem.left] * np.append(unit, 0.0)[problem.right]
    curvatures = np.bincount(problem.owner, curvatures, count)
    holds = np.where(y > 0, values - problem.lhs, problem.rhs - values) <= trust * sizes
    y = np.where(holds & (sizes > _FLAT * curvatures), y, 0.0)
    parts = slope * np.append(1.0, -y[1:])[function]
    reduced, size = (np.bincount(variable, part, problem.size) for part in (parts, np.abs(parts)))
    presses = (np.where(reduced > 0, x - problem.box.lower, problem.box.upper - x) <= trust * unit) | (unit == 0)
    allowed = STATIONARY * (size * unit + 1e-2 * max((size * unit).max(), curvatures[0]))
    if (~presses & (np.abs(reduced) * unit > allowed)).any():
        return None
    reduced = np.where(presses, reduced, 0.0)
    rooms = np.where(y > 0, values - problem.lhs, problem.rhs - values)[y != 0]
    distances = np.where(reduced > 0, x - problem.box.lower, problem.box.upper - x)[(reduced != 0) & (unit > 0)]
    slackness = np.abs(y[y != 0]) @ rooms + np.abs(reduced[(reduced != 0) & (unit > 0)]) @ distances
    return Multipliers(y + 0.0, reduced, float(slackness))


@np.errstate(all="ignore")
def multipliers_at(problem: Qcqp, x: Floats, trust: float = _TRUST) -> Multipliers | None:
    """None if the point is not stationary, or its rows' gradients cannot show that it is.

    A row or a bound counts as binding within `trust`, in each variable's unit.
    """
    face, y = _Face(problem, x, ACTIVE), np.zeros(problem.function_count)
    if face.problem.function_count > 1 and (found := face.step(None, descends=True)) is not None:
        y[face.held] = found[1]
    if (accepted := _accepted(problem, x, face.unit, y, trust)) is not None or problem.function_count == 1:
        return accepted
    by_lp = _by_lp(problem, x, face.unit, trust)
    return None if by_lp is None else _accepted(problem, x, face.unit, by_lp, trust)
