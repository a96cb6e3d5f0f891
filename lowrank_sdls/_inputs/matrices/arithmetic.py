"""Multiples and sums that keep their structure, so that they can serve as G or as a floor."""

from abc import abstractmethod
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..._operators import Operator, merged, with_shared_factors
from ..reading.labels import Dims, Labels, is_pandas
from ..reading.space import Space
from ..reading.symmetry import read_symmetric
from .labelled import LabelledOperator

_OTHER = "the other matrix"


class Additive(LabelledOperator):
    """With a skew part or an implicit correction, SciPy's lazy algebra serves instead."""

    def __init__(self, operator: Operator, labels: Labels, skew: Any) -> None:
        super().__init__(Space(operator.n, labels))
        self._operator = operator
        self._skew = skew  # the part that asymmetry="keep" carries along
        self._factor_labels: Labels = None  # of its own factors, if it is a factor model
        self._dims: Dims | None = None
        self._singular = False
        self._valid = False  # whether a solve has shown it PSD, to that solve's tolerance

    @abstractmethod
    def _with(self, operator: Operator, labels: Labels, other: "Additive | None") -> "Additive":
        """The matrix for a multiple of this one, or for its sum with the `other`."""

    def _beside(self, other: "Additive") -> "Additive":
        """This matrix, as it is best added to the other."""
        return self

    @property
    def _is_explicit(self) -> bool:
        terms = self._operator.terms()
        return self._skew is None and not any(term.is_implicit for term in terms)

    def _ordered_as(self, space: Space, name: str) -> Operator:
        if self.shape[0] != space.n:
            raise ValueError(f"{name} has shape {self.shape}; expected {(space.n, space.n)}")
        if self.labels is None or (space.labels is not None and self.labels.equals(space.labels)):
            return self._operator
        order = space.order(self.labels, name)
        return self._operator.congruent(sp.eye_array(space.n, format="csc")[:, order])

    def dot(self, x: Any) -> Any:
        """X @ x."""
        if not (isinstance(x, Real) and self._is_explicit):
            return self._by_label(self._matmat, x, "x") if is_pandas(x) else super().dot(x)
        if not np.isfinite(factor := float(x)):
            raise ValueError(f"cannot multiply a matrix by {factor}")
        out = self._with(self._operator.scaled(factor), self.labels, None)
        out._valid, out._singular = self._valid and factor >= 0, self._singular
        out._dims = self._dims
        return out

    def _from_the_left(self, x: Any) -> Any:
        if is_pandas(x):
            return self.T.dot(x.T).T
        return self.dot(x) if isinstance(x, Real) else super()._from_the_left(x)

    def __neg__(self) -> Any:
        return self.dot(-1.0)

    def __truediv__(self, other: Any) -> Any:
        return self.dot(1 / float(other)) if isinstance(other, Real) else super().__truediv__(other)

    def __add__(self, x: Any) -> Any:
        if not isinstance(x, LinearOperator) and np.ndim(x) == 2:
            takes_labels = is_pandas(x) and self.labels is None
            space = Space(self.shape[0], x.index) if takes_labels else self._space
            x = self._with(read_symmetric(x, _OTHER, space)[0], space.labels, None)
        if not (isinstance(x, Additive) and x._is_explicit and self._is_explicit):
            return super().__add__(x)
        space = Space(self.shape[0], x.labels) if self.labels is None else self._space
        total = merged(
            with_shared_factors(self._operator, x._beside(self)._ordered_as(space, _OTHER))
        )
        out = self._with(total, space.labels, x)
        out._valid, out._dims = self._valid and x._valid, self._dims or x._dims
        return out

    __radd__ = __add__

    def __rsub__(self, x: Any) -> Any:
        return (-self).__add__(x)
