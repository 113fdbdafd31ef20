"""Adapting ADMM's penalty, which sets the size of the dual slack against that of the primal point."""

import numpy as np

from scip_gtri.relaxation.dense.admm.iteration import Vectors
from scip_gtri.support.arrays import Floats

_IN_BOX = 0.4, 6.0
"""Without a `Shape`, the penalty changes only if the dual slack's norm over the primal's leaves this range."""
_IN_SHAPE = 0.7, 20.0
"""With a `Shape`, the penalty is steered to keep the dual slack's norm over the primal's in this range."""
_MAX_CHANGE = 3.0
"""One update multiplies or divides the penalty by at most this factor."""


class Balance:
    """Balances the norms of the primal point and the dual slack, and with a `Shape` also how fast they move."""

    def __init__(self, shaped: bool) -> None:
        self.shaped = shaped
        self._last: tuple[Floats, Floats] | None = None

    def change(self, vectors: Vectors, penalty: float) -> float:
        """What to multiply the penalty by."""
        primal, slack, wanted = vectors.primal, vectors.primal - vectors.state, 1.0
        ratio = (float(slack @ slack) / (float(primal @ primal) + 1e-24)) ** 0.5
        if self.shaped:
            if self._last is not None:
                moves = np.linalg.norm(primal - self._last[0]), np.linalg.norm(slack - self._last[1] / penalty)
                wanted = float(np.sqrt(0.7 * moves[1] / max(moves[0], 1e-12)))
            self._last = primal.copy(), slack * penalty
        least, most = _IN_SHAPE if self.shaped else _IN_BOX
        return min(max(min(max(wanted, ratio / most), ratio / least), 1 / _MAX_CHANGE), _MAX_CHANGE)
