"""The constraints beyond rows that LP and MPS files share, as rows where rows can say it and as cases where not."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from scip_gtri.formats.description import OBJECTIVE, Description, Expression
from scip_gtri.formats.text import LineError
from scip_gtri.problem.constraints import Cases, Norm, OrderedSet
from scip_gtri.problem.qcqp import INFINITY, ONE, Row, Terms
from scip_gtri.support.messages import quoted
from scip_gtri.support.tolerances import FEASTOL

FUNCTIONS = ("ABS", "MIN", "MAX", "AND", "OR", "NORM", "PWL")
MAX_PARTIAL_INTEGER = 1000
"""A partial integer may have at most this many values below its limit, since each becomes a case."""
LEAST_NONZERO = 1e-3
"""A 0-norm counts a continuous variable as nonzero from this size on, as in Gurobi."""

Point = tuple[float, float]
_Linear = Sequence[tuple[int, float]]
"""Variables with their coefficients."""


@dataclass
class Function:
    """`result = kind(operands)`, one of Gurobi's general constraints."""

    name: str
    line: int
    kind: str
    result: int
    operands: list[int] = field(default_factory=list)
    constants: list[float] = field(default_factory=list)
    order: float = 0.0
    """The order p of a p-norm."""
    points: list[Point] = field(default_factory=list)
    slopes: tuple[float, float] | None = None
    """The slopes before and after the points. Unless they are given, the first and the last piece go on."""

    def error(self, message: str) -> LineError:
        return LineError(self.line, f"{self.kind} constraint {quoted(self.name)} {message}")


def unsupported_function(line: int, word: str) -> LineError:
    return LineError(line, f"the general constraint {quoted(word)} is not supported; {', '.join(FUNCTIONS)} are")


def _row(terms: _Linear, lhs: float, rhs: float) -> Row:
    variables, coef = zip(*terms, strict=True)
    return Row(Terms.of(variables, [ONE] * len(coef), coef), lhs, rhs)


def _add_row(description: Description, name: str, terms: _Linear, lhs: float, rhs: float) -> None:
    row = description.add_row(name, lhs, rhs)
    for variable, coef in terms:
        description.add_term(row, variable, ONE, coef)


def _add_maximum(description: Description, function: Function, sign: float, operands: _Linear) -> None:
    """`sign * result` is the largest of the signed operands and the constants."""
    result, name = (function.result, sign), function.name
    excesses = [([result, (variable, -coef)], 0.0) for variable, coef in operands]
    excesses += [([result], sign * constant) for constant in function.constants if sign * constant > -INFINITY]
    if not excesses or any(side >= INFINITY for _, side in excesses):
        raise function.error("has no finite value")
    for number, (terms, side) in enumerate(excesses, 1):
        _add_row(description, f"{name}_{number}", terms, side, math.inf)
    tops = [description.upper[variable] if coef > 0 else -description.lower[variable] for variable, coef in operands]
    tops = [
        max(top, 0.0) if i in description.semicontinuous else top for top, (i, _) in zip(tops, operands, strict=True)
    ]
    if (top := max(tops + [sign * constant for constant in function.constants])) < INFINITY:
        _add_row(description, f"{name}_limit", [result], -math.inf, top)
    description.others.append(Cases(name, [[_row(terms, -math.inf, side)] for terms, side in excesses]))


def _add_logic(description: Description, function: Function) -> None:
    result, operands, name = function.result, function.operands, function.name
    description.make_binary([result, *operands])
    sign = 1.0 if function.kind == "OR" else -1.0
    for number, operand in enumerate(operands, 1):
        _add_row(description, f"{name}_{number}", [(result, sign), (operand, -sign)], 0.0, math.inf)
    total = [(result, sign), *((operand, -sign) for operand in operands)]
    _add_row(description, name, total, -math.inf, 0.0 if function.kind == "OR" else len(operands) - 1.0)


