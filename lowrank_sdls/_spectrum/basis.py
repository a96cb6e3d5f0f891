"""An orthonormal basis that grows and restarts, with an operator projected on it."""

import numpy as np

from .._operators import Operator
from .._support.linalg import Columns, cross, symmetrized, times
from .._support.orthonormal import orthonormalize, span, whitening
from .._support.types import Array, Matrix

_WELL_CONDITIONED = 1e-3


class Basis:
    """V = [fixed @ transform, free], and `projected` = VᵀAV.

    The fixed columns stay in the basis for good. When they are far from dependent they are never
    copied, so sparse portfolios stay sparse and a factor model's loadings are held once.
    AV is not stored: a residual costs a fresh product, and so cannot drift.
    """

    def __init__(self, operator: Operator, fixed: tuple[Matrix, ...] = ()) -> None:
        self.operator = operator
        self._columns = Columns(operator.n, fixed)
        self._transform, least = whitening(self._columns.gram(), 0.0)
        if least < _WELL_CONDITIONED:
            self._columns = Columns(operator.n, (span(self._columns.toarray()),))
            self._transform = np.eye(self._columns.count)
        self._fixed = self._transform.shape[1]
        self._free = np.empty((operator.n, 0))
        self._previous: Array = np.empty((self._fixed, 0))
        on_fixed = operator.project(self._columns)
        self.projected = symmetrized(self._transform.T @ on_fixed @ self._transform)

    @property
    def size(self) -> int:
        return len(self.projected)

    def coordinates(self, block: Matrix | None) -> Array:
        """VᵀB, where None stands for the identity."""
        if block is None:
            return np.hstack([self._columns.times(self._transform), self._free]).T
        on_fixed = self._transform.T @ self._columns.against(block)
        return np.vstack([on_fixed, cross(self._free, block)])

    def lift(self, coordinates: Array) -> Array:
        """VC."""
        out = times(self._free, coordinates[self._fixed :])
        if self._fixed:
            out += self._columns.times(self._transform @ coordinates[: self._fixed])
        return out

    def inside(self, block: Array) -> Array:
        """VVᵀB."""
        return self.lift(self.coordinates(block))

    def extend(self, block: Array) -> int:
        """Add what is new in `block`, and return how many directions that was."""
        new = orthonormalize(block, self.inside)[:, : self.operator.n - self.size]
        if not new.shape[1]:
            return 0
        product = self.operator.matmat(new)
        border, corner = self.coordinates(product), symmetrized(cross(new, product))
        del product
        self.projected = np.block([[self.projected, border], [border.T, corner]])
        self._free = np.hstack([self._free, new]) if self._free.size else new
        return int(new.shape[1])

    def restart(self, current: Array) -> None:
        """Shrink to the fixed columns, the `current` vectors and those of the last call.

        Keeping the previous vectors gives the three-term recurrence of Knyazev's (2001) LOBPCG.
        """
        previous = np.zeros((self.size, self._previous.shape[1]))
        previous[: len(self._previous)] = self._previous
        wanted = np.hstack([current, previous])[self._fixed :]
        self._previous = current
        if wanted.shape[1] >= len(wanted):
            return
        kept = np.linalg.qr(wanted)[0]
        rotation = np.zeros((self.size, self._fixed + kept.shape[1]))
        rotation[: self._fixed, : self._fixed] = np.eye(self._fixed)
        rotation[self._fixed :, self._fixed :] = kept
        self._free = times(self._free, kept)
        self._previous = rotation.T @ current
        self.projected = symmetrized(rotation.T @ self.projected @ rotation)
