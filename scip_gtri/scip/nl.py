"""Making sure that SCIP's reader of NL files gets the model that a file states, and all of it.

That reader does not miss a segment, takes any suffix for one of its own whose name merely begins alike,
lets a suffix switch a row off, and cuts the weights of an SOS to integers.
"""

import math
from collections.abc import Sequence

from scip_gtri.errors import InputError
from scip_gtri.scip.nl_segments import NlFile, Segment

_VARIABLES, _ROWS = 0, 1
"""What a suffix is on, in the last two bits of its kind."""
_HINTS = {
    _VARIABLES: ("initial", "removable"),
    _ROWS: ("initial", "separate", "propagate", "dynamic", "removable"),
}
"""The suffixes that SCIP knows, and that leave the model as it is."""


def _check_complete(file: NlFile, segments: Sequence[Segment]) -> None:
    def numbered(letter: str, count: int) -> int:
        return len({s.numbers[0] for s in segments if s.letter == letter and s.numbers[0] < count})

    def terms(letter: str) -> int:
        return sum(s.numbers[1] for s in segments if s.letter == letter)

    # SCIP's writer counts the variables of nonlinear rows among the terms, but lists neither them nor the columns.
    lists_all = not file.nonlinear_rows or numbered("J", file.nonlinear_rows) or any(s.letter in "kK" for s in segments)
    for what, declared, found in (
        ("nonlinear constraints", file.nonlinear_rows, numbered("C", file.nonlinear_rows)),
        ("logical constraints", file.logical_rows, numbered("L", file.logical_rows)),
        ("objectives", file.objectives, numbered("O", file.objectives)),
        ("constraints' sides", file.rows, file.rows * any(s.letter == "r" for s in segments)),
        ("constraints' linear terms", file.row_terms if lists_all else 0, terms("J")),
        ("objective's linear terms", file.objective_terms, terms("G")),
    ):
        if found < declared:
            raise InputError(f"not a valid NL file: it has {found} of its {declared} {what}, so it may be cut short")
    for segment in segments:
        if segment.letter == "C" and segment.numbers[0] >= file.nonlinear_rows and not file.is_zero(segment.body):
            raise InputError(
                f"constraint {segment.numbers[0]} is declared linear but has an expression, which is not supported"
            )


def _ordered_sets(file: NlFile, suffixes: Sequence[Segment]) -> bytes:
    """The SOS suffixes, rewritten with ranks for weights. A missing value is zero, and set 0 is no set."""
    values: dict[str, dict[int, float]] = {"sosno": {}, "ref": {}}
    for suffix in suffixes:
        if suffix.name in ("sos", "sosref"):
            raise InputError(
                f"the suffix <{suffix.name}>, with which AMPL states piecewise-linear terms, is not supported"
            )
        if suffix.name in values and suffix.numbers[0] & 3 == _VARIABLES:
            values[suffix.name] |= file.values_of(suffix)
    weights = {i: values["ref"].get(i, 0.0) for i, number in values["sosno"].items() if number}
    if any(map(math.isnan, weights.values())):
        raise InputError("a weight of an SOS is NaN")
    sets = {i: values["sosno"][i] for i in weights}
    ordered = [(number, weights[i]) for i, number in sets.items() if number < 0]
    if len(set(ordered)) < len(ordered):
        raise InputError("two variables of an SOS of type 2 have the same weight in the suffix ref, so it has no order")
    ranks = {weight: rank for rank, weight in enumerate(sorted(set(weights.values())), 1)}
    numbers = {n: rank if n > 0 else -rank for rank, n in enumerate(dict.fromkeys(sets.values()), 1)}
    members = file.variable_suffix("sosno", {i: numbers[number] for i, number in sets.items()})
    return members + file.variable_suffix("ref", {i: ranks[weight] for i, weight in weights.items()})


def prepared(content: bytes) -> bytes:
    """The same model, with no suffix that SCIP would misread."""
    try:
        segments = (file := NlFile(content)).segments()
        _check_complete(file, segments)
        sets = _ordered_sets(file, [segment for segment in segments if segment.letter == "S"])
    except InputError:
        raise
    except NlFile.errors:
        raise InputError("not a valid NL file: its header or one of its segments is damaged") from None
    kept = (s.whole for s in segments if s.letter != "S" or s.name in _HINTS.get(s.numbers[0] & 3, ()))
    return b"".join([file.header, sets, *kept])
