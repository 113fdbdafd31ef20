"""A local optimum of a QCQP with its integers fixed: by Ipopt, or by SciPy where that is missing."""

import contextlib
import enum
import importlib.util
import logging
import sys
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from scip_gtri.problem.qcqp import ONE, Qcqp
from scip_gtri.support.arrays import Floats, Ints, Mask
from scip_gtri.support.loading import current_loading

log = logging.getLogger("scip_gtri")

_LOADING = threading.Lock()
_IPOPT_INFINITY = 1e20
_IPOPT_ERROR = -10
"""From this status down, Ipopt refused the problem or broke; above it, it searched, with or without success."""
_SCIPY_ERRORS = (2, 5, 6, 7)
"""SLSQP's statuses for too many equalities and for singular matrices."""
_NARROWEST_RANGE = 1e-9
"""A scaled row whose sides are closer than this becomes an equality, as Ipopt can crash on a slack without room."""
_BAND = 1e-8
"""Linearly dependent equalities are relaxed by this much on each side for SciPy's solver."""
_MAX_DENSE_ENTRIES = 250_000
"""SciPy's solver, which is dense, is not started if its Jacobian or Hessian has more entries than this."""


class Barrier(enum.Enum):
    """How Ipopt begins and lowers its barrier. Each rule finds optima that the others miss."""

    WARM = "low from the start, for a point near an optimum"
    COLD = "monotone, with variables and rows scaled by their ranges"
    MONOTONE = "Ipopt's own start and scaling, in the model's units"
    ADAPTIVE = "the same, chosen anew in each iteration by Mehrotra's rule"


_SCALED = Barrier.WARM, Barrier.COLD


class LocalOptimum(NamedTuple):
    x: Floats
    iterations: int


class Derivatives:
    """Exact sparse derivatives in the form that cyipopt asks for.

    The unknowns are the free variables, each measured from `start`. If it is `scaled`, their ranges are their units,
    and each function has norm 1.
    """

    def __init__(
        self, problem: Qcqp, start: Floats, free: Mask, stopped: Callable[[], bool], scaled: bool = True
    ) -> None:
        self.start, self.variables, self.stopped = start, np.flatnonzero(free), stopped
        self.iterations, size = 0, len(self.variables)
        width = (problem.box.upper - problem.box.lower)[free]
        self.unit = np.where(
            width < 1e3 * np.maximum(1.0, np.abs(start[free])), width, np.maximum(1.0, np.abs(start[free]))
        )
        self.unit = self.unit if scaled else np.ones(size)
        self.lower = (problem.box.lower - start)[free] / self.unit
        self.upper = (problem.box.upper - start)[free] / self.unit

        place = np.full(problem.size + 1, ONE)
        place[self.variables] = np.arange(size)
        unit, point = np.append(self.unit, 0.0), np.append(start, 1.0)
        i, j = place[problem.left], place[problem.right]
        moving = problem.functions_with(free)
        moving[0] = True
        row = (np.cumsum(moving) - 1)[problem.owner]
        self.count = int(moving.sum())

        # Each function is its change from `start`: a linear part on the Jacobian's pattern, plus products.
        on_left, on_right, both = i != ONE, j != ONE, (i != ONE) & (j != ONE)
        keys = np.concatenate([(row * size + i)[on_left], (row * size + j)[on_right]])
        slopes = [
            (problem.coef * point[problem.right] * unit[i])[on_left],
            (problem.coef * point[problem.left] * unit[j])[on_right],
        ]
        pattern, where = np.unique(keys, return_inverse=True)
        self.row, self.column = np.divmod(pattern, size)
        self.linear: Floats = np.bincount(where, np.concatenate(slopes), len(pattern))
        self.i, self.j, self.owner = i[both], j[both], row[both]
        self.coef = (problem.coef * unit[i] * unit[j])[both]
        self.entry_i, self.entry_j = (np.searchsorted(pattern, self.owner * size + k) for k in (self.i, self.j))
        self.pairs, self.pair = np.unique(self.i * size + self.j, return_inverse=True)

        squares = np.bincount(self.row, self.linear**2, self.count) + np.bincount(self.owner, self.coef**2, self.count)
        self.scale = np.where((squares > 0) & scaled, np.sqrt(squares), 1.0)
        self.linear, self.coef = self.linear / self.scale[self.row], self.coef / self.scale[self.owner]
        values = problem.evaluate(start)
        self.lhs, self.rhs = (((side - values)[moving] / self.scale)[1:] for side in (problem.lhs, problem.rhs))
        self.equal: Mask = self.rhs - self.lhs < _NARROWEST_RANGE * np.maximum(1.0, np.abs(self.lhs))
        self.lhs[self.equal] = self.rhs[self.equal] = 0.5 * (self.lhs[self.equal] + self.rhs[self.equal])
        self.objective_entries = int(np.count_nonzero(self.row == 0))
        self._cached: tuple[bytes, Floats, Floats] = b"", self.linear, self.linear

    def point(self, z: Floats) -> Floats:
        x = self.start.copy()
        x[self.variables] += self.unit * z
        return x

    def _at(self, z: Floats) -> tuple[Floats, Floats]:
        if self._cached[0] != z.tobytes():
            entries = len(self.row)
            curved = np.bincount(self.entry_i, self.coef * z[self.j], entries) + np.bincount(
                self.entry_j, self.coef * z[self.i], entries
            )
            values = np.bincount(self.row, (self.linear + 0.5 * curved) * z[self.column], self.count)
            self._cached = z.tobytes(), values, self.linear + curved
        return self._cached[1:]

    def objective(self, z: Floats) -> float:
        return float(self._at(z)[0][0])

    def gradient(self, z: Floats) -> Floats:
        gradient = np.zeros(len(z))
        gradient[self.column[: self.objective_entries]] = self._at(z)[1][: self.objective_entries]
        return gradient

    def constraints(self, z: Floats) -> Floats:
        return self._at(z)[0][1:]

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        return self.row[self.objective_entries :] - 1, self.column[self.objective_entries :]

    def jacobian(self, z: Floats) -> Floats:
        return self._at(z)[1][self.objective_entries :]

    def hessianstructure(self) -> tuple[Ints, Ints]:
        # cyipopt takes an empty pattern for a missing one, so a linear problem gets one zero.
        return np.divmod(self.pairs if len(self.pairs) else np.zeros(1, int), len(self.variables))

    def hessian(self, z: Floats, multipliers: Floats, objective_weight: float) -> Floats:
        weights = np.append(objective_weight, multipliers)[self.owner] * np.where(self.i == self.j, 2.0, 1.0)
        return np.bincount(self.pair, weights * self.coef, max(len(self.pairs), 1)).astype(float)

    def intermediate(self, *_: Any) -> bool:
        self.iterations += 1
        return not self.stopped()


