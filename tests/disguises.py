"""Changes to a model whose effect on its optimum is known. They need no idea of what a solver might get wrong."""

from dataclasses import dataclass, replace

import numpy as np

from scip_gtri.problem.qcqp import ONE, Box, Qcqp, Terms

INF = np.inf


@dataclass(frozen=True)
class Known:
    """A model with an optimal point, or None if it is infeasible. The point's value is right to `margin`."""

    problem: Qcqp
    point: np.ndarray | None
    margin: float

    @property
    def optimum(self):
        return INF if self.point is None else self.problem.objective(self.point)

    @property
    def x(self):
        """The point or, in an infeasible model, any."""
        return self.problem.box.clip(np.zeros(self.problem.size)) if self.point is None else self.point

    def with_variables(self, lower, upper, values, integer=False):
        """The model with more variables, and their numbers."""
        problem, (lower, upper, values) = self.problem, np.broadcast_arrays(lower, upper, np.atleast_1d(values))
        box = Box(np.append(problem.box.lower, lower), np.append(problem.box.upper, upper))
        wider = replace(problem, box=box, integer=np.append(problem.integer, np.full(len(values), integer)))
        point = None if self.point is None else np.append(self.point, values)
        return replace(self, problem=wider, point=point), *range(problem.size, wider.size)

    def with_terms(self, function, terms):
        problem, (left, right, coef) = self.problem, zip(*terms, strict=True)
        parts = (
            (problem.owner, [function] * len(coef)),
            (problem.left, left),
            (problem.right, right),
            (problem.coef, coef),
        )
        return replace(self, problem=problem.with_terms(*map(np.concatenate, parts)))

    def with_row(self, terms, lhs=-INF, rhs=INF):
        terms = Terms(*map(np.array, zip(*terms, strict=True)))
        owner, sides = np.zeros(len(terms.coef), int), np.array([[lhs], [rhs]], float)
        return replace(self, problem=self.problem.with_rows(owner, terms, *sides))

    def with_box(self, lower, upper):
        return replace(self, problem=replace(self.problem, box=Box(lower, upper)))

    def terms(self, function):
        return list(zip(*(part.tolist() for part in self.problem.terms(function)), strict=True))


def _far(random):
    return 10.0 ** random.integers(4, 10)


def _some(random, candidates):
    """All of them, half of them, or about one."""
    return candidates & (random.random(len(candidates)) < random.choice([1, 0.5, 1.5 / max(candidates.sum(), 1)]))


def _a_row(known, random, rows):
    rows = np.flatnonzero(rows & (np.diff(known.problem.start) > 0) & (np.arange(len(rows)) > 0))
    return int(random.choice(rows)) if len(rows) else None


def _without_row(known, row):
    return replace(known, problem=known.problem.select(np.arange(known.problem.function_count) != row))


def far_bounds(known, random):
    """A far bound in place of a missing one."""
    (lower, upper), far = known.problem.box, _far(random) * max(1.0, np.abs(known.x).max() / 1e3)
    return known.with_box(np.where(np.isinf(lower), -far, lower), np.where(np.isinf(upper), far, upper))


def bounds_as_rows(known, random):
    """The variables keep a far bound, or none."""
    problem, far = known.problem, random.choice([INF, _far(random), _far(random)])
    lower, upper = problem.box.lower.copy(), problem.box.upper.copy()
    for i in np.flatnonzero(_some(random, problem.box.finite & ~problem.binary))[:30].tolist():
        factor = random.choice([1.0, 1.0, 2.0, 0.5])
        known, upper[i] = known.with_row([(i, ONE, factor)], rhs=factor * upper[i]), max(upper[i], far)
        if random.random() < 0.5:
            known, lower[i] = known.with_row([(i, ONE, factor)], lhs=factor * lower[i]), min(lower[i], -far)
    return known.with_box(lower, upper)


def larger_m(known, random):
    """In x <= M z, where x has no more than M anyway."""
    problem = known.problem
    coef = problem.coef.copy()
    for row in np.flatnonzero(problem.is_linear & (np.diff(problem.start) == 2) & (problem.rhs == 0)).tolist():
        for own, other in ((0, 1), (1, 0)):
            (x, _, a), (z, _, b) = known.terms(row)[own], known.terms(row)[other]
            if problem.binary[z] and b < 0 < a and a * problem.box.upper[x] <= -b and np.isinf(problem.lhs[row]):
                coef[problem.start[row] + other] = min(b, -a * _far(random))
                break
    return replace(known, problem=replace(problem, coef=coef))


