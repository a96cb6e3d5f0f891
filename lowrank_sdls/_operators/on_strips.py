"""Sparse plus low rank, laid out once for a long run of products with strips."""

import scipy.sparse as sp

from .._support.threads import bands, parallel_map
from .._support.types import Array
from .explicit import Sparse
from .factored import Factored
from .parts import SparseParts
from .strips import kernel_for, strip


class OnStrips:
    """The rows of a strip stand in `order`. One that runs `alone` shares them among the threads."""

    def __init__(self, parts: SparseParts) -> None:
        self.kernel, self._report = kernel_for(parts.sparse.matrix), parts.report
        self.order, self._local = parts.sparse.local
        self.n, self.dtype = parts.sparse.n, parts.sparse.matrix.dtype
        self._bands = [slice(*band) for band in bands(self._local.matrix.indptr)]
        terms = [
            Factored(factor, core).in_use(self.dtype)
            for factor, core in zip(parts.rest.factors, parts.rest.cores, strict=True)
        ]
        terms = [Factored(term.factor[self.order], term.core) for term in terms]
        self._dense = [term for term in terms if not sp.issparse(term.factor)]
        self._sparse = [(t.factor, t.core, t.factor.T) for t in terms if sp.issparse(t.factor)]

    def _runs(self, alone: bool) -> list[slice]:
        return self._bands if alone else [slice(0, self.n)]

    def _add_factors(self, given: Array, out: Array, alone: bool) -> None:
        self._add_terms(self._dense, given, out, alone)
        for factor, core, transposed in self._sparse:
            out += factor @ (core @ (transposed @ given))

    def _add_terms(self, terms: list[Factored], given: Array, out: Array, alone: bool) -> None:
        def project(rows: slice) -> list[Array]:
            totals = [strip(term.factor.shape[1], self.dtype) for term in terms]
            for term, total in zip(terms, totals, strict=True):
                self.kernel.project(term.factor[rows], given[rows], total)
            return totals

        def expand(rows: slice) -> None:
            for term, own in zip(terms, weights, strict=True):
                self.kernel.expand(term.factor[rows], own, out[rows])

        if terms:
            shares = zip(terms, *parallel_map(project, self._runs(alone)), strict=True)
            weights = [term.core @ sum(totals) for term, *totals in shares]
            parallel_map(expand, self._runs(alone))


class StripOperator(OnStrips):
    """The plain product. With a `basis`, that is projected out."""

    def __init__(self, parts: SparseParts, basis: Array | None) -> None:
        super().__init__(parts)
        sparse, diagonal = self._local, parts.rest.diagonal[self.order].astype(self.dtype)
        if diagonal.any():
            sparse = Sparse(sp.csr_array(sparse.matrix + sp.diags_array(diagonal)))
        self._arrays = sparse.compact
        self._projection = []
        if basis is not None and basis.size:
            self._projection = [Factored.weighted(basis[self.order], -1.0).in_use(self.dtype)]

    def multiply(self, given: Array, out: Array, columns: int, *, alone: bool) -> None:
        """`columns` of the strip are in use."""
        self._report(columns)
        parallel_map(
            lambda rows: self.kernel.sparse_rows(*self._arrays, given, out, rows.start, rows.stop),
            self._runs(alone),
        )
        self._add_factors(given, out, alone)
        self._add_terms(self._projection, out, out, alone)
