"""Random small models, solved by each of our methods and by plain SCIP.

For a long run: python -m tests.differential FIRST_SEED COUNT
"""

import sys
from dataclasses import replace

import numpy as np
import pyscipopt

import scip_gtri
from scip_gtri.problem.qcqp import Box
from tests.support import build, random_problem

VARIANTS = (
    {"method": "sdp"},
    {"method": "sdp", "settings": {"lp/solvefreq": 1, "presolving/maxrounds": -1}},
    {"method": "sdp", "backend": "clarabel"},
    {"method": "qcr"},
    {"settings": "miqcr-t"},
    {"method": "cuts"},
    {"method": "cuts", "settings": {"separating/gtri/form": "paper"}},
    {"method": "auto"},
)


def random_case(seed):
    random = np.random.default_rng([seed, 1])
    size = int(random.integers(2, 9))
    problem, _ = random_problem(
        seed,
        size,
        rows=int(random.integers(0, 4)),
        integers=int(random.integers(0, size + 1)) * (random.random() < 0.4),
        equalities=int(random.integers(1, 3)) * (random.random() < 0.3),
        linear_variables=int(random.integers(1, 3)) * (random.random() < 0.3),
        linear_rows=int(random.integers(0, 3)),
    )
    lhs, rhs, (lower, upper) = problem.lhs.copy(), problem.rhs.copy(), problem.box
    if len(lhs) > 1 and random.random() < 0.25:  # an equality, often quadratic
        lhs[1] = rhs[1] = rhs[1] if np.isfinite(rhs[1]) else lhs[1]
    if random.random() < 0.15:  # often infeasible
        shift = random.normal(0, 10, len(lhs))
        lhs, rhs = lhs + shift, rhs + shift
    if random.random() < 0.15:
        upper = np.where(np.arange(problem.size) == random.integers(problem.size), lower, upper)
    problem = replace(problem, lhs=lhs, rhs=rhs, box=Box(lower, upper), offset=float(random.choice([0, 50, -7.5])))
    if random.random() < 0.4:
        scale = np.where(problem.integer, 1.0, 10 ** random.uniform(-2, 2, problem.size))
        problem = problem.rescaled(np.where(problem.integer, 0, random.uniform(-3, 3, problem.size) * scale), scale)
    return problem, bool(random.random() < 0.5), bool(random.random() < 0.3)


def disagreement(seed, variant, time_limit=3):
    """What is wrong with our answer to one model, or nothing; and our status."""
    problem, maximize, skip_presolve = random_case(seed)
    sign = -1 if maximize else 1
    plain, model = build(problem, pyscipopt.Model, maximize), build(problem, maximize=maximize)
    plain.setParams({"limits/gap": 1e-6, "limits/nodes": 300})
    plain.optimize()
    if skip_presolve:
        model.setPresolve(pyscipopt.SCIP_PARAMSETTING.OFF)
    ours = scip_gtri.solve(model, time_limit=time_limit, seed=seed, **variant)

    if ours.solution is not None:
        x = np.array([ours.solution[f"x{i}"] for i in range(problem.size)])
        values = problem.evaluate(x)
        outside = max(problem.violation(values), *(problem.box.lower - x), *(x - problem.box.upper))
        if (
            outside > 1e-6 * max(1, *np.abs(values[1:]), *np.abs(x))
            or np.abs(x - np.round(x))[problem.integer].max(initial=0) > 1e-6
        ):
            return f"the solution is infeasible by {outside}", ours.status
        if sign * ours.objective < values[0] - 1e-5:
            return f"the objective is {ours.objective}, but its point's is {sign * values[0]}", ours.status
    if ours.status not in ("optimal", "infeasible", "timelimit") or (ours.status == "optimal" and ours.gap > 1e-4):
        return f"unexpected end: {ours}", ours.status
    # Our point has been checked above, so only a better point of SCIP's can prove us wrong.
    if plain.getNSols():
        best = sign * plain.getObjVal()
        if ours.status == "infeasible" or (
            ours.bound is not None and sign * ours.bound > best + 1e-5 * (1 + abs(best))
        ):
            return f"we say {ours.status} with bound {ours.bound}, but SCIP has found {plain.getObjVal()}", ours.status
    return "", ours.status


def main(first, count):
    statuses, wrong = {}, 0
    for seed in range(first, first + count):
        variant = VARIANTS[seed % len(VARIANTS)]
        problem, status = disagreement(seed, variant)
        statuses[str(status)] = statuses.get(str(status), 0) + 1
        if problem or status == "timelimit":
            wrong += bool(problem)
            print(f"seed {seed}, {variant}: {problem or status}", flush=True)
    print(f"{count} models, {wrong} wrong: {statuses}")
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
