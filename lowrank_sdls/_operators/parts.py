"""An operator taken apart into a sparse matrix, a diagonal and factors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._support.batches import Batches, flatten, stacked_eigh
from .._support.limits import LARGEST_GROUP
from .._support.threads import bands, parallel_map
from .._support.types import Array, Matrix
from .base import Operator, Split
from .composite import Watched, add
from .explicit import Diag, Sparse
from .factored import Factored
from .strips import kernel_for, strip


@dataclass(frozen=True, eq=False)
class SparseParts:
    sparse: Sparse
    rest: Split
    report: Callable[[int], None]  # to be told of each product

    @classmethod
    def of(cls, operator: Operator) -> "SparseParts | None":
        if not operator.is_sparse:
            return None
        terms, report = [], lambda _: None
        for term in operator.terms():
            while isinstance(term, Watched):
                report, term = term.report, term.inner
            terms.append(term)
        stored = [term for term in terms if isinstance(term, Sparse)]
        rest = add(Diag(np.zeros(operator.n)), *(t for t in terms if t not in stored)).split()
        if rest is None or not stored:
            return None
        return cls(stored[0] if len(stored) == 1 else Sparse(add(*stored).tosparse()), rest, report)

    @classmethod
    def for_strips(cls, operator: Operator, dtype: Any) -> "SparseParts | None":
        """The parts, if compiled kernels will multiply strips of this type by them."""
        parts = cls.of(operator)
        if parts is None or parts.sparse.matrix.dtype != dtype:
            return None
        return None if kernel_for(parts.sparse.matrix) is None else parts

    def rotated(self) -> tuple[Matrix, Split]:
        """An orthogonal Q, and QᵀAQ as diagonal plus low rank. The components must be small."""
        label = self.sparse.components
        batches = Batches.of_groups(label, np.ones(label.max() + 1, bool))
        places, values = batches.positions(), np.empty(label.size)
        spectra = batches.map(stacked_eigh, Sparse(self.matrix()).entries(*places))
        values[flatten(list(batches.members))] = flatten([pair[0] for pair in spectra])
        Q = sp.csr_array((flatten([pair[1] for pair in spectra]), places), (label.size,) * 2)
        return Q, Split(
            values, tuple(Q.T @ factor for factor in self.rest.factors), self.rest.cores
        )

    def matrix(self, shift: Array | float = 0.0) -> Matrix:
        """All but the factors, as a CSR array."""
        diagonal = self.rest.diagonal.astype(self.sparse.matrix.dtype) + shift
        return sp.csr_array(self.sparse.matrix + sp.diags_array(diagonal))


def linked_parts(operator: Operator) -> SparseParts | None:
    """The parts of a factor model whose specific part links the variables only in small groups."""
    parts = SparseParts.of(operator)
    return parts if parts and np.bincount(parts.sparse.components).max() <= LARGEST_GROUP else None


class StripOperator:
    """Sparse plus low rank, ready to multiply strips. With a `basis`, that is projected out.

    The rows of a strip stand in `order`.
    """

    def __init__(self, parts: SparseParts, basis: Array | None) -> None:
        self.kernel, self._report = kernel_for(parts.sparse.matrix), parts.report
        self.order, sparse = parts.sparse.local
        if parts.rest.diagonal.any():
            sparse = Sparse(
                SparseParts(
                    sparse, Split(parts.rest.diagonal[self.order], (), ()), parts.report
                ).matrix()
            )
        matrix, self._arrays = sparse.matrix, sparse.compact
        self._bands = bands(matrix.indptr)
        terms = [
            Factored(factor, core).in_use(matrix.dtype)
            for factor, core in zip(parts.rest.factors, parts.rest.cores, strict=True)
        ]
        terms = [Factored(term.factor[self.order], term.core) for term in terms]
        self._dense = [(t.factor, t.core) for t in terms if not sp.issparse(t.factor)]
        self._sparse = [(t.factor, t.core) for t in terms if sp.issparse(t.factor)]
        basis = np.empty((matrix.shape[0], 0)) if basis is None else basis
        self._basis = np.require(basis[self.order], matrix.dtype, ["C", "W"])

    def multiply(self, given: Array, out: Array, columns: int, *, alone: bool) -> None:
        """`columns` of the strip are in use. One that runs `alone` shares its rows out."""
        self._report(columns)
        kernel, basis = self.kernel, self._basis
        runs = [slice(*run) for run in (self._bands if alone else [(0, len(out))])]

        def seen(factor: Array, block: Array) -> Array:
            total = strip(factor.shape[1], block.dtype)
            kernel.project(factor, block, total)
            return total

        def first(rows: slice) -> list[Array]:
            kernel.sparse_rows(*self._arrays, given, out, rows.start, rows.stop)
            return [seen(factor[rows], given[rows]) for factor, _ in self._dense]

        def second(rows: slice) -> Array:
            for (factor, _), own in zip(self._dense, weights, strict=True):
                kernel.expand(factor[rows], own, out[rows])
            return seen(basis[rows], out[rows])

        shares = zip(self._dense, *parallel_map(first, runs), strict=True)
        weights = [core @ sum(sums) for (_, core), *sums in shares]
        for factor, core in self._sparse:
            out += factor @ (core @ (factor.T @ given))
        kernel.expand(basis, -np.sum(parallel_map(second, runs), axis=0), out)
