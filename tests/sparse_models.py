"""Small models of the sparse kinds: power flow, pooling, blending with switches, and a chain of triangles."""

from functools import lru_cache
from itertools import pairwise

import numpy as np

from scip_gtri.problem.qcqp import ONE, Box, Qcqp, Row, Terms
from tests.convex_models import by_plain_scip


class _Writer:
    def __init__(self):
        self.ranges, self.integer, self.rows = [], [], []

    def variables(self, shape, lower, upper, integer=False):
        numbers = len(self.ranges) + np.arange(np.prod(shape)).reshape(shape)
        self.ranges += zip(*(np.broadcast_to(end, numbers.shape).ravel() for end in (lower, upper)), strict=True)
        self.integer += [integer] * numbers.size
        return numbers

    def row(self, terms, lhs=-np.inf, rhs=np.inf):
        self.rows.append(Row(_terms(terms), float(lhs), float(rhs)))

    def problem(self, objective):
        return Qcqp.build(_terms(objective), self.rows, Box(*np.array(self.ranges, float).T), np.array(self.integer))


def _terms(terms):
    """Each is a coefficient and one or two variables."""
    coef, left, right = zip(*((*term, ONE)[:3] for term in terms), strict=True)
    return Terms.of(left, right, coef)


def power_flow(random, buses):
    """A ring in rectangular voltages. Every third bus has a generator, and the first one's angle is zero."""
    model, has_generator = _Writer(), np.arange(buses) % 3 == 0
    e = model.variables(buses, np.where(np.arange(buses), -1.1, 0.0), 1.1)
    f = model.variables(buses, -1.1 * (np.arange(buses) > 0), 1.1 * (np.arange(buses) > 0))
    p, q = model.variables(buses, 0.0, 3.0 * has_generator), model.variables(buses, -2.0, 2.0)
    lines = random.uniform([1.0, 6.0], [3.0, 12.0], (buses, 2))
    for i in range(buses):
        active, reactive = [(-1, p[i])], [(-1, q[i])]
        for j, (g, b) in (((i + 1) % buses, lines[i]), ((i - 1) % buses, lines[i - 1])):
            cosine = [(1, e[i], e[i]), (1, f[i], f[i]), (-1, e[i], e[j]), (-1, f[i], f[j])]
            sine = [(1, f[i], e[j]), (-1, e[i], f[j])]
            for terms, (first, second) in ((active, (g, b)), (reactive, (b, -g))):
                terms += [(first * c, *pair) for c, *pair in cosine] + [(second * c, *pair) for c, *pair in sine]
        load = random.uniform(0.2, 0.7)
        model.row(active, -load, -load)
        model.row(reactive, -load / 4, -load / 4)
        model.row([(1, e[i], e[i]), (1, f[i], f[i])], 0.81, 1.21)
    return model.problem([(random.uniform(10, 30), p[i]) for i in range(buses)])


def pooling(random, sources=3, pools=1, products=2, switches=False):
    """By proportions, without the products of rows that make the pq form. A switch opens a pipe for a least flow."""
    model, quality = _Writer(), np.sort(random.uniform(1, 4, sources))
    cost, limits = 20 - 4 * quality + random.uniform(0, 2, sources), random.uniform(*quality[[0, -1]], products)
    shares, flows = model.variables((pools, sources), 0, 1), model.variables((pools, products), 0, 10)
    direct, objective = model.variables(products, 0, 10), []
    for pool in shares:
        model.row([(1, share) for share in pool], 1, 1)
    for j in range(products):
        price = 24 - 4 * limits[j]
        paths = [(i, shares[k, i], flows[k, j]) for k in range(pools) for i in range(sources)]
        model.row([(1, direct[j]), *((1, flow) for flow in flows[:, j])], 2 * switches, random.integers(6, 15))
        model.row(
            [(quality[-1] - limits[j], direct[j]), *((quality[i] - limits[j], *pair) for i, *pair in paths)], rhs=0
        )
        objective += [(cost[-1] - price, direct[j]), *((cost[i], *pair) for i, *pair in paths)]
        objective += [(-price, flow) for flow in flows[:, j]]
    for flow in flows.ravel() if switches else ():
        is_open = model.variables((), 0, 1, integer=True)[()]
        model.row([(1, flow), (-10, is_open)], rhs=0)
        model.row([(1, flow), (-3, is_open)], lhs=0)
        objective.append((random.uniform(1, 4), is_open))
    return model.problem(objective)


def facilities(random, sites, customers):
    """Sites of limited capacity share the customers, and open sites help or hinder their neighbours."""
    model = _Writer()
    is_open, served = model.variables(sites, 0, 1, integer=True), model.variables((sites, customers), 0, 1)
    for shares in served.T:
        model.row([(1, share) for share in shares], 1, 1)
    for site, shares in zip(is_open, served, strict=True):
        model.row([(-random.uniform(2, 4) * customers / sites, site), *((1, share) for share in shares)], rhs=0)
    objective = [(random.uniform(1, 10), share) for share in served.ravel()]
    objective += [(random.uniform(5, 15), site) for site in is_open]
    return model.problem(objective + [(random.uniform(-4, 4), *pair) for pair in pairwise(is_open)])


def chain(random, size):
    """Each variable is multiplied by the next two, so the cliques are triangles. A few rows tie neighbours."""
    model = _Writer()
    lower = random.integers(-2, 2, size)
    x = model.variables(size, lower, lower + random.integers(1, 4, size))
    for i in range(0, size - 1, 3):
        model.row([(1, x[i]), (1, x[i + 1])], rhs=lower[i] + lower[i + 1] + 1.5)
    pairs = [(x[i], x[j]) for i in range(size) for j in range(i, min(i + 3, size))]
    return model.problem([(random.integers(-9, 10) + 0.5, *term) for term in (*pairs, *zip(x))])


@lru_cache(1)
def sparse(seed):
    random = np.random.default_rng([seed, 9])
    kind = random.integers(4)
    problem = pooling(random, 3, 2, switches=kind == 1) if kind < 2 else chain(random, 9) if kind < 3 else None
    return by_plain_scip(problem or power_flow(random, 3))
