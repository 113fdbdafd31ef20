"""What a tree asks of any relaxation at a node, and what it gets back. Importing this loads no solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from scip_gtri.problem.narrowing import Gate
from scip_gtri.problem.qcqp import Box, Qcqp
from scip_gtri.relaxation.record import Record
from scip_gtri.relaxation.sdp import Allowance, Guide
from scip_gtri.relaxation.splits import Split
from scip_gtri.support.arrays import Floats


class Incumbent(NamedTuple):
    cutoff: float = np.inf
    """Points above this value are of no interest."""
    target: float = np.inf
    """A bound this high closes the requested gap."""
    allowance: Allowance = Allowance()


Search = Callable[[Guide], Incumbent]
"""Looks for solutions near a relaxation's, and returns the incumbent after that."""


class WarmStart(Protocol):
    """What a node leaves to its children."""

    def compact(self) -> tuple[Self, int]:
        """A copy for storing, and its size in bytes."""

    def for_any_node(self) -> Self:
        """The part that also serves a node which is no descendant."""


@dataclass(frozen=True)
class NodeBound:
    bound: float
    """No point of the node that beats the cutoff is lower."""
    box: Box
    """Holds every point of the node that beats the cutoff."""
    split: Split | None = None
    inheritance: WarmStart | None = None
    cuts: int = 0
    """The number of cuts that carry weight in the bound."""
    stalled: bool = False
    """Whether the node stays open for a reason that splitting will hardly cure."""
    point: Floats | None = None
    """The relaxation's solution, if it may well be a solution of the problem too."""


class Setting(NamedTuple):
    """What a bounder is made for."""

    problem: Qcqp
    parameter: Callable[[str], Any]
    """Looks a parameter up by its full name."""
    stopped: Callable[[], bool]
    gate: Gate
    record: Record | None = None
    say: Callable[[str], None] = lambda message: None
    offer: Callable[[Floats], Incumbent] = lambda x: Incumbent()
    """Submits a point, and returns the incumbent after that."""
    data: Any = None
    """What the method has found out while it made its plan, if anything."""


class Bounder(ABC):
    """Bounds the boxes of one problem, always by a certificate."""

    needs_bounds = True
    """Whether the variables of the objective must have finite bounds."""
    splits_any_range = True
    """Whether halving a range helps a node for which it proposes no split."""
    iterations = 0
    work = 0.0
    """Grows roughly by one per microsecond, but is the same in every run."""
    on_rise: Callable[[float, Guide | None], None] | None = None
    """Hears now and then how far a long solve of the root has got."""

    @abstractmethod
    def bound(self, box: Box, parent: Any, incumbent: Incumbent, search: Search | None = None) -> NodeBound:
        """`parent` is the inheritance of an earlier node, or None."""
