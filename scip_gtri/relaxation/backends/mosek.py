"""MOSEK, through its Optimizer API, for SDPs, QPs and LPs."""

from collections.abc import Callable

import mosek
import numpy as np
from scipy.sparse import coo_array, tril

from scip_gtri.errors import BackendError
from scip_gtri.relaxation.backends.clarabel import polling
from scip_gtri.relaxation.backends.program import Answer, Program
from scip_gtri.relaxation.sdp import packing

_INTERIOR = mosek.soltype.itr
MEANINGS = {
    mosek.solsta.optimal: "usable",
    mosek.solsta.prim_and_dual_feas: "usable",
    mosek.solsta.dual_feas: "usable",
    mosek.solsta.prim_feas: "usable",
    mosek.solsta.unknown: "usable",  # stalled or interrupted; the certificate judges the last iterate
    mosek.solsta.prim_infeas_cer: "infeasible",
    mosek.solsta.prim_illposed_cer: "failed",
    mosek.solsta.dual_infeas_cer: "unbounded",
    mosek.solsta.dual_illposed_cer: "failed",
    mosek.solsta.integer_optimal: "failed",
}


def _bound_keys(program: Program) -> list[mosek.boundkey]:
    keys = (mosek.boundkey.fr, mosek.boundkey.lo, mosek.boundkey.up, mosek.boundkey.ra, mosek.boundkey.fx)
    return [
        keys[kind] for kind in np.where(program.equal, 4, np.isfinite(program.lower) + 2 * np.isfinite(program.upper))
    ]


def fill_task(task: mosek.Task, program: Program) -> None:
    """Each PSD block becomes a matrix variable, and all other unknowns free scalars."""
    tables = [packing(order) for order in program.orders]
    first, rows = sum(table.size for table in tables), len(program.lower)
    scalars = len(program.objective) - first
    task.appendcons(rows)
    task.appendvars(scalars)
    task.putvarboundsliceconst(0, scalars, mosek.boundkey.fr, 0.0, 0.0)
    lower, upper = (np.where(np.isfinite(side), side, 0.0) for side in (program.lower, program.upper))
    middle = 0.5 * (lower + upper)
    task.putconboundslice(
        0, rows, _bound_keys(program), np.where(program.equal, middle, lower), np.where(program.equal, middle, upper)
    )
    task.putobjsense(mosek.objsense.minimize)
    task.putcslice(0, scalars, program.objective[first:])

    entries = coo_array(program.matrix)
    entries.sum_duplicates()
    row, column, value = entries.row.astype(np.int32), entries.col.astype(np.int32), entries.data
    inside = column < first
    task.putaijlist(row[~inside], column[~inside] - first, value[~inside])
    if tables:
        # MOSEK takes the lower triangle of a symmetric matrix, so each off-diagonal entry counts twice.
        task.appendbarvars(list(program.orders))
        block = np.repeat(np.arange(len(tables), dtype=np.int32), [table.size for table in tables])
        i, j, copies = (
            np.concatenate(parts) for parts in zip(*((t.row, t.column, t.copies) for t in tables), strict=True)
        )
        row, column, value = row[inside], column[inside], value[inside]
        task.putbarablocktriplet(row, block[column], i[column], j[column], value / copies[column])
        task.putbarcblocktriplet(block, i, j, program.objective[:first] / copies)
    if program.hessian is not None:
        half = coo_array(tril(2 * program.hessian))
        task.putqobj(half.row.astype(np.int32) - first, half.col.astype(np.int32) - first, half.data)
    task.putintparam(mosek.iparam.num_threads, 1)
    task.putintparam(mosek.iparam.optimizer, mosek.optimizertype.free if tables else mosek.optimizertype.intpnt)
    task.putintparam(mosek.iparam.intpnt_basis, mosek.basindtype.never)


def read_answer(task: mosek.Task, program: Program) -> Answer:
    if not task.solutiondef(_INTERIOR):
        raise BackendError("MOSEK returned no solution")
    status = task.getsolsta(_INTERIOR)
    if MEANINGS[status] == "failed" or (MEANINGS[status] == "unbounded" and not program.is_dual):
        raise BackendError(f"MOSEK ended with the status {status}")
    matrices = [np.zeros(packing(order).size) for order in program.orders]
    for block, order in enumerate(program.orders):
        # MOSEK lists the lower triangle column by column.
        matrices[block][packing(order).position[np.triu_indices(order)]] = task.getbarxj(_INTERIOR, block)
    primal = np.concatenate([*matrices, task.getxx(_INTERIOR)])
    return Answer(
        primal,
        np.array(task.gety(_INTERIOR)),
        MEANINGS[status] == "infeasible",
        task.getintinf(mosek.iinfitem.intpnt_iter),
        MEANINGS[status] == "unbounded",
    )


def optimize(task: mosek.Task) -> None:
    """The one call that needs a licence."""
    task.optimize()


def solve_program(program: Program, stopped: Callable[[], bool]) -> Answer:
    try:
        with mosek.Task() as task:
            fill_task(task, program)
            with polling(stopped) as callback:
                task.set_Progress(callback)
                optimize(task)
            return read_answer(task, program)
    except mosek.Error as error:
        raise BackendError(f"MOSEK failed: {error}") from None
