"""Exact solves, determinants and square roots of sparse plus low rank.

A sparse factorisation leaves X = T Y Tᵀ with a unit triangle T, and Y diagonal plus low rank.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from numpy.linalg import LinAlgError

from ..._operators import Factored, Operator, Sparse, add
from ..._operators.parts import SparseParts
from ..._spectrum.ldl import Diagonalised, Factors, diagonalise, divided
from ..._spectrum.skyline import Skyline
from ..._support.caching import cached_property
from ..._support.fill import affordable_ordering
from ..._support.linalg import unit_vectors
from ..._support.types import EPS, Array, Matrix
from ..reading.labels import Labels
from ..reading.space import Space
from .labelled import LabelledOperator
from .roots import SINGULAR, Decomposition, Root

# Pivots, as shares of a variance. A weak one costs digits, and is moved among the factors if there
# is room. If even those at rounding are too many, X is singular, and is shifted to find a root.
_WEAK, _ROUNDING, _SHIFT = 1e-6, 256 * EPS, 1e-11
_SPARE_FACTORS = 100
_FAITHFUL = 1e-8  # the error in R Rᵀ, at the variables' own scale, beyond which R is not used


class SparseRoot(LabelledOperator):
    """R = T · inner, an n×n operator with R Rᵀ = X.

    Like a `Root` it is diag(scale) + left @ right.T. Those two are sparse, and have a column more
    for each column of T that links variables.
    """

    def __init__(self, factors: Factors | Skyline, inner: Root, is_adjoint: bool = False) -> None:
        super().__init__(Space(inner.shape[0], inner.labels))
        self._factors, self._inner, self._is_adjoint = factors, inner, is_adjoint
        self.scale = inner.scale

    @cached_property
    def _sides(self) -> tuple[Matrix, Matrix]:
        T, n = self._factors.triangle, self.shape[0]
        links = sp.csc_array((T - sp.eye_array(n)) @ sp.diags_array(self.scale))
        used = np.flatnonzero(np.diff(links.indptr))
        left = sp.hstack([links[:, used], sp.csc_array(T @ self._inner.left)], format="csc")
        right = sp.hstack([unit_vectors(n, used), sp.csc_array(self._inner.right)], format="csc")
        return (right, left) if self._is_adjoint else (left, right)

    @property
    def left(self) -> Matrix:
        return self._sides[0]

    @property
    def right(self) -> Matrix:
        return self._sides[1]

    def _matmat(self, block: Array) -> Array:
        if self._is_adjoint:
            return np.asarray(self._inner.T @ self._factors.times(block, transposed=True))
        return self._factors.times(self._inner @ block)

    def _adjoint(self) -> "SparseRoot":
        return SparseRoot(self._factors, self._inner, not self._is_adjoint)

    _transpose = _adjoint


@dataclass(frozen=True, eq=False)
class SparseDecomposition:
    operator: Operator
    factors: Factors | Skyline
    inner: Decomposition
    is_singular: bool

    @classmethod
    def of(cls, operator: Operator, valid: bool, memory: float) -> "SparseDecomposition | None":
        """None if the factors would not fit, or would not be accurate."""
        parts = SparseParts.of(add(*map(_as_sparse_if_local, operator.terms())))
        if parts is None:
            return None
        sizes = np.maximum(np.abs(operator.diagonal()), np.abs(parts.matrix().diagonal()))
        sizes[sizes == 0] = sizes.max() or 1.0
        for (factors, split), is_singular in _factorisations(parts, sizes, memory):
            inner = replace(Decomposition.of_split(split, valid), valid=valid)
            if (found := cls(operator, factors, inner, is_singular))._is_faithful(sizes):
                return found
        return None

    def _is_faithful(self, sizes: Array) -> bool:
        scale, R = np.sqrt(sizes)[:, None], self.root(None)
        probes = np.random.default_rng(0).standard_normal((sizes.size, 2)) / scale
        product = self.operator.matmat(probes) / scale
        error = np.abs(R @ (R.T @ probes) / scale - product).max()
        return bool(error <= _FAITHFUL * max(np.abs(product).max(), 1.0))

    def _require_invertible(self) -> None:
        if self.is_singular:
            raise LinAlgError(SINGULAR)

    def solve(self, block: Array) -> Array:
        """With one step of refinement, for what cancelled between the sparse part and the rest."""
        self._require_invertible()

        def once(b: Array) -> Array:
            return self.factors.divide(self.inner.solve(self.factors.divide(b)), transposed=True)

        first = once(block)
        return np.asarray(first + once(block - self.operator.matmat(first)))

    def logdet(self) -> float:
        self._require_invertible()
        return self.inner.logdet()

    def root(self, labels: Labels) -> SparseRoot:
        return SparseRoot(self.factors, self.inner.root(labels))


def _factorisations(
    parts: SparseParts, sizes: Array, memory: float
) -> Iterator[tuple[Diagonalised, bool]]:
    """The quicker first, each with whether it had to shift X. The sparse part remembers the order
    in which a solve has factorised it."""
    n, count = sizes.size, parts.rest.columns.count
    fits = min(int(memory / (48 * n)), n - 1)
    band = parts.sparse.ordering(0)
    if band and band.panels and 4 * band.nbytes <= memory and 2 * count <= fits:
        factors = Skyline.of(parts.matrix(), band)
        is_sound = factors is not None and np.all(np.abs(factors.pivots) >= _WEAK * sizes)
        if factors is not None and is_sound and np.sum(factors.pivots < 0) <= count:
            yield Diagonalised(factors, divided(parts, factors)), False
    if (ordering := affordable_ordering(parts.sparse.matrix, memory)) is None:
        return
    ample = 2 * count + _SPARE_FACTORS  # were X definite
    attempts = [(0.0, _WEAK), (0.0, _ROUNDING)] + [(_SHIFT, _SHIFT / 2)] * (ample <= fits)
    for shift, least in attempts:
        if form := diagonalise(parts, ordering, shift * sizes, least * sizes, min(ample, fits)):
            yield form, shift > 0
            return


def _as_sparse_if_local(term: Operator) -> Operator:
    """Factors that each touch a few variables are cheaper as entries than as tall columns."""
    if not isinstance(term, Factored) or not sp.issparse(term.factor):
        return term
    factor, core = sp.csc_array(term.factor), sp.csr_array(term.core)
    if int(np.diff(factor.indptr).max(initial=0)) ** 2 > term.n:
        return term
    product = factor @ core @ factor.T
    return Sparse(sp.csr_array(product + product.T) / 2)
