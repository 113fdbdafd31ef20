"""A piece of an LP file as arrays over its words, without a Python object for each."""

from collections.abc import Callable, Iterable

import numpy as np

from scip_gtri.support.arrays import Floats, Ints, Mask

_SPACE, _PART, _ALONE = range(3)
_ROLES = bytes(_SPACE if chr(code).isspace() else _ALONE if chr(code) in "*^/" else _PART for code in range(256))
_LETTERS = np.full(128, ord("v"), np.uint8)
_LETTERS[list(b"0123456789.")], _LETTERS[list(b"<>=")] = ord("n"), ord("R")
_LETTERS[list(b"+-*^/[]")] = list(b"+-*^/[]")

_KEY_BYTES = 16
"""Only words of at most this many bytes are cached by `Meanings`."""
_FIRST_BYTES = np.array([2 ** (8 * count) - 1 for count in range(9)], np.uint64)
_MIXER = np.uint64(0x9E3779B97F4A7C15)
"""This odd multiplier spreads the words over the slots of the cache."""
_BATCH = 2**14
"""Words are looked up this many at a time; a text of more characters than this is also tested for mere padding."""


class Words:
    """Raises `ValueError` unless the text is ASCII, and more than padding.

    Each word has a letter: n for a number, s for one with a sign, L for a label, R for a relation, a symbol for
    itself, and v for all else. Two blanks follow, as neighbours of the last word and, wrapping round, of the first.
    """

    def __init__(self, text: str) -> None:
        if len(text) > _BATCH and text.count("\n") + text.count(" ") > 0.95 * len(text):
            raise ValueError  # padding, on which arrays would spend many bytes for each of its own
        self._text = f" {text}{' ' * _KEY_BYTES}"
        data = self._text.encode("ascii")
        self._codes, roles = np.frombuffer(data, np.uint8), np.frombuffer(data.translate(_ROLES), np.uint8)
        self._eights = np.ndarray(len(data) - 7, "<u8", data, strides=1)
        cuts = (roles[1:] != roles[:-1]) | (roles[1:] == _ALONE)
        self._starts = np.flatnonzero(cuts & (roles[1:] != _SPACE)) + 1
        self._ends = np.flatnonzero(cuts & (roles[:-1] != _SPACE)) + 1
        letters = _LETTERS.take(self._codes.take(self._starts))
        long = self._ends - self._starts > 1
        symbols = np.flatnonzero(long & (letters < ord("n")) & (letters != ord("R")))
        signed = (letters[symbols] == ord("+")) | (letters[symbols] == ord("-"))
        signed &= _LETTERS.take(self._codes.take(self._starts[symbols] + 1)) == ord("n")
        letters[symbols] = np.where(signed, ord("s"), ord("v"))
        labels = np.flatnonzero(long & (self._codes.take(self._ends - 1) == ord(":")))
        letters[labels[self._codes[self._ends[labels] - 2] != ord(":")]] = ord("L")
        self.count, self.letters = len(letters), np.append(letters, np.zeros(2, np.uint8))

    @property
    def pattern(self) -> bytes:
        return self.letters[: self.count].tobytes()

    def are(self, letters: str, at: Ints | None = None) -> Mask:
        chosen = self.letters if at is None else self.letters.take(at)
        found = chosen == ord(letters[0])
        for letter in letters[1:]:
            found |= chosen == ord(letter)
        return found

    def places(self, letters: str) -> Ints:
        return np.flatnonzero(self.are(letters))

    def texts(self, at: Ints) -> list[str]:
        text = self._text
        return [text[start:end] for start, end in zip(self._starts[at].tolist(), self._ends[at].tolist(), strict=True)]

    def start_lines(self, at: Ints) -> Mask:
        breaks = np.flatnonzero(self._codes == ord("\n"))
        return (at == 0) | (np.searchsorted(breaks, self._starts[at]) > np.searchsorted(breaks, self._ends[at - 1]))

    def keys(self, at: Ints) -> tuple[Ints, Ints, Mask]:
        """Each word's first and second eight bytes, and whether they are all of it."""
        starts = self._starts.take(at)
        lengths = self._ends.take(at) - starts
        low = self._eights[starts] & _FIRST_BYTES.take(lengths, mode="clip")
        if lengths.max() <= 8:
            return low, np.zeros_like(low), lengths > 0
        return low, self._eights[starts + 8] & _FIRST_BYTES.take(lengths - 8, mode="clip"), lengths <= _KEY_BYTES


class Meanings:
    """Remembers what short words stand for. Words that share a slot push each other out, and are looked up again."""

    def __init__(self, text_length: int) -> None:
        bits = min(max(text_length.bit_length() - 5, 8), 20)
        self._shift = np.uint64(64 - bits)
        self._low, self._high, self._values = (np.zeros(2**bits, kind) for kind in (np.uint64, np.uint64, float))

    def of(self, words: Words, places: Ints, look_up: Callable[[list[str]], Iterable[float]]) -> Floats:
        found = np.empty(len(places))
        for start in range(0, len(places), _BATCH):
            at, values = places[start : start + _BATCH], found[start : start + _BATCH]
            low, high, fits_key = words.keys(at)
            slots = (((low ^ (high * _MIXER)) * _MIXER) >> self._shift).view(np.int64)
            values[:] = self._values.take(slots)
            missed = np.flatnonzero(~fits_key | (self._low.take(slots) != low) | (self._high.take(slots) != high))
            if len(missed):
                values[missed] = np.fromiter(look_up(words.texts(at[missed])), float, len(missed))
                kept = missed[fits_key[missed]]
                # One winner for each slot, so that key and value are of the same word.
                self._values[slots[kept]] = kept
                kept = kept[self._values[slots[kept]] == kept]
                self._low[slots[kept]], self._high[slots[kept]] = low[kept], high[kept]
                self._values[slots[kept]] = values[kept]
        return found
