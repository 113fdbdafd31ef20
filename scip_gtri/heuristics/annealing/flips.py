"""The walk on a max-cut, QUBO or Ising model: each spin in turn flips by Metropolis' rule.

Where two solutions differ in regions that share no edge, each region can be taken from the better of the two. So a
run on a sparse graph improves the incumbent even if it is worse as a whole.
"""

import numpy as np

from scip_gtri.heuristics.annealing.schedule import Walk
from scip_gtri.problem.graphs import Adjacency, linked
from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.problem.spins import Spins
from scip_gtri.support.arrays import Floats, Ints
from scip_gtri.support.jit import kernel

_NOISE = 8192
"""Each sweep reads its random numbers from a table, beginning at one of this many places."""
_DENSE = 0.2
"""With this share of all pairs as edges, a vertex's weights are stored as a full row."""
_QUENCH = 8
"""A point from elsewhere gets this many sweeps at no temperature."""


@kernel
def _sweep(
    start: Ints, neighbour: Ints, weight: Floats, state: Floats, temperatures: Floats, noise: Floats, places: Ints
) -> tuple[float, float]:
    """Return the least change of the value, and the weights that were read. Each place becomes a count of climbs."""
    spin, field, best = state[0], state[1], state[2]
    count, change, least, read = np.uint64(len(spin)), 0.0, np.inf, 0.0
    for sweep in range(len(temperatures)):
        limit, place, climbs = temperatures[sweep] / 2, np.uint64(places[sweep]), 0
        for vertex in range(count):
            rise = -spin[vertex] * field[vertex]
            if rise <= limit * noise[place + vertex]:
                step, first, last = -2 * spin[vertex], np.uint64(start[vertex]), np.uint64(start[vertex + np.uint64(1)])
                spin[vertex], change, climbs = -spin[vertex], change + 2 * rise, climbs + (rise > 0)
                read += last - first + np.uint64(8)
                if len(neighbour):
                    while first < last:
                        field[neighbour[first]] += step * weight[first]
                        first += np.uint64(1)
                else:
                    for other in range(count):
                        field[other] += step * weight[first + other]
        places[sweep] = climbs
        if change < least:
            least = change
            for vertex in range(count):
                best[vertex] = spin[vertex]
    return least, read


def recombined(spins: Spins, kept: Floats, other: Floats) -> Floats:
    """The first solution, with each region flipped in which the second, or its mirror image, is better."""
    first, second = spins.first, spins.second
    for sign in (1.0, -1.0):
        differs = kept != sign * other
        inside, border = differs[first] & differs[second], differs[first] != differs[second]
        region = linked(first[inside], second[inside], spins.count)
        i, j = first[border], second[border]
        gains = np.bincount(region[np.where(differs[i], i, j)], spins.weight[border] * kept[i] * kept[j], spins.count)
        kept = np.where(gains[region] > 0, -kept, kept)
    return kept


class Flips(Walk):
    climbing = 0.1, 5e-4

    def __init__(self, problem: Qcqp, random: np.random.Generator) -> None:
        self.spins, self.random = (spins := Spins.of(problem)), random
        count = self.size = spins.count
        self._is_dense = 2 * len(spins.weight) > _DENSE * count**2
        if self._is_dense:
            matrix = np.zeros((count, count))
            matrix[spins.first, spins.second] = matrix[spins.second, spins.first] = spins.weight
            self._graph = count * np.arange(count + 1), np.empty(0, np.uint32), matrix.ravel()
        else:
            start, neighbour, edge = Adjacency.of(spins.first, spins.second, count)
            self._graph = start, neighbour, spins.weight[edge]
        sizes = np.abs(spins.weight) if len(spins.weight) else np.ones(1)
        norms = np.sqrt(np.bincount(np.append(spins.first, spins.second), np.tile(spins.weight, 2) ** 2, count))
        hot = 3 * max(np.quantile(norms[:-1], 0.9), np.median(sizes))
        self.temperatures = hot, max(0.2 * np.quantile(sizes, 0.05), 1e-9 * hot)
        self._state = np.empty((3, count))
        self._begin(random.choice([-1.0, 1.0], count))

    def _begin(self, values: Floats) -> None:
        spins = self.spins
        self._state[0] = self._state[2] = self._best = values
        self._state[1] = np.bincount(spins.first, spins.weight * values[spins.second], self.size)
        self._state[1] += np.bincount(spins.second, spins.weight * values[spins.first], self.size)
        self._least = np.inf
        self.work += 30 + 0.02 * len(spins.weight)

    def sweep(self, temperatures: Floats) -> Ints:
        state, reach = self._state, min(_NOISE, len(temperatures) * self.size)
        before = 0.5 * float(state[0] @ state[1])
        noise, places = (
            self.random.standard_exponential(reach + self.size),
            self.random.integers(reach, size=len(temperatures)),
        )
        least, read = _sweep(*self._graph, state, temperatures, noise, places)
        if before + least < self._least:
            self._least, self._best = before + least, state[2].copy()
        self.work += (
            30 + 0.008 * len(noise) + 1.5e-3 * len(places) * self.size + read * (3e-4 if self._is_dense else 1.2e-3)
        )
        return places

    def _quenched(self, values: Floats, incumbent: Floats | None) -> Floats:
        self._begin(values)
        self.sweep(np.zeros(_QUENCH))
        if incumbent is None or self._is_dense:
            return self._best
        self.work += 100 + 0.1 * len(self.spins.weight)
        return recombined(self.spins, *sorted([self._best, self.spins.at(incumbent)], key=self.spins.value))

    def finish(self, incumbent: Floats | None) -> tuple[float, Floats | None]:
        best = self._quenched(self._best, incumbent)
        return self.spins.offset + self._least, self.spins.point(best)

    def polished(self, x: Floats, incumbent: Floats | None) -> tuple[Floats, float]:
        """The best point that `x` leads to without climbing, and the work. The walk is left as it is."""
        walk, self._state = (self._state, self._least, self._best, self.work), np.empty_like(self._state)
        best, work = self._quenched(self.spins.at(x), incumbent), self.work
        self._state, self._least, self._best, self.work = walk
        return self.spins.point(best), work - self.work
