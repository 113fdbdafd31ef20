"""The one form of a model in memory. Files, arrays and SCIP's models all become it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scip_gtri.problem.constraints import Constraint, Opaque
from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.support.arrays import Mask


@dataclass(frozen=True)
class Problem:
    qcqp: Qcqp
    """The objective, negated if it is maximised, with the bounds and the linear and quadratic rows."""
    names: Sequence[str]
    row_names: Sequence[str]
    """The names of the functions 1, 2, ... of `qcqp`."""
    maximize: bool = False
    others: tuple[Constraint, ...] = ()
    """The constraints that are not quadratic. SCIP enforces them, and our bounds leave them out."""
    helpers: frozenset[str] = frozenset()
    """The auxiliary variables that a reader added; results leave them out."""
    name: str = "model"
    objective_helper: str = "quadobjvar"
    """What SCIP's reader of the same file calls the epigraph variable for the objective's products."""
    from_qplib: bool = False
    """Whether solutions may name the variables by number, as that library's own do."""
    auxiliaries: frozenset[str] = frozenset()
    """The variables and rows with which an adapter has stated a function. They tell no two solutions apart."""
    row_pointers: frozenset[int] = frozenset()
    """SCIP's constraints that are rows of `qcqp`, if it was extracted from a model."""

    @property
    def sense(self) -> float:
        """The factor between the user's objective and the one that is minimised."""
        return -1.0 if self.maximize else 1.0

    @property
    def is_plain(self) -> bool:
        """Whether `qcqp` says everything, in the user's own variables."""
        return not (self.others or self.helpers)

    @property
    def foreign(self) -> str:
        """The constraints that `qcqp` lacks, in words; empty if it is the entire model."""
        kinds = Counter(other.name if isinstance(other, Opaque) else type(other).__name__ for other in self.others)
        return ", ".join(f"{count} {kind}" for kind, count in sorted(kinds.items()))

    def listed(self, variables: Mask) -> str:
        """The chosen variables' names, for a message."""
        found = [
            self.names[i] if i < len(self.names) else "an added variable" for i in np.flatnonzero(variables).tolist()
        ]
        return ", ".join(found[:3]) + (f" and {len(found) - 3} more" if len(found) > 3 else "")
