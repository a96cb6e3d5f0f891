"""Long runs of products with a large sparse matrix, on strips of columns and without copies.

A strip is one cache line wide: 16 columns in float32, or 8 in float64. It costs little more than
one column would, and each thread can iterate on a strip of its own without waiting for another.
"""

from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._support.compiler import if_it_works
from .._support.linalg import aligned, chunks, unsigned
from .._support.threads import bands, parallel_map, workers
from .._support.types import LINE_BYTES, Array, Matrix

_WORTH_COMPILING = 400_000  # nonzeros; loading the kernels takes half a second, once
_WORTH_A_STRIP = 7  # nonzeros in a row; nine-point stencils were solved 1.4 to 3 times as fast


@cache
def _kernel(dtype: np.dtype[Any], index_type: type) -> Any:
    def try_out() -> Any:
        from . import strip_kernels as kernel

        one, line = sp.eye_array(1, dtype=dtype, format="csr"), strip(1, dtype)
        arrays = *unsigned(one.indptr), one.indices.astype(index_type), one.data
        kernel.sparse_rows(*arrays, line, line, 0, 1)
        kernel.sweep(*arrays, one.data, line, False)
        kernel.by_rows(one.data, line, one.data, line, line, line)
        kernel.project(one.data[None], line, line)
        kernel.expand(one.data[None], line, line)
        kernel.combine(*[line] * 6)
        return kernel

    return if_it_works(try_out)


def kernel_for(matrix: Matrix) -> Any:
    """The compiled kernels, if they work and pay. `own_threads` marks a long run of products."""
    is_heavy = max(_WORTH_COMPILING, _WORTH_A_STRIP * matrix.shape[0]) <= matrix.nnz < 2**31
    return _kernel(matrix.dtype, _index_type(matrix)) if is_heavy and workers() else None


def _index_type(matrix: Matrix) -> type:
    return np.uint16 if matrix.shape[0] <= 2**16 else np.uint32


def compact(matrix: Matrix) -> tuple[Array, Array, Array]:
    """The arrays of a CSR matrix in the fewest bytes, as reading them is what takes the time."""
    return unsigned(matrix.indptr)[0], matrix.indices.astype(_index_type(matrix)), matrix.data


def strip(rows: int, dtype: Any) -> Array:
    return aligned((rows, LINE_BYTES // np.dtype(dtype).itemsize), dtype)


def strip_of(block: Array) -> Array:
    """A copy of a narrow block, padded with zeros."""
    out = strip(len(block), block.dtype)
    out[:, : block.shape[1]] = block
    return out


def strips_in(block: Array) -> list[slice]:
    return list(chunks(block.shape[1], block.itemsize, LINE_BYTES))


def sparse_times(kernel: Any, arrays: tuple[Array, Array, Array], block: Array) -> Array:
    """A `compact` matrix times a block. The threads share the strips, or else the rows of one."""
    out, parts = np.empty(block.shape, block.dtype), strips_in(block)
    runs = bands(arrays[0]) if len(parts) == 1 else [(0, len(block))]

    def one(part: slice) -> None:
        given, product = strip_of(block[:, part]), strip(len(block), block.dtype)
        parallel_map(lambda rows: kernel.sparse_rows(*arrays, given, product, *rows), runs)
        out[:, part] = product[:, : part.stop - part.start]

    parallel_map(one, parts)
    return out