def _add_count(description: Description, function: Function) -> None:
    """The 0-norm: so many operands are away from zero, and the others are zero."""
    result, operands, name = function.result, function.operands, function.name
    steps = [1.0 if i in description.integers else LEAST_NONZERO for i in operands]
    if min(steps) < 1:
        doubt = f"counts a continuous variable, which is therefore 0 or at least {LEAST_NONZERO:g} in size"
        description.doubts.add(function.line, f"the 0-norm {quoted(name)}", doubt)
    zero = [[_row([(i, 1.0)], 0.0, 0.0)] for i in operands]
    away = [
        [_row([(i, sign)], step, math.inf)] for i, step in zip(operands, steps, strict=True) for sign in (1.0, -1.0)
    ]
    description.others.append(Cases(f"{name}_zero", zero, len(operands), (result, -1.0)))
    description.others.append(Cases(f"{name}_nonzero", away, 0, (result, 1.0)))


def _add_norm(description: Description, function: Function) -> None:
    result, operands, name = function.result, function.operands, function.name
    if function.order >= INFINITY:
        _add_maximum(description, function, 1.0, [(i, sign) for i in operands for sign in (1.0, -1.0)])
    elif function.order == 0:
        _add_count(description, function)
    elif function.order in (1, 2):
        description.others.append(Norm(name, result, operands, int(function.order)))
    else:
        raise function.error("needs the order 0, 1, 2 or Inf")


def _slope(start: Point, end: Point) -> float:
    return (end[1] - start[1]) / (end[0] - start[0])


def _lower_hull(points: list[Point]) -> list[Point]:
    hull: list[Point] = []
    for point in sorted(points):
        if hull and hull[-1][0] == point[0]:
            continue
        while len(hull) > 1 and _slope(hull[-2], hull[-1]) >= _slope(hull[-1], point):
            hull.pop()
        hull.append(point)
    return hull


def _outer_slopes(description: Description, function: Function) -> tuple[float | None, float | None]:
    """The slopes before and after the points; None where the variable cannot go there."""
    points, x = function.points, function.operands[0]
    lower, upper = description.lower[x], description.upper[x]
    if x in description.semicontinuous:
        lower, upper = min(lower, 0.0), max(upper, 0.0)
    slopes: list[float | None] = []
    for side, (piece, beyond) in enumerate([(points[:2], lower < points[0][0]), (points[-2:], upper > points[-1][0])]):
        if beyond and function.slopes is None and piece[0][0] == piece[-1][0]:
            raise function.error("ends in a jump or has one point, so it cannot be extended to the variable's bounds")
        slopes.append(None if not beyond else function.slopes[side] if function.slopes else _slope(*piece))
    return slopes[0], slopes[1]


def _add_piecewise(description: Description, function: Function) -> None:
    points, x, y = function.points, function.operands[0], function.result
    if not points or any(start[0] > end[0] for start, end in itertools.pairwise(points)):
        raise function.error("needs points, in the order of their x")
    before, after = _outer_slopes(description, function)

    def line(point: Point, slope: float) -> tuple[_Linear, float]:
        height = point[1] - slope * point[0]
        if not all(abs(value) < INFINITY for value in (*point, slope, height)):
            raise function.error(f"has a point or a slope of {INFINITY:g} or more")
        return [(y, 1.0), (x, -slope)], height

    def piece(point: Point, slope: float, start: float, end: float) -> list[Row]:
        terms, height = line(point, slope)
        return [_row([(x, 1.0)], start, end), _row(terms, height, height)]

    cases = [piece(points[0], before, -math.inf, points[0][0])] if before is not None else []
    for start, end in itertools.pairwise(points if len(points) > 1 else points * 2):
        if start[0] < end[0]:
            cases.append(piece(start, _slope(start, end), start[0], end[0]))
        else:  # a jump: any height on the way
            low, high = sorted(line(point, 0.0)[1] for point in (start, end))
            cases.append([_row([(x, 1.0)], start[0], start[0]), _row([(y, 1.0)], low, high)])
    cases += [piece(points[-1], after, points[-1][0], math.inf)] if after is not None else []
    description.others.append(Cases(function.name, cases))

    # Cases alone give a relaxation nothing, so the edges of the graph's convex hull are added as rows.
    for sign, place in ((1.0, "below"), (-1.0, "above")):
        hull = _lower_hull([(across, sign * up) for across, up in points])
        for number, (start, end) in enumerate(itertools.pairwise(hull), 1):
            slope = _slope(start, end)
            if (before is None or sign * before <= slope) and (after is None or slope <= sign * after):
                terms, height = line((start[0], sign * start[1]), sign * slope)
                sides = (height, math.inf) if sign > 0 else (-math.inf, height)
                _add_row(description, f"{function.name}_{place}_{number}", terms, *sides)


