"""Preconditioning as a change of variables: Â = T⁻¹AT⁻ᵀ, for a T with TTᵀ roughly A.

Â has the signs of A's eigenvalues, so it serves a probe as well as a solve. Ax = b becomes
Âx̂ = b̂, with b̂ = `inward(b)` and x = `outward(x̂)`.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from .._support.threads import parallel_map
from .._support.types import Array
from .base import Congruent, Operator
from .composite import add
from .explicit import Diag
from .on_strips import OnStrips
from .parts import SparseParts
from .strips import strip, strip_of, strips_in

_UNEVEN, _LEAST = 2, 1e-3  # of the median; a tiny diagonal entry need not mean a tiny row
_STABLE = 20  # twice the largest entry that a sweep makes of random signs, if A is PSD


class Preconditioned(Protocol):
    @property
    def system(self) -> "Operator | GaussSeidel":
        """Â."""

    @property
    def stretch(self) -> float:
        """An upper bound on ‖T‖₂."""

    def inward(self, block: Array) -> Array: ...

    def outward(self, block: Array) -> Array: ...


def preconditioned(
    operator: Operator, shift: float, dtype: Any, sizes: Array | None = None
) -> Preconditioned:
    """A + shift, by the best T that comes without a factorisation; or by the roots of `sizes`,
    which takes no setting up."""
    operator = add(operator, Diag(np.full(operator.n, shift)))
    if sizes is not None:
        return Jacobi(operator, dtype, sizes)
    return GaussSeidel.of(operator, dtype) or Jacobi(operator, dtype)


def _pivots(diagonal: Array) -> Array:
    sizes = np.abs(diagonal)
    typical = float(np.median(sizes))
    return np.maximum(sizes, _LEAST * typical) if typical > 0 else np.ones(sizes.size)


class Jacobi:
    """T is the root of the diagonal, if that is at hand and uneven enough to matter."""

    def __init__(self, operator: Operator, dtype: Any, sizes: Array | None = None) -> None:
        self.system, self._scale = operator, np.ones((1, 1), dtype)
        if sizes is not None:
            self._scale = (sizes[:, None] ** -0.5).astype(dtype)
            self.system = Congruent.of(operator, sp.diags_array(self._scale[:, 0]))
        elif operator.is_sparse or operator.is_dense:
            pivots = _pivots(operator.diagonal())
            if pivots.max() > _UNEVEN * np.median(pivots):
                self._scale = (pivots[:, None] ** -0.5).astype(dtype)
                scaling = sp.diags_array(self._scale[:, 0])
                is_copied = operator.is_sparse  # and so stays fit for strips
                self.system = (
                    operator.congruent(scaling) if is_copied else Congruent.of(operator, scaling)
                )
        self.stretch = 1 / float(self._scale.min())

    def inward(self, block: Array) -> Array:
        return np.asarray(self._scale * block)

    outward = inward


class GaussSeidel(OnStrips):
    """T = (D + L)D^(−1/2), for A's diagonal D and the strict lower triangle L of its sparse part.

    The two sweeps replace the sparse product, as A − (D + L) − (D + L)ᵀ is diagonal plus low rank
    (Eisenstat, 1981). So a step costs no more than without them. On Boyd and Xiao's matrix, CG
    takes a third of the steps that it takes with the diagonal alone.
    """

    def __init__(self, parts: SparseParts, diagonal: Array) -> None:
        super().__init__(parts)
        self._lower, self._upper = self._local.triangles
        pivots = _pivots(diagonal)[self.order]
        left = self._local.diagonal() + parts.rest.diagonal[self.order] - 2 * pivots
        rows = np.array([1 / pivots, np.sqrt(pivots), left, 0 * left], self.dtype)
        self._inverse, self._root, self._left, self._zeros = rows

    @classmethod
    def of(cls, operator: Operator, dtype: Any) -> "GaussSeidel | None":
        """None without compiled kernels, or if A is so indefinite that a sweep magnifies errors."""
        if (parts := SparseParts.for_strips(operator, dtype)) is None:
            return None
        found = cls(parts, operator.diagonal())
        signs = np.random.default_rng(0).choice(np.array([-1, 1], dtype), (found.n, 4))
        signs[found.order] *= found._root[:, None]
        return found if np.abs(found.inward(signs)).max() <= _STABLE else None

    @property
    def system(self) -> "GaussSeidel":
        return self

    @property
    def stretch(self) -> float:
        """By ‖T‖₂² ≤ ‖T‖₁‖T‖∞."""
        lower = abs(sp.tril(self._local.matrix, -1))
        rows, cols = lower @ (1 / self._root), lower.sum(axis=0) / self._root
        return float(np.sqrt((rows + self._root).max()) * np.sqrt((cols + self._root).max()))

    def inward(self, block: Array) -> Array:
        def solve(rows: Array) -> None:
            self.kernel.sweep(*self._lower, self._inverse, rows, False)
            rows *= self._root[:, None]

        return self._by_strips(solve, block)

    def outward(self, block: Array) -> Array:
        def solve(rows: Array) -> None:
            rows *= self._root[:, None]
            self.kernel.sweep(*self._upper, self._inverse, rows, True)

        return self._by_strips(solve, block)

    def _by_strips(self, solve: Callable[[Array], None], block: Array) -> Array:
        out = np.empty(block.shape, self.dtype)

        def one(part: slice) -> None:
            solve(rows := strip_of(block[self.order, part].astype(self.dtype)))
            out[self.order, part] = rows[:, : part.stop - part.start]

        parallel_map(one, strips_in(out))
        return out

    def multiply(
        self, given: Array, out: Array, columns: int, shifts: Array, spare: Array, alone: bool
    ) -> None:
        """With A + σ in place of A, for a row of `shifts` σ. The `spare` strip is overwritten."""
        self._report(columns)
        kernel, none = self.kernel, strip(1, self.dtype)
        kernel.by_rows(self._root, given, self._zeros, none, given, spare)
        kernel.sweep(*self._upper, self._inverse, spare, True)
        kernel.by_rows(self._root, given, self._left, shifts, spare, out)
        self._add_factors(spare, out, alone)
        kernel.sweep(*self._lower, self._inverse, out, False)
        kernel.by_rows(self._root, spare, self._root, none, out, out)
