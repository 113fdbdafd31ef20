"""Sets of variables to fix: vertex covers of the products, and all but a neighbourhood."""

import numpy as np

from scip_gtri.problem.qcqp import ONE, Qcqp
from scip_gtri.support.arrays import Floats, Mask
from scip_gtri.support.sparse import csr_array


class Graphs:
    def __init__(self, problem: Qcqp) -> None:
        self.problem, size = problem, problem.size
        # A product with a binary is linear once it has its envelopes.
        curved = problem.box.free & ~problem.binary
        edges = problem.products[curved[problem.products].all(axis=1)]
        self._products = csr_array((np.ones(edges.size), (edges.ravel(), edges[:, ::-1].ravel())), (size, size))
        self.degrees = np.diff(self._products.indptr)
        self.squared = curved & (np.bincount(problem.left[problem.left == problem.right], minlength=size) > 0)
        self.factors = self.squared | (self.degrees > 0)
        variables, rows = np.append(problem.left, problem.right), np.tile(problem.owner, 2)
        held = (variables != ONE) & (rows > 0) & problem.box.free[variables]
        weights = 1 / np.diff(problem.start)[rows[held]] ** 2
        self._incidence = csr_array((weights, (rows[held], variables[held])), (problem.function_count, size))

    def cover(self, priorities: Floats) -> Mask:
        """With these fixed, every product is linear. Variables of high priority are the first to stay free."""
        fixed, (starts, others) = self.squared.copy(), (self._products.indptr, self._products.indices)
        order = np.argsort(-priorities, kind="stable")
        for variable in order[self.degrees[order] > 0].tolist():
            if not fixed[variable]:
                fixed[others[starts[variable] : starts[variable + 1]]] = True
        return fixed

    def neighbourhood(
        self, among: Mask, share: float, random: np.random.Generator, centers: Mask | None = None
    ) -> Mask:
        """This share of the variables, near the centers or a few random ones. Short rows bind closest."""
        candidates, heat = np.flatnonzero(among), np.zeros(len(among))
        if not len(candidates):
            return among
        heat[random.choice(candidates, random.integers(1, 4)) if centers is None else centers] = 1.0
        degrees = self._incidence.T @ self._incidence.sum(axis=1) + 1e-12
        for _ in range(12):
            heat = 0.5 * heat + 0.5 * (self._incidence.T @ (self._incidence @ heat)) / degrees
        order = np.argsort(-((heat + 1e-30) * random.lognormal(0.0, 0.5, len(heat)))[candidates])
        return np.isin(np.arange(len(among)), candidates[order[: max(2, round(share * len(candidates)))]])
