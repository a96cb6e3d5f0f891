"""Small kernels on tall blocks, dense or sparse.

Everything here stays in NumPy's BLAS: SciPy ships a second one, and alternating between their
thread pools in a loop costs a factor of several.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .caching import cached_property
from .deadline import checkpoint
from .threads import parallel_map, workers
from .types import LINE_BYTES, Array, Matrix

_CHUNK = 2**19  # entries in a temporary that should stay in cache
_WORTH_SHARING = 10**7  # multiplications, which take several times as long as waking a thread
_GATHER = 500  # a matrix product is up to this much faster than gathering columns of a tall block
SPARSE_DENSITY = 0.1  # below this, sparse products beat BLAS


def dense(matrix: Matrix) -> Array:
    return np.asarray(matrix.toarray() if sp.issparse(matrix) else matrix)


def are_equal(first: Matrix, second: Matrix) -> bool:
    if first is second or first.shape != second.shape:
        return first is second
    if sp.issparse(first) and sp.issparse(second):
        return not (first != second).nnz
    return all(
        np.array_equal(dense(first[part]), dense(second[part])) for part in chunks(*first.shape)
    )


def nbytes(matrix: Matrix) -> int:
    return int(12 * matrix.nnz if sp.issparse(matrix) else matrix.nbytes)


def aligned(shape: tuple[int, ...], dtype: Any) -> Array:
    """Zeros that start on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + LINE_BYTES, np.uint8)
    return np.asarray(raw[-raw.ctypes.data % LINE_BYTES :][:size].view(dtype).reshape(shape))


def unsigned(*indices: Array) -> list[Array]:
    """Views that spare compiled code its test for negative indices."""
    return [array.astype(np.int32, copy=False).view(np.uint32) for array in indices]


