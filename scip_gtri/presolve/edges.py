"""A binary for each edge of a max-cut or QUBO graph, which is 1 if the spins at its ends agree. It is exact.

The new variables come last, in the order of the edges. The objective stays as it is.
"""

from dataclasses import replace

import numpy as np

from scip_gtri.presolve.step import Context, Step
from scip_gtri.problem.qcqp import ONE, Box, Qcqp, Terms
from scip_gtri.problem.spins import Spins, is_nearly_spin_glass
from scip_gtri.support.arrays import Floats


def add_variables(problem: Qcqp, context: Context) -> Step | None:
    if not context.may_move or not is_nearly_spin_glass(problem):
        return None
    spins, size = Spins.of(problem), problem.size
    count, (lower, upper) = len(spins.weight), problem.box
    wider = replace(
        problem,
        box=Box(np.append(lower, np.zeros(count)), np.append(upper, np.ones(count))),
        integer=np.append(problem.integer, np.ones(count, bool)),
    )
    # With s = slope * x + shift at each end, the row is 2 y - s s' = 1.
    variable, none = np.append(spins.variables, ONE), np.full(count, ONE)
    slope, shift = 2.0 * (variable != ONE), np.append(-2 * spins.base[spins.variables] - 1, 1.0)
    i, j = spins.first, spins.second
    terms = Terms(
        np.concatenate([size + np.arange(count), variable[i], variable[i], variable[j]]),
        np.concatenate([none, variable[j], none, none]),
        np.concatenate([np.full(count, 2.0), -slope[i] * slope[j], -slope[i] * shift[j], -shift[i] * slope[j]]),
    )
    sides = 1 + shift[i] * shift[j]

    def forward(x: Floats) -> Floats:
        values = spins.at(x)
        return np.append(x, values[i] == values[j])

    linked = wider.with_rows(np.tile(np.arange(count), 4), terms, sides, sides)
    return Step(linked, "each edge gets a variable", lambda x: x[:size], forward, moves=True, adds_only=True)
