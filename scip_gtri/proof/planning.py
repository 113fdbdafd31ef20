"""The plan of a solve that is to be proved: only the reformulations that a proof can state."""

from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from scip_gtri.errors import InputError
from scip_gtri.methods.sdp import Sdp, too_large
from scip_gtri.presolve import epigraph, symmetry
from scip_gtri.presolve.catalogue import JOINING
from scip_gtri.presolve.chain import Chain
from scip_gtri.presolve.step import Context, Step
from scip_gtri.problem.intervals import implied_bounds
from scip_gtri.problem.narrowing import DERIVED_BOUNDS, Gate
from scip_gtri.problem.qcqp import ONE, Box, Qcqp
from scip_gtri.proof.balls import confined
from scip_gtri.proof.checker import MAX_VARIABLES
from scip_gtri.search.method import Plan
from scip_gtri.search.structure import Structure
from scip_gtri.support.tolerances import FEASTOL

_ROUNDS = 20

Stated = tuple[Step, dict[str, Any]]
"""A reformulation, and the step of the proof that states it."""


def refuse(reason: str) -> InputError:
    return InputError(f"no proof can be written: {reason}")


def ends_of(box: Box) -> dict[str, list[float | None]]:
    return {name: [end if np.isfinite(end) else None for end in side.tolist()] for name, side in box._asdict().items()}


def _eliminate(problem: Qcqp, context: Context) -> Stated | None:
    if (step := epigraph.eliminate(problem, context)) is None or step.eliminated is None:
        return None
    terms = np.flatnonzero(step.eliminated[problem.left])
    costs, ties = terms[problem.owner[terms] == 0], terms[problem.owner[terms] > 0]
    cost = dict(zip(problem.left[costs].tolist(), problem.coef[costs].tolist(), strict=True))
    pairs = [
        (cost[variable], float(coef)) for variable, coef in zip(problem.left[ties], problem.coef[ties], strict=True)
    ]
    # Only a power of two changes no digit of the row.
    exact = all(abs(np.frexp(a / b)[0]) == 0.5 and Fraction(a / b) * Fraction(b) == a for a, b in pairs)
    if not exact or step.problem.function_count != problem.function_count - len(ties):
        return None
    rows, variables = problem.owner[ties].tolist(), problem.left[ties].tolist()
    return step, {"step": "fold", "rows": rows, "weights": [a / b for a, b in pairs], "variables": variables}


def _derive(problem: Qcqp, context: Context) -> Stated | None:
    implied = implied_bounds(problem.select(problem.is_linear), problem.box)
    box = Gate(problem.integer).narrow(
        problem.box, Box(*np.where(np.isinf(problem.box), implied, problem.box)), DERIVED_BOUNDS
    )
    if box is None or np.array_equal(box, problem.box):
        return None
    return Step(replace(problem, box=box), ""), {"step": "imply", **ends_of(box)}


def _confine(problem: Qcqp, context: Context) -> Stated | None:
    """By the first quadratic row that gives a variable a bound which it lacks."""
    for row in np.flatnonzero(~problem.is_linear & problem.functions_with(~problem.box.finite)).tolist():
        for sign in (1.0, -1.0) if row else ():
            if (found := confined(problem, row, sign)) is None:
                continue
            proposed = Box(*np.where(np.isinf(problem.box), found[0], problem.box))
            box = Gate(problem.integer).narrow(problem.box, proposed, DERIVED_BOUNDS)
            if box is not None and not np.array_equal(box, problem.box):
                squares = {"squares": found[1].shape[1], "factor": found[1].ravel().tolist()}
                step = {"step": "confine", "row": row, "upper_side": sign > 0, **squares, **ends_of(box)}
                return Step(replace(problem, box=box), ""), step
    return None


def _bound(problem: Qcqp, context: Context) -> Stated | None:
    return _derive(problem, context) or _confine(problem, context)


def _mirror(problem: Qcqp, context: Context) -> Stated | None:
    numbers = np.concatenate([problem.coef, *problem.box, problem.lhs, problem.rhs])
    numbers = numbers[np.isfinite(numbers)]
    if (numbers * 16 % 1).any() or np.abs(numbers).max() > 2**24 or (step := symmetry.halve(problem, context)) is None:
        return None  # with other numbers, rounding could feign a symmetry
    (variable,) = np.flatnonzero(step.problem.box.upper < problem.box.upper).tolist()
    turned = np.flatnonzero(symmetry.turned_variables(problem)).tolist()
    return step, {"step": "mirror", "variable": variable, "turned": turned}


def plan_for_proof(structure: Structure) -> tuple[Plan, list[dict[str, Any]]]:
    """The plan, and the steps that lead from the model to its problem."""
    original, context, parameter = structure.original, structure.context, structure.parameter
    if (method := parameter("gtri/method")) not in ("auto", "sdp"):
        raise refuse(f"method {method} has none; use auto or sdp")
    if not structure.lp_is_optional or parameter("numerics/feastol") > FEASTOL:
        raise refuse("the settings ask for SCIP's LP or presolve, or for a wider tolerance")
    if original.qcqp.size > MAX_VARIABLES:
        raise refuse(f"the model has more than {MAX_VARIABLES} variables")
    if original.is_empty:
        raise refuse("the bounds leave a variable no value")
    chain, stated = Chain(original.qcqp), [{"step": "round", **ends_of(original.qcqp.box)}]
    rounds = _ROUNDS + int((~original.qcqp.is_linear).sum()) * (not original.qcqp.box.finite.all())
    for name, step in (("epigraph", _eliminate), *[("bounds", _bound)] * rounds, ("symmetry", _mirror)):
        if name not in context.switched_off and (found := step(chain.problem, context)) is not None:
            chain = Chain(chain.original, (*chain.steps, replace(found[0], presolver=name)))
            stated.append(found[1])
    problem = (chain := chain.then([JOINING], context)).problem
    if (missing := (problem.in_rows | problem.in_objective) & ~problem.box.finite).any():
        raise refuse(f"{original.listed(missing)} must have finite bounds, and single rows imply none")
    if not ((problem.right != ONE) & problem.box.free[problem.left]).any():
        raise refuse("the model has no quadratic row or objective")
    if reason := too_large(problem, parameter):
        raise refuse(reason)
    return Plan(Sdp, chain, "a proof is asked for"), stated
