"""The standard problem for X = P + diag(d), with P PSD of low rank and d ≥ 0.

A hard bound on one variance involves one row of P and one entry of d, and is dealt with row by
row. Every other constraint is a *coupling*, with the value ⟨A_j, P⟩ + Σ_i (A_j)_ii d_i.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._dual.constraints import Box, ConstraintMap, Terms
from ..._dual.problem import Problem, Solution
from ..._operators import Diag, Factored, Split, add
from ..._support.caching import cached_property
from ..._support.linalg import cross, dense
from ..._support.types import Array, Matrix

_VANISHED = 1e-9  # of a variance: what an interior point leaves of a zero


class Start(NamedTuple):
    """Multipliers, and an earlier X − floor."""

    y: Array | None = None
    model: Split | None = None


@dataclass(frozen=True, eq=False)
class ModelProgram:
    problem: Problem
    sizes: Array  # each variable's own scale, as a variance
    null: Matrix  # orthonormal vectors that X annihilates
    rows: Box  # on X's diagonal; infinite where there is no bound
    owners: Array  # the constraint behind each row's bounds, or −1
    others: Array  # the constraints that are couplings

    @classmethod
    def of(cls, problem: Problem, sizes: Array, null: Matrix) -> "ModelProgram":
        owners = np.full(sizes.size, -1)
        if (part := problem.A.on_entries) is not None:
            lone, rows, cols, _ = part.bounded_entries()
            is_own = (rows == cols) & ~problem.box.is_soft[lone]
            lone, rows = lone[is_own], rows[is_own]  # their coefficients are one, by their norms
            owners[rows[::-1]] = lone[::-1]
        unbounded = Box(np.array([-np.inf]), np.array([np.inf]), np.ones(1), np.ones(1))
        others = np.setdiff1d(np.arange(problem.A.m), owners)
        on_rows = Box.stack(problem.box, unbounded).take(owners)
        return cls(problem, sizes, null, on_rows, owners, others)

    @property
    def n(self) -> int:
        return self.sizes.size

    @cached_property
    def A(self) -> ConstraintMap:
        return self.problem.A.take(self.others)

    @cached_property
    def box(self) -> Box:
        return self.problem.box.take(self.others)

    @cached_property
    def diagonals(self) -> Matrix:
        """n×m: the diagonal of each coupling's matrix."""
        empty = sp.csc_array((self.n, self.others.size))
        total = sum(map(_diagonals, self.A.parts), empty)
        return sp.csc_array(total) if sp.issparse(total) else total

    @cached_property
    def tight(self) -> Array:
        """The rows that a null vector touches, whose d must be zero."""
        weights = abs(sp.csr_array(self.null * np.sqrt(self.sizes)[:, None]))
        if not weights.shape[1]:
            return np.zeros(self.n, bool)
        return np.asarray(weights @ (1 / dense(weights.max(axis=0)).ravel()) > 1e-10)

    def off_null(self, block: Array) -> Array:
        return block - self.null @ cross(self.null, block) if self.null.shape[1] else block

    def joined(self, on_rows: Array, on_couplings: Array) -> Array:
        """One number for each of the problem's constraints."""
        out, owned = np.empty(self.problem.A.m), self.owners >= 0
        out[self.owners[owned]], out[self.others] = on_rows[owned], on_couplings
        return out

    def parted(self, y: Array) -> tuple[Array, Array]:
        """Multipliers on the rows, and on the couplings."""
        return np.append(y, 0.0)[self.owners], y[self.others]

    def solution(self, common: Factored, specific: Array) -> Solution:
        change = add(common, Diag(specific), self.problem.G.negated())
        split = Split(specific, (common.factor,), (common.core,))
        return Solution(change, singular=self._is_singular(common, specific), split=split)

    def _is_singular(self, common: Factored, specific: Array) -> bool:
        """Whether the factors fail to span the variables that have no specific variance."""
        rows = np.flatnonzero(specific <= _VANISHED * self.sizes)
        if not 0 < rows.size <= common.factor.shape[1]:
            return rows.size > 0
        loadings = dense(common.factor[rows]) / np.sqrt(self.sizes[rows])[:, None]
        return bool(np.linalg.eigvalsh(loadings @ common.core @ loadings.T)[0] <= _VANISHED)


def _diagonals(part: Terms) -> Matrix:
    left, right = part.vectors(part.rows), part.vectors(part.cols)
    return (left * right) @ part.coefficients.T
