"""SCIP's PIP format: the LP format with polynomials, whose factors may stand side by side.

SCIP's own PIP reader skips unknown text as its LP reader does, and some malformed files kill it.
"""

import math

from scip_gtri.formats.description import Constraint, Description, Expression, Variable
from scip_gtri.formats.lp import parse_lp
from scip_gtri.problem.qcqp import ONE


def parse_pip(text: str) -> Description:
    description = parse_lp(text, polynomial=True)
    objective, description.objective = description.objective, Expression()

    def add_helper(name: str, lower: float, upper: float, cost: float) -> int:
        """The same helpers as SCIP's reader makes, so that SCIP accepts our solution files."""
        description.variables.append(Variable(description.unused_name(name), lower, upper, helper=True))
        description.objective.add(len(description.variables) - 1, ONE, cost)
        return len(description.variables) - 1

    if objective.constant:
        add_helper("objconst", 1.0, 1.0, objective.constant)
        objective.constant = 0.0
    if objective.monomials or any(second != ONE for second in objective.second):
        objective.add(add_helper("nonlinobjvar", -math.inf, math.inf, 1.0), ONE, -1.0)
        sides = (0.0, math.inf) if description.maximize else (-math.inf, 0.0)
        description.constraints.insert(0, Constraint("nonlinobj", objective, *sides))
    else:
        for variable, coef in zip(objective.first, objective.coef, strict=True):
            description.objective.add(variable, ONE, coef)
    return description
