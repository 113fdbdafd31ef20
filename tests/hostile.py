"""Small models of hostile structure, each with an optimum from enumeration or from plain SCIP in tame units."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pyscipopt

from scip_gtri.problem.qcqp import ONE, Box, Qcqp, Row, Terms
from scip_gtri.problem.repair import repaired
from tests.support import build

INF = np.inf


class Draft:
    """A model under construction. Its first variables stand in a dense objective."""

    def __init__(self, random):
        self.random, self.bounds, self.integer, self.rows, self.objective = random, [], [], [], []

    def add(self, count, lower, upper, integer=False):
        self.bounds += zip(np.broadcast_to(lower, count), np.broadcast_to(upper, count), strict=True)
        self.integer += [integer] * count
        return list(range(len(self.bounds) - count, len(self.bounds)))

    def number(self, least, most):
        return int(self.random.integers(least, most + 1))

    def linear(self, variables, least=-9, most=9):
        return [(i, ONE, self.number(least, most)) for i in variables]

    def dense(self, variables, least=-9, most=9, squares=True):
        pairs = itertools.combinations_with_replacement if squares else itertools.combinations
        return [(i, j, self.number(least, most)) for i, j in pairs(variables, 2)] + self.linear(variables, least, most)

    def row(self, terms, lhs=-INF, rhs=INF):
        self.rows.append(Row(Terms.of(*zip(*terms, strict=True)), float(lhs), float(rhs)))

    def point(self):
        lower, upper = np.clip(np.array(self.bounds, float).T, -3, 3)
        x = self.random.uniform(lower, upper)
        return np.append(np.where(self.integer, np.round(x), np.round(x * 8) / 8), 1.0)

    def row_through(self, terms, x, kind):
        value = sum(coef * x[i] * x[j] for i, j, coef in terms)
        self.row(terms, *{"=": (value, value), "<": (-INF, value + self.number(0, 4)), ">": (value - 1, INF)}[kind])

    def problem(self):
        objective = Terms.of(*zip(*self.objective, strict=True))
        box = Box(*np.array(self.bounds, float).T.copy())
        return Qcqp.build(objective, self.rows, box, np.array(self.integer), self.random.choice([0, 0, 40, -7.5]))


def convex_integers(d):
    x, y = d.add(d.number(4, 7), 0, 1, True), d.add(d.number(1, 3), d.number(-1, 0), 2, True)
    steep = 10 ** d.number(1, 3)
    d.objective = d.dense(x, squares=False) + [t for i in y for t in ((i, i, steep), (i, ONE, -0.8 * steep))]
    d.row(d.dense(x, 0, 3, squares=False) + d.linear(x, 5, 35), rhs=d.number(30, 90))


def general_integers(d):
    x = d.add(d.number(2, 5), d.number(-3, 0), d.number(1, 3), True)
    d.objective, point = d.dense(x) + [(i, i, d.number(0, 20)) for i in x], d.point()
    for kind in d.random.choice(list("=<>"), d.number(0, 2)):
        d.row_through(d.dense(x) if d.number(0, 1) else d.linear(x), point, kind)


def rounded_data(d):
    x = d.add(d.number(4, 9), 0, 1, True) if d.number(0, 2) else d.add(4, 0, 1)
    d.objective, count = d.dense(x), d.number(1, 3) if d.integer[0] else 3
    share = float(f"{1 / count:.7f}") + 1e-7 * d.number(-2, 2)
    d.row([(i, ONE, share) for i in x[:3]], 1, 1 if d.number(0, 1) else INF)
    if d.integer[0]:
        d.row_through(d.linear(x[3:], 5, 35), d.point(), "=")
    d.tolerant = True


def symmetric(d):
    integer = bool(d.number(0, 2))
    x = d.add(d.number(5, 9) if integer else d.number(3, 4), 0, 1, integer)
    weights, cost, cut = [d.number(-5, 5) for _ in range(3)], d.number(-9, 9), d.number(0, 1)
    for i, step in itertools.product(x, (1, 2)):
        j, weight = x[(i + step) % len(x)], weights[step]
        d.objective += [(i, j, 2 * weight), (i, ONE, -weight if cut else cost), (j, ONE, -weight * cut)]
    if d.number(0, 1):
        d.row([(i, ONE, 1) for i in x], len(x) // 2, len(x) // 2 + d.number(0, 1))


def free_variables(d):
    x = d.add(d.number(2, 4), d.number(-2, 0), 2, bool(d.number(0, 1)))
    residuals, (top,), (loose,) = d.add(d.number(1, 2), -INF, INF), d.add(1, -INF, INF), d.add(1, 0, INF)
    d.objective = d.dense(x) + [(r, r, d.number(-1, 2)) for r in residuals] + [(top, ONE, 1)]
    d.objective += [(loose, loose, d.number(1, 3)), (loose, x[0], d.number(-3, 3))] if d.number(0, 1) else []
    for r in residuals:
        d.row([*d.linear(x, -3, 3), (r, ONE, -1)], *[d.number(-2, 2)] * 2)
    for _ in range(d.number(1, 2)):
        d.row([*d.dense(x, -3, 3), (top, ONE, -1)], rhs=0)


def degenerate_rows(d):
    x = d.add(d.number(2, 4), d.number(-2, 0), d.number(1, 2)) + d.add(d.number(0, 2), 0, 2, True) + d.add(1, 1, 1)
    d.objective, point = d.dense(x), d.point()
    first, second = d.linear(x), d.linear(x[1:])
    for terms in (first, [(i, j, 3 * c) for i, j, c in first], second, first + second)[: d.number(1, 4)]:
        d.row_through(terms, point, "=")
    d.row([(x[0], ONE, 0), (x[-1], ONE, 1)], 0, 1)
    d.row_through(d.dense(x), point, d.random.choice(list("<>=")))


def continuous(d):
    x = d.add(d.number(2, 5), d.random.integers(-3, 1), d.number(1, 3))
    d.objective, point = d.dense(x), d.point()
    for kind in d.random.choice(list("=<<>"), d.number(0, 3)):
        d.row_through(d.dense(x, -4, 4), point, kind)
    if d.number(0, 5) == 0:  # often infeasible
        d.row(d.dense(x, -2, 2), lhs=d.number(5, 60))


def switches(d):
    count = d.number(2, 4)
    x, z = d.add(count, d.number(-1, 0), 1), d.add(count, 0, 1, True)
    d.objective, least = d.dense(x) + d.linear(z, 0, 4), d.random.choice([d.bounds[0][0], 0.25])
    for i, j in zip(x, z, strict=True):
        d.row([(i, ONE, 1), (j, ONE, -d.random.choice([1, 0.75, 50]))], rhs=0)
        d.row([(i, ONE, 1), (j, ONE, -least)], lhs=0)
    d.row([(j, ONE, 1) for j in z], rhs=d.number(1, count))
    if d.number(0, 1):
        d.row([(i, ONE, 1) for i in x], 0.75, 0.75)


def spins(d):
    count = d.number(3, 5)
    s = d.add(count, -1, 1) if d.number(0, 1) else d.add(count, -INF, INF)
    d.objective = d.dense(s, squares=False)[: -count if d.number(0, 1) else None]
    for i in s:
        if d.number(0, 1):
            d.row([(i, i, 1)], 1, 1)
        else:
            d.row([(i, ONE, 1), (d.add(1, 0, 1, True)[0], ONE, -2)], -1, -1)


def linearised(d):
    a, b = d.add(d.number(2, 4), 0, 1, True), d.add(1, d.number(-1, 0), 2)
    d.objective = d.linear(a + b)
    for i, j in itertools.combinations(a + b, 2):
        (low, high), kind = d.bounds[j], d.number(0, 3)
        (y,) = d.add(1, low, high, j in a and bool(d.number(0, 1)))
        d.objective.append((y, ONE, d.number(-9, 9)))
        if kind == 0 and j in a:
            d.row([(y, ONE, 1), (i, ONE, -1), (j, ONE, -1)], rhs=0)
            d.row([(y, ONE, 1), (i, ONE, 1), (j, ONE, 1)], rhs=2)
        elif kind == 1:
            d.row([(y, ONE, 1), (i, j, -1)], 0, 0)
        else:
            d.row([(y, ONE, 1), (i, ONE, -high)], rhs=0)
            d.row([(y, ONE, 1), (j, ONE, -1), (i, ONE, -low)], rhs=-low)
            for terms, side in [([(i, ONE, -low)], 0), ([(j, ONE, -1), (i, ONE, -high)], -high)][: d.number(0, 3)]:
                d.row([(y, ONE, 1), *terms], lhs=side)
    d.row(d.linear(range(len(d.bounds)), 0, 3), rhs=d.number(2, 9))


def simplex(d):
    x = d.add(d.number(3, 6), 0, d.random.choice([INF, 1, 1, 0.5]))
    d.objective = d.dense(x)
    d.row(d.linear(x, 1, d.number(1, 2)), 1 if d.number(0, 3) else -INF, 1)


def assignment(d):
    x = np.reshape(d.add(9, 0, 1, True), (3, 3)).tolist()
    d.objective = d.dense(range(9), 0, 9)
    for line in x + list(zip(*x, strict=True)) * d.number(0, 1):
        d.row([(i, ONE, 1) for i in line], d.random.choice([1, 1, 1, -INF]), 1)


def min_max(d):
    x, (t,) = (
        d.add(d.number(4, 8), 0, 1, True),
        d.add(1, d.random.choice([-INF, -INF, -5.5, 0]), INF, bool(d.number(0, 3) == 0)),
    )
    d.objective = [(t, ONE, d.number(1, 3))]
    for _ in range(d.number(1, 3)):
        d.row([*d.dense(x), (t, ONE, -d.random.choice([1, 1, 2]))], rhs=d.random.choice([0, 0, 0.5]))


def two_parts(d):
    for _ in range(2):
        x = d.add(7, 0, 1, True)
        d.objective += [(i, j, coef or 1) for i, j, coef in d.dense(x, squares=False)]
        if d.number(0, 1):
            d.row(d.linear(x, 1, 9), d.number(0, 12), 20)


def knapsacks(d):
    """Weights of both signs in eighths, some of them for a variable that is no binary."""
    x = d.add(d.number(8, 11), 0, 1, True) + d.add(d.number(0, 1), -1, 1, True)
    d.objective, point = d.dense(x, -9, d.number(0, 4), squares=False), d.point()
    for _ in range(d.number(1, 2)):
        terms = [(i, ONE, d.number(8, 80) / 8 * d.random.choice([1, 1, 1, 1, -1])) for i in x]
        d.row_through(terms, point, d.random.choice(["<", "<", ">"]))


FAMILIES = (
    convex_integers,
    general_integers,
    rounded_data,
    symmetric,
    free_variables,
    degenerate_rows,
    continuous,
    switches,
    spins,
    linearised,
    simplex,
    assignment,
    min_max,
    two_parts,
    knapsacks,
)


def _by_enumeration(problem):
    points = np.array(list(itertools.product(*(np.arange(a, b + 1) for a, b in zip(*problem.box, strict=True)))))
    extended, values = np.column_stack([points, np.ones(len(points))]), np.empty((problem.function_count, len(points)))
    for row in range(problem.function_count):
        left, right, coef = problem.terms(row)
        values[row] = (extended[:, left] * extended[:, right]) @ coef
    feasible = ((problem.lhs - 9e-7 <= values.T) & (problem.rhs + 9e-7 >= values.T)).all(axis=1)
    return points[feasible][values[0, feasible].argmin()] if feasible.any() else None


def _by_scip(problem, tolerant):
    """The best point that plain SCIP finds, and whether it proved that."""
    model = build(problem, pyscipopt.Model)
    limits = {"limits/gap": 1e-7, "limits/nodes": 150, "misc/usesymmetry": 0, "heuristics/multistart/freq": -1}
    model.setParams(limits | {"numerics/feastol": 1e-6 if tolerant else 1e-7})
    try:
        model.optimize()
    except Exception:  # its LP solver has failed
        return None, False
    proved = model.getStatus() in ("optimal", "gaplimit", "infeasible")
    if not model.getNSols():
        return None, proved
    values = {variable.name: model.getVal(variable) for variable in model.getVars()}
    x = np.array([values[f"x{i}"] for i in range(problem.size)])
    eighths = np.round(8 * x) / 8  # SCIP's noise around such values would be magnified by a disguise
    x = problem.box.clip(np.where(problem.integer | (np.abs(x - eighths) < 2e-7), eighths, x))
    exact = None if tolerant else repaired(replace(problem, tolerance=np.full(problem.function_count, 1e-13)), x)
    return (x if exact is None or problem.objective(exact) > problem.objective(x) + 1e-5 else exact), proved


@dataclass(frozen=True)
class Disguise:
    """The same model in other units, order and signs: y[order[i]] = shift[i] + scale[i] * x[i]."""

    shift: np.ndarray
    scale: np.ndarray
    order: np.ndarray
    weights: np.ndarray

    @staticmethod
    def random(problem, random, extreme=True, keep_rows=False):
        size, continuous = problem.size, ~problem.integer
        spread = random.choice([0, 1, 3]) if extreme else 0.5
        exponents = np.clip(random.uniform(-7, 9) * extreme + spread * random.uniform(-1, 1, size), -7, 9)
        scale = np.where(continuous & (random.random() < 0.7), 10**exponents, 1.0) * random.choice([1, 1, -1], size)
        shift = np.round(random.uniform(-3, 3, size) * random.choice([0, 0, 1, 300 if extreme else 1])) * scale
        weights = 10 ** (random.uniform(-7, 9, problem.function_count) * (extreme and random.random() < 0.4))
        if keep_rows:  # a row that holds only within its tolerance is feasible in its own units alone
            shift, weights[1:] = 0 * shift, 1.0
        return Disguise(shift, scale, random.permutation(size), weights)

    def point(self, x):
        y = np.empty(len(x))
        y[self.order] = self.shift + self.scale * x
        return y

    def tame_point(self, y):
        return (y[self.order] - self.shift) / self.scale

    def problem(self, tame):
        moved, order, back = tame.rescaled(self.shift, self.scale), np.append(self.order, ONE), np.argsort(self.order)
        moved = moved.with_terms(
            moved.owner, order[moved.left], order[moved.right], moved.coef * self.weights[moved.owner]
        )
        return replace(
            moved,
            lhs=moved.lhs * self.weights,
            rhs=moved.rhs * self.weights,
            offset=moved.offset * self.weights[0],
            box=Box(moved.box.lower[back], moved.box.upper[back]),
            integer=moved.integer[back],
        )


@dataclass(frozen=True)
class Case:
    family: str
    tame: Qcqp
    best: np.ndarray | None
    proved: bool
    """Whether `best` is known to be optimal or, if there is none, the model to be infeasible."""
    disguise: Disguise


def hostile_case(seed):
    random = np.random.default_rng([seed, 2])
    draft, family = Draft(random), FAMILIES[seed % len(FAMILIES)]
    family(draft)
    tame, tolerant = draft.problem(), hasattr(draft, "tolerant")
    best, proved = (
        (_by_enumeration(tame), True) if tame.integer.all() and tame.box.finite.all() else _by_scip(tame, tolerant)
    )
    extreme = random.random() < 0.6
    while True:  # no reader takes a coefficient or a side from 1e20 on
        disguise = Disguise.random(tame, random, extreme, tolerant)
        problem = disguise.problem(tame)
        numbers = np.abs(np.concatenate([problem.coef, problem.lhs, problem.rhs, [problem.offset]]))
        if numbers[np.isfinite(numbers)].max() < 1e19:
            return Case(family.__name__, tame, best, proved, disguise)
