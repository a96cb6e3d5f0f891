"""Solves, determinants and square roots of a symmetric operator, without forming it.

Diagonal plus low rank is handled exactly. With Π = 1 where D is positive and 0 elsewhere, and
S = D^½ where Π = 1,

    X = S (Π(I − QQᵀ) + Q diag(μ) Qᵀ) S,

where Q is an orthonormal basis for the scaled factors, taken separately over the rows of each
kind so that it commutes with Π. Any function of the bracket is then a function of μ. A dense
matrix is the case in which Q is square.
"""

from dataclasses import dataclass

import numpy as np
from numpy.linalg import LinAlgError

from ..._operators import Factored, Split
from ..._support.eigen import eigh, graded_eigh, graded_qr
from ..._support.linalg import Columns, column_norms, symmetrized
from ..._support.orthonormal import span
from ..._support.types import EPS, Array
from ..reading.labels import Labels
from ..reading.space import Space
from .labelled import LabelledOperator

SINGULAR = (
    "The matrix is singular, as a nearest PSD matrix usually is. To get one that can be inverted, "
    "solve with a higher floor, such as the variance of the data's noise, or max_condition."
)
NOT_PSD = "The matrix is not positive semidefinite, so it has no root. Repair it with nearest_psd."
PSD_SLACK = 1e-4  # of the average eigenvalue: what a solve at a loose rtol may leave


class Root(LabelledOperator):
    """R = diag(scale) + left @ right.T, an n×n operator with R Rᵀ = X.

    wᵀXw = ‖scale ∘ w + right @ (left.T @ w)‖², which is convex term by term and costs O(nk).

    Attributes
    ----------
    scale : ndarray, shape (n,)
    left, right : ndarray, shape (n, k)
    """

    def __init__(self, scale: Array, left: Array, right: Array, labels: Labels) -> None:
        super().__init__(Space(scale.size, labels))
        self.scale, self.left, self.right = scale, left, right

    def _matmat(self, block: Array) -> Array:
        return np.asarray(self.scale[:, None] * block + self.left @ (self.right.T @ block))

    def _adjoint(self) -> "Root":
        return Root(self.scale, self.right, self.left, self.labels)

    _transpose = _adjoint


@dataclass(frozen=True, eq=False)
class Decomposition:
    """S, Π, Q and μ of the module's formula; Π is zero on rows that Q spans wholly."""

    scale: Array
    sign: Array
    vectors: Array
    values: Array
    rounding: Array | float  # of each value
    null_complement: bool  # whether X vanishes on part of Q's complement
    valid: bool = False  # whether X is known to be PSD to its tolerance

    @classmethod
    def of_array(cls, array: Array, summands: Array) -> "Decomposition":
        """`summands` is the size of what was added up to give each variance.

        A variance that is mostly their rounding makes a poor scale, which shows as a negative
        eigenvalue. Then they serve instead.
        """
        for size in (np.abs(array.diagonal()), np.maximum(np.abs(array.diagonal()), summands)):
            scale = np.sqrt(np.maximum(size, EPS * size[size > 0].min(initial=size.max() or 1.0)))
            values, vectors = eigh(array / scale / scale[:, None])
            rounding = 4 * EPS * (len(array) + 2 * np.abs(values).max())  # of the entries, and eigh
            if values[0] >= -100 * rounding:
                break
        return cls(scale, np.zeros(len(array)), vectors, values, rounding, False)

    @classmethod
    def of_split(cls, split: Split, valid: bool) -> "Decomposition":
        terms = [split.diagonal, *(t.diagonal() for t in map(Factored, split.factors, split.cores))]
        # A variance in which the terms cancel is rounding, and no scale to go by.
        sizes = np.maximum(np.abs(sum(terms)), 1e-4 * np.abs(terms).max(axis=0))
        sizes[sizes == 0] = sizes.mean() or 1.0
        split = _with_weak_rows_raised(split, sizes)
        d, n = split.diagonal, len(split.diagonal)
        sign = 1.0 * (d > 16 * EPS * sizes)
        if not valid and np.any(d < -PSD_SLACK * sizes.mean()):
            raise LinAlgError(NOT_PSD)
        scale = np.sqrt(np.where(sign > 0, d, sizes))
        factors = split.columns.toarray() / scale[:, None]
        bases, signs, null = [np.empty((n, 0))], [np.empty(0)], False
        for value in np.unique(sign):
            rows = sign == value
            basis = span(factors[rows])
            null |= bool(value == 0 and basis.shape[1] < rows.sum())
            bases.append(np.zeros((n, basis.shape[1])))
            bases[-1][rows] = basis
            signs.append(np.full(basis.shape[1], value))
        Q = np.hstack(bases)
        overlap = Columns(n, (Q,)).against(factors)
        # Tiny specific variances make the core graded. A pivoted QR lines its sizes up.
        turn, overlap = graded_qr(np.hstack([overlap, np.eye(len(overlap))]))
        overlap = overlap[:, : factors.shape[1]]
        core = symmetrized(overlap @ split.core @ overlap.T + turn.T * np.concatenate(signs) @ turn)
        magnitudes = 1 + np.sum(np.abs(overlap) @ np.abs(split.core) * np.abs(overlap), axis=1)
        values, rotation = graded_eigh(core, magnitudes) if core.size else (np.empty(0), core)
        rounding = 64 * EPS * (np.sqrt(magnitudes) @ np.abs(rotation)) ** 2
        return cls(scale, sign, Q @ (turn @ rotation), values, rounding, null)

    def _require_psd(self) -> None:
        if not self.valid and np.any(self.values < 0):
            weights = column_norms(self.scale[:, None] * self.vectors) ** 2
            trace = self.sign @ self.scale**2 + weights @ self.values
            if (weights * self.values).min() < -PSD_SLACK * abs(trace) / self.scale.size:
                raise LinAlgError(NOT_PSD)

    def _require_invertible(self) -> None:
        self._require_psd()
        if self.null_complement or np.any(self.values <= self.rounding):
            raise LinAlgError(SINGULAR)

    @property
    def _identity_part(self) -> Array:
        """ΠQ, since Π(I − QQᵀ) = Π − (ΠQ)Qᵀ."""
        return np.asarray(self.sign[:, None] * self.vectors)

    def solve(self, block: Array) -> Array:
        self._require_invertible()
        scaled = block / self.scale[:, None]
        inside = self.vectors.T @ scaled
        outside = self.sign[:, None] * (scaled - self.vectors @ inside)
        solved = outside + self.vectors @ (inside / self.values[:, None])
        return np.asarray(solved / self.scale[:, None])

    def logdet(self) -> float:
        self._require_invertible()
        return float(2 * np.log(self.scale).sum() + np.log(self.values).sum())

    def root(self, labels: Labels) -> Root:
        self._require_psd()
        left = self.vectors * np.sqrt(np.maximum(self.values, 0.0)) - self._identity_part
        return Root(self.sign * self.scale, self.scale[:, None] * left, self.vectors, labels)


def _with_weak_rows_raised(split: Split, sizes: Array) -> Split:
    """The same matrix, with the diagonal entries that are tiny or negative moved to the factors.

    Scaling by such an entry would cost digits that X's conditioning does not explain. With k
    factors, X has an eigenvalue below the (k + 1)th least entry, so k rows at most need lifting,
    and only to that level.
    """
    shares, k = split.diagonal / sizes, split.columns.count
    level = max(np.partition(shares, k)[k], 0.0)
    weak = np.flatnonzero(shares < level / 100)
    weak = weak[np.argsort(shares[weak])[:k]]
    return split.with_diagonal(weak, level * sizes[weak])
