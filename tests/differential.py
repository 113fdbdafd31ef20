"""Hostile models, solved by each of our methods under the watch and compared with an independent optimum.

For a long run: python -m tests.differential FIRST_SEED COUNT
"""

import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from scip_gtri.api.arguments import Extras
from scip_gtri.api.solving import Solve
from scip_gtri.errors import InputError
from scip_gtri.problem.watch import LostOptimumError, Watch
from scip_gtri.proof.verifying import check
from scip_gtri.scip.extraction import extract
from scip_gtri.search.challenge import REFUTED
from tests.hostile import hostile_case
from tests.support import as_problem, build

VARIANTS = (
    {"method": "sdp"},
    {"method": "auto"},
    {"method": "sdp", "settings": {"lp/solvefreq": 1}},
    {"method": "sdp"},
    {"method": "sdp", "backend": "clarabel"},
    {"method": "auto"},
    {"method": "qcr"},
    {"method": "chordal"},
    {"method": "cuts"},
    {"method": "rlt"},
    {"method": "auto"},
    {"method": "scip"},
    {"method": "cuts", "settings": {"separating/gtri/form": "paper"}},
)
NODES = 150
_PROVED = 8
"""Every so many models are also solved with a proof."""
PROOFS = Counter()


class WithCutoff(Solve):
    """A good heuristic hides a bad cut-off, so the search gets only a limit just above the optimum."""

    def __init__(self, source, cutoff, sense, **options):
        settings = options.pop("settings", {}) | {"heuristics/gtri/freq": -1}
        super().__init__(source, settings=settings, **options)
        self.session.model.setObjlimit(cutoff if self.problem else sense * cutoff)


def watched(problem, best, **options):
    """Solve under a watch on the optimum `best`, with no help but a cutoff."""
    value = problem.objective(best)
    return WithCutoff(as_problem(problem), value + 0.4, 1, **options).run(watch=Watch(problem, best, 1e-6))


def scip_can_hold(problem):
    """SCIP drops smaller coefficients as a model is built, and takes larger values for infinite."""
    numbers = np.abs(np.concatenate([problem.coef, *problem.box, problem.lhs, problem.rhs, [problem.offset]]))
    numbers = numbers[np.isfinite(numbers) & (numbers > 0)]
    return numbers.min() > 1e-8 and numbers.max() < 1e15


def _infeasibility(case, problem, y):
    """Rows hold within SCIP's tolerance and, where they are bounded, within 1e-5 of how much their terms vary."""
    tame, x = case.tame, case.disguise.tame_point(y)
    if (y < problem.box.lower).any() or (y > problem.box.upper).any() or (y % 1)[problem.integer].any():
        return "the solution misses a bound or a whole value"
    side = np.nan_to_num(np.minimum(np.abs(problem.lhs), np.abs(problem.rhs)), posinf=0) * problem.is_linear
    reach = np.where(tame.box.finite, tame.box.extent + tame.box.upper - tame.box.lower, np.inf)
    for model, point, allowed in (
        (problem, y, 1e-6 * np.maximum(side, 1) + 2e-15 * problem.magnitudes(y)),
        (tame, x, 1e-5 * (1 + tame.magnitudes(reach))),
    ):
        values = model.evaluate(point)
        if ((missed := np.maximum(model.lhs - values, values - model.rhs)) > allowed).any():
            return f"the solution is infeasible by {missed.max()}"
    return ""


def unproved(case, maximize):
    """What is wrong with the proof for a model, or nothing. A refusal to write one is right too."""
    problem, tame, optimum = as_problem(case.disguise.problem(case.tame), maximize), case.tame, np.inf
    if case.best is not None:
        best, values = tame.objective(case.best), tame.evaluate(case.best)
        # A proof says nothing of a point that needs the rows' tolerance.
        if np.maximum(tame.lhs - values, values - tame.rhs).max() < 1e-10:
            optimum = case.disguise.weights[0] * (best + 1e-5 * (1 + abs(best)))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "proof"
        try:
            result = Solve(problem, extras=Extras(proof=path), node_limit=NODES, time_limit=20).run()
        except InputError as error:
            PROOFS["refused"] += 1
            return "" if "no proof can be written" in str(error) else str(error)
        verdict = check(problem, path)
    PROOFS["held" if verdict.holds else "failed"] += 1
    if not verdict.holds:
        return f"the proof of {result.status} fails: {verdict.failure}"
    proved = np.inf if verdict.infeasible else -np.inf if verdict.bound is None else problem.sense * verdict.bound
    return f"{proved} is proved, but {optimum} is feasible" if proved > optimum else ""


