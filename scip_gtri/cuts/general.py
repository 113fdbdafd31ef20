"""General triangle and cycle inequalities in a model's own variables x and products Y.

The `tight` form is Padberg's four triangles in the box scaled to the unit cube. Each of the paper's
twelve is one of those plus a McCormick row times `l_a / (u_a - l_a)`, for one of its three
variables a. That weight must not be negative, so a variable that can be negative is first shifted
by its global lower bound.
"""

from typing import NamedTuple

import numpy as np

from scip_gtri.cuts.graph import Cycle, ProductGraph
from scip_gtri.problem.qcqp import Box
from scip_gtri.support.arrays import EPSILON, Floats, Mask

_MAX_OVERLAP = 2
"""At most this many triangles of one separation round may share a product."""
_MIN_WIDTH = 1e-5
"""A variable whose range is below this share of its size gets no cuts, as rounding swamps its scaled products."""
_MAX_SPREAD = 1e8
"""No two coefficients of a cut that goes to the LP solver differ by more than this factor."""
_MIN_VIOLATION = 1e-5
"""A cut, as scaled for the LP, must be violated by more than this, which is ten times the LP's tolerance."""


class Cut(NamedTuple):
    """`linear @ x[nodes] + products @ Y[edges] >= lhs`."""

    nodes: list[int]
    linear: list[float]
    edges: list[int]
    products: list[float]
    lhs: float


def usable(box: Box) -> Mask:
    """The variables that are bounded and not nearly fixed."""
    size = np.maximum(np.abs(box.lower), np.abs(box.upper))
    with np.errstate(invalid="ignore"):
        return box.finite & (box.upper - box.lower > np.maximum(_MIN_WIDTH * size, 1e-8))


def paper_offsets(box: Box, global_lower: Floats) -> Floats:
    """The weight of the McCormick row in the paper's form, for each variable as the pivot."""
    shift = np.minimum(np.where(np.isfinite(global_lower), global_lower, box.lower), 0.0)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(box.upper > box.lower, np.maximum(box.lower - shift, 0.0) / (box.upper - box.lower), 0.0)


def cycle_cut(cycle: Cycle, center: list[float], radius: list[float], offset: float = 0.0) -> Cut:
    """The inequality of a cycle in the box `center +- radius`; `offset` weighs the pivot's McCormick row."""
    nodes, size = cycle.nodes, len(cycle.nodes)
    on_edge, on_node, constant = [-sign for sign in cycle.signs], [0.0] * size, size - 2.0
    if offset:
        after, before = (cycle.pivot + 1) % 3, (cycle.pivot + 2) % 3
        on_node[after], on_node[before] = offset * on_edge[cycle.pivot], offset * on_edge[before]
        on_edge[after] *= 1 + offset
        constant += offset
    linear = [weight / radius[node] for weight, node in zip(on_node, nodes, strict=True)]
    constant -= sum(weight * center[node] for weight, node in zip(linear, nodes, strict=True))
    products, magnitude = [], size + 3 * offset * (1 + offset)
    for k, i in enumerate(nodes):
        j = nodes[(k + 1) % size]
        weight = on_edge[k] / (radius[i] * radius[j])
        products.append(weight)
        linear[k] -= weight * center[j]
        linear[(k + 1) % size] -= weight * center[i]
        constant += weight * center[i] * center[j]
        magnitude += 4 * abs(weight) * (abs(center[i]) + radius[i]) * (abs(center[j]) + radius[j])
    return Cut(nodes, linear, cycle.edges, products, -constant - 4 * size * EPSILON * magnitude)


def _for_lp(cut: Cut, box: Box, x: Floats, products: Floats) -> Cut | None:
    """The cut scaled for an LP solver, or None if it would be unsafe or too shallow there."""
    sizes = [abs(weight) for weight in cut.products]
    largest = max(*sizes, *map(abs, cut.linear))
    if largest > _MAX_SPREAD * min(sizes):
        return None
    nodes, linear, lhs = [], [], cut.lhs
    for node, weight in zip(cut.nodes, cut.linear, strict=True):
        if abs(weight) * _MAX_SPREAD < largest:  # SCIP would drop it without relaxing the side
            lhs -= max(weight * box.lower[node], weight * box.upper[node])
        else:
            nodes.append(node)
            linear.append(weight)
    violation = lhs - sum(weight * x[node] for node, weight in zip(nodes, linear, strict=True))
    violation -= sum(weight * products[edge] for edge, weight in zip(cut.edges, cut.products, strict=True))
    scale = 1.0 / max((largest * min(sizes)) ** 0.5, 1e-4 * largest)
    if violation * scale < _MIN_VIOLATION:  # in a tiny box the LP would not notice it
        scale *= 100
    if violation * scale <= _MIN_VIOLATION * max(1.0, 0.2 * abs(lhs * scale)):
        return None
    return Cut(nodes, [w * scale for w in linear], cut.edges, [w * scale for w in cut.products], float(lhs * scale))


def separate(
    graph: ProductGraph,
    box: Box,
    x: Floats,
    products: Floats,
    offsets: Floats | None,
    tolerance: float,
    limit: int,
    sources: np.ndarray | None,
) -> list[Cut]:
    """Up to `limit` cuts that the point violates. If triangles are scarce, also cycles through `sources`."""
    good = usable(box)
    lower, upper = np.where(good, box.lower, np.nan), np.where(good, box.upper, np.nan)
    center = 0.5 * (lower + upper)
    radius = np.maximum(upper - center, center - lower)
    i, j = graph.edges.T
    m = (products - center[i] * x[j] - center[j] * x[i] + center[i] * center[j]) / (radius[i] * radius[j])
    cycles = graph.violated_triangles((x - center) / radius, m, offsets, tolerance, limit, _MAX_OVERLAP)
    if sources is not None and len(cycles) < limit / 4:
        cycles += graph.violated_cycles(m, sources[good[sources]], tolerance, limit - len(cycles))
    centers, radii = center.tolist(), radius.tolist()
    cuts = (
        cycle_cut(
            cycle,
            centers,
            radii,
            0.0 if offsets is None or cycle.pivot < 0 else float(offsets[cycle.nodes[cycle.pivot]]),
        )
        for cycle in cycles
    )
    return [safe for cut in cuts if (safe := _for_lp(cut, box, x, products))]
