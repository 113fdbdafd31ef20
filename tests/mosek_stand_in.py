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


def _matrices(task, block):
    """Of one matrix variable: the objective's matrix, then each row's."""
    order = task.getdimbarvarj(block)
    found = np.zeros((task.getnumcon() + 1, order, order))
    count, *triplets = task.getbarcblocktriplet()
    in_objective = [np.full(count, -1), *(np.array(part[:count]) for part in triplets)]
    count, *triplets = task.getbarablocktriplet()
    for parts in (in_objective, [np.array(part[:count]) for part in triplets]):
        for row, _, i, j, value in zip(*(part[parts[1] == block] for part in parts), strict=True):
            assert i >= j
            found[row + 1, i, j] = found[row + 1, j, i] = value
    return found


def optimize(task):
    rows, scalars = task.getnumcon(), task.getnumvar()
    orders = [task.getdimbarvarj(block) for block in range(task.getnumbarvar())]
    assert task.getobjsense() == mosek.objsense.minimize
    assert all(task.getvarbound(j)[0] == KEY.fr for j in range(scalars))
    matrices = [_matrices(task, block) for block in range(len(orders))]
    linear = np.zeros((rows, scalars))
    for row in range(rows):
        count, columns, values = task.getarow(row)
        linear[row, list(columns[:count])] = values[:count]
    count, *triplets = task.getqobj()
    hessian, cost = _symmetric(scalars, *(part[:count] for part in triplets)), np.array(task.getc())
    keys, lower, upper = task.getconboundslice(0, rows)

    triangles = [np.tril_indices(order) for order in orders]
    parts = [m[:, i, j] * np.where(i == j, 1, np.sqrt(2)) for m, (i, j) in zip(matrices, triangles, strict=True)]
    packed = np.hstack([np.zeros((rows + 1, 0)), *parts])
    size = packed.shape[1]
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
        cones + [clarabel.PSDTriangleConeT(order) for order in orders],
        settings,
    ).solve()

    infeasible = "PrimalInfeasible" in str(solution.status)
    unbounded = "DualInfeasible" in str(solution.status)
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
    for block, (order, (i, j)) in enumerate(zip(orders, triangles, strict=True)):
        by_columns, (entries, x) = np.triu_indices(order), np.split(x, [len(i)])
        task.putbarxj(INTERIOR, block, _symmetric(order, i, j, entries / np.where(i == j, 1, np.sqrt(2)))[by_columns])
        slack = matrices[block][0] * (not infeasible) - np.tensordot(y, matrices[block][1:], 1)
        task.putbarsj(INTERIOR, block, slack[by_columns])
    task.updatesolutioninfo(INTERIOR)
    if str(solution.status) == "Solved":
        assert max(task.getdviolcon(INTERIOR, range(rows))) < 1e-6
        assert max(task.getpviolcon(INTERIOR, range(rows))) < 1e-5
        assert not orders or max(task.getdviolbarvar(INTERIOR, range(len(orders)))) < 1e-5
        assert not scalars or max(task.getdviolvar(INTERIOR, range(scalars))) < 1e-5
        assert abs(task.getdualobj(INTERIOR) - solution.obj_val) < 1e-5 * (1 + abs(solution.obj_val))
    # MOSEK's API cannot set a solution's status.
    status = mosek.solsta.dual_infeas_cer if unbounded else mosek.solsta.optimal
    task.getsolsta = lambda _: mosek.solsta.prim_infeas_cer if infeasible else status
