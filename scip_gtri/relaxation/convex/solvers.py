"""Clarabel, PIQP and DAQP on a conic program and a box. Their statuses only say what to try to certify."""

from __future__ import annotations

import enum
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy.sparse import csc_array, csc_matrix

from scip_gtri.errors import BackendError
from scip_gtri.problem.qcqp import Box
from scip_gtri.relaxation.backends.clarabel import run_clarabel
from scip_gtri.relaxation.convex.form import Conic
from scip_gtri.support.arrays import Floats, Ints
from scip_gtri.support.loading import current_loading
from scip_gtri.support.sparse import Sparse, lines_of
from scip_gtri.support.tolerances import FAR, FEASTOL, SAFETY

_ACCURACY = 1e-10
"""What interior-point solvers are asked for. They stop earlier when they make no more progress."""


class Claim(enum.Enum):
    SOLVED = enum.auto()
    """Or stopped short, with an iterate that may still be good."""
    INFEASIBLE = enum.auto()
    UNBOUNDED = enum.auto()
    FAILED = enum.auto()


class Answer(NamedTuple):
    claim: Claim
    x: Floats
    multipliers: Floats
    """Of the linear rows, positive for an upper side; then of the cones' rows."""
    work: float


class Restricted(NamedTuple):
    """A conic program in the steps of its free variables from an origin, with the rows that hold any of them."""

    hessian: Sparse
    """Its upper triangle, doubled."""
    cost: Floats
    row: Ints
    column: Ints
    value: Floats
    """The entries of the linear rows, then of the cones' rows, by columns."""
    lhs: Floats
    rhs: Floats
    constants: Floats
    cone_sizes: Ints
    box: Box


Solver = Callable[[Restricted, Callable[[], bool]], Answer]


@cache
def _load(name: str) -> Any:
    with current_loading.get()():
        return import_module(name)


def _by_columns(row: Ints, column: Ints, value: Floats, shape: tuple[int, int]) -> Sparse:
    """From entries without repeats, for which SciPy's own conversion is slow."""
    order = np.argsort(column * shape[0] + row, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(column, minlength=shape[1])))
    return csc_array((value[order], row[order], starts), shape=shape)


def by_clarabel(program: Restricted, stopped: Callable[[], bool], accuracy: float = _ACCURACY) -> Answer:
    size, count, (lower, upper) = len(program.cost), len(program.lhs), program.box
    # Bounds are rows too. Each finite side gets a place among Clarabel's rows, the equalities first.
    lhs, rhs = np.append(program.lhs, lower), np.append(program.rhs, upper)
    equal = lhs == rhs
    groups = [np.flatnonzero(rows) for rows in (equal, np.isfinite(rhs) & ~equal, np.isfinite(lhs) & ~equal)]
    ends, (above, below) = np.cumsum([len(rows) for rows in groups]), np.full((2, len(lhs)), -1)
    above[np.append(*groups[:2])], below[groups[2]] = np.arange(ends[1]), np.arange(ends[1], ends[2])
    linear = program.row < count
    row = np.append(program.row[linear], count + np.arange(size))
    column, value = np.append(program.column[linear], np.arange(size)), np.append(program.value[linear], np.ones(size))
    rows = np.concatenate([above[row], below[row], program.row[~linear] - count + ends[2]])
    columns = np.concatenate([column, column, program.column[~linear]])
    values, used = np.concatenate([value, -value, -program.value[~linear]]), rows >= 0
    sides = np.concatenate([rhs[groups[0]], rhs[groups[1]], -lhs[groups[2]], program.constants])
    matrix = _by_columns(rows[used], columns[used], values[used], (len(sides), size))
    cones = [clarabel.ZeroConeT(ends[0]), clarabel.NonnegativeConeT(ends[2] - ends[0])]
    cones += map(clarabel.SecondOrderConeT, program.cone_sizes.tolist())
    try:
        solution, fill = run_clarabel(program.hessian, program.cost, matrix, sides, cones, accuracy, stopped)
    except BackendError:
        return Answer(Claim.FAILED, np.zeros(size), np.zeros(count + len(program.constants)), 1000.0)
    status, z = str(solution.status), np.append(solution.z, 0.0)
    claim = Claim.INFEASIBLE if "PrimalInf" in status else Claim.UNBOUNDED if "DualInf" in status else Claim.SOLVED
    work = 300 + solution.iterations * (0.35 * (len(sides) + size) + 0.02 * fill + 1e-4 * fill**1.5)
    return Answer(claim, np.array(solution.x), np.append((z[above] - z[below])[:count], z[ends[2] : -1]), work)


