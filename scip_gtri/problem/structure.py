"""Questions about a problem's shape."""

from typing import NamedTuple

import numpy as np

from scip_gtri.problem.graphs import count_triangles, linked
from scip_gtri.problem.qcqp import ONE, Qcqp
from scip_gtri.support.arrays import Floats, Ints, Mask
from scip_gtri.support.tolerances import INTEGRAL_STEP, ROUNDED_DATA

LARGE_TERMS, _LARGE_ORDER = 20_000, 800
"""A problem is large from this many terms on, or with more variables in products than this."""
FEW_PRODUCTS = 20
"""With fewer products than this, SCIP's own LP does as well as anything of ours."""
DENSE_DEGREE = 3.8
"""A function is dense from this many products for each variable on."""
_DENSE_BINARIES = 0.75
"""Among binaries, this share of the usual products already makes a model dense."""
_DENSE_SHARE = 0.08
"""With a smaller share of all pairs, the matrix is mostly entries that a continuous model does not have."""
_FILLING_SHARE = 0.3
"""Short rows count together once their products number this share of the matrix's entries."""
VERY_DENSE = 2.6
"""From this density on, an LP is not even tried unless the SDP stalls."""
_MAX_FACTORISED = 3000


def _is_positive(left: Ints, right: Ints, coef: Floats, size: int) -> bool:
    """Whether these products add up to a convex function, but for rounding. A huge one must be plainly so."""
    square, noise = left == right, ROUNDED_DATA * np.abs(coef).max()
    diagonal = np.bincount(left[square], coef[square], size) + noise
    if (diagonal < 0).any() or (coef**2 > 4.1 * diagonal[left] * diagonal[right]).any():
        return False
    linked = np.zeros(size, bool)
    linked[left[~square]] = linked[right[~square]] = True
    if not 0 < (order := int(linked.sum())) <= _MAX_FACTORISED:
        return order == 0
    place, inside, matrix = np.cumsum(linked) - 1, linked[left], np.zeros((order, order))
    matrix[place[left[inside]], place[right[inside]]] = coef[inside]
    matrix = matrix + matrix.T
    try:
        np.linalg.cholesky(matrix + ROUNDED_DATA * np.linalg.norm(matrix) * np.eye(order))
    except np.linalg.LinAlgError:
        return False
    return True


def is_convex_function(problem: Qcqp, function: int) -> bool:
    """Whether a function with products curves the way that its sides, or minimising it, need."""
    left, right, coef = (part[problem.terms(function).right != ONE] for part in problem.terms(function))
    first = int(right.min())
    products, size = (left - first, right - first), int(left.max()) - first + 1
    needs = {1: function == 0 or problem.rhs[function] < np.inf, -1: problem.lhs[function] > -np.inf}
    return all(_is_positive(*products, sign * coef, size) for sign, needed in needs.items() if needed)


def is_convex(problem: Qcqp) -> bool:
    """Whether the problem is convex once integrality is dropped."""
    return all(is_convex_function(problem, function) for function in np.flatnonzero(~problem.is_linear).tolist())


def may_be_convex(problem: Qcqp) -> bool:
    """A quick test that most nonconvex problems fail: of the objective's 2-by-2 minors, and of the equalities."""
    left, right, coef = problem.terms(0)
    squares, mixed = (
        np.bincount(left[left == right], coef[left == right], problem.size),
        (left != right) & (right != ONE),
    )
    if (squares < 0).any() or (coef[mixed] ** 2 > 4.01 * squares[left[mixed]] * squares[right[mixed]]).any():
        return False
    # An equality can only name a convex function, which has squares, by a variable that appears linearly.
    count, equal = problem.function_count, ~problem.is_linear & (problem.lhs == problem.rhs)
    has_name = np.bincount(problem.owner, ~problem.quadratic[problem.left], count) > 0
    has_square = np.bincount(problem.owner, problem.left == problem.right, count) > 0
    return not (equal & ~(has_name & has_square)).any()


def has_convex_objective(problem: Qcqp) -> bool:
    """Whether it is curved, and convex."""
    left, right, coef = problem.terms(0)
    return bool((coef[left == right] > 0).any()) and is_convex(problem.select(np.zeros(problem.function_count, bool)))


class ZeroProducts(NamedTuple):
    """Rows (x - p)(y - q) = 0, each listed in both orders."""

    x: Ints
    p: Floats
    y: Ints
    q: Floats
    exact: Mask
    """Whether the row has no tolerance."""


