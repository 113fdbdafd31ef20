"""The paper's dynamic bundle method (its Section 4).

The McCormick and triangle rows are dualised. For multipliers y >= 0 on a working set of them, the
dual function g(y) is the value of an SDP over the paper's set W: the problem's rows, the diagonal
rows and the cone. Each minimiser X gives a linear function above g. A proximal step maximises the
least of these near the centre; it becomes the new centre (a serious step) if g rises by a share of
what the model promised, and otherwise only enriches the model (a null step). The model's convex
combination of minimisers tends to the SDP's solution, so it shows which rows should enter.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, vstack

from scip_gtri.arrays import Floats, Ints
from scip_gtri.cuts.family import CutFamily
from scip_gtri.relaxation.backends.base import Backend, Goal
from scip_gtri.relaxation.backends.clarabel import solve_program
from scip_gtri.relaxation.backends.cutting_planes import family_of
from scip_gtri.relaxation.backends.program import Program
from scip_gtri.relaxation.certificate import certify
from scip_gtri.relaxation.sdp import Iterate, Multipliers, Sdp, Solution
from scip_gtri.tune import T

_SERIOUS = 0.05
"""The share of the promised gain that makes a step serious."""
_BUNDLE_SIZE = T.bsize or 40
_ENTERING_PER_VARIABLE = 5


class _Evaluation(NamedTuple):
    bound: float
    """Certified, and at most g(y)."""
    proof: Multipliers
    iterate: Iterate


class _Step(NamedTuple):
    multipliers: Floats
    model_value: float
    shares: Floats
    """The weight of each minimiser in the model's convex combination."""


@dataclass
class BundleLog:
    serious_steps: int = 0
    null_steps: int = 0
    most_rows: int = 0
    dropped_rows: int = 0


def _proximal_step(values: Floats, slacks: Floats, center: Floats, length: float) -> _Step:
    """Maximise `min_k (values[k] - slacks[k] @ y) - |y - center|^2 / (2 length)` over y >= 0."""
    size, at_center = len(center), values - slacks @ center
    least = at_center.min()
    # The unknowns are the move in units of `length`, then the model's gain in the same units.
    matrix = vstack([csr_array(np.column_stack([slacks, np.ones(len(values))])), eye_array(size, size + 1)])
    lower = np.concatenate([np.full(len(values), -np.inf), -center / length])
    upper = np.concatenate([(at_center - least) / length, np.full(size, np.inf)])
    hessian = diags_array(np.append(np.full(size, 0.5), 0.0), format="csr")
    answer = solve_program(
        Program(np.append(np.zeros(size), -1.0), csr_array(matrix), lower, upper, 0, hessian), lambda: False
    )
    shares = np.maximum(-answer.duals[: len(values)], 1e-300)
    shares /= shares.sum()
    multipliers = np.maximum(center - length * (shares @ slacks), 0.0)
    return _Step(multipliers, float(shares @ (values - slacks @ multipliers)), shares)


def _compress(minimisers: Floats, shares: Floats) -> Floats:
    """Keep the most useful minimisers; their convex combination stands in for the rest."""
    if len(minimisers) < _BUNDLE_SIZE:
        return minimisers
    return np.vstack([minimisers[np.argsort(-shares, kind="stable")[: _BUNDLE_SIZE - 2]], shares @ minimisers])


@dataclass
class Bundle:
    """Solves the root SDP. Below the root, where there is a warm start, `oracle` works alone."""

    oracle: Backend
    count: int = -1
    """The paper's p, or -1 to take `share` of all rows."""
    share: float = 1.0
    steps: int = 1000
    global_lower: Floats | None = None
    """Given for the paper's form of the triangles."""

    def __post_init__(self) -> None:
        self.log = BundleLog()

    def _evaluate(
        self, sdp: Sdp, family: CutFamily, rows: Ints, multipliers: Floats, start: Iterate | None, goal: Goal
    ) -> _Evaluation:
        objective = sdp.objective - family.matrix(rows).T @ multipliers
        inner = replace(sdp, objective=objective, offset=sdp.offset - multipliers.sum(), mccormick=False)
        solution = self.oracle.solve(inner, start, goal)
        proof = Multipliers(solution.proof.rows, solution.proof.diagonal, *family.plain(rows, multipliers))
        return _Evaluation(certify(sdp, proof), proof, solution.iterate)

    def solve(self, sdp: Sdp, start: Iterate | None, goal: Goal) -> Solution:
        if start is not None:
            return self.oracle.solve(sdp, start, goal)
        family, log = family_of(sdp, self.global_lower), self.log
        capacity = min(self.count if self.count >= 0 else int(self.share * family.count), family.count)
        exact = Goal(
            accuracy=goal.accuracy / 10, iterations=5000 if capacity else goal.iterations, stopped=goal.stopped
        )
        rows, center = np.empty(0, np.int64), np.empty(0)
        best = at_center = latest = self._evaluate(sdp, family, rows, center, None, exact)
        minimisers, combined = latest.iterate.moments[None], latest.iterate.moments
        length = (T.blen or 0.1) * sdp.scale / sdp.frame.order**1.5
        converged, calls, nulls = capacity == 0, 1, 0
        while not converged and calls < self.steps and best.bound < goal.target and not goal.stopped():
            room = min(capacity - len(rows), _ENTERING_PER_VARIABLE * sdp.frame.order)
            entering = family.violated(sdp.frame.packing.matrix(combined), combined, rows, room, 10 * goal.accuracy)
            rows, center = np.concatenate([rows, entering]), np.concatenate([center, np.zeros(len(entering))])
            log.most_rows = max(log.most_rows, len(rows))
            slacks = 1 + (family.matrix(rows) @ minimisers.T).T
            step = _proximal_step(sdp.offset + minimisers @ sdp.objective, slacks, center, length)
            combined, promised = step.shares @ minimisers, step.model_value - at_center.bound
            tolerance = goal.tolerance(sdp, best.bound)
            violation = -(step.shares @ slacks).min(initial=0.0)
            if promised < tolerance and len(entering) == 0:
                converged = violation < (T.bviol or 30) * goal.accuracy or promised < 0.2 * tolerance
                length *= 2  # a short step promises little anywhere, so look further before believing it

            accuracy = min(max(0.02 * promised / tolerance, 0.1), 30) * goal.accuracy
            latest = self._evaluate(
                sdp, family, rows, step.multipliers, latest.iterate, replace(exact, accuracy=accuracy)
            )
            calls += 1
            minimisers = np.vstack([_compress(minimisers, step.shares), latest.iterate.moments])
            best = max(best, latest, key=lambda evaluation: evaluation.bound)
            gain = latest.bound - at_center.bound
            if gain >= _SERIOUS * promised:
                log.serious_steps += 1
                length *= (T.bup or 1.5) if gain > 0.5 * promised else 1.0
                at_center, center, nulls = latest, step.multipliers, 0
                log.dropped_rows += int(np.count_nonzero(center == 0))
                rows, center = rows[center > 0], center[center > 0]
            else:
                log.null_steps += 1
                nulls += 1
                length *= (T.bdown or 0.8) if nulls > 3 and gain < -promised else 1.0
        iterate = Iterate(sdp.frame, sdp.rows.keys, combined, best.proof)
        return Solution(iterate, best.bound, best.proof, converged, calls)