def _add_function(description: Description, function: Function) -> None:
    kind, operands = function.kind, function.operands
    if kind in ("MIN", "MAX"):
        sign = 1.0 if kind == "MAX" else -1.0
        _add_maximum(description, function, sign, [(operand, sign) for operand in operands])
    elif function.constants or not operands or (kind in ("ABS", "PWL") and len(operands) > 1):
        raise function.error(f"takes {'one variable' if kind in ('ABS', 'PWL') else 'variables'} and no constant")
    elif kind == "ABS":
        _add_maximum(description, function, 1.0, [(operands[0], 1.0), (operands[0], -1.0)])
    else:
        {"AND": _add_logic, "OR": _add_logic, "NORM": _add_norm, "PWL": _add_piecewise}[kind](description, function)


def cost_name(variable: str) -> str:
    """What Gurobi's LP files call a variable's piecewise-linear cost."""
    return f"__pwl({variable})"


def piecewise_cost(description: Description, variable: int, line: int) -> Function:
    """Put a new variable in place of another's linear cost. The caller fills in the points that define it."""
    name = cost_name(description.names[variable])
    cost = description.index[name] if name in description.index else description.add_variable(name)
    description.lower[cost] = -math.inf
    description.piecewise_costs[variable] = cost
    return Function(name, line, "PWL", cost, [variable])


def add_functions(description: Description, functions: list[Function]) -> None:
    """Add the functions' rows and cases to the description. The variables' bounds must be final."""
    if costs := description.piecewise_costs:
        owner, first, second = (np.array(part) for part in (description.owner, description.first, description.second))
        replaced = (owner == OBJECTIVE) & (second == ONE) & np.isin(first, [*costs, *costs.values()])
        np.asarray(description.coef)[replaced] = 0.0
        description.add_terms(OBJECTIVE, list(costs.values()), ONE, 1.0)
    for function in functions:
        _add_function(description, function)


def add_ordered_set(description: Description, group: OrderedSet, line: int) -> None:
    if len(set(group.variables)) < len(group.variables):
        raise LineError(line, f"the ordered set {quoted(group.name)} lists a variable twice")
    if not all(abs(weight) < INFINITY for weight in group.weights):
        raise LineError(line, f"the ordered set {quoted(group.name)} has an infinite weight")
    if group.kind == 2 and len(set(group.weights)) < len(group.weights):
        doubt = "has equal weights, which leave its order open; the order in the file is used"
        description.doubts.add(line, f"the ordered set {quoted(group.name)}", doubt)
        ranks = np.argsort(np.argsort(group.weights, kind="stable")).astype(float)
        group = OrderedSet(group.name, group.kind, group.variables, ranks.tolist())
    if group.variables:
        description.others.append(group)


def add_partial_integer(description: Description, variable: int, limit: float, line: int) -> None:
    """Xpress's kind of variable that is integral below `limit`, and continuous from there on."""
    name, lower = description.names[variable], description.lower[variable]
    if not (abs(limit) < INFINITY and abs(lower) < INFINITY and limit - lower <= MAX_PARTIAL_INTEGER):
        raise LineError(
            line, f"the partial integer {quoted(name)} may have at most {MAX_PARTIAL_INTEGER} values below its limit"
        )
    ranges = [(float(value), float(value)) for value in range(math.ceil(lower - FEASTOL), math.ceil(limit))]
    cases = [[_row([(variable, 1.0)], *sides)] for sides in (*ranges, (limit, math.inf))]
    description.others.append(Cases(f"{name}_partial_integer", cases))


def add_cone(description: Description, name: str, heads: list[int], rest: list[int]) -> None:
    """MOSEK's quadratic cone has one head, and its rotated one two."""
    squares = Expression([*rest, heads[0]], [*rest, heads[-1]], [*[1.0] * len(rest), -float(len(heads))])
    description.add_row(name, -math.inf, 0.0, squares)
    for head in heads:
        description.lower[head] = max(description.lower[head], 0.0)
