"""The covariance of a model's assets and factors together."""

from dataclasses import dataclass

import numpy as np

from ..._operators import Factored, Operator, add
from ..._operators.base import Storage
from ..._support.linalg import cross, dense
from ..._support.types import Array, Matrix


@dataclass(frozen=True, eq=False)
class Joint(Operator):
    """[L; I] F [L; I]ᵀ + S, with the k factors after the n assets. L is never copied."""

    loadings: Matrix
    covariance: Array
    specific: Operator  # n×n, diagonal or sparse

    _storage = Storage.FACTORED

    @property
    def n(self) -> int:
        return int(sum(self.loadings.shape))

    @property
    def of_assets(self) -> Operator:
        return add(self.specific, Factored(self.loadings, self.covariance))

    def exposures(self, frame: Matrix) -> Array:
        """The k×m exposures of some vectors to the factors."""
        count = self.specific.n
        return cross(self.loadings, frame[:count]) + dense(frame[count:])

    def matmat(self, block: Array) -> Array:
        on_factors = self.covariance @ self.exposures(block)
        own = self.specific.matmat(block[: self.specific.n])
        return np.vstack([self.loadings @ on_factors + own, on_factors])

    def forms(self, frame: Matrix, rows: Array, cols: Array) -> Array:
        common = Factored(self.exposures(frame).T, self.covariance).entries(rows, cols)
        return np.asarray(common + self.specific.forms(frame[: self.specific.n], rows, cols))

    def entries(self, rows: Array, cols: Array) -> Array:
        """Among the assets. Only a vector can name a factor."""
        return self.of_assets.entries(rows, cols)

    def diagonal(self) -> Array:
        return np.append(self.of_assets.diagonal(), self.covariance.diagonal())
