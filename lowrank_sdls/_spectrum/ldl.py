"""Sparse LDLᵀ, by SuperLU with its pivots held to the diagonal.

With positive pivots that is Cholesky's method, and as stable. It turns sparse plus low rank into
diagonal plus low rank, S + BCBᵀ = L(D + (L⁻¹B) C (L⁻¹B)ᵀ)Lᵀ, so that whatever can be done with
the one can be done with the other.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu, spsolve_triangular

from .._operators import Split
from .._operators.parts import SparseParts
from .._support.caching import cached_property
from .._support.deadline import interruptibly
from .._support.fill import Ordering, for_superlu
from .._support.linalg import cross, dense, times
from .._support.types import EPS, Array, Matrix
from .skyline import Skyline

_MOST_PASSES = 8  # each is a factorisation; after these a probe or CG is used instead
_SINGLE = 3  # of CG's products in float32, in the time of one that `band_cost` counts
_GROWTH = 16 * EPS  # the error of a factorisation, for each unit of T|D|Tᵀ
_RUNG, _MOST_KEPT = 6.0, 8  # a shift within a factor of 2.5 cuts a residual fourfold in each sweep


@dataclass(frozen=True, eq=False)
class Factors:
    """S = T diag(pivots) Tᵀ, where T is a unit triangle with its rows permuted.

    It holds plain arrays. SuperLU's own object reserves 720 bytes of address space for each
    nonzero, and is freed only in the thread that made it.
    """

    order: Array
    lower: Matrix  # T in that order, as a CSC array
    pivots: Array  # in the variables' own order, as are all arguments and results

    @classmethod
    def of(cls, matrix: Matrix, ordering: Ordering) -> "Factors | None":
        """None if a pivot was zero. Raises `MemoryError` if SuperLU could not get its memory."""
        if not matrix.diagonal().all():  # SuperLU would go on, and read memory that it never set
            return None
        order = ordering.order
        found = interruptibly(lambda: _lower_and_pivots(for_superlu(matrix[order][:, order])))
        return found and cls(order, found[0], found[1][np.argsort(order)])

    @cached_property
    def _back(self) -> Array:
        return np.argsort(self.order)

    @cached_property
    def triangle(self) -> Matrix:
        """T."""
        return sp.csr_array(self.lower)[self._back][:, self._back]

    @property
    def growth(self) -> float:
        """The largest diagonal entry of T|D|Tᵀ, which sets the rounding error."""
        return float((self.lower.power(2) @ np.abs(self.pivots[self.order])).max())

    def times(self, block: Array, *, transposed: bool = False) -> Array:
        """Tb, or Tᵀb."""
        triangle = self.lower.T if transposed else self.lower
        return np.asarray((triangle @ block[self.order])[self._back])

    def solve(self, block: Array) -> Array:
        """S⁻¹b."""
        return self.divide(self.divide(block) / self.pivots[:, None], transposed=True)

    def divide(self, block: Array, *, transposed: bool = False) -> Array:
        """T⁻¹b, or T⁻ᵀb."""
        if not block.size:
            return block
        triangle = self.lower.T if transposed else self.lower
        # With `unit_diagonal`, SciPy would swap the warning filters, which is not thread-safe.
        solved = spsolve_triangular(triangle, block[self.order], lower=not transposed)
        return np.asarray(solved[self._back])


def _lower_and_pivots(matrix: Matrix) -> tuple[Matrix, Array] | None:
    try:
        lu = splu(matrix, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError as error:
        if "singular" in str(error) or "failed to factorize" in str(error).lower():
            return None
        raise MemoryError(str(error)) from None
    in_place = np.arange(matrix.shape[0])
    is_plain = np.array_equal(lu.perm_r, in_place) and np.array_equal(lu.perm_c, in_place)
    lower = sp.csc_array(lu.L)
    lower.sum_duplicates()  # this sorts it, as SciPy would otherwise do again for each solve
    return (lower, lu.U.diagonal()) if is_plain else None


def definite_factors(matrix: Matrix, ordering: Ordering) -> Factors | Skyline | None:
    """None if the matrix is not definite. Raises `MemoryError` if there is not the room to tell."""
    if ordering.panels:
        return Skyline.of(matrix, ordering, definite=True)
    factors = Factors.of(matrix, ordering)
    return factors if factors is not None and np.all(factors.pivots > 0) else None


def is_definite(matrix: Matrix, ordering: Ordering) -> bool | None:
    """None if there was not the memory to tell."""
    try:
        return definite_factors(matrix, ordering) is not None
    except MemoryError:
        return None


def factorise(parts: SparseParts, ordering: Ordering, shift: float) -> Factors | Skyline | None:
    """The sparse part plus `shift`, with pivots of either sign. None if they grew until rounding
    could outweigh the shift, or if there was not the memory."""
    try:
        factors = (Skyline if ordering.panels else Factors).of(parts.matrix(shift), ordering)
    except MemoryError:
        return None
    return factors if factors is not None and _GROWTH * factors.growth < shift else None


def divided(parts: SparseParts, factors: Factors | Skyline) -> Split:
    """Y, where the operator and the shift that was factorised with it are T Y Tᵀ."""
    columns = tuple(factors.divide(dense(block)) for block in parts.rest.factors)
    return Split(factors.pivots, columns, parts.rest.cores)


class Diagonalised(NamedTuple):
    """T · split · Tᵀ."""

    factors: Factors | Skyline
    split: Split


def diagonalise(
    parts: SparseParts, ordering: Ordering, shift: Array | float, least: Array | float, most: int
) -> Diagonalised | None:
    """The operator plus a diagonal `shift`, with no pivot below `least`.

    Where one falls below, that variance is raised, and a unit vector among the factors makes up
    for it. None if that takes more than `most` factors in all, or more memory than there is.
    """
    with suppress(MemoryError):
        if found := _raised(parts, ordering, shift, least, most):
            return Diagonalised(found[1], divided(*found))
    return None


def _raised(
    parts: SparseParts, ordering: Ordering, shift: Array | float, least: Array | float, most: int
) -> tuple[SparseParts, Factors] | None:
    matrix, rest = parts.matrix(shift), parts.rest
    sizes = abs(matrix).sum(axis=1) + 2 * least
    raised = sizes * (matrix.diagonal() < least)  # no pivot exceeds its diagonal entry
    for passes in range(_MOST_PASSES):
        moved = np.flatnonzero(raised)
        if moved.size + rest.columns.count > most:
            break
        factors = Factors.of(matrix + sp.diags_array(raised), ordering)
        if factors is not None and np.all(factors.pivots >= least):
            rest = rest.with_diagonal(moved, (rest.diagonal + raised)[moved])
            return replace(parts, rest=rest), factors
        # A zero pivot stops SuperLU, so a nudge is needed to learn where it was.
        factors = factors or Factors.of(matrix + sp.diags_array(raised + least / 16), ordering)
        if factors is None:
            break
        weak = ~(factors.pivots >= least)
        if passes:  # one variance did not hold the vector down, so take its neighbours too
            weak |= abs(matrix) @ weak > 0
        raised += sizes * weak
    return None


class ShiftedSolver:
    """Roughly (S + σI)⁻¹ for the sparse part S and any σ ≥ τ, by factorisations on a ladder of σ.

    The `first` is that of S + τI.
    """

    def __init__(
        self, parts: SparseParts, ordering: Ordering, tau: float, first: Factors | Skyline
    ) -> None:
        self.parts, self.ordering, self.tau, self.first = parts, ordering, tau, first
        self._kept: dict[int, Factors | Skyline] = {}

    @classmethod
    def of(cls, parts: SparseParts, ordering: Ordering, tau: float) -> "ShiftedSolver | None":
        first = factorise(parts, ordering, tau)
        return None if first is None else cls(parts, ordering, tau, first)

    def without_ladder(self) -> "ShiftedSolver":
        return ShiftedSolver(self.parts, self.ordering, self.tau, self.first)

    def _rungs(self, shifts: Array) -> Array:
        rungs = np.log(np.maximum(shifts / self.tau, 1.0)) / np.log(_RUNG)
        return np.asarray(rungs.round().astype(int))

    def pays_for(self, shifts: Array, norm: float) -> Array:
        """The shifts whose factorisation is at hand, or costs less than CG would for them all."""
        if not self.ordering.panels:
            return np.ones(shifts.size, bool)
        rungs, steps = self._rungs(shifts), np.sqrt(norm / np.maximum(shifts, self.tau))
        is_dear = np.bincount(rungs, steps)[rungs] > _SINGLE * self.parts.sparse.band_cost
        return np.asarray(is_dear | np.isin(rungs, [0, *self._kept]))

    def solve(self, block: Array, shifts: Array, aside: Callable[[], Array]) -> Array:
        """Where S + σI is indefinite, solve with it on the complement of the columns `aside`.

        If they span the negative part, it is definite there, and each solution is a descent.
        """
        rungs, out = self._rungs(shifts), np.empty(block.shape)
        for rung in np.unique(rungs):
            factors = self._at(int(rung)) if rung else self.first
            own = block[:, rungs == rung]
            if factors.pivots.min() > 0:
                out[:, rungs == rung] = factors.solve(own)
                continue
            own, fixed = factors.divide(own), factors.divide(aside())
            fixed /= np.sqrt(np.abs(1 / factors.pivots) @ fixed**2)
            weighted = fixed / factors.pivots[:, None]
            weights = np.linalg.lstsq(cross(weighted, fixed), cross(weighted, own))[0]
            own = own / factors.pivots[:, None] - times(weighted, weights)
            out[:, rungs == rung] = factors.divide(own, transposed=True)
        return out

    def _at(self, rung: int) -> Factors | Skyline:
        factors = self._kept.pop(rung, None)
        factors = factors or factorise(self.parts, self.ordering, self.tau * _RUNG**rung)
        if len(self._kept) == _MOST_KEPT:
            del self._kept[next(iter(self._kept))]  # the one that was used longest ago
        return self._kept.setdefault(rung, factors or self.first)
