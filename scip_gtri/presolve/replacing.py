"""Replacing variables by the expressions that define them. The calling presolvers decide which.

It pays for rounding over the entire box, and is not done where far bounds or a big-M would make that price matter.
"""

from dataclasses import replace

import numpy as np

from scip_gtri.presolve.step import Step, eliminating
from scip_gtri.problem.intervals import derived_box
from scip_gtri.problem.qcqp import ONE, Qcqp, Terms
from scip_gtri.support.arrays import EPSILON, Floats, Ints, Mask
from scip_gtri.support.tolerances import CANCELLATION, NEGLIGIBLE

_ORDINARY_RANGE = 1e3
"""Ranges are cut to this width when estimating the rounding error that any model has to accept."""
_MAX_GROWTH = 1e3
"""A replacement is refused if its rounding error matters and exceeds the replaced terms' by more than this factor."""

_Parts = tuple[Ints, Ints, Ints, Floats]


class Definitions:
    """Variable `defined[k]` equals the terms that k owns, in which (ONE, ONE) is a constant. None holds another."""

    def __init__(self, size: int, defined: Ints, owner: Ints, terms: Terms) -> None:
        order = np.argsort(owner, kind="stable")
        self.defined, self.owner, self.terms = defined, owner[order], Terms(*(part[order] for part in terms))
        self.start = np.searchsorted(self.owner, np.arange(len(defined) + 1))
        self.place = np.full(size + 1, -1)
        self.place[defined] = np.arange(len(defined))

    def complete(self, x: Floats) -> Floats:
        point, (left, right, coef) = np.append(x, 1.0), self.terms
        point[self.defined] = np.bincount(self.owner, coef * point[left] * point[right], len(self.defined))
        return point[:-1]

    def spread(self, variables: Ints) -> tuple[Ints, Ints]:
        """For each term in the definitions of `variables`: its variable's index among them, and its own index."""
        first = self.start[self.place[variables]]
        lengths = self.start[self.place[variables] + 1] - first
        source = np.repeat(np.arange(len(variables)), lengths)
        return source, first[source] + np.arange(len(source)) - (np.cumsum(lengths) - lengths)[source]


def _products(problem: Qcqp, definitions: Definitions, terms: Ints) -> _Parts:
    """Expand one function's products, whose factors have linear definitions, by two dense multiplications."""
    old, where = np.unique([problem.left[terms], problem.right[terms]], return_inverse=True)
    form = np.zeros((len(old), len(old)))
    form[tuple(where.reshape(2, -1))] = problem.coef[terms]
    defined = definitions.place[old] >= 0
    source, position = definitions.spread(old[defined])
    new, column = np.unique(np.append(old[~defined], definitions.terms.left[position]), return_inverse=True)
    mapping = np.zeros((len(old), len(new)))
    rows = np.append(np.flatnonzero(~defined), np.flatnonzero(defined)[source])
    np.add.at(mapping, (rows, column), np.append(np.ones((~defined).sum()), definitions.terms.coef[position]))
    product = mapping.T @ form @ mapping
    i, j = np.nonzero(np.abs(product) > CANCELLATION * (np.abs(mapping.T) @ np.abs(form) @ np.abs(mapping)))
    return np.full(len(i), problem.owner[terms[0]]), new[i], new[j], product[i, j]


def replaced(problem: Qcqp, definitions: Definitions, slack: Floats, dropped: Mask, note: str) -> Step | None:
    """Substitute the definitions, from which each variable may differ by `slack`, and remove the rows `dropped`."""
    is_defined, (left, right, coef) = definitions.place >= 0, definitions.terms
    live = ~dropped[problem.owner]
    touched, curved = (is_defined[problem.left] | is_defined[problem.right]) & live, problem.right != ONE
    parts: list[tuple[Floats, ...]] = [
        tuple(part[live & ~touched] for part in (problem.owner, problem.left, problem.right, problem.coef))
    ]
    linear = np.flatnonzero(touched & ~curved)
    source, position = definitions.spread(problem.left[linear])
    parts.append(
        (problem.owner[linear][source], left[position], right[position], problem.coef[linear][source] * coef[position])
    )
    if len(products := np.flatnonzero(touched & curved)):
        groups = np.split(products, np.flatnonzero(np.diff(problem.owner[products])) + 1)
        parts += [_products(problem, definitions, terms) for terms in groups]
    owner, first, second, values = map(np.concatenate, zip(*parts, strict=True))
    expanded = problem.with_terms(owner, first, second, values, CANCELLATION)

    # What a variable may differ by reaches its rows through their slopes, and rounding reaches all functions.
    owner, i, j, size = (part[touched] for part in (problem.owner, problem.left, problem.right, np.abs(problem.coef)))

    def completed(extent: Floats) -> Floats:
        extent = np.append(extent, 1.0)
        extent[definitions.defined] = np.bincount(definitions.owner, np.abs(coef) * extent[left] * extent[right])
        return extent

    def magnitudes(extent: Floats) -> Floats:
        return np.bincount(owner, size * extent[i] * extent[j], len(dropped))

    box, reach = derived_box(problem), np.zeros(problem.size + 1)
    nearest = np.abs(box.clip(np.zeros(problem.size)))
    widest = np.where(box.finite, box.extent, nearest + 1)
    extent, ordinary = completed(widest), completed(np.minimum(widest, nearest + _ORDINARY_RANGE))
    before = np.minimum(ordinary, np.append(np.where(box.finite, box.extent, np.inf), 1.0))
    reach[definitions.defined] = slack
    passed = np.bincount(owner, size * (reach[i] * ordinary[j] + reach[j] * ordinary[i]), len(dropped))
    passed[0] = 0.0
    few_digits = not (np.append(coef, size) * 2**10 % 1).any()
    exact = few_digits & (magnitudes(completed(np.ones(problem.size))) < 2**22)
    share = np.where(exact, 0.0, 2 * CANCELLATION + len(definitions.defined) * EPSILON)
    rounding = share * magnitudes(extent)
    if (rounding > np.maximum(NEGLIGIBLE, _MAX_GROWTH * share * magnitudes(before))).any():
        return None
    expanded = replace(expanded, tolerance=problem.tolerance + passed + rounding)
    return eliminating(expanded.select(~dropped), is_defined[:-1], note, definitions.complete)
