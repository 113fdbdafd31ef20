"""The fields of a step, taken only if they are of the kind that the format states. Nothing is converted silently."""

import math
from typing import Any

import numpy as np

from scip_gtri.problem.qcqp import Box
from scip_gtri.support.arrays import Floats, Ints, Mask

Step = dict[str, Any]

_MAX_NODE = 2**63


class FlawError(Exception):
    """The proof does not hold."""


def require(condition: Any, flaw: str) -> None:
    if not np.all(condition):
        raise FlawError(flaw)


def _expect(condition: bool, kind: str) -> None:
    if not condition:
        raise FlawError(f"the step is malformed: expected {kind}")


def _are(values: Any, *kinds: type) -> bool:
    """By their exact types, since Python takes `true` for 1 and NumPy takes "1" for it."""
    return type(values) is list and set(map(type, values)) <= set(kinds)


def flag(value: Any) -> bool:
    _expect(type(value) is bool, "true or false")
    return bool(value)


def record(value: Any) -> Step:
    _expect(type(value) is dict, "an object")
    return value


def objects(values: Any) -> list[Step]:
    _expect(_are(values, dict), "a list of objects")
    return values


def numbers(values: Any, count: int) -> Floats:
    """Each is the nearest double from here on, in every use of it."""
    _expect(_are(values, int, float), "numbers")
    _expect(len(values) == count, f"{count} numbers in a list that has {len(values)}")
    try:
        array = np.array(values, float)
    except OverflowError:
        array = np.array([math.inf])
    require(np.isfinite(array), "a number is beyond the range of doubles")
    return array


def number(value: Any) -> float:
    return float(numbers([value], 1)[0])


def indices(values: Any, least: int, end: int) -> Ints:
    _expect(_are(values, int), "whole numbers")
    inside = not values or (least <= min(values) and max(values) < end)
    require(inside, "a variable or a row is named that the model lacks")
    return np.array(values, np.int64)


def index(value: Any, least: int, end: int) -> int:
    return int(indices([value], least, end)[0])


def nodes(values: Any, count: int) -> list[int]:
    fitting = _are(values, int) and len(values) == count and all(abs(value) < _MAX_NODE for value in values)
    _expect(fitting, "a node's number" if count == 1 else f"the numbers of {count} nodes")
    return values


def vector(sparse: Any, size: int) -> Floats:
    places = indices(record(sparse)["at"], 0, size)
    require(len(set(sparse["at"])) == len(places), "a vector names a place twice")
    dense = np.zeros(size)
    dense[places] = numbers(sparse["values"], len(places))
    return dense


def pins(sparse: Any, size: int) -> Floats:
    sides = vector(sparse, size)
    require((sides == 0) | (np.abs(sides) == 1), "a pin must be -1 or 1")
    return sides


def _ends(values: Any, size: int, infinity: float) -> Floats:
    _expect(type(values) is list, "a box")
    finite = numbers([0 if end is None else end for end in values], size)
    return np.where([end is None for end in values], infinity, finite)


def box(step: Step, integer: Mask) -> Box:
    lower, upper = _ends(step["lower"], len(integer), -math.inf), _ends(step["upper"], len(integer), math.inf)
    require(lower <= upper, "that is not a box")
    require(~integer | ((np.floor(lower) == lower) & (np.floor(upper) == upper)), "bounds must be whole")
    return Box(lower, upper)
