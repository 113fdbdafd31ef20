"""The one place where multipliers become a bound.

For multipliers y of the right sign, every feasible point has

    objective >= y'(sides) + <S, M> + r't,

where S and r are what is left of the objective after subtracting the weighted rows. Every entry of
M and t lies in [-1, 1], and M is PSD with trace at most its order. So <S, M> is at least
order * min(0, lambda_min(S)), and at least -sum|S - BB'| for any matrix B. Neither needs y to be
optimal, or even feasible: a poor y gives a poor bound, never a wrong one.

Feasible points may miss rows by their tolerance, which costs |y|'tolerance. The bound pays whatever
of that exceeds its allowance, and a node is empty only if it is so after paying in full.
"""

import numpy as np

from scip_gtri.cuts.pentagons import decode as decode_pentagon
from scip_gtri.cuts.triangles import decode, packed
from scip_gtri.relaxation.sdp import Equalities, Multipliers, Sdp, Shape
from scip_gtri.support.arrays import EPSILON, Floats, Ints, Mask
from scip_gtri.support.jit import builder, kernel, subroutine
from scip_gtri.support.sparse import Entries
from scip_gtri.support.tolerances import PROOF_MARGIN, SAFETY

CONSTANT_SHARE = 0.2
"""In the coordinates of a `Shape`, the constant's square counts as this share of the matrix's order."""


@subroutine
def _subtract_rows(
    residual: Floats, entries: Entries, lower: Floats, upper: Floats, weights: Floats
) -> tuple[float, float, int]:
    """Subtract the weighted rows; return the weighted sides, the size of all that was added up, and the rows used."""
    start, index, value = entries
    total, magnitude, used = 0.0, 0.0, 0
    for row in range(len(weights)):
        weight = weights[row]
        side = lower[row] if weight > 0 else upper[row]
        if weight != 0 and abs(side) < np.inf:
            total, magnitude, used = total + weight * side, magnitude + abs(weight * side), used + 1
            for entry in range(np.uint64(start[row]), np.uint64(start[row + 1])):
                residual[np.uint32(index[entry])] -= weight * value[entry]
                magnitude += abs(weight * value[entry])
    return total, magnitude, used


@subroutine
def _subtract_cuts(residual: Floats, order: int, codes: Ints, weights: Floats) -> float:
    total = 0.0
    for row in range(len(codes)):
        i, j, k, p, q = decode(codes[row])
        if weights[row] > 0 and 0 <= i < j < k < order:
            residual[packed(i, j)] -= weights[row] * p
            residual[packed(i, k)] -= weights[row] * q
            residual[packed(j, k)] -= weights[row] * p * q
            total += weights[row]
    return total


@builder
def _subtract_pentagons(residual: Floats, order: int, codes: Ints, weights: Floats) -> float:
    members, signs = np.empty(5, np.int64), np.empty(5)
    total = 0.0
    for row in range(len(codes)):
        decode_pentagon(codes[row], members, signs)
        if weights[row] > 0 and members[0] < members[1] < members[2] < members[3] < members[4] < order:
            for b in range(5):
                for a in range(b):
                    residual[packed(members[a], members[b])] -= 0.5 * weights[row] * signs[a] * signs[b]
            total += weights[row]
    return total


@kernel
def _subtract(
    objective: Floats,
    rows: tuple[Entries, Floats, Floats, Floats],
    binary: Mask,
    diagonal: Floats,
    cuts: tuple[Ints, Floats],
    larger: tuple[Ints, Floats],
) -> tuple[Floats, float, float]:
    residual, size = np.empty(len(objective)), 0.0
    for entry in range(len(residual)):
        residual[entry] = objective[entry]
        size += abs(objective[entry])
    sides, magnitude, used = _subtract_rows(residual, *rows)
    weight = _subtract_cuts(residual, len(binary), *cuts) + _subtract_pentagons(residual, len(binary), *larger)
    for i in range(len(binary)):
        if binary[i] or not diagonal[i] >= 0:
            residual[packed(i, i)] -= diagonal[i]
            sides, magnitude = sides + diagonal[i], magnitude + 2 * abs(diagonal[i])
    additions = used + len(cuts[0]) + len(larger[0]) + len(residual) + 8
    return residual, sides - weight, additions * EPSILON * (magnitude + 6 * weight + size)


def dual_residual(sdp: Sdp, multipliers: Multipliers) -> tuple[Floats, float, float]:
    """The objective less the weighted rows, the weighted sides, and a bound on their rounding error.

    Multipliers of the wrong sign count as zero.
    """
    rows, dual = sdp.rows, multipliers
    if len(dual.diagonal) != sdp.frame.order or len(dual.rows) != len(rows.keys):
        raise AssertionError("these multipliers are of another relaxation")
    cuts = (dual.cuts, dual.weights), (dual.pentagons, dual.pentagon_weights)
    return _subtract(sdp.objective, (rows.entries, rows.lower, rows.upper, dual.rows), sdp.binary, dual.diagonal, *cuts)


def projected(form: Floats, normals: Floats | None) -> Floats:
    """The form on the complement of some orthonormal columns."""
    if normals is not None:
        form = form - normals @ (normals.T @ form)
        form -= (form @ normals) @ normals.T
    return form


def _restrict(form: Floats, matrix: Floats, inverse: Floats) -> tuple[Floats, Floats]:
    """Remove from `form` what vanishes on the equalities `matrix`; return the rest and their multipliers."""
    weights = form @ inverse
    weights -= 0.5 * inverse @ (matrix @ weights)
    removed = weights @ matrix
    return form - (removed + removed.T), weights


