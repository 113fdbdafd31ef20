"""Arrays. The names of the types are for the reader: NumPy's stubs get many element types wrong."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Mask = NDArray[Any]

EPSILON = float(np.finfo(np.float64).eps)


def exact_products(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """The rounded products, and what rounding took from each (Dekker's method)."""

    def halves(x: Floats) -> tuple[Floats, Floats]:
        high = (scaled := (2.0**27 + 1) * x) - (scaled - x)
        return high, x - high

    (a_high, a_low), (b_high, b_low), product = halves(a), halves(b), a * b
    return product, (a_high * b_high - product) + a_high * b_low + a_low * b_high + a_low * b_low


def sorted_set(keys: Ints) -> Ints:
    """As `np.unique`, but several times faster on the sorted runs in which terms come."""
    keys = np.sort(keys, kind="stable")
    return keys[np.diff(keys, prepend=-1) != 0]