def by_piqp(program: Restricted, stopped: Callable[[], bool]) -> Answer:
    """For linear rows only. It cannot be stopped."""
    solver, size, equal = _load("piqp").SparseSolver(), len(program.cost), program.lhs == program.rhs
    settings = solver.settings
    settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = _ACCURACY
    matrix = csc_matrix((program.value, (program.row, program.column)), shape=(len(equal), size))
    sided = ~equal & (np.isfinite(program.lhs) | np.isfinite(program.rhs))  # it prints a warning on any other row
    rows = matrix[equal], program.rhs[equal], matrix[sided], program.lhs[sided], program.rhs[sided]
    solver.setup(csc_matrix(program.hessian), program.cost, *rows, *program.box)
    status, result, multipliers = solver.solve().name, solver.result, np.zeros(len(equal))
    multipliers[equal], multipliers[sided] = result.y, result.z_u - result.z_l
    claim = Claim.INFEASIBLE if "PRIMAL_INF" in status else Claim.UNBOUNDED if "DUAL_INF" in status else Claim.SOLVED
    work = 500 + result.info.iter * 0.1 * (len(program.value) + program.hessian.nnz + 5 * size)
    return Answer(claim, np.array(result.x), multipliers, work)


def _unmet(conic: Conic, activity: Floats, is_constant: Floats, slack: Floats | float) -> Floats | None:
    """Multipliers that show a row or a cone without free variables to be violated, if one is."""
    count, starts, multipliers = len(conic.lhs), conic.cones.starts, np.zeros(len(activity))
    over, under = activity[:count] - conic.rhs, conic.lhs - activity[:count]
    missed = (np.maximum(over, under) - slack - SAFETY * np.abs(activity[:count])) * is_constant[:count]
    if count and missed[row := int(missed.argmax())] > 0:
        multipliers[row] = 1.0 if over[row] > 0 else -1.0
        return multipliers
    if len(starts):
        values, head = activity[count:].copy(), activity[count + starts]
        values[starts] = 0.0
        norms = np.sqrt(np.add.reduceat(values**2, starts))
        missed = (norms - head - np.sqrt(FEASTOL) - SAFETY * norms) * is_constant[count + starts]
        if missed[cone := int(missed.argmax())] > 0:
            multipliers[count:] = np.where(conic.cone_of_row == cone, -values / (norms[cone] or 1.0), 0.0)
            multipliers[count + starts[cone]] = 1.0
            return multipliers
    return None


def solve(
    conic: Conic,
    box: Box,
    solver: Solver,
    stopped: Callable[[], bool],
    tolerance: Floats,
    origin: Floats | None = None,
    widens: bool = False,
) -> Answer:
    """Fixed variables are taken out first. If it `widens`, the linear rows may be missed by half their `tolerance`.

    An origin near the solution gains digits, since large terms then cancel before the solver sees them.
    """
    origin, free, count = (
        box.clip(np.zeros(len(box.lower)) if origin is None else origin),
        np.flatnonzero(box.free),
        len(conic.lhs),
    )
    activity, (column, row, value) = conic.stacked @ origin + conic.constants, lines_of(conic.stacked, free)
    is_live = np.bincount(row, minlength=len(activity)) > 0
    has_live_row = np.bincount(conic.cone_of_row, is_live[count:], len(conic.cones.starts)) > 0
    is_live[count:] = has_live_row[conic.cone_of_row]
    overhead = 250 + 0.05 * len(activity)
    if (multipliers := _unmet(conic, activity, ~is_live, tolerance)) is not None:
        return Answer(Claim.INFEASIBLE, origin, multipliers, overhead)
    multipliers = np.zeros(len(activity))
    if not len(free):
        return Answer(Claim.SOLVED, origin, multipliers, overhead)
    (line, other, entry), rows = lines_of(conic.hessian, free), is_live[:count]
    upper = box.free[other] & (other <= free[line])  # it is symmetric, so its rows serve as columns
    spare = tolerance / 2 * widens
    entire = Restricted(
        _by_columns((np.cumsum(box.free) - 1)[other[upper]], line[upper], 2 * entry[upper], (len(free), len(free))),
        2 * np.bincount(line, entry * origin[other], len(free)) + conic.cost[free],
        (np.cumsum(is_live) - 1)[row],
        column,
        value,
        (conic.lhs - spare - activity[:count])[rows],
        (conic.rhs + spare - activity[:count])[rows],
        activity[count:][is_live[count:]],
        conic.cones.sizes[has_live_row],
        Box((box.lower - origin)[free], (box.upper - origin)[free]),
    )
    answer, x = _near_sides_first(entire, solver, stopped), origin.copy()
    if not (np.isfinite(answer.x).all() and np.isfinite(answer.multipliers).all()):
        return Answer(Claim.FAILED, origin, multipliers, answer.work + overhead)
    x[free] += answer.x
    multipliers[is_live] = answer.multipliers
    return Answer(answer.claim, box.clip(x), multipliers, answer.work + overhead)


