"""The program that a back end solves for a node with PSD blocks, and what its answer means."""

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, hstack, vstack

from scip_gtri.relaxation.backends.program import Answer, Program
from scip_gtri.relaxation.sdp import packing
from scip_gtri.relaxation.sparse.lifting import Duals, Lifted
from scip_gtri.support.arrays import Floats

_OBJECTIVE_NORM = 1e2
"""The objective's norm in the program, beside rows of norm 1. With it the solvers get furthest."""


class Dual:
    """Maximise the weighted sides, where the weighted rows and a PSD matrix for each block add up to the objective.

    Interior-point solvers reach far more digits on this form than on the moments', which are its multipliers.
    """

    def __init__(self, lifted: Lifted) -> None:
        self.lifted, matrix = lifted, lifted.matrix
        reach = abs(matrix).sum(axis=1)
        is_equal = (lifted.upper - lifted.lower <= 1e-9 * reach) & (reach > 0)
        # A side that no point of the box can reach only troubles the solver. The bounds' own rows are as wide as it.
        is_bound = np.arange(len(reach)) >= lifted.functions
        below = ((lifted.lower > -reach) | (is_bound & np.isfinite(lifted.lower))) & ~is_equal
        above = ((lifted.upper < reach) | (is_bound & np.isfinite(lifted.upper))) & ~is_equal
        self._rows = np.concatenate([np.flatnonzero(rows & (reach > 0)) for rows in (is_equal, below, above)])
        is_upper = np.arange(len(self._rows)) >= len(self._rows) - (above & (reach > 0)).sum()
        self._factors = np.where(is_upper, -1.0, 1.0) / np.sqrt((matrix * matrix).sum(axis=1))[self._rows]
        self._unit = float(np.linalg.norm(lifted.objective)) / _OBJECTIVE_NORM or 1.0
        sides = np.where(is_upper, lifted.upper[self._rows], lifted.lower[self._rows]) * self._factors

        entries, copies = [np.empty(0, int)], [np.empty(0)]
        for group in lifted.blocks:
            tables = packing(group.shape[1])
            entries.append(group[:, tables.row, tables.column].ravel())
            copies.append(np.tile(tables.copies, len(group)))
        entry, count = np.concatenate(entries), len(lifted.objective)
        of_blocks = csr_array((np.concatenate(copies), (entry, np.arange(len(entry)))), (count, len(entry)))
        sums = hstack([of_blocks, (diags_array(self._factors) @ matrix[self._rows]).T], format="csr")
        self._held = np.flatnonzero(np.diff(sums.indptr)[1:]) + 1
        signed = sums.shape[1] - len(entry) - int(is_equal.sum())
        wanted = lifted.objective[self._held] / self._unit
        self.program = Program(
            np.append(entry == 0, -sides),
            vstack([sums[self._held], eye_array(signed, sums.shape[1], k=sums.shape[1] - signed)], format="csr"),
            np.append(wanted, np.zeros(signed)),
            np.append(wanted, np.full(signed, np.inf)),
            tuple(group.shape[1] for group in lifted.blocks for _ in group),
            is_dual=True,
        )

    def read(self, answer: Answer) -> tuple[Duals, Floats]:
        """The multipliers, and the moments."""
        lifted, values, forms = self.lifted, answer.primal * self._unit, []
        for group in lifted.blocks:
            tables = packing(group.shape[1])
            packed, values = np.split(values, [len(group) * tables.size])
            forms.append(packed.reshape(len(group), -1)[:, tables.position])
        moments = np.zeros(len(lifted.objective))
        moments[0], moments[self._held] = 1.0, np.nan_to_num(-answer.duals[: len(self._held)]).clip(-1, 1)
        rows = np.bincount(self._rows, values * self._factors, len(lifted.lower)).astype(float)
        return Duals(rows, forms, answer.unbounded), moments
