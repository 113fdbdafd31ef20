"""Why a model is infeasible: rows and bounds that cannot hold together, of which none can be spared.

Members are dropped in ever smaller groups for as long as the rest stays infeasible. Each question is a global solve,
so the set is infeasible at every moment, and a limit only leaves it larger than it need be.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scip_gtri.api.solving import Solve
from scip_gtri.api.variants import Change, Limit, Variants
from scip_gtri.problem.points import distinct
from scip_gtri.problem.qcqp import Box
from scip_gtri.result import Status
from scip_gtri.support.arrays import Ints, Mask

_FIRST_SECONDS, _GROWTH = 1.0, 5.0
"""A question first gets this long, beside ten times what the entire model took. Those left open get ever more."""
_LAST_SECONDS = 100.0
"""Without a time limit, no question is asked again after it has had this many times its first allowance."""


class Bound(NamedTuple):
    variable: str
    side: str
    """"lower" or "upper"."""
    value: float


@dataclass(frozen=True)
class Conflict:
    """Rows and bounds that no point meets, given that the integers are whole."""

    status: str
    """"infeasible", if the set is proved to be; "feasible"; or the limit that came before either was known."""
    rows: list[str]
    bounds: list[Bound]
    irreducible: bool
    """Whether it is proved that the set has a solution without any one of its members."""
    time: float


class _Filter:
    """Members are numbered: the constraints, then the lower bounds, then the upper ones."""

    def __init__(self, variants: Variants, solve: Solve, say: Callable[[str], None]) -> None:
        self.variants, self.solve, self.say, self.problem = variants, solve, say, variants.problem
        self.names, self.box = variants.constraints, self.problem.qcqp.box
        self.kept = np.append(np.ones(len(self.names), bool), np.isfinite(self.box))
        is_own = np.array([name not in self.problem.helpers | self.problem.auxiliaries for name in self.problem.names])
        own_rows = [name not in self.problem.auxiliaries for name in self.names]
        self.is_own = np.concatenate([np.array(own_rows, bool), is_own, is_own])
        """What the user has not written always stays, and is not reported."""

    def status_of(self, kept: Mask, seconds: float) -> Status:
        lower, upper = kept[len(self.names) :].reshape(2, -1)
        box = Box(np.where(lower, self.box.lower, -np.inf), np.where(upper, self.box.upper, np.inf))
        outcome = self.solve.of_variant(
            self.variants, Change(box, kept=kept[: len(self.names)]), Limit(seconds=seconds)
        )
        return Status.OPTIMAL if outcome.point is not None else outcome.status

    def thin_out(self, members: Ints, seconds: float) -> list[int]:
        """Drop those that can be spared; return those about which that stays open."""
        groups, still_open = [members] if len(members) else [], list[int]()
        while groups:
            group, trial = groups.pop(), self.kept.copy()
            trial[group] = False
            status = Status.TIME_LIMIT if self.solve.limits.stopped() else self.status_of(trial, seconds)
            if status == Status.INFEASIBLE:
                self.kept = trial
                rows, bounds = (int(part.sum()) for part in np.split(trial & self.is_own, [len(self.names)]))
                self.say(f"{self.solve.limits.clock.seconds:8.2f}s  {rows} rows and {bounds} bounds are left")
            elif self.solve.limits.stopped():
                return [*still_open, *np.concatenate([group, *groups]).tolist()]
            elif len(group) > 1:
                groups += np.array_split(group, 2)[::-1]
            elif status != Status.OPTIMAL:
                still_open.append(int(group[0]))
        return still_open

    def run(self, seconds: float) -> bool:
        """Return whether the set is irreducible. Bounds go last, since they make the questions easy."""
        members = np.flatnonzero(self.kept & self.is_own)
        still_open = self.thin_out(members[members < len(self.names)], seconds)
        still_open += self.thin_out(members[members >= len(self.names)], seconds)
        last = _LAST_SECONDS * seconds if self.solve.limits.seconds == np.inf else np.inf
        while still_open and not self.solve.limits.stopped() and seconds < min(last, self.solve.limits.seconds):
            seconds *= _GROWTH
            still_open = self.thin_out(np.array(still_open), seconds)
        return not still_open

    def members(self) -> tuple[list[str], list[Bound]]:
        shown, variables = self.kept & self.is_own, distinct(self.problem.names)
        lower, upper = shown[len(self.names) :].reshape(2, -1)
        bounds = [
            Bound(variables[i], side, float(ends[i]))
            for i in np.flatnonzero(lower | upper).tolist()
            for side, chosen, ends in (("lower", lower, self.box.lower), ("upper", upper, self.box.upper))
            if chosen[i]
        ]
        return self._with_crossed_bounds(
            [name for name, is_in in zip(self.names, shown, strict=False) if is_in], bounds
        )

    def _with_crossed_bounds(self, rows: Sequence[str], bounds: list[Bound]) -> tuple[list[str], list[Bound]]:
        """A reader turns an upper bound below the lower one into a row, and the user knows it as a bound."""
        crossed = {f"{bound.variable}_upper_bound": bound.variable for bound in bounds if bound.side == "lower"}
        for name in crossed.keys() & rows & set(self.problem.row_names):
            side = self.problem.qcqp.rhs[1 + list(self.problem.row_names).index(name)]
            bounds.append(Bound(crossed[name], "upper", float(side)))
        return [name for name in rows if name not in crossed], bounds


def find_conflict(variants: Variants, solve: Solve, say: Callable[[str], None]) -> Conflict:
    """`solve` lends its settings and its limits."""
    variants.require("a conflict")
    search, clock = _Filter(variants, solve, say), solve.limits.clock
    clock.set(0.0)
    if (status := search.status_of(search.kept, np.inf)) != Status.INFEASIBLE:
        return Conflict("feasible" if status == Status.OPTIMAL else str(status), [], [], False, clock.seconds)
    say(f"{clock.seconds:8.2f}s  the model is infeasible")
    irreducible = search.run(_FIRST_SECONDS + 10 * clock.seconds)
    return Conflict(str(status), *search.members(), irreducible, clock.seconds)
