"""The Shor+RLT+Triangle relaxation at every node: without SCIP's LP where it can be, else beside it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from scip_gtri.methods import lp
from scip_gtri.presolve import catalogue
from scip_gtri.presolve.big_m import has_huge_cost, has_huge_m
from scip_gtri.presolve.chain import Chain
from scip_gtri.problem.cliques import chordal_cliques
from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.problem.structure import LARGE_TERMS, VERY_DENSE, density_of, is_convex, is_sparse_and_mixed, order_of
from scip_gtri.relaxation.bounder import Bounder, Setting
from scip_gtri.relaxation.work import iteration_work
from scip_gtri.search.method import Plan, Unfit
from scip_gtri.search.structure import Structure
from scip_gtri.trees.method import TreeMethod
from scip_gtri.trees.run import Relaxation

if TYPE_CHECKING:
    from scip_gtri.relaxation.configure import Configuration

_PATIENCE, _PATIENCE_PER_TERM = 2e6, 20
"""The work that the SDP gets on other dense models before the LP joins; on a large one, more for each term."""
_ROOT_ITERATIONS = 600
"""The SDP joins an LP once that has had the work of this many iterations, which is what a root would cost."""
_SPARSE_DELAY = 8
"""On a sparse model with continuous variables it seldom wins, and waits this many times longer.

On a large one it races only if there are squares, and the cliques are large too.
"""
SPLIT_ORDER = 3
"""Blocks on cliques do better than the engine once the entire matrix is this many times larger than the largest."""
_QUICK_ORDER = 60
"""Up to this order the SDP leads on a model whose numbers SCIP's presolve and propagation are known to get wrong."""
_QUICK_SHARE = 3.0, 10.0
"""The LP's share of the work there. Once the SDP has had its say, the structure favours the LP again."""
_LOW_RANK_ORDER = 300
"""Above this order, the low-rank bound opens the engine's root."""
SLOW_ORDER = 400
"""Above this order a root takes many seconds, so the SDP leads only on a model that is very dense or large."""
_FEW_ROWS = 0.1
"""Or on one in integers with at most this many rows for each variable. The low-rank bound then beats an LP at once."""
_MAX_CLARABEL_ORDER = 80
"""Clarabel's linear system has a dense block of order n^2 / 2, so it takes no larger matrix."""
_GAP_TO_JOIN, _DENSE_GAP_TO_JOIN = 0.7, 1.2
"""The SDP stays in an LP's tree if its gap is below this multiple of that tree's. If dense, drawing level will do."""
_NO_PRODUCTS = "the model has no quadratic row or objective"


def _load_configuration() -> type[Configuration]:
    from scip_gtri.relaxation.configure import Configuration

    return Configuration


def configured(setting: Setting) -> Configuration:
    return _load_configuration()(setting.problem, setting.parameter)


def too_large(problem: Qcqp, parameter: Callable[[str], Any]) -> str:
    """Why the moment matrix would be too large for the back end, or nothing."""
    order, limit = order_of(problem), parameter("relaxing/gtri/maxorder")
    backend = parameter("relaxing/gtri/backend")
    engine = parameter("relaxing/gtri/oracle") if backend == "bundle" else backend
    if _MAX_CLARABEL_ORDER < order <= limit and engine == "clarabel":
        return f"{order} variables appear in products, and the back end clarabel takes {_MAX_CLARABEL_ORDER}"
    return f"{order} variables appear in products, and relaxing/gtri/maxorder allows {limit}" if order > limit else ""


def has_low_rank_bound(problem: Qcqp, parameter: Callable[[str], Any]) -> bool:
    is_bounded = problem.box.finite[problem.in_rows | problem.in_objective].all()
    return bool(is_bounded and parameter("relaxing/gtri/backend") == "admm")


def lack_of_products(structure: Structure, problem: Qcqp) -> str:
    """Why there is no moment matrix, or nothing."""
    if structure.original.is_empty:
        return "the bounds leave a variable no value"
    if structure.original.is_open:
        return "the model uses pricing or Benders' decomposition"
    return "" if (problem.quadratic & problem.box.free).any() else _NO_PRODUCTS


def obstacle(structure: Structure, problem: Qcqp) -> str:
    """Why the engine cannot bound this problem at all, or nothing."""
    return lack_of_products(structure, problem) or too_large(problem, structure.parameter)


def needs_scip(structure: Structure, problem: Qcqp) -> str:
    """Why no relaxation on a box can do without SCIP's LP, or nothing."""
    if structure.original.foreign:
        return f"it has {structure.original.foreign} constraints"
    if not structure.lp_is_optional:
        return "the settings ask for SCIP's LP or presolve"
    missing = (problem.in_rows | problem.in_objective) & ~problem.box.finite
    return f"no finite bounds are known for {structure.original.listed(missing)}" if missing.any() else ""


def need_for_lp(structure: Structure, problem: Qcqp) -> str:
    """Why SCIP's LP must run beside the engine, or nothing."""
    if reason := needs_scip(structure, problem):
        return reason
    linear = (problem.in_rows | problem.in_objective) & ~problem.in_matrix & problem.box.free
    return f"{linear.sum()} of its variables appear only linearly" if linear.sum() > order_of(problem) else ""


