"""How a solve goes on when its search has ended without a verdict that stands."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from scip_gtri.presolve.chain import Chain
from scip_gtri.presolve.scaling import is_treacherous
from scip_gtri.solving.plan import Plan, Planner
from scip_gtri.solving.verdict import GapLimits, Outcome
from scip_gtri.tolerances import FEASTOL

_REASON = "the last search has left the gap open"
_TIGHTENED = f"{_REASON}, so SCIP's tolerances are tightened"


def _as_written(planner: Planner, reason: str) -> Iterator[Plan]:
    if not is_treacherous(planner.subject.qcqp):
        plan = Plan("scip", reason, Chain(planner.subject.qcqp))
        yield from (plan, replace(plan, precise=True))


def after_refutation(planner: Planner) -> Iterator[Plan]:
    """Without the rewriting. Where SCIP would be misled by the model's units, only those are changed."""
    reason = "the model is taken as it is written"
    yield from _as_written(planner, reason)
    if planner.subject.is_whole:
        yield Plan("scip", reason, planner.only_scaled)


def after_open_gap(planner: Planner, failed: Plan, so_far: Outcome, limits: GapLimits) -> Iterator[Plan]:
    """The likeliest first. The incumbent's value shows how finely the objective must be resolved."""
    certified, value = so_far.certified, so_far.value
    if not planner.subject.is_whole:
        if not is_treacherous(planner.subject.qcqp):
            plan = Plan("scip", _TIGHTENED, planner.basic, precise=True)
            yield from (plan, replace(plan, reason=_REASON, precise=False))
        return
    max_unit = max(0.01 * limits.allowed(value) / FEASTOL, 1.0) if np.isfinite(value) else 1.0
    planner = replace(planner, context=replace(planner.context, max_unit=max_unit))
    with_lp, with_sdp = planner.with_lp(_REASON), planner.with_relaxation("sdp", _REASON)
    alone = [with_sdp] if with_sdp is not None and with_sdp.alone else []
    if certified:
        yield from (plan for plan in alone if plan.chain.unit < failed.chain.unit)
        yield with_lp
    elif with_lp.chain.unit < failed.chain.unit:
        yield with_lp
    precise = [replace(with_lp, reason=_TIGHTENED, precise=True)]
    differs = with_lp.chain.moves or with_lp.method != "scip"
    as_written = list(_as_written(planner, f"{_REASON}, so the model is taken as it is written")) if differs else []
    # An LP solver that has failed, and left no bound, would fail all the more with tighter tolerances.
    yield from precise + as_written if np.isfinite(so_far.bound) else as_written + precise
    yield from () if certified else alone
