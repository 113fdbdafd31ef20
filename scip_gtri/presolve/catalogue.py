"""Every presolver, by name. Each method lists those that it wants; variants of one idea share a name and a switch."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from scip_gtri.presolve import (
    big_m,
    bounds,
    dual_bounds,
    edges,
    epigraph,
    exclusions,
    fixed,
    graph,
    integrality,
    joining,
    level_set,
    linearised,
    plain_cones,
    row_products,
    scaling,
    semicontinuous,
    squares,
    substitution,
    supports,
    symmetry,
    two_values,
    wide,
    widening,
)
from scip_gtri.presolve.step import Presolver

EPIGRAPH = Presolver("epigraph", "eliminate a variable that only stands for the objective", epigraph.eliminate)
FIXED = Presolver("fixed", "replace fixed variables by their values", fixed.remove)
MISSING_BOUNDS = Presolver("bounds", "derive missing and far bounds by propagation", bounds.derive)
FAR_BOUNDS = replace(MISSING_BOUNDS, apply=bounds.tighten_far)
LP_BOUNDS = Presolver("lpbounds", "derive missing and far bounds by LP", bounds.derive_by_lp)
DUAL_BOUNDS = Presolver("dualbounds", "bound a variable where it gains nothing by growing", dual_bounds.strengthen)
DUAL_BOUNDS_OF_FACTORS = replace(DUAL_BOUNDS, apply=dual_bounds.strengthen_factors)
DUAL_BOUNDS_OF_FARTHEST = replace(DUAL_BOUNDS, apply=dual_bounds.strengthen_farthest)
LEVEL_SET = Presolver("levelset", "bound the variables of a convex objective by a first solution", level_set.confine)
BIG_M = Presolver("bigm", "lower a big-M to what its row can need", big_m.tighten)
BIG_M_FOR_SCIP = replace(BIG_M, apply=big_m.tighten_for_scip)
SCALING = Presolver("scaling", "scale and shift a model in extreme units", scaling.scale, rounds=1)
TWO_VALUES = Presolver("twovalues", "turn a variable with two values into a binary", two_values.to_binaries)
LINEARISED = Presolver("linearised", "restore products that were linearised by hand", linearised.restore_products)
SUBSTITUTION = Presolver("substitution", "substitute variables that equalities define", substitution.substitute)
SLACKS_FOR_SCIP = replace(SUBSTITUTION, apply=substitution.substitute_beside_huge_m)
INTEGRAL_OBJECTIVE = Presolver(
    "integrality", "round rows and objectives that take integral values", integrality.integral_objective
)
INTEGRAL_ROWS = replace(INTEGRAL_OBJECTIVE, apply=integrality.round_sides)
GRAPH = Presolver("graph", "remove vertices of a max-cut or QUBO graph", graph.reduce, rounds=1)
EDGES = Presolver("edges", "give each edge of such a graph a variable, for the method cycles", edges.add_variables)
SYMMETRY = Presolver("symmetry", "break the symmetry of a cut", symmetry.halve)
JOINING = Presolver("joining", "take linear variables into the moment matrix", joining.join)
SUPPORTS = Presolver("supports", "exclude concave pairs on a simplex", supports.exclude_concave_pairs)
CONFLICTS = Presolver("conflicts", "add x y = 0 for binaries in conflict", exclusions.conflicts)
SWITCHES = Presolver("switches", "add the products that switches force to zero", exclusions.switches)
ROW_PRODUCTS = Presolver("rowproducts", "multiply linear rows by variables, for the method rlt", row_products.multiply)
SEMICONTINUOUS = Presolver(
    "semicontinuous",
    "give semicontinuous variables of a convex model binaries",
    partial(semicontinuous.with_binaries, ()),
    rounds=1,
)
"""A method puts the model's own constraints in place of none."""
CONES = Presolver("cones", "give SCIP the cones that it would not recognise", plain_cones.rewrite, rounds=1)
SQUARES = Presolver("squares", "give SCIP a dense convex function as a sum of squares", squares.separate)
SPLITTING = Presolver("splitting", "give SCIP a function of very many variables in pieces", wide.split)
ROUNDED_DATA = Presolver("widening", "widen rows of which SCIP would lose points", widening.rounded_data)
COARSE_ROWS = replace(ROUNDED_DATA, apply=widening.coarse_rows)
TINY_TERMS = replace(ROUNDED_DATA, apply=widening.tiny_terms)

BOUNDS = MISSING_BOUNDS, FAR_BOUNDS, DUAL_BOUNDS, LP_BOUNDS
"""They give a relaxation the finite box that it needs."""

PRESOLVERS = {value.name: value.help for value in dict(globals()).values() if isinstance(value, Presolver)}


def switched_off(parameter: Callable[[str], Any]) -> frozenset[str]:
    return frozenset(name for name in PRESOLVERS if not parameter(f"presolving/gtri/{name}"))
