"""Operators whose entries are stored: dense, sparse and diagonal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._support.fill import Ordering, affordable_ordering
from .._support.linalg import (
    Columns,
    are_few_pairs,
    chunks,
    column_dots,
    column_pairs,
    cross,
    dense,
    symmetrized,
    times,
)
from .._support.threads import bands, parallel_map, workers
from .._support.types import Array, Matrix
from .base import Operator, Split, Storage
from .strips import compact, kernel_for, sparse_times

_SPARSE_CHUNK = 2**22  # nonzeros in one product
_WORTH_THREADS = 300_000  # multiplications in one product
_WORK_PER_NONZERO, _TALLEST = 3000, 1500  # a factorisation within these is cheaper than a probe


def stored(matrix: Matrix) -> Operator:
    """The operator for a product that is symmetric up to rounding."""
    if sp.issparse(matrix):
        return Sparse(sp.csr_array(matrix + matrix.T) * 0.5)
    return Dense(symmetrized(matrix))


@dataclass(frozen=True, eq=False)
class Dense(Operator):
    array: Array
    _storage = Storage.DENSE

    @property
    def n(self) -> int:
        return len(self.array)

    def matmat(self, block: Array) -> Array:
        return times(self.array, block)

    def entries(self, rows: Array, cols: Array) -> Array:
        return np.asarray(self.array[rows, cols])

    def add_to(self, out: Array) -> None:
        out += self.array

    def toarray(self) -> Array:
        return self.array.copy()

    def congruent(self, frame: Matrix) -> Operator:
        if sp.issparse(frame) and frame.format == "dia" and frame.offsets.tolist() == [0]:
            scaled = np.outer(frame.diagonal(), frame.diagonal())
            scaled *= self.array
            return Dense(scaled)
        return stored(cross(frame, cross(frame, self.array).T))

    def scaled(self, factor: float) -> Operator:
        return Dense(factor * self.array)

    def frobenius_norm(self) -> float:
        return float(np.linalg.norm(self.array))

    def single(self) -> Operator:
        return self._single

    @cached_property
    def _single(self) -> Operator:
        return Dense(self.array.astype(np.float32))


@dataclass(frozen=True, eq=False)
class Sparse(Operator):
    matrix: Matrix  # CSR
    _storage = Storage.SPARSE

    @property
    def n(self) -> int:
        return int(self.matrix.shape[0])

    def matmat(self, block: Array) -> Array:
        """Inside `own_threads`, which marks a long run of products, the fast paths pay."""
        matrix, width = self.matrix, block.shape[1]
        block = np.ascontiguousarray(block)
        if not workers() or matrix.nnz * width < _WORTH_THREADS:
            return np.asarray(matrix @ block)
        if width > 1 and block.dtype == matrix.dtype and (kernel := kernel_for(matrix)):
            return sparse_times(kernel, self.compact, block)
        return np.vstack(parallel_map(lambda band: band @ block, self._bands))

    @cached_property
    def compact(self) -> tuple[Array, Array, Array]:
        return compact(self.matrix)

    @cached_property
    def _bands(self) -> list[Matrix]:
        return [self.matrix[start:stop] for start, stop in bands(self.matrix.indptr)]

    @cached_property
    def largest_row_sum(self) -> float:
        return float(abs(self.matrix).sum(axis=1).max())

    @cached_property
    def ordering(self) -> Ordering | None:
        """For a factorisation, if that would cost no more than a few thousand products."""
        ordering = affordable_ordering(self.matrix, np.inf, _TALLEST)
        allowed = _WORK_PER_NONZERO * self.matrix.nnz
        return ordering if ordering is not None and ordering.work <= allowed else None

    def entries(self, rows: Array, cols: Array) -> Array:
        return dense(self.matrix[rows, cols]) if rows.size else np.empty(0)

    def diagonal(self) -> Array:
        return np.asarray(self.matrix.diagonal())

    def add_to(self, out: Array) -> None:
        listed = self.matrix.tocoo()
        out[listed.row, listed.col] += listed.data

    def forms(self, frame: Matrix, rows: Array, cols: Array) -> Array:
        if not (sp.issparse(frame) and are_few_pairs(frame, rows)):
            return super().forms(frame, rows, cols)
        out, width = np.empty(rows.size), frame.nnz * self.matrix.nnz // (self.n * frame.shape[1])
        for part in chunks(rows.size, width, _SPARSE_CHUNK):
            out[part] = column_dots((frame[:, rows[part]].T @ self.matrix).T, frame[:, cols[part]])
        return out

    def congruent(self, frame: Matrix) -> Operator:
        product = self.matrix @ frame if sp.issparse(frame) else self.matmat(frame)
        return stored(frame.T @ product)

    def scaled(self, factor: float) -> Operator:
        return Sparse(factor * self.matrix)

    def tosparse(self) -> Matrix:
        return self.matrix

    def frobenius_norm(self) -> float:
        return float(np.linalg.norm(self.matrix.data))

    def single(self) -> Operator:
        return self._single

    @cached_property
    def _single(self) -> Operator:
        return Sparse(self.matrix.astype(np.float32))


@dataclass(frozen=True, eq=False)
class Diag(Operator):
    values: Array
    _storage = Storage.DIAGONAL

    @property
    def n(self) -> int:
        return len(self.values)

    def matmat(self, block: Array) -> Array:
        return np.asarray(self.values[:, None] * block)

    def entries(self, rows: Array, cols: Array) -> Array:
        return np.where(rows == cols, self.values[rows], 0.0)

    def add_to(self, out: Array) -> None:
        out[np.diag_indices(self.n)] += self.values

    def project(self, columns: Columns) -> Array:
        return columns.gram(self.values)

    def forms(self, frame: Matrix, rows: Array, cols: Array) -> Array:
        if not are_few_pairs(frame, rows):
            return super().forms(frame, rows, cols)
        return column_pairs(frame, rows, cols, self.values)

    def congruent(self, frame: Matrix) -> Operator:
        if not sp.issparse(frame):
            return stored(cross(frame, frame, self.values))
        product = frame.T @ self.tosparse() @ frame
        diagonal = product.diagonal()
        is_diagonal = product.count_nonzero() == np.count_nonzero(diagonal)
        return Diag(diagonal) if is_diagonal else stored(product)

    def scaled(self, factor: float) -> Operator:
        return Diag(factor * self.values)

    def negative_bound(self) -> int:
        return int(np.count_nonzero(self.values < 0))

    def split(self) -> Split:
        return Split(self.values, (), ())

    def tosparse(self) -> Matrix:
        return sp.diags_array(self.values, format="csr")

    def single(self) -> Operator:
        return Diag(self.values.astype(np.float32))
