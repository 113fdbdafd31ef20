"""What becomes of a starting solution that is partial, or not quite feasible."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pyscipopt

from scip_gtri.api.checking import verify
from scip_gtri.api.variants import Change, Limit, SolveVariant
from scip_gtri.problem.feasibility import snapped
from scip_gtri.problem.points import by_name, distinct
from scip_gtri.problem.problem import Problem
from scip_gtri.problem.qcqp import Box
from scip_gtri.search.limits import Limits
from scip_gtri.search.mending import Mender, Way
from scip_gtri.search.original import Original
from scip_gtri.support.arrays import Floats, Mask
from scip_gtri.support.messages import warn

_NODES, _SECONDS, _SHARE = 50, 5.0, 0.1
"""A solve that completes a start gets this many nodes and seconds, and this share of the time limit at most."""


class Mending:
    def __init__(
        self,
        source: Problem | pyscipopt.Model,
        problem: Problem,
        feastol: float,
        solve: SolveVariant | None,
        limits: Limits,
    ) -> None:
        """`problem` is the source's. Without `solve`, the model cannot be copied."""
        self.source, self.problem, self.feastol, self.solve = source, problem, feastol, solve
        self.original = Original.of(problem, feastol)
        self.mender = Mender(self.original, limits.stopped)
        self.limit = Limit(seconds=min(_SECONDS, _SHARE * limits.seconds), nodes=_NODES)

    def solutions(self, values: Mapping[str, float], is_partial: bool, may_mend: bool) -> tuple[list[Floats], str]:
        """What the values lead to, and a line for the log.

        A variable without a value is zero. If the start `is_partial`, it may also be left for us to choose.
        """
        problem, verdict = self.problem, verify(self.source, values, self.feastol, complete=True)
        given = np.array([name in values for name in distinct(problem.names)], bool)
        own = np.array([name not in problem.helpers for name in problem.names], bool)
        is_open = not verdict.feasible or (is_partial and (own & ~given & ~self.original.reduced.eliminated).any())
        points, how, value = [verdict.x] if verdict.feasible else [], "feasible", verdict.objective
        cause = "" if verdict.feasible else f" It violated {verdict.worst}."
        for x, way, is_completion in self._points(verdict.x, given) if may_mend and is_open else ():
            mended = verify(self.source, by_name(problem, x), self.feastol)
            if mended.feasible and not (points and problem.sense * (mended.objective - value) >= 0):
                points, how, value, cause = [*points, mended.x], way, mended.objective, "" if is_completion else cause
            if points:
                break
        if not points:
            warn(f"the starting solution is not used, because it violates {verdict.worst} and could not be repaired")
        return points, f"The starting solution is {how}, with the objective {value:.9g}.{cause}"

    def _with_fixed(self, fixed: Mask, x: Floats) -> Floats | None:
        if self.solve is None or not fixed.any() or fixed.all():
            return None
        found = self.solve(Change(Box(*np.where(fixed, x, self.original.qcqp.box))), self.limit).point
        return None if found is None else found.x

    def _points(self, asked: Floats, given: Mask) -> Iterator[tuple[Floats, str, bool]]:
        """Points that meet the rows, the most faithful first; how each came about, and if only by filling gaps."""
        qcqp, mender, real = self.original.qcqp, self.mender, ~self.original.reduced.eliminated
        x, given = snapped(qcqp, asked), given & real
        moved = "moved to its variables' domains and " if (np.abs(x - asked)[given] > self.feastol).any() else ""
        completing: Way = partial(self._with_fixed, given), f"{moved}completed"
        keeping: Way = partial(self._with_fixed, given & qcqp.integer), "repaired, with its integers kept"
        first = completing if (real & ~given).any() else mender.by_least_move
        for point, how in mender.points(x, (first, mender.by_local_solve, keeping, mender.by_local_search)):
            yield point, how, how == completing[1]
