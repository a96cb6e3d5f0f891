"""A matrix that is held as R Rᵀ, for a root R that is a polynomial in another matrix W.

It is PSD whatever the polynomial is, and takes the memory of W and a few tall vectors.
"""

from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from numpy.polynomial.chebyshev import chebval

from .._operators import Diag, Operator, add
from .._support.linalg import Columns, chunks, column_dots, cross, dense, pair_dots, times
from .._support.memory import spare_entries
from .._support.threads import own_threads, workers
from .._support.types import Array, Matrix
from .chebyshev import Interval, at_nodes, polynomial_times


@dataclass(frozen=True, eq=False)
class Squared(Operator):
    """R Rᵀ, with R = frameᵀ (q(W) + left @ right.T).

    q has the `coefficients` on the `interval`. It stands for a square root, and is applied off the
    span of some orthonormal `vectors`. On those, `roots` takes its place.
    """

    W: Operator
    interval: Interval
    coefficients: Array
    vectors: Array
    roots: Array
    left: Array
    right: Array
    frame: Matrix

    @property
    def n(self) -> int:
        return int(self.frame.shape[1])

    @property
    def degree(self) -> int:
        return 2 * (self.coefficients.size - 1)

    def function_times(self, coefficients: Array, on_vectors: Array, block: Array) -> Array:
        """The product with another function of W, which is given in the same way as q."""
        V = self.vectors if self.vectors.size else None
        with own_threads() if self.W.is_sparse and not workers() else nullcontext():
            out = polynomial_times(self.W, self.interval, coefficients, block, V)
        return out if V is None else out + times(V, on_vectors[:, None] * cross(V, block))

    def root_times(self, block: Array) -> Array:
        """R @ block."""
        out = self.function_times(self.coefficients, self.roots, block)
        return cross(self.frame, out + times(self.left, cross(self.right, block)))

    def root_transposed_times(self, block: Matrix) -> Array:
        """Rᵀ @ block."""
        block = dense(self.frame @ block).astype(float)
        out = self.function_times(self.coefficients, self.roots, block)
        return np.asarray(out + times(self.right, cross(self.left, block)))

    def matmat(self, block: Array) -> Array:
        return self.root_times(self.root_transposed_times(block))

    def entries(self, rows: Array, cols: Array) -> Array:
        """Rows of R take half the products that columns of X do."""
        wanted, (first, second) = _distinct(rows, cols)
        if np.array_equal(rows, cols):
            parts = chunks(wanted.size, self.W.n, spare_entries())
            halves = (self._rows_of_root(wanted[part]) for part in parts)
            variances = np.concatenate([[], *(column_dots(half, half) for half in halves)])
            return np.asarray(variances[first])
        fewest = min(np.unique(rows).size, np.unique(cols).size)
        if wanted.size <= min(2 * fewest, 4 * spare_entries() // self.W.n):
            half = self._rows_of_root(wanted).T
            return pair_dots(half, half, first, second)
        return super().entries(*((rows, cols) if np.unique(cols).size == fewest else (cols, rows)))

    def _rows_of_root(self, index: Array) -> Array:
        return self.root_transposed_times(sp.eye_array(self.n, format="csc")[:, index])

    def project(self, columns: Columns) -> Array:
        if columns.count * self.W.n > 4 * spare_entries():
            return super().project(columns)
        half = self.root_transposed_times(columns.toarray())
        return cross(half, half)

    def congruent(self, frame: Matrix) -> Operator:
        if sp.issparse(frame) and sp.issparse(self.frame):
            return replace(self, frame=sp.csc_array(self.frame @ frame))
        return replace(self, frame=self.frame @ frame)

    def scaled(self, factor: float) -> Operator:
        if factor <= 0:
            return super().scaled(factor)
        return replace(self, frame=self.frame * np.sqrt(factor))

    @property
    def is_function(self) -> bool:
        """Whether it is a function of W, with no frame or term of low rank to spoil that."""
        is_square = not self.left.size and sp.issparse(self.frame) and self.n == self.W.n
        return is_square and not (self.frame != sp.eye_array(self.n)).nnz

    def greatest_value(self, top: float) -> float:
        """Of that function, given that no eigenvalue of W is above `top`."""
        interval, count = self.interval, 64 * self.degree
        values = at_nodes(self.coefficients, count)[interval.nodes(count) <= top]
        at_top = chebval(min((top - interval.centre) / interval.radius, 1.0), self.coefficients)
        return float(np.max(np.concatenate([values, [at_top], self.roots]) ** 2))

    def negative_bound(self) -> int:
        return 0

    @property
    def noise(self) -> float:
        return self.W.noise and self.W.noise * float(column_dots(self.frame, self.frame).mean())


def squared_and_rest(operator: Operator) -> tuple[Squared, Operator] | None:
    """The term of this form, if there is just one, and the sum of the others."""
    found = [term for term in operator.terms() if isinstance(term, Squared)]
    others = (term for term in operator.terms() if term not in found)
    return (found[0], add(Diag(np.zeros(operator.n)), *others)) if len(found) == 1 else None


def _distinct(rows: Array, cols: Array) -> tuple[Array, Array]:
    wanted, places = np.unique([rows, cols], return_inverse=True)
    return wanted, places.reshape(2, -1)