def _prices(equalities: Equalities, rates: Floats) -> tuple[float, float]:
    """What the equalities' slack and their tolerance cost."""
    slack = equalities.slack + (len(equalities.matrix) + 4) * EPSILON * np.abs(equalities.matrix).sum(axis=1)
    return 2 * float(rates @ slack), 2 * float(rates @ equalities.tolerance)


def price_of_tolerance(sdp: Sdp, multipliers: Multipliers) -> float:
    return float(np.abs(multipliers.rows) @ sdp.rows.tolerance)


@kernel
def _by_cholesky(form: Floats) -> float:
    """A bound just below zero if the form is PSD but for rounding; else minus infinity.

    A factorisation that succeeds is exact for entries that are off by (order + 1) EPSILON sqrt(S_ii S_jj),
    in whatever order its sums are taken.
    """
    order, shift = len(form), 0.0
    factor = np.empty((order, order))
    for i in range(order):
        shift += 2 * (order + 2) * EPSILON * abs(form[i, i])
    for i in range(order):
        for j in range(i, order):
            left = form[j, i] + shift if i == j else form[j, i]
            for k in range(i):
                left -= factor[i, k] * factor[j, k]
            if i == j and not left > 0:
                return -np.inf
            factor[j, i] = np.sqrt(left) if i == j else left / factor[i, i]
    return -4 * order * shift


def least_by_eigenvalues(forms: Floats) -> Floats:
    """For each form of a stack, a lower bound on <form, M> over PSD matrices with entries in [-1, 1]."""
    order, (values, vectors) = forms.shape[-1], np.linalg.eigh(forms)
    factors = vectors * np.sqrt(np.maximum(values, 0.0))[:, None]
    by_entries = -np.abs(forms - factors @ factors.mT).sum(axis=(1, 2))
    rounding = 8 * order**2 * EPSILON * np.abs(values).sum(axis=1)
    return np.maximum(by_entries, order * np.minimum(values[:, 0], 0.0)) - rounding


def _least_in_box(form: Floats, equalities: Equalities | None) -> tuple[float, float]:
    """As `least_by_eigenvalues`, for matrices that meet the equalities; and the price of their tolerance."""
    error, price = 0.0, 0.0
    if equalities is not None:
        form, weights = _restrict(form, equalities.matrix, equalities.inverse)
        error, price = _prices(equalities, np.abs(weights).sum(axis=0))
    if (least := _by_cholesky(form)) > -np.inf:
        return least - error, price
    return float(least_by_eigenvalues(form[None])[0]) - error, price


def _least_in_shape(form: Floats, equalities: Equalities | None, shape: Shape) -> tuple[float, float]:
    """The same over the matrices of (c, w), whose trace is at most c^2 plus the number of variables."""
    order, basis, price = len(form), shape.basis.copy(), 0.0
    basis[:, 0] /= (first := np.sqrt(CONSTANT_SHARE * order))
    trace, error = (first**2 + order - 1) * (1 + SAFETY), 18 * (order + 2) * EPSILON * float(np.abs(form).sum())
    form = basis.T @ form @ basis
    if equalities is not None:
        matrix = equalities.matrix @ basis
        norms = np.linalg.norm(matrix, axis=1)
        form, weights = _restrict(form, matrix, np.linalg.pinv(matrix / norms[:, None], rcond=1e-5) / norms)
        of_slack, price = _prices(equalities, np.sqrt(trace) * np.linalg.norm(weights, axis=0))
        error += of_slack * (1 + order * EPSILON)
    values = np.linalg.eigvalsh(form)
    return trace * (min(values[0], 0.0) - 8 * order * EPSILON * float(np.abs(values).max())) - error, price


def as_stated(sdp: Sdp, multipliers: Multipliers) -> tuple[float, Floats]:
    """For a proof: the first entry of S, and in columns the functions of (1, s) that multiply the equalities."""
    form, equalities = sdp.frame.packing.form(dual_residual(sdp, multipliers)[0]), sdp.equalities
    if equalities is None:
        return float(form[0, 0]), np.empty((len(form), 0))
    form, weights = _restrict(form, equalities.matrix, equalities.inverse)
    return float(form[0, 0]), 2 * weights / equalities.norms


def certify(sdp: Sdp, multipliers: Multipliers) -> float:
    """A lower bound on the objective over the node: infinity if it is proved empty.

    Multipliers that hold NaN or overflow give minus infinity.
    """
    if sdp.empty:
        return np.inf
    packing = sdp.frame.packing
    with np.errstate(all="ignore"):
        residual, bound, error = dual_residual(sdp, multipliers)
        form, price = packing.form(residual), price_of_tolerance(sdp, multipliers)
        if not error + price < 1e130:  # `error` is a share of the size of all entries
            return -np.inf
        try:
            least, more = (
                _least_in_box(form, sdp.equalities)
                if sdp.shape is None or sdp.provable
                else _least_in_shape(form, sdp.equalities, sdp.shape)
            )
        except np.linalg.LinAlgError:
            return -np.inf
    unmet = float(np.abs(residual[packing.size :]).sum()) if len(sdp.frame.linear) else 0.0
    bound, price = bound + least - unmet - error, price + more
    bound += sdp.offset - 2 * EPSILON * abs(sdp.offset)
    if sdp.provable:
        bound -= PROOF_MARGIN * (sdp.scale + float(np.abs(form).sum()))
    if bound - price > sdp.ceiling:
        return np.inf
    return min(bound - max(price - sdp.allowance.at(min(bound - price, sdp.ceiling)), 0.0), sdp.ceiling)
