"""Which method leads, and which may race it. Each method judges only itself; this is the one place that chooses."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from scip_gtri.errors import InputError
from scip_gtri.search.method import METHODS, Method, Plan, Unfit
from scip_gtri.search.structure import Structure

AUTO, LAST_RESORT = "auto", "scip"


def _proposals(structure: Structure, methods: list[type[Method]]) -> Iterator[Plan | Unfit]:
    """One at a time, since a method presolves to make its own. No other takes a box without a point."""
    original = structure.original
    for method in methods:
        if (original.is_pure or not method.needs_pure_model) and (method.name == LAST_RESORT or not original.is_empty):
            yield structure.once(method.propose)


def _named(name: str) -> list[type[Method]]:
    return [method for method in METHODS if method.name == name]


def last_resort(structure: Structure) -> Plan:
    """Plain SCIP, which takes any model."""
    return next(plan for plan in _proposals(structure, _named(LAST_RESORT)) if isinstance(plan, Plan))


def first_plan(
    structure: Structure, requested: str, refuses: bool = False, without: Collection[type[Method]] = ()
) -> Plan:
    """If the solve `refuses`, a model too large for the requested method is an error."""
    reason = ""
    methods = METHODS if requested == AUTO else _named(requested)
    for proposal in _proposals(structure, [method for method in methods if method not in without]):
        if isinstance(proposal, Plan) and requested != AUTO:
            return replace(proposal, reason="as requested", patience=np.inf)
        if isinstance(proposal, Plan) and proposal.leads:
            return replace(proposal, reason=proposal.reason or reason)
        if isinstance(proposal, Unfit) and proposal.is_too_large and refuses and requested != AUTO:
            raise InputError(
                f"the model is too large for method {requested}: {proposal.reason}; use method auto or cuts"
            )
        reason = reason or proposal.reason
    plan = last_resort(structure)
    return replace(plan, reason=reason or plan.reason or f"method {requested} has not settled it", patience=np.inf)


def _other_plans(structure: Structure) -> Iterator[Plan]:
    racing = [method for method in METHODS if method.races]
    return (proposal for proposal in _proposals(structure, racing) if isinstance(proposal, Plan))


def certified_plans(structure: Structure) -> list[Plan]:
    """Those that do without SCIP's LP."""
    return [plan for plan in _other_plans(structure) if not plan.uses_lp]


def plan_with_lp(structure: Structure) -> Plan:
    return next(plan for plan in _other_plans(structure) if plan.uses_lp and plan.leads)


def racers(structure: Structure, leader: Plan) -> list[Plan]:
    """The plans that may join the race. Two trees on SCIP's LP would only repeat each other."""
    plans = [plan for plan in _other_plans(structure) if not plan.uses_lp or (plan.joins_tree and leader.uses_lp)]
    plans += [] if leader.uses_lp else [plan_with_lp(structure)]
    return [
        replace(plan, is_on_trial=True) for plan in plans if plan.method is not leader.method and plan.delay < np.inf
    ]
