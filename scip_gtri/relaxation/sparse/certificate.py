"""The certificate of `relaxation/certificate.py`, block by block.

What is left of the objective after subtracting the weighted rows is split into a matrix for each block and a
remainder. Each matrix is bounded as the dense one is, and the remainder by the ranges of the entries.
"""

import numpy as np

from scip_gtri.relaxation.certificate import least_by_eigenvalues
from scip_gtri.relaxation.sdp import Allowance
from scip_gtri.relaxation.sparse.lifting import Duals, Lifted
from scip_gtri.support.arrays import EPSILON


@np.errstate(all="ignore")
def certify(lifted: Lifted, duals: Duals, allowance: Allowance) -> float:
    """A lower bound on the objective over the node: infinity if it is proved empty."""
    sides = np.where(duals.rows > 0, lifted.lower, lifted.upper)
    weights, sides = np.where(np.isfinite(sides), [duals.rows, sides], 0.0)
    objective = lifted.objective * (not duals.is_ray)
    residual, sizes = objective - lifted.matrix.T @ weights, np.abs(objective) + abs(lifted.matrix).T @ np.abs(weights)
    bound, magnitude, additions = float(weights @ sides), float(np.abs(weights * sides).sum()), len(weights) + 8
    for entries, forms in zip(lifted.blocks, duals.forms, strict=True):
        if not np.abs(forms).sum() < 1e130:
            return -np.inf
        least = least_by_eigenvalues(forms)
        residual -= np.bincount(entries.ravel(), forms.ravel(), len(residual))
        bound, additions = bound + least.sum(), additions + 2 * len(forms)
        magnitude += np.abs(forms).sum() + np.abs(least).sum()
    error = (additions + len(residual)) * EPSILON * (magnitude + sizes.sum()) + np.abs(weights) @ lifted.rounding
    bound += residual[0] + np.minimum(residual, lifted.least * residual)[1:].sum() - error
    if not abs(bound) + (price := float(np.abs(weights) @ lifted.tolerance)) < 1e130:
        return -np.inf
    if duals.is_ray:
        return np.inf if bound > price else -np.inf
    bound += lifted.offset - lifted.rounding[0] - 2 * EPSILON * abs(lifted.offset)
    return float(bound - max(price - allowance.at(bound - price), 0.0))
