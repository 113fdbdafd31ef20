"""When the engine separates, certifies and stops."""

import math

import numpy as np

from scip_gtri.errors import BackendError
from scip_gtri.relaxation.backends.base import Goal
from scip_gtri.relaxation.certificate import certify
from scip_gtri.relaxation.dense.admm.corner import CornerEngine
from scip_gtri.relaxation.dense.admm.engine import Engine, Progress
from scip_gtri.relaxation.dense.admm.penalty import Balance
from scip_gtri.relaxation.dense.transfer import transfer
from scip_gtri.relaxation.sdp import Iterate, Multipliers, Sdp, Solution
from scip_gtri.relaxation.work import iteration_work

_ROUND = 20
"""The engine runs this many iterations between two separation rounds."""
_EAGER = 12, 2.5
"""An eager engine has rounds this short, and this many times the haste, since the children take up its cuts."""
_ROUNDS_PER_REFRESH = 40
"""The tracked eigenvectors are recomputed exactly once in this many rounds."""
_MISSES_PER_REFRESH = 12
"""Once in this many certificates that fall short, the slower kind is tried and the eigenvectors are recomputed."""
_CLOSING = 0.5
"""The penalty is multiplied by this once the estimate passes the target, so the certificate catches up sooner."""
_REPORT_WORK = 5e5
"""About this much work, or more, passes between two reports of an intermediate bound."""
_LEAST_FACTOR = 1e-4
"""Balancing keeps the penalty between this multiple of its default and the reciprocal multiple."""
_HASTY_VIOLATION = 5e-3
"""A cut is added if it is violated by more than this; a solve without haste may use a lower threshold."""
_SINGLE_PRECISION = 3e-6
"""The cone switches to double precision once uncertainty and tolerance are below this share of `Sdp.scale`."""


def _uncertainty(history: list[Progress]) -> float:
    """How far the relaxation's value may still be from the latest estimate."""
    if len(history) < 2:
        return np.inf
    last = history[-1]
    drift = max(
        abs(last.lagrangian - earlier.lagrangian) for earlier in (*history[-3:-1], history[4 * len(history) // 5 - 1])
    )
    return drift + 0.3 * (abs(last.primal - last.lagrangian) + abs(last.dual - last.lagrangian))


class _Best:
    """The best certificate so far."""

    def __init__(self, sdp: Sdp) -> None:
        self.sdp, self.bound = sdp, -np.inf
        self.proof: Multipliers | None = None
        self.shortfall = 0.0
        """By how much the last one missed what was foretold, as when it pays for the rows' tolerance."""

    def attempt(self, engine: Engine | CornerEngine, foretold: float, needed: float, thorough: bool) -> None:
        """Certify the engine's multipliers, if they should give what is `needed`."""
        aim = needed + self.shortfall
        if foretold == -np.inf:
            foretold = engine.advance(0, aim).foretold
        if foretold >= aim:
            value = self._certify(engine.proof())
            self.shortfall = max(foretold - value, 0.0) if math.isfinite(foretold - value) else self.shortfall
        if thorough and self.bound < needed:
            self._certify(engine.multipliers())

    def _certify(self, proof: Multipliers) -> float:
        if (value := certify(self.sdp, proof)) >= self.bound or self.proof is None:
            self.bound, self.proof = value, proof
        return value


class Admm:
    def solve(self, sdp: Sdp, start: Iterate | None, goal: Goal) -> Solution:
        violation = _HASTY_VIOLATION if goal.haste else min(_HASTY_VIOLATION, 10 * goal.accuracy)
        engine = (Engine if sdp.shape is None else CornerEngine)(sdp, start and transfer(start, sdp), violation)
        target = min(goal.target, sdp.ceiling)
        history: list[Progress] = []
        balance, best, closing = Balance(sdp.shape is not None), _Best(sdp), False
        iterations = next_certificate = misses = 0
        steps, haste = _EAGER if goal.haste and engine.is_eager else (_ROUND, 1.0)
        next_report = interval = max(int(_REPORT_WORK / iteration_work(sdp.frame.size, 0)), 3 * _ROUND)
        while True:
            history.append(progress := engine.advance(steps, target + best.shortfall))
            iterations += progress.steps
            if not math.isfinite(progress.primal + progress.lagrangian + progress.dual):
                raise BackendError("the first-order iteration diverged")
            estimate, uncertainty = progress.lagrangian, _uncertainty(history)
            tolerance = goal.tolerance(sdp, estimate)
            negligible = haste * goal.negligible(sdp, target - max(estimate, goal.floor))
            hopeless, settled = uncertainty < negligible, uncertainty < 0.3 * tolerance
            last = iterations >= goal.iterations or goal.stopped()
            stale = len(history) % _ROUNDS_PER_REFRESH == 0 or (start is None and len(history) in (2, 5, 10))
            is_due = (estimate >= target or hopeless or settled) and iterations >= next_certificate
            if last or is_due or progress.foretold >= target:
                lag = np.inf if last else max(negligible if hopeless else -np.inf, tolerance if settled else -np.inf)
                needed = min(target, estimate - lag)
                thorough = settled or (misses + 1) % _MISSES_PER_REFRESH == 0 or iterations >= goal.iterations
                best.attempt(engine, progress.foretold, needed, thorough)
                if best.proof is not None and best.bound >= needed:
                    if closing and best.bound < target:
                        engine.rescale(1 / _CLOSING)
                    converged = settled and estimate - best.bound < tolerance
                    return Solution(engine.iterate(), best.bound, best.proof, converged, iterations, estimate=estimate)
                misses, next_certificate = misses + 1, iterations + iterations // 10
                stale = stale or misses % _MISSES_PER_REFRESH == 0
            if goal.on_rise and iterations >= next_report:
                best.attempt(engine, progress.foretold, best.bound, thorough=False)
                goal.on_rise(best.bound, engine.iterate(), iterations)
                next_report = iterations + max(interval, iterations // 5)
            if len(history) % 2 == 0 and (change := balance.change(engine.vectors, engine.penalty)) != 1:
                engine.rescale(min(max(change, _LEAST_FACTOR / engine.factor), 1 / (_LEAST_FACTOR * engine.factor)))
            if estimate >= target and not closing:
                engine.rescale(_CLOSING)
                closing = True
            engine.separate(violation)
            if stale:
                engine.refresh(precise=max(uncertainty, tolerance) < _SINGLE_PRECISION * sdp.scale)
