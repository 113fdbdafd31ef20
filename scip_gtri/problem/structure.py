"""Questions about a problem's shape."""

from collections import defaultdict

import numpy as np

from scip_gtri.arrays import Ints, Mask
from scip_gtri.problem.qcqp import ONE, Qcqp


def count_triangles(edges: Ints, enough: int) -> int:
    """The triangles of a graph, counted until there are `enough`."""
    neighbours: dict[int, set[int]] = defaultdict(set)
    count = 0
    for i, j in edges.tolist():
        count += len(neighbours[i] & neighbours[j])
        if count >= enough:
            break
        neighbours[i].add(j)
        neighbours[j].add(i)
    return count


def has_cycle(edges: Ints) -> bool:
    parent: dict[int, int] = {}

    def root(node: int) -> int:
        while (above := parent.get(node, node)) != node:
            parent[node] = node = parent.get(above, above)
        return node

    for i, j in edges.tolist():
        a, b = root(i), root(j)
        if a == b:
            return True
        parent[a] = b
    return False


def is_convex(problem: Qcqp) -> bool:
    """Whether the problem is convex once integrality is dropped."""
    for function in np.flatnonzero(~problem.is_linear).tolist():
        left, right, coef = problem.terms(function)
        curved = right != ONE
        variables, place = np.unique([left[curved], right[curved]], return_inverse=True)
        matrix = np.zeros((len(variables), len(variables)))
        matrix[tuple(place.reshape(2, -1))] = coef[curved]
        values = np.linalg.eigvalsh(matrix + matrix.T)
        noise = 1e-9 * np.abs(values).max()
        if (values[0] < -noise and (function == 0 or problem.rhs[function] < np.inf)) or (
            values[-1] > noise and problem.lhs[function] > -np.inf
        ):
            return False
    return True


def optimal_at_an_end(problem: Qcqp) -> Mask:
    """The variables that no row holds and in which the objective is concave.

    Moving one of them to the better of its bounds costs nothing, so some optimum has them all there.
    """
    left, right, coef = problem.terms(0)
    convex = np.zeros(problem.size, bool)
    convex[left[(left == right) & (coef > 0)]] = True
    return problem.quadratic & ~convex & ~problem.variables_in(np.arange(problem.function_count) > 0)
