"""Means for the variables whose blocks leave out the constant. If the blocks have rank one, they are the solution."""

import heapq
from collections import defaultdict

import numpy as np

from scip_gtri.relaxation.sparse.lifting import Lifted
from scip_gtri.relaxation.sparse.pattern import Pattern
from scip_gtri.support.arrays import Floats


def complete_means(moments: Floats, lifted: Lifted, pattern: Pattern) -> None:
    """Block by block, the most overlapping first, regress the unknown means on the known ones."""
    blocks = [block for group in lifted.blocks for block in group]
    members = [pattern.first[block.diagonal()] + 1 for block in blocks]
    is_known, holders = np.zeros(pattern.size + 1, bool), defaultdict(list)
    for number, entries in enumerate(members):
        is_known[entries] |= entries[0] == 0
        for entry in entries.tolist() if entries[0] else ():
            holders[entry].append(number)
    queue = sorted((-is_known[entries].sum(), number) for number, entries in enumerate(members) if entries[0])
    while queue:
        entries, matrix = members[number := heapq.heappop(queue)[1]], moments[blocks[number]]
        if (known := is_known[entries]).all():
            continue
        if known.any():
            weights = np.linalg.lstsq(matrix[known][:, known], moments[entries[known]], rcond=1e-3)[0]
            means = matrix[:, known] @ weights
        else:
            values, vectors = np.linalg.eigh(matrix)
            means = vectors[:, -1] * np.sqrt(max(values[-1], 0.0))
        moments[entries[~known]], is_known[entries] = means[~known].clip(-1, 1), True
        for other in {other for entry in entries[~known].tolist() for other in holders[entry]}:
            heapq.heappush(queue, (-is_known[members[other]].sum(), other))
