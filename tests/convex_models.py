"""Convex models whose optimum is planted through its multipliers, or found by enumeration or by plain SCIP."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import pyscipopt

from scip_gtri.problem.feasibility import snapped
from scip_gtri.problem.qcqp import Box, Qcqp, Row, Terms
from scip_gtri.problem.repair import repaired
from tests.disguises import Known
from tests.support import build, feasible_points, linear_row


def _known(problem, point, share=1e-5):
    return Known(problem, point, 0.0 if point is None else share * (1 + abs(problem.objective(point))))


def gram(random, rank, size):
    factor = random.integers(-3, 4, (rank, size)).astype(float)
    return factor.T @ factor


def planted(random):
    """Singular Hessians, free variables, convex rows and cones. The KKT conditions hold at a chosen point."""
    size = int(random.integers(3, 9))
    x, rows, pull = random.integers(-4, 5, size).astype(float), [], np.zeros(size)
    x[:2] = np.abs(x[:2]) + 1
    lower, upper = x - random.choice([0, 2, np.inf], size), x + random.choice([0, 3, np.inf, np.inf], size)
    lower[:2] = 0.0
    for kind in random.choice(["linear", "equal", "convex", "cone", "rotated"], int(random.integers(0, 5))):
        form, slope = np.zeros((size, size)), random.integers(-3, 4, size) * float(kind not in ("cone", "rotated"))
        if kind == "convex":
            form = gram(random, 2, size)
        elif kind in ("cone", "rotated"):
            form[2:, 2:] = gram(random, 2, size - 2)
            form[0, int(kind == "rotated")] = -max(x @ form @ x, 1.0) / (x[0] * x[int(kind == "rotated")])
        value = x @ form @ x + slope @ x
        side = 0.0 if kind in ("cone", "rotated") else value + (kind != "equal") * random.choice([0, 0, 2])
        pull += (2 * (form + form.T) / 2 @ x + slope) * random.choice([0, 0.5, 2]) * (abs(side - value) < 1e-9)
        rows.append(Row(Terms.dense(form, slope), side if kind == "equal" else -np.inf, side))
    hessian = gram(random, int(random.integers(1, size + 2)), size)
    cost = -2 * hessian @ x - pull + random.integers(0, 3, size) * ((lower == x) * 1.0 - (upper == x))
    rows = [row for row in rows if len(row.terms.coef)]
    return _known(Qcqp.build(Terms.dense(hessian, cost), rows, Box(lower, upper)), x)


def lattice(random):
    """A few integers in a bowl and an ellipsoid, perhaps with no point between them."""
    size = int(random.integers(2, 6))
    objective = Terms.dense(gram(random, int(random.integers(1, size + 2)), size), random.integers(-25, 26, size) * 1.0)
    rows = [linear_row(random.integers(1, 5, size), random.integers(-2, 6), random.choice([6, 9, np.inf]))]
    if random.random() < 0.5:
        ellipsoid = Terms.dense(gram(random, size, size) + np.eye(size), random.integers(-9, 10, size) * 1.0)
        rows.append(Row(ellipsoid, -np.inf, float(random.integers(0, 60)) + 0.5))
    problem = Qcqp.build(objective, rows, Box(np.full(size, -2.0), np.full(size, 3.0)), np.ones(size, bool))
    points, values = feasible_points(problem)
    return _known(problem, points[values.argmin()] if len(values) else None)


def portfolio(random, assets):
    """With a least purchase, a cardinality or a fixed charge. Some binaries are zero for on."""
    size, is_turned = 2 * assets, random.random(assets) < 0.2
    form, cost, unit = np.zeros((size, size)), np.zeros(size), np.eye(size)
    form[:assets, :assets] = gram(random, 2, assets) + np.diag(random.integers(0, 30, assets))
    cost[:assets], charge = -random.integers(0, 9, assets), random.choice([0, 1]) * random.integers(0, 3, assets)
    sign, least = 1 - 2 * is_turned, random.choice([0, 1]) * random.integers(1, 3, assets) / 8
    cost[assets:] = charge * sign
    most = float(random.integers(2, assets + 1)) - is_turned.sum()
    rows = [linear_row(unit[:assets].sum(axis=0), 1, 1), linear_row(sign @ unit[assets:], -np.inf, most)]
    for k in range(assets):
        rows.append(linear_row(unit[k] - 0.75 * sign[k] * unit[assets + k], -np.inf, 0.75 * is_turned[k]))
        if least[k]:
            rows.append(linear_row(unit[k] - least[k] * sign[k] * unit[assets + k], least[k] * is_turned[k], np.inf))
    return Qcqp.build(Terms.dense(form, cost), rows, Box(np.zeros(size), np.ones(size)), np.arange(size) >= assets)


def queues(random):
    """Servers that are opened to share a load. Each delay is a cone whose half only a row chooses."""
    count = int(random.integers(2, 4))
    unit, rows = np.eye(3 * count).reshape(3, count, -1), []
    for u, q, b in zip(*unit, strict=True):
        rows += [
            Row(Terms.dense(np.outer(u, q + b) - np.outer(q, b), 0 * u), -np.inf, 0.0),
            linear_row(u - b, -np.inf, 0),
        ]
    rows.append(linear_row(unit[0].sum(axis=0), random.integers(3, 12) / 8, np.inf))
    cost = np.concatenate([np.zeros(count), *random.integers(1, 6, (2, count))])
    box, integer = Box(np.zeros(3 * count), np.repeat([1.0, 50, 1], count)), np.repeat([False, False, True], count)
    return Qcqp.build(Terms.dense(np.zeros((3 * count,) * 2), cost), rows, box, integer)


def by_plain_scip(problem):
    model = build(problem, pyscipopt.Model)
    model.setParams({"limits/gap": 1e-6, "numerics/feastol": 1e-7})
    model.optimize()
    values = {variable.name: model.getVal(variable) for variable in model.getVars()}
    x = snapped(problem, np.array([values[f"x{i}"] for i in range(problem.size)]))
    return _known(problem, repaired(replace(problem, tolerance=np.full(problem.function_count, 1e-11)), x, True))


@lru_cache(1)
def convex(seed):
    random = np.random.default_rng([seed, 8])
    if (kind := random.integers(9)) < 3:
        return by_plain_scip(portfolio(random, 6) if kind else queues(random))
    return lattice(random) if kind < 5 else planted(random)
