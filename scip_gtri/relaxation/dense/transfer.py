"""Carrying an iterate from one node's relaxation to another's, as a warm start."""

from typing import NamedTuple

import numpy as np

from scip_gtri.cuts import pentagons, triangles
from scip_gtri.cuts.triangles import packed
from scip_gtri.relaxation.sdp import Frame, Iterate, Multipliers, Sdp
from scip_gtri.support.arrays import Floats, Ints
from scip_gtri.support.jit import builder, kernel, subroutine


class _Substitution(NamedTuple):
    """Entry i of one frame's (1, s) is `shift[i] + ratio[i] * other[place[i]]`, in terms of the other frame's."""

    place: Ints
    shift: Floats
    ratio: Floats


_Arrays = tuple[Floats, Floats, Ints, Ints]


def _arrays(frame: Frame) -> _Arrays:
    return frame.center, frame.radius, frame.block, frame.place


@builder
def _substitution(source: _Arrays, target: _Arrays) -> _Substitution:
    (other_center, other_radius, _, other_place), (center, radius, block, _) = source, target
    place, shift, ratio = np.empty(len(block) + 1, np.int64), np.empty(len(block) + 1), np.empty(len(block) + 1)
    place[0], shift[0], ratio[0] = 0, 1.0, 0.0
    for row in range(1, len(place)):
        i = block[row - 1]
        place[row], shift[row] = other_place[i], (other_center[i] - center[i]) / radius[i]
        ratio[row] = other_radius[i] / radius[i] if place[row] else 0.0
    return _Substitution(place, shift, ratio)


@builder
def _moments(old: Floats, forward: _Substitution, new: Floats) -> Floats:
    """Map the moments into `new`. A diagonal congruence pulls them into the new box; its diagonal is returned."""
    place, shift, ratio = forward
    first, pull = np.empty(len(place)), np.empty(len(place))
    for j in range(len(place)):
        row, part = old[packed(0, place[j]) :], new[packed(0, j) :]
        first[j] = ratio[j] * row[0]
        mean = shift[j] * old[0] + first[j]
        pull[j] = 1.0 / np.sqrt(max(shift[j] * (mean + first[j]) + ratio[j] * ratio[j] * row[place[j]], 1.0))
        for i in range(j + 1):
            entry = shift[i] * mean + first[i] * shift[j] + ratio[i] * ratio[j] * row[np.uint64(place[i])]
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
def _carry(
    old: _Arrays,
    new: _Arrays,
    size: int,
    matrices: tuple[Floats, Floats, Floats],
    diagonal: Floats,
    cuts: tuple[Ints, Floats],
    larger: tuple[Ints, Floats],
) -> tuple[Floats, Floats, Floats, Floats, tuple[Ints, Floats], tuple[Ints, Floats]]:
    """Map the moments, the slack, the basis and the multipliers from the old frame to the new one."""
    (moments, slack, basis), forward, back = matrices, _substitution(old, new), _substitution(new, old)
    place, shift, ratio = forward
    new_moments, new_slack, new_basis = np.zeros(size), np.zeros(size), np.empty((len(basis), len(place)))
    pull, new_diagonal = _moments(moments, forward, new_moments), np.zeros(len(place))
    _coefficients(slack, back, new_slack)
    for row in range(len(basis)):
        for i in range(len(place)):
            new_basis[row, i] = pull[i] * (shift[i] * basis[row, 0] + ratio[i] * basis[row, place[i]])
    place, shift, ratio = back
    sign, shrink = np.empty(len(place)), np.empty(len(place))
    for i in range(len(place)):
        # A row's slack shrinks with the ranges of its variables, and its weight follows.
        sign[i], shrink[i] = (1.0, ratio[i] * ratio[i]) if place[i] else (-1.0 if shift[i] < 0 else 1.0, 1.0)
        new_diagonal[place[i]] += diagonal[i] * shrink[i]
    cuts, larger = triangles.rename(*cuts, place, sign, shrink), pentagons.rename(*larger, place, sign, shrink)
    return new_moments, new_slack, new_basis, new_diagonal, cuts, larger


def _rows(iterate: Iterate, keys: Ints) -> Floats:
    if not len(order := iterate.keys.argsort(kind="stable")):
        return np.zeros(len(keys))
    there = order.take(iterate.keys.searchsorted(keys, sorter=order), mode="clip")
    return np.where(iterate.keys[there] == keys, iterate.multipliers.rows[there], 0.0)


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
    moments, costs, basis = (np.ascontiguousarray(part, float) for part in given)
    cuts = (dual.cuts, dual.weights.astype(float)), (dual.pentagons, dual.pentagon_weights)
    moments, slack, basis, diagonal, smaller, larger = _carry(
        _arrays(old), _arrays(frame), frame.size, (moments, costs, basis), dual.diagonal, *cuts
    )
    if len(linear := frame.linear):
        was, first, radius = old.slot[linear], frame.packing.size, frame.radius[linear]
        moments[first:] = np.clip((old.point(iterate.moments)[linear] - frame.center[linear]) / radius, -1.0, 1.0)
        slack[first:] = np.where(was >= 0, costs[was] * radius / np.where(was >= 0, old.radius[linear], 1.0), 0.0)
    return Iterate(
        frame,
        sdp.rows.keys,
        moments,
        Multipliers(_rows(iterate, sdp.rows.keys), diagonal, *smaller, *larger),
        None if iterate.slack is None else slack,
        iterate.penalty,
        basis if len(basis) else None,
    )
