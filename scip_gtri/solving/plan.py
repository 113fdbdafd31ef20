"""How a problem is to be solved, and why. All choices of a method are made here."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from scip_gtri.loading import Loading
from scip_gtri.presolve.big_m import has_huge_m
from scip_gtri.presolve.chain import BASIC, FOR_LP, FOR_SDP, Chain
from scip_gtri.presolve.helpers import fold
from scip_gtri.presolve.scaling import is_treacherous, scale
from scip_gtri.presolve.step import Context
from scip_gtri.presolve.widening import faint_terms
from scip_gtri.problem.qcqp import ONE, Qcqp
from scip_gtri.problem.structure import components, count_triangles, is_convex, zero_products
from scip_gtri.relaxation.work import iteration_work
from scip_gtri.solving.subject import Subject

RELAXATION_METHODS = ("sdp", "qcr")

FEW_PRODUCTS = 20
_MANY_PRODUCTS = 1000
"""Cycle cuts help smaller models too, but by less than it takes to load the kernels."""
_DENSE_DEGREE = 3.8
"""Products per variable from which the SDP goes first. Among binaries, three quarters of that will do."""
_DENSE_SHARE = 0.08
"""With a smaller share of all pairs, the matrix is mostly entries that a continuous model does not have."""
_VERY_DENSE = 2.6
"""From this multiple of that density on, an LP is not even tried unless the SDP stalls."""
_MAX_CLARABEL_ORDER = 80
"""Its linear system has a dense block of order n^2 / 2."""
_PATIENCE_WITH_LP, _PATIENCE_WITH_SDP = 3.5e5, 2e6
_ROOT_ITERATIONS = 600
_QUICK_ORDER = 60
"""Up to here, the SDP goes first on a model whose numbers SCIP's presolve and propagation are known to get wrong."""
_LOW_RANK_ORDER = 300
SLOW_ORDER = 400
"""Above it, a root of the SDP takes many seconds. No reformulation leads there, and an LP goes first if it can."""
MANY_TERMS = 20_000
"""From here on, SCIP may need long before it has any solution or bound."""


@dataclass(frozen=True)
class Plan:
    method: str
    reason: str
    chain: Chain
    alone: bool = False
    """Whether SCIP runs without LPs and presolve, so that our bounds and splits are all there is."""
    apart: bool = False
    """Whether the host only waits while the problem is solved in models of our own."""
    patience: float = np.inf
    """The work after which another method gets a try."""
    rivals_share: float = 0.0
    """The least work that it then gets, as a multiple of this one's."""
    precise: bool = False
    """Whether SCIP's tolerances are tightened and its dual reductions off, because a search has left the gap open."""

    @property
    def relaxes(self) -> bool:
        return self.method in RELAXATION_METHODS

    def __str__(self) -> str:
        rewritten = f" In the model, {', '.join(notes)}." if (notes := self.chain.notes) else ""
        return f"Method {self.method}: {self.reason}.{rewritten}"


def order_of(problem: Qcqp) -> int:
    return int(np.count_nonzero(problem.in_matrix & problem.box.free))


