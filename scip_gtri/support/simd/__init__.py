"""Operations on small dense matrices, in vector registers, for use inside kernels.

At our orders a BLAS call spends most of its time packing its operands, and Numba cannot keep a tile
in registers by itself. So these are written in portable LLVM vectors. All matrices are contiguous,
and their rows are a multiple of `code.BYTES` long.
"""
