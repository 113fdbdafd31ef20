"""Which of SCIP's LP variables stands for which product."""

from typing import NamedTuple

from scip_gtri.scip.capi import Scip, pointers_at


class Product(NamedTuple):
    """`first * second` equals `scale * result`, all three being variables of SCIP."""

    first: int
    second: int
    result: int
    scale: float


def find_products(scip: Scip) -> list[Product]:
    """The products of two factors that have a variable of their own in SCIP's LP, at any depth."""
    lib = scip.lib
    product = lib.SCIPfindExprhdlr(scip.pointer, b"prod")
    found = []
    pending = [lib.SCIPgetExprNonlinear(constraint) for constraint in scip.active_constraints("nonlinear")]
    seen = set(pending)
    while pending:
        expression = pending.pop()
        children = scip.children(expression)
        if len(children) == 2 and lib.SCIPexprGetHdlr(expression) == product:
            variables = [lib.SCIPgetExprAuxVarNonlinear(part) for part in (*children, expression)]
            if all(variables) and (factor := lib.SCIPgetCoefExprProduct(expression)):
                found.append(Product(variables[0], variables[1], variables[2], 1.0 / factor))
        fresh = [child for child in children if child not in seen]
        seen.update(fresh)
        pending += fresh
    # Presolve turns a product of two binaries into an AND constraint.
    for constraint in scip.active_constraints("and"):
        if lib.SCIPgetNVarsAnd(scip.pointer, constraint) == 2:
            first, second = pointers_at(lib.SCIPgetVarsAnd(scip.pointer, constraint), 2)
            found.append(Product(first, second, lib.SCIPgetResultantAnd(scip.pointer, constraint), 1.0))
    return found
