"""Cutting a function of very many variables into short pieces, each named by a new variable.

SCIP finds all eigenvalues of each quadratic function, in one step that no limit interrupts. A convex
function with mixed products is not split, since its pieces would not be convex. Exact.
"""

from dataclasses import replace

import numpy as np

from scip_gtri.presolve.step import Context, Step
from scip_gtri.problem.qcqp import ONE, Box, Qcqp, Terms
from scip_gtri.problem.structure import is_convex_function
from scip_gtri.support.arrays import Floats
from scip_gtri.support.tolerances import FEASTOL

_WIDE = 700
"""A function is split only if it has more than this many variables in products."""
_PIECE = 25
"""Each piece holds at most this many products."""
_MAX_PIECES = 20_000
"""A function that would need more pieces than this is not split."""


def split(problem: Qcqp, context: Context) -> Step | None:
    products = np.bincount(problem.owner[problem.right != ONE], minlength=1)
    for function in np.flatnonzero((2 * products > _WIDE) & (products <= _PIECE * _MAX_PIECES)).tolist():
        left, right, _ = problem.terms(function)
        curved = right != ONE
        wide = len(np.union1d(left[curved], right[curved])) > _WIDE
        if wide and ((left == right)[curved].all() or not is_convex_function(problem, function)):
            return _in_pieces(problem, function)
    return None


def _in_pieces(problem: Qcqp, function: int) -> Step:
    moved, size = (problem.owner == function) & (problem.right != ONE), problem.size
    left, right, coef = problem.left[moved], problem.right[moved], problem.coef[moved]
    piece = np.arange(len(coef)) // _PIECE
    new = size + np.arange(count := int(piece[-1]) + 1)
    none, endless = np.full(count, ONE), np.full(count, np.inf)
    box = Box(np.append(problem.box.lower, -endless), np.append(problem.box.upper, endless))
    wider = replace(problem, box=box, integer=np.append(problem.integer, np.zeros(count, bool))).with_terms(
        np.append(problem.owner[~moved], np.full(count, function)),
        np.append(problem.left[~moved], new),
        np.append(problem.right[~moved], none),
        np.append(problem.coef[~moved], np.ones(count)),
    )
    ties = Terms(np.append(left, new), np.append(right, none), np.append(coef, -np.ones(count)))
    lhs = np.zeros(count) if np.isfinite(problem.lhs[function]) else -endless
    rhs = np.zeros(count) if function == 0 or np.isfinite(problem.rhs[function]) else endless

    def forward(x: Floats) -> Floats:
        return np.append(x, np.bincount(piece, coef * x[left] * x[right]))

    tied = wider.with_rows(np.append(piece, np.arange(count)), ties, lhs, rhs, FEASTOL)
    return Step(tied, "a very long function is cut into pieces", lambda x: x[:size], forward, moves=True)
