"""A SciPy operator whose rows and columns may carry labels, through all of SciPy's algebra."""

import math
import sys
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ..._support.linalg import dense
from ..._support.memory import default_limit, require
from ..._support.types import Array, Matrix
from ..reading.labels import Labels, import_pandas, is_operator, is_pandas
from ..reading.space import Space

_PRODUCT_BYTES = 24  # for each entry: the vectors, the product, and one term of it


class LabelledOperator(LinearOperator):  # type: ignore[misc]
    """Products align a pandas argument by label, and answer in kind. Multiples, sums and products
    of operators keep the labels; an operator without any is taken in the order of the other."""

    __pandas_priority__ = 5000  # above a DataFrame's, which then leaves its arithmetic to us

    def __init__(self, space: Space) -> None:
        super().__init__(float, (space.n, space.n))
        self._space = space
        _have_pandas_defer()

    def __setstate__(self, state: dict[str, Any]) -> None:
        restore: Any = getattr(super(), "__setstate__", self.__dict__.update)  # from SciPy 1.18
        restore(state)
        _have_pandas_defer()

    @property
    def labels(self) -> Labels:
        """The pandas Index of the rows and columns, or None."""
        return self._space.labels

    def _by_label(self, function: Callable[[Array], Any], value: Any, name: str) -> Any:
        """Apply a function of n×k blocks to `value`, and answer in kind."""
        block, names = self._space.columns(value, name)
        out = function(self._as_dense(block))
        if not is_pandas(value):
            return out[:, 0] if np.ndim(value) == 1 else out
        frame = import_pandas().DataFrame(out, index=self._space.index, columns=names)
        return frame if value.ndim == 2 else frame.iloc[:, 0].rename(value.name)

    def _aligns(self, value: Any) -> bool:
        return self.labels is not None and is_pandas(value)

    def matvec(self, x: Any) -> Any:
        return self._by_label(self._matmat, x, "x") if self._aligns(x) else super().matvec(x)

    def matmat(self, X: Any) -> Any:
        if self._aligns(X):
            return self._by_label(self._matmat, X, "x")
        return super().matmat(self._as_dense(X) if sp.issparse(X) else X)

    @property
    def _limit(self) -> float:
        return default_limit()

    def _as_dense(self, block: Matrix) -> Array:
        if sp.issparse(block):
            what = f"A product with {block.shape[1]:,} sparse vectors is dense, and"
            remedy = "Wrap them in scipy.sparse.linalg.aslinearoperator, to get an operator."
            require(_PRODUCT_BYTES * math.prod(block.shape), self._limit, what, remedy)
        return dense(block)

    def rmatvec(self, x: Any) -> Any:
        return self.T.matvec(x) if self._aligns(x) else super().rmatvec(x)

    def rmatmat(self, X: Any) -> Any:
        return self.T.matmat(X) if self._aligns(X) else super().rmatmat(X)

    def dot(self, x: Any) -> Any:
        """X @ x."""
        if self._aligns(x):
            return self.matmat(x)
        return self._derived(super().dot(self._in_our_order(x)), x)

    def _from_the_left(self, x: Any) -> Any:
        """x @ X."""
        if self._aligns(x):
            return self.T.matmat(x.T).T
        return self._derived(super().__rmul__(self._in_our_order(x)), x)

    def __matmul__(self, x: Any) -> Any:
        return super().__matmul__(x) if np.isscalar(x) else self.dot(x)

    def __rmatmul__(self, x: Any) -> Any:
        return super().__rmatmul__(x) if np.isscalar(x) else self._from_the_left(x)

    def __mul__(self, x: Any) -> Any:
        return self.dot(self._not_entrywise(x))

    def __rmul__(self, x: Any) -> Any:
        return self._from_the_left(self._not_entrywise(x))

    def _not_entrywise(self, x: Any) -> Any:
        if not is_operator(x) and np.shape(x) == self.shape:
            raise TypeError(
                "* between X and a square array reads as an entrywise product, which an operator "
                "does not have. Write @ for the matrix product, or use X.toarray() * A."
            )
        return x

    def __add__(self, x: Any) -> Any:
        return self._derived(super().__add__(self._in_our_order(x)), x)

    def __neg__(self) -> Any:
        return self._derived(super().__neg__())

    def __truediv__(self, other: Any) -> Any:
        return self._derived(super().__truediv__(other))

    def __pow__(self, p: Any) -> Any:
        return self._derived(super().__pow__(p))

    def _in_our_order(self, other: Any) -> Any:
        if self.labels is None or not isinstance(other, LabelledOperator) or other.labels is None:
            return other
        if self.labels.equals(other.labels):
            return other
        order = self._space.order(other.labels, "the other operator")
        pick = aslinearoperator(sp.eye_array(self._space.n, format="csr")[order])
        return pick @ other @ pick.T

    def _derived(self, result: Any, other: Any = None) -> Any:
        """What SciPy made of this operator and perhaps another, with the labels put back."""
        owner = other if self.labels is None and isinstance(other, LabelledOperator) else self
        if owner.labels is None or not isinstance(result, LinearOperator):
            return result
        return _Derived(result, owner._space) if result.shape == self.shape else result


def _have_pandas_defer() -> None:
    """Let `Series @ X` reach X. For + and * pandas heeds `__pandas_priority__`, but for @ it
    converts X to an array, which could neither stay small nor align the labels."""
    pandas = sys.modules.get("pandas")
    for kind in filter(None, (getattr(pandas, name, None) for name in ("Series", "DataFrame"))):
        if not hasattr(kind.__matmul__, "defers_to_lowrank_sdls"):
            kind.__matmul__ = _deferring(kind.__matmul__)


def _deferring(matmul: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    @wraps(matmul)
    def deferring(table: Any, other: Any) -> Any:
        return NotImplemented if isinstance(other, LabelledOperator) else matmul(table, other)

    vars(deferring)["defers_to_lowrank_sdls"] = True
    return deferring


class _Derived(LabelledOperator):
    def __init__(self, operator: LinearOperator, space: Space) -> None:
        super().__init__(space)
        self._operator, self.dtype = operator, operator.dtype

    def _matmat(self, block: Array) -> Any:
        return self._operator.matmat(block)

    def _adjoint(self) -> "_Derived":
        return _Derived(self._operator.H, self._space)

    def _transpose(self) -> "_Derived":
        return _Derived(self._operator.T, self._space)
