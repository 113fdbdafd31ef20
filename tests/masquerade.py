"""The differential test under disguises: each answer is compared with the optimum that follows from the original's.

For a long run: python -m tests.masquerade FIRST_SEED COUNT
"""

import sys
import warnings
from functools import partial

import numpy as np

import scip_gtri
from scip_gtri.api.solving import Solve
from scip_gtri.problem.watch import LostOptimumError, Watch
from scip_gtri.scip.extraction import extract
from scip_gtri.search.challenge import REFUTED
from tests import convex_models, originals, sparse_models
from tests.differential import long_run, scip_can_hold
from tests.disguises import disguised
from tests.support import as_problem, build

_SAME_ORIGINAL = 5
"""So many seeds in a row disguise one model, whose optimum takes longer to find than they do."""
_LIMITS = {"node_limit": 200, "time_limit": 5}
_METHODS = "auto", "auto", "sdp", "auto", "cuts", "auto", "sdp"
_BLIND = {"heuristics/gtri/freq": -1}
_LOW_RANK = {"relaxing/gtri/maxorder": 30}


def _original(number, with_public):
    """A model, or None, and the options that it needs."""
    if number % 200 == 7:  # five-point rows from order 56 on, and the low-rank bound above 300 or `maxorder`
        blocks, settings = ((7, {}), (7, _LOW_RANK), (7, {}), (7, _LOW_RANK), (34, {}))[number // 200 % 5]
        return originals.planted(number, blocks), {"method": "sdp", "settings": settings, "node_limit": 3}
    if number % 7 == 3:
        return convex_models.convex(number), {"method": ("auto", "convex", "auto", "convex", "scip")[number % 5]}
    if number % 7 == 5:
        return sparse_models.sparse(number), {"method": ("auto", "chordal", "rlt")[number % 3]}
    if number % 14 == 11:
        return originals.graph(number), {"method": ("cycles", "sdp", "cycles", "auto")[number // 14 % 4]}
    if number % 14 == 4:
        return originals.hostile(number), {"method": ("chordal", "rlt")[number // 14 % 2]}
    if with_public and number % 5 == 1 and (files := originals.public_files()):
        return originals.public(files[number // 5 % len(files)]), {}
    return originals.bowl(number) if number % 8 == 0 else originals.hostile(number), {}


def case(seed, with_public=False):
    """A disguised model, the names of its disguises, and the options to solve it with."""
    random, number = np.random.default_rng([seed, 7]), seed // _SAME_ORIGINAL
    original, options = _original(number, with_public)
    while original is None:
        original, options = _original(number := number + 10**7 + 2, False)
    while True:  # no reader takes a number from 1e20 on
        known, names = disguised(original, random)
        problem = known.problem
        numbers = np.abs(np.concatenate([problem.coef, problem.lhs, problem.rhs, *problem.box]))
        if numbers[np.isfinite(numbers)].max(initial=0.0) < 1e18:
            break
    usual = {"method": _METHODS[seed % len(_METHODS)], "settings": _BLIND if random.random() < 0.25 else {}}
    route = random.choice(["file", "model", "install"], p=[0.7, 0.15, 0.15]) if scip_can_hold(problem) else "file"
    return known, names, _LIMITS | usual | options | {"seed": seed, "route": route, "maximize": random.random() < 0.5}


def _installed(model, options):
    """What a user of `install` reads off the model, as a result."""
    scip_gtri.install(model, **options)
    model.optimize()
    status = {"gaplimit": "optimal", "totalnodelimit": "nodelimit", "userinterrupt": "inaccurate"}.get(
        model.getStatus()
    )
    solution = {variable.name: model.getVal(variable) for variable in model.getVars()} if model.getNSols() else None
    objective, bound = solution and model.getObjVal(), model.getDualbound()
    bound = bound if abs(bound) < 1e20 else None
    return scip_gtri.Result(status or model.getStatus(), objective, bound, None, None, 0, 0.0, "", None, solution)


def answer(known, route, maximize, **options):
    """Our result, and the last progress."""
    source, seen = as_problem(known.problem, maximize), []
    held, names, point = source, source.names, known.point
    if route != "file":
        source = build(known.problem, maximize=maximize)
        if route == "install":
            return _installed(source, options), None
        held = extract(source)
        if point is not None:
            values = dict(zip(names, point, strict=True), t=held.sense * (known.optimum - known.problem.offset))
            point = np.array([values[name] for name in held.names])
    watch = None if point is None else Watch(held.qcqp, held.qcqp.box.clip(point), known.margin)
    return Solve(source, **options).run(progress=seen.append, watch=watch), seen[-1]


def _infeasibility(problem, x, exact_places):
    """By SCIP's rule, which ours may only tighten."""
    values, side = problem.evaluate(x), np.nan_to_num(np.minimum(abs(problem.lhs), abs(problem.rhs)), posinf=0)
    allowed = 1e-6 * np.maximum(side * problem.is_linear, 1) + 2e-15 * problem.magnitudes(x)
    misplaced = np.abs(x - problem.box.clip(np.where(problem.integer, np.round(x), x)))
    if (misplaced > (0 if exact_places else 1e-6 * np.maximum(np.abs(x), 1))).any():
        return "the solution misses a bound or a whole value"
    missed = np.maximum(problem.lhs - values, values - problem.rhs)
    return f"the solution is infeasible by {missed.max()}" if exact_places and (missed > allowed).any() else ""


def fault_of(known, result, last, maximize):
    """What is wrong with a result, or nothing."""
    sense, optimum, margin = -1 if maximize else 1, known.optimum, known.margin + 2e-6
    if result.status in ("unbounded", "inforunbd") or (result.status == "infeasible" and known.point is not None):
        return f"we say {result.status}, but the optimum is {optimum}"
    if result.bound is not None and sense * result.bound > optimum + margin:
        return f"the bound {sense * result.bound} passes {optimum}"
    if last is not None and (last.bound, last.incumbent, last.gap) != (result.bound, result.objective, result.gap):
        return f"the last progress is {last}"
    if result.solution is None:
        return ""
    x, value = np.array([result.solution[f"x{i}"] for i in range(known.problem.size)]), sense * result.objective
    if fault := _infeasibility(known.problem, x, last is not None):
        return fault
    rounding = 1e-14 * (known.problem.magnitudes(x)[0] + abs(known.problem.offset))
    if known.problem.objective(x) > value + margin + rounding:
        return f"the objective is {value}, but its point's is {known.problem.objective(x)}"
    if result.status != "optimal":
        return ""
    if last is not None and abs(result.objective - result.bound) > max(1e-6, 1e-4 * min(abs(value), abs(result.bound))):
        return f"{result.objective} is called optimal with the bound {result.bound}"
    # A point may gain from the tolerance about its root, as where a square must be zero.
    if not optimum - 1e-3 * abs(optimum) - 100 * margin <= value <= optimum + 1e-4 * abs(optimum) + 2 * margin:
        return f"{value} is called optimal, but the optimum is {optimum}"
    return ""


def disagreement(seed, with_public=False):
    """What is wrong with our answer to one disguised model, or nothing; and our status."""
    known, names, options = case(seed, with_public)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", REFUTED)
        try:
            result, last = answer(known, **options)
        except (LostOptimumError, RuntimeWarning) as error:
            return f"{names}: {str(error)[:120]}", "lost"
    fault = fault_of(known, result, last, options["maximize"])
    return fault and f"{names}: {fault}", str(result.status)


if __name__ == "__main__":
    sys.exit(long_run(partial(disagreement, with_public=True), *map(int, sys.argv[1:])))