def disagreement(seed):
    """What is wrong with our answer to one model, or nothing; and our status."""
    case, random = hostile_case(seed), np.random.default_rng([seed, 3])
    tame, problem, weight = case.tame, case.disguise.problem(case.tame), case.disguise.weights[0]
    maximize, in_place, blind = random.random(3) < (0.5, 0.4, 0.5)
    source = as_problem(problem, maximize)
    sense, names = source.sense, source.names
    best, watch = np.inf if case.best is None else tame.objective(case.best), None
    margin = 1e-5 * (1 + abs(best)) if case.best is not None else 0.0
    values = {} if case.best is None else dict(zip(names, case.disguise.point(case.best), strict=True))
    held = source
    if in_place and scip_can_hold(problem):
        source = build(problem, maximize=maximize)
        held, values = extract(source), values | {"t": sense * (weight * best - problem.offset)}
    if case.best is not None:
        watch = Watch(held.qcqp, held.qcqp.box.clip(np.array([values[name] for name in held.names])), weight * margin)
    options = VARIANTS[seed % len(VARIANTS)] | {"node_limit": NODES, "time_limit": 20, "seed": seed}
    if case.family in ("spins", "symmetric", "linearised") and seed % 2:
        options["method"] = "cycles"
    if seed % _PROVED == 0 and (fault := unproved(case, maximize)):
        return fault, "unproved"
    if blind and case.best is not None:
        solve = WithCutoff(source, weight * (best + 1e-3 * (1 + abs(best))), sense, **options)
    else:
        solve = Solve(source, **options)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", REFUTED)
            ours = solve.run(watch=watch)
    except (LostOptimumError, RuntimeWarning) as error:
        return str(error), "lost"

    if ours.solution is not None:
        x = case.disguise.tame_point(np.array([ours.solution[name] for name in names]))
        found = tame.evaluate(x)
        if fault := _infeasibility(case, problem, np.array([ours.solution[name] for name in names])):
            return fault, ours.status
        if abs(sense * ours.objective / weight - found[0]) > 1e-5 * (1 + abs(found[0])):
            return f"the objective is {ours.objective}, but its point's is {sense * weight * found[0]}", ours.status
        if ours.status == "optimal" and (found[0] > best + 1e-4 * abs(best) + 2 * margin or ours.gap > 1e-4):
            return f"{found[0]} is called optimal with gap {ours.gap}, but {best} is feasible", ours.status
    if ours.status in ("unbounded", "inforunbd") or (ours.status == "infeasible" and case.best is not None):
        return f"we say {ours.status}, but the optimum is {best}", ours.status
    if ours.bound is not None and sense * ours.bound / weight > best + margin:
        return f"the bound {sense * ours.bound / weight} passes {best}", ours.status
    return "", ours.status


def long_run(judge, first, count):
    """Print each fault, and each model that is given up; return the exit code."""
    statuses, wrong = Counter(), 0
    for seed in range(first, first + count):
        fault, status = judge(seed)
        statuses[str(status)] += 1
        wrong += bool(fault)
        if fault or status in ("timelimit", "inaccurate"):
            print(f"seed {seed}: {fault or status}", flush=True)
    print(f"{count} models, {wrong} wrong: {dict(statuses)}")
    return int(wrong > 0)


if __name__ == "__main__":
    code = long_run(disagreement, *map(int, sys.argv[1:]))
    print(f"proofs: {dict(PROOFS)}")
    sys.exit(code)
