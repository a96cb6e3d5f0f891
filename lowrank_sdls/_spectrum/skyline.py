"""LDLᵀ of a matrix with a wide band, in dense panels of rows.

In a band order, a row of the triangle fills in from its first nonzero to the diagonal, and nowhere
else (Jennings, 1966). That is more entries than a minimum degree order leaves. But no such order
has to be found, and nearly all the work is matrix products, which are many times faster than
SuperLU once the band is a few hundred wide.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.linalg import LinAlgError
from scipy.linalg.blas import dtrsm

from .._support.caching import cached_property
from .._support.deadline import checkpoint
from .._support.fill import Ordering
from .._support.linalg import chunks
from .._support.threads import own_threads, parallel_map, workers
from .._support.types import Array, Matrix


@dataclass(frozen=True, eq=False)
class Panel:
    """Some `rows` of a unit lower triangle, from column `first` to the diagonal."""

    rows: slice
    first: int
    entries: Array

    def between(self, start: int, stop: int) -> Array:
        return self.entries[:, start - self.first : stop - self.first]

    @property
    def left(self) -> Array:
        return self.between(self.first, self.rows.start)

    @property
    def corner(self) -> Array:
        return self.between(self.rows.start, self.rows.stop)


@dataclass(frozen=True, eq=False)
class Skyline:
    """S = T diag(pivots) Tᵀ, as `Factors` has it. The pivots may be of either sign."""

    order: Array
    panels: list[Panel]
    pivots: Array

    @classmethod
    def of(cls, matrix: Matrix, ordering: Ordering, *, definite: bool = False) -> "Skyline | None":
        """None if a pivot was zero; or negative, if it has to be `definite`."""
        order, matrix = ordering.order, matrix[ordering.order][:, ordering.order]
        panels = [
            Panel(rows, first, matrix[rows, first : rows.stop].toarray())
            for rows, first in ordering.panels
        ]
        pivots = np.empty(order.size)
        try:
            with own_threads(), np.errstate(all="ignore"):
                for place, panel in enumerate(panels):
                    checkpoint()
                    _eliminate(panel, panels[place + 1 :], pivots, definite)
        except LinAlgError:
            return None
        return cls(order, panels, pivots[np.argsort(order)])

    @property
    def growth(self) -> float:
        """The largest diagonal entry of T|D|Tᵀ, which sets the rounding error."""
        sizes = np.abs(self.pivots[self.order])
        rows = (p.entries**2 @ sizes[p.first : p.rows.stop] for p in self.panels)
        return float(np.max([row.max() for row in rows]))

    @cached_property
    def triangle(self) -> Matrix:
        """T."""
        n, back = self.order.size, np.argsort(self.order)
        blocks = (sp.coo_array(panel.entries) for panel in self.panels)
        rows = [
            sp.csr_array((b.data, (b.row, self.order[panel.first + b.col])), (b.shape[0], n))
            for panel, b in zip(self.panels, blocks, strict=True)
        ]
        return sp.vstack(rows, format="csr")[back]

    def times(self, block: Array, *, transposed: bool = False) -> Array:
        """Tb, or Tᵀb."""
        block, out = block[self.order], np.zeros(block.shape, np.result_type(block, float))
        for panel in self.panels:
            reach = slice(panel.first, panel.rows.stop)
            if transposed:
                out[reach] += panel.entries.T @ block[panel.rows]
            else:
                out[panel.rows] = panel.entries @ block[reach]
        return np.asarray(out[np.argsort(self.order)])

    def solve(self, block: Array) -> Array:
        """S⁻¹b."""
        return self.divide(self.divide(block) / self.pivots[:, None], transposed=True)

    def divide(self, block: Array, *, transposed: bool = False) -> Array:
        """T⁻¹b, or T⁻ᵀb."""
        out = np.empty(block.shape)

        def solve(part: slice) -> None:
            columns = np.asarray(block[self.order, part], float)
            (self._backward if transposed else self._forward)(columns)
            out[self.order, part] = columns

        with own_threads():
            parallel_map(solve, list(chunks(block.shape[1], 1, -(-block.shape[1] // workers()))))
        return out

    def _forward(self, block: Array) -> None:
        for panel in self.panels:
            rest = block[panel.rows] - panel.left @ block[panel.first : panel.rows.start]
            block[panel.rows] = _divided(panel.corner, rest)

    def _backward(self, block: Array) -> None:
        for panel in reversed(self.panels):
            block[panel.rows] = known = _divided(panel.corner, block[panel.rows], transposed=True)
            block[panel.first : panel.rows.start] -= panel.left.T @ known


class RoughInverse:
    """S⁻¹ for a definite S, by matrix products alone and in a given precision. It is for a
    preconditioner: each panel's corner is inverted, which loses digits that a solve keeps."""

    def __init__(self, factors: Skyline, dtype: Any) -> None:
        self._pivots = factors.pivots[factors.order, None].astype(dtype)
        self._panels: list[Panel] = []
        for panel in factors.panels:
            left = panel.left[:, np.argmax(np.append(panel.left.any(axis=0), True)) :]
            entries = _divided(panel.corner, np.hstack([-left, np.eye(len(left))]))
            entries[np.abs(entries) < 1e-15] = 0.0  # subnormal numbers are slow
            first = panel.rows.start - left.shape[1]
            self._panels.append(Panel(panel.rows, first, entries.astype(dtype, order="C")))

    def solve(self, block: Array) -> None:
        """In place, for rows that stand in the order of the factors."""
        for panel in self._panels:
            block[panel.rows] = panel.entries @ block[panel.first : panel.rows.stop]
        block /= self._pivots
        for panel in reversed(self._panels):
            spread, start = panel.entries.T @ block[panel.rows], panel.rows.start
            block[panel.first : start] += spread[: start - panel.first]
            block[panel.rows] = spread[start - panel.first :]


