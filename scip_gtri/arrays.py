"""Arrays. The names of the types are for the reader: NumPy's stubs get many element types wrong."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Mask = NDArray[Any]

EPSILON = float(np.finfo(np.float64).eps)


def sorted_set(keys: Ints) -> Ints:
    """As `np.unique`, but several times faster on the sorted runs in which terms come."""
    keys = np.sort(keys, kind="stable")
    return keys[np.diff(keys, prepend=-1) != 0]
