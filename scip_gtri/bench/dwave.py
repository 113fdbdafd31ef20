"""D-Wave's simulated annealing as a peer, on binary models without rows. It proves nothing."""

import time
from typing import Any

import dimod
import numpy as np
from dwave.samplers import SimulatedAnnealingSampler

from scip_gtri.bench.records import Limits
from scip_gtri.errors import InputError
from scip_gtri.problem.problem import Problem
from scip_gtri.problem.spins import Spins, is_spin_glass
from scip_gtri.result import Status
from scip_gtri.search.original import Original

_FIRST_SWEEPS, _GROWTH = 100, 10
"""It takes no time limit, so short runs find its pace, and the last gets the time that is left."""


def solve(source: Problem, limits: Limits) -> dict[str, Any]:
    problem = Original(source.qcqp).reduced.problem
    if source.foreign or not is_spin_glass(problem):
        raise InputError("D-Wave's annealer takes only binary models without rows")
    spins = Spins.of(problem)
    edges, count = spins.is_product, spins.count - 1
    fields = np.bincount(spins.second[~edges], spins.weight[~edges], count)
    couplings = spins.first[edges], spins.second[edges], spins.weight[edges]
    model = dimod.BinaryQuadraticModel.from_numpy_vectors(fields, couplings, spins.offset, dimod.SPIN)
    began, best, sweeps, is_last = time.perf_counter(), np.inf, _FIRST_SWEEPS, False
    while sweeps:
        before = time.perf_counter()
        best = min(best, SimulatedAnnealingSampler().sample(model, num_sweeps=sweeps, seed=limits.seed).first.energy)
        now = time.perf_counter()
        possible = 0 if is_last else max(int(sweeps * (began + limits.time_limit - now) / (now - before)), 0)
        is_last = possible < _GROWTH**2 * sweeps
        sweeps = possible if is_last else _GROWTH * sweeps
    seconds = time.perf_counter() - began
    return {"status": Status.TIME_LIMIT, "objective": source.sense * float(best), "nodes": 0, "time": seconds}
