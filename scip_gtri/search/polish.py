"""The last solution of a solve, moved so that it no longer leans on the rows' tolerance."""

from dataclasses import replace

from scip_gtri.problem.stationary import polished
from scip_gtri.result import Status
from scip_gtri.search.original import Original
from scip_gtri.search.state import SearchState
from scip_gtri.search.verdict import Outcome, Point, judged
from scip_gtri.support.arrays import Floats
from scip_gtri.support.threads import single_threaded


def clean(original: Original, x: Floats) -> Floats:
    """A checked point for a checked point; the same one if there is no better."""
    reduced = original.reduced
    with single_threaded():
        inner = polished(reduced.problem, start := reduced.forward(x))
    point = None if inner is None or inner is start else original.checked(reduced.postsolve(inner))
    return x if point is None else point


def with_clean_point(state: SearchState, outcome: Outcome) -> Outcome:
    """The old point stays if the new one would open the gap, or break a constraint that only SCIP knows."""
    original, old = state.original, outcome.point
    if old is None or original.is_open or (x := clean(original, old.x)) is old.x or not state.admits(x):
        return outcome
    point = Point(x, original.value(x))
    if point.value < old.value:
        state.best = point
        if state.is_contradicted(outcome.bound):
            return state.outcome(outcome.status)
    new = judged(replace(outcome, point=point), state.gaps)
    is_lost = outcome.status == Status.OPTIMAL != new.status or point.value >= state.objective_limit
    return outcome if is_lost else new
