"""An orthonormal basis that grows and restarts, with an operator projected on it."""

import numpy as np

from .._operators import Operator
from .._support.linalg import Columns, column_norms, cross, symmetrized, times
from .._support.orthonormal import orthonormalize, span
from .._support.types import TINY, Array, Matrix

_WELL_CONDITIONED, _DEPENDENT = 1e-3, 1e-13  # the second is what `span` also takes for rounding


class Basis:
    """V = [fixed @ transform, free], and `projected` = VᵀAV.

    The fixed columns stay in the basis for good. When they are far from dependent they are never
    copied, so sparse portfolios stay sparse and a factor model's loadings are held once.
    Where products are dear, `keep_products` stores AV too, and a residual then takes none.
    """

    def __init__(
        self, operator: Operator, fixed: tuple[Matrix, ...] = (), *, keep_products: bool = False
    ) -> None:
        self.operator = operator
        self._columns = Columns(operator.n, fixed)
        if (transform := _to_orthonormal(self._columns)) is None:
            self._columns = Columns(operator.n, (span(self._columns.toarray()),))
        self._transform = np.eye(self._columns.count) if transform is None else transform
        self._fixed = self._transform.shape[1]
        self._free = np.empty((operator.n, 0))
        self._previous: Array = np.empty((self._fixed, 0))
        self.products: Array | None = None
        if keep_products:
            self.products = operator.matmat(self._columns.times(self._transform))
            self.projected = symmetrized(self.coordinates(self.products))
        else:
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

    def expand(self, coordinates: Array) -> Array:
        """VC."""
        out = times(self._free, coordinates[self._fixed :])
        if self._fixed:
            out += self._columns.times(self._transform @ coordinates[: self._fixed])
        return out

    def product(self, coordinates: Array, vectors: Array) -> Array:
        """AVC, given C and VC."""
        if self.products is None:
            return self.operator.matmat(vectors)
        return times(self.products, coordinates)

    def with_fixed(self, coordinates: Array) -> Array:
        """Orthonormal columns for the span of VC and of the fixed ones."""
        return self.expand(
            np.linalg.qr(np.hstack([np.eye(self.size, self._fixed), coordinates]))[0]
        )

    def inside(self, block: Array) -> Array:
        """VVᵀB."""
        return self.expand(self.coordinates(block))

    def extend(self, block: Array) -> int:
        """Add what is new in `block`, and return how many directions that was."""
        new = orthonormalize(block, self.inside)[:, : self.operator.n - self.size]
        return self.append(new, self.operator.matmat(new)) if new.shape[1] else 0

    def append(self, new: Array, product: Array) -> int:
        """The same for orthonormal columns outside the basis, whose product is at hand."""
        border, corner = self.coordinates(product), symmetrized(cross(new, product))
        self.products = None if self.products is None else np.hstack([self.products, product])
        del product
        self.projected = np.block([[self.projected, border], [border.T, corner]])
        self._free = np.hstack([self._free, new]) if self._free.size else new
        return int(new.shape[1])

    def restart(
        self, current: Array, others: Array | None = None, *, with_previous: bool = True
    ) -> None:
        """Shrink to the fixed columns, the `current` coordinates and any `others`, as vectors.

        Keeping the previous call's too gives the three-term recurrence of Knyazev's (2001) LOBPCG.
        """
        previous = np.zeros((self.size, self._previous.shape[1] * with_previous))
        previous[: len(self._previous)] = self._previous[:, : previous.shape[1]]
        wanted = np.hstack(
            [current, previous, *([] if others is None else [self.coordinates(others)])]
        )
        wanted, self._previous = wanted[self._fixed :], current
        if wanted.shape[1] >= len(wanted):
            return
        kept = np.linalg.qr(wanted)[0]
        rotation = np.zeros((self.size, self._fixed + kept.shape[1]))
        rotation[: self._fixed, : self._fixed] = np.eye(self._fixed)
        rotation[self._fixed :, self._fixed :] = kept
        self._free = times(self._free, kept)
        self.products = None if self.products is None else times(self.products, rotation)
        self._previous = rotation.T @ current
        self.projected = symmetrized(rotation.T @ self.projected @ rotation)


def _to_orthonormal(columns: Columns) -> Array | None:
    """T for which columns @ T is an orthonormal basis of their span, if one is accurate.

    They may be dependent, as a market factor and the industries are, but not nearly so.
    """
    gram = columns.gram()
    scale = 1 / np.sqrt(np.where(gram.diagonal() > TINY, gram.diagonal(), 1.0))
    squares, rotation = np.linalg.eigh(gram * scale * scale[:, None])
    is_kept, rotation = squares >= _WELL_CONDITIONED, scale[:, None] * rotation
    if squares[~is_kept].max(initial=0.0) > _DEPENDENT:
        return None
    transform = rotation[:, is_kept] / np.sqrt(squares[is_kept])
    left = columns.times(rotation[:, ~is_kept])
    left -= columns.times(transform @ (transform.T @ columns.against(left)))
    return transform if column_norms(left).max(initial=0.0) <= _DEPENDENT else None
