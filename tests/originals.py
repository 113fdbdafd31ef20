"""Models whose optimum is known without our solver, for the disguises to be put on."""

import itertools
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pyscipopt

from scip_gtri.api.reading import load
from scip_gtri.problem.feasibility import snapped
from scip_gtri.problem.qcqp import ONE, Box, Qcqp, Terms
from scip_gtri.problem.repair import repaired
from tests import graphs
from tests.disguises import Known
from tests.hostile import FAMILIES, hostile_case, rounded_data
from tests.support import SHARED, build, references

_BLOCK = 9
_PUBLIC_NODES = 300


def _known(problem, point, share=1e-5):
    return Known(problem, point, 0.0 if point is None else share * (1 + abs(problem.objective(point))))


@lru_cache(1)
def hostile(seed):
    """None unless its optimum is proved, and holds without the rows' tolerance."""
    case = hostile_case(seed)
    if not case.proved or FAMILIES[seed % len(FAMILIES)] is rounded_data:
        return None
    return _known(case.tame, case.best)


@lru_cache(1)
def bowl(seed):
    """A convex function of free variables, which a few binaries push about. Each choice of those has a formula."""
    random = np.random.default_rng([seed, 5])
    free, binaries = int(random.integers(1, 4)), int(random.integers(0, 4))
    size, factor = free + binaries, random.integers(-3, 4, (free, free))
    form = np.tril(random.integers(-6, 7, (size, size))).astype(float)
    form[:free, :free], linear = factor.T @ factor + np.eye(free), random.integers(-9, 10, size).astype(float)
    integer = np.arange(size) >= free
    box = Box(np.where(integer, 0.0, -(far := 10.0 ** random.integers(2, 8))), np.where(integer, 1.0, far))
    problem = Qcqp.build(Terms.dense(form, linear), [], box, integer)
    choices = (np.array(z, float) for z in itertools.product((0, 1), repeat=binaries))
    points = (
        np.append(np.linalg.solve(2 * form[:free, :free], -linear[:free] - z @ form[free:, :free]), z) for z in choices
    )
    return _known(problem, min(points, key=problem.objective))


@lru_cache(1)
def planted(seed, blocks):
    """Dense binary blocks, each enumerated, and links between them that cost nothing at the blocks' optima alone."""
    random, size = np.random.default_rng([seed, 6]), blocks * _BLOCK
    corners, form = np.array(list(itertools.product((0.0, 1.0), repeat=_BLOCK))), np.zeros((size, size))
    best = np.zeros(size)
    for first in range(0, size, _BLOCK):
        part, cut = slice(first, first + _BLOCK), np.tril(random.integers(1, 4, (_BLOCK, _BLOCK)), -1)
        form[part, part] = block = 2 * cut - np.diag((cut + cut.T).sum(axis=0) + random.integers(-1, 2, _BLOCK))
        best[part] = corners[((corners @ block) * corners).sum(axis=1).argmin()]
    objective = Terms.dense(form, np.zeros(size))
    problem = Qcqp.build(objective, [], Box(np.zeros(size), np.ones(size)), np.ones(size, bool))
    i = np.arange(size)
    j, away = (i + _BLOCK * random.integers(1, blocks, size)) % size, 1 - 2 * best
    # Each link is the product of the two variables' distances from their optima.
    none, links = np.full(size, ONE), (away[i] * away[j], away[i] * best[j], best[i] * away[j], best[i] * best[j])
    left, right = np.concatenate([problem.left, i, i, j, none]), np.concatenate([problem.right, j, none, none, none])
    return _known(problem.with_terms(0 * left, left, right, np.concatenate([problem.coef, *links])), best)


def public_files():
    folders = (SHARED / "instances" / name for name in ("minlplib", "qcqp", "boxqp"))
    return sorted(path for folder in folders for path in folder.glob("*.lp.gz") if path.stat().st_size < 4000)


@lru_cache(None)
def public(path):
    """None unless plain SCIP soon finds a point with the published value."""
    read = load(path)
    problem, value = read.qcqp, read.sense * references(path.with_name(f"{path.parent.name}.solu"))[path.name[:-6]]
    model = build(problem, pyscipopt.Model)
    model.setParams({"limits/nodes": _PUBLIC_NODES, "limits/time": 1, "limits/gap": 1e-6, "numerics/feastol": 1e-7})
    model.optimize()
    if not model.getNSols() or not read.is_plain:
        return None
    values = {variable.name: model.getVal(variable) for variable in model.getVars()}
    x = snapped(problem, np.array([values[f"x{i}"] for i in range(problem.size)]))
    x = repaired(replace(problem, tolerance=np.full(problem.function_count, 1e-11)), x, thorough=True)
    is_optimal = x is not None and abs(problem.objective(x) - value) <= 1e-4 * abs(value) + 1e-6
    return _known(problem, x, 1e-4) if is_optimal else None


@lru_cache(1)
def graph(seed):
    """A small sparse cut or QUBO, enumerated."""
    problem = graphs.sparse(seed)
    return _known(problem, graphs.enumerated(problem)[0])
