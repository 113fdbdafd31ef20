"""Which method suits a model, judged from its structure."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from scip_gtri.problem.intervals import cap_epigraph_variables, fill_missing_bounds
from scip_gtri.problem.qcqp import Box
from scip_gtri.problem.structure import count_triangles, is_convex
from scip_gtri.scip.view import ModelView

if TYPE_CHECKING:
    from scip_gtri.plugins.session import Session

_FEW_PRODUCTS = 20
_MANY_PRODUCTS = 1000
"""Cycle cuts help smaller models too, but by less than it takes to load the kernels."""
_DENSE_DEGREE = 3.8
"""Products per variable from which the SDP beats an LP."""
_DENSE_SHARE = 0.08
"""With a smaller share of all pairs, the matrix is mostly entries that the model does not have."""
_VERY_DENSE_DEGREE = 10
_MAX_LP_BOUND_ROWS = 2000
_MAX_CLARABEL_ORDER = 80
"""Its linear system has a dense block of order n^2 / 2."""


class Choice(NamedTuple):
    method: str
    reason: str
    on_trial: bool = False
    """Whether to think again if plain SCIP does not finish soon."""


def _order(view: ModelView) -> int:
    part = view.quadratic_part
    return int(np.count_nonzero(part.quadratic & (part.box.lower < part.box.upper)))


def is_very_dense(view: ModelView) -> bool:
    return 2 * len(view.quadratic_part.products) >= _VERY_DENSE_DEGREE * _order(view)


def too_large(view: ModelView, parameter: Callable[[str], Any]) -> str:
    """Why the moment matrix would be too large, or nothing."""
    order, limit = _order(view), parameter("relaxing/gtri/maxorder")
    backend = parameter("relaxing/gtri/backend")
    if _MAX_CLARABEL_ORDER < order <= limit and "clarabel" in (
        backend,
        backend == "bundle" and parameter("relaxing/gtri/oracle"),
    ):
        return f"{order} variables appear in products, and the back end clarabel takes {_MAX_CLARABEL_ORDER}"
    return f"{order} variables appear in products, and relaxing/gtri/maxorder allows {limit}" if order > limit else ""


def obstacle(session: Session) -> str:
    """Why the SDP cannot bound this model at all, or nothing."""
    if session.view.is_open:
        return "the model uses pricing or Benders' decomposition"
    if _order(session.view) == 0:
        return "the model has no quadratic row or objective"
    return too_large(session.view, session.parameter)


def implied_box(view: ModelView) -> Box:
    """The variables' bounds, with the missing ones derived where the rows imply them."""
    if view.implied_box is None:
        problem = view.problem
        box = fill_missing_bounds(problem, problem.box)
        if (problem.quadratic & ~box.finite).any() and 0 < problem.is_linear[1:].sum() <= _MAX_LP_BOUND_ROWS:
            with view.scip.clock_paused():
                from scip_gtri.problem.lp_bounds import bounds_by_lp

            box = fill_missing_bounds(problem, bounds_by_lp(problem, box, problem.quadratic, view.scip.stopped))
        view.implied_box = box
    return view.implied_box


def need_for_lp(session: Session) -> str:
    """Why SCIP's LP must run beside the SDP, or nothing."""
    view = session.view
    problem = view.problem
    if view.foreign:
        return f"it has {view.foreign} constraints"
    box = cap_epigraph_variables(problem, implied_box(view))
    used = problem.variables_in(np.ones(problem.function_count, bool))
    if (missing := used & ~box.finite).any():
        return f"no finite bounds are known for {view.names(missing)}"
    linear = used & ~problem.quadratic & (box.lower < box.upper)
    if linear.sum() > _order(session.view) or (linear & problem.integer).any():
        return f"{linear.sum()} of its variables appear only linearly"
    return ""


def suits_sdp_after_all(session: Session) -> bool:
    """Whether a model that is small for the SDP is at least dense and nonconvex, and needs no LP."""
    view = session.view
    dense = 4 * len(view.quadratic_part.products) >= _order(view) ** 2
    return dense and not (obstacle(session) or is_convex(view.problem) or need_for_lp(session))


def choose(session: Session) -> Choice:
    view = session.view
    part = view.quadratic_part
    products, order = len(part.products), _order(session.view)
    if not part.quadratic.any():
        return Choice("scip", "the model has no quadratic row or objective")
    if products < _FEW_PRODUCTS:
        return Choice("scip", f"the model has only {products} products of two variables", on_trial=products > 0)
    shape = f"{products} products among {order} variables"
    if 2 * products < _DENSE_DEGREE * order:
        return Choice("scip", f"the model is sparse, with {shape}")
    hindrance = obstacle(session)
    if not hindrance and is_convex(view.problem):
        return Choice("scip", "the objective and all quadratic rows are convex")
    if not hindrance and 2 * products < _DENSE_SHARE * order**2 and not is_very_dense(view):
        hindrance = f"they are thinly spread over {order} variables"
    hindrance = hindrance or need_for_lp(session)
    if not hindrance:
        return Choice("sdp", f"the model is dense and nonconvex, with {shape}")
    if count_triangles(part.products, products) >= products:
        return Choice("cuts", f"its {products} products form many triangles, but {hindrance}")
    if products >= _MANY_PRODUCTS:
        return Choice("cuts", f"its {products} products form many cycles, but {hindrance}")
    return Choice("scip", f"its {products} products form few triangles, and {hindrance}")
