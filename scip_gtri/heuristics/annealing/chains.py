"""The walk on integers with rows. A move is a chain: one variable steps, and others step to mend the rows it breaks.

That one rule gives the moves that keep the usual rows: a swap for a cardinality, a new label for a partition, an
exchange for an assignment, a shift for an ordering. A chain is taken as soon as Metropolis' rule accepts it, with a
price on what is still broken. A row's price rises while it stays broken, and all fall while none is.
"""

from typing import NamedTuple

import numpy as np

from scip_gtri.heuristics.annealing.schedule import Walk
from scip_gtri.heuristics.columns import Columns, columns_of, keep, missed, move, place, sides_of, typical_slopes
from scip_gtri.problem.qcqp import Qcqp
from scip_gtri.support.arrays import Floats, Ints
from scip_gtri.support.jit import kernel, subroutine

_LONGEST, _USUAL = 64, (2, 5)
"""A move may have k steps or more with probability `usual / k`, and never more than the first. Runs take turns."""
_CANDIDATES = 6
"""A row is mended by the best of at most this many variables."""
_RISE, _FALL = 1.06, 0.98
"""After a sweep, the price of a broken row is multiplied by the first; if there is none, all are by the second."""
_NOISE = 4096


class _Rows(NamedTuple):
    first_member: Ints
    member: Ints
    """Each row's links."""
    variable: Ints
    """Each link's."""
    sides: Floats
    price: Floats


class _State(NamedTuple):
    x: Floats
    slope: Floats
    values: Floats
    best: Floats
    """The best solution of the run, and then its value."""
    step: Floats
    change: Floats
    """What the chain does to each variable and each function. Both are zero between moves."""
    chain: Ints
    broken: Ints
    """A stack of the rows that the chain may have made worse."""


@subroutine
def _next(seed: int) -> int:
    return (seed * 6364136223846793005 + 1442695040888963407) & 0x7FFFFFFFFFFFFFFF


@subroutine
def _shift(rows: _Rows, state: _State, row: int, amount: float) -> float:
    """What it costs to change a function by this amount, on top of the chain."""
    if row == 0:
        return amount
    value, lhs, rhs = state.values[row] + state.change[row], rows.sides[0, row], rows.sides[1, row]
    return float(rows.price[row] * (missed(value + amount, lhs, rhs) - missed(value, lhs, rhs)))


@subroutine
def _extend(columns: Columns, rows: _Rows, state: _State, length: int, top: int) -> tuple[float, int]:
    """Account for the step that follows `length` others; return its cost, and the new height of the stack."""
    variable, cost = state.chain[length], 0.0
    step, partner = state.step[variable], columns.partner_link
    for link in range(columns.first_link[variable], columns.first_link[variable + 1]):
        row, amount = columns.function[link], step * state.slope[link] + columns.square[link]
        own = _shift(rows, state, row, amount)
        state.change[row] += amount
        state.broken[top], cost = row, cost + own
        top += own > 0 and row > 0
    # The slopes do not know of the earlier steps, so their products with this one are looked up.
    for earlier in range(length):
        other, low, last = state.chain[earlier], columns.first_product[variable], columns.first_product[variable + 1]
        high = last
        while low < high:
            middle = (low + high) >> 1
            low, high = (middle + 1, high) if partner[middle] < columns.first_link[other] else (low, middle)
        while low < last and partner[low] < columns.first_link[other + 1]:
            row, amount = columns.function[partner[low]], step * state.step[other] * columns.product[low]
            cost += _shift(rows, state, row, amount)
            state.change[row] += amount
            low += 1
    return cost, top


@subroutine
def _mender(
    columns: Columns, rows: _Rows, state: _State, box: Floats, row: int, temperature: float, noise: Floats, seed: int
) -> tuple[int, float, int]:
    """A variable outside the chain and the step by which it helps the row, or -1; and the links that were read."""
    first, count = rows.first_member[row], rows.first_member[row + 1] - rows.first_member[row]
    way = 1.0 if state.values[row] + state.change[row] < rows.sides[0, row] else -1.0
    chosen, chosen_step, least, found, read, at = -1, 0.0, np.inf, 0, 0, ((seed >> 32) * count) >> 31
    for _ in range(count):
        at = at + 1 if at + 1 < count else 0
        link = rows.member[first + at]
        variable, step, read = rows.variable[link], way if state.slope[link] > 0 else -way, read + 1
        if box[0, variable] <= state.x[variable] + step <= box[1, variable] and state.step[variable] == 0:
            cost = -temperature * noise[(seed + found) % _NOISE] if state.slope[link] != 0 else np.inf
            for own in range(columns.first_link[variable], columns.first_link[variable + 1]):
                cost += _shift(rows, state, columns.function[own], step * state.slope[own] + columns.square[own])
                read += 2
            if cost < least:
                chosen, chosen_step, least = variable, step, cost
            found += 1
            if found == _CANDIDATES:
                break
    return chosen, chosen_step, read


