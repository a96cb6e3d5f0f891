"""The Hessian of the dual from an eigendecomposition W = PΛPᵀ.

The projection onto the cone has the derivative H ↦ P(Ω ∘ PᵀHP)Pᵀ, where Ω holds the divided
differences of max(λ, 0): one between positive eigenvalues, zero between negative ones, and
λ_i / (λ_i − λ_j) across (Qi and Sun, 2006). As Ω vanishes on one block and 1 − Ω on the other,
a product needs only the smaller side of the spectrum.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from .._support.caching import cached_property
from .._support.linalg import cross, pair_dots, times
from .._support.memory import spare_entries
from .._support.types import Array, Matrix
from .constraints import ConstraintMap, Terms
from .quadratic_model import Hessian

# Written out, H allows exact active-set steps and shrugs off bad conditioning.
_MOST_CONSTRAINTS, _MOST_TERMS, _MOST_ENTRIES = 600, 1300, 4_000_000


def explicit_bytes(A: ConstraintMap, entries: int, patience: int = 1) -> int | None:
    """The memory for writing H out, or None if it is too large for that."""
    terms = sum(part.rows.size for part in A.parts)
    is_small = A.m <= patience * _MOST_CONSTRAINTS and 0 < terms <= patience * _MOST_TERMS
    numbers = terms * entries + 2 * A.m**2
    has_room = terms * entries <= patience * _MOST_ENTRIES and numbers <= spare_entries(2**31)
    return 16 * numbers if is_small and has_room else None


@dataclass(frozen=True, eq=False)
class RotatedConstraints:
    """Constraints as seen from eigenvectors P: for each part, the view FᵀP."""

    A: ConstraintMap
    views: tuple[Array, ...]

    @classmethod
    def of(cls, A: ConstraintMap, vectors: Array) -> "RotatedConstraints":
        return cls(A, tuple(part.view(vectors) for part in A.parts)).astype(vectors.dtype.type)

    @cached_property
    def _parts(self) -> list[tuple[Terms, Array]]:
        return list(zip(self.A.parts, self.views, strict=True))

    def astype(self, dtype: type) -> "RotatedConstraints":
        return replace(self, views=tuple(view.astype(dtype, copy=False) for view in self.views))

    def measure(self, weights: Array, side: slice = slice(None)) -> Array:
        """A(P diag(weights) Pᵀ), over the eigenvectors in `side`."""
        out = np.zeros(self.A.m)
        for part, view in self._parts:
            block = view[:, side].astype(float, copy=False)
            out += part.coefficients @ pair_dots(block * weights, block, part.rows, part.cols)
        return out

    def magnitudes(self, weights: Array, side: slice = slice(None)) -> Array:
        """The size of the terms in `measure`, for weights that are not negative."""
        out = np.zeros(self.A.m)
        for part, view in self._parts:
            lengths = np.sqrt(view[:, side] ** 2 @ weights)
            out += abs(part.coefficients) @ (lengths[part.rows] * lengths[part.cols])
        return out

    def sandwich(self, h: Array, omega: Array, side: slice = slice(None)) -> Array:
        """A(sym(P (Ω ∘ Pᵀ A*(h) P₁) P₁ᵀ)), where P₁ is the `side` of P."""
        size = np.abs(h).max() or 1.0  # keeps float32 in range
        h = (h / size).astype(omega.dtype)
        rotated = omega * sum(cross(V, part.core_times(h, V[:, side])) for part, V in self._parts)
        parts = (part.measure_views(times(V, rotated), V[:, side]) for part, V in self._parts)
        return np.asarray(size * sum(parts, np.zeros(self.A.m)))

    def diagonal(self, omega: Array, side: slice = slice(None)) -> Array:
        """The diagonal of `sandwich`: exact for variances, else Sun's (2008) estimate."""
        out = np.zeros(self.A.m)
        for part, view in self._parts:
            squares = view**2
            mixed, own = times(squares, omega), squares[:, side]
            terms = pair_dots(mixed, own, part.rows, part.cols)
            if not part.is_diagonal:
                terms += pair_dots(own, mixed, part.rows, part.cols)
                terms /= np.where(part.rows == part.cols, 2, 4)
            out += part.coefficients.power(2) @ terms
        return out

    def _terms(self) -> tuple[Array, Array, Matrix]:
        """Each term's two vectors, in the eigenvectors' coordinates, and its coefficients."""
        left = np.vstack([view[part.rows] for part, view in self._parts]).astype(float)
        right = np.vstack([view[part.cols] for part, view in self._parts]).astype(float)
        return left, right, sp.hstack([part.coefficients for part in self.A.parts], format="csr")

    def fits(self, entries: int, patience: int = 1) -> bool:
        """Whether H can be written out, at this many entries for each term."""
        return explicit_bytes(self.A, entries, patience) is not None

    def full_matrix(self, omega: Array) -> Array:
        """H in full, for any Ω ≥ 0."""
        root = self.root(omega)
        return np.asarray(root @ root.T)

    def root(self, omega: Array) -> Array:
        """A root of H, with a column for each entry of one triangle."""
        left, right, coefficients = self._terms()
        i, j = np.triu_indices(len(omega))
        rotated = coefficients @ (left[:, i] * right[:, j] + left[:, j] * right[:, i])
        rotated *= np.sqrt(omega[i, j] / np.where(i == j, 4, 2))
        return np.asarray(rotated)

    def matrix(self, across: Array) -> Array:
        """H in full, as a sum of positive terms; `across` is Ω between negative and positive."""
        count = across.shape[0]
        left, right, coefficients = self._terms()
        a, b = left[:, count:], right[:, count:]
        mixed = left[:, :count, None] * b[:, None]
        mixed += right[:, :count, None] * a[:, None]
        mixed *= np.sqrt(across / 2)
        mixed = coefficients @ mixed.reshape(len(left), -1)
        positive = ((a @ a.T) * (b @ b.T) + (a @ b.T) * (b @ a.T)) / 2
        return np.asarray(coefficients @ (coefficients @ positive).T + mixed @ mixed.T)


def spectral_hessian(
    seen: RotatedConstraints, eigenvalues: Array, gram: Callable[[Array], Array], complete: bool
) -> Hessian:
    """`complete` says that P spans every A_i; if not, only the negative side can be used."""
    k = eigenvalues.size
    count = int(np.count_nonzero(eigenvalues <= 0))
    negative, positive = eigenvalues[:count, None], eigenvalues[count:]
    across = positive / (positive - negative)
    if complete and seen.fits(across.size):
        return Hessian.explicit(seen.matrix(across))
    dtype = seen.views[0].dtype if seen.views else float
    if complete and (2 * count >= k or k <= 200):
        side = slice(count, None)
        omega = np.vstack([2 * across, np.ones((k - count, k - count))]).astype(dtype)
        return Hessian.of(lambda h: seen.sandwich(h, omega, side), seen.diagonal(omega, side))
    side = slice(count)
    omega = np.vstack([np.ones((count, count)), 2 * (1 - across.T)]).astype(dtype)
    diagonal = np.maximum(1 - seen.diagonal(omega, side), 100 * np.finfo(dtype).eps)
    return Hessian.of(lambda h: gram(h) - seen.sandwich(h, omega, side), diagonal)
