"""Branch-and-cut on the edges of a sparse max-cut, QUBO or Ising model, with odd cycles of any length."""

from __future__ import annotations

from typing import TYPE_CHECKING

from scip_gtri.methods import sdp
from scip_gtri.presolve import catalogue
from scip_gtri.problem.graphs import count_short_cycles
from scip_gtri.problem.spins import Spins, is_nearly_spin_glass
from scip_gtri.search.method import Plan, Unfit
from scip_gtri.search.structure import Structure
from scip_gtri.trees.method import TreeMethod
from scip_gtri.trees.run import Relaxation

if TYPE_CHECKING:
    from scip_gtri.relaxation.cycles.bounder import CycleBounder

_THIN, _GRID, _SPARSE = 4.5, 8, 16
"""Mean numbers of neighbours. Up to the first it leads, and up to the last it races.

In between it leads if there are short cycles: up to the second on any graph, and beyond where the SDP is slow.
"""
_SHORT_CYCLES = 0.2
"""It takes this many triangles and squares for each edge. A random graph has fewer, and a grid more."""
_LEAST_VERTICES = 60
"""A smaller graph is solved sooner by the SDP or SCIP."""
_PATIENCE, _PATIENCE_PER_EDGE = 5e5, 100
_RACERS_SHARE = 0.03, 10.0


def _load_bounder() -> type[CycleBounder]:
    from scip_gtri.relaxation.cycles.bounder import CycleBounder

    return CycleBounder


class Cycles(TreeMethod):
    name = "cycles"
    presolvers = (catalogue.EDGES,)
    settings = sdp.Sdp.settings
    needs_pure_model = True
    relaxation = Relaxation(lambda setting: _load_bounder()(setting))

    @classmethod
    def propose(cls, structure: Structure) -> Plan | Unfit:
        is_requested, plain = structure.parameter("gtri/method") == cls.name, structure.presolved(()).problem
        if sdp.is_linear_program(structure) or (plain.size < _LEAST_VERTICES and not is_requested):
            return Unfit()
        problem = (chain := structure.once(sdp.presolved_for_sdp)).problem
        if reason := sdp.lack_of_products(structure, problem) or sdp.needs_scip(structure, problem):
            return Unfit(reason * is_requested)
        if not is_nearly_spin_glass(problem):
            return Unfit("the method cycles takes only binary models without rows" * is_requested)
        spins = Spins.of(problem)
        first, second = spins.first[spins.is_product], spins.second[spins.is_product]
        degree, edges = 2 * len(first) / (spins.count - 1), len(first)
        if degree > _SPARSE and not is_requested:
            return Unfit()
        if (extended := chain.then(cls.presolvers, structure.context)) is chain or not len(spins.weight):
            return Unfit("presolving/gtri/edges is off, or the objective has no edge" * is_requested)
        reason = f"the model is a sparse graph, with {edges} edges among {spins.count - 1} vertices"
        leads = degree <= (_SPARSE if spins.count > sdp.SLOW_ORDER else _GRID)
        leads = leads and (degree <= _THIN or count_short_cycles(first, second, spins.count) >= _SHORT_CYCLES * edges)
        return Plan(cls, extended, reason * leads, leads, _PATIENCE + _PATIENCE_PER_EDGE * edges, _RACERS_SHARE)
