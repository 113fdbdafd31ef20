"""Every tolerance that a verdict rests on, with its reason.

Two rules hold for all of them. A number is only ever judged small beside the terms that it was computed from,
never beside a bound or a coefficient elsewhere in the model. And what a step rounds away, it adds to the
tolerance of the row, or for the objective subtracts from the bound. Thresholds that only steer the search
stand beside the code that they steer.
"""

from scip_gtri.support.arrays import EPSILON

# What users are promised

FEASTOL = 1e-6
"""By how much a solution may miss a bound, a whole value or a row. It is SCIP's default, so that both agree."""
DEFAULT_GAP = 1e-4
"""The relative gap that counts as optimal."""
ABSOLUTE_GAP = 1e-6
"""The difference that counts as optimal, in the user's units. No relative gap closes around an optimum of zero."""
SMALL_ROW = 0.1
"""A row that varies by less than this over the box gets a tolerance in proportion, so that units do not matter."""
SHARE_OF_A_STEP = 1e-4
"""A row on integers may be missed by at most this share of its smallest coefficient, however large its side."""
SLACK_SHARE = 1e-3
"""This much of a row's tolerance is always inside its sides, so that no row is without an interior by rounding."""

CLEAN = 1e-9
"""The last solution is polished until it misses no row by more than this, where it can be."""
ACTIVE = 1e-5
"""A point meets a bound or a row if a step of this share of its variables' sizes would take it there."""
STATIONARY = 1e-4
"""Multipliers may leave this share of the terms of a variable's slope unaccounted for."""

# What SCIP cannot tell apart, in whatever units it is given

SCIP_EPSILON = 1e-9
"""SCIP takes smaller coefficients for zero, and values this close for equal."""
SCIP_DUAL_FEASTOL = 1e-7
"""SCIP's LP solver takes smaller reduced costs for zero."""
SCIP_HUGE = 1e15
"""From here on, SCIP leaves terms out of the activities of rows."""
SCIP_NARROWEST = 1e-4
"""The square of a narrower range is lost in SCIP's tolerances."""
PRECISE_FEASTOL = 1e-8
"""SCIP's tolerances when a search is repeated. It stays clear of `SCIP_EPSILON`, where SCIP's LP fails."""

# Rounding

CANCELLATION = 64 * EPSILON
"""A sum that is this small beside its own terms may be zero, as 0.1 + 0.2 - 0.3 is meant to be."""
PADDING = 1e-12
"""Added to a derived bound, relative to the terms that were summed for it; above the error of 4,000 additions."""
SAFETY = 1e-9
"""The share by which a short chain of products and roots is moved to the safe side; far above its rounding."""
PROOF_MARGIN = 1e-10
"""Taken off a bound that is to be proved, relative to its matrix, since a checker finds its own factor."""
CEILING_MARGIN = 1e-6
"""A node is empty only if its bound passes the objective's largest value by this share."""
LP_PADDING = 1e-5
"""Added to a bound from an LP solver, relative to its size, so that the multipliers can prove it strictly."""
NEGLIGIBLE = 0.1 * ABSOLUTE_GAP
"""What a reformulation may cost the bound without keeping the gap from closing."""
ROUNDED_DATA = 1e-8
"""Data rounded to eight digits leave a convex function eigenvalues this far below zero, beside its largest.

It only decides how a function is treated. Those eigenvalues are kept.
"""
INTEGRAL_STEP = 1e-6
"""A bound must pass a multiple of the objective's step by this share of a step, before it is rounded to the next."""
ROOT_OF_FEASTOL = 2e-3
"""How far a point that needs the tolerance can be from an exact one: x^2 <= 0 lets x be off by the root."""
SLIVER = 1e-5
"""A range that only a row's tolerance keeps open is closed, if it has shrunk to this share. No exact point is lost."""
WATCHED = 1e-7
"""A watched optimum comes from another solver, so a step must lose it by more than this share."""
NEARLY_CONVEX = 1e-4
"""A matrix with unit diagonal and no eigenvalue further below zero goes to a convex solver. The bound pays for them."""
SINGULAR = 1e-12
"""A slope or an eigenvalue this small beside its own terms is what rounding leaves of zero."""

# What a convex bound rests on, where a variable has neither a near bound nor curvature

DUAL_RESIDUAL = 1e-8
"""A slope of the Lagrangian towards a missing bound is negligible at this share of the terms that add up to it."""
DUAL_NOISE = 1e-3
"""So is one at this share of the objective's smallest slope, if it is that small beside the largest terms too."""
REACH = 100.0
"""Such a slope is paid for over this multiple of the variable's value, or of 1 if that is more."""

# Size

FAR = 1e5
"""A range this wide may stand for no bound at all, so no scale is taken from it without other evidence."""
