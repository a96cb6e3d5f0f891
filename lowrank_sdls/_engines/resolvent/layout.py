"""Where the constraints act on diagonal plus low rank: on the diagonal, in a block, on vectors."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._dual.constraints import ConstraintMap, Terms
from ..._operators import Sparse, Split
from ..._operators.bins import Bins, Functions, from_moments
from ..._support.caching import cached_property
from ..._support.linalg import (
    Columns,
    chunks,
    column_norms,
    cross,
    dense,
    occurring,
    symmetrized,
    unit_vectors,
)
from ..._support.orthonormal import whitening
from ..._support.types import EPS, TINY, Array, Matrix
from .links import Links, Turned

_SPARE, _KEPT_ERROR, _MOST_KEPT = 1e-8, 1e-14, 4e8  # for the kept moments: ε, error, bytes


def block_of(A: ConstraintMap) -> Array:
    """The variables that constraints on entries couple to others."""
    part = A.on_entries
    if part is None:
        return np.empty(0, int)
    off = part.rows != part.cols
    return occurring(A.n, part.rows[off], part.cols[off])


class Shifted(NamedTuple):
    """W = diag(delta) + B core Bᵀ, with the block of Δ diagonalised by `rotation`."""

    delta: Array
    core: Array
    block_delta: Array
    block_factor: Array
    rotation: Array
    shifts: Array  # delta, with block_delta in the block
    turned: Turned  # the linked rows, on which `delta` has the eigenvalues
    factor: Array  # B, with those rows rotated
    pushed: Array  # the diagonal of A*y, outside the block


class Layout:
    """G = diag(diagonal) + B core Bᵀ, where B ends with the constraint vectors.

    B's columns have unit length. Its rows are in the `block`, or `varying` if a constraint acts on
    their diagonal entry, or else `constant`. G may also have `links` between small groups of rows.
    A group that touches the block joins it, and the others are of a kind of their own.
    """

    def __init__(self, A: ConstraintMap, split: Split, links: Sparse) -> None:
        self.A, self.n, self.diagonal = A, A.n, split.diagonal
        self.entries = A.on_entries
        self.vectors = next((part for part in A.parts if part.frame is not None), None)
        used = np.empty(0) if self.vectors is None else np.diff(self.vectors.coefficients.indptr)
        self.on_vectors = np.flatnonzero(used)  # the constraints
        self.B = np.ascontiguousarray(Columns(A.n, (*split.factors, *A.frames)).toarray())
        lengths = np.maximum(column_norms(self.B), TINY**0.25)
        self.B /= lengths
        self.core = scipy.linalg.block_diag(split.core, np.zeros((A.rank, A.rank)))
        self.core *= np.outer(lengths, lengths)
        self.columns_of_vectors = slice(split.columns.count, None)
        self.lengths = lengths[self.columns_of_vectors]
        self.gram = self.B.T @ self.B
        squares, rotation = np.linalg.eigh(self.gram)
        self._half = rotation * np.sqrt(np.maximum(squares, 0.0))

        self._kept: tuple[float, float, list[tuple[Array, Array]]] | None = None
        label, kind = links.components, np.zeros(A.n, np.int8)
        in_block = np.isin(label, label[block_of(A)])
        self.block, self.links = np.flatnonzero(in_block), Links(links.matrix, label, in_block)
        self.block_links = links.matrix[self.block][:, self.block].toarray()
        if self.entries is not None:
            kind[self.entries.rows] = 1
        kind[self.block], kind[self.links.rows] = 2, 3
        self.moving = np.flatnonzero(kind % 2)
        self.constant, self.varying = np.flatnonzero(kind == 0), np.flatnonzero(kind == 1)
        self.varying_gram = (
            cross(self.B, self.B, self.diagonal * (kind == 1)) if self.varying.size else 0.0
        )
        if self.entries is not None:
            self._inside = kind[self.entries.rows] == 2
            place = np.cumsum(kind == 2) - 1
            self._at = tuple(place[i[self._inside]] for i in (self.entries.rows, self.entries.cols))

    @cached_property
    def variances(self) -> tuple[Array, Array, Array]:
        """The constraints on one moving row each: their numbers, rows and coefficients."""
        if self.entries is None:
            return np.empty(0, int), np.empty(0, int), np.empty(0)
        lone, rows, _, scale = self.entries.lone_terms()
        first = np.unique(rows, return_index=True)[1]
        first = first[np.isin(rows[first], self.varying)]
        return lone[first], rows[first], scale[first]

    @cached_property
    def entries_apart(self) -> tuple[ConstraintMap, Matrix]:
        """The constraints on the block, and the matrix of those on the diagonal outside it."""
        assert self.entries is not None
        coefficients, size = self.entries.coefficients, self.block.size
        inside = Terms(size, None, self._at[0], self._at[1], coefficients[:, self._inside])
        outside = (
            coefficients[:, ~self._inside]
            @ unit_vectors(self.n, self.entries.rows[~self._inside]).T
        )
        return ConstraintMap(size, self.A.m, (inside,)), outside

    @cached_property
    def leverages(self) -> Array:
        """Each row's share in the span of B."""
        transform, out = whitening(self.gram, 1e-12)[0], np.empty(self.n)
        for part in chunks(*self.B.shape):
            out[part] = np.sum((self.B[part] @ transform) ** 2, axis=1)
        return out

    def spectrum(self, core: Array) -> Array:
        """The eigenvalues of B core Bᵀ."""
        return np.linalg.eigvalsh(self._half.T @ core @ self._half)

    def constant_gram(self, functions: Functions, epsilon: float, error: float) -> Array:
        """`Bins.gram` over the constant rows. Their moments are kept, with digits to spare for
        the end of the path, so that one pass usually serves the whole solve."""
        shape = self.core.shape
        if self._kept is None or epsilon < self._kept[0] or error < self._kept[1]:
            finest = _SPARE * epsilon, _KEPT_ERROR if error >= _KEPT_ERROR else min(error, EPS)
            bins = Bins.of(self.B, self.constant, self.diagonal, *finest, 1000)
            if 8 * bins.nodes * self.core.size > _MOST_KEPT:
                return bins.gram(functions)
            self._kept = *finest, bins.moments()
        return from_moments(functions, self._kept[2], (shape[0], shape[1]))

    def shifted(self, y: Array) -> Shifted:
        pushed, on_block, on_vectors = self.adjoint(y)
        delta = self.diagonal - pushed
        block_delta, rotation = np.linalg.eigh(
            np.diag(delta[self.block]) + self.block_links - on_block
        )
        turned = self.links.turned(delta)
        delta[self.links.rows] = turned.values
        B = turned.Q.T @ self.B if turned.values.size else self.B
        shifts, factor = delta.copy(), rotation.T @ self.B[self.block]
        shifts[self.block] = block_delta
        return Shifted(
            delta, self.core - on_vectors, block_delta, factor, rotation, shifts, turned, B, pushed
        )

    def adjoint(self, y: Array) -> tuple[Array, Array, Array]:
        """A*(y): its diagonal outside the block, the block, and its core on B."""
        size, core = self.block.size, np.zeros_like(self.core)
        diagonal, block = np.zeros(self.n), np.zeros((size, size))
        if self.entries is not None:
            terms, inside = self.entries.coefficients.T @ y, self._inside
            diagonal += np.bincount(self.entries.rows, terms * ~inside, self.n)
            flat = np.bincount(self._at[0] * size + self._at[1], terms[inside], size**2)
            block = symmetrized(flat.reshape(size, size))
        if self.vectors is not None:
            own = self.columns_of_vectors
            core[own, own] = dense(self.vectors.core(y)) * np.outer(self.lengths, self.lengths)
        return diagonal, block, core

    def measure(self, diagonal: Array, block: Array, on_vectors: Array) -> Array:
        """A(X), from X's diagonal outside the block, the block, and X between B's vectors."""
        out = np.zeros(self.A.m)
        if self.entries is not None:
            out += self.entries.coefficients @ self.terms(diagonal, block)
        if (part := self.vectors) is not None:
            between = symmetrized(on_vectors) * np.outer(self.lengths, self.lengths)
            out += part.coefficients @ between[part.rows, part.cols]
        return out

    def terms(self, diagonal: Array, block: Array) -> Array:
        """The entries that the constraints use, from the same pieces."""
        assert self.entries is not None
        terms = diagonal[self.entries.rows]
        terms[self._inside] = (block[self._at] + block.T[self._at]) / 2
        return np.asarray(terms)
