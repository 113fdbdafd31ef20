"""The open boxes that no worker is busy with, and who gets which."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator
from operator import attrgetter

import numpy as np

from scip_gtri.search.frontier import OpenBox

NOBODY = ""
_HAND, _SMALL_HEAP = 150, 50
"""The most boxes in one turn; and the size up to which a heap is handed out entirely."""
_BOUND = attrgetter("bound")


class Queues:
    def __init__(self) -> None:
        self._heaps: defaultdict[str, list[OpenBox]] = defaultdict(list)
        """Best first, by the worker that has their warm starts."""
        self.settled: list[OpenBox] = []
        """Within the gap. Only a later solve with a smaller gap needs them."""
        self._settled_bound = np.inf

    def __iter__(self) -> Iterator[OpenBox]:
        return (piece for heap in self._heaps.values() for piece in heap)

    def __len__(self) -> int:
        return sum(map(len, self._heaps.values()))

    @property
    def bound(self) -> float:
        return min([self._settled_bound, *(heap[0].bound for heap in self._heaps.values() if heap)])

    def add(self, owner: str, pieces: Iterable[OpenBox]) -> None:
        self._heaps[owner] = sorted([*self._heaps[owner], *pieces], key=_BOUND)

    def disown(self, worker: str) -> None:
        self.add(NOBODY, (piece._replace(start=None) for piece in self._heaps.pop(worker, [])))

    def settle(self, target: float) -> None:
        for heap in self._heaps.values():
            if (first := bisect_left(heap, target, key=_BOUND)) < len(heap):
                self._settled_bound = min(self._settled_bound, heap[first].bound)
                self.settled += heap[first:]
                del heap[first:]

    def deal(self, idle: Iterable[str]) -> Iterator[tuple[str, list[OpenBox]]]:
        """Each worker's own best pieces or, if it has none, a share of the largest heap.

        Of all but a small heap every second piece stays behind, so that a worker which runs dry finds large ones.
        """
        workers = sorted(idle, key=lambda worker: (-len(self._heaps[worker]), worker))
        wanting = sum(not self._heaps[worker] for worker in workers)
        for k, worker in enumerate(workers):
            own, unowned = self._heaps[worker], self._heaps[NOBODY]
            if unowned and (not own or unowned[0].bound < own[0].bound):
                heap, stride = unowned, len(workers) - k
            elif own:
                heap, stride = own, 1 + -(-wanting // (len(workers) - wanting))
            else:
                heap, stride = max(self._heaps.values(), key=len), 2
            stride = max(stride, 1 + (len(heap) > _SMALL_HEAP))
            if hand := heap[: _HAND * stride : stride]:
                del heap[: _HAND * stride : stride]
                yield worker, hand