class _Padded:
    """The problem with idle unknowns appended, until there are more unknowns than equalities.

    Ipopt counts equalities without asking whether they are independent. It refuses more of them than
    unknowns, and ignores the objective if there are as many.
    """

    def __init__(self, nlp: Derivatives) -> None:
        self.nlp, self.size = nlp, len(nlp.lower)
        self.idle = np.zeros(max(int(nlp.equal.sum()) + 1 - self.size, 0))
        self.lower, self.upper = np.append(nlp.lower, self.idle - 1), np.append(nlp.upper, self.idle + 1)
        self.jacobianstructure, self.hessianstructure = nlp.jacobianstructure, nlp.hessianstructure
        self.abandoned = False

    def objective(self, z: Floats) -> float:
        return self.nlp.objective(z[: self.size])

    def gradient(self, z: Floats) -> Floats:
        return np.concatenate([self.nlp.gradient(z[: self.size]), self.idle])

    def constraints(self, z: Floats) -> Floats:
        return self.nlp.constraints(z[: self.size])

    def jacobian(self, z: Floats) -> Floats:
        return self.nlp.jacobian(z[: self.size])

    def hessian(self, z: Floats, multipliers: Floats, objective_weight: float) -> Floats:
        return self.nlp.hessian(z[: self.size], multipliers, objective_weight)

    def intermediate(self, *_: Any) -> bool:
        return not self.abandoned and self.nlp.intermediate()


@cache
def _warn_once(message: str) -> None:
    """Warn only once, since a search starts the local solver many times and each would fail alike."""
    log.warning("%s Good solutions may be found late.", message)


def _load_solver_alone() -> Any:
    """Import only cyipopt's compiled part. The package imports all of scipy.optimize, which we do not need."""
    spec = importlib.util.find_spec("cyipopt")
    if spec is not None and "cyipopt" not in sys.modules:
        sys.modules["cyipopt"] = importlib.util.module_from_spec(spec)
        try:
            with contextlib.suppress(ImportError):  # where the pinned wheel keeps its compiled part
                return importlib.import_module("ipopt_wrapper")
        finally:  # whoever imports the package gets all of it
            for name in [name for name in sys.modules if name.partition(".")[0] == "cyipopt"]:
                if str(getattr(sys.modules[name], "__file__", "")).endswith(".py"):
                    del sys.modules[name]
    return importlib.import_module("cyipopt")


@cache
def _load_cyipopt() -> Any:
    try:
        with _LOADING:
            cyipopt = _load_solver_alone()
    except (ImportError, OSError):
        return None
    logger = logging.getLogger("cyipopt")
    logger.setLevel(logger.level or logging.WARNING)  # at INFO it reports every callback
    return cyipopt


def has_ipopt() -> bool:
    return _load_cyipopt() is not None


def _solve_clear_of_signals(solver: Any, padded: _Padded) -> tuple[Floats, dict[str, Any]]:
    """Keep cyipopt off the main thread, which is where signal handlers raise.

    If Ctrl-C strikes while it passes on a sparsity pattern, Ipopt goes on with unset indices and crashes.
    """
    start = np.zeros(len(padded.lower))
    if threading.current_thread() is not threading.main_thread():
        return solver.solve(start)
    with ThreadPoolExecutor(1) as thread:
        try:
            return thread.submit(solver.solve, start).result()
        finally:
            padded.abandoned = True


