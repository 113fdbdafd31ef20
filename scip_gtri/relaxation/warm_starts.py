"""Warm starts for open nodes, within a fixed amount of memory."""

from scip_gtri.relaxation.bounder import WarmStart

_OVERHEAD_BYTES = 2500
"""What Python's objects around the arrays of one warm start take."""


class WarmStarts:
    """What each branched node left, until all its children have taken it or the memory is needed."""

    def __init__(self, capacity_bytes: float) -> None:
        self.capacity_bytes = capacity_bytes
        self.used_bytes = 0
        self._entries: dict[int, tuple[WarmStart, int]] = {}
        self._heirs: dict[int, int] = {}
        self._latest: WarmStart | None = None

    def put(self, node: int, inheritance: WarmStart, children: int = 2) -> None:
        self._drop(node)
        self._latest, size = inheritance.compact()
        self._entries[node], self._heirs[node] = (self._latest, size + _OVERHEAD_BYTES), children
        self.used_bytes += size + _OVERHEAD_BYTES
        while self.used_bytes > self.capacity_bytes:
            self._drop(next(iter(self._entries)))

    def peek(self, parent: int) -> WarmStart | None:
        return self._entries[parent][0] if parent in self._entries else None

    def take(self, parent: int) -> WarmStart | None:
        """The parent's inheritance or, failing that, what of another node's holds anywhere."""
        if parent in self._entries:
            inheritance = self._entries[parent][0]
            self._heirs[parent] -= 1
            if not self._heirs[parent]:
                self._drop(parent)
            return inheritance
        return None if self._latest is None else self._latest.for_any_node()

    def _drop(self, node: int) -> None:
        if node in self._entries:
            self.used_bytes -= self._entries.pop(node)[1]
            del self._heirs[node]
