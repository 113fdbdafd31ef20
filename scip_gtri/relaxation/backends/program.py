"""A convex program with all its rows written out: what interior-point solvers take."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from scipy.sparse import csr_array

from scip_gtri.support.arrays import Floats, Mask


@dataclass(frozen=True)
class Program:
    """Minimise `objective @ x + x' hessian x` subject to `lower <= matrix @ x <= upper`.

    x begins with the packed entries of a PSD matrix for each of the `orders`.
    """

    objective: Floats
    matrix: csr_array
    lower: Floats
    upper: Floats
    orders: tuple[int, ...] = ()
    hessian: csr_array | None = None
    accuracy: float = 1e-8
    is_dual: bool = False
    """Whether its unknowns are a relaxation's multipliers. A ray of them is then an answer too."""

    @property
    def equal(self) -> Mask:
        """The rows whose sides are too close for an interior point."""
        return self.upper - self.lower < 1e-7


class Answer(NamedTuple):
    primal: Floats
    duals: Floats
    """Positive on a lower side and negative on an upper one. A ray, if the program is infeasible."""
    infeasible: bool
    iterations: int
    unbounded: bool = False
    """Whether `primal` is a ray."""


ProgramSolver = Callable[[Program, Callable[[], bool]], Answer]
"""Takes a program and a function to poll for interrupts. Raises BackendError if it has no answer."""