def _strains_scip(structure: Structure) -> bool:
    """Whether it has a big-M or a penalty beyond SCIP's tolerance, or units that must be changed for it."""
    problem = structure.original.qcqp
    return has_huge_m(problem) or has_huge_cost(problem) or structure.presolved([catalogue.SCALING]).moves


def judged(structure: Structure, plan: Plan) -> Plan:
    """The plan, with whether it should lead and when else it should race."""
    problem, searched = (chain := structure.once(presolved_for_sdp)).problem, chain.searched
    order, density, hindrance = order_of(problem), density_of(searched), need_for_lp(structure, problem)
    if order <= _QUICK_ORDER and density < 1 and not hindrance and _strains_scip(structure):
        reason = "the model's numbers differ too much in size for SCIP's tolerances"
        return replace(plan, reason=reason, patience=lp.PATIENCE, racers_share=_QUICK_SHARE)
    if not (problem.integer & problem.box.free).any() and is_convex(searched):
        return replace(plan, reason="the objective and all quadratic rows are convex", leads=False, delay=np.inf)
    shape = f"{len(searched.products)} products among {order_of(searched)} variables"
    if density < VERY_DENSE and not problem.has_integers and density_of(structure.with_bounds.problem) < 1:
        density = 0.0  # as in pooling, where substituting fills the rows in
    if order > SLOW_ORDER and density < VERY_DENSE * order / SLOW_ORDER and not hindrance:
        is_graph = searched.integer[searched.quadratic].all() and searched.function_count <= _FEW_ROWS * order
        if len(searched.products) >= LARGE_TERMS or (is_graph and density >= 1):
            patience = _PATIENCE + _PATIENCE_PER_TERM * len(problem.coef)
            return replace(plan, reason=f"the model is large, with {shape}", patience=patience)
        density = 0.0
    if density >= 1 and not hindrance:
        patience = np.inf if density >= VERY_DENSE else _PATIENCE
        return replace(plan, reason=f"the model is dense, with {shape}", patience=patience)
    reason = f"the model has {shape}, but {hindrance}" if density >= 1 else f"the model is sparse, with {shape}"
    delay = _ROOT_ITERATIONS * iteration_work(min(order, SLOW_ORDER) ** 2 / 2, len(problem.coef))
    if density < 1 and is_sparse_and_mixed(plain := structure.with_bounds.problem):
        needs_one_matrix = (plain.left == plain.right).any() and chordal_cliques(plain, order / SPLIT_ORDER) is None
        delay *= _SPARSE_DELAY if order <= _QUICK_ORDER or needs_one_matrix else np.inf
    return replace(plan, reason=reason, leads=False, delay=delay)


def _bounder(setting: Setting) -> Bounder:
    configuration = configured(setting)
    engine = configuration.bounder("sdp", setting)
    opens = order_of(setting.problem) > _LOW_RANK_ORDER and has_low_rank_bound(setting.problem, setting.parameter)
    return configuration.with_low_rank_first(engine, setting) if opens and setting.record is None else engine


class Sdp(TreeMethod):
    name = "sdp"
    presolvers = (
        catalogue.FIXED,
        catalogue.BIG_M,
        catalogue.INTEGRAL_OBJECTIVE,
        catalogue.TWO_VALUES,
        catalogue.LINEARISED,
        catalogue.SUBSTITUTION,
        catalogue.EPIGRAPH,
        *catalogue.BOUNDS,
        catalogue.LEVEL_SET,
        catalogue.MISSING_BOUNDS,
        catalogue.FAR_BOUNDS,
        catalogue.BIG_M,
        catalogue.GRAPH,
        catalogue.SYMMETRY,
        catalogue.SCALING,
        catalogue.INTEGRAL_ROWS,
        catalogue.JOINING,
        catalogue.SUPPORTS,
        catalogue.CONFLICTS,
        catalogue.SWITCHES,
    )
    settings = {"separating/gtri/freq": -1}  # noqa: RUF012
    relaxation = Relaxation(_bounder, obstacle)

    @classmethod
    def propose(cls, structure: Structure) -> Plan | Unfit:
        if is_linear_program(structure):
            return Unfit(_NO_PRODUCTS)
        problem = (chain := structure.once(presolved_for_sdp)).problem
        if not ((hindrance := obstacle(structure, problem)) or need_for_lp(structure, problem)):
            return judged(structure, Plan(cls, chain))
        beside_lp = structure.once(lp.presolved_for_lp)
        if reason := obstacle(structure, beside_lp.problem):
            return Unfit(hindrance or reason, bool(too_large(beside_lp.problem, structure.parameter)))
        gap = _DENSE_GAP_TO_JOIN if density_of(beside_lp.searched) >= 1 else _GAP_TO_JOIN
        plan = Plan(cls, beside_lp, hindrance, leads=False, delay=np.inf, uses_lp=True, joins_tree=gap)
        return plan if hindrance else judged(structure, plan)


def is_linear_program(structure: Structure) -> bool:
    problem = structure.presolved(()).problem
    return not problem.quadratic.any() and not problem.has_integers


def presolved_for_sdp(structure: Structure) -> Chain:
    return structure.presolved(Sdp.presolvers)
