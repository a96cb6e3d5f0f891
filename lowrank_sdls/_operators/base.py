"""What every symmetric operator can do.

An operator owes a size and a block product. Each other question has a general answer here,
through products or "not known", which a subclass shortens where its structure allows.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from .._support.caching import cached_property
from .._support.linalg import (
    Columns,
    chunks,
    column_dots,
    cross,
    dense,
    nbytes,
    symmetrized,
    unit_vectors,
)
from .._support.memory import spare_entries
from .._support.types import Array, Matrix


class Storage(IntEnum):
    """How a matrix is held, from the most convenient way to the least."""

    DIAGONAL, FACTORED, SPARSE, DENSE, DATA, BLACK_BOX = range(6)


class Split(NamedTuple):
    """diag(diagonal) + Σ F C Fᵀ over the factors F and their cores C."""

    diagonal: Array
    factors: tuple[Matrix, ...]
    cores: tuple[Matrix, ...]

    @property
    def columns(self) -> Columns:
        return Columns(len(self.diagonal), self.factors)

    @property
    def core(self) -> Array:
        return np.asarray(scipy.linalg.block_diag(np.empty((0, 0)), *map(dense, self.cores)))

    def congruent(self, scale: Array) -> "Split":
        """With rows and columns multiplied by `scale`."""
        factors = tuple(sp.diags_array(scale) @ factor for factor in self.factors)
        return Split(self.diagonal * scale**2, factors, self.cores)

    def without_negatives(self, tau: float) -> "Split":
        """The same matrix, with diagonal entries below −tau moved into the low-rank part."""
        low = np.flatnonzero(self.diagonal < -tau)
        return self.with_diagonal(low, np.abs(self.diagonal).mean())

    def with_diagonal(self, low: Array, values: Array | float) -> "Split":
        """The same matrix, with these diagonal entries replaced and the low-rank part making up."""
        if not low.size:
            return self
        diagonal = self.diagonal.copy()
        diagonal[low] = values
        core = sp.diags_array(self.diagonal[low] - diagonal[low], format="csr")
        factor = unit_vectors(diagonal.size, low)
        return Split(diagonal, (*self.factors, factor), (*self.cores, core))


@dataclass(frozen=True, eq=False)
class Operator(ABC):
    """A real symmetric n×n matrix. Instances are immutable."""

    @property
    @abstractmethod
    def n(self) -> int: ...

    @abstractmethod
    def matmat(self, block: Array) -> Array:
        """The product with an n×k block, as a new array."""

    @property
    def is_implicit(self) -> bool:
        """Whether a term stands for factors that are not written out, as they are too many."""
        return any(term.is_implicit for term in self.terms() if term is not self)

    def entries(self, rows: Array, cols: Array) -> Array:
        wanted, position = np.unique(cols, return_inverse=True)
        out = np.empty(rows.size)
        for part in chunks(wanted.size, self.n, spare_entries()):
            product = self.matmat(unit_vectors(self.n, wanted[part]).toarray(order="C"))
            here = (position >= part.start) & (position < part.stop)
            out[here] = product[rows[here], position[here] - part.start]
        return out

    def diagonal(self) -> Array:
        return self.entries(np.arange(self.n), np.arange(self.n))

    def add_to(self, out: Array) -> None:
        """Add this matrix to an n×n array, in place."""
        for part in chunks(self.n, self.n, spare_entries()):
            out[:, part] += self.matmat(np.eye(self.n, part.stop - part.start, -part.start))

    def assembled(self) -> Array:
        """A new n×n array, symmetric up to rounding."""
        out = np.full((self.n, self.n), 0.0)  # adding to np.zeros would fault each page twice
        self.add_to(out)
        return out

    def toarray(self) -> Array:
        """A new n×n array, exactly symmetric."""
        return symmetrized(self.assembled())

    def project(self, columns: Columns) -> Array:
        """BᵀAB for the given columns B."""
        parts = [
            columns.against(self.matmat(dense(block[:, part])))
            for block in columns.blocks
            for part in chunks(block.shape[1], self.n, spare_entries())
        ]
        return symmetrized(np.hstack(parts)) if parts else np.empty((0, 0))

    def forms(self, frame: Matrix, rows: Array, cols: Array) -> Array:
        """The entries (rows, cols) of FᵀAF, which for a wide frame F is too large to form."""
        return self.congruent(frame).entries(rows, cols)

    def congruent(self, frame: Matrix) -> "Operator":
        """FᵀAF for the frame F, keeping what structure there is."""
        return Congruent.of(self, frame)

    def scaled(self, factor: float) -> "Operator":
        return Scaled(self, factor)

    def negated(self) -> "Operator":
        return self.scaled(-1.0)

    def terms(self) -> "tuple[Operator, ...]":
        """The operators that add up to this one."""
        return (self,)

    def negative_bound(self) -> int | None:
        """A number that the count of negative eigenvalues cannot exceed, if one is at hand."""
        return None

    def split(self) -> Split | None:
        """This matrix as diagonal plus low rank, if it is stored so."""
        return None

    def rank(self) -> int | None:
        """The number of factors in `split`, without the work of making them."""
        split = self.split()
        return None if split is None else split.columns.count

    def tosparse(self) -> Matrix | None:
        """This matrix as a CSR array, if it is stored sparse."""
        return None

    def frobenius_norm(self) -> float | None:
        split = self.split()
        if split is None or split.columns.count > self.n:
            return None
        columns, core, d = split.columns, split.core, split.diagonal
        # tr(M²), not ‖M‖²_F as Boyd and Xiao (2005) have it: M is not symmetric.
        m = core @ columns.gram()
        square = d @ d + 2 * np.sum(core * columns.gram(d)) + np.sum(m * m.T)
        return float(np.sqrt(max(square, 0.0)))

    def single(self) -> "Operator | None":
        """A copy that multiplies float32 blocks in float32, if one can be had."""
        return None

    @property
    def noise(self) -> float:
        """How far the errors in its products can move an eigenvalue, if that was measured."""
        return 0.0

    @property
    def _storage(self) -> Storage:
        """That of its least convenient term. Other packages ask the questions below."""
        return Storage.BLACK_BOX

    @property
    def is_factored(self) -> bool:
        """Whether it has factors in memory, and nothing else but a diagonal."""
        return self._storage is Storage.FACTORED

    @property
    def is_sparse(self) -> bool:
        """Whether it is a sparse matrix, perhaps plus factors."""
        return self._storage is Storage.SPARSE

    @property
    def is_dense(self) -> bool:
        return self._storage is Storage.DENSE

    @property
    def is_factorable(self) -> bool:
        """Whether an inertia count or a dense factorisation can tell if it is definite."""
        return self._storage in (Storage.DIAGONAL, Storage.FACTORED, Storage.DENSE)

    @property
    def is_data(self) -> bool:
        """Whether it is the Gram matrix of data that stays with the caller."""
        return self._storage is Storage.DATA

    @property
    def is_black_box(self) -> bool:
        """Whether only products can tell its entries."""
        return self._storage is Storage.BLACK_BOX

    @property
    def is_external(self) -> bool:
        return self.is_data or self.is_black_box

    @property
    def nbytes(self) -> int:
        """Of the arrays that it holds, leaving out what the caller holds."""
        held = [] if self.is_external else [getattr(self, f.name) for f in fields(self)]
        parts = [part for value in held for part in (value if type(value) is tuple else [value])]
        return sum(nbytes(part) for part in parts if not callable(part))

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # no caches


@dataclass(frozen=True, eq=False)
class Congruent(Operator):
    """FᵀAF, applied factor by factor."""

    inner: Operator
    frame: Matrix

    @classmethod
    def of(cls, inner: Operator, frame: Matrix) -> "Congruent":
        return cls(inner, sp.csc_array(frame) if sp.issparse(frame) else frame)

    @property
    def n(self) -> int:
        return int(self.frame.shape[1])

    def matmat(self, block: Array) -> Array:
        return cross(self.frame, self.inner.matmat(self.frame @ block))

    def entries(self, rows: Array, cols: Array) -> Array:
        if self.is_data and sp.issparse(self.frame) and self.frame.nnz <= self.n:
            frame = sp.csc_array(self.frame)
            if np.all(np.diff(frame.indptr) == 1):  # a scaling: ask for the entries themselves
                found = self.inner.entries(frame.indices[rows], frame.indices[cols])
                return np.asarray(found * frame.data[rows] * frame.data[cols])
        out = np.empty(rows.size)
        for part in chunks(self.n, self.inner.n, spare_entries()):
            here = (cols >= part.start) & (cols < part.stop)
            if here.any():
                product = self.inner.matmat(dense(self.frame[:, part]))
                out[here] = cross(self.frame, product)[rows[here], cols[here] - part.start]
        return out

    def congruent(self, frame: Matrix) -> Operator:
        return Congruent.of(self.inner, self.frame @ frame)

    def negative_bound(self) -> int | None:
        return self.inner.negative_bound()

    def rank(self) -> int | None:
        return self.inner.rank() if self.is_data else None

    def split(self) -> Split | None:
        split = self.inner.split() if self.is_data else None
        if split is None:
            return None
        factors = tuple(cross(self.frame, factor) for factor in split.factors)
        return Split(np.zeros(self.n), factors, split.cores)  # data has no diagonal part

    @cached_property
    def noise(self) -> float:
        return self.inner.noise and self.inner.noise * float(
            column_dots(self.frame, self.frame).mean()
        )

    @property
    def _storage(self) -> Storage:
        return self.inner._storage


@dataclass(frozen=True, eq=False)
class Scaled(Operator):
    """A multiple of an operator that has no entries or factors of its own to multiply."""

    inner: Operator
    factor: float

    @property
    def n(self) -> int:
        return self.inner.n

    def matmat(self, block: Array) -> Array:
        return self.factor * self.inner.matmat(block)

    def entries(self, rows: Array, cols: Array) -> Array:
        return self.factor * self.inner.entries(rows, cols)

    def diagonal(self) -> Array:
        return self.factor * self.inner.diagonal()

    def scaled(self, factor: float) -> Operator:
        return Scaled(self.inner, factor * self.factor)

    def negative_bound(self) -> int | None:
        return self.inner.negative_bound() if self.factor >= 0 else None

    @property
    def noise(self) -> float:
        return abs(self.factor) * self.inner.noise

    @property
    def _storage(self) -> Storage:
        return self.inner._storage
