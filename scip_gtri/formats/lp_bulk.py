"""Reading the plain bulk of a large LP file with arrays.

A piece of text is taken entirely or declined. What is declined goes to the reader that takes one token at a time,
which knows every other form and words every error.
"""

import itertools
import math
import re
from collections.abc import Iterable, Iterator

import numpy as np

from scip_gtri.formats.description import OBJECTIVE, Description
from scip_gtri.formats.lp_sections import Section, near_section_word
from scip_gtri.formats.lp_tokens import RELATIONS, are_names
from scip_gtri.formats.lp_words import Meanings, Words
from scip_gtri.problem.qcqp import ONE
from scip_gtri.support.arrays import Floats, Ints

PIECE = 2**18
"""A section is read in pieces of about this many characters."""

# The grammars are over the letters of `Words`.
_FIRST, _NEXT = rb"(?:s|[-+]?+n?+)", rb"(?:s|[-+]n?+)"
_PRODUCT = rb"v(?:\*v|\^n)"
_BRACKET = rb"\[%b%b(?:%b%b)*+\]" % (_FIRST, _PRODUCT, _NEXT, _PRODUCT)


def _sum(bracket: bytes) -> bytes:
    return rb"(?:%bv|[-+]?+%b)(?:%bv|[-+]%b)*+" % (_FIRST, bracket, _NEXT, bracket)


_ROWS = re.compile(rb"(?:L?+%bR(?:s|[-+]?+n))*+" % _sum(_BRACKET + rb"(?:/n)?+"))
_OBJECTIVE = re.compile(rb"L?+%b(?:s|[-+]n)?+" % _sum(_BRACKET + rb"/n"))
_BOUNDS = re.compile(rb"(?:[ns]Rv(?:R[ns])?+|v(?:R[ns]|f))*+")

_ROW_END = re.compile(r"[<>=][ \t]*+[-+]?[ \t]*+[0-9][0-9.eE+-]*+[ \t]*+\n(?=\s*+[^\s:]++:\s)")
_BOUND_END = re.compile(r"[<>=][ \t]*+[-+]?(?:[0-9][0-9.eE+-]*+|(?i:inf(?:inity)?))[ \t]*+\n(?=[ \t]*+[^\s<>=])")
_UNKNOWN, _FREE, _INFINITE, _MINUS_INFINITE = -1, -2, -3, -4
_BOUND_WORDS = {"free": _FREE} | {
    sign + word: _MINUS_INFINITE if sign == "-" else _INFINITE
    for sign in ("", "+", "-")
    for word in ("inf", "infinity")
}

Bounds = tuple[dict[int, float], dict[int, float]]
"""The lower and the upper bounds, by variable."""


def pieces(section: Section) -> Iterator[Section]:
    """A section of rows or bounds, cut where one of them ends."""
    text, start, line = section.text, 0, section.line
    while start < len(text):
        cut = (_BOUND_END if section.kind == "Bounds" else _ROW_END).search(text, start + PIECE)
        end = cut.end() if cut else len(text)
        yield Section(section.kind, line, text[start:end])
        start, line = end, line + text.count("\n", start, end)


def _require(condition: object) -> None:
    if not condition:
        raise ValueError


def _numbers(texts: list[str]) -> Iterable[float]:
    _require("_" not in "".join(texts))
    return map(float, texts)


def _relations(texts: list[str]) -> Iterable[float]:
    _require(RELATIONS.keys() >= set(texts))
    return map(RELATIONS.__getitem__, texts)


def _signed(words: Words, values: Floats, at: Ints) -> Floats:
    """The number or sign at each place, with the sign before a number; 1 where there is neither."""
    found = values.take(at)
    return np.where(words.are("n", at) & words.are("-", at - 1), -found, found)


