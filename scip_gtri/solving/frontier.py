"""The open part of a search. Saved, it is a checkpoint; dealt out, it is a parallel solve."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from scip_gtri.problem.qcqp import Box


class Piece(NamedTuple):
    box: Box
    bound: float
    start: Any = None
    """A warm start, or the address of the worker that has it, or None."""


@dataclass(frozen=True)
class Frontier:
    """In the terms of a plan's last problem. Its optimum lies in a piece, or is at least `floor`."""

    pieces: Sequence[Piece]
    floor: float = np.inf

    @property
    def bound(self) -> float:
        return min([self.floor, *(piece.bound for piece in self.pieces)])
