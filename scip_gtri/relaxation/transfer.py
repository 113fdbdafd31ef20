"""Carrying an iterate from one node's relaxation to another's, as a warm start."""

from typing import NamedTuple

import numpy as np

from scip_gtri.arrays import Floats, Ints
from scip_gtri.cuts import pentagons, triangles
from scip_gtri.cuts.triangles import packed
from scip_gtri.jit import builder, kernel, subroutine
from scip_gtri.relaxation.sdp import Frame, Iterate, Multipliers, Sdp


class _Substitution(NamedTuple):
    """Entry i of one frame's (1, s) is `shift[i] + ratio[i] * other[place[i]]`, in terms of the other frame's."""

    place: Ints
    shift: Floats
    ratio: Floats


def _substitution(source: Frame, target: Frame) -> _Substitution:
    block, (place, shift, ratio) = target.block, (np.zeros(target.order, kind) for kind in (np.int64, float, float))
    place[1:], radius = source.place[block], target.radius[block]
    shift[0], shift[1:] = 1.0, (source.center[block] - target.center[block]) / radius
    ratio[1:] = source.radius[block] / radius * (place[1:] > 0)
    return _Substitution(place, shift, ratio)


@builder
def _moments(old: Floats, forward: _Substitution, new: Floats) -> Floats:
    """The parent's point may lie outside the new box; a diagonal congruence pulls it in, and is returned."""
    place, shift, ratio = forward
    first, pull = np.empty(len(place)), np.empty(len(place))
    for j in range(len(place)):
        row, part = old[packed(0, place[j]) :], new[packed(0, j) :]
        first[j] = ratio[j] * row[0]
        whole = shift[j] * old[0] + first[j]
        pull[j] = 1.0 / np.sqrt(max(shift[j] * (whole + first[j]) + ratio[j] * ratio[j] * row[place[j]], 1.0))
        for i in range(j + 1):
            entry = shift[i] * whole + first[i] * shift[j] + ratio[i] * ratio[j] * row[np.uint64(place[i])]
            part[i] = entry * pull[i] * pull[j]
    return pull


@subroutine
def _coefficients(old: Floats, back: _Substitution, new: Floats) -> None:
    place, shift, ratio = back
    for j in range(len(place)):
        row, part, constant = old[packed(0, j) :], new[packed(0, place[j]) :], 0.0
        for i in range(j + 1):
            constant += row[i] * shift[i]
            if ratio[i] != 0:
                part[np.uint64(place[i])] += row[i] * ratio[i] * ratio[j]
        new[0] += constant * shift[j]
        part[0] += constant * ratio[j]
        for i in range(j + 1 if shift[j] != 0 else 0):
            new[packed(0, place[i])] += row[i] * ratio[i] * shift[j]


@kernel
def _matrices(
    moments: Floats, slack: Floats, basis: Floats, forward: _Substitution, back: _Substitution, size: int
) -> tuple[Floats, Floats, Floats]:
    place, shift, ratio = forward
    new_moments, new_slack, new_basis = np.zeros(size), np.zeros(size), np.empty((len(basis), len(place)))
    pull = _moments(moments, forward, new_moments)
    _coefficients(slack, back, new_slack)
    for row in range(len(basis)):
        for i in range(len(place)):
            new_basis[row, i] = pull[i] * (shift[i] * basis[row, 0] + ratio[i] * basis[row, place[i]])
    return new_moments, new_slack, new_basis


@kernel
def _cuts(
    diagonal: Floats, cuts: tuple[Ints, Floats], larger: tuple[Ints, Floats], back: _Substitution, order: int
) -> tuple[Floats, tuple[Ints, Floats], tuple[Ints, Floats]]:
    place, shift, ratio = back
    sign, shrink, new_diagonal = np.empty(len(place)), np.empty(len(place)), np.zeros(order)
    for i in range(len(place)):
        # A row's slack shrinks with the ranges of its variables, and its weight follows.
        sign[i], shrink[i] = (1.0, ratio[i] * ratio[i]) if place[i] else (-1.0 if shift[i] < 0 else 1.0, 1.0)
        new_diagonal[place[i]] += diagonal[i] * shrink[i]
    return new_diagonal, triangles.rename(*cuts, place, sign, shrink), pentagons.rename(*larger, place, sign, shrink)


def _rows(iterate: Iterate, keys: Ints) -> Floats:
    if np.array_equal(keys, iterate.keys):
        return iterate.multipliers.rows
    rows = np.zeros(len(keys))
    _, here, there = np.intersect1d(keys, iterate.keys, assume_unique=True, return_indices=True)
    rows[here] = iterate.multipliers.rows[there]
    return rows


def transfer(iterate: Iterate, sdp: Sdp) -> Iterate:
    """The same iterate in the terms of `sdp`. It need not be feasible there."""
    old, frame, dual = iterate.frame, sdp.frame, iterate.multipliers
    if old is frame and iterate.keys is sdp.rows.keys:
        return iterate
    given = (
        iterate.moments,
        np.zeros(old.size) if iterate.slack is None else iterate.slack,
        np.empty((0, old.order)) if iterate.basis is None else iterate.basis,
    )
    back, (moments, costs, basis) = _substitution(frame, old), (np.ascontiguousarray(part, float) for part in given)
    moments, slack, basis = _matrices(moments, costs, basis, _substitution(old, frame), back, frame.size)
    if len(linear := frame.linear):
        was, first, radius = old.slot[linear], frame.packing.size, frame.radius[linear]
        moments[first:] = np.clip((old.point(iterate.moments)[linear] - frame.center[linear]) / radius, -1.0, 1.0)
        slack[first:] = np.where(was >= 0, costs[was] * radius / np.where(was >= 0, old.radius[linear], 1.0), 0.0)
    cuts = (dual.cuts, dual.weights.astype(float)), (dual.pentagons, dual.pentagon_weights)
    diagonal, smaller, larger = _cuts(dual.diagonal, *cuts, back, frame.order)
    return Iterate(
        frame,
        sdp.rows.keys,
        moments,
        Multipliers(_rows(iterate, sdp.rows.keys), diagonal, *smaller, *larger),
        None if iterate.slack is None else slack,
        iterate.penalty,
        basis if len(basis) else None,
    )
