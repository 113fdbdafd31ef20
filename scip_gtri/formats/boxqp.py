"""The `.in` files of the BoxQP collection: n, then c, then Q, for maximising x'Qx/2 + c'x over [0, 1]^n."""

import numpy as np

from scip_gtri.errors import InputError
from scip_gtri.formats.description import OBJECTIVE, Description
from scip_gtri.formats.text import numbered_lines, parse_number
from scip_gtri.problem.qcqp import ONE


def parse_boxqp(text: str, gather: type[Description] = Description) -> Description:
    numbers = (parse_number(word, number) for number, line in numbered_lines(text) for word in line.split())
    declared = next(numbers, 0.0)
    if declared < 1 or not declared.is_integer():
        raise InputError("it holds no model: a BoxQP file starts with the number of variables")
    size, values = int(declared), np.fromiter(numbers, float)
    if len(values) != size + size * size:
        raise InputError(f"a BoxQP file with {declared:g} variables holds n + n * n more numbers, not {len(values)}")
    description, entries = gather(), np.flatnonzero(values[size:])
    description.maximize = True
    description.add_variables([f"x{i + 1}" for i in range(size)], 0.0, 1.0)
    description.add_terms(OBJECTIVE, np.arange(size), ONE, values[:size])
    description.add_halves(OBJECTIVE, entries // size, entries % size, values[size + entries])
    return description
