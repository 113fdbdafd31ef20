"""When the engine separates, certifies and stops."""

import numpy as np

from scip_gtri.errors import BackendError
from scip_gtri.relaxation.backends.admm.engine import Engine, Progress
from scip_gtri.relaxation.backends.base import Goal
from scip_gtri.relaxation.certificate import certify
from scip_gtri.relaxation.sdp import Iterate, Sdp, Solution
from scip_gtri.relaxation.transfer import transfer
from scip_gtri.tune import T


def _uncertainty(history: list[Progress]) -> float:
    """How far the relaxation's value may still be from the latest estimate."""
    if len(history) < T.minit // T.steps:
        return np.inf
    last = history[-1]
    drift = max(
        abs(last.lagrangian - earlier.lagrangian) for earlier in (*history[-3:-1], history[4 * len(history) // 5 - 1])
    )
    return drift + (T.pw or 0.3) * abs(last.primal - last.lagrangian) + (T.dw or 0.3) * abs(last.dual - last.lagrangian)


class Admm:
    def solve(self, sdp: Sdp, start: Iterate | None, goal: Goal) -> Solution:
        engine = Engine(sdp, None if start is None else transfer(start, sdp))
        target = min(goal.target, sdp.ceiling)
        history: list[Progress] = []
        bound, proof = -np.inf, engine.multipliers()
        iterations = next_certificate = 0
        if start is not None and not T.nosep0:
            engine.separate(T.septol)
        while True:
            progress = engine.advance(T.steps)
            iterations += T.steps
            history.append(progress)
            if not np.isfinite(progress).all():
                raise BackendError("the first-order iteration diverged")
            estimate, uncertainty = progress.lagrangian, _uncertainty(history)
            tolerance = goal.tolerance(sdp, estimate)
            distance = min(target - estimate, 0.05 * sdp.scale)
            hopeless = goal.give_up and uncertainty < T.patience * distance
            last = iterations >= goal.iterations or goal.stopped()
            settled = uncertainty < 0.3 * tolerance
            added = engine.separate(T.septol if goal.give_up else min(T.septol, 10 * goal.accuracy))
            if last or ((estimate >= target or hopeless or settled) and iterations >= next_certificate):
                multipliers = engine.multipliers()
                value = certify(sdp, multipliers)
                if value >= bound:
                    bound, proof = value, multipliers
                hopeless = hopeless and estimate - bound < (T.lag or 0.5) * distance
                converged = settled and estimate - bound < tolerance
                if last or hopeless or converged or bound >= target:
                    return Solution(engine.iterate(), bound, proof, converged, iterations)
                next_certificate = iterations + iterations // 4
            if len(history) % 25 == 0:
                engine.refresh()
