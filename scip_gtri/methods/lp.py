"""SCIP's own LP relaxation: plain, or with our triangle and odd-cycle cuts. It takes any model."""

from scip_gtri.presolve import catalogue
from scip_gtri.presolve.chain import Chain
from scip_gtri.presolve.scaling import is_badly_scaled
from scip_gtri.problem.graphs import count_triangles
from scip_gtri.problem.spins import is_spin_glass
from scip_gtri.problem.structure import (
    DENSE_DEGREE,
    FEW_PRODUCTS,
    is_convex,
    is_sparse_and_mixed,
    zero_products,
)
from scip_gtri.search.fallbacks import only_scaled
from scip_gtri.search.method import Plan
from scip_gtri.search.structure import Structure
from scip_gtri.trees.method import TreeMethod

PATIENCE = 3.5e5
"""The work that the LP gets before others may join, which is enough for most easy models."""
_RACERS_SHARE = 0.02, 1.5
"""An LP's bound can lie flat for long and then leap, so it always keeps a good part of the work."""
_MANY_PRODUCTS = 1000
"""From here on cycle cuts pay without triangles too. Below, they gain less than it takes to load the kernels."""
_ENOUGH_PRODUCTS = 100
"""With fewer, spread over short rows, separating at each node takes longer than SCIP does and saves no node."""
_DELAY_PER_EDGE = 5e3
_NO_RELAXATOR = {"relaxing/gtri/freq": -1}


class PlainScip(TreeMethod):
    name = "scip"
    presolvers = (
        catalogue.FAR_BOUNDS,
        catalogue.SLACKS_FOR_SCIP,
        catalogue.BIG_M_FOR_SCIP,
        catalogue.DUAL_BOUNDS_OF_FACTORS,
        catalogue.DUAL_BOUNDS_OF_FARTHEST,
        catalogue.LEVEL_SET,
        catalogue.ROUNDED_DATA,
        catalogue.SCALING,
        catalogue.COARSE_ROWS,
        catalogue.CONES,
        catalogue.SQUARES,
        catalogue.SPLITTING,
        catalogue.TINY_TERMS,
    )
    settings = _NO_RELAXATOR | {"separating/gtri/freq": -1}
    search_delay = 3e5  # an easy model is solved in less time than it takes to load our search

    @classmethod
    def propose(cls, structure: Structure) -> Plan:
        reason = "the bounds leave a variable no value" if structure.original.is_empty else ""
        chain = structure.once(presolved_for_lp)
        return Plan(
            cls, chain, reason, patience=PATIENCE, racers_share=_RACERS_SHARE, delay=_delay(structure), uses_lp=True
        )


class Cuts(TreeMethod):
    name = "cuts"
    presolvers = PlainScip.presolvers
    settings = _NO_RELAXATOR | {
        "heuristics/multistart/freq": -1,
        # Presolve would merge products of binaries into sums, which hides them from the separator.
        "constraints/nonlinear/reformbinprodsfac": 1,
    }

    @classmethod
    def propose(cls, structure: Structure) -> Plan:
        problem = (chain := structure.once(presolved_for_lp)).problem
        products = len(problem.products) - len(zero_products(problem).x) // 2
        helps = products >= FEW_PRODUCTS and 2 * products >= DENSE_DEGREE * problem.quadratic.sum()
        helps = helps and (products >= _MANY_PRODUCTS or count_triangles(problem.products, products) >= products)
        helps = helps and (products >= _ENOUGH_PRODUCTS or not is_sparse_and_mixed(problem))
        leads = bool(helps and not is_convex(problem))
        return Plan(
            cls,
            chain,
            leads=leads,
            patience=PATIENCE,
            racers_share=_RACERS_SHARE,
            delay=_delay(structure),
            uses_lp=True,
        )


def _delay(structure: Structure) -> float:
    """On a large graph its first LP takes seconds, and bounds no better than the method cycles."""
    problem = structure.presolved(()).problem
    return _DELAY_PER_EDGE * len(problem.products) if is_spin_glass(problem) else 0.0


def presolved_for_lp(structure: Structure) -> Chain:
    """SCIP gets the model as it is, unless that would mislead it."""
    if structure.original.is_empty or not structure.context.may_move:
        return structure.with_bounds
    chain = structure.presolved(PlainScip.presolvers)
    if not chain.moves and is_badly_scaled(structure.original.qcqp):  # in a row that eliminating has hidden
        chain = only_scaled(structure)
    return chain.then(catalogue.BOUNDS, structure.context) if chain.moves else structure.with_bounds
