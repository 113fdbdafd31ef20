"""Array types, for annotations. The names are for the reader: NumPy's stubs get many element types wrong."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Mask = NDArray[Any]

EPSILON = float(np.finfo(np.float64).eps)
