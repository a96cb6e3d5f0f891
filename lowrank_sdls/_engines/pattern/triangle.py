"""Symmetric matrices on one pattern, each as the vector of its upper triangle."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..._support.caching import cached_property
from ..._support.threads import in_pieces
from ..._support.types import Array, Matrix


@dataclass(frozen=True, eq=False)
class Triangle:
    """The entries with row ≤ col, row by row. Each row starts with its diagonal entry."""

    starts: Array
    rows: Array
    cols: Array
    whole: Matrix  # CSR, with both triangles: each entry's position in the vector

    @classmethod
    def of(cls, pattern: Matrix) -> "Triangle":
        n = pattern.shape[0]
        upper = sp.triu(sp.csr_array(pattern, dtype=bool) + sp.eye_array(n, dtype=bool), 0, "csr")
        upper.sort_indices()
        cols, starts = upper.indices.astype(np.int32), upper.indptr.astype(np.int32)
        numbered = sp.csr_array((np.arange(1, upper.nnz + 1), cols, starts), shape=(n, n))
        whole = sp.csr_array(numbered + sp.triu(numbered, 1).T)
        whole.sort_indices()
        whole.data -= 1
        return cls(starts, np.repeat(np.arange(n, dtype=np.int32), np.diff(starts)), cols, whole)

    @property
    def n(self) -> int:
        return self.starts.size - 1

    @property
    def size(self) -> int:
        return self.rows.size

    @cached_property
    def diagonal(self) -> Array:
        """The positions of the diagonal entries."""
        return self.starts[:-1].astype(np.intp)

    @cached_property
    def copies(self) -> Array:
        """How often each entry stands in the matrix."""
        return np.where(self.rows == self.cols, 1.0, 2.0)

    @cached_property
    def degrees(self) -> Array:
        return np.asarray(np.diff(self.whole.indptr) - 1)

    def find(self, rows: Array, cols: Array) -> Array:
        """The positions of some entries, or −1 outside the pattern."""
        keys = self.rows.astype(np.int64) * self.n + self.cols
        wanted = np.minimum(rows, cols).astype(np.int64) * self.n + np.maximum(rows, cols)
        found = np.searchsorted(keys, wanted)
        return np.where(keys[found] == wanted, found, -1)

    def outer(self, values: Array) -> Array:
        """values_i · values_j for each entry."""
        return np.asarray(values[self.rows] * values[self.cols])

    def matrix(self, x: Array) -> Matrix:
        whole, data = self.whole, np.empty(self.whole.nnz, x.dtype)
        in_pieces(lambda part: x.take(whole.data[part], out=data[part], mode="wrap"), data.size)
        return sp.csr_array((data, whole.indices, whole.indptr), shape=whole.shape)
