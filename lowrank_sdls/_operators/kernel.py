"""A compiled product of a CSR matrix with a block.

SciPy's routine loads and stores the output row once for each nonzero. This one takes the block
in panels one cache line wide, and keeps the row's sum in a vector register. Numba will not
vectorise across a fixed width by itself, so that one loop is written in LLVM's own terms.

Importing this module imports Numba, and its first use compiles; both wait for a large problem.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from .._support.linalg import aligned, chunks
from .._support.threads import parallel_map
from .._support.types import Array, Matrix

_LINE = 64  # bytes
_UNROLL = 4  # independent sums, to cover the latency of a multiply-add


def compiled(function: Callable[..., None]) -> Any:
    try:
        return numba.njit(nogil=True, cache=True)(function)
    except RuntimeError:  # nowhere to write the cache
        return numba.njit(nogil=True)(function)


@intrinsic  # type: ignore[untyped-decorator]
def _row_times_panel(
    _: Any, indices: Any, data: Any, panel: Any, out: Any, row: Any, start: Any, stop: Any
) -> Any:
    """out[row] = Σ data[k] · panel[indices[k]] over start ≤ k < stop."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        arrays = zip(signature.args[:4], arguments[:4], strict=True)
        indices, data, panel, out = (
            context.make_array(t)(context, builder, a).data for t, a in arrays
        )
        row, start, stop = arguments[4:]
        number = signature.args[1].dtype
        line = ir.VectorType(context.get_data_type(number), 8 * _LINE // number.bitwidth)
        zero, lane_zero = line(None), ir.VectorType(ir.IntType(32), line.count)(None)
        sums = [cgutils.alloca_once_value(builder, zero) for _ in range(_UNROLL)]

        def line_of(array: Any, index: Any) -> Any:
            return builder.gep(builder.bitcast(array, line.as_pointer()), [index])

        def accumulate(total: Any, k: Any) -> None:
            value = builder.insert_element(zero, builder.load(builder.gep(data, [k])), k.type(0))
            picked = builder.load(line_of(panel, builder.load(builder.gep(indices, [k]))), align=4)
            term = builder.fmul(
                builder.shuffle_vector(value, zero, lane_zero), picked, flags=["contract"]
            )
            builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)

        even = builder.sub(stop, builder.srem(builder.sub(stop, start), stop.type(_UNROLL)))
        with cgutils.for_range_slice(builder, start, even, stop.type(_UNROLL)) as (k, _):
            for offset, total in enumerate(sums):
                accumulate(total, builder.add(k, k.type(offset)))
        with cgutils.for_range_slice(builder, even, stop, stop.type(1)) as (k, _):
            accumulate(sums[0], k)
        result = builder.load(sums[0])
        for total in sums[1:]:
            result = builder.fadd(result, builder.load(total))
        builder.store(result, line_of(out, row), align=4)

    return numba.void(indices, data, panel, out, numba.intp, numba.intp, numba.intp), generate


@compiled
def _rows_times_panels(
    indptr: Array, indices: Array, data: Array, panels: Array, out: Array, first: int, last: int
) -> None:
    for p in range(len(panels)):
        panel, target = panels[p], out[p]
        for row in range(first, last):
            _row_times_panel(indices, data, panel, target, row, indptr[row], indptr[row + 1])


def sparse_times(matrix: Matrix, block: Array, bands: list[tuple[int, int]]) -> Array:
    """matrix @ block for one dtype, with each band of rows as a task for a thread."""
    (n, width), lanes = block.shape, _LINE // block.itemsize
    parts = list(chunks(width, 1, lanes))
    panels, out = (aligned((len(parts), n, lanes), block.dtype) for _ in range(2))
    for panel, part in zip(panels, parts, strict=True):
        panel[:, : part.stop - part.start] = block[:, part]
    parallel_map(
        lambda band: _rows_times_panels(
            matrix.indptr, matrix.indices, matrix.data, panels, out, *band
        ),
        bands,
    )
    if width == lanes:
        return np.asarray(out[0])
    return np.hstack(
        [panel[:, : part.stop - part.start] for panel, part in zip(out, parts, strict=True)]
    )
