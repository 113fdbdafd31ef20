"""The Shor+RLT+Triangle relaxation of a sparse problem, with a small block for each clique of its products."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from scip_gtri.methods import lp, sdp
from scip_gtri.presolve import catalogue
from scip_gtri.presolve.chain import Chain
from scip_gtri.problem.cliques import chordal_cliques
from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.problem.structure import is_convex, order_of
from scip_gtri.relaxation.bounder import Setting
from scip_gtri.relaxation.work import block_iteration_work
from scip_gtri.search.method import Plan, Unfit
from scip_gtri.search.structure import Structure
from scip_gtri.trees.method import TreeMethod
from scip_gtri.trees.run import Relaxation

if TYPE_CHECKING:
    from scip_gtri.relaxation.sparse.chordal import ChordalBounder

MAX_CLIQUE = 60
"""An interior-point step costs the sixth power of a block's order, and takes about a second at this one."""
TOO_LARGE = f"its products form a clique of more than {MAX_CLIQUE} variables"
_ROOT_ITERATIONS = 40
_SQUARED_SHARE = 0.5
"""`auto` wants this share of the factors squared. Without squares the blocks add little to McCormick's rows."""
_LEADING_ORDER, _LEADING_WORK = 40, 2e7
"""It leads on a continuous model with more variables in products, unless its root takes more work."""
_PATIENCE = 4e3
"""Less than any solve takes, so that others join after its root."""
_LP_SHARE = 0.15, 3.0
"""The least and the most work that the LP then gets, as multiples of its own."""


def _load_bounder() -> type[ChordalBounder]:
    from scip_gtri.relaxation.sparse.chordal import ChordalBounder

    return ChordalBounder


def bounder(setting: Setting) -> ChordalBounder:
    cliques = setting.data or chordal_cliques(setting.problem) or []
    return _load_bounder()(setting, cliques, sdp.configured(setting).program_solver)


def has_squares(problem: Qcqp) -> bool:
    squared = np.bincount(problem.left[problem.left == problem.right], minlength=problem.size) > 0
    factors = problem.quadratic & problem.box.free
    return bool((factors & squared & ~problem.integer).sum() >= _SQUARED_SHARE * max(factors.sum(), 1))


class Chordal(TreeMethod):
    name = "chordal"
    presolvers = (
        catalogue.FIXED,
        catalogue.BIG_M,
        *catalogue.BOUNDS,
        catalogue.LEVEL_SET,
        catalogue.MISSING_BOUNDS,
        catalogue.FAR_BOUNDS,
        catalogue.BIG_M,
        catalogue.SCALING,
        catalogue.INTEGRAL_ROWS,
    )
    settings = sdp.Sdp.settings
    is_sparse = True
    relaxation = Relaxation(bounder, sdp.lack_of_products)

    @classmethod
    def propose(cls, structure: Structure) -> Plan | Unfit:
        is_requested = structure.parameter("gtri/method") == cls.name
        if not is_requested and not has_squares(structure.presolved(()).problem):
            return Unfit()
        chain, hindrance = structure.once(presolved_for_sparse)
        problem = chain.problem
        if (reason := sdp.lack_of_products(structure, problem)) or (hindrance and not is_requested):
            return Unfit(reason * is_requested)
        order = order_of(problem)
        # A small dense problem is neither too large nor worth splitting, and its cliques can wait.
        is_small = order <= MAX_CLIQUE
        cliques = chordal_cliques(problem, order // sdp.SPLIT_ORDER if is_small else MAX_CLIQUE)
        if cliques is None and not is_small:
            return Unfit(TOO_LARGE * is_requested, is_too_large=True)
        largest = order if cliques is None else max(map(len, cliques), default=0)
        if is_requested or cliques is None or order < sdp.SPLIT_ORDER * largest or is_convex(problem):
            return Plan(cls, chain, leads=False, delay=np.inf, uses_lp=bool(hindrance), data=cliques)
        work = _ROOT_ITERATIONS * block_iteration_work((len(clique) + 1 for clique in cliques), len(problem.coef))
        leads = order > _LEADING_ORDER and work < _LEADING_WORK and not (problem.integer & problem.box.free).any()
        reason = f"the {order} variables in products form {len(cliques)} cliques of at most {largest}"
        return Plan(cls, chain, reason * leads, leads, _PATIENCE, _LP_SHARE, delay=work, root_work=work, data=cliques)


def presolved_for_sparse(structure: Structure) -> tuple[Chain, str]:
    """The chain, and why the relaxation must run beside SCIP's LP, or nothing."""
    chain = structure.presolved(Chordal.presolvers)
    hindrance = sdp.needs_scip(structure, chain.problem)
    return structure.once(lp.presolved_for_lp) if hindrance else chain, hindrance
