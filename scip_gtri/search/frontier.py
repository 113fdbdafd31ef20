"""The open boxes of a search. Saved, they are a checkpoint; shared among workers, they are a parallel solve."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from scip_gtri.problem.qcqp import Box


class OpenBox(NamedTuple):
    box: Box
    bound: float
    start: Any = None
    """A warm start, or the address of the worker that has it, or None."""


@dataclass(frozen=True)
class Frontier:
    """In the terms of a presolved problem. Its optimum lies in one of the boxes, or is at least `floor`."""

    boxes: Sequence[OpenBox]
    floor: float = np.inf

    @property
    def bound(self) -> float:
        return min([self.floor, *(entry.bound for entry in self.boxes)])
