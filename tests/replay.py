"""Estimates a parallel solve's time: records one job's tree, and deals it out by the real rules on a simulated clock.

python -m tests.replay MODEL GAP WORKERS...
"""

import heapq
import sys
import time
from dataclasses import dataclass, field
from typing import NamedTuple
from unittest import mock

import scip_gtri
from scip_gtri.parallel.balancer import seconds_of_turn
from scip_gtri.parallel.queues import NOBODY, Queues
from scip_gtri.search.frontier import OpenBox
from scip_gtri.trees.tree import Tree


class Costs(NamedTuple):
    """The first three are rounded from two local workers; the last is assumed."""

    alone: float = 4.0
    """Seconds until the workers are ready."""
    lost: float = 1.5
    """Of those, the seconds that go into starting them."""
    turn: float = 0.1
    """Seconds for a worker to get a turn and its warm starts, set SCIP up and report."""
    dealing: float = 0.005
    """Seconds of the one process that deals, for each turn."""


@dataclass
class Node:
    bound: float
    seconds: float = 0.0
    children: list[int] = field(default_factory=list)


def record(path, **options):
    tree, relax, last = {}, Tree.relax, []

    def recording(self, statistics):
        node, now = self.host.model.getCurrentNode(), time.perf_counter()
        if node.getNumber() not in tree:
            if last:
                last[0].seconds = now - last[1]
                tree[node.getParent().getNumber()].children.append(node.getNumber())
            tree[node.getNumber()] = Node(node.getLowerbound())
            last[:] = tree[node.getNumber()], now
        return relax(self, statistics)

    scip_gtri.solve(path, method="sdp", node_limit=10, **options)  # loads the kernels
    with mock.patch.object(Tree, "relax", recording):
        scip_gtri.solve(path, method="sdp", **options)
    return tree


def _take(tree, hand, seconds):
    """How long a turn takes and what it leaves. A piece holds a node number in place of a box."""
    heap, spent = sorted((piece.bound, piece.box) for piece in hand), 0.0
    while heap and (spent < seconds or not spent):
        _, number = heapq.heappop(heap)
        spent += tree[number].seconds
        for child in tree[number].children:
            heapq.heappush(heap, (tree[child].bound, child))
    return spent, [OpenBox(number, bound) for bound, number in heap]


def seconds(tree, workers, costs):
    now, pieces = _take(tree, [OpenBox(1, tree[1].bound)], costs.alone - costs.lost)
    now += costs.lost
    pool, idle, turns = Queues(), set(map(str, range(workers))), []
    pool.add(NOBODY, pieces)
    while len(pool) or turns:
        length = seconds_of_turn(len(pool) + sum(size for _, _, size, _ in turns), workers)
        for worker, hand in pool.deal(idle):
            now += costs.dealing
            spent, left = _take(tree, hand, length)
            heapq.heappush(turns, (now + costs.turn + spent, worker, len(hand), left))
            idle.remove(worker)
        now = max(now, turns[0][0])
        while turns and turns[0][0] <= now:
            _, worker, _, left = heapq.heappop(turns)
            pool.add(worker, left)
            idle.add(worker)
    return now


if __name__ == "__main__":
    recorded = record(sys.argv[1], gap=float(sys.argv[2]))
    serial = sum(node.seconds for node in recorded.values())
    print(f"{len(recorded)} nodes, {serial:.0f} s with one job")
    for count in map(int, sys.argv[3:]):
        print(f"{count} workers: an estimated {serial / seconds(recorded, count, Costs()):.1f} times as fast")