@subroutine
def _adapt_prices(rows: _Rows, state: _State, least: Floats) -> None:
    """And keep the point, if it is the best solution."""
    x, values, best, price, holds = state.x, state.values, state.best, rows.price, True
    for row in range(1, len(price)):
        if missed(values[row], rows.sides[0, row], rows.sides[1, row]) > 0:
            price[row], holds = min(price[row] * _RISE, 1e12 * least[row]), False
    for row in range(len(price) if holds else 0):
        price[row] = max(price[row] * _FALL, least[row])
    if holds and values[0] < best[-1]:
        best[-1] = values[0]
        keep(x, best)


@kernel
def _sweep(
    columns: Columns,
    rows: _Rows,
    state: _State,
    box: Floats,
    movable: Ints,
    least_price: Floats,
    usual: int,
    temperatures: Floats,
    noise: Floats,
    seeds: Ints,
) -> float:
    """Return the entries that were read. Each seed becomes a count of climbs."""
    x, step, chain, change, read = state.x, state.step, state.chain, state.change, 0.0
    for sweep in range(len(temperatures)):
        temperature, seed, climbs = temperatures[sweep], seeds[sweep], 0
        for variable in movable:
            seed = _next(seed)
            way = 1.0 if x[variable] == box[0, variable] or (x[variable] < box[1, variable] and seed >> 62) else -1.0
            allowed = temperature * noise[(seed >> 48) % _NOISE]
            longest = min(usual * 65536 // (1 + (seed >> 32) % 65536), _LONGEST)
            length, top, cost = seed & 0, seed & 0, 0.0  # with literals, the callees would be compiled twice
            while variable >= 0:
                chain[length], step[variable] = variable, way
                added, top = _extend(columns, rows, state, length, top)
                cost, length, variable = cost + added, length + 1, -1
                while variable < 0 and top > 0 and cost > allowed and length < longest:
                    row = state.broken[top - 1]
                    if _shift(rows, state, row, -change[row]) < 0:
                        seed = _next(seed)
                        variable, way, looked = _mender(columns, rows, state, box, row, temperature, noise, seed >> 0)
                        read += looked
                    top -= variable < 0
            climbs += cost <= allowed and change[0] > 0
            for variable in chain[:length]:
                for link in range(columns.first_link[variable], columns.first_link[variable + 1]):
                    change[columns.function[link]] = 0.0
                read += 12 + 4 * length + 3 * (columns.first_link[variable + 1] - columns.first_link[variable])
                if cost <= allowed:
                    x[variable] += step[variable]
                    read += move(columns, variable, step[variable], state.slope, state.values) / 2
                step[variable] = 0.0
        _adapt_prices(rows, state, least_price)
        seeds[sweep], read = climbs, read + len(change)
    return read


class Chains(Walk):
    climbing = 0.05, 1e-3

    def __init__(self, problem: Qcqp, random: np.random.Generator) -> None:
        self.problem, self.random, columns = problem, random, columns_of(problem)
        count, links = problem.function_count, np.diff(columns.first_link)
        by_partner = np.lexsort(
            (columns.partner_link, np.repeat(np.arange(problem.size), np.diff(columns.first_product)))
        )
        self.columns = columns._replace(
            partner_link=columns.partner_link[by_partner], product=columns.product[by_partner]
        )
        self._box, self._movable = np.array(problem.box), np.flatnonzero(problem.box.free & (links > 0))
        self.size = len(self._movable)
        x = problem.box.clip(np.round(random.uniform(*problem.box)))
        typical = typical_slopes(columns, x, count)
        self.temperatures, self._least_price = (typical[0], 1e-3 * typical[0]), 1e-3 * typical[0] / typical
        self._rows = _Rows(
            np.append(0, np.cumsum(np.bincount(columns.function, minlength=count))),
            np.argsort(columns.function, kind="stable"),
            np.repeat(np.arange(problem.size), links),
            sides_of(problem),
            3 * typical[0] / typical,
        )
        scratch = (
            np.zeros(problem.size),
            np.zeros(count),
            np.zeros(_LONGEST, np.int64),
            np.zeros(links.sum() + 1, np.int64),
        )
        self._state = _State(x, *place(self.columns, x, count), np.append(x, np.inf), *scratch)
        self._usual, self.work = _USUAL, 300 + 0.1 * len(problem.coef)

    @staticmethod
    def suits(problem: Qcqp) -> bool:
        movable = problem.box.free & (problem.in_rows | problem.in_objective)
        return bool(movable.any() and problem.integer[movable].all() and problem.box.finite.all())

    def sweep(self, temperatures: Floats) -> Ints:
        noise, seeds = self.random.standard_exponential(_NOISE), self.random.integers(2**62, size=len(temperatures))
        walk = self.columns, self._rows, self._state, self._box, self._movable, self._least_price, self._usual[0]
        self.work += 60 + 2.5e-3 * _sweep(*walk, temperatures, noise, seeds)
        return seeds

    def finish(self, incumbent: Floats | None) -> tuple[float, Floats | None]:
        state, (*best, value) = self._state, self._state.best
        slope, values = place(self.columns, state.x, len(state.values))  # without the rounding of many small steps
        self._state = state._replace(slope=slope, values=values, best=np.append(state.x, np.inf))
        self._usual, self.work = self._usual[::-1], self.work + 50 + 0.01 * len(self.problem.coef)
        return value + self.problem.offset, np.array(best) if value < np.inf else None
