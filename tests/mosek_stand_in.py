"""Stands in for MOSEK's `optimize()`, the one call that needs a licence.

The task is read back through MOSEK's getters, by MOSEK's documented conventions and without our
packing tables. Clarabel solves that, the solution goes into the task, and MOSEK itself confirms it.
"""

import clarabel
import mosek
import numpy as np
from scipy.sparse import csc_matrix

INTERIOR, KEY = mosek.soltype.itr, mosek.boundkey


def _symmetric(order, rows, columns, values):
    matrix = np.zeros((order, order))
    assert all(i >= j for i, j in zip(rows, columns, strict=True))
    matrix[list(rows), list(columns)] = matrix[list(columns), list(rows)] = values
    return matrix


def _matrices(task, order):
    """The objective's matrix, then each row's."""
    count, _, rows, columns, values = task.getbarcblocktriplet()
    found = [_symmetric(order, rows[:count], columns[:count], values[:count])]
    count, owners, _, *entries = task.getbarablocktriplet()
    owners, entries = np.array(owners[:count]), [np.array(part[:count]) for part in entries]
    return np.array(
        found + [_symmetric(order, *(part[owners == row] for part in entries)) for row in range(task.getnumcon())]
    )


def optimize(task):
    rows, scalars = task.getnumcon(), task.getnumvar()
    order = task.getdimbarvarj(0) if task.getnumbarvar() else 0
    assert task.getobjsense() == mosek.objsense.minimize
    assert all(task.getvarbound(j)[0] == KEY.fr for j in range(scalars))
    matrices = _matrices(task, order) if order else np.zeros((rows + 1, 0, 0))
    linear = np.zeros((rows, scalars))
    for row in range(rows):
        count, columns, values = task.getarow(row)
        linear[row, list(columns[:count])] = values[:count]
    count, *triplets = task.getqobj()
    hessian, cost = _symmetric(scalars, *(part[:count] for part in triplets)), np.array(task.getc())
    keys, lower, upper = task.getconboundslice(0, rows)

    i, j = np.tril_indices(order)
    packed, size = matrices[:, i, j] * np.where(i == j, 1, np.sqrt(2)), len(i)
    full = np.hstack([packed[1:], linear])
    fixed, below, above = (
        [r for r in range(rows) if keys[r] in kinds] for kinds in ([KEY.fx], [KEY.lo, KEY.ra], [KEY.up, KEY.ra])
    )
    cones = [clarabel.ZeroConeT(len(fixed)), clarabel.NonnegativeConeT(len(below) + len(above))]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    solution = clarabel.DefaultSolver(
        csc_matrix(np.triu(np.pad(hessian, (size, 0)))),
        np.concatenate([packed[0], cost]),
        csc_matrix(np.vstack([full[fixed], -full[below], full[above], -np.eye(size, size + scalars)])),
        np.concatenate([np.take(upper, fixed), -np.take(lower, below), np.take(upper, above), np.zeros(size)]),
        cones + ([clarabel.PSDTriangleConeT(order)] if order else []),
        settings,
    ).solve()

    infeasible = "PrimalInfeasible" in str(solution.status)
    on_fixed, on_lower, on_upper, _ = np.split(np.array(solution.z), np.cumsum([len(fixed), len(below), len(above)]))
    slc, suc = np.zeros(rows), np.zeros(rows)
    slc[below], suc[above], slc[fixed], suc[fixed] = (
        on_lower,
        on_upper,
        np.maximum(-on_fixed, 0),
        np.maximum(on_fixed, 0),
    )
    y, x, zeros = slc - suc, np.array(solution.x) * (not infeasible), np.zeros(scalars)
    unknown = mosek.stakey.supbas
    task.putsolution(
        INTERIOR, [unknown] * rows, [unknown] * scalars, None, full @ x, x[size:], y, slc, suc, zeros, zeros, zeros
    )
    if order:
        by_columns = np.triu_indices(order)
        task.putbarxj(INTERIOR, 0, _symmetric(order, i, j, x[:size] / np.where(i == j, 1, np.sqrt(2)))[by_columns])
        task.putbarsj(INTERIOR, 0, (matrices[0] * (not infeasible) - np.tensordot(y, matrices[1:], 1))[by_columns])
    task.updatesolutioninfo(INTERIOR)
    if str(solution.status) == "Solved":
        assert max(task.getdviolcon(INTERIOR, range(rows))) < 1e-6
        assert max(task.getpviolcon(INTERIOR, range(rows))) < 1e-5
        assert not order or task.getdviolbarvar(INTERIOR, [0])[0] < 1e-5
        assert not scalars or max(task.getdviolvar(INTERIOR, range(scalars))) < 1e-5
        assert abs(task.getdualobj(INTERIOR) - solution.obj_val) < 1e-5 * (1 + abs(solution.obj_val))
    # MOSEK's API cannot set a solution's status.
    task.getsolsta = lambda _: mosek.solsta.prim_infeas_cer if infeasible else mosek.solsta.optimal
