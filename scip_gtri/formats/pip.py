"""SCIP's PIP format: the LP format with polynomials, whose factors may stand side by side.

SCIP's own PIP reader skips unknown text as its LP reader does, and some malformed files kill it.
"""

import math

import numpy as np

from scip_gtri.formats.description import OBJECTIVE, Description
from scip_gtri.formats.lp import parse_lp
from scip_gtri.problem.qcqp import ONE


def parse_pip(text: str, gather: type[Description] = Description) -> Description:
    description = parse_lp(text, gather, polynomial=True)

    def add_auxiliary(name: str, lower: float, upper: float, cost: float) -> int:
        """Add the same auxiliary variable as SCIP's reader does, so that SCIP accepts our solution files."""
        description.helpers.add(name := description.unused_name(name))
        auxiliary = description.add_variable(name, lower, upper)
        description.add_term(OBJECTIVE, auxiliary, ONE, cost)
        return auxiliary

    in_objective, row = np.flatnonzero(np.array(description.owner) == OBJECTIVE), None
    if OBJECTIVE in description.monomials or (np.array(description.second)[in_objective] != ONE).any():
        row = description.add_row("nonlinobj", *((0.0, math.inf) if description.maximize else (-math.inf, 0.0)))
        np.asarray(description.owner)[in_objective] = row
        if OBJECTIVE in description.monomials:
            description.monomials[row] = description.monomials.pop(OBJECTIVE)
    if description.constants.get(OBJECTIVE):
        add_auxiliary("objconst", 1.0, 1.0, description.constants.pop(OBJECTIVE))
    if row is not None:
        description.add_term(row, add_auxiliary("nonlinobjvar", -math.inf, math.inf, 1.0), ONE, -1.0)
    return description
