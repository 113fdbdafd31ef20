"""What the searches for violated cuts ask of a moment matrix in single precision."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from scip_gtri.support.simd.code import BYTES, INDEX, Code

LANES = BYTES // 4
"""A vector holds this many single-precision numbers."""
_SIZE_BITS = 0x7FFFFFFF
_LABEL_BITS = 0xFFF


def _sizes(code: Code, values: Any) -> Any:
    """The bits of the absolute values."""
    return code.builder.and_(code.builder.bitcast(values, code.indices), code.spread(INDEX(_SIZE_BITS)))


def _violated(typing: Any, matrix: Any, j: Any, k: Any, column: Any, limit: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = Code(context, builder, signature, arguments)
        matrix, j, k, column, limit = code.arguments
        a, b, c = code.load(matrix, j, column), code.load(matrix, k, column), code.entry(matrix, k, j)
        over = [
            builder.fcmp_ordered(">", builder.bitcast(_sizes(code, add(a, b)), code.vector), add(code.spread(limit), c))
            for add in (builder.fadd, builder.fsub)
        ]
        return builder.zext(builder.bitcast(builder.or_(*over), ir.IntType(code.lanes)), column.type)

    return types.intp(matrix, types.intp, types.intp, types.intp, matrix.dtype), generate


def _lowest_bit(typing: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.true_bit)

    return types.intp(types.intp), generate


def _strongest(typing: Any, matrix: Any, rows: Any, signs: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = Code(context, builder, signature, arguments)
        matrix, rows, signs = code.arguments
        terms = list(zip(*(cgutils.unpack_tuple(builder, part) for part in (rows, signs)), strict=True))
        best = cgutils.alloca_once_value(builder, code.indices(None))

        def larger(a: Any, b: Any) -> Any:
            return builder.select(builder.icmp_signed(">", a, b), a, b)

        with code.columns() as (k, _):
            total = code.vector(None)
            for row, sign in terms:
                factor = code.spread(context.cast(builder, sign, signature.args[2].dtype, signature.args[0].dtype))
                total = code.add_product(total, factor, code.load(matrix, row, k))
            # The answer rides in the last bits of the size, so one maximum finds both.
            column = builder.add(code.spread(builder.trunc(k, INDEX)), code.indices(list(range(code.lanes))))
            positive = builder.zext(builder.fcmp_ordered(">", total, code.vector(None)), code.indices)
            label = builder.add(builder.add(column, column), positive)
            key = builder.or_(builder.and_(_sizes(code, total), code.spread(INDEX(~_LABEL_BITS))), label)
            key = builder.select(builder.fcmp_ordered("ord", total, total), key, code.indices(None))
            builder.store(larger(builder.load(best), key), best)
        return builder.zext(builder.and_(code.across(larger, builder.load(best)), INDEX(_LABEL_BITS)), code.width.type)

    return types.intp(matrix, rows, signs), generate


violated: Callable[..., int] = intrinsic(_violated)
"""A bit for each of the `LANES` columns i from `column` on: whether `|M_ji +- M_ki| > limit +- M_kj`."""
lowest_bit: Callable[..., int] = intrinsic(_lowest_bit)
strongest: Callable[..., int] = intrinsic(_strongest)
"""Twice the column in which `signs @ matrix[rows]` is largest in size, plus 1 if it is positive. NaN never wins."""
