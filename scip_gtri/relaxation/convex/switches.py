"""Binaries that switch variables on, and the perspective of the objective's diagonal on those variables.

If z = 0 forces x = 0, then d x^2 equals d x^2 / z at all solutions. That is convex too, and far higher in between.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.sparse import block_diag, csr_array, diags_array, hstack

from scip_gtri.problem.cones import assembled
from scip_gtri.problem.qcqp import Box
from scip_gtri.relaxation.convex.form import Conic, ConvexForm
from scip_gtri.support.arrays import EPSILON, Floats, Ints, Mask
from scip_gtri.support.tolerances import CANCELLATION, PADDING

_MAX_OPTIMISED_ORDER = 1000
"""In a larger block, the diagonal that is taken out stays a multiple of the matrix's own."""
_NEARLY_DIAGONAL = 0.9
"""If this multiple of a block's own diagonal can be taken out, no better one is sought."""
_BARRIERS, _NEWTON_STEPS = (0.1, 0.01, 0.002), 5
"""The weights of the barrier in the search for a larger diagonal, and the steps for each."""
_WORTH_A_CONE = 1e-3
"""A variable gets a perspective if this share of its square can be taken out."""


class Switches(NamedTuple):
    """Each of the `variables` is zero unless its binary has the value `on`, and then lies in its range."""

    variables: Ints
    owner: Ints
    """Its binary's position in `binaries`."""
    range: Box
    binaries: Ints
    on: Floats
    rows: Mask
    """The linear rows that say no more than this."""
    slack: Floats
    """For each variable, how far those rows' tolerance lets it stray."""

    def states(self, box: Box) -> tuple[Mask, Mask]:
        """Whether each binary may be off in the box, and whether on."""
        lower, upper, count = box.lower[self.variables], box.upper[self.variables], len(self.binaries)
        must = np.bincount(self.owner, (lower > 0) | (upper < 0), count) > 0
        cannot = np.bincount(self.owner, (lower > self.range.upper) | (upper < self.range.lower), count) > 0
        low, high = box.lower[self.binaries], box.upper[self.binaries]
        return (low <= 1 - self.on) & (1 - self.on <= high) & ~must, (low <= self.on) & (self.on <= high) & ~cannot

    def narrowed(self, box: Box, may_be_off: Mask, may_be_on: Mask) -> Box:
        """The box with only these states. A binary that has neither leaves it empty."""
        lower, upper = box.lower.copy(), box.upper.copy()
        has_zero, has_one = np.where(self.on == 1, (may_be_off, may_be_on), (may_be_on, may_be_off))
        lower[self.binaries], upper[self.binaries] = ~has_zero, has_one
        off, on, x = may_be_off[self.owner], may_be_on[self.owner], self.variables
        low, high = np.where(on, self.range, 0.0)
        lower[x] = np.maximum(lower[x], np.where(off, np.minimum(low, 0.0), low))
        upper[x] = np.minimum(upper[x], np.where(off, np.maximum(high, 0.0), high))
        return Box(lower, upper)


def switches_of(form: ConvexForm) -> Switches:
    """From the rows that hold one binary and one other variable."""
    problem, conic, size = form.problem, form.conic, form.problem.size
    short = np.flatnonzero(np.diff(conic.rows.indptr) == 2)
    first = conic.rows.indptr[short]
    on_binary = first + problem.binary[conic.rows.indices[first + 1]]
    on_other = 2 * first + 1 - on_binary
    linking = problem.binary[conic.rows.indices[on_binary]] & ~problem.binary[conic.rows.indices[on_other]]
    row, on_binary, on_other = short[linking], on_binary[linking], on_other[linking]
    keys = conic.rows.indices[on_other].astype(np.int64) * size + conic.rows.indices[on_binary]
    pairs, pair = np.unique(keys, return_inverse=True)
    (x, z), ranges = np.divmod(pairs, size), []
    for value in (0.0, 1.0):
        taken, sides = conic.rows.data[on_binary] * value, np.array([conic.lhs[row], conic.rhs[row]])
        ends = (
            np.where(np.abs(sides - taken) <= CANCELLATION * np.abs(taken), 0.0, sides - taken)
            / conic.rows.data[on_other]
        )
        lower, upper = problem.box.lower[x], problem.box.upper[x]
        np.maximum.at(lower, pair, ends.min(axis=0) * (1 - PADDING * np.sign(ends.min(axis=0))))
        np.minimum.at(upper, pair, ends.max(axis=0) * (1 + PADDING * np.sign(ends.max(axis=0))))
        ranges.append(np.array([lower, upper]))
    is_zero = [(ends == 0).all(axis=0) for ends in ranges]
    on, ends = np.where(is_zero[0], 1.0, 0.0), np.where(is_zero[0], ranges[1], ranges[0])
    ends = np.where(problem.integer[x], (np.ceil(ends[0]), np.floor(ends[1])), ends)
    usable = (is_zero[0] != is_zero[1]) & (ends[0] <= ends[1]) & np.isfinite(ends).all(axis=0)
    value_of = np.zeros(size)
    value_of[z[usable]] = on[usable]
    usable &= value_of[z] == on  # a binary has one meaning,
    chosen = np.flatnonzero(usable)[np.unique(x[usable], return_index=True)[1]]  # and a variable one switch
    binaries, owner = np.unique(z[chosen], return_inverse=True)
    rows = np.zeros(len(conic.lhs), bool)
    rows[row[np.isin(pair, chosen)]] = True
    slack = np.zeros(len(pairs))
    np.maximum.at(slack, pair, problem.tolerance[form.functions[row]] / np.abs(conic.rows.data[on_other]))
    return Switches(x[chosen], owner, Box(*ends[:, chosen]), binaries, value_of[binaries], rows, slack[chosen])


