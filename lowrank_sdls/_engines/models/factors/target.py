"""G and the norm, as a fit of X = YYᵀ + diag(d) sees them.

With S the squares of the entry weights, the objective is ½ Σ S_ij (X − G)_ij². Off the diagonal
that depends on Y alone. On it, each variance x_i costs ½ h_i (x_i − g_i)², with h_i = S_ii.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ...._operators import Operator, Sparse
from ...._operators.norms import entrywise, frobenius, swept
from ...._support.linalg import pair_dots
from ...._support.types import EPS, Array, Matrix
from ..model_program import ModelProgram

TIE_BREAK = 1e-8
"""The h of a variance that has no weight. It moves the fit by far less than the usual rtol, and
keeps a specific variance that nothing else decides as near to G's as it can be."""


@dataclass(frozen=True, eq=False)
class Target:
    """For the plain norm, in which S is all ones and only products with G are needed."""

    program: ModelProgram
    pinned: Array  # the rows whose d is zero
    G: Operator  # S ∘ G, but with G's own diagonal
    diagonal: Array
    square: float  # the inner product of that with G
    h: Array
    row_weights: Array  # the mean of each row of S, counting no entry for more than one

    @classmethod
    def of(cls, program: ModelProgram, H: Matrix | None, *, specific: bool) -> "Target":
        G, pinned, ones = program.problem.G, program.tight | (not specific), np.ones(program.n)
        if H is None:
            norm, diagonal = swept(G) if G.is_black_box else (frobenius(G, 1e-12), G.diagonal())
            return cls(program, pinned, G, diagonal, norm**2, ones, ones)
        h = H.diagonal() ** 2
        S = sp.csr_array(H.power(2) - sp.diags_array(h) + sp.eye_array(program.n))
        known: Matrix = entrywise(S.sign(), G).tosparse()
        weighted, row_weights = Sparse(sp.csr_array(S * known)), S.minimum(1.0).mean(axis=1)
        square = float((weighted.matrix * known).sum())
        found = weighted, known.diagonal(), square, np.maximum(h, TIE_BREAK), row_weights
        return WeightedTarget(program, pinned, *found, S, known, np.maximum(TIE_BREAK - h, 0.0))

    def fitted(self, Y: Array, gram: Array) -> tuple[Array, float]:
        """(S ∘ YYᵀ)Y and its inner product with Y, given YᵀY. Here S has ones on its diagonal."""
        return Y @ gram, float(np.vdot(gram, gram))

    def objective(
        self, Y: Array, product: Array, own: float, p: Array, x: Array
    ) -> tuple[float, float]:
        """The objective and its rounding error, given `G` times Y, the inner product from `fitted`,
        and the diagonal p of YYᵀ."""
        g = self.diagonal
        twice = own - 2 * np.vdot(product, Y) + self.square + (x - p) @ (x + p - 2 * g)
        twice += (self.h - 1) @ (x - g) ** 2
        return float(twice / 2), 8 * EPS * (own + self.square + float(x @ x))

    def tie_break(self, x: Array) -> float:
        """The part of that objective which the caller's weights do not have."""
        return 0.0


@dataclass(frozen=True, eq=False)
class WeightedTarget(Target):
    """For entry weights. The work follows their nonzeros, and no other entry of G is read."""

    S: Matrix
    known: Matrix  # G, where S is not zero
    added: Array  # to h, by the tie-break

    def fitted(self, Y: Array, gram: Array) -> tuple[Array, float]:
        product = on_entries_times(self.S, Y)
        return product, float(np.vdot(product, Y))

    def tie_break(self, x: Array) -> float:
        return float(self.added @ (x - self.diagonal) ** 2) / 2


def on_entries_times(S: Matrix, Y: Array) -> Array:
    """(S ∘ YYᵀ)Y, for a CSR array S."""
    entries = S.data * pair_dots(Y, Y, *S.tocoo(copy=False).coords)
    return np.asarray(sp.csr_array((entries, S.indices, S.indptr), S.shape) @ Y)
