"""The convex QP (P*), written out in the problem's own variables and one variable for each product."""

from itertools import combinations

import numpy as np

from scip_gtri.cuts import triangles
from scip_gtri.cuts.general import cycle_cut
from scip_gtri.cuts.graph import Cycle
from scip_gtri.problem.qcqp import ONE, Box, Qcqp, Row, Terms
from scip_gtri.relaxation.paper.qcr import Convexification
from scip_gtri.relaxation.sdp import Frame, packing
from scip_gtri.support.arrays import Floats, Ints


def every_triangle(order: int) -> Ints:
    signs = ((1.0, 1.0), (1.0, -1.0), (-1.0, 1.0), (-1.0, -1.0))
    return np.array(
        [triangles.encode(i, j, k, p, q) for i, j, k in combinations(range(1, order), 3) for p, q in signs], np.int64
    )


class _Lifting:
    """Product Y_ij of the block's variables i and j is the new variable `product[i, j]`."""

    def __init__(self, problem: Qcqp, frame: Frame) -> None:
        self.problem, self.frame, self.block = problem, frame, frame.block
        self.product = problem.size + packing(len(frame.block)).position
        self.place = np.full(problem.size + 1, -1)
        self.place[frame.block] = np.arange(len(frame.block))

    def linearised(self, terms: Terms) -> tuple[Ints, Floats]:
        i, j = self.place[terms.left], self.place[terms.right]
        fixed = np.append(self.frame.center, 1.0)
        if not len(self.block):
            return terms.left, terms.coef * fixed[terms.right]
        # A factor outside the block is the constant 1 or a fixed variable.
        variable = np.where(j < 0, terms.left, np.where(i < 0, terms.right, self.product[i, j]))
        return variable, terms.coef * np.where(j < 0, fixed[terms.right], np.where(i < 0, fixed[terms.left], 1.0))

    def mccormick(self) -> list[Row]:
        lower, upper = (side[self.block].tolist() for side in self.problem.box)
        rows = []
        for i in range(len(self.block)):
            for j in range(i + 1):
                # (x_i - a)(x_j - b) keeps its sign over the box.
                corners = [
                    (lower[i], lower[j], 1),
                    (upper[i], upper[j], 1),
                    (lower[i], upper[j], -1),
                    (upper[i], lower[j], -1),
                ]
                binary = i == j and self.problem.integer[self.block[i]] and upper[i] - lower[i] == 1
                for a, b, sign in corners[: 3 if i == j else 4]:
                    terms = _linear([self.product[i, j], self.block[i], self.block[j]], [1.0, -b, -a])
                    rows.append(Row(terms, -a * b if sign > 0 or binary else -np.inf, -a * b if sign < 0 else np.inf))
        return rows

    def triangles(self, codes: Ints, offsets: Floats | None) -> list[Row]:
        center, radius = self.frame.center[self.block].tolist(), self.frame.radius[self.block].tolist()
        rows = []
        for code in codes.tolist():
            *entries, p, q = triangles.decode(code)
            nodes = [int(entry) - 1 for entry in entries]
            edges = [self.product[nodes[k], nodes[(k + 1) % 3]] for k in range(3)]
            # Versions with the same weight of zero are one row.
            weights = [0.0] if offsets is None else [float(offsets[self.block[node]]) for node in nodes]
            for pivot in (k for k, weight in enumerate(weights) if weight or weights.index(0.0) == k):
                cut = cycle_cut(Cycle(nodes, edges, [-p, -p * q, -q], pivot), center, radius, weights[pivot])
                scale = 1 / max(map(abs, cut.products))
                terms = _linear([*self.block[nodes], *edges], scale * np.array(cut.linear + cut.products))
                rows.append(Row(terms, scale * cut.lhs, np.inf))
        return rows


def _linear(variables: Ints | list[int], coefficients: Floats | list[float]) -> Terms:
    return Terms.of(variables, np.full(len(variables), ONE), coefficients)


def convex_qp(
    problem: Qcqp, frame: Frame, convexification: Convexification, codes: Ints, offsets: Floats | None
) -> Qcqp:
    """Minimise x'Sx + c'x + <Q0 - S, Y> over the linearised rows, McCormick's rows and the triangles `codes`.

    The products follow the problem's variables, in the order of a packed lower triangle.
    """
    lifting, matrix, block = _Lifting(problem, frame), convexification.matrix.ravel(), frame.block
    variables, costs = lifting.linearised(problem.terms(0))
    first = np.concatenate([variables, lifting.product.ravel(), np.repeat(block, len(block))])
    second = np.concatenate([np.full(len(variables) + len(matrix), ONE), np.tile(block, len(block))])
    objective = Terms.of(first, second, np.concatenate([costs, -matrix, matrix]))
    rows = [
        Row(_linear(*lifting.linearised(problem.terms(r))), problem.lhs[r], problem.rhs[r])
        for r in range(1, problem.function_count)
    ]
    tables = packing(len(block))
    corners = np.array([a[block][tables.row] * b[block][tables.column] for a in problem.box for b in problem.box])
    box = Box(np.append(problem.box.lower, corners.min(axis=0)), np.append(problem.box.upper, corners.max(axis=0)))
    return Qcqp.build(
        objective, rows + lifting.mccormick() + lifting.triangles(codes, offsets), box, None, problem.offset
    )
