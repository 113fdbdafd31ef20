"""Functions that are not quadratic, such as a maximum or a norm, as a new variable each and some rows.

The rows that keep the variable above the function are convex, and are added at once. Those that keep it below are not.
They are added last, and only for the variables that the model would gain by raising.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from scip_gtri.modelling.builder import Builder
from scip_gtri.modelling.functions import Functions
from scip_gtri.problem.qcqp import ONE
from scip_gtri.support.arrays import Ints, Mask


def _less(first: Functions, second: Functions) -> Functions:
    return Functions.sum([first, second.scaled(-1.0)])


def _each_times(first: Functions, second: Functions) -> Functions:
    return first.times(second, np.arange(first.count), first.count)


class Atoms:
    """Each method takes entries and, for each, the number of the result to which it belongs."""

    def __init__(self, builder: Builder) -> None:
        self.builder = builder
        self._open: list[tuple[Ints, Callable[[Mask], None]]] = []
        """Each atom's variables, and what keeps the chosen ones from rising above it."""
        self._made, self._pressed, self._positive = 0, set[int](), np.empty(0, int)

    def note_positive(self, variables: Ints) -> None:
        """These are never negative."""
        self._positive = np.append(self._positive, variables)

    def _names(self, kind: str, count: int) -> list[str]:
        self._made += 1
        return [f"{kind}{self._made}[{k}]" for k in range(count)]

    def _variables(self, kind: str, count: int, lower: ArrayLike = -np.inf, binary: bool = False) -> Functions:
        lower, upper = (0.0, 1.0) if binary else (lower, np.inf)
        numbers = self.builder.add_variables(self._names(kind, count), lower, upper, binary, auxiliary=True)
        self.note_positive(numbers[np.broadcast_to(lower, count) >= 0])
        return Functions.variables(numbers)

    def _rows(self, functions: Functions, lhs: float = -np.inf, rhs: float = 0.0, of: Functions | None = None) -> None:
        """Rows that hold up the variables `of` an atom do not count as pressing those."""
        rows = self.builder.add_rows(self._names("definition", functions.count), lhs, rhs, auxiliary=True)
        self.builder.add_terms(rows[functions.owner], functions.first, functions.second, functions.coef)
        self.press(functions, np.isfinite(lhs), np.isfinite(rhs), of)

    def press(self, functions: Functions, up: bool, down: bool, spared: Functions | None = None) -> None:
        """Note that the model gains if these functions go up, or down."""
        first, second, coef = functions.first, functions.second, functions.coef
        for own, other in ((first, second), (second, first)):
            # A term rises with one factor if the other is never negative.
            is_signed = (other == ONE) | np.isin(other, self._positive)
            gains = ~is_signed & (up or down) | (up & (coef > 0)) | (down & (coef < 0))
            self._pressed.update(np.setdiff1d(own[gains], [] if spared is None else spared.first).tolist())

    def _plain(self, entries: Functions) -> Functions:
        """The same values, each a constant or a multiple of one variable."""
        counts = np.bincount(entries.owner, 1 + (entries.second != ONE), entries.count)
        if not len(long := np.flatnonzero(counts > 1)):
            return entries
        named = self._variables("argument", len(long))
        self._rows(_less(named, entries.taken(long)), 0.0)
        return Functions.sum([entries.scaled(counts <= 1), named.added_into(long, entries.count)])

    def _below_a_choice(self, result: Functions, entries: Functions, targets: Ints, chosen: Mask, size: float) -> None:
        """The chosen results are at most the sum of some `size` of their entries. That needs no bound on those."""
        members, number, count = np.flatnonzero(chosen[targets]), np.cumsum(chosen) - 1, int(chosen.sum())
        picks, targets = self._variables("pick", len(members), binary=True), number[targets[members]]
        total = picks.times(self._plain(entries.taken(members)), targets, count)
        self._rows(picks.added_into(targets, count), size, size)
        self._rows(_less(result.taken(np.flatnonzero(chosen)), total))

    def maximum(self, entries: Functions, targets: Ints, count: int, least: float = -np.inf) -> Functions:
        """It is known to be `least` or more."""
        is_constant = np.bincount(entries.owner, entries.first != ONE, entries.count) == 0
        lower = np.full(count, least)
        np.maximum.at(lower, targets[is_constant], np.bincount(entries.owner, entries.coef, entries.count)[is_constant])
        result, varying = self._variables("max", count, lower), np.flatnonzero(~is_constant)
        self._rows(_less(entries.taken(varying), result.taken(targets[varying])), of=result)
        self._open.append((result.first, lambda chosen: self._below_a_choice(result, entries, targets, chosen, 1.0)))
        return result

    def largest_size(self, entries: Functions, targets: Ints, count: int) -> Functions:
        return self.maximum(Functions.joined([entries, entries.scaled(-1.0)]), np.tile(targets, 2), count, 0.0)

    def sum_largest(self, entries: Functions, targets: Ints, count: int, size: float) -> Functions:
        """A fractional size lies between the sums for the whole sizes beside it."""
        if (size := min(size, entries.count // count)) % 1:
            parts = ((size // 1, 1 - size % 1), (size // 1 + 1, size % 1))
            return Functions.sum([self.sum_largest(entries, targets, count, k).scaled(by) for k, by in parts if k])
        result, level = self._variables("largest", count), self._variables("level", count)
        above = self._variables("excess", entries.count, 0.0)
        self._rows(_less(entries, Functions.sum([level.taken(targets), above])))
        self._rows(_less(Functions.sum([level.scaled(size), above.added_into(targets, count)]), result), of=result)
        self._open.append((result.first, lambda chosen: self._below_a_choice(result, entries, targets, chosen, size)))
        return result

    def norm(self, entries: Functions, targets: Ints, count: int) -> Functions:
        if entries.count == count:  # a cone would let the tolerance's root through
            return self.largest_size(entries, targets, count)
        entries, result = self._plain(entries), self._variables("norm", count, 0.0)
        self._rows(cone := _less(entries.times(entries, targets, count), _each_times(result, result)), of=result)
        self._open.append((result.first, lambda chosen: self._rows(cone.taken(np.flatnonzero(chosen)).scaled(-1.0))))
        return result

    def huber(self, entries: Functions, threshold: float) -> Functions:
        """The least u^2 + 2 M |x - u| over u, which is also x^2 less the square of what |x| exceeds M by."""
        count, each = entries.count, np.arange(entries.count)
        result, inner = self._variables("huber", count, 0.0), self._variables("inner", count)
        rest = self.largest_size(_less(entries, inner), each, count)
        self._rows(_less(Functions.sum([_each_times(inner, inner), rest.scaled(2 * threshold)]), result), of=result)

        def keep_below(chosen: Mask) -> None:
            x = self._plain(entries.taken(members := np.flatnonzero(chosen)))
            beyond = self._variables("excess", len(members), 0.0)
            for sign in (1.0, -1.0):
                self._rows(_less(x.scaled(sign), beyond), rhs=threshold)
            self._rows(_less(Functions.sum([result.taken(members), _each_times(beyond, beyond)]), _each_times(x, x)))

        self._open.append((result.first, keep_below))
        return result

    def close(self) -> None:
        """Once the model is complete. Outer atoms go first, since their rows may press the inner ones."""
        while self._open:
            variables, keep_below = self._open.pop()
            if (pressed := np.array([variable in self._pressed for variable in variables.tolist()])).any():
                keep_below(pressed)
