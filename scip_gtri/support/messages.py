"""Users' text inside our messages."""

import difflib
import warnings
from collections.abc import Iterable

from scip_gtri.errors import InputWarning


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)


def printable(text: str) -> str:
    """Users' text with its control characters spelt out, so that it cannot steer a terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def quoted(text: str) -> str:
    return f"'{printable(text[:40])}{'...' if len(text) > 40 else ''}'"


def did_you_mean(word: str, options: Iterable[str]) -> str:
    nearest = difflib.get_close_matches(word, list(options), n=1, cutoff=0.5)
    return f"; did you mean {nearest[0]}?" if nearest else ""
