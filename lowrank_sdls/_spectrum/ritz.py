"""Approximate eigenpairs, and the directions that improve them."""

from dataclasses import dataclass

import numpy as np

from .._operators import Factored, Operator, add
from .._operators.parts import SparseParts
from .._operators.preconditioned import GaussSeidel
from .._support.caching import cached_property
from .._support.linalg import chunks, column_norms, cross, times
from .._support.types import TINY, Array
from .krylov import conjugate_gradients

# Tuned for the least time on the sparse problems in benchmarks/. Neither affects a promise.
_FEW_STEPS = 15  # of CG; a run no longer than this does not repay the set-up of the sweeps
_RAISED = 0.3  # of the diagonal along a Ritz vector, which is where its value is moved


@dataclass(frozen=True, eq=False)
class Ritz:
    """Ascending Ritz values Λ of W, orthonormal vectors Q, and residuals R = WQ − QΛ ⟂ Q.

    The first `count` are negative. The rest are guards, which may yet turn so.
    """

    values: Array
    vectors: Array
    residuals: Array
    count: int

    @classmethod
    def of(cls, values: Array, vectors: Array, product: Array, count: int) -> "Ritz":
        """The `product` WQ is overwritten."""
        for part in chunks(*vectors.shape):
            product[part] -= vectors[part] * values
        return cls(values, vectors, product, count)

    @cached_property
    def errors(self) -> Array:
        return column_norms(self.residuals)


def jacobi_davidson(
    operator: Operator, ritz: Ritz, chosen: Array, reduction: Array, steps: int, single: bool
) -> Array:
    """Corrections for the chosen pairs (Sleijpen and van der Vorst, 1996).

    Deflating every Ritz vector leaves W − λ positive definite once the negative part is
    complete. While it is not, CG meets negative curvature and returns that direction, which is
    better still. Guards aim at zero rather than at their own value, to find what lies below.
    A correction needs a digit or two, so `single` precision usually serves.
    """
    rhs = ritz.residuals[:, chosen] / np.maximum(ritz.errors[chosen], TINY)
    basis, shifts, out = ritz.vectors, np.maximum(-ritz.values[chosen], 0.0), np.empty(rhs.shape)
    # The caller's own products stay in double precision, and the work between them need not.
    if single and (rough := operator if operator.is_external else operator.single()) is not None:
        operator, rhs, basis = rough, rhs.astype(np.float32), basis.astype(np.float32)
    is_plain = np.ones(shifts.size, bool)
    if steps > _FEW_STEPS and SparseParts.for_strips(operator, rhs.dtype):
        # Sweeps do not commute with a projection, so the Ritz values are moved up instead. A shift
        # as large as the diagonal leaves nothing for a preconditioner to do.
        typical = np.abs(operator.diagonal()) @ basis**2
        shallow = shifts < np.median(typical)
        raised = Factored.weighted(basis, _RAISED * typical + ritz.errors - ritz.values)
        if shallow.any() and (form := GaussSeidel.of(add(operator, raised), rhs.dtype)):
            is_plain, start = ~shallow, form.inward(rhs[:, shallow])
            goal = reduction[shallow] * column_norms(start)
            solved = conjugate_gradients(form, start, shifts[shallow], goal, steps)
            out[:, shallow] = form.outward(solved.columns)
    if is_plain.any():
        start = rhs[:, is_plain] - times(basis, cross(basis, rhs[:, is_plain]))
        goal = reduction[is_plain] * column_norms(start)
        solved = conjugate_gradients(operator, start, shifts[is_plain], goal, steps, basis)
        out[:, is_plain] = solved.columns
    return out


def davidson(diagonal: Array, ritz: Ritz, chosen: Array, least: float) -> Array:
    """(D − λ)⁻¹r: exact for diagonal plus low rank, if the basis holds the factors."""
    out = np.take(ritz.residuals, chosen, axis=1)
    shifts = np.maximum(-ritz.values[chosen], 0.0)
    for part in chunks(*out.shape):
        out[part] /= np.maximum(np.abs(diagonal[part, None] + shifts), least)
    return out