def _largest_diagonal(matrix: Floats, start: float, wanted: Mask) -> Floats:
    """A diagonal with a large sum on the wanted places that leaves a matrix with unit diagonal positive definite."""
    order, d = len(matrix), np.where(wanted, 0.5 * start, 0.0)
    factor = cho_factor(matrix - np.diag(d), check_finite=False)
    for barrier in _BARRIERS:
        for _ in range(_NEWTON_STEPS):
            inverse = cho_solve(factor, np.eye(order), check_finite=False)[np.ix_(wanted, wanted)]
            gradient = 1 / barrier - inverse.diagonal() + 1 / d[wanted]
            step = np.linalg.solve(inverse**2 + np.diag(d[wanted] ** -2.0), gradient)
            for length in 0.5 ** np.arange(20):
                trial = d.copy()
                trial[wanted] += length * step
                try:
                    if (trial[wanted] > 0.1 * d[wanted]).all():
                        cho_factor(matrix - np.diag(trial + 0.1 * (trial - d).clip(min=0)), check_finite=False)
                        factor, d = cho_factor(matrix - np.diag(trial), check_finite=False), trial
                        break
                except LinAlgError:
                    continue
    return d - 4 * order**2 * EPSILON


def with_larger_diagonal(form: ConvexForm, switches: Switches) -> ConvexForm:
    """Only switched variables gain by their part of the diagonal, and some can give more than others."""
    own, curvature = form.conic.hessian.diagonal(), form.curvature.copy()
    wanted = np.isin(np.arange(len(own)), switches.variables) & (curvature > 0) & (curvature < _NEARLY_DIAGONAL * own)
    for label in np.unique(form.block[wanted]).tolist():
        members = np.flatnonzero(form.block == label)
        if len(members) <= _MAX_OPTIMISED_ORDER and form.problem.box.finite[members[~wanted[members]]].all():
            root, start = np.sqrt(own[members]), float((curvature[members] / own[members]).min())
            matrix = form.conic.hessian[members][:, members].toarray() / root / root[:, None]
            try:
                larger = _largest_diagonal(matrix, start, wanted[members]) if start > 0 else np.zeros(len(root))
            except LinAlgError:
                continue
            if larger.sum() > start * wanted[members].sum():
                curvature[members] = larger * own[members]
    return replace(form, curvature=curvature)


def perspective(form: ConvexForm, switches: Switches) -> tuple[Conic, Ints]:
    """The program with a variable s >= x^2 / z for some switched x, after all others; and those x's positions."""
    conic, size, x = form.conic, form.problem.size, switches.variables
    chosen = np.flatnonzero(form.curvature[x] > _WORTH_A_CONE * conic.hessian.diagonal()[x])
    if not (count := len(chosen)):
        return conic, chosen
    x, z, on = x[chosen], switches.binaries[switches.owner[chosen]], switches.on[switches.owner[chosen]]
    ends = np.abs(np.array(switches.range)[:, chosen])
    is_apart = (switches.range.lower * switches.range.upper)[chosen] > 0
    unit = np.where(is_apart, ends.min(axis=0), np.minimum(ends.max(axis=0), 1.0))
    rows, shape = np.arange(count), (count, size + count + 1)

    def matrix(values: Floats, columns: Ints) -> csr_array:
        return csr_array((values, (rows, columns)), shape=shape)

    s, state = matrix(np.ones(count), size + rows), matrix(2 * on - 1, z) + matrix(1 - on, np.full(count, size + count))
    added = assembled([s + state, s - state], matrix(2 / unit, x), rows, np.zeros(count))
    old = conic.cones.matrix
    widened = csr_array(hstack([old[:, :size], csr_array((old.shape[0], count)), old[:, size:]]))
    taken = np.bincount(x, form.curvature[x], size)
    extended = Conic(
        csr_array(block_diag([conic.hessian - diags_array(taken), csr_array((count, count))])),
        np.append(conic.cost, form.curvature[x] * unit**2),
        csr_array(hstack([conic.rows, csr_array((len(conic.lhs), count))])),
        conic.lhs,
        conic.rhs,
        replace(conic.cones, matrix=widened).then(added),
    )
    return extended, chosen