def chunks(count: int, width: int, entries: int = _CHUNK) -> Iterator[slice]:
    """Cut `count` rows of `width` entries into slices of about `entries` entries."""
    step = max(1, entries // max(1, width))
    for start in range(0, count, step):
        checkpoint()
        yield slice(start, min(start + step, count))


def column_dots(left: Matrix, right: Matrix) -> Array:
    if sp.issparse(left):
        return np.asarray(left.multiply(right).sum(axis=0)).ravel()
    if left.shape[1] == 1:
        return np.asarray(left[:, 0] @ right)
    return np.asarray(np.einsum("ij,ij->j", left, right))


def column_norms(block: Matrix) -> Array:
    return np.asarray(np.sqrt(column_dots(block, block)))


def pair_dots(left: Matrix, right: Matrix, rows: Array, cols: Array) -> Array:
    """The entries (rows, cols) of left @ right.T."""
    if sp.issparse(left) and sp.issparse(right):
        return _sparse_pair_dots(sp.csr_array(left), sp.csr_array(right), rows, cols)
    left, right = dense(left), dense(right)
    if 40 * rows.size > len(left) * len(right):  # a product is that much faster than a gather
        return np.asarray((left @ right.T)[rows, cols])
    out = np.empty(rows.size, np.result_type(left, right))
    for part in chunks(rows.size, left.shape[1]):
        out[part] = np.einsum("ij,ij->i", left[rows[part]], right[cols[part]])
    return out


def _sparse_pair_dots(left: Matrix, right: Matrix, rows: Array, cols: Array) -> Array:
    """By a product if the pairs nearly fill a block. A gather copies two rows for each pair."""
    i, j = occurring(left.shape[0], rows), occurring(right.shape[0], cols)
    if 4 * rows.size > i.size * j.size:
        return dense(left[i] @ right[j].T)[np.searchsorted(i, rows), np.searchsorted(j, cols)]
    out = np.empty(rows.size, np.result_type(left.dtype, right.dtype))
    longest = sum(int(np.diff(one.indptr).max(initial=0)) for one in (left, right))
    for part in chunks(rows.size, longest, 8 * _CHUNK):
        out[part] = column_dots(left[rows[part]].T, right[cols[part]].T)
    return out


def are_few_pairs(frame: Matrix, rows: Array) -> bool:
    """Whether this many inner products of columns are cheaper one by one than all at once."""
    return bool(_GATHER * rows.size < frame.shape[1] ** 2)


def column_pairs(frame: Matrix, rows: Array, cols: Array, weights: Array | None = None) -> Array:
    """The entries (rows, cols) of frame.T @ diag(weights) @ frame."""
    weights = np.ones(frame.shape[0]) if weights is None else weights
    if sp.issparse(frame):
        return np.asarray(weights @ frame[:, rows].multiply(frame[:, cols]))
    out = np.zeros(rows.size)
    for part in chunks(len(frame), rows.size):
        out += weights[part] @ (frame[part].take(rows, axis=1) * frame[part].take(cols, axis=1))
    return out


def _shares(tall: Matrix, block: Matrix) -> list[slice]:
    """Rows for each of our own threads, if BLAS is held to one and a dense product is large."""
    is_dense = not (sp.issparse(tall) or sp.issparse(block))
    if not is_dense or tall.size * block.shape[1] < _WORTH_SHARING:
        return []
    return list(chunks(len(tall), 1, -(-len(tall) // workers()))) if workers() > 1 else []


def times(tall: Matrix, block: Array) -> Array:
    """tall @ block."""
    if shares := _shares(tall, block):
        out = np.empty((len(tall), block.shape[1]), np.result_type(tall, block))
        parallel_map(lambda part: np.matmul(tall[part], block, out=out[part]), shares)
        return out
    return np.asarray(tall @ block)


def cross(left: Matrix, right: Matrix, weights: Array | None = None) -> Array:
    """left.T @ diag(weights) @ right, without a tall temporary."""
    if sp.issparse(right) and not sp.issparse(left):
        return cross(right, left, weights).T
    if weights is None:
        if shares := _shares(left, right):
            if len(left) < left.shape[1]:
                return times(left.T, right)
            return np.asarray(np.sum(parallel_map(lambda p: left[p].T @ right[p], shares), axis=0))
        return dense(left.T @ right)
    if sp.issparse(left):
        left = sp.csc_array(left)
        weighted = left.data * weights[left.indices], left.indices, left.indptr
        return dense(sp.csr_array(weighted, left.shape[::-1]) @ right)
    out = np.zeros((left.shape[1], right.shape[1]))
    halved = left is right and np.all(weights >= 0)  # BLAS then computes one triangle only
    for part in chunks(len(weights), right.shape[1], _CHUNK // 8 * (1 + right.shape[1] // 64) ** 2):
        scaled = (np.sqrt(weights[part, None]) if halved else weights[part, None]) * right[part]
        out += (scaled if halved else left[part]).T @ scaled
    return out


def symmetrized(square: Array) -> Array:
    """(A + Aᵀ) / 2, in place."""
    for a, b in tiles(len(square)):
        mean = (square[a, b] + square[b, a].T) / 2
        square[a, b], square[b, a] = mean, mean.T
    return square


def side_by_side(blocks: Sequence[Matrix]) -> Matrix:
    """hstack, sparse if most entries are zero."""
    if len(blocks) == 1:
        return blocks[0]
    stored = sum(block.size for block in blocks)  # a sparse array's size counts its nonzeros
    if stored <= SPARSE_DENSITY * blocks[0].shape[0] * sum(block.shape[1] for block in blocks):
        return sp.hstack([sp.csc_array(block) for block in blocks], format="csc")
    return np.hstack([dense(block) for block in blocks])


def occurring(size: int, *indices: Array) -> Array:
    """The distinct indices, in order. For a million of them np.unique is fifty times slower."""
    seen = np.zeros(size, bool)
    for some in indices:
        seen[some] = True
    return np.flatnonzero(seen)


def tiles(n: int) -> Iterator[tuple[slice, slice]]:
    """The upper triangle in squares small enough to be transposed in cache."""
    edges = list(chunks(n, 1, 128))
    return ((a, b) for i, a in enumerate(edges) for b in edges[i:])


def unit_vectors(n: int, indices: Array) -> Matrix:
    count = len(indices)
    return sp.csc_array((np.ones(count), indices, np.arange(count + 1)), shape=(n, count))


@dataclass(frozen=True, eq=False)
class Columns:
    """Tall blocks, dense or sparse, used side by side without being copied together."""

    n: int
    blocks: tuple[Matrix, ...]

    @cached_property
    def _edges(self) -> Array:
        return np.cumsum([0, *(block.shape[1] for block in self.blocks)])

    @property
    def count(self) -> int:
        return int(self._edges[-1])

    def times(self, coefficients: Array) -> Array:
        if not self.blocks:
            return np.zeros((self.n, coefficients.shape[1]))
        parts = np.split(coefficients, self._edges[1:-1])
        out = times(self.blocks[0], parts[0])
        for block, part in zip(self.blocks[1:], parts[1:], strict=True):
            if sp.issparse(block) and block.nnz < self.n // 4:  # touch only the rows in use
                rows = occurring(self.n, block.tocoo().row)
                out[rows] += sp.csr_array(block)[rows] @ part
            else:
                out += times(block, part)
        return out

    def against(self, other: Matrix) -> Array:
        """The inner products of these columns with those of `other`."""
        empty = np.empty((0, other.shape[1]))
        return np.vstack([empty, *(cross(block, other) for block in self.blocks)])

    def gram(self, weights: Array | None = None) -> Array:
        out = np.empty((self.count, self.count))
        spans = [slice(*pair) for pair in zip(self._edges[:-1], self._edges[1:], strict=True)]
        for i, left in enumerate(self.blocks):
            for j, right in enumerate(self.blocks[: i + 1]):
                out[spans[i], spans[j]] = product = cross(left, right, weights)
                out[spans[j], spans[i]] = product.T
        return symmetrized(out)

    def toarray(self) -> Array:
        return np.hstack([np.empty((self.n, 0)), *map(dense, self.blocks)])
