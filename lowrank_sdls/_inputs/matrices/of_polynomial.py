"""Roots, solves and determinants of a floor plus the square of a polynomial in W.

A product with such an X takes hundreds with G, so an iteration on X itself would be slow. Instead
these work with other functions of the same W.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.linalg import LinAlgError
from numpy.polynomial.chebyshev import chebval
from scipy.sparse.linalg import LinearOperator

from ..._operators import Diag, Operator
from ..._spectrum.chebyshev import at_nodes, interpolant
from ..._spectrum.squared import Squared, squared_and_rest
from ..._support.linalg import cross, dense
from ..._support.types import Array
from ..reading.labels import Labels, is_pandas
from ..reading.space import Space
from .iterative import estimate_log_trace, preconditioned_solve
from .roots import SINGULAR

_ROUGH = 0.03  # the error of the inverse that preconditions CG, which gains two digits a step
_FINE = 1e-6  # and of one that is used as it is
_MOST_DEGREE, _MOST_STEPS = 10**6, 1000  # an X that needs more is as good as singular


class SquaredRoot(LinearOperator):  # type: ignore[misc]
    """R with R Rᵀ = X, exactly. Any root of the floor stands beside that of the polynomial."""

    def __init__(self, square: Squared, of_floor: LinearOperator | None, labels: Labels) -> None:
        width = square.W.n + (0 if of_floor is None else of_floor.shape[1])
        super().__init__(float, (square.n, width))
        self._square, self._of_floor, self.labels = square, of_floor, labels

    def _matmat(self, block: Array) -> Array:
        own, rest = np.split(np.asarray(block, float), [self._square.W.n])
        out = self._square.root_times(own)
        return out if self._of_floor is None else np.asarray(out + self._of_floor @ rest)

    def _rmatmat(self, block: Array) -> Array:
        out = self._square.root_transposed_times(block)
        return out if self._of_floor is None else np.vstack([out, self._of_floor.T @ block])

    def _rmatvec(self, x: Array) -> Array:
        return self._rmatmat(x.reshape(-1, 1))

    def _transpose(self) -> LinearOperator:
        return _Transposed(self)

    _adjoint = _transpose


class _Transposed(LinearOperator):  # type: ignore[misc]
    """Rᵀ, which aligns a pandas argument by label."""

    def __init__(self, root: SquaredRoot) -> None:
        super().__init__(float, root.shape[::-1])
        self._root = root

    def _matmat(self, block: Array) -> Array:
        return self._root._rmatmat(block)

    def dot(self, x: Any) -> Any:
        if is_pandas(x) and self._root.labels is not None:
            columns = dense(Space(self.shape[1], self._root.labels).columns(x, "x")[0])
            x = columns[:, 0] if x.ndim == 1 else columns
        return super().dot(x)

    def _transpose(self) -> LinearOperator:
        return self._root

    _adjoint = _transpose


@dataclass(frozen=True, eq=False)
class ShiftedSquare:
    """X = S (diag(shifts) + R Rᵀ) S for a diagonal S, and a root R without a frame."""

    square: Squared
    scale: Array
    shifts: Array

    @classmethod
    def of(cls, X: Operator) -> "ShiftedSquare | None":
        """If X has that form with positive shifts, and is not just a part of such a matrix."""
        if (found := squared_and_rest(X)) is None or not isinstance(found[1], Diag):
            return None
        frame, floor = found[0].frame, found[1].values
        if not sp.issparse(frame) or frame.shape[0] != X.n or floor.min() <= 0:
            return None
        scale = frame.diagonal()
        is_diagonal = scale.all() and frame.count_nonzero() == X.n
        return cls(found[0], scale, floor / scale**2) if is_diagonal else None

    @property
    def _shift(self) -> float:
        return float(np.sqrt(self.shifts.min()) * np.sqrt(self.shifts.max()))

    def _inverse(self, error: float) -> tuple[Array, Array]:
        """(shift + q²)⁻¹ to this relative error, as `Squared.function_times` takes it."""
        square, degree = self.square, self.square.degree
        while degree <= _MOST_DEGREE:
            count = 2 ** int(np.log2(8 * degree))
            values = self._shift + at_nodes(square.coefficients, count) ** 2
            coefficients = interpolant(1 / values)[: degree + 1]
            if np.abs(at_nodes(coefficients, count) * values - 1).max() <= error:
                return coefficients, 1 / (self._shift + square.roots**2)
            degree += degree // 4 + 1
        raise LinAlgError(SINGULAR)

    def solve(self, X: Operator, block: Array, rtol: float) -> Array:
        """By conjugate gradients, which take a few steps unless the shifts are uneven."""
        inverse, scale = self._inverse(_ROUGH), self.scale[:, None]

        def rough(residual: Array) -> Array:
            return np.asarray(self.square.function_times(*inverse, residual / scale) / scale)

        solution, reached = preconditioned_solve(X, rough, block, rtol, _MOST_STEPS)
        if not reached <= rtol:
            raise LinAlgError(
                f"X is too near to singular for rtol = {rtol:g}. Solve with a higher floor, or "
                f"pass rtol={10 * reached:.0e}."
            )
        return solution

    def logdet(self, rtol: float) -> float | None:
        """An estimate; or None, if the shifts are too uneven to count as one."""
        square, shift, interval = self.square, self._shift, self.square.interval
        if np.ptp(self.shifts) > rtol / 100 * shift:
            return None
        known = 2 * np.log(np.abs(self.scale)).sum() + np.log(shift + square.roots**2).sum()
        if count := square.left.shape[1]:  # by the determinant lemma
            moved = square.function_times(square.coefficients, square.roots, square.right)
            U, one = np.hstack([square.left, moved]), np.eye(count)
            core = np.block([[cross(square.right, square.right), one], [one, 0 * one]])
            gram = cross(U, square.function_times(*self._inverse(_FINE), U))
            known += np.linalg.slogdet(np.eye(2 * count) + core @ gram)[1]

        def eigenvalues(t: Array) -> Array:
            roots = chebval((t - interval.centre) / interval.radius, square.coefficients)
            return np.asarray(shift + roots**2)

        basis = square.vectors if square.vectors.size else None
        return estimate_log_trace(square.W, known, rtol, eigenvalues, basis, square.degree)
