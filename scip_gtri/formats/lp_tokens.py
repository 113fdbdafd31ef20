"""The words and symbols of an LP file."""

import bisect
import re

from scip_gtri.formats.lp_sections import Section, near_section_word, unknown_section
from scip_gtri.formats.text import LineError, not_a_number, numbered_lines
from scip_gtri.support.messages import quoted

END = "\n"
VERBATIM = "\0"
"""Stands before a name that looks like arithmetic. No text holds this character."""
RELATIONS = {"<": -1, "<=": -1, "=<": -1, ">": 1, ">=": 1, "=>": 1, "=": 0, "==": 0}
NOT_NAME_STARTS = frozenset("0123456789.,;+-*^<>=:[]/\n")
NUMBER_STARTS = frozenset("0123456789.")

_INFINITE = ("inf", "infinity")
_LETTER = r"[^\s+\-*^<>=:\[\]]"
_NAME = rf"(?:[^\s+\-*^<>=:\[\](]++|\([\w,.]*+:[\w,.:]*+\)|\()++(?:\[[^\s\[\]]*\]{_LETTER}*)*"
_TOKEN = re.compile(
    r"[0-9][0-9.]{0,30},[0-9]+"  # a decimal comma, kept in one token for the error message
    r"|(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
    rf"|->|[<>]=?|=[<>=]?|::|\*\*|[+\-*^:\[\]/]|{_NAME}"
)
_ENTIRE_NAME = re.compile(_NAME)
_COMMON_NAMES = re.compile(r"(?:(?!(?i:nan|inf|infinity) )[A-Za-z_][\w.#]*+(?:\([\w,]*+\)|\[[\w,]*+\])?+ )*+")
_ODD_NAME = re.compile(r"(?![0-9.]*,)[^-+*^/\[\]<>=:][^<>=:]*")
_ENTIRE_LABEL = re.compile(r"\s*+(\S*[^\s:]):(?:\s|$)")
_SYMBOLS = str.maketrans({"\u2264": "<=", "\u2265": ">=", "\u00d7": "*", "\u22c5": "*", "\u00b7": "*", "\u00b2": "^2"})


def objection_to(name: str) -> str:
    """Why a word that may be a name is not taken for one, or nothing."""
    if name.lower() in ("nan", *_INFINITE):
        return f"{quoted(name)} is not a number that can stand here"
    # Legal names, but far more likely arithmetic that the format does not have.
    if name.count("(") != name.count(")") or name[0] == "(" or name[-1] in ",;" or re.search(r"/[0-9.]*$", name):
        return f"{quoted(name)} is not a name; the LP format has no parentheses, division or separators"
    return ""


def is_name(word: str) -> bool:
    """Whether the word is one token, and a name."""
    return word[0] not in NOT_NAME_STARTS and bool(_ENTIRE_NAME.fullmatch(word)) and not objection_to(word)


def are_names(words: list[str]) -> bool:
    return bool(_COMMON_NAMES.fullmatch(" ".join(words) + " ")) or all(map(is_name, words))


class Tokens:
    """One section's tokens, with a cursor."""

    def __init__(self, section: Section, spaced: bool = False) -> None:
        """In a `spaced` file, only spaces end a name."""
        self.section, self.at = section, 0
        self.lines = list(numbered_lines(section.text, section.line))
        self.words: list[str] = []
        self.line_starts: list[int] = []
        self._in_bracket = False
        split = self._spaced_tokens if spaced else _TOKEN.findall
        for _, line in self.lines:
            self.line_starts.append(len(self.words))
            self.words += split(line if line.isascii() else line.translate(_SYMBOLS))
        self.words += [END] * 5

    def _spaced_tokens(self, line: str) -> list[str]:
        found = []
        for word in line.split():
            name, colon, weight = word.rpartition(":") if self.section.kind == "SOS" else (word, "", "")
            name, weight = (name, weight) if colon else (word, "")
            parts = _TOKEN.findall(name)
            if len(parts) > 1 and _ODD_NAME.fullmatch(name) and not (self._in_bracket and {"*", "^"} & {*parts}):
                parts = [VERBATIM + name, *_TOKEN.findall(colon + weight)]
            elif colon:
                parts = _TOKEN.findall(word)
            self._in_bracket = "]" not in parts and (self._in_bracket or "[" in parts)
            found += parts
        return found

    def peek(self, ahead: int = 0) -> str:
        return self.words[self.at + ahead]

    def take(self) -> str:
        self.at += self.words[self.at] != END
        return self.words[self.at - 1]

    def skip(self, word: str) -> bool:
        found = self.words[self.at] == word
        self.at += found
        return found

    def _line_index(self) -> int:
        return bisect.bisect_right(self.line_starts, self.at) - 1

    @property
    def line(self) -> int:
        return self.lines[self._line_index()][0] if self.lines else self.section.line

    @property
    def starts_line(self) -> bool:
        return self.peek() == END or self.line_starts[self._line_index()] == self.at

    def error(self, expected: str) -> LineError:
        word = self.peek()
        if word == END:
            return LineError(self.line, f"expected {expected}, but the section ends")
        index = self._line_index()
        for number, text in self.lines[max(index - 1, 0) : index + 1][::-1]:
            if re.fullmatch(r"[A-Za-z .:-]+", text) and (
                near_section_word(text) or (number == self.line and self.starts_line)
            ):
                return unknown_section(number, text)
        if word[0] in NUMBER_STARTS and "," in word:
            return LineError(self.line, not_a_number(word))
        return LineError(self.line, f"expected {expected}, found {quoted(word)}")

    def unsigned(self) -> float:
        try:
            value = float(self.peek())
        except ValueError:
            raise LineError(self.line, not_a_number(self.peek())) from None
        self.at += 1
        return value

    def sign(self) -> float:
        sign = 1.0
        while self.peek() in ("+", "-"):
            sign *= -1.0 if self.take() == "-" else 1.0
        return sign

    def number(self) -> float:
        sign, word = self.sign(), self.peek()
        if word == END:
            raise self.error("a number")
        if word[0] not in NUMBER_STARTS and word.lower() not in _INFINITE:
            raise LineError(self.line, f"{not_a_number(word)}; only a number may stand here")
        return sign * self.unsigned()

    def leads_with_number(self) -> bool:
        """Whether a number and a relation come next, as in `-1 <= x`."""
        ahead = self.peek() in ("+", "-")
        word = self.peek(ahead)
        return (word[0] in NUMBER_STARTS or word.lower() in _INFINITE) and self.peek(ahead + 1) in RELATIONS

    def relation(self) -> int:
        if self.peek() not in RELATIONS:
            raise self.error("+, -, <=, >= or =")
        return RELATIONS[self.take()]

    def label(self) -> str | None:
        """The name before a colon. At the start of a line it may hold digits, signs, spaces or further colons."""
        line = self.lines[self._line_index()][1] if self.peek() != END and self.starts_line else ""
        if label_match := _ENTIRE_LABEL.match(line):
            name, colons = label_match[1], _TOKEN.findall(label_match[0])
        elif self.peek(1) == ":":
            name, colons = self.peek().removeprefix(VERBATIM), [":"]
        else:
            name, colon, _ = line.partition(":")
            if not colon or re.search(r"[<>=]|\s[+-]|[\[(][^\s\[\]()]*+$", name.strip()):
                return None
            colons = [":"]
        for _ in range(colons.count(":") + colons.count("::")):
            while self.peek() != END and self.take() not in (":", "::"):
                pass
        return "_".join(name.split())
