"""General triangle cuts on SCIP's own product variables."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from pyscipopt import SCIP_RESULT, Sepa

from scip_gtri.plugins.base import NAME, Plugin, Result, guarded
from scip_gtri.plugins.session import Session
from scip_gtri.problem.qcqp import Box
from scip_gtri.problem.structure import count_triangles, has_cycle
from scip_gtri.scip.products import find_products

if TYPE_CHECKING:
    from scip_gtri.cuts.graph import ProductGraph

_STOCK_FREQUENCY = 10


class _Products:
    """SCIP's product variables as a graph. Valid for one run of the tree."""

    def __init__(self, session: Session, cycles: bool) -> None:
        place: dict[int, int] = {}
        found = {}
        for product in find_products(session.scip):
            i, j = place.setdefault(product.first, len(place)), place.setdefault(product.second, len(place))
            if i != j:
                found[max(i, j), min(i, j)] = product
        self.factors = list(place)
        self.results = [product.result for product in found.values()]
        self.scales = np.array([product.scale for product in found.values()])
        self.graph: ProductGraph | None = None
        edges = np.array(list(found), np.int64).reshape(-1, 2)
        if has_cycle(edges) if cycles else count_triangles(edges, 1):
            with session.scip.clock_paused():
                from scip_gtri.cuts import general, graph

                general.warm_up()
            self.graph = graph.ProductGraph(len(place), edges)
            self.random = np.random.default_rng(session.model.getParam("randomization/randomseedshift"))


class GeneralTriangleSepa(Plugin, Sepa):
    """Separates the triangle inequalities of each node's local box, and odd cycles where triangles are few.

    Keyword arguments are the parameters under `separating/gtri/`, such as `form="paper"`.
    """

    section = "separating"
    defaults: ClassVar[dict[str, Any]] = {
        "name": NAME,
        "desc": "general triangle inequalities",
        "priority": 1000,
        "freq": 1,
    }
    _products: _Products | None = None

    def attach(self) -> Session:
        session = super().attach()
        # Stock defaults would call a separator at every tenth depth at most.
        if self.model.getParam(f"separating/{self.name}/freq") == _STOCK_FREQUENCY:
            self.prefer(f"separating/{self.name}/freq", 1)
        self.prefer(f"separating/{self.name}/expbackoff", 1)
        return session

    def sepainit(self) -> None:
        self.begin_solve()

    def sepaexitsol(self) -> None:
        self._products = None

    def sepaexit(self) -> None:
        self.session.end_solve()

    @guarded()
    def sepaexeclp(self) -> Result | None:
        if self._products is None:
            self._products = _Products(self.session, self.parameter("cycles"))
        if self._products.graph is None:
            return None
        where = "root" if self.model.getDepth() == 0 else ""
        if 0 <= self.parameter(f"maxrounds{where}") <= self.model.getNSepaRounds():
            return None
        self.statistics.calls += 1
        return {"result": self._separate(self._products, self._products.graph, self.parameter(f"maxcuts{where}"))}

    def _separate(self, products: _Products, graph: ProductGraph, limit: int) -> int:
        from scip_gtri.cuts import general

        scip, factors = self.session.scip, products.factors
        box, whole = Box(*scip.local_bounds(factors)), Box(*scip.global_bounds(factors))
        cuts = general.separate(
            graph,
            box,
            scip.lp_values(factors),
            scip.lp_values(products.results) * products.scales,
            general.paper_offsets(box, whole.lower) if self.parameter("form") == "paper" else None,
            self.parameter("minviolation"),
            limit,
            products.random.permutation(len(factors)) if self.parameter("cycles") else None,
        )
        narrowed = set(np.flatnonzero((box.lower != whole.lower) | (box.upper != whole.upper)).tolist())
        for cut in cuts:
            variables = [factors[node] for node in cut.nodes] + [products.results[edge] for edge in cut.edges]
            values = cut.linear + [
                weight * products.scales[edge] for edge, weight in zip(cut.edges, cut.products, strict=True)
            ]
            self.statistics.cuts += 1
            local = not narrowed.isdisjoint(graph.edges[cut.edges].flat)
            if not scip.add_cut(self.name, variables, values, cut.lhs, local):
                self.statistics.cutoffs += 1
                return int(SCIP_RESULT.CUTOFF)
        if self.statistics.cuts > len(factors) and self.parameter("skipobbt"):
            # Bound tightening by LP runs after the root's cuts, and with them costs more than the whole tree.
            self.session.borrow("propagating/obbt/freq", -1)
        return int(SCIP_RESULT.SEPARATED if cuts else SCIP_RESULT.DIDNOTFIND)
