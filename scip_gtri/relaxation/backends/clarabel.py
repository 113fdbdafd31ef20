"""Clarabel, the open interior-point solver, for SDPs, QPs and LPs."""

from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import clarabel
import numpy as np
from scipy.sparse import block_diag, csc_matrix, csr_array, diags_array, triu, vstack

from scip_gtri.errors import BackendError
from scip_gtri.relaxation.backends.program import Answer, Program
from scip_gtri.relaxation.sdp import packing
from scip_gtri.support.arrays import Floats
from scip_gtri.support.sparse import Sparse
from scip_gtri.support.waiting import told_if_left

_INFEASIBLE = ("PrimalInfeasible", "AlmostPrimalInfeasible")
_UNBOUNDED = ("DualInfeasible", "AlmostDualInfeasible")
_LONG_STEPS = 800
"""With more unknowns than this, Clarabel runs in a thread that can be abandoned, as one step can take seconds."""


@contextmanager
def polling(stopped: Callable[[], bool]) -> Iterator[Callable[[object], bool]]:
    """`stopped` as a native solver's callback. An exception in it stops the solver, and is raised after it.

    The callback resumes a generator, which is already inside its `try`. A function would not be: a
    Ctrl-C that came while the solver worked is raised before the function's first statement.
    """
    errors: list[BaseException] = []

    def answers() -> Generator[bool, object, None]:
        try:
            yield False
            while True:
                yield bool(stopped())
        except GeneratorExit:
            raise
        except BaseException as error:
            errors.append(error)
        while True:
            yield True

    callback = answers()
    next(callback)
    try:
        yield callback.send
    finally:
        if errors:
            raise errors.pop()


def solve_program(program: Program, stopped: Callable[[], bool]) -> Answer:
    """Return Clarabel's last iterate, converged or not: the certificate will say what it is worth."""
    if len(program.objective) <= _LONG_STEPS:
        return _solve(program, stopped)
    answer = told_if_left(lambda left_behind: _solve(program, left_behind), stopped)
    return answer or Answer(np.zeros(len(program.objective)), np.zeros(len(program.lower)), False, 0)


def run_clarabel(
    hessian: Sparse,
    cost: Floats,
    matrix: Sparse,
    sides: Floats,
    cones: list[Any],
    accuracy: float,
    stopped: Callable[[], bool],
    refines: bool = True,
) -> tuple[Any, int]:
    """Its solution, and the number of entries in its factor."""
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.chordal_decomposition_enable = False
    settings.max_threads, settings.iterative_refinement_enable = 1, refines
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = accuracy
    try:
        solver = clarabel.DefaultSolver(hessian, cost, matrix, sides, cones, settings)
        with polling(stopped) as callback:
            solver.set_termination_callback(callback)
            return solver.solve(), solver.get_info().linsolver.nnzL
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # how a failure inside Rust arrives
            raise
        raise BackendError(f"Clarabel failed: {error}") from None


@cache
def _cone_of(order: int) -> tuple[Sparse, Any]:
    """From a matrix's packed entries to Clarabel's cone. For order 2 a second-order cone is the same, and quicker."""
    if order == 2:
        return csr_array([[1.0, 0.0, 1.0], [0.0, 2.0, 0.0], [1.0, 0.0, -1.0]]).tocoo(), clarabel.SecondOrderConeT(3)
    return diags_array(packing(order).root_copies).tocoo(), clarabel.PSDTriangleConeT(order)


def _solve(program: Program, stopped: Callable[[], bool]) -> Answer:
    matrix, size, equal = program.matrix, len(program.objective), program.equal
    groups = [
        np.flatnonzero(rows)
        for rows in (equal, np.isfinite(program.upper) & ~equal, np.isfinite(program.lower) & ~equal)
    ]
    blocks = [matrix[groups[0]], matrix[groups[1]], -matrix[groups[2]]]
    sides = [0.5 * (program.lower[equal] + program.upper[equal]), program.upper[groups[1]], -program.lower[groups[2]]]
    cones = [clarabel.ZeroConeT(len(groups[0])), clarabel.NonnegativeConeT(len(groups[1]) + len(groups[2]))]
    if program.orders:
        maps, more = zip(*map(_cone_of, program.orders), strict=True)
        blocks.append(-block_diag(maps, format="csr"))
        blocks[-1].resize(blocks[-1].shape[0], size)
        sides.append(np.zeros(blocks[-1].shape[0]))
        cones += more
    hessian = csc_matrix((size, size)) if program.hessian is None else csc_matrix(triu(2 * program.hessian))

    rows = csc_matrix(vstack(blocks)), np.concatenate(sides), cones
    # On the dual of many blocks, refining each step doubles the time and gains no digit.
    solution = run_clarabel(hessian, program.objective, *rows, program.accuracy, stopped, not program.is_dual)[0]
    status, z = str(solution.status), np.array(solution.z)
    if (status in _UNBOUNDED and not program.is_dual) or not np.isfinite(z).all():
        raise BackendError(f"Clarabel ended with the status {status}")
    duals, first = np.zeros(len(program.lower)), 0
    for group, sign in zip(groups, (-1.0, -1.0, 1.0), strict=True):
        duals[group] += sign * z[first : first + len(group)]
        first += len(group)
    return Answer(np.array(solution.x), duals, status in _INFEASIBLE, solution.iterations, status in _UNBOUNDED)
