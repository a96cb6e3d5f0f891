"""X = φ(W) for diagonal plus low rank, as a sum over poles. No eigenvector is needed.

Write W = Δ + BCBᵀ, where B holds G's factors and the constraint vectors. Constraints on the
diagonal move Δ. Those on other entries fill one small block of it, which a rotation of that
block's rows makes diagonal again. So it is with each group of linked rows. As φ(t) = t + ψ(t),
contour.py and Woodbury's formula give

    X = φ(Δ) + BCBᵀ − Re Σ_j c_j E_j B M_j Bᵀ E_j,

for E_j = (Δ − z_j)⁻¹, K_j = BᵀE_jB and M_j = (I + CK_j)⁻¹C.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from ..._operators import Diag, Factored, Operator, Split, add
from ..._operators.bins import Bins, as_complex, as_real, real_part
from ..._operators.explicit import stored
from ..._operators.resolvents import Resolvents, between_rows
from ..._operators.sparse_rows import SparseRows, has_sparse_rows
from ..._spectrum.contour import Contour, positive_side
from ..._spectrum.inertia import count_in_split
from ..._support.caching import cached_property
from ..._support.linalg import chunks, symmetrized, unit_vectors
from ..._support.threads import parallel_map
from ..._support.types import Array
from .layout import Layout, Shifted

R = TypeVar("R")


class ConstantSums(NamedTuple):
    """Over the rows that no constraint moves: those of `Poles.functions`, and those of ΔE²."""

    plain: Array
    weighted: Array


@dataclass(frozen=True, eq=False)
class Poles:
    """A contour for one μ, with the sums that it allows to be taken once."""

    layout: Layout
    mu: float
    contour: Contour
    error: float  # that sums over the rows may have, relatively

    def resolvent(self, d: Array) -> Array:
        return np.asarray(1 / (d[:, None] - self.contour.poles))

    def functions(self, d: Array) -> Array:
        """E for each pole, then φ and ψ."""
        sides = positive_side(d, self.mu), positive_side(-d, self.mu)
        return np.column_stack([as_real(self.resolvent(d)), *sides])

    def squares(self, d: Array) -> Array:
        """E² for each pole, then the constant."""
        return np.column_stack([as_real(self.resolvent(d) ** 2), np.ones(d.size)])

    def moving_rows(self, W: Shifted, error: float, dtype: type = float) -> Bins | SparseRows:
        rows, epsilon = self.layout.moving, 2 * np.sqrt(self.mu)
        if has_sparse_rows(W.factor, rows):
            return SparseRows.of(W.factor, rows, W.delta)
        return Bins.of(W.factor, rows, W.delta, epsilon, error, 2 * self.count, dtype)

    @property
    def count(self) -> int:
        return int(self.contour.poles.size)

    @cached_property
    def constant(self) -> ConstantSums:
        def functions(d: Array) -> Array:
            return np.hstack([self.functions(d), as_real(d[:, None] * self.resolvent(d) ** 2)])

        sums = self.layout.constant_gram(functions, 2 * np.sqrt(self.mu), self.error)
        return ConstantSums(sums[: -2 * self.count].copy(), as_complex(sums[-2 * self.count :]))


class Expansion:
    """X at one y. The rows of the block are rotated."""

    def __init__(self, poles: Poles, W: Shifted) -> None:
        self.poles, self.W, self.layout, self.mu = poles, W, poles.layout, poles.mu
        layout, own = self.layout, self.layout.columns_of_vectors
        self.weights = poles.contour.weights[:, None, None]
        moving = poles.moving_rows(W, poles.error)
        sums = moving.gram(poles.functions)
        if layout.constant.size:
            sums += poles.constant.plain
        if layout.block.size:
            on_block = poles.functions(W.block_delta).T[..., None]
            sums += W.block_factor.T @ (on_block * W.block_factor)
        K, self._phi, self._psi = as_complex(sums[:-2]), sums[-2].copy(), sums[-1].copy()
        del sums
        self.cores = _cores(W.core, K)  # M
        self.turned = -self.cores @ K[:, :, own]  # T = I − MK, on the constraint vectors
        self._on_vectors = np.sum(self.weights * (K[:, own] @ self.turned), axis=0).real
        self.turned[:, own] += np.eye(self.turned.shape[2])
        self.between = K[:, own] @ self.turned  # Γ = KT, between them
        # Re Σ c tr(CKMK), as CKM = C − M
        traces = np.einsum("jab,jab->j", K, W.core - self.cores)
        self._on_core = float((poles.contour.weights @ traces).real)
        del K
        matrices = real_part(-self.weights * self.cores, W.core)
        self._forms = moving.forms(poles.squares, matrices)  # the diagonal of X − φ(Δ) there

    @cached_property
    def block_rows(self) -> Array:
        """EB on the block, for each pole."""
        E = self.poles.resolvent(self.W.block_delta)
        return np.asarray(E.T[..., None] * self.W.block_factor)

    @cached_property
    def _conjugate_rows(self) -> Array:
        return flattened(self.block_rows.conj())

    def block_sum(self, left: Array) -> Array:
        """Re Σ_j left_j (E_jB)ᵀ on the block."""
        return np.asarray(flattened(left) @ self._conjugate_rows.T)

    @cached_property
    def _block_of_z(self) -> Array:
        """Of Z = X − W, and not rotated."""
        inside = np.diag(positive_side(-self.W.block_delta, self.mu))
        inside -= self.block_sum(self.weights * (self.block_rows @ self.cores))
        return np.asarray(self.W.rotation @ inside @ self.W.rotation.T)

    @cached_property
    def _pairs_of_z(self) -> Array:
        """Of Z = X − W between linked rows, rotated."""
        W, poles, cores = self.W, self.poles.contour.poles, -self.weights * self.cores
        return between_rows(W.delta, W.factor, poles, cores, self.layout.links.pairs)

    def _of_core(self, first: Array, second: Array) -> Array:
        """Entries of BCBᵀ, rotated."""
        return Factored(self.W.factor, self.W.core).entries(first, second)

    def values(self) -> Array:
        """A(X)."""
        W, layout, own = self.W, self.layout, self.layout.columns_of_vectors
        block = np.diag(W.block_delta) + W.block_factor @ W.core @ W.block_factor.T
        between = self._phi[own, own] + layout.gram[own] @ W.core @ layout.gram[:, own]
        block = W.rotation @ block @ W.rotation.T + self._block_of_z
        diagonal = W.turned.squares @ (positive_side(W.delta, self.mu) + self._forms)
        diagonal += W.turned.products @ (self._of_core(*layout.links.pairs) + self._pairs_of_z)
        return layout.measure(diagonal, block, between + self._on_vectors)

    def g_dot_z(self) -> float:
        """⟨G, X − W⟩."""
        W, layout, own = self.W, self.layout, self.layout.columns_of_vectors
        diagonal = positive_side(-W.delta, self.mu) + self._forms
        diagonal[layout.block], linked = self._block_of_z.diagonal(), layout.links.rows
        diagonal[linked] -= self._of_core(linked, linked)
        specific = layout.diagonal.copy()  # rotated where it has links
        specific[linked] = (W.delta + W.pushed @ W.turned.squares)[linked]
        total = specific @ diagonal - np.sum(W.core * layout.varying_gram)
        total += W.pushed @ W.turned.products @ self._pairs_of_z
        total += np.vdot(layout.block_links, self._block_of_z)
        if layout.constant.size:
            traces = np.einsum("jab,jab->j", self.cores, self.poles.constant.weighted)
            total -= (self.poles.contour.weights @ traces).real
        total += np.sum(layout.core * self._psi) - self._on_core
        return float(total - np.sum(W.core[own, own] * self._on_vectors))

    @cached_property
    def _factor(self) -> Array:
        """B, with the block's rows rotated."""
        if not self.layout.block.size:
            return self.W.factor
        factor = self.W.factor.copy()
        factor[self.layout.block] = self.W.block_factor
        return factor

    def has_negatives(self, tau: float) -> bool:
        """Whether W has an eigenvalue below −tau, where X would be singular but for the barrier."""
        W = self.W
        surely = np.count_nonzero(W.shifts < -tau) > len(W.core)
        return bool(surely or count_in_split(Split(W.shifts, (self._factor,), (W.core,)), tau))

    def correction(self, y: Array) -> Operator:
        """X − G."""
        W, layout, block = self.W, self.layout, self.layout.block
        picked, frame, linked = unit_vectors(layout.n, block), W.turned.Q.T, layout.links.rows
        diagonal = positive_side(W.delta, self.mu) - layout.diagonal
        diagonal[layout.constant] = positive_side(-W.delta[layout.constant], self.mu)
        diagonal[block], diagonal[linked], factor = 0.0, 0.0, self._factor
        terms: list[Operator] = [Diag(diagonal)]
        if linked.size:
            root = W.turned.Q[:, linked] @ sp.diags_array(
                positive_side(W.delta[linked], self.mu) ** 0.5
            )
            terms.append(stored(root @ root.T - layout.links.matrix(layout.diagonal)))
        if block.size:
            frame = frame + picked @ sp.csc_array(W.rotation.T - np.eye(block.size)) @ picked.T
            inside = W.rotation * positive_side(W.block_delta, self.mu) @ W.rotation.T
            before = np.diag(layout.diagonal[block]) + layout.block_links
            terms.append(Factored(picked, symmetrized(inside) - before))
        if layout.vectors is not None:
            terms.append(layout.vectors.adjoint(-y))
        if factor.size:
            poles, cores = self.poles.contour.poles, -self.weights * self.cores
            terms.append(Resolvents(W.shifts, factor, poles, cores, sp.csc_array(frame)))
        return add(*terms)


def flattened(stack: Array) -> Array:
    """A complex matrix for each pole, as one real matrix."""
    count, rows, width = stack.shape
    return as_real(stack.swapaxes(0, 1).reshape(rows, count * width))


def for_each_pole(function: Callable[[slice], R], count: int, size: int) -> list[R]:
    """In runs of poles that are worth a thread, for matrices of this many entries."""
    return parallel_map(function, list(chunks(count, size, 2**16)))


def _cores(core: Array, K: Array) -> Array:
    out = np.empty_like(K)

    def solve(part: slice) -> None:
        system = (core @ as_real(K[part])).view(complex) + np.eye(len(core))
        M = np.linalg.solve(system, core[None])
        out[part] = (M + M.mT) / 2

    for_each_pole(solve, len(K), core.size)
    return out
