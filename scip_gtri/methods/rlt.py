"""McCormick's LP with products of rows, and bound tightening against the incumbent: for pooling, blending and water."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from scip_gtri.methods import chordal, sdp
from scip_gtri.presolve import catalogue
from scip_gtri.problem.structure import is_sparse_and_mixed
from scip_gtri.search.method import Plan, Unfit
from scip_gtri.search.structure import Structure
from scip_gtri.trees.method import TreeMethod
from scip_gtri.trees.run import Relaxation

if TYPE_CHECKING:
    from scip_gtri.relaxation.sparse.rlt import RltBounder

_MAX_TERMS, _MAX_INTEGERS = 6000, 20
"""`auto` races it up to these sizes. Beyond, tightening is too slow, or SCIP's cuts and branching matter more."""
_DELAY_PER_TERM = 200.0


def _load_bounder() -> type[RltBounder]:
    from scip_gtri.relaxation.sparse.rlt import RltBounder

    return RltBounder


class Rlt(TreeMethod):
    name = "rlt"
    presolvers = (catalogue.ROW_PRODUCTS,)
    settings = sdp.Sdp.settings
    is_sparse = True
    relaxation = Relaxation(lambda setting: _load_bounder()(setting), sdp.lack_of_products)

    @classmethod
    def propose(cls, structure: Structure) -> Plan | Unfit:
        is_requested, plain = structure.parameter("gtri/method") == cls.name, structure.presolved(()).problem
        suits = len(plain.coef) <= _MAX_TERMS and plain.integer.sum() <= _MAX_INTEGERS
        if not (is_requested or (suits and not chordal.has_squares(plain) and is_sparse_and_mixed(plain))):
            return Unfit()
        chain, hindrance = structure.once(chordal.presolved_for_sparse)
        if (reason := sdp.lack_of_products(structure, chain.problem)) or (hindrance and not is_requested):
            return Unfit(reason * is_requested)
        chain = chain if hindrance else chain.then(cls.presolvers, structure.context)
        delay = np.inf if is_requested else _DELAY_PER_TERM * len(plain.coef)
        return Plan(cls, chain, leads=False, delay=delay, uses_lp=bool(hindrance))
