"""Runs of annealing, each longer than the last. One can be left at any sweep and taken up later.

No temperature is set beforehand. The first run passes through all of them, and shows between which two the walk
still climbs but is no longer blind.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from scip_gtri.support.arrays import Floats, Ints

_FIRST_SWEEPS, _FIRST_MOVES = 48, 20_000
"""The first run has at least this many sweeps, and tries at least this many moves."""
_GROWTH = 1.5
"""Each run has this many times the sweeps of the last."""
_CHUNK_WORK = 2e4
"""The limits are looked at after about this much work."""


class Walk(ABC):
    size: int
    """The moves that a sweep tries."""
    temperatures: tuple[float, float]
    """At the first, most moves are taken. At the second, hardly any that climbs."""
    climbing: tuple[float, float]
    """A run cools from the temperature at which this first share of the moves climb, to that of the second."""
    work = 0.0

    @abstractmethod
    def sweep(self, temperatures: Floats) -> Ints:
        """One sweep at each temperature; return how many moves climbed in each."""

    @abstractmethod
    def finish(self, incumbent: Floats | None) -> tuple[float, Floats | None]:
        """End a run. Return its own best value, and the best point that it leads to, if it has met a solution."""


class Annealing:
    def __init__(self, walk: Walk, stopped: Callable[[], bool]) -> None:
        self.walk, self.stopped, self.runs = walk, stopped, 0
        self._length = float(max(_FIRST_SWEEPS, _FIRST_MOVES // walk.size))
        self._range, self._done, self._sweeps = walk.temperatures, 0, 0
        self._climbs: list[Ints] = []

    def _temperatures(self, first: int, last: int) -> Floats:
        (hot, cold), share = self._range, np.arange(first, last) / (int(self._length) - 1)
        return hot * (cold / hot) ** share

    def _calibrate(self) -> None:
        temperatures = self._temperatures(0, int(self._length))
        # The share that climbs at this temperature or a colder one, smoothed by looking back.
        climbs = np.concatenate(self._climbs) / self.walk.size
        window = max(len(climbs) // 24, 1)
        shares = np.maximum.accumulate(np.convolve(climbs, np.ones(window) / window, "same")[::-1])[::-1]
        hot, cold = (temperatures[min((shares > share).sum(), len(shares) - 1)] for share in self.walk.climbing)
        self._range = hot, min(cold, hot / 3)

    def advance(self, work: float) -> bool:
        """Go on for about this much work, or to the end of the run; return whether that has come."""
        walk, until, length = self.walk, self.walk.work + work, int(self._length)
        while self._done < length:
            if walk.work >= until or self.stopped():
                return False
            each = walk.work / self._sweeps if self._sweeps else 0.05 * walk.size
            count = min(int(min(until - walk.work, _CHUNK_WORK) / each) + 1, length - self._done)
            climbs = walk.sweep(self._temperatures(self._done, self._done + count))
            self._climbs += [] if self.runs else [climbs]
            self._done, self._sweeps = self._done + count, self._sweeps + count
        if not self.runs:
            self._calibrate()
        self._length, self._done, self.runs = _GROWTH * self._length, 0, self.runs + 1
        return True