def _run_ipopt(nlp: Derivatives, iterations: int, barrier: Barrier) -> Floats:
    padded, near = _Padded(nlp), barrier == Barrier.WARM
    lower, upper, lhs, rhs = (
        np.clip(side, -_IPOPT_INFINITY, _IPOPT_INFINITY) for side in (padded.lower, padded.upper, nlp.lhs, nlp.rhs)
    )
    solver = _load_cyipopt().Problem(len(lower), len(lhs), padded, lower, upper, lhs, rhs)
    push = 1e-4 if near else 1e-2
    options = {
        "sb": "yes",
        "print_level": 0,
        "option_file_name": "",
        "max_iter": iterations,
        "tol": 1e-8,
        "constr_viol_tol": max(1e-7 / float(nlp.scale[1:].max(initial=1.0)), 1e-14),
        "bound_relax_factor": 0.0 if near else 1e-8,  # flows and blends often have no interior
        "mumps_pivot_order": 6,
        "mumps_mem_percent": 50,
    }
    if barrier in _SCALED:
        options |= {
            "nlp_scaling_method": "none",
            "mu_init": push / 10,
            "bound_push": push,
            "bound_frac": push,
            "bound_mult_init_method": "mu-based",
        }
    elif barrier == Barrier.ADAPTIVE:
        options |= {"mu_strategy": "adaptive", "mu_oracle": "probing"}
    if nlp.equal.any() and (barrier in _SCALED or len(padded.idle)):
        # They may be dependent, so Ipopt must factorise nothing undamped: that is unreliable, and can take minutes.
        options |= {
            "perturb_always_cd": "yes",
            "jacobian_regularization_value": 1e-4 if len(padded.idle) else 1e-8,
            "constr_mult_init_max": 0.0,  # no least-squares estimate of the multipliers
        }
    for name, value in options.items():
        solver.add_option(name, value)
    z, outcome = _solve_clear_of_signals(solver, padded)
    if outcome["status"] <= _IPOPT_ERROR:
        _warn_once(f"Ipopt could not run: {outcome['status_msg'].decode()}")
    return z[: padded.size]


@cache
def _load_optimize() -> Any:
    with current_loading.get()():
        from scipy import optimize

    return optimize


def _run_scipy(nlp: Derivatives, iterations: int) -> Floats:
    size, optimize = len(nlp.lower), _load_optimize()
    if size * max(size, nlp.count) > _MAX_DENSE_ENTRIES:
        _warn_once("Ipopt is not installed, and the problem is too large for SciPy's local solver.")
        return np.zeros(size)

    def jacobian(z: Floats) -> Floats:
        dense = np.zeros((nlp.count - 1, size))
        dense[nlp.jacobianstructure()] = nlp.jacobian(z)
        return dense

    def poll(_: Floats) -> None:
        if not nlp.intermediate():
            raise StopIteration

    # SLSQP stops at dependent equalities, but copes with the same rows as pairs of inequalities.
    lhs, rhs, equalities = nlp.lhs, nlp.rhs, jacobian(np.zeros(size))[nlp.equal]
    if len(equalities) and np.linalg.matrix_rank(equalities, tol=1e-7) < len(equalities):
        band = nlp.equal * np.maximum(_BAND / nlp.scale[1:], 1e-14)
        lhs, rhs = lhs - band, rhs + band
    rows = [optimize.NonlinearConstraint(nlp.constraints, lhs, rhs, jacobian)] if nlp.count > 1 else []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = optimize.minimize(
            nlp.objective,
            np.zeros(size),
            jac=nlp.gradient,
            method="SLSQP",
            bounds=optimize.Bounds(nlp.lower, nlp.upper),
            constraints=rows,
            callback=poll,
            options={"maxiter": iterations, "ftol": 1e-12},
        )
    if result.status in _SCIPY_ERRORS and not result.x.any():
        _warn_once(f"SciPy's local solver could not run: {result.message}.")
    return np.asarray(result.x)


def iteration_work(problem: Qcqp) -> float:
    """Of one of Ipopt's iterations."""
    return 400 + 2.0 * float(problem.box.free.sum() + problem.function_count) + 0.4 * len(problem.coef)


def local_optimum(
    problem: Qcqp, start: Floats, free: Mask, iterations: int, barrier: Barrier, stopped: Callable[[], bool]
) -> LocalOptimum:
    """Optimise the `free` variables from `start`. The result may be infeasible."""
    if not free.any():
        return LocalOptimum(start, 0)
    nlp = Derivatives(problem, start, free, stopped, barrier in _SCALED or not has_ipopt())
    z = _run_ipopt(nlp, iterations, barrier) if has_ipopt() else _run_scipy(nlp, iterations)
    return LocalOptimum(problem.box.clip(nlp.point(z)) if np.isfinite(z).all() else start, nlp.iterations)
