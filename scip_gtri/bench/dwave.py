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

_GROWTH, _TRIAL_SHARE = 4, 0.03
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
    began, energies = time.perf_counter(), []

    def run(sweeps: int) -> float:
        before = time.perf_counter()
        energies.append(SimulatedAnnealingSampler().sample(model, num_sweeps=sweeps, seed=limits.seed).first.energy)
        return time.perf_counter() - before

    set_up, sweeps, taken = run(1), 1, 1e-9
    while taken < _TRIAL_SHARE * limits.time_limit:
        taken = run(sweeps := _GROWTH * sweeps) - set_up
    run(max(int(sweeps * (began + limits.time_limit - set_up - time.perf_counter()) / taken), 1))
    seconds = time.perf_counter() - began
    return {"status": Status.TIME_LIMIT, "objective": source.sense * float(min(energies)), "nodes": 0, "time": seconds}
