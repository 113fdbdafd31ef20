"""Writing vector instructions."""

from collections.abc import Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config

_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
BYTES = 64 if "+avx512f" in _FEATURES else 32
"""A vector has this many bytes; with more than a register holds, a tile would spill to memory.

Numba's cache tells processors apart, so the value may depend on the processor.
"""
INDEX = ir.IntType(32)
_FUSED = ("contract",)


class Code:
    """Emits vector code for an intrinsic's matrix arguments, which all have the width and precision of the first."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder, self.lanes = builder, 8 * BYTES // signature.args[0].dtype.bitwidth
        self.vector = ir.VectorType(context.get_value_type(signature.args[0].dtype), self.lanes)
        self.indices = ir.VectorType(INDEX, self.lanes)
        self.arguments = [
            context.make_array(kind)(context, builder, value) if isinstance(kind, types.Array) else value
            for kind, value in zip(signature.args, arguments, strict=True)
        ]
        self.width = builder.extract_value(self.arguments[0].shape, 1)

    def address(self, array: Any, i: Any, j: Any) -> Any:
        return self.builder.gep(array.data, [self.builder.add(self.builder.mul(i, self.width), j)])

    def load(self, array: Any, i: Any, j: Any) -> Any:
        return self.builder.load(self.builder.bitcast(self.address(array, i, j), self.vector.as_pointer()), align=4)

    def store(self, value: Any, array: Any, i: Any, j: Any) -> None:
        self.builder.store(value, self.builder.bitcast(self.address(array, i, j), self.vector.as_pointer()), align=4)

    def shuffle(self, first: Any, second: Any, lanes: Iterable[int]) -> Any:
        """The lanes of `second` are numbered after those of `first`."""
        return self.builder.shuffle_vector(first, second, self.indices(list(lanes)))

    def spread(self, scalar: Any) -> Any:
        first = self.builder.insert_element(ir.VectorType(scalar.type, self.lanes)(None), scalar, INDEX(0))
        return self.shuffle(first, first, [0] * self.lanes)

    def entry(self, array: Any, i: Any, j: Any) -> Any:
        """One entry, in all lanes."""
        return self.spread(self.builder.load(self.address(array, i, j)))

    def interleave(self, first: Any, second: Any, stride: int) -> tuple[Any, Any]:
        """Swap the lanes of `first` whose number has the bit `stride` with those of `second` that lack it."""
        lanes = range(self.lanes)
        return (
            self.shuffle(first, second, (self.lanes + lane - stride if lane & stride else lane for lane in lanes)),
            self.shuffle(first, second, (self.lanes + lane if lane & stride else lane + stride for lane in lanes)),
        )

    def across(self, operation: Any, value: Any) -> Any:
        """Reduce all lanes to one scalar."""
        half = self.lanes
        while half := half // 2:
            value = operation(value, self.shuffle(value, value, (lane ^ half for lane in range(self.lanes))))
        return self.builder.extract_element(value, INDEX(0))

    def add_product(self, total: Any, a: Any, b: Any) -> Any:
        return self.builder.fadd(total, self.builder.fmul(a, b, flags=_FUSED), flags=_FUSED)

    def total(self) -> Any:
        """A variable that starts at zero."""
        return cgutils.alloca_once_value(self.builder, self.vector(None))

    def accumulate(self, total: Any, a: Any, b: Any) -> None:
        self.builder.store(self.add_product(self.builder.load(total), a, b), total)

    def steps(self, first: Any, count: int, step: int = 1) -> list[Any]:
        return [self.builder.add(first, first.type(k * step)) for k in range(count)]

    def columns(self, end: Any = None) -> Any:
        step = self.width.type(self.lanes)
        return cgutils.for_range_slice(self.builder, step.type(0), self.width if end is None else end, step)
