"""Warm starts for open nodes, within a fixed amount of memory."""

from dataclasses import replace

import numpy as np

from scip_gtri.relaxation.node import Inheritance

_OVERHEAD_BYTES = 2500


@np.errstate(over="ignore")  # the engine refuses a start that has overflowed
def _compact(inheritance: Inheritance) -> tuple[Inheritance, int]:
    iterate = inheritance.iterate
    frame, dual = iterate.frame, iterate.multipliers
    moments, weights = iterate.moments.astype(np.float32), dual.weights.astype(np.float32)
    slack = None if iterate.slack is None else iterate.slack.astype(np.float32)
    basis = None if iterate.basis is None else iterate.basis.astype(np.float32)
    size = (
        (0 if basis is None else basis.nbytes)
        + 2 * moments.nbytes
        + 3 * weights.nbytes
        + 2 * dual.pentagons.nbytes
        + 2 * dual.rows.nbytes
        + 5 * frame.center.nbytes
    )
    iterate = replace(iterate, moments=moments, slack=slack, basis=basis, multipliers=replace(dual, weights=weights))
    return inheritance._replace(iterate=iterate), size + inheritance.rows.nbytes + _OVERHEAD_BYTES


class WarmStarts:
    """What each branched node left, until all its children have taken it or the memory is needed."""

    def __init__(self, capacity_bytes: float) -> None:
        self.capacity_bytes = capacity_bytes
        self.used_bytes = 0
        self._entries: dict[int, tuple[Inheritance, int]] = {}
        self._heirs: dict[int, int] = {}
        self._latest: Inheritance | None = None

    def put(self, node: int, inheritance: Inheritance, children: int = 2) -> None:
        self._drop(node)
        self._entries[node], self._heirs[node] = _compact(inheritance), children
        self._latest, size = self._entries[node]
        self.used_bytes += size
        while self.used_bytes > self.capacity_bytes:
            self._drop(next(iter(self._entries)))

    def peek(self, parent: int) -> Inheritance | None:
        return self._entries[parent][0] if parent in self._entries else None

    def take(self, parent: int) -> Inheritance | None:
        """The parent's inheritance or, failing that, what of another node's holds anywhere."""
        if parent in self._entries:
            inheritance = self._entries[parent][0]
            self._heirs[parent] -= 1
            if not self._heirs[parent]:
                self._drop(parent)
            return inheritance
        if self._latest is None:
            return None
        return Inheritance(self._latest.iterate, np.ones_like(self._latest.rows), False, self._latest.near)

    def _drop(self, node: int) -> None:
        if node in self._entries:
            self.used_bytes -= self._entries.pop(node)[1]
            del self._heirs[node]
