"""The convex problem in the coordinates (F, d) of X = Q F Qᵀ + diag(d).

Everything is measured from G's own coordinates, so a small change keeps its digits beside a large
market factor.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...._dual.constraints import Box, ConstraintMap
from ...._operators import Diag, Factored, Operator, Split, add
from ...._operators.norms import frobenius
from ...._support.caching import cached_property
from ...._support.linalg import Columns, chunks, cross
from ...._support.threads import parallel_map
from ...._support.types import Array
from ..model_program import ModelProgram
from .orthonormal_loadings import Loadings


class Pair(NamedTuple):
    """A matrix on the factors and a vector on the rows: a change in X, or a gradient."""

    F: Array
    d: Array


@dataclass(frozen=True, eq=False)
class Coordinates:
    program: ModelProgram
    model: Split  # G's
    loadings: Loadings

    @cached_property
    def origin(self) -> Pair:
        return Pair(self.loadings.reduced(self.model.core), self.model.diagonal)

    @cached_property
    def common(self) -> Array:
        """What the factors give each variance at the origin."""
        return self.on_rows(self.origin.F)

    @cached_property
    def _excess(self) -> Operator | None:
        """X − G at the origin, if G has more to it than its coordinates."""
        G = self.program.problem.G
        if G.split() is not None and not self.program.null.shape[1]:
            return None
        return add(Factored(self.loadings.Q, self.origin.F), Diag(self.origin.d), G.negated())

    @cached_property
    def _at_origin(self) -> tuple[float, Pair]:
        Q, excess = self.loadings.Q, self._excess
        if excess is None:
            return 0.0, Pair(np.zeros(self.origin.F.shape), np.zeros(len(Q)))
        objective = frobenius(excess, self.program.problem.rtol / 100) ** 2 / 2
        return objective, Pair(excess.project(Columns(len(Q), (Q,))), excess.diagonal())

    @cached_property
    def A(self) -> ConstraintMap:
        """The couplings, as they see F."""
        Q = self.loadings.Q
        return self.program.A.seen_in(Q.shape[1], lambda F: Q.T if F is None else cross(Q, F))

    @cached_property
    def matrices(self) -> Array:
        """m×r×r: QᵀA_jQ."""
        m, r = self.program.A.m, self.A.n
        each = (self.A.take(np.array([j])).adjoint(np.ones(1)).toarray() for j in range(m))
        return np.reshape(list(each), (m, r, r))

    @cached_property
    def leverages(self) -> Array:
        return np.asarray(np.einsum("ij,ij->i", self.loadings.Q, self.loadings.Q))

    @cached_property
    def box(self) -> Box:
        """On the `values`: first d, then X's diagonal, then the couplings."""
        program = self.program
        upper = np.where(program.tight, 0.0, np.inf)
        specific = Box(np.zeros(program.n), upper, program.sizes, program.sizes)
        return Box.stack(specific, program.rows, program.box)

    def values(self, point: Pair, common: Array) -> Array:
        """`common` is `on_rows(point.F)`."""
        couplings = np.tensordot(self.matrices, point.F) + point.d @ self.program.diagonals
        return np.concatenate([point.d, common + point.d, couplings])

    def parted(self, values: Array) -> list[Array]:
        return np.split(values, [self.program.n, 2 * self.program.n])

    @cached_property
    def _runs(self) -> list[slice]:
        """Of rows, to share out among the threads."""
        return list(chunks(*self.loadings.Q.shape))

    def on_rows(self, F: Array) -> Array:
        """The diagonal of Q F Qᵀ."""
        Q = self.loadings.Q
        return np.concatenate(parallel_map(lambda r: Factored(Q[r], F).diagonal(), self._runs))

    def on_factors(self, diagonal: Array) -> Array:
        """Qᵀ diag(diagonal) Q."""
        Q = self.loadings.Q
        return np.asarray(sum(parallel_map(lambda r: cross(Q[r], Q[r], diagonal[r]), self._runs)))

    def objective(self, change: Pair, common: Array) -> float:
        value, slope = self._at_origin
        value += np.vdot(change.F, slope.F + change.F / 2)
        return max(float(value + change.d @ (slope.d + common + change.d / 2)), 0.0)

    def gradient(self, change: Pair, common: Array, on_rows: Array, y: Array) -> Pair:
        """Of the Lagrangian, with these multipliers on X's diagonal and on the couplings."""
        slope, pull = self._at_origin[1], self.adjoint(change.d + on_rows, y)
        return Pair(slope.F + change.F + pull.F, slope.d + common + pull.d)

    def adjoint(self, on_rows: Array, y: Array) -> Pair:
        F = self.on_factors(on_rows) + np.tensordot(y, self.matrices, 1)
        return Pair(F, on_rows + self.program.diagonals @ y)