def _degree(problem: Qcqp) -> float:
    """The densest function's density, where 1 counts as dense. Short rows count only if they fill the matrix."""
    mixed = (problem.right != ONE) & (problem.right != problem.left)
    products, order = (
        np.bincount(problem.owner[mixed], minlength=1).max(),
        int((problem.quadratic & problem.box.free).sum()),
    )
    if 10 * (in_all := len(problem.products) - len(zero_products(problem).x) // 2) >= 3 * order**2:
        products = in_all
    if products < FEW_PRODUCTS:
        return 0.0
    degree = 2 * products / (_DENSE_DEGREE * order)
    if problem.integer[problem.quadratic].all():
        return float(degree / 0.75)
    return float(degree if degree >= _VERY_DENSE or 2 * products >= _DENSE_SHARE * order**2 else 0.0)


def too_large(problem: Qcqp, parameter: Callable[[str], Any]) -> str:
    """Why the moment matrix would be too large, or nothing."""
    order, limit = order_of(problem), parameter("relaxing/gtri/maxorder")
    backend = parameter("relaxing/gtri/backend")
    engine = parameter("relaxing/gtri/oracle") if backend == "bundle" else backend
    if _MAX_CLARABEL_ORDER < order <= limit and engine == "clarabel":
        return f"{order} variables appear in products, and the back end clarabel takes {_MAX_CLARABEL_ORDER}"
    return f"{order} variables appear in products, and relaxing/gtri/maxorder allows {limit}" if order > limit else ""


def has_low_rank_bound(problem: Qcqp, parameter: Callable[[str], Any]) -> bool:
    """Whether it opens the engine's root or, above the engine's largest order, takes its place."""
    large = order_of(problem) > min(_LOW_RANK_ORDER, parameter("relaxing/gtri/maxorder"))
    bounded = problem.box.finite[problem.in_rows | problem.in_objective].all()
    return bool(large and bounded and parameter("relaxing/gtri/backend") == "admm")


def parts_of(problem: Qcqp) -> list[np.ndarray]:
    """The variables of each independent part. Those too small to gain by it stay together."""
    if len(problem.products) < 2 * FEW_PRODUCTS:
        return [np.ones(problem.size, bool)]
    label = components(problem)
    large = np.flatnonzero(np.bincount(label[problem.products[:, 0]]) >= FEW_PRODUCTS)
    if not 2 <= len(large) <= 50:
        return [np.ones(problem.size, bool)]
    return [~np.isin(label, large[1:]), *(label == other for other in large[1:])]


@dataclass
class Planner:
    subject: Subject
    parameter: Callable[[str], Any]
    context: Context
    lp_is_optional: bool = True
    """False if the user insists on SCIP's LP or presolve."""

    def rebind(self, parameter: Callable[[str], Any], stopped: Callable[[], bool], loading: Loading) -> None:
        """Go on under another model's parameters and clock."""
        self.parameter, self.context = parameter, replace(self.context, stopped=stopped, loading=loading)

    @cached_property
    def basic(self) -> Chain:
        """Valid beside SCIP's own reductions, and in the model's own variables."""
        steps = () if self.subject.is_empty else BASIC
        return self.subject.folded.then(steps, replace(self.context, may_drop_optima=False, may_move=False))

    @cached_property
    def _for_sdp(self) -> Chain:
        return self.subject.folded.then(FOR_SDP, self.context)

    @cached_property
    def _for_lp(self) -> Chain:
        """SCIP gets the model as it is, unless that would mislead it."""
        chain = self.subject.folded.then(FOR_LP, self.context) if self.context.may_move else self.basic
        if not chain.moves and is_treacherous(self.subject.qcqp):  # in a row that folding has hidden
            chain = self.only_scaled
        return chain.then(BASIC, self.context) if chain.moves else self.basic

    @cached_property
    def only_scaled(self) -> Chain:
        return Chain(self.subject.qcqp).then([scale, fold, faint_terms], self.context)

    @property
    def _strains_scip(self) -> bool:
        """Whether it has a big-M or a penalty beyond SCIP's tolerance, or units that must be changed for it."""
        return has_huge_m(self.subject.qcqp) or scale(self.subject.folded.problem, self.context) is not None

    def obstacle(self, problem: Qcqp) -> str:
        """Why the SDP cannot bound this problem at all, or nothing."""
        if self.subject.is_empty:
            return "the bounds leave a variable no value"
        if self.subject.is_open:
            return "the model uses pricing or Benders' decomposition"
        if not (problem.quadratic & problem.box.free).any():
            return "the model has no quadratic row or objective"
        return "" if has_low_rank_bound(problem, self.parameter) else too_large(problem, self.parameter)

    def _need_for_lp(self, problem: Qcqp) -> str:
        """Why SCIP's LP must run beside the SDP, or nothing."""
        if self.subject.foreign:
            return f"it has {self.subject.foreign} constraints"
        if not self.lp_is_optional:
            return "the settings ask for SCIP's LP or presolve"
        used = problem.in_rows | problem.in_objective
        if (missing := used & ~problem.box.finite).any():
            return f"no finite bounds are known for {self.subject.listed(missing)}"
        linear = used & ~problem.in_matrix & problem.box.free
        if linear.sum() > order_of(problem):
            return f"{linear.sum()} of its variables appear only linearly"
        return ""

    def stands_alone(self, problem: Qcqp) -> bool:
        return not (self.obstacle(problem) or self._need_for_lp(problem))

    def with_relaxation(self, method: str, reason: str) -> Plan | None:
        """The SDP alone if it can be, else beside the LP, else nothing."""
        chain = self._for_sdp if method == "sdp" else self._for_lp
        if method == "qcr" and too_large(chain.problem, self.parameter):
            return None
        if self.stands_alone(chain.problem):
            return Plan(method, reason, chain, alone=True)
        unfit = self.obstacle(self._for_lp.problem) or too_large(self._for_lp.problem, self.parameter)
        return None if unfit else Plan(method, reason, self._for_lp)

    def with_lp(self, reason: str) -> Plan:
        problem = self._for_lp.problem
        products = len(problem.products) - len(zero_products(problem).x) // 2
        helps = products >= FEW_PRODUCTS and 2 * products >= _DENSE_DEGREE * problem.quadratic.sum()
        helps = helps and (products >= _MANY_PRODUCTS or count_triangles(problem.products, products) >= products)
        return Plan("cuts" if helps and not is_convex(problem) else "scip", reason, self._for_lp)

    def first(self, requested: str) -> Plan:
        if self.subject.is_empty:
            return Plan("scip", "the bounds leave a variable no value", self.subject.folded)
        if requested == "auto":
            return self._in_parts() or self._by_structure()
        if requested not in RELAXATION_METHODS:
            return Plan(requested, "as requested", self._for_lp)
        plan = self.with_relaxation(requested, "as requested")
        return plan or Plan(
            "scip", self.obstacle(self._for_lp.problem) or too_large(self._for_lp.problem, self.parameter), self._for_lp
        )

    def _in_parts(self) -> Plan | None:
        if self.context.may_drop_optima and (count := len(parts_of(self.basic.problem))) > 1:
            return Plan("auto", f"its {count} independent parts are solved apart", self.basic, apart=True)
        return None

    def _by_structure(self) -> Plan:
        if not self.basic.problem.quadratic.any() and not self.basic.problem.has_integers:
            return self.with_lp("the model has no quadratic row or objective")
        problem = self._for_sdp.problem
        if hindrance := self.obstacle(problem):
            return self.with_lp(hindrance)
        searched, order = self._for_sdp.searched, order_of(problem)
        if order <= _QUICK_ORDER and _degree(searched) < 1 and not self._need_for_lp(problem) and self._strains_scip:
            reason = "the model's numbers differ too much in size for SCIP's tolerances"
            # Once the SDP has had its say, the structure counts again, and that favours the LP.
            return Plan("sdp", reason, self._for_sdp, alone=True, patience=_PATIENCE_WITH_LP, rivals_share=3.0)
        if not (problem.integer & problem.box.free).any() and is_convex(searched):
            return self.with_lp("the objective and all quadratic rows are convex")
        shape = f"{len(searched.products)} products among {order_of(searched)} variables"
        degree, hindrance = _degree(searched), self._need_for_lp(problem)
        if degree < _VERY_DENSE and not problem.has_integers and _degree(self.basic.problem) < 1:
            degree = 0.0  # as in pooling, where substituting fills the rows in
        if order > SLOW_ORDER and degree < _VERY_DENSE * order / SLOW_ORDER and not hindrance:
            if len(searched.products) >= MANY_TERMS:
                patience = _PATIENCE_WITH_SDP + 20 * len(problem.coef)
                return Plan("sdp", f"the model is large, with {shape}", self._for_sdp, alone=True, patience=patience)
            degree = 0.0
        if degree >= 1 and not hindrance:
            plan = Plan("sdp", f"the model is dense, with {shape}", self._for_sdp, alone=True)
            return plan if degree >= _VERY_DENSE else replace(plan, patience=_PATIENCE_WITH_SDP)
        reason = f"the model has {shape}, but {hindrance}" if degree >= 1 else f"the model is sparse, with {shape}"
        # The SDP gets its try once the LP has had what a root of the SDP would cost.
        patience = _PATIENCE_WITH_LP + _ROOT_ITERATIONS * iteration_work(
            min(order, SLOW_ORDER) ** 2 / 2, len(problem.coef)
        )
        return replace(self.with_lp(reason), patience=patience)

    def is_dense(self, plan: Plan) -> bool:
        return _degree(plan.chain.searched) >= 1

    def other(self, plan: Plan, reason: str) -> Plan | None:
        """The plan with the other kind of bound, if there is one."""
        return self.with_lp(reason) if plan.alone else self.with_relaxation("sdp", reason)

    def second_opinion(self, plan: Plan) -> Plan | None:
        """For a model that SCIP's LP has called infeasible."""
        reason = f"the verdict of method {plan.method} needs confirming"
        if self.subject.is_empty:
            return None
        if (other := self.with_relaxation("sdp", reason)) is not None and other.alone:
            return other
        rewritten = plan.chain.moves and not is_treacherous(self.subject.qcqp)
        return Plan("scip", reason, Chain(self.subject.qcqp)) if rewritten else None
