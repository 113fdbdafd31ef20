"""The plans with which a solve goes on, when a search has ended without a verdict that stands."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from scip_gtri.presolve.catalogue import EPIGRAPH, SCALING, TINY_TERMS
from scip_gtri.presolve.chain import Chain
from scip_gtri.presolve.scaling import is_badly_scaled
from scip_gtri.search.choice import LAST_RESORT, certified_plans, last_resort, plan_with_lp
from scip_gtri.search.method import Plan
from scip_gtri.search.state import SearchState
from scip_gtri.search.structure import Structure
from scip_gtri.support.tolerances import FEASTOL

_OPEN_GAP = "the last search has left the gap open"
_TIGHTENED = f"{_OPEN_GAP}, so SCIP's tolerances are tightened"


def only_scaled(structure: Structure) -> Chain:
    """The least that must be changed in a model whose units would mislead SCIP."""
    return Chain(structure.original.qcqp).then([SCALING, EPIGRAPH, TINY_TERMS], structure.context)


def _plain_scip(structure: Structure, chain: Chain, reason: str) -> Plan:
    return replace(last_resort(structure), chain=chain, reason=reason)


def _as_written(structure: Structure, reason: str) -> Iterator[Plan]:
    if not is_badly_scaled(structure.original.qcqp):
        plan = _plain_scip(structure, Chain(structure.original.qcqp), reason)
        yield from (plan, replace(plan, precise=True))


def after_refutation(structure: Structure) -> Iterator[Plan]:
    """Without presolve of ours. Where SCIP would be misled by the model's units, only those are changed."""
    reason = "the model is taken as it is written"
    yield from _as_written(structure, reason)
    if structure.original.is_pure:
        yield _plain_scip(structure, only_scaled(structure), reason)


def after_open_gap(state: SearchState, failed: Plan) -> Iterator[Plan]:
    """The likeliest first. The incumbent's value shows how finely the objective must be resolved."""
    structure, value = state.structure, state.value
    if not structure.original.is_pure:
        if not is_badly_scaled(structure.original.qcqp):
            plan = _plain_scip(structure, structure.with_bounds, _OPEN_GAP)
            yield from (replace(plan, reason=_TIGHTENED, precise=True), plan)
        return
    max_unit = max(0.01 * state.gaps.allowed(value) / FEASTOL, 1.0) if np.isfinite(value) else 1.0
    structure = replace(structure, context=replace(structure.context, max_unit=max_unit))
    with_lp = replace(plan_with_lp(structure), reason=_OPEN_GAP)
    certified = [replace(plan, reason=_OPEN_GAP) for plan in certified_plans(structure)]
    if not failed.uses_lp:
        yield from (plan for plan in certified if plan.chain.unit < failed.chain.unit)
    if not failed.uses_lp or with_lp.chain.unit < failed.chain.unit:
        yield with_lp
    precise = [replace(with_lp, reason=_TIGHTENED, precise=True)]
    differs = with_lp.chain.moves or with_lp.method.name != LAST_RESORT
    as_written = list(_as_written(structure, f"{_OPEN_GAP}, so the model is taken as it is written")) if differs else []
    # An LP solver that has failed, and left no bound, would fail all the more with tighter tolerances.
    yield from precise + as_written if np.isfinite(state.bound) else as_written + precise
    yield from (plan for plan in certified if plan.method is not failed.method)


def second_opinion(structure: Structure, doubted: Plan) -> Plan | None:
    """For a model that SCIP's LP has called infeasible."""
    reason = f"the verdict of method {doubted.method.name} needs confirming"
    if certified := certified_plans(structure):
        return replace(certified[0], reason=reason)
    is_rewritten = doubted.chain.moves and not is_badly_scaled(structure.original.qcqp)
    return _plain_scip(structure, Chain(structure.original.qcqp), reason) if is_rewritten else None
