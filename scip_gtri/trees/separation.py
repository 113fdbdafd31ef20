"""A round of triangle and cycle cuts on SCIP's own product variables."""

from __future__ import annotations

from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
from pyscipopt import SCIP_RESULT

from scip_gtri.problem.graphs import count_triangles, has_cycle
from scip_gtri.problem.qcqp import Box
from scip_gtri.problem.watch import LostOptimumError
from scip_gtri.result import Statistics
from scip_gtri.scip.products import find_products
from scip_gtri.support.tolerances import PADDING
from scip_gtri.trees.session import Session

if TYPE_CHECKING:
    from scip_gtri.cuts.general import Cut

_ENUMERATED = 12


def _load_cuts() -> ModuleType:
    from scip_gtri.cuts import general

    return general


class Separation:
    """Valid for one run of the tree."""

    def __init__(self, session: Session, name: str, statistics: Statistics) -> None:
        self.session, self.scip, self.name, self.statistics = session, session.scip, name, statistics
        place: dict[int, int] = {}
        found = {}
        for product in find_products(self.scip):
            i, j = place.setdefault(product.first, len(place)), place.setdefault(product.second, len(place))
            if i != j:
                found[max(i, j), min(i, j)] = product
        self.factors = list(place)
        self.results = [product.result for product in found.values()]
        self.scales = np.array([product.scale for product in found.values()])
        self.edges, self.graph = np.array(list(found), np.int64).reshape(-1, 2), None
        if has_cycle(self.edges) if self._parameter("cycles") else count_triangles(self.edges, 1):
            with session.loading():
                self.cuts = _load_cuts()
            self.graph = self.cuts.ProductGraph(len(place), self.edges)
            self.random = np.random.default_rng(session.parameters("randomization/randomseedshift"))

    def _parameter(self, key: str) -> Any:
        return self.session.parameters(f"separating/gtri/{key}")

    def separate(self) -> int | None:
        """SCIP's result, or None if there is nothing to do."""
        model, scip, factors = self.session.model, self.scip, self.factors
        where = "root" if model.getDepth() == 0 else ""
        if self.graph is None or 0 <= self._parameter(f"maxrounds{where}") <= model.getNSepaRounds():
            return None
        self.statistics.calls += 1
        box, entire = Box(*scip.local_bounds(factors)), Box(*scip.global_bounds(factors))
        cuts = self.cuts.separate(
            self.graph,
            box,
            scip.lp_values(factors),
            scip.lp_values(self.results) * self.scales,
            self.cuts.paper_offsets(box, entire.lower) if self._parameter("form") == "paper" else None,
            self._parameter("minviolation"),
            self._parameter(f"maxcuts{where}"),
            self.random.permutation(len(factors)) if self._parameter("cycles") else None,
        )
        if self.session.active and self.session.active.state.watch:
            self._check(cuts, box)
        narrowed = set(np.flatnonzero((box.lower != entire.lower) | (box.upper != entire.upper)).tolist())
        for cut in cuts:
            variables = [factors[node] for node in cut.nodes] + [self.results[edge] for edge in cut.edges]
            weights = [weight * self.scales[edge] for edge, weight in zip(cut.edges, cut.products, strict=True)]
            self.statistics.cuts += 1
            local = not narrowed.isdisjoint(self.edges[cut.edges].flat)
            if not scip.add_cut(self.name, variables, cut.linear + weights, cut.lhs, local):
                self.statistics.cutoffs += 1
                return int(SCIP_RESULT.CUTOFF)
        if self.statistics.cuts > len(factors) and self._parameter("skipobbt"):
            # Bound tightening by LP runs after the root's cuts, and with them costs more than the entire tree.
            self.session.parameters.borrow("propagating/obbt/freq", -1)
        return int(SCIP_RESULT.SEPARATED if cuts else SCIP_RESULT.DIDNOTFIND)

    def _check(self, cuts: list[Cut], box: Box) -> None:
        """Under a watch. SCIP's factors need not be ours, so each cut must keep the corners of its box.

        A long cycle has too many, and a sample of them is tried.
        """
        for cut in cuts:
            members = sorted({*cut.nodes, *self.edges[cut.edges].ravel().tolist()})
            at_upper = np.random.default_rng(0).integers(2, size=(2**_ENUMERATED, len(members)))
            if len(members) <= _ENUMERATED:
                at_upper = (np.arange(2 ** len(members))[:, None] >> np.arange(len(members))) & 1
            corners = np.where(at_upper, box.upper[members], box.lower[members])
            nodes, (first, second) = (
                np.searchsorted(members, cut.nodes),
                np.searchsorted(members, self.edges[cut.edges].T),
            )
            terms = np.hstack([corners[:, nodes] * cut.linear, corners[:, first] * corners[:, second] * cut.products])
            if (terms.sum(axis=1) < cut.lhs - PADDING * np.abs(terms).sum(axis=1)).any():
                raise LostOptimumError(f"the cut {cut} loses a corner of its box")
