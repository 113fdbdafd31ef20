"""Max-cut and QUBO models on sparse graphs, and their optima by enumeration."""

import numpy as np

from scip_gtri.problem.qcqp import ONE, Box, Qcqp, Terms


def cut(edges, weights, size, fields=0.0, lower=0.0):
    """Minimise the negative weight of the cut, plus the fields. Each variable is `lower` or one more."""
    i, j, none = *np.transpose(edges), np.full(len(edges), ONE)
    terms = Terms.of(
        np.concatenate([i, j, i, np.arange(size)]),
        np.concatenate([none, none, j, np.full(size, ONE)]),
        np.concatenate([-weights, -weights, 2 * weights, np.broadcast_to(fields, size)]),
    )
    problem = Qcqp.build(terms, [], Box(np.zeros(size), np.ones(size)), np.ones(size, bool))
    return problem.rescaled(np.zeros(size) + lower, np.ones(size))


def sparse(seed, most=14):
    """With weights of one size, of many sizes, or fractional; with or without fields; on shifted ranges."""
    random = np.random.default_rng([seed, 11])
    size = int(random.integers(5, most + 1))
    pairs = np.column_stack(np.triu_indices(size, 1))
    edges = random.permutation(pairs)[: int(size * random.uniform(1, 3.2))]
    sizes = 1.0, 2.0 ** random.integers(0, 7, len(edges)), random.exponential(size=len(edges))
    weights = random.choice([-1.0, 1.0, 1.0], len(edges)) * sizes[random.integers(3)]
    fields = random.integers(-2, 3, size) * (random.random(size) < random.choice([0, 0.3, 1]))
    return cut(edges, weights, size, fields, random.integers(-2, 3, size) * random.integers(2))


def torus(rows, columns, seed):
    vertex = np.arange(rows * columns).reshape(rows, columns)
    edges = np.concatenate([np.column_stack([vertex.ravel(), np.roll(vertex, 1, axis).ravel()]) for axis in (0, 1)])
    return cut(edges, np.random.default_rng(seed).choice([-1.0, 1.0], len(edges)), vertex.size)


def enumerated(problem):
    """The best corner of the box, and its value."""
    at_upper = np.arange(2**problem.size)[:, None] >> np.arange(problem.size) & 1
    points = np.column_stack([np.where(at_upper, *problem.box[::-1]), np.ones(len(at_upper))])
    left, right, coef = problem.terms(0)
    values = (points[:, left] * points[:, right]) @ coef + problem.offset
    return points[values.argmin(), :-1], values.min()


def torus_optimum(problem, rows, columns):
    """By dynamic programming over the states of a row, for each state of the first."""
    states = np.arange(2**columns)[:, None] >> np.arange(columns) & 1
    form = np.zeros((problem.size, problem.size))
    left, right, coef = problem.terms(0)
    np.add.at(form, (left, np.where(right == ONE, left, right)), coef)
    blocks = form.reshape(rows, columns, rows, columns)
    least = np.where(np.eye(len(states)), 0.0, np.inf)
    for row in range(rows):
        after = (row + 1) % rows
        own = ((states @ blocks[row, :, row]) * states).sum(axis=1)
        step = own[:, None] + states @ (blocks[row, :, after] + blocks[after, :, row].T) @ states.T
        least = (least[:, :, None] + step).min(axis=1)
    return least.diagonal().min() + problem.offset


def with_leaves(seed, core=80, leaves=10):
    """A dense graph that needs a tree, with vertices that reductions remove."""
    random = np.random.default_rng(seed)
    pairs = random.permutation(np.column_stack(np.triu_indices(core, 1)))[: core**2 // 4]
    pairs = np.vstack([pairs, np.column_stack([np.arange(leaves), core + np.arange(leaves)])])
    return cut(pairs, random.integers(1, 9, len(pairs)) * 1.0, core + leaves)