def _eliminate(panel: Panel, later: list[Panel], pivots: Array, definite: bool) -> None:
    """Finish the columns that cross this panel's corner. Those to their left are finished."""
    own = panel.rows
    weighted = panel.left * pivots[panel.first : own.start]
    corner, pivots[own] = _dense_ldl(panel.corner - panel.left @ weighted.T, definite)
    panel.corner[:] = corner

    def finish(other: Panel) -> None:
        start, columns = max(other.first, panel.first), other.between(own.start, own.stop)
        rest = columns.T - weighted[:, start - panel.first :] @ other.between(start, own.start).T
        np.divide(_divided(corner, rest).T, pivots[own], out=columns)

    parallel_map(finish, [other for other in later if other.first <= own.start])


def _dense_ldl(square: Array, definite: bool = False) -> tuple[Array, Array]:
    """The unit triangle and the pivots: by Cholesky's method, on halves if that fails."""
    if len(square) == 1 and not definite:
        if not 0 < abs(square[0, 0]) < np.inf:
            raise LinAlgError
        return np.ones((1, 1)), square[0]
    try:
        root = np.linalg.cholesky(square)
    except LinAlgError:
        if definite:
            raise
        half = len(square) // 2
        first, pivots = _dense_ldl(square[:half, :half])
        weighted = _divided(first, square[half:, :half].T)
        below = weighted.T / pivots
        second, more = _dense_ldl(square[half:, half:] - below @ weighted)
        return np.block([[first, np.zeros(weighted.shape)], [below, second]]), np.append(
            pivots, more
        )
    return root / root.diagonal(), root.diagonal() ** 2


def _divided(triangle: Array, block: Array, *, transposed: bool = False) -> Array:
    """For a unit lower triangle. BLAS is given the transposes, which are in its own order."""
    return np.asarray(dtrsm(1.0, triangle.T, block.T, side=1, trans_a=transposed, diag=1).T)
