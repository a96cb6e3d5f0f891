"""A SciPy operator as a PyLops one. PyLops' own adapter would multiply column by column."""

from functools import partial
from typing import Any

import numpy as np
import pylops
from scipy.sparse.linalg import LinearOperator

from ..._operators.block_products import block_product
from ..._support.types import Array
from ..reading.labels import Dims, dims_of, is_pandas
from .labelled import LabelledOperator


class PylopsMatrix(pylops.LinearOperator):  # type: ignore[misc]
    """If it has labels, so have its multiples, sums, products and powers."""

    def __init__(self, matrix: LabelledOperator, dims: Dims | None = None) -> None:
        shape, forceflat = dims or Dims(matrix.shape[:1])
        super().__init__(dtype=np.dtype(matrix.dtype), dims=shape, dimsd=shape, forceflat=forceflat)
        self._matrix = matrix

    def dot(self, x: Any) -> Any:
        if is_pandas(x):
            return self._matrix @ x
        return self._labelled(super().dot(self._in_our_order(x)), x)

    def __rmul__(self, x: Any) -> Any:
        return self._labelled(super().__rmul__(x))

    def __add__(self, x: Any) -> Any:
        return self._labelled(super().__add__(self._in_our_order(x)), x)

    def __neg__(self) -> Any:
        return self._labelled(super().__neg__())

    def __pow__(self, p: Any) -> Any:
        return self._labelled(super().__pow__(p))

    def conj(self) -> Any:
        return self._labelled(super().conj())

    def _in_our_order(self, x: Any) -> Any:
        given = x._matrix if isinstance(x, PylopsMatrix) else x
        return x if (ordered := self._matrix._in_our_order(given)) is given else ordered

    def _labelled(self, result: Any, other: Any = None) -> Any:
        """What PyLops made of this operator and perhaps another, with the labels put back."""
        if not isinstance(result, pylops.LinearOperator) or result.shape != self.shape:
            return result
        forth, back = partial(block_product, result), partial(block_product, result, adjoint=True)
        plain = LinearOperator(self.shape, result.matvec, result.rmatvec, forth, result.dtype, back)
        derived = self._matrix._derived(plain, getattr(other, "_matrix", other))
        return result if derived is plain else PylopsMatrix(derived, dims_of(self))

    def _adjoint(self) -> "PylopsMatrix":
        return PylopsMatrix(self._matrix.H, dims_of(self))

    def _transpose(self) -> "PylopsMatrix":
        return PylopsMatrix(self._matrix.T, dims_of(self))

    def _matvec(self, x: Array) -> Array:
        return np.asarray(self._matrix.matvec(x))

    def _rmatvec(self, x: Array) -> Array:
        return np.asarray(self._matrix.rmatvec(x))

    def _matmat(self, X: Array, pool: Any = None) -> Array:
        return np.asarray(self._matrix.matmat(X))

    def _rmatmat(self, X: Array, pool: Any = None) -> Array:
        return np.asarray(self._matrix.rmatmat(X))
