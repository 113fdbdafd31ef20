"""Convex problems. Without integers they go straight to a convex solver; with them, that solver bounds SCIP's nodes."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from scip_gtri.presolve import catalogue
from scip_gtri.presolve.chain import Chain
from scip_gtri.presolve.semicontinuous import with_binaries
from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.problem.structure import may_be_convex
from scip_gtri.relaxation.bounder import Bounder, Setting
from scip_gtri.result import Status
from scip_gtri.search.method import Method, Plan, Unfit
from scip_gtri.search.structure import Structure
from scip_gtri.search.view import View
from scip_gtri.support.loading import current_loading
from scip_gtri.support.threads import single_threaded
from scip_gtri.support.tolerances import ABSOLUTE_GAP
from scip_gtri.trees.method import TreeMethod
from scip_gtri.trees.run import Relaxation

if TYPE_CHECKING:
    from scip_gtri.relaxation.convex.form import ConvexForm

_CURVED_SHARE = 0.4
"""With integers it leads if the objective is curved in this share of the variables. Else SCIP's LP does better."""
_MANY_IN_CONES = 400
"""Variables in quadratic rows count too once there are more than this, which slows both the LP and the SDP."""
_PATIENCE, _PATIENCE_PER_TERM = 1e6, 150
"""The work that its tree gets before the SDP and the LP race it. Their roots take long on a model with many terms."""
_RACERS_SHARE = 0.02, 5.0
"""The least and the most work that they then get, as multiples of its own."""
_NOT_CONVEX = "the model is not convex"


def _load(module: str) -> Any:
    """They need SciPy's sparse matrices, which a nonconvex model should not wait for."""
    with current_loading.get()():
        return import_module(f"scip_gtri.relaxation.convex.{module}")


def _recognised(structure: Structure) -> tuple[Chain, ConvexForm] | None:
    """A linear model is left to SCIP, unless this method is asked for."""
    if structure.parameter("gtri/method") != Convex.name and not structure.presolved(()).problem.quadratic.any():
        return None
    original, chain = structure.original, structure.presolved([catalogue.FIXED])
    if not (original.is_pure or original.semicontinuous) or not may_be_convex(problem := chain.problem):
        return None
    if original.semicontinuous:
        binaries = replace(catalogue.SEMICONTINUOUS, apply=partial(with_binaries, original.semicontinuous))
        if (added := chain.then([binaries], structure.context)) is chain:
            return None
        chain = added
    if (~problem.is_linear & (problem.lhs == problem.rhs)).any():  # a variable may only name a convex function
        chain = chain.then([catalogue.SUBSTITUTION, catalogue.EPIGRAPH], structure.context)
    return _with_form(chain.then(ConvexTree.presolvers if _is_discrete(chain.problem) else (), structure.context))


def _with_form(chain: Chain) -> tuple[Chain, ConvexForm] | None:
    with single_threaded():
        form = _load("form").convex_form(chain.problem)
    return None if form is None else (chain, form)


def _is_discrete(problem: Qcqp) -> bool:
    return bool((problem.integer & problem.box.free).any())


class Convex(Method):
    name = "convex"
    is_a_try = True

    @classmethod
    def propose(cls, structure: Structure) -> Plan | Unfit:
        if (found := structure.once(_recognised)) is None:
            return Unfit(_NOT_CONVEX if structure.parameter("gtri/method") == cls.name else "")
        chain, form = found
        if _is_discrete(chain.problem):
            return Unfit()
        return Plan(cls, chain, "the objective and all rows are convex", leads=structure.lp_is_optional, data=form)

    def __init__(self, plan: Plan, view: View) -> None:
        super().__init__(plan, view)
        self._attempts = _load("continuous").attempts(plan.data, view.gaps.allowed, view.state.limits.stopped)
        self._bound, self._may_be_unbounded = -np.inf, False

    def advance(self, work: float) -> None:
        view = self.view
        with single_threaded():
            attempt = next(self._attempts, None)
        if attempt is None:
            self.status = Status.INFEASIBLE_OR_UNBOUNDED if self._may_be_unbounded else Status.INACCURATE
            return
        self.work += attempt.work
        self._may_be_unbounded |= attempt.may_be_unbounded
        if attempt.point is not None:
            view.offer(attempt.point)
        if attempt.bound > self._bound:
            self._bound = attempt.bound
            if attempt.rests_on_tolerance:
                view.state.say(_load("bounder").ON_TOLERANCE)
        is_settled = self._bound >= view.from_user(view.state.objective_limit) and not view.state.has_solution
        view.report(self._bound, nodes=int(is_settled or view.closes(self._bound)))
        if is_settled or view.closes(self._bound, ABSOLUTE_GAP):
            self.status = Status.INFEASIBLE if is_settled else Status.OPTIMAL


class ScaledConvex(Convex):
    """The solvers scale a problem by themselves, and mostly better. So our own units are only the second try."""

    presolvers = (catalogue.SCALING,)
    races = False

    @classmethod
    def propose(cls, structure: Structure) -> Plan | Unfit:
        if not isinstance(plan := structure.once(Convex.propose), Plan):
            return Unfit()
        chain = plan.chain.then(cls.presolvers, structure.context)
        if chain is plan.chain or (found := _with_form(chain)) is None:
            return Unfit()
        return replace(plan, method=cls, chain=chain, data=found[1])


def _bounder(setting: Setting) -> Bounder:
    form = setting.data or _load("form").convex_form(setting.problem)
    bounder: Bounder = _load("bounder").ConvexBounder(form, setting)
    return bounder


class ConvexTree(TreeMethod):
    name = "convex"
    presolvers = (
        catalogue.BIG_M,
        catalogue.MISSING_BOUNDS,
        catalogue.FAR_BOUNDS,
        catalogue.BIG_M,
        catalogue.SCALING,
        catalogue.INTEGRAL_ROWS,
    )
    settings = {"separating/gtri/freq": -1, "heuristics/gtri/freq": -1}  # noqa: RUF012
    relaxation = Relaxation(_bounder)
    is_a_try = True
    fits_users_model = False

    @classmethod
    def propose(cls, structure: Structure) -> Plan | Unfit:
        if not structure.lp_is_optional or (found := structure.once(_recognised)) is None:
            return Unfit()
        chain, form = found
        patience = _PATIENCE + _PATIENCE_PER_TERM * len(chain.problem.coef) if structure.original.is_pure else np.inf
        if not _is_discrete(chain.problem):
            is_bent = ((form.curvature < 0) & ~form.is_flat).any()
            reason = "rounded data leave the objective slightly nonconvex"
            return Plan(cls, chain, reason, True, patience, _RACERS_SHARE, data=form) if is_bent else Unfit()
        problem, in_objective = chain.problem, form.conic.hessian.diagonal() > 0
        curved = problem.quadratic if problem.quadratic.sum() > _MANY_IN_CONES else in_objective
        # Among binaries x^2 = x, of which only the SDP makes use. That holds too if equalities define all the others.
        others, equalities = problem.box.free & ~problem.binary, (form.conic.lhs == form.conic.rhs).sum()
        is_binary = not (curved & others).any() or (problem.binary.any() and others.sum() <= equalities)
        leads = bool(not is_binary and curved.sum() >= _CURVED_SHARE * problem.box.free.sum())
        reason = "the model is convex but for its integers" if leads else ""
        return Plan(cls, chain, reason, leads, patience, _RACERS_SHARE, data=form)
