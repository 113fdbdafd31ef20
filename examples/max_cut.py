"""The five heaviest cuts of a random graph, from its Laplacian matrix."""

import numpy as np

import scip_gtri

random = np.random.default_rng(1)
weights = np.triu(random.integers(0, 10, (16, 16)), 1)
weights += weights.T
laplacian = np.diag(weights.sum(axis=1)) - weights

# x'Lx is the weight of the edges between the vertices with x = 1 and the others.
# Vertex 0 stays on one side, or else each cut would come twice.
upper = np.arange(16) > 0
result = scip_gtri.solve_qp(2 * laplacian, lb=0, ub=upper, integer=True, maximize=True, solutions=5)

print(f"{result.status}: the cut weighs {result.objective:g}")
for found in result.solutions:
    print(f"{found.objective:g} with one side {np.flatnonzero(found.x)}")