class BulkReader:
    def __init__(self, description: Description, text_length: int) -> None:
        self.description = description
        self._meanings, self._bound_meanings = Meanings(text_length), Meanings(text_length)

    def _values(self, words: Words) -> Floats:
        values, numbers = np.where(words.are("-"), -1.0, 1.0), words.places("ns")
        values[numbers] = self._meanings.of(words, numbers, _numbers)
        return values

    def _variables(self, names: list[str]) -> Iterable[float]:
        """The variables' indices. New ones are added in the token reader's order, in case the piece is declined."""
        index = self.description.index
        found = list(map(index.get, names, itertools.repeat(_UNKNOWN)))
        if _UNKNOWN not in found:
            return found
        new = list(dict.fromkeys(name for name, known in zip(names, found, strict=True) if known == _UNKNOWN))
        _require(are_names(new))
        self.description.add_variables(new)
        return map(index.__getitem__, names)

    def _terms(self, words: Words, values: Floats) -> tuple[Ints, Ints, Ints, Floats]:
        """Each term's place, variables and coefficient."""
        at, opening, closing = words.places("v"), words.places("["), words.places("]")
        divisors = np.where(words.are("/", closing + 1), values[closing + 2], 1.0)
        _require(
            (values[words.places("^") + 1] == 2).all() and (np.abs(divisors) >= 1).all() and np.isfinite(values).all()
        )
        if self.description.is_exact and len(opening):  # only halving loses nothing, and not on the tiniest numbers
            _require(np.isin(divisors, (1, 2)).all() and (values / 2 * 2 == values).all())
        # A misspelt section word below a constant looks like a variable.
        after_number = at[words.are("ns", at - 1)]
        doubtful = words.texts(after_number[words.start_lines(after_number)])
        _require(not any(near_section_word(name) for name in set(doubtful) if name not in self.description.index))
        first = self._meanings.of(words, at, self._variables).astype(np.int32)
        if not len(opening):
            return at, first, np.array(ONE), _signed(words, values, at - 1)
        leads = np.flatnonzero(~words.are("*", at - 1))
        first, following, at = first[leads], first.take(leads + 1, mode="clip"), at[leads]
        second = np.where(words.are("*", at + 1), following, np.where(words.are("^", at + 1), first, ONE))
        coef, products = _signed(words, values, at - 1), second != ONE
        coef[products] *= (values[opening - 1] / divisors)[np.searchsorted(opening, at[products]) - 1]
        return at, first, second, coef

    def take_objective(self, text: str) -> bool:
        try:
            _require(_OBJECTIVE.fullmatch((words := Words(text)).pattern))
            _, *terms = self._terms(words, values := self._values(words))
        except ValueError:
            return False
        self.description.add_terms(OBJECTIVE, *terms)
        last = np.array([words.count - 1])
        if words.are("ns", last)[0] and not words.are("/", last - 1)[0]:
            self.description.constants[OBJECTIVE] = float(_signed(words, values, last)[0])
        return True

    def take_rows(self, text: str) -> bool:
        try:
            _require(_ROWS.fullmatch((words := Words(text)).pattern))
            values, relations = self._values(words), words.places("R")
            directions = self._meanings.of(words, relations, _relations)
            ends = relations + 1 + words.are("+-", relations + 1)
            starts, sides = np.append(0, ends + 1)[:-1], _signed(words, values, ends)
            words.letters[ends], values[ends] = 0, 1.0  # a side is not the next row's first coefficient
            _require(words.start_lines(starts).all())
            at, *terms = self._terms(words, values)
        except ValueError:
            return False
        description, count = self.description, len(self.description.lhs)
        lengths = np.diff(np.searchsorted(at, relations), prepend=0)
        description.add_terms(np.repeat(np.arange(count, count + len(relations)), lengths), *terms)
        labels = zip(itertools.count(count), words.texts(starts), words.are("L", starts).tolist())
        description.row_names += [word[:-1] if is_label else f"R{row}" for row, word, is_label in labels]
        description.lhs += np.where(directions >= 0, sides, -np.inf).tolist()
        description.rhs += np.where(directions <= 0, sides, np.inf).tolist()
        return True

    def _bound_words(self, texts: list[str]) -> Iterable[float]:
        index = self.description.index
        return [index[text] if text in index else _BOUND_WORDS.get(text.lower(), _UNKNOWN) for text in texts]

    def take_bounds(self, text: str) -> Bounds | None:
        try:
            words = Words(text)
            values, named = self._values(words), words.places("v")
            values[named] = meanings = self._bound_meanings.of(words, named, self._bound_words)
            words.letters[named[meanings == _FREE]] = ord("f")
            for meaning, value in ((_INFINITE, math.inf), (_MINUS_INFINITE, -math.inf)):
                words.letters[named[meanings == meaning]], values[named[meanings == meaning]] = ord("s"), value
            _require(_BOUNDS.fullmatch(words.pattern))
            named, at = words.places("v"), words.places("Rf")
            _require(words.start_lines(named - 2 * words.are("R", named - 1)).all())
            directions, stated = np.zeros(len(at)), words.are("R", at)
            directions[stated] = self._meanings.of(words, at[stated], _relations)
            new = words.texts(unknown := named[values[named] == _UNKNOWN])
            twins = {twin for name in new for twin in (name.lower(), name.upper()) if twin != name}
            _require(twins.isdisjoint(new) and not any(twin in self.description.index for twin in twins))
            values[unknown] = list(self._variables(new))
        except ValueError:
            return None
        side = np.where(words.are("v", at - 1), 1, -1)  # of the relation, on which the number stands
        variables, numbers, directions = values[at - side].astype(int), values[at + side], directions * side
        lower, upper = (
            dict(zip(variables[chosen].tolist(), np.where(stated, numbers, free)[chosen].tolist(), strict=True))
            for chosen, free in ((directions >= 0, -math.inf), (directions <= 0, math.inf))
        )
        return lower, upper
