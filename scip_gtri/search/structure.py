"""What a method may look at to decide whether it applies: the problem, the parameters, and presolve's results."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

from scip_gtri.presolve.catalogue import BOUNDS, EPIGRAPH
from scip_gtri.presolve.chain import Chain
from scip_gtri.presolve.step import Context, Presolver
from scip_gtri.search.original import Original

Value = TypeVar("Value")


@dataclass(frozen=True)
class Structure:
    original: Original
    parameter: Callable[[str], Any]
    """Looks up the user's value of a parameter."""
    context: Context
    lp_is_optional: bool = True
    """False if the user insists on SCIP's LP or presolve."""
    has_scip_limits: bool = False
    """Whether the user has set a limit that only a single SCIP tree can keep, such as a number of solutions."""
    _known: dict[Callable[[Structure], Any], Any] = field(default_factory=dict, init=False)

    def once(self, compute: Callable[[Structure], Value]) -> Value:
        """Several methods ask the same questions, and some answers take long."""
        if compute not in self._known:
            self._known[compute] = compute(self)
        answer: Value = self._known[compute]
        return answer

    @cached_property
    def _reduced(self) -> Chain:
        return Chain(self.original.qcqp).then([] if self.original.is_empty else [EPIGRAPH], self.context)

    def presolved(self, presolvers: Sequence[Presolver]) -> Chain:
        """After the elimination of epigraph variables, which every method wants."""
        return self._reduced.then(() if self.original.is_empty else presolvers, self.context)

    @cached_property
    def with_bounds(self) -> Chain:
        """With the bounds that hold beside SCIP's own reductions, and in the model's own variables."""
        return self._reduced.then(() if self.original.is_empty else BOUNDS, self.context.in_place())
