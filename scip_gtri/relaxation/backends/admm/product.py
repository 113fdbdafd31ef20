"""Small dense matrix products, tiled in vector registers.

At the orders that the engine meets, a BLAS call spends most of its time packing its operands.
Numba cannot keep a tile in registers by itself, so the tile is written in portable LLVM vectors.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from scip_gtri.arrays import Floats
from scip_gtri.jit import kernel

LANES = 8
ROWS = 4


def _tile(vectors: int, transposed: bool) -> Callable[..., None]:
    """Code for `out[row:row+ROWS, column:column+vectors*LANES] = left[.., :depth] @ right[:depth, ..]`."""
    vector = ir.VectorType(ir.DoubleType(), LANES)
    broadcast = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    fused = ("contract",)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right, out = (context.make_array(signature.args[k])(context, builder, arguments[k]) for k in range(3))
        row, column, depth = arguments[3:]
        width = builder.extract_value(out.shape, 1)

        def address(array: Any, i: Any, j: Any) -> Any:
            return builder.gep(array.data, [builder.add(builder.mul(i, width), j)])

        def lanes(array: Any, i: Any, j: Any) -> Any:
            return builder.bitcast(address(array, i, j), vector.as_pointer())

        rows = [builder.add(row, row.type(k)) for k in range(ROWS)]
        columns = [builder.add(column, column.type(k * LANES)) for k in range(vectors)]
        sums = [[cgutils.alloca_once_value(builder, vector(None)) for _ in columns] for _ in rows]
        with cgutils.for_range(builder, depth) as loop:
            loaded = [builder.load(lanes(right, loop.index, j), align=8) for j in columns]
            for i, totals in zip(rows, sums, strict=True):
                scalar = builder.load(address(left, loop.index, i) if transposed else address(left, i, loop.index))
                first = builder.insert_element(vector(None), scalar, ir.IntType(32)(0))
                factor = builder.shuffle_vector(first, first, broadcast)
                for values, total in zip(loaded, totals, strict=True):
                    product = builder.fmul(factor, values, flags=fused)
                    builder.store(builder.fadd(builder.load(total), product, flags=fused), total)
        for i, totals in zip(rows, sums, strict=True):
            for j, total in zip(columns, totals, strict=True):
                builder.store(builder.load(total), lanes(out, i, j), align=8)
        return context.get_dummy_value()

    def declare(typing: Any, left: Any, right: Any, out: Any, row: Any, column: Any, depth: Any) -> Any:
        return types.void(left, right, out, types.intp, types.intp, types.intp), generate

    tile: Callable[..., None] = intrinsic(declare)
    return tile


_WIDE, _NARROW = _tile(2, False), _tile(1, False)
_WIDE_TRANSPOSED, _NARROW_TRANSPOSED = _tile(2, True), _tile(1, True)


@kernel
def multiply(left: Floats, right: Floats, out: Floats, rows: int, depth: int, columns: int) -> None:
    """`out[:rows, :columns] = left[:rows, :depth] @ right[:depth, :columns]`.

    All three are contiguous squares of one size, a multiple of LANES. Whole tiles are written.
    """
    for column in range(0, columns, 2 * LANES):
        for row in range(0, rows, ROWS):
            if columns - column > LANES:
                _WIDE(left, right, out, row, column, depth)
            else:
                _NARROW(left, right, out, row, column, depth)


@kernel
def multiply_transposed(left: Floats, right: Floats, out: Floats, rows: int, depth: int, columns: int) -> None:
    """The lower triangle of `left[:depth, :rows].T @ right[:depth, :columns]`, under the same terms."""
    for column in range(0, columns, 2 * LANES):
        for row in range(column, rows, ROWS):
            if columns - column > LANES:
                _WIDE_TRANSPOSED(left, right, out, row, column, depth)
            else:
                _NARROW_TRANSPOSED(left, right, out, row, column, depth)
