"""Given loadings L as an orthonormal basis Q, and the way back to a covariance of their factors."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ...._operators import Split
from ...._support.linalg import column_norms, cross, symmetrized
from ...._support.types import TINY, Array
from ..model_program import ModelProgram

_COLLINEAR = 1e-10
"""A combination of unit columns with a smaller squared length counts as zero. To use it, the factor
covariance would have to be so large that its rounding broke the constraints."""


@dataclass(frozen=True, eq=False)
class Loadings:
    """L (T F Tᵀ + unused unusedᵀ) Lᵀ = Q F Qᵀ for any F, with Q = L T.

    If the columns of L are dependent, many covariances give one matrix. T and `unused` keep how G's
    redundant factors regress on the others, so the covariance changes no more than it must, and
    stays definite if it was.
    """

    L: Array
    Q: Array
    T: Array
    unused: Array
    inverse: Array  # of T, from the left

    @classmethod
    def of(cls, model: Split, program: ModelProgram) -> "Loadings":
        L = model.columns.toarray()
        unit = L / np.sqrt(program.sizes)[:, None]  # dependence is judged at each row's own scale
        lengths = column_norms(unit)
        lengths[lengths == 0] = lengths.max(initial=0.0) or 1.0
        squares, rotation = np.linalg.eigh(unit.T @ unit / lengths / lengths[:, None])
        del unit
        is_used = squares > _COLLINEAR * squares.max(initial=0.0)
        used, spare = rotation[:, is_used], rotation[:, ~is_used]
        C = model.core * lengths * lengths[:, None]
        slopes = spare.T @ C @ used @ np.linalg.pinv(used.T @ C @ used, _COLLINEAR, hermitian=True)
        unused = positive_root(spare.T @ C @ spare - slopes @ used.T @ C @ spare)
        T, inverse = (used + spare @ slopes) / lengths[:, None], used.T * lengths
        spare = spare / lengths[:, None]
        for _ in range(2):  # Q is only ever a product with L, so it is accurate in every row
            R = np.linalg.qr(L @ T, mode="r")
            T, inverse = scipy.linalg.solve_triangular(R, T.T, trans="T").T, R @ inverse
        allowed = np.eye(T.shape[1])
        if program.null.shape[1] and T.size:
            _, overlaps, turn = np.linalg.svd(np.linalg.qr(cross(program.null, L @ T), mode="r"))
            allowed = turn[np.count_nonzero(overlaps > 1e-11) :].T
        # With G's covariance diagonal, Cholesky's method keeps small factors beside a market.
        covariance = allowed.T @ inverse @ model.core @ inverse.T @ allowed
        allowed = allowed @ np.linalg.eigh(covariance)[1]
        T, inverse = T @ allowed, allowed.T @ inverse
        return cls(L, L @ T, T, spare @ unused, inverse)

    def reduced(self, covariance: Array) -> Array:
        return symmetrized(self.inverse @ covariance @ self.inverse.T)

    def covariance(self, F: Array) -> Array:
        """As a sum of squares, which is PSD at each factor's own scale."""
        scale = np.sqrt(np.maximum(F.diagonal(), TINY))[:, None]
        root = np.hstack([self.T @ (scale * positive_root(F / scale / scale.T)), self.unused])
        return symmetrized(root @ root.T)


def positive_root(square: Array) -> Array:
    """R such that RRᵀ is the positive part."""
    values, vectors = np.linalg.eigh(square)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0.0)))