def either_way(known, random):
    """A row is stated twice with a big-M, for each value of a new binary."""
    problem = known.problem
    if (row := _a_row(known, random, np.isinf(problem.lhs) != np.isinf(problem.rhs))) is None:
        return known
    sign, big = (1, _far(random)) if np.isfinite(problem.rhs[row]) else (-1, _far(random))
    side = problem.rhs[row] if sign > 0 else -problem.lhs[row]
    if side + big - big != side:
        return known
    terms = [(i, j, sign * coef) for i, j, coef in known.terms(row)]
    known, z = _without_row(known, row).with_variables(0, 1, 0.0, integer=True)
    return known.with_row([*terms, (z, ONE, -big)], rhs=side).with_row([*terms, (z, ONE, big)], rhs=side + big)


def switched_on(known, random):
    """A variable that is positive at the optimum needs a switch, which is free or pays for being on."""
    problem = known.problem
    if not len(usable := np.flatnonzero((problem.box.lower >= 0) & (known.x < 1e3))):
        return known
    i, (known, z) = int(random.choice(usable)), known.with_variables(0, 1, 1.0, integer=True)
    known = known.with_row([(i, ONE, 1.0), (z, ONE, -_far(random))], rhs=0)
    return known.with_terms(0, [(z, ONE, -float(random.integers(0, 3)))])


def helper(known, random):
    """The objective moves into a row. Its variable may have far bounds, or a lower one on which it comes to rest."""
    problem, value, far = known.problem, known.problem.objective(known.x), _far(random)
    reach = far * max(1.0, abs(value) / 1e3)
    kind = random.choice(["free", "equal", "far", "floor", "resting"])
    resting = np.ceil(value + 1 + 0.1 * abs(value))
    lower = {"far": -reach, "floor": np.floor(value - 1 - 0.1 * abs(value)), "resting": resting}.get(kind, -INF)
    upper = reach if kind == "far" or random.random() < 0.2 else INF
    terms, (known, t) = known.terms(0), known.with_variables(lower, upper, max(value, lower))
    known = known.with_row([*terms, (t, ONE, -1.0)], -problem.offset if kind == "equal" else -INF, -problem.offset)
    known = known.with_terms(0, [*((i, j, -coef) for i, j, coef in terms), (t, ONE, 1.0)])
    return replace(known, problem=replace(known.problem, offset=0.0))


def bystander(known, random):
    """A variable or two that have nothing to do with the rest."""
    far, kind = _far(random), random.integers(5)
    if kind == 0:
        known, y = known.with_variables(-far, far, 3.0, integer=random.random() < 0.3)
        return known.with_terms(0, [(y, y, 1.0), (y, ONE, -6.0)])
    if kind == 1:  # a costly slack that is not needed
        known, y = known.with_variables(0, random.choice([1, far, INF]), 0.0)
        return known.with_terms(0, [(y, ONE, random.choice([1, far]))])
    if kind == 2:
        known, y, z = known.with_variables(0, [far, 1], [0.0, 1.0])
        return known.with_terms(0, [(y, z, 1000.0), (z, ONE, -1.0)])
    if kind == 3:  # a faint reward with a far reach
        known, y = known.with_variables(0, far, far)
        return known.with_terms(0, [(y, ONE, -2 / far)])
    return known.with_variables(-far, far, 0.0)[0]


def redundant_row(known, random):
    """A weaker copy of a row, or a cap on a sum that the optimum is far from."""
    problem = known.problem
    if random.random() < 0.5 and (row := _a_row(known, random, np.ones(problem.function_count, bool))) is not None:
        spare = random.choice([0, 1, _far(random)])
        return known.with_row(known.terms(row), problem.lhs[row] - spare, problem.rhs[row] + spare)
    terms = [(i, i if random.random() < 0.2 else ONE, 1.0) for i in random.permutation(problem.size)[:6].tolist()]
    return known.with_row(terms, rhs=_far(random) + 2 * float(np.sum(known.x**2)))


def slack(known, random):
    """An inequality becomes an equality."""
    problem = known.problem
    if (row := _a_row(known, random, np.isinf(problem.lhs) & np.isfinite(problem.rhs))) is None:
        return known
    room, terms = max(problem.rhs[row] - problem.evaluate(known.x)[row], 0.0), known.terms(row)
    known, s = _without_row(known, row).with_variables(0, random.choice([INF, room + _far(random)]), room)
    return known.with_row([*terms, (s, ONE, 1.0)], problem.rhs[row], problem.rhs[row])


