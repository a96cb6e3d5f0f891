"""Constraints as a matrix B that acts on the vector of a pattern's entries."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..._dual.constraints import ConstraintMap, Terms
from ..._dual.quadratic_model import Hessian
from ..._operators import Sparse
from ..._support.caching import cached_property
from ..._support.linalg import chunks, column_dots, dense, unit_vectors
from ..._support.types import Array, Matrix
from .panels import Panels, sample
from .triangle import Triangle

_EXPLICIT = 500  # constraints; up to here a solve with their Gram matrix takes milliseconds


@dataclass(frozen=True, eq=False)
class Couplings:
    """Bx = A(X). B is stored, except for constraints on dense vectors: each of those would take
    as much memory as the pattern."""

    triangle: Triangle
    stored: Matrix  # CSR
    unstored: Terms | None

    @classmethod
    def of(cls, A: ConstraintMap, triangle: Triangle) -> "Couplings":
        stored, unstored = sp.csr_array((A.m, triangle.size)), None
        for part in A.parts:
            if part.frame is None:
                at = triangle.find(part.rows, part.cols)
                stored += part.coefficients[:, at >= 0] @ unit_vectors(triangle.size, at[at >= 0]).T
            elif sp.issparse(part.frame):
                pieces = chunks(triangle.size, 1 + part.frame.nnz // A.n, 2**22)
                part = replace(part, frame=sp.csr_array(part.frame))
                stored += sp.hstack([_columns(part, triangle, piece) for piece in pieces], "csr")
            else:
                unstored = part
        return cls(triangle, sp.csr_array(stored), unstored)

    @property
    def m(self) -> int:
        return int(self.stored.shape[0])

    def take(self, index: Array) -> "Couplings":
        unstored = self.unstored
        if unstored is not None:
            unstored = replace(unstored, coefficients=unstored.coefficients[index])
            unstored = unstored if unstored.coefficients.nnz else None
        return replace(self, stored=self.stored[index], unstored=unstored)

    def times(self, x: Array) -> Array:
        values: Array = self.stored @ x
        if (part := self.unstored) is not None:
            product = Sparse(self.triangle.matrix(x)).matmat(dense(part.frame))
            values += part.coefficients @ part.view(product)[part.rows, part.cols]
        return values

    def adjoint(self, y: Array) -> Array:
        """Bᵀy."""
        out: Array = y @ self.stored
        if (part := self.unstored) is not None and y.any():
            left = Panels.of_array(part.frame @ part.core(y).toarray(), float)
            out += sample(self.triangle, left, self._frame) * self.triangle.copies
        return out

    @cached_property
    def _frame(self) -> Panels:
        assert self.unstored is not None
        return Panels.of_array(dense(self.unstored.frame), float)

    def gram(self, weights: Array) -> Hessian:
        """B diag(weights) Bᵀ."""
        stored, weighted = self.stored, self.stored * weights
        if self.unstored is None and self.m > _EXPLICIT:
            weighted = sp.csr_array(weighted)
            return Hessian(lambda h: weighted @ (h @ stored), column_dots(weighted.T, stored.T))
        if self.unstored is None:
            return Hessian.explicit(dense(weighted @ stored.T))
        is_small, stored = self.m <= _EXPLICIT, sp.csc_array(stored)
        total = np.zeros((self.m,) * (1 + is_small))
        for piece in chunks(weights.size, self.m + self.unstored.rows.size):
            columns = _columns(self.unstored, self.triangle, piece) + stored[:, piece]
            columns *= np.sqrt(weights[piece])
            total += columns @ columns.T if is_small else column_dots(columns.T, columns.T)
        if is_small:
            return Hessian.explicit(total)
        return Hessian(lambda h: self.times(weights * self.adjoint(h)), total)


def _columns(part: Terms, triangle: Triangle, piece: slice) -> Matrix:
    """Some columns of B, for constraints with a frame."""
    assert part.frame is not None
    left, right = part.frame[triangle.rows[piece]], part.frame[triangle.cols[piece]]
    terms = left[:, part.rows] * right[:, part.cols] + right[:, part.rows] * left[:, part.cols]
    return part.coefficients @ (terms * (triangle.copies[piece, None] / 2)).T
