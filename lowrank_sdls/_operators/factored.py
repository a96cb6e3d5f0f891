"""Low-rank operators F C Fᵀ, and their compression."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._support.caching import cached_property
from .._support.limits import QUICK_EIGENVALUES
from .._support.linalg import (
    Columns,
    chunks,
    column_dots,
    cross,
    dense,
    pair_dots,
    symmetrized,
    times,
)
from .._support.orthonormal import span
from .._support.types import EPS, Array, Matrix
from .base import Operator, Split, Storage


def core_inertia(core: Matrix) -> int | None:
    """The number of negative eigenvalues of a small symmetric matrix."""
    diagonal = core.diagonal()
    nonzeros = core.count_nonzero() if sp.issparse(core) else np.count_nonzero(core)
    if nonzeros == np.count_nonzero(diagonal):
        return int(np.count_nonzero(diagonal < 0))
    if len(diagonal) > QUICK_EIGENVALUES:
        return None
    core = dense(core)
    # Equilibrate, so that a small entry on a long column is not taken for rounding.
    size = np.sqrt(np.abs(core).max(axis=1))
    size[size == 0] = 1.0
    values = np.linalg.eigvalsh(core / size / size[:, None])
    return int(np.count_nonzero(values < -8 * EPS * np.abs(values).max()))


@dataclass(frozen=True, eq=False)
class Factored(Operator):
    """factor @ core @ factor.T. Either may be sparse, and the core may be indefinite."""

    factor: Matrix
    core: Matrix
    _storage = Storage.FACTORED

    @classmethod
    def weighted(cls, factor: Matrix, weights: Array | float = 1.0) -> "Factored":
        """Σ_j weights_j f_j f_jᵀ."""
        count = factor.shape[1]
        index = np.arange(count + 1)
        return cls(factor, sp.csr_array((np.full(count, weights), index[:-1], index), (count,) * 2))

    @property
    def n(self) -> int:
        return int(self.factor.shape[0])

    @cached_property
    def _weights(self) -> Array | None:
        """The core's diagonal, if it is stored as that alone."""
        weights = self.core.diagonal()
        is_plain = sp.issparse(self.core) and self.core.count_nonzero() == np.count_nonzero(weights)
        return np.asarray(weights) if is_plain else None

    def matmat(self, block: Array) -> Array:
        return times(self.factor, self.core @ cross(self.factor, block))

    def entries(self, rows: Array, cols: Array) -> Array:
        if sp.issparse(self.factor):
            return pair_dots(self.factor @ sp.csr_array(self.core), self.factor, rows, cols)
        if rows.size > self.n:
            return pair_dots(self.factor @ self.core, self.factor, rows, cols)
        out = np.empty(rows.size)
        for part in chunks(rows.size, self.factor.shape[1]):
            weighted = self.factor[rows[part]] @ self.core
            out[part] = np.einsum("ij,ij->i", weighted, self.factor[cols[part]])
        return out

    def diagonal(self) -> Array:
        if sp.issparse(self.factor):
            return column_dots((self.factor @ sp.csr_array(self.core)).T, self.factor.T)
        out, core, weights = np.empty(self.n), self.core, self._weights
        for part in chunks(self.n, self.factor.shape[1], 2**16):
            rows = self.factor[part]
            out[part] = (
                column_dots((rows @ core).T, rows.T) if weights is None else rows**2 @ weights
            )
        return out

    def add_to(self, out: Array) -> None:
        factor = dense(self.factor)
        weighted = factor @ self.core if self._weights is None else factor * self._weights
        for part in chunks(self.n, self.n, max(2**17, self.n * factor.shape[1])):
            out[part] += times(weighted[part], factor.T)

    def project(self, columns: Columns) -> Array:
        overlap = columns.against(self.factor)
        return symmetrized(overlap @ (self.core @ overlap.T))

    def congruent(self, frame: Matrix) -> Operator:
        if sp.issparse(frame) and sp.issparse(self.factor):
            return Factored(sp.csc_array(frame.T @ self.factor), self.core)
        return Factored(cross(frame, self.factor), self.core)

    def summands(self) -> Array:
        """The size of what adds up to each diagonal entry, which sets its rounding error."""
        return Factored(abs(self.factor), abs(self.core)).diagonal()

    def scaled(self, factor: float) -> Operator:
        return Factored(self.factor, factor * self.core)

    def terms(self) -> tuple[Operator, ...]:
        return (self,) if self.factor.shape[1] else ()

    def negative_bound(self) -> int | None:
        return core_inertia(self.core)

    def split(self) -> Split:
        return Split(np.broadcast_to(0.0, self.n), (self.factor,), (self.core,))

    def single(self) -> Operator:
        return self.in_use(np.float32)

    def in_use(self, dtype: Any) -> "Factored":
        """In this type and in rows, without the columns of slack constraints."""
        factor, core = self.factor, self.core
        if (live := np.flatnonzero(abs(core).sum(axis=0))).size < factor.shape[1]:
            factor, core = factor[:, live], core[live][:, live]
        if sp.issparse(factor):
            return Factored(factor.astype(dtype), core.astype(dtype))
        return Factored(np.require(factor, dtype, ["C", "W"]), core.astype(dtype))


def compress(n: int, terms: Sequence[Factored]) -> tuple[Array, Array]:
    """Orthonormal F and weights w with Σ terms = F diag(w) Fᵀ, of the least rank."""
    basis = span(Columns(n, tuple(term.factor for term in terms)).toarray())
    cores = [term.project(Columns(n, (basis,))) for term in terms]
    if not basis.size:
        return basis, np.empty(0)
    weights, rotation = np.linalg.eigh(np.sum(cores, axis=0))
    rounding = 16 * EPS * max(np.linalg.norm(core) for core in cores)
    order = np.argsort(-np.abs(weights))
    keep = order[np.abs(weights[order]) > rounding]
    return basis @ rotation[:, keep], weights[keep]