def zero_products(problem: Qcqp) -> ZeroProducts:
    if not (short := (problem.lhs == problem.rhs) & (np.diff(problem.start) <= 3)).any():
        return ZeroProducts(*(np.empty(0, kind) for kind in (np.int64, float, np.int64, float, bool)))
    problem = problem.select(short)
    owner, count, curved = problem.owner, problem.function_count, problem.right != ONE
    single = (np.bincount(owner[curved], minlength=count) == 1) & (np.arange(count) > 0)
    terms = np.flatnonzero(curved & single[owner] & (problem.left != problem.right))
    row, x, y, coef = owner[terms], problem.left[terms], problem.right[terms], problem.coef[terms]
    first, second = np.full((2, count), -2)
    first[row], second[row] = x, y
    on_x, on_y = (
        np.bincount(owner, problem.coef * (~curved & (problem.left == factor[owner])), count)[row]
        for factor in (first, second)
    )
    p, q = -on_y / coef, -on_x / coef
    found = (np.diff(problem.start)[row] == 1 + (on_x != 0) + (on_y != 0)) & (problem.rhs[row] == -coef * p * q)
    x, p, y, q, exact = (part[found] for part in (x, p, y, q, problem.tolerance[row] == 0))
    return ZeroProducts(np.append(x, y), np.append(p, q), np.append(y, x), np.append(q, p), np.tile(exact, 2))


def optimal_at_an_end(problem: Qcqp) -> Mask:
    """The variables that no row holds and in which the objective is concave.

    Moving one of them to the better of its bounds costs nothing, so some optimum has them all there.
    """
    left, right, coef = problem.terms(0)
    convex = np.zeros(problem.size, bool)
    convex[left[(left == right) & (coef > 0)]] = True
    return problem.quadratic & ~convex & ~problem.in_rows


def objective_step(problem: Qcqp) -> float:
    """A number of which the objective, less its offset, is always a whole multiple; zero if none is known."""
    coef = np.abs(problem.terms(0).coef)
    if not len(coef) or not problem.integer[problem.in_objective].all():
        return 0.0
    reach = problem.magnitudes(np.where(problem.in_objective, problem.box.extent, 0.0))[0] / coef.min()
    for unit in (1.0, 2.0**-4, 1e-2, 1e-4 / 16, coef.min(), coef.min() / 2520):
        multiples = coef / unit
        whole = np.round(multiples)
        # What rounding leaves of each coefficient must stay far below a step over the whole box.
        error = np.abs(multiples - whole).max()
        if whole.min() >= 1 and whole.max() < 2**40 and (error == 0 or error * reach < 0.1 * INTEGRAL_STEP):
            return float(np.gcd.reduce(whole.astype(np.int64)) * unit)
    return 0.0


def components(problem: Qcqp) -> Ints:
    """A label for each variable, the same for those that a row or a product links."""
    in_row, curved = problem.owner > 0, problem.right != ONE
    first = np.concatenate([problem.left[in_row], problem.left[curved]])
    second = np.concatenate([problem.left[problem.start[problem.owner[in_row]]], problem.right[curved]])
    return linked(first, second, problem.size)


def order_of(problem: Qcqp) -> int:
    """The number of variables in its moment matrix."""
    return int(np.count_nonzero(problem.in_matrix & problem.box.free))


def density_of(problem: Qcqp) -> float:
    """That of the densest function, where 1 counts as dense."""
    mixed = (problem.right != ONE) & (problem.right != problem.left)
    products = np.bincount(problem.owner[mixed], minlength=1).max()
    order = int((problem.quadratic & problem.box.free).sum())
    if (in_all := len(problem.products) - len(zero_products(problem).x) // 2) >= _FILLING_SHARE * order**2:
        products = in_all
    if products < FEW_PRODUCTS or not order:
        return 0.0
    density = 2 * products / (DENSE_DEGREE * order)
    if problem.integer[problem.quadratic].all():
        return float(density / _DENSE_BINARIES)
    return float(density if density >= VERY_DENSE or 2 * products >= _DENSE_SHARE * order**2 else 0.0)


def is_sparse_and_mixed(problem: Qcqp) -> bool:
    """Whether it has continuous variables in rows, and few products for its size or else no square or triangle."""
    if not (~problem.integer & problem.box.free & problem.in_rows).any():
        return False
    if density_of(problem) < 1:
        return True
    is_small = len(problem.products) < LARGE_TERMS
    return is_small and not (problem.left == problem.right).any() and not count_triangles(problem.products, 1)


def is_large(problem: Qcqp) -> bool:
    """Whether SCIP may need seconds before it has any solution or bound."""
    return len(problem.coef) >= LARGE_TERMS or int(problem.quadratic.sum()) > _LARGE_ORDER