def second_name(known, random):
    """The objective uses a copy of a variable, with far bounds or none."""
    i, far = int(random.integers(known.problem.size)), random.choice([INF, _far(random)])
    known, y = known.with_variables(known.x[i] - far, known.x[i] + far, known.x[i])
    if own := [term for term in known.terms(0) if i in term[:2]]:
        renamed = [(y if a == i else a, y if b == i else b, coef) for a, b, coef in own]
        known = known.with_terms(0, [(a, b, -coef) for a, b, coef in own]).with_terms(0, renamed)
    return known.with_row([(i, ONE, 1.0), (y, ONE, -1.0)], 0, 0)


def penalty(known, random):
    """A heavy square that vanishes at the optimum, on integers so that it does so exactly."""
    if not len(members := random.permutation(np.flatnonzero(known.problem.integer & (np.abs(known.x) < 9)))[:8]):
        return known
    weight, total = 10.0 ** random.integers(2, 8), known.x[members].sum()
    square = [(i, j, weight) for i in members for j in members] + [(i, ONE, -2 * weight * total) for i in members]
    return known.with_terms(0, [*square, (ONE, ONE, weight * total**2)])


def binaries_as_rows(known, random):
    """x^2 = x in place of integrality, but not beside a big-M, which would magnify that row's tolerance."""
    problem = known.problem
    heavy = np.isin(range(problem.size), problem.left[np.abs(problem.coef) > 100])
    chosen = np.flatnonzero(_some(random, problem.binary & ~heavy))[:6]
    for i in chosen.tolist():
        known = known.with_row([(i, i, 1.0), (i, ONE, -1.0)], 0, random.choice([0, INF]))
    return replace(
        known, problem=replace(known.problem, integer=problem.integer & ~np.isin(range(problem.size), chosen))
    )


def units(known, random):
    """Of the continuous variables, each in its own or all alike; and the directions of all."""
    problem = known.problem
    exponents = random.integers(-4, 7, problem.size if random.random() < 0.5 else 1)
    scale = np.where(problem.integer, 1.0, 10.0**exponents) * random.choice([1, 1, 1, -1], problem.size)
    point = None if known.point is None else scale * known.point
    return replace(known, problem=problem.rescaled(np.zeros(problem.size), scale), point=point)


def origins(known, random):
    problem = known.problem
    shift = np.round(random.uniform(-1, 1, problem.size) * random.choice([3, 100])) * _some(random, problem.box.free)
    if np.abs(problem.coef).max(initial=0.0) > 1e4:  # the constants would lose digits that matter
        return known
    point = None if known.point is None else shift + known.point
    return replace(known, problem=problem.rescaled(shift, np.ones(problem.size)), point=point)


def weights(known, random):
    """The units of the rows and of the objective."""
    problem = known.problem
    weight = 10.0 ** (random.integers(-2, 6, problem.function_count) * _some(random, np.ones(len(problem.lhs), bool)))
    sides = {"lhs": problem.lhs * weight, "rhs": problem.rhs * weight, "offset": problem.offset * weight[0]}
    return Known(
        replace(problem, coef=problem.coef * weight[problem.owner], **sides), known.point, known.margin * weight[0]
    )


def reordered(known, random):
    problem, order = known.problem, np.append(random.permutation(known.problem.size), ONE)
    back = np.argsort(order[:-1])
    moved = problem.with_terms(problem.owner, order[problem.left], order[problem.right], problem.coef)
    moved = replace(moved, box=Box(*np.array(problem.box)[:, back]), integer=problem.integer[back])
    return replace(known, problem=moved, point=None if known.point is None else known.point[back])


DISGUISES = (
    larger_m,
    penalty,
    binaries_as_rows,
    bounds_as_rows,
    either_way,
    switched_on,
    slack,
    second_name,
    origins,
    redundant_row,
    bystander,
    helper,
    units,
    weights,
    far_bounds,
)
"""In the order in which they are put on, so that none rounds away what an earlier one has added."""


def disguised(known, random):
    """The model under one to four disguises and in another order, and their names."""
    chosen = [DISGUISES[k] for k in sorted(random.permutation(len(DISGUISES))[: random.integers(1, 5)])]
    for disguise in (*chosen, reordered):
        known = disguise(known, random)
    return known, [disguise.__name__ for disguise in chosen]
