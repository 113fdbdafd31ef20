"""Products and row operations, in single or double precision."""

from collections.abc import Callable
from itertools import product
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from scip_gtri.support.arrays import Floats
from scip_gtri.support.jit import subroutine
from scip_gtri.support.simd.code import BYTES, INDEX, Code

ROWS = 4
"""A tile, the block of a matrix product that is kept in registers, has this many rows."""


def _tile(vectors: int, transposed: bool) -> Callable[..., None]:
    """Code for `out[row:row+ROWS, column:column+vectors*lanes] = left[.., :depth] @ right[:depth, ..]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = Code(context, builder, signature, arguments)
        left, right, out, row, column, depth = code.arguments
        rows, columns = code.steps(row, ROWS), code.steps(column, vectors, code.lanes)
        sums = [[code.total() for _ in columns] for _ in rows]
        with cgutils.for_range(builder, depth) as loop:
            loaded = [code.load(right, loop.index, j) for j in columns]
            for i, totals in zip(rows, sums, strict=True):
                factor = code.entry(left, loop.index, i) if transposed else code.entry(left, i, loop.index)
                for values, total in zip(loaded, totals, strict=True):
                    code.accumulate(total, factor, values)
        for i, totals in zip(rows, sums, strict=True):
            for j, total in zip(columns, totals, strict=True):
                code.store(builder.load(total), out, i, j)
        return context.get_dummy_value()

    def declare(typing: Any, left: Any, right: Any, out: Any, row: Any, column: Any, depth: Any) -> Any:
        return types.void(left, right, out, types.intp, types.intp, types.intp), generate

    tile: Callable[..., None] = intrinsic(declare)
    return tile


def _dot(typing: Any, matrix: Any, i: Any, other: Any, j: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = Code(context, builder, signature, arguments)
        matrix, i, other, j = code.arguments
        total = code.total()
        with code.columns() as (k, _):
            code.accumulate(total, code.load(matrix, i, k), code.load(other, j, k))
        return code.across(builder.fadd, builder.load(total))

    return matrix.dtype(matrix, types.intp, other, types.intp), generate


def _dots(typing: Any, matrix: Any, i: Any, other: Any, j: Any, out: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = Code(context, builder, signature, arguments)
        matrix, i, other, j, out = code.arguments
        pairs = list(product(code.steps(i, ROWS), code.steps(j, ROWS)))
        totals = [code.total() for _ in pairs]
        for first in range(0, len(pairs), code.lanes):  # narrow registers are few too
            with code.columns() as (k, _):
                for (row, column), total in list(zip(pairs, totals, strict=True))[first : first + code.lanes]:
                    code.accumulate(total, code.load(matrix, row, k), code.load(other, column, k))
        # Each stage halves the number of vectors, until every lane holds one complete sum.
        sums, stride = [builder.load(total) for total in totals], 1
        while stride < code.lanes:
            sums = [builder.fadd(*code.interleave(a, b, stride)) for a, b in zip(sums[::2], sums[1::2], strict=True)]
            stride *= 2
        for number, pair in enumerate(pairs):
            vector, lane = divmod(number, code.lanes)
            builder.store(builder.extract_element(sums[vector], INDEX(lane)), code.address(out, *pair))
        return context.get_dummy_value()

    return types.void(matrix, types.intp, other, types.intp, out), generate


def _subtract(typing: Any, matrix: Any, i: Any, j: Any, shares: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = Code(context, builder, signature, arguments)
        matrix, i, j, shares = code.arguments
        rows, others = code.steps(i, ROWS), code.steps(j, ROWS)
        factors = [[builder.fneg(code.entry(shares, row, other)) for other in others] for row in rows]
        with code.columns() as (k, _):
            loaded = [code.load(matrix, other, k) for other in others]
            for row, own in zip(rows, factors, strict=True):
                total = code.load(matrix, row, k)
                for factor, values in zip(own, loaded, strict=True):
                    total = code.add_product(total, factor, values)
                code.store(total, matrix, row, k)
        return context.get_dummy_value()

    return types.void(matrix, types.intp, types.intp, shares), generate


def _combine(typing: Any, matrix: Any, i: Any, own: Any, other: Any, j: Any, share: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = Code(context, builder, signature, arguments)
        matrix, i, own, other, j, share = code.arguments
        with code.columns() as (k, _):
            scaled = builder.fmul(code.spread(own), code.load(matrix, i, k))
            code.store(code.add_product(scaled, code.spread(share), code.load(other, j, k)), matrix, i, k)
        return context.get_dummy_value()

    return types.void(matrix, types.intp, matrix.dtype, other, types.intp, matrix.dtype), generate


def _rotate(typing: Any, matrix: Any, i: Any, j: Any, cosine: Any, sine: Any, columns: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = Code(context, builder, signature, arguments)
        matrix, i, j, cosine, sine, columns = code.arguments
        cosine, sine = code.spread(cosine), code.spread(sine)
        with code.columns(columns) as (k, _):
            a, b = code.load(matrix, i, k), code.load(matrix, j, k)
            code.store(code.add_product(builder.fmul(cosine, a), builder.fneg(sine), b), matrix, i, k)
            code.store(code.add_product(builder.fmul(cosine, b), sine, a), matrix, j, k)
        return context.get_dummy_value()

    return types.void(matrix, types.intp, types.intp, matrix.dtype, matrix.dtype, types.intp), generate


def _reflect_rows(typing: Any, matrix: Any, row: Any, vectors: Any, columns: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = Code(context, builder, signature, arguments)
        matrix, row, vectors, columns = code.arguments
        (u, w, following, image), rows = code.steps(row.type(0), 4), code.steps(row, ROWS)
        factors = [[code.entry(vectors, vector, i) for vector in (u, w, following)] for i in rows]
        with code.columns(columns) as (k, _):
            less_u, less_w = (builder.fneg(code.load(vectors, vector, k)) for vector in (u, w))
            total = code.load(vectors, image, k)
            for i, (own_u, own_w, share) in zip(rows, factors, strict=True):
                new = code.add_product(code.add_product(code.load(matrix, i, k), own_u, less_w), own_w, less_u)
                code.store(new, matrix, i, k)
                total = code.add_product(total, share, new)
            code.store(total, vectors, image, k)
        return context.get_dummy_value()

    return types.void(matrix, types.intp, vectors, types.intp), generate


def _mirror_square(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = Code(context, builder, signature, arguments)
        matrix, row, column = code.arguments
        rows, stride = [code.load(matrix, i, column) for i in code.steps(row, code.lanes)], 1
        while stride < code.lanes:
            for i in (i for i in range(code.lanes) if not i & stride):
                rows[i], rows[i + stride] = code.interleave(rows[i], rows[i + stride], stride)
            stride *= 2
        columns = builder.add(code.spread(builder.trunc(row, INDEX)), code.indices(list(range(code.lanes))))
        for i, values in zip(code.steps(column, code.lanes), rows, strict=True):
            above = builder.icmp_signed(">", columns, code.spread(builder.trunc(i, INDEX)))
            code.store(builder.select(above, values, code.load(matrix, i, row)), matrix, i, row)
        return context.get_dummy_value()

    return types.void(matrix, types.intp, types.intp), generate


dot: Callable[..., float] = intrinsic(_dot)
"""`matrix[i] @ other[j]`."""
dots: Callable[..., None] = intrinsic(_dots)
"""`out[i:i+ROWS, j:j+ROWS] = matrix[i:i+ROWS] @ other[j:j+ROWS].T`."""
subtract: Callable[..., None] = intrinsic(_subtract)
"""`matrix[i:i+ROWS] -= shares[i:i+ROWS, j:j+ROWS] @ matrix[j:j+ROWS]`."""
combine: Callable[..., None] = intrinsic(_combine)
"""`matrix[i] = own * matrix[i] + share * other[j]`."""
rotate: Callable[..., None] = intrinsic(_rotate)
"""In the first `columns` at least, rows i and j become `cosine * i - sine * j` and `sine * i + cosine * j`."""
reflect_rows: Callable[..., None] = intrinsic(_reflect_rows)
"""For `u, w, v, image = vectors[:4]`: `ROWS` rows lose their part of `u w' + w u'`, and add theirs of `v @ matrix`."""
_MIRROR_SQUARE: Callable[..., None] = intrinsic(_mirror_square)
_WIDEST, _WIDE, _NARROW = _tile(3, False), _tile(2, False), _tile(1, False)
_WIDE_TRANSPOSED, _NARROW_TRANSPOSED = _tile(2, True), _tile(1, True)


@subroutine
def multiply(left: Floats, right: Floats, out: Floats, rows: int, depth: int, columns: int) -> None:
    """`out[:rows, :columns] = left[:rows, :depth] @ right[:depth, :columns]`. Entire tiles are written."""
    lanes, column = BYTES // left.itemsize, 0
    while column < columns:
        # A narrow tile takes as long as a wide one, so none is left over.
        vectors = -((column - columns) // lanes)
        for row in range(0, rows, ROWS):
            if vectors == 1:
                _NARROW(left, right, out, row, column, depth)
            elif vectors == 2 or vectors == 4:
                _WIDE(left, right, out, row, column, depth)
            else:
                _WIDEST(left, right, out, row, column, depth)
        column += lanes * (2 if vectors == 4 else 3)


@subroutine
def multiply_transposed(left: Floats, right: Floats, out: Floats, rows: int, depth: int, columns: int) -> None:
    """The lower triangle of `left[:depth, :rows].T @ right[:depth, :columns]`. Entire tiles are written."""
    lanes = BYTES // left.itemsize
    for column in range(0, columns, 2 * lanes):
        for row in range(column, rows, ROWS):
            if columns - column > lanes:
                _WIDE_TRANSPOSED(left, right, out, row, column, depth)
            else:
                _NARROW_TRANSPOSED(left, right, out, row, column, depth)


@subroutine
def mirror(matrix: Floats, order: int) -> None:
    """Copy the lower triangle of a square matrix to the upper. Entire tiles are written."""
    lanes = BYTES // matrix.itemsize
    for row in range(0, order, lanes):
        for column in range(0, row + 1, lanes):
            _MIRROR_SQUARE(matrix, row, column)