def _near_sides_first(program: Restricted, solver: Solver, stopped: Callable[[], bool]) -> Answer:
    """A far bound or side costs an interior-point method its digits, and seldom matters."""
    lower, upper = np.append(program.lhs, program.box.lower), np.append(program.rhs, program.box.upper)
    near_lower, near_upper = np.where(lower <= -10 * FAR, -np.inf, lower), np.where(upper >= 10 * FAR, np.inf, upper)
    near_lower, near_upper = np.where(lower == upper, lower, (near_lower, near_upper))
    if np.array_equal(near_lower, lower) and np.array_equal(near_upper, upper):
        return solver(program, stopped)
    count = len(program.lhs)
    box = Box(near_lower[count:], near_upper[count:])
    first = solver(program._replace(lhs=near_lower[:count], rhs=near_upper[:count], box=box), stopped)
    values = np.append(np.bincount(program.row, program.value * first.x[program.column], count)[:count], first.x)
    is_outside = ((values < lower) & (near_lower != lower)) | ((values > upper) & (near_upper != upper))
    if first.claim == Claim.INFEASIBLE or (first.claim == Claim.SOLVED and not is_outside.any()):
        return first
    second = solver(program, stopped)
    return second._replace(work=first.work + second.work)


class ActiveSet:
    """DAQP on a small dense QP whose box changes. Each solve starts from the active set of the last."""

    def __init__(self, conic: Conic, shift: Floats) -> None:
        """`shift` is added to the Hessian's diagonal, and must make it PSD."""
        self._lhs, self._rhs, self._size = conic.lhs, conic.rhs, len(conic.cost)
        self._data = 2 * (conic.hessian.toarray() + np.diag(shift)), conic.cost.copy(), conic.rows.toarray()
        self._model: Any = None

    def solve(self, box: Box) -> Answer:
        size, work = self._size, 30.0
        upper, lower = np.clip([np.append(box.upper, self._rhs), np.append(box.lower, self._lhs)], -1e30, 1e30)
        if self._model is None:
            self._model, work = _load("daqp").Model(), 100 + 2e-4 * size**2 * (size + len(self._lhs))
            self._model.settings = {"primal_tol": 1e-9, "iter_limit": 1000 + 10 * len(upper)}
            flag = self._model.setup(*self._data, upper, lower)[0]
        else:
            flag = self._model.update(bupper=upper, blower=lower)
        x, _, flag, report = self._model.solve() if flag >= 0 else (box.clip(np.zeros(size)), 0, -9, None)
        if flag <= 0:  # its state is of no use after a failure
            self._model = self._model if flag == -1 else None
        work += 0 if report is None else 1e-3 * report["iterations"] * size * len(upper)
        if report is None or not (np.isfinite(x).all() and np.isfinite(report["lam"]).all()):
            return Answer(Claim.FAILED, box.clip(np.zeros(size)), np.zeros(len(self._lhs)), work)
        claim = Claim.SOLVED if flag > 0 else Claim.INFEASIBLE if flag == -1 else Claim.FAILED
        return Answer(claim, box.clip(np.array(x)), np.array(report["lam"][size:]), work)
