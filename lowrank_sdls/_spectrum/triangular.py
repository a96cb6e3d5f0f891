"""Solves with a sparse unit triangle, for a block of right-hand sides."""

from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve_triangular

from .._support.compiler import if_it_works
from .._support.linalg import chunks, unsigned
from .._support.threads import parallel_map, workers
from .._support.types import Array, Matrix

_WORTH_COMPILING = 2_000_000  # multiplications in one solve
_COLUMNS = 32  # at a time: the rows in use then stay in cache


def substitute(lower: Matrix, block: Array, transposed: bool) -> Array:
    """L⁻¹B or L⁻ᵀB, for a unit lower triangle in CSC form."""
    if not block.size:
        return block
    if lower.nnz * block.shape[1] < _WORTH_COMPILING or (kernel := _kernel()) is None:
        triangle = lower.T if transposed else lower
        return np.asarray(spsolve_triangular(triangle, block, not transposed, unit_diagonal=True))
    out, arrays = np.empty(block.shape), (*unsigned(lower.indptr, lower.indices), lower.data)

    def solve(part: slice) -> None:
        columns = np.array(block[:, part], float, order="C")
        (kernel.backward if transposed else kernel.forward)(*arrays, columns)
        out[:, part] = columns

    width = min(_COLUMNS, -(-block.shape[1] // max(workers(), 1)))
    parallel_map(solve, list(chunks(block.shape[1], 1, width)))
    return out


@cache
def _kernel() -> Any:
    def try_out() -> Any:
        from . import triangular_kernels as kernel

        one = sp.eye_array(1, format="csc")
        for solve in (kernel.forward, kernel.backward):
            solve(*unsigned(one.indptr, one.indices), one.data, np.ones((1, 1)))
        return kernel

    return if_it_works(try_out)
