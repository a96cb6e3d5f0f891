"""The views of an update, as one linear map on the blocks' Ts.

A book u enters the factor block as the vector RᵀLᵀu, and each specific block as its own few
entries. After that, nothing depends on the number of assets but sparse sums.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..._dual.constraints import ConstraintMap, Terms
from ..._support.batches import Batches, stacked_eigh
from ..._support.linalg import chunks, dense, symmetrized
from ..._support.memory import spare_entries
from ..._support.types import Array, Matrix
from .blocks import Blocks
from .single_assets import exposures_in


@dataclass(frozen=True, eq=False)
class ViewMap(ConstraintMap):
    """Each A_i is block diagonal, with a part in both `common` and `specific`. It has no `parts`
    for the presolve to look at, as neither means anything alone."""

    common: Terms  # on the factor block
    specific: Matrix  # CSR: a row of flat blocks for each view
    layout: Batches
    definite: Array  # the `signs` of the views as they were stated

    @classmethod
    def on(cls, blocks: Blocks, stated: ConstraintMap, exposed: list[Terms]) -> "ViewMap":
        """`exposed` are the parts of `stated`, or what `Exposures` makes of them."""
        k, m, none = len(blocks.model.covariance), stated.m, np.empty(0, int)
        pieces = [piece for part in exposed for piece in _on_factors(part, blocks)]
        common = Terms.join([Terms(k, np.empty((k, 0)), none, none, sp.csr_array((m, 0))), *pieces])
        common = replace(common, frame=dense(common.frame))
        shape = m, blocks.layout.positions()[0].size
        specific = sum((_on_blocks(part, blocks) for part in stated.parts), sp.csr_array(shape))
        return cls(blocks.counts.size, m, (), common, specific, blocks.layout, stated.signs())

    def pushed(self, y: Array) -> tuple[Array, Array]:
        """A*(y): the factor block, and the flat specific blocks."""
        frame = dense(self.common.frame)
        return symmetrized(frame @ self.common.core_times(y, frame.T)), self.specific.T @ y

    def values(self, common: Array, flat: Array) -> Array:
        """A(X), for an X in the same two parts."""
        vectors = dense(self.common.frame).T
        return np.asarray(
            self.common.measure_views(vectors @ common, vectors) + self.specific @ flat
        )

    def of_flat(self, flat: Array) -> Array:
        """The same, for one flat array that has the factor block first."""
        k = self.common.n
        return self.values(flat[: k**2].reshape(k, k), flat[k**2 :])

    def gram(self, y: Array) -> Array:
        return self.values(*self.pushed(y))

    def norms(self) -> Array:
        return np.asarray(np.sqrt(self.common.squared_norms() + self.specific.power(2).sum(axis=1)))

    def signs(self) -> Array:
        return self.definite

    def least_eigenvalue(self, y: Array) -> float:
        common, flat = self.pushed(y)
        stacks = [common[None], *self.layout.stacks(flat)]
        return min(float(stacked_eigh(stack)[0].min()) for stack in stacks)

    def scaled(self, factors: Array) -> "ViewMap":
        scale = sp.diags_array(factors)
        common = replace(self.common, coefficients=scale @ self.common.coefficients)
        return replace(self, common=common, specific=scale @ self.specific)

    def take(self, index: Array) -> "ViewMap":
        own = self.common.take(index), self.specific[index], self.layout, self.definite[index]
        return ViewMap(self.n, len(index), (), *own)


def turned(views: Matrix, batches: Batches, turns: list[Array]) -> Matrix:
    """Rows of flat blocks, with each block B replaced by PᵀBP for its own P in `turns`."""
    pieces, by_row = [sp.csr_array((views.shape[0], 0))], sp.csr_array(views)
    for span, P in zip(batches.spans(), turns, strict=True):
        size = P.shape[1]
        piece = by_row[:, span].tobsr((1, size**2))
        own = P[piece.indices]
        piece.data = (own.mT @ piece.data.reshape(-1, size, size) @ own).reshape(piece.data.shape)
        pieces.append(piece.tocsr())
    return sp.hstack(pieces, format="csr")


def _on_blocks(part: Terms, blocks: Blocks) -> Matrix:
    n = blocks.model.specific.n
    left = sp.csr_array(part.vectors(part.rows))[:n]
    right = left if part.is_diagonal else sp.csr_array(part.vectors(part.cols))[:n]
    rows, cols = blocks.batches.positions()
    entries = left[rows] * right[cols]
    if not part.is_diagonal:
        entries = (entries + left[cols] * right[rows]) / 2
    roots = [each.roots for each in blocks.roots]
    small = turned(part.coefficients @ entries.T, blocks.batches, roots)
    if not blocks.large.shape[0]:
        return small
    large = blocks.large @ (left * (blocks.model.specific.tosparse() @ right))
    return sp.hstack([small, part.coefficients @ large.T], format="csr")


def _on_factors(part: Terms, blocks: Blocks) -> Iterator[Terms]:
    """A view of more than k terms, such as a trace, is summed up and written with k."""
    k, root = len(blocks.model.covariance), blocks.common.roots[0]

    def seen(one: Terms, columns: Array) -> Array:
        return np.asarray(root.T @ exposures_in(one, columns, blocks.model))

    is_long = np.diff(part.coefficients.indptr) > k
    short = replace(part, coefficients=sp.diags_array(1.0 * ~is_long) @ part.coefficients)
    short = short.take(np.arange(part.m)).low_rank()
    yield replace(short, n=k, frame=seen(short, np.arange(short.width)))
    for i in np.flatnonzero(is_long):
        one, total = part.take(np.array([i])), np.zeros((k, k))
        weights = one.coefficients.toarray()[0]
        for some in chunks(weights.size, k, spare_entries()):
            left = seen(one, one.rows[some])
            right = left if one.is_diagonal else seen(one, one.cols[some])
            total += left * weights[some] @ right.T
        values, vectors = np.linalg.eigh(symmetrized(total))
        coefficients = sp.csr_array((values, (np.full(k, i), np.arange(k))), (part.m, k))
        yield Terms(k, vectors, np.arange(k), np.arange(k), coefficients)
