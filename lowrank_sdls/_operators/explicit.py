"""Operators whose entries are stored: dense, sparse and diagonal."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from .._support.caching import cached_property
from .._support.fill import Ordering, affordable_ordering, band_ordering, envelope, is_expander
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
_FREE, _ORDERING_COST = 1000, 5000  # in products: what any solve takes, and a minimum degree order
_PROBE_COST = 2000  # in products, for the few hundred steps that a factorisation saves
_QUICKLY_ORDERED = 500_000  # nonzeros
_IN_PANELS = 8  # multiplications of a band factorisation, in the time of one in a sparse product


def stored(matrix: Matrix) -> Operator:
    """The operator for a product that is symmetric up to rounding."""
    if sp.issparse(matrix):
        return Sparse(sp.csr_array(matrix + matrix.T) * 0.5)
    return Dense(symmetrized(matrix))


def is_zero(operator: Operator) -> bool:
    """As the default floor is."""
    return isinstance(operator, Diag) and not operator.values.any()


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

    def assembled(self) -> Array:
        return self.array.copy()

    toarray = assembled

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

    def __post_init__(self) -> None:
        """Fancy indexing and products leave indices unsorted or repeated. SciPy would mend that in
        place when it liked, under the kernels that share the arrays."""
        if not self.matrix.has_canonical_format:
            object.__setattr__(self, "matrix", self.matrix.copy())
            self.matrix.sum_duplicates()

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
    def triangles(self) -> tuple[tuple[Array, Array, Array], tuple[Array, Array, Array]]:
        """The strict lower triangle, and the strict upper one from its last row to its first."""
        lower = sp.csr_array(sp.tril(self.matrix, -1))
        return compact(lower), compact(sp.csr_array(lower.T)[::-1])

    @cached_property
    def _bands(self) -> list[Matrix]:
        return [self.matrix[start:stop] for start, stop in bands(self.matrix.indptr)]

    @cached_property
    def largest_row_sum(self) -> float:
        return float(abs(self.matrix).sum(axis=1).max())

    def ordering(self, spent: float) -> Ordering | None:
        """For a factorisation, if ordering and factorising cost no more than `spent` products."""
        is_quick = self.matrix.nnz <= _QUICKLY_ORDERED or self._is_narrow
        if is_quick and self._ordering and self._ordering.work <= _FREE * self.matrix.nnz / 3:
            return self._ordering
        if self.band_cost <= max(spent, _PROBE_COST):
            return self.band
        if not (is_quick or spent >= _ORDERING_COST) or self._ordering is None:
            return None
        most = min(max(spent, _FREE) / 3, _WORK_PER_NONZERO) * self.matrix.nnz
        return self._ordering if self._ordering.work <= most else None

    @cached_property
    def band(self) -> Ordering:
        return band_ordering(*self._banded)

    @property
    def band_cost(self) -> float:
        """Of a factorisation in band order, in products."""
        return self.band.work / (_IN_PANELS * max(self.matrix.nnz, 1))

    @cached_property
    def components(self) -> Array:
        """The label of each row's connected component."""
        return np.asarray(connected_components(self.matrix, directed=False)[1])

    @cached_property
    def fills_in(self) -> bool:
        """Whether it is plain, without an ordering, that no factorisation will do."""
        return is_expander(self.matrix, _TALLEST)

    @cached_property
    def _is_narrow(self) -> bool:
        return bool(np.sum(self._banded[1] ** 2.0) <= _FREE * self.matrix.nnz)

    @cached_property
    def _banded(self) -> tuple[Array, Array]:
        """The better of the given order and Cuthill and McKee's, and its envelope."""
        orders = np.arange(self.n), reverse_cuthill_mckee(self.matrix, symmetric_mode=True)
        both = ((order, envelope(self.matrix, order)) for order in orders)
        return min(both, key=lambda pair: pair[1] @ pair[1])

    @property
    def local(self) -> tuple[Array | slice, "Sparse"]:
        """An order that keeps a row's neighbours near it in memory, and the matrix in it."""
        return self._reordered or (slice(None), self)

    @cached_property
    def _reordered(self) -> tuple[Array, "Sparse"] | None:
        order, reach = self._banded
        if (
            reach.mean() > self.n / 8
            or 2 * reach.mean() >= envelope(self.matrix, np.arange(self.n)).mean()
        ):
            return None
        return order, Sparse(sp.csr_array(self.matrix[order][:, order]))

    @cached_property
    def _ordering(self) -> Ordering | None:
        return None if self.fills_in else affordable_ordering(self.matrix, np.inf, _TALLEST)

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
