"""The one form that every kind of constraint takes.

A constraint is a weighted sum of terms f_rᵀ X f_c, where the f are columns of a frame F:

    A(X) = coefficients @ (FᵀXF)[rows, cols],        A*(y) = F S(y) Fᵀ with S(y) sparse.

Portfolios make a thin frame; constraints on entries use the identity. Weights, the removal of
a direction and the restriction to a subspace then all do the same thing: change the frame.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..._operators import Diag, Factored, Operator, Sparse
from ..._support.caching import cached_property
from ..._support.linalg import (
    Columns,
    are_few_pairs,
    column_dots,
    column_norms,
    column_pairs,
    cross,
    dense,
    occurring,
    pair_dots,
    side_by_side,
    unit_vectors,
)
from ..._support.types import EPS, Array, Matrix


@dataclass(frozen=True, eq=False)
class Terms:
    """m constraints on an n×n matrix. A frame of None is the identity."""

    n: int
    frame: Matrix | None
    rows: Array
    cols: Array
    coefficients: Matrix  # CSR, constraints × terms

    @classmethod
    def one_each(cls, n: int, frame: Matrix | None, rows: Array, cols: Array) -> "Terms":
        return cls(n, frame, rows, cols, sp.eye_array(rows.size, format="csr"))

    @classmethod
    def join(cls, parts: Sequence["Terms"]) -> "Terms":
        """The sum of maps that all have a frame, or all have none."""
        if len(parts) == 1:
            return parts[0]
        has_frame = parts[0].frame is not None
        offsets = np.cumsum([0, *(part.width * has_frame for part in parts[:-1])])
        return cls(
            parts[0].n,
            side_by_side([part.frame for part in parts]) if has_frame else None,
            np.concatenate([part.rows + at for part, at in zip(parts, offsets, strict=True)]),
            np.concatenate([part.cols + at for part, at in zip(parts, offsets, strict=True)]),
            sp.hstack([part.coefficients for part in parts], format="csr"),
        )

    @property
    def m(self) -> int:
        return int(self.coefficients.shape[0])

    @property
    def width(self) -> int:
        return self.n if self.frame is None else int(self.frame.shape[1])

    @cached_property
    def is_diagonal(self) -> bool:
        return bool(np.array_equal(self.rows, self.cols))

    @cached_property
    def frame_gram(self) -> Array:
        return Columns(self.n, (self.frame,)).gram()

    @cached_property
    def _scatter(self) -> tuple[Matrix, Array, Array]:
        """The CSR pattern of S(y), and the matrix that takes y to its entries."""
        rows, cols, count = self.rows.astype(np.int64), self.cols.astype(np.int64), self.rows.size
        keys = np.concatenate([rows * self.width + cols, cols * self.width + rows])
        keys, slot = np.unique(keys, return_inverse=True)
        halves = (np.full(2 * count, 0.5), (slot, np.tile(np.arange(count), 2)))
        fill = sp.csr_array(halves, shape=(keys.size, count)) @ self.coefficients.T
        starts = np.searchsorted(keys, np.arange(self.width + 1) * self.width)
        return sp.csr_array(fill), keys % self.width, starts

    @property
    def placement(self) -> Matrix:
        """The matrix that takes y to the stored entries of S(y)."""
        return self._scatter[0]

    @cached_property
    def _gathering(self) -> Matrix:
        return sp.csr_array(self.placement.T)

    @cached_property
    def _is_orthonormal(self) -> bool:
        return bool(np.abs(self.frame_gram - np.eye(self.width)).max(initial=0.0) < 16 * EPS)

    def core(self, y: Array) -> Matrix:
        """S(y), in y's precision."""
        fill, indices, starts = self._scatter
        data = (fill @ y).astype(y.dtype, copy=False)
        return sp.csr_array((data, indices, starts), shape=(self.width, self.width))

    def core_times(self, y: Array, block: Array) -> Array:
        if 30 * self.placement.shape[0] <= self.width**2:
            return np.asarray(self.core(y) @ block)
        core = np.zeros(self.width**2, y.dtype)
        core[self._flat_places] = self.placement @ y
        return np.asarray(core.reshape(self.width, self.width) @ block)

    @cached_property
    def _flat_places(self) -> Array:
        _, indices, starts = self._scatter
        return np.asarray(np.repeat(np.arange(self.width) * self.width, np.diff(starts)) + indices)

    def adjoint(self, y: Array) -> Operator:
        if self.frame is not None:
            return Factored(self.frame, self.core(y))
        if self.is_diagonal:
            return Diag(np.bincount(self.rows, self.coefficients.T @ y, self.n).astype(float))
        return Sparse(self.core(y))

    def measure(self, operator: Operator) -> Array:
        return np.asarray(self.coefficients @ self.forms(operator, self.rows, self.cols))

    def forms(self, operator: Operator, rows: Array, cols: Array) -> Array:
        """Some entries of FᵀXF."""
        if self.frame is None:
            return operator.entries(rows, cols)
        return operator.forms(self.frame, rows, cols)

    def view(self, block: Array) -> Array:
        """FᵀB: a block as the frame sees it."""
        return block if self.frame is None else cross(self.frame, block)

    def measure_views(self, left: Array, right: Array) -> Array:
        """A(LRᵀ + RLᵀ) / 2, given the views of L and R."""
        if 30 * self.rows.size > self.width**2:
            return np.asarray(self._gathering @ (left @ right.T).take(self._flat_places))
        values = pair_dots(left, right, self.rows, self.cols)
        if not (self.is_diagonal or left is right):
            values = (values + pair_dots(right, left, self.rows, self.cols)) / 2
        return np.asarray(self.coefficients @ values)

    def gram(self, y: Array) -> Array:
        """A(A*(y))."""
        if self.frame is None or self._is_orthonormal:
            return np.asarray(self._gathering @ (self.placement @ y))
        return self.measure_views(self.core_times(y, self.frame_gram).T, self.frame_gram)

    def squared_norms(self) -> Array:
        """‖A_i‖²_F for each constraint."""
        if self.frame is None:
            return column_dots(self.placement, self.placement)
        rows, cols, squares = self.rows, self.cols, column_dots(self.frame, self.frame)
        dots, off = squares[rows], rows != cols
        if are_few_pairs(self.frame, rows[off]) or not off.any():
            dots[off] = column_pairs(self.frame, rows[off], cols[off])
        else:
            dots[off] = self.frame_gram[rows[off], cols[off]]
        out: Array = self.coefficients.power(2) @ ((squares[rows] * squares[cols] + dots**2) / 2)
        for i in np.flatnonzero(np.diff(self.coefficients.indptr) > 1):
            used, core = self.matrix_of(i)
            product = core @ self.frame_gram[np.ix_(used, used)]
            out[i] = max(np.sum(product * product.T), 0.0)
        return out

    def matrix_of(self, i: int | np.integer) -> tuple[Array, Matrix]:
        """The frame columns that constraint i uses, and its core on them."""
        own = slice(*self.coefficients.indptr[i : i + 2])
        term = self.coefficients.indices[own]
        used, place = np.unique([self.rows[term], self.cols[term]], return_inverse=True)
        entries = (self.coefficients.data[own] / 2, tuple(place.reshape(2, -1)))
        half = sp.csr_array(entries, shape=(used.size, used.size))
        return used, half + half.T

    def vectors(self, columns: Array) -> Matrix:
        return unit_vectors(self.n, columns) if self.frame is None else self.frame[:, columns]

    def take(self, index: Array) -> "Terms":
        """Some of the constraints, without the terms and frame columns they do not use."""
        coefficients = self.coefficients[index]
        live = occurring(self.rows.size, coefficients.indices)
        kept = Terms(self.n, self.frame, self.rows[live], self.cols[live], coefficients[:, live])
        return kept if self.frame is None else kept.low_rank()

    def low_rank(self) -> "Terms":
        """The same constraints, with a frame of exactly the columns in use."""
        used, place = np.unique([self.rows, self.cols], return_inverse=True)
        if self.frame is not None and used.size == self.width:
            return self
        rows, cols = place.reshape(2, -1)
        return Terms(self.n, self.vectors(used), rows, cols, self.coefficients)

    def deduplicated(self) -> "Terms":
        """The same constraints, with a vector that several of them use held once."""
        if self.frame is None:
            return self
        # Equal vectors are neighbours in the order of their products with any one vector.
        probe = np.random.default_rng(0).standard_normal(self.n)
        marks = probe @ self.frame
        order, first = np.argsort(marks, kind="stable"), np.arange(self.width)
        is_close = np.diff(marks[order]) <= 1e-12 * column_norms(self.frame)[order[1:]]
        for i, j in zip(order[:-1][is_close], order[1:][is_close], strict=True):
            if not abs(self.frame[:, [i]] - self.frame[:, [j]]).sum():
                first[j] = first[i]
        earliest = np.arange(self.width)
        np.minimum.at(earliest, first, np.arange(self.width))
        first = earliest[first]
        if np.array_equal(first, np.arange(self.width)):
            return self
        return replace(self, rows=first[self.rows], cols=first[self.cols]).low_rank()

    def lone_terms(self) -> tuple[Array, Array, Array, Array]:
        """The constraints that consist of one term: their numbers, rows, cols and coefficients."""
        lone = np.flatnonzero(np.diff(self.coefficients.indptr) == 1)
        at = self.coefficients.indptr[lone]
        term = self.coefficients.indices[at]
        return lone, self.rows[term], self.cols[term], self.coefficients.data[at]

    def lone_variances(self) -> tuple[Array, Array, Array]:
        """Those whose term is on the diagonal: their numbers, rows and coefficients."""
        lone, rows, cols, scale = self.lone_terms()
        on_diagonal = rows == cols
        return lone[on_diagonal], rows[on_diagonal], scale[on_diagonal]

    def bounded_entries(self) -> tuple[Array, Array, Array, Array]:
        """The constraints on one entry of FᵀXF: numbers, rows ≤ cols, and positive coefficients."""
        terms = self.lone_terms()
        lone, rows, cols, scale = (array[terms[3] > 0] for array in terms)
        return lone, np.minimum(rows, cols).astype(np.int64), np.maximum(rows, cols), scale

    def congruent(self, transform: Matrix) -> "Terms":
        """The constraints Y ↦ A(T Y Tᵀ). Entries stay entries if T is sparse enough."""
        n = transform.shape[1]
        if self.frame is not None:
            product = transform.T @ self.frame
            frame = sp.csc_array(product) if sp.issparse(product) else product
            return replace(self, n=n, frame=frame)
        if sp.issparse(transform):
            counts = np.diff(sp.csr_array(transform).indptr).astype(np.int64)
            if counts[self.rows] @ counts[self.cols] <= 4 * self.rows.size + 10**6:
                return self._expanded(transform)
        return replace(self, n=n, frame=dense(transform).T)

    def written_out(self) -> "Terms":
        """The same constraints with no frame."""
        return self if self.frame is None else self._expanded(self.frame.T)

    def _expanded(self, transform: Matrix) -> "Terms":
        """Write out each (TYTᵀ)_rc as Σ T_ri T_cj Y_ij."""
        transform = sp.csr_array(transform)
        counts = np.diff(transform.indptr).astype(np.int64)
        sizes = counts[self.rows] * counts[self.cols]
        term = np.repeat(np.arange(sizes.size), sizes)
        within = np.arange(term.size) - (np.cumsum(sizes) - sizes)[term]
        first, second = np.divmod(within, counts[self.cols[term]])
        first += transform.indptr[self.rows[term]]
        second += transform.indptr[self.cols[term]]
        weights = transform.data[first] * transform.data[second]
        placement = sp.csr_array((weights, (term, np.arange(term.size))), (sizes.size, term.size))
        rows, cols = transform.indices[first], transform.indices[second]
        return Terms(transform.shape[1], None, rows, cols, self.coefficients @ placement)
