"""Solving a problem that is given as arrays."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from scip_gtri.errors import InputError
from scip_gtri.formats.description import OBJECTIVE
from scip_gtri.modelling.builder import Builder
from scip_gtri.problem.qcqp import ONE
from scip_gtri.result import Prices, Result
from scip_gtri.support.arrays import Floats, Ints, Mask


class _Entries(NamedTuple):
    shape: tuple[int, ...]
    row: Ints
    column: Ints
    value: Floats


def _is_sparse(value: object) -> bool:
    return hasattr(value, "tocoo")  # asking SciPy would import it


def _numbers(name: str, value: Any, finite: bool = True) -> Floats:
    try:
        array = np.asarray(value.toarray() if _is_sparse(value) else value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, with rows of equal length") from None
    if array.dtype.kind not in "biuf":
        found = {"c": "complex numbers", "U": "text", "S": "text"}.get(array.dtype.kind, "other objects")
        raise InputError(f"{name} must hold real numbers, not {found}")
    array = array.astype(float, copy=False)
    if np.isnan(array).any():
        raise InputError(f"{name} holds NaN")
    if finite and np.isinf(array).any():
        raise InputError(f"{name} holds an infinite value")
    return array


def _vector(name: str, value: Any, length: int, finite: bool = True) -> Floats:
    """One number stands for all, and a single row or column for a vector."""
    array = _numbers(name, value, finite)
    if array.ndim and array.shape not in ((length,), (length, 1), (1, length)):
        raise InputError(f"{name} must have shape ({length},), not {array.shape}")
    return np.broadcast_to(array.ravel(), length)


def _number(name: str, value: Any, finite: bool = True) -> float:
    return float(_vector(name, value, 1, finite)[0])


def _matrix(name: str, value: Any, size: int) -> _Entries:
    """A vector counts as one row."""
    if _is_sparse(value) and value.ndim == 2:
        sparse = value.tocoo()
        entries = _Entries(sparse.shape, sparse.row, sparse.col, _numbers(name, sparse.data))
    else:
        dense = np.atleast_2d(_numbers(name, value))
        if dense.ndim != 2:
            raise InputError(f"{name} must be a matrix, not of shape {dense.shape}")
        row, column = np.nonzero(dense)
        entries = _Entries(dense.shape, row, column, dense[row, column])
    if entries.shape[1] != size:
        raise InputError(f"{name} must have a column for each of the {size} variables, but has shape {entries.shape}")
    return entries


def _size(P: Any, q: Any) -> int:
    if P is None and q is None:
        raise InputError("P and q cannot both be None: one of them must tell the number of variables")
    if P is None:
        size = _numbers("q", q).size
    else:
        shape = P.shape if _is_sparse(P) else _numbers("P", P).shape
        if len(shape) != 2 or shape[0] != shape[1]:
            raise InputError(f"P must be a square matrix, not of shape {shape}")
        size = shape[0]
    if size == 0:
        raise InputError("there are no variables")
    return size


def _mask(integer: Any, size: int) -> Mask:
    mask = _vector("integer", integer, size)
    if np.asarray(integer).dtype != bool:  # [0, 1] could be a mask or two positions
        raise InputError("integer must be True, False or a Boolean for each variable, not numbers")
    return mask != 0


def _add_function(builder: Builder, function: int, names: tuple[str, str], P: Any, q: Any, size: int) -> None:
    if P is not None:
        entries = _matrix(names[0], P, size)
        if entries.shape[0] != size:
            raise InputError(f"{names[0]} must have shape ({size}, {size}), not {entries.shape}")
        builder.add_terms(function, entries.row, entries.column, entries.value / 2)
    if q is not None:
        builder.add_terms(function, np.arange(size), ONE, _vector(names[1], q, size))


def _add_linear_rows(builder: Builder, names: str, matrix: Any, side: Any, size: int, equal: bool) -> None:
    if matrix is None and side is None:
        return
    if matrix is None or side is None:
        raise InputError(f"{names[0]} and {names[1]} must be given together")
    entries = _matrix(names[0], matrix, size)
    rhs = _vector(names[1], side, entries.shape[0], finite=equal)
    rows = builder.add_rows((f"{names[0]}[{i}]" for i in range(len(rhs))), rhs if equal else -np.inf, rhs)
    builder.add_terms(rows[entries.row], entries.column, ONE, entries.value)


def _add_quadratic_rows(builder: Builder, rows: object, size: int) -> None:
    if not isinstance(rows, list | tuple):
        raise InputError(f"quadratic must be a list of rows, not {type(rows).__name__}")
    for number, row in enumerate(rows):
        name = f"quadratic[{number}]"
        if not isinstance(row, tuple | list) or len(row) not in (3, 4):
            raise InputError(f"{name} must be a tuple (P, q, upper) or (P, q, lower, upper)")
        sides = [-np.inf, *(_number(f"a side of {name}", side, finite=False) for side in row[2:])]
        (function,) = builder.add_rows([name], sides[-2], sides[-1])
        _add_function(builder, function, (f"P of {name}", f"q of {name}"), row[0], row[1], size)


def _with_vectors(result: Result, sign: float) -> Prices | str:
    """qpsolvers' multipliers are the slopes of the minimised objective, negated."""
    assert result.details.prices is not None
    if isinstance(prices := result.details.prices(), str):
        return prices
    y, z = ([value for name, value in prices.duals.items() if name[0] == matrix] for matrix in "AG")
    on_box = [prices.reduced_costs[f"x{i}"] for i in range(len(prices.reduced_costs))]
    return prices._replace(vectors=(sign * np.array(y) + 0.0, sign * np.array(z) + 0.0, sign * np.array(on_box) + 0.0))


def solve_qp(
    P: Any,
    q: Any = None,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
    *,
    integer: Any = False,
    quadratic: Sequence[Sequence[Any]] = (),
    maximize: bool = False,
    constant: float = 0.0,
    start: Any = None,
    **options: Any,
) -> Result:
    """Minimise `x'Px/2 + q'x + constant` subject to `Gx <= h`, `Ax = b` and `lb <= x <= ub`, globally.

    Matrices are dense or sparse, and P need be neither definite nor symmetric. `integer` is a Boolean
    mask. Each of `quadratic` is `(P, q, upper)` or `(P, q, lower, upper)`, which bound `x'Px/2 + q'x`.
    `start` is a vector, and the other options are those of `solve`. The answer is the result's `x`, and its
    `y`, `z` and `z_box` are the multipliers.
    """
    if not isinstance(maximize, bool | np.bool_):
        raise InputError(f"maximize must be True or False, not {type(maximize).__name__}")
    size, builder = _size(P, q), Builder("qp", bool(maximize))
    builder.add_variables(
        (f"x{i}" for i in range(size)),
        -np.inf if lb is None else _vector("lb", lb, size, finite=False),
        np.inf if ub is None else _vector("ub", ub, size, finite=False),
        integer is not None and _mask(integer, size),
    )
    _add_function(builder, OBJECTIVE, ("P", "q"), P, q, size)
    builder.add_terms(OBJECTIVE, ONE, ONE, _number("constant", constant))
    _add_linear_rows(builder, "Gh", G, h, size, equal=False)
    _add_linear_rows(builder, "Ab", A, b, size, equal=True)
    _add_quadratic_rows(builder, quadratic, size)
    first = None if start is None else dict(enumerate(_vector("start", start, size).tolist()))
    result = builder.solve(options, first).result
    if result.solution is None:
        return result
    return result.with_details(
        result.details._replace(prices=partial(_with_vectors, result, 1.0 if maximize else -1.0))
    )
