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
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from scip_gtri.cuts.family import CutFamily
from scip_gtri.errors import BackendError
from scip_gtri.relaxation.backends.base import Backend, Goal
from scip_gtri.relaxation.backends.cutting_planes import family_of
from scip_gtri.relaxation.certificate import certify
from scip_gtri.relaxation.sdp import Iterate, Multipliers, Sdp, Solution
from scip_gtri.support.arrays import Floats, Ints

_SERIOUS = 0.05
"""A step is serious if it achieves at least this share of the gain that the model promised."""
_BUNDLE_SIZE = 100
"""The bundle holds at most this many minimisers."""
_ORACLE_ITERATIONS = 400
"""A first-order oracle gets this many iterations a call; it resumes, so its errors fade as the steps shorten."""
_ENTERING_PER_VARIABLE = 5
"""In one step, at most this many rows enter the working set per row of the moment matrix."""
_NEWTON_STEPS = 20
"""The proximal subproblem is solved by at most this many Newton steps."""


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


def _least_on_simplex(hessian: Floats, linear: Floats) -> Floats:
    """Minimise `a' hessian a / 2 + linear' a` over a >= 0 with sum 1, as nonnegative least squares."""
    size = max(float(hessian.diagonal().max()), float(np.ptp(linear)), 1e-100)
    factor = np.linalg.cholesky(hessian / size + 1e-12 * np.eye(len(linear)))
    side = -solve_triangular(factor, (linear - linear.min()) / size, lower=True)
    try:
        shares = nnls(
            np.vstack([factor.T, np.full(len(linear), 100.0)]), np.append(side, 100.0), maxiter=50 * len(linear)
        )[0]
    except RuntimeError as error:
        raise BackendError(f"the bundle method's subproblem failed: {error}") from None
    return np.asarray(shares / shares.sum())


def _proximal_step(values: Floats, slacks: Floats, center: Floats, length: float, shares: Floats) -> _Step:
    """Maximise `min_k (values[k] - slacks[k] @ y) - |y - center|^2 / (2 length)` over y >= 0.

    Its dual, in the shares of the few minimisers, is piecewise quadratic; Newton's method starts from `shares`.
    """

    def multipliers(shares: Floats) -> Floats:
        return np.maximum(center - length * (shares @ slacks), 0.0)

    def dual(shares: Floats) -> float:
        y = multipliers(shares)
        return float(shares @ (values - slacks @ y) - (y - center) @ (y - center) / (2 * length))

    for _ in range(_NEWTON_STEPS):
        positive = multipliers(shares) > 0
        active = slacks[:, positive]
        newton = _least_on_simplex(length * active @ active.T, values - active @ center[positive])
        best = min((shares + 0.5**k * (newton - shares) for k in range(12)), key=dual)
        if dual(best) >= dual(shares):
            break
        shares = best
    y = multipliers(shares)
    return _Step(y, float(shares @ (values - slacks @ y)), shares)


def _enlarged(minimisers: Floats, shares: Floats, new: Floats) -> tuple[Floats, Floats]:
    """The bundle and its shares with a new minimiser. In a full one, their combination replaces the least useful."""
    if len(minimisers) >= _BUNDLE_SIZE:
        kept = np.argsort(-shares, kind="stable")[: _BUNDLE_SIZE - 2]
        if np.count_nonzero(shares) > len(kept):
            return np.vstack([minimisers[kept], shares @ minimisers, new]), np.append(np.zeros(len(kept)), [1.0, 0.0])
        minimisers, shares = minimisers[kept], shares[kept]
    return np.vstack([minimisers, new]), np.append(shares, 0.0)


@dataclass
class Bundle:
    """Solves the root SDP. Below the root, where there is a warm start, `oracle` works alone."""

    oracle: Backend
    count: int = -1
    """The paper's p, or -1 to take `share` of all rows."""
    share: float = 1.0
    steps: int = 2000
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
            accuracy=goal.accuracy / 10,
            iterations=_ORACLE_ITERATIONS if capacity else goal.iterations,
            stopped=goal.stopped,
        )
        rows, center = np.empty(0, np.int64), np.empty(0)
        best = at_center = latest = self._evaluate(sdp, family, rows, center, None, exact)
        minimisers, shares, combined = latest.iterate.moments[None], np.ones(1), latest.iterate.moments
        length = first_length = 5 * sdp.scale / sdp.frame.order**1.5
        converged, calls = capacity == 0, 1
        while not converged and calls < self.steps and best.bound < goal.target and not goal.stopped():
            room = min(capacity - len(rows), _ENTERING_PER_VARIABLE * sdp.frame.order)
            entering = family.violated(combined, rows, room, 10 * goal.accuracy)
            rows, center = np.concatenate([rows, entering]), np.concatenate([center, np.zeros(len(entering))])
            log.most_rows = max(log.most_rows, len(rows))
            slacks = 1 + (family.matrix(rows) @ minimisers.T).T
            step = _proximal_step(sdp.offset + minimisers @ sdp.objective, slacks, center, length, shares)
            combined, promised = step.shares @ minimisers, step.model_value - at_center.bound
            tolerance = goal.tolerance(sdp, best.bound)
            violation = -(step.shares @ slacks).min(initial=0.0)
            if promised < tolerance and len(entering) == 0:
                converged = violation < 30 * goal.accuracy or promised < 0.2 * tolerance
                length *= 2  # a short step promises little anywhere, so look further before believing it

            accuracy = min(max(0.02 * promised / tolerance, 0.1), 30) * goal.accuracy
            latest = self._evaluate(
                sdp, family, rows, step.multipliers, latest.iterate, replace(exact, accuracy=accuracy)
            )
            calls += 1
            minimisers, shares = _enlarged(minimisers, step.shares, latest.iterate.moments)
            best = max(best, latest, key=lambda evaluation: evaluation.bound)
            gain = latest.bound - at_center.bound
            if gain >= _SERIOUS * promised:
                log.serious_steps += 1
                length *= 1.5 if gain > 0.5 * promised else 1.0
                at_center, center = latest, step.multipliers
                log.dropped_rows += int(np.count_nonzero(center == 0))
                rows, center = rows[center > 0], center[center > 0]
            else:
                log.null_steps += 1
            length = min(length, 100 * first_length)
        iterate = Iterate(sdp.frame, sdp.rows.keys, combined, best.proof)
        return Solution(iterate, best.bound, best.proof, converged, calls)
