"""The Hessian of the dual for diagonal plus low rank, in the symbols of expansion.py.

Let Δ change by D and C by dC. With N = BᵀEDEB and T = I − MK, each core changes by
dM = T dC Tᵀ + MNM, and

    dX = Ω ∘ D + B dC Bᵀ − Re Σ c (EB dM BᵀE − EDEB M BᵀE − its transpose),

where Ω holds the divided differences of φ on Δ. Between the constraint vectors F that is
FᵀDF + FᵀB dC BᵀF − Re Σ c (Γ dC Γ + TᵀNT), with Γ = KT. A product only steers Newton's method, so
its sums over the rows are taken to three digits, and in float32. Between linked rows, only the
term in Ω is kept.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._dual.hessian import RotatedConstraints
from ..._dual.quadratic_model import Hessian, Overlap
from ..._operators.bins import Bins, as_complex, as_real, real_part
from ..._operators.sparse_rows import SparseRows
from ..._spectrum.contour import divided_differences, positive_side
from ..._support.caching import cached_property
from ..._support.linalg import chunks, cross
from ..._support.orthonormal import whitening
from ..._support.threads import parallel_map
from ..._support.types import TINY, Array
from .expansion import Expansion, flattened, for_each_pole

_ERROR = 1e-3  # of the sums in a Hessian's product, which only steers the step
_HEAVY, _COUPLED = 0.03, 0.3  # shares of a row in K, tuned for the fewest steps
_NOTICED = 0.1  # the share of a curvature that may be error
_DEPENDENT = 1e-6  # constraints whose correlations have a lower eigenvalue count as dependent
_LARGE_BLOCK = 80  # from here on, a product through the poles costs several rough ones
_MOST_TERMS = 1000  # on vectors, for their part of the Hessian to be written out


class _Rule(NamedTuple):
    """The poles that products use, and their matrices."""

    chosen: slice
    weights: Array
    cores: Array
    turned: Array


class Curvature:
    """`cancellation` is the most by which the terms of a row's variance can exceed it."""

    def __init__(self, at: Expansion, cancellation: float) -> None:
        self.at, self.layout, self._cancellation = at, at.layout, cancellation

    @cached_property
    def _moving(self) -> Bins | SparseRows:
        return self.at.poles.moving_rows(self.at.W, _ERROR, np.float32)

    @cached_property
    def slopes(self) -> Array:
        """φ′(Δ)."""
        at = self.at
        return np.asarray(positive_side(at.W.delta, at.mu) / np.sqrt(at.W.delta**2 + 4 * at.mu))

    @cached_property
    def _own(self) -> Array:
        """The part of dX_ii that is a multiple of D_ii."""
        at, matrices = self.at, real_part(2 * self.at.weights * self.at.cores)
        cubes = self._moving.forms(lambda d: as_real(at.poles.resolvent(d) ** 3), matrices)
        return self.slopes + cubes

    @cached_property
    def _heavy_rows(self) -> tuple[Array, Array, Array]:
        """The varying rows with a large share in K; their ∂X_ii/∂Δ_i; and that share."""
        at, B, rows = self.at, self.layout.B, self.layout.varying
        shares = self.layout.leverages / np.sqrt(at.W.delta**2 + 4 * at.mu)
        shares = shares[rows] * B.shape[1] / max(shares.sum(), TINY)
        affordable = 5 * rows.size // at.poles.count + B.shape[1] // 2  # the work of an evaluation
        most = min(np.count_nonzero(shares > _HEAVY), 8 * B.shape[1], max(affordable, 200))
        rows = rows[np.argsort(-shares)[:most]]
        slopes, largest = self.slopes[rows], np.empty(rows.size)
        k = B.shape[1]
        cores = as_real(at.cores.transpose(1, 2, 0)).reshape(k, 2 * k * len(at.cores))

        def fill(part: slice) -> None:
            block, E = B[rows[part]], at.poles.resolvent(at.W.delta[rows[part]])
            forms = block[:, None] @ (block @ cores).reshape(*block.shape, 2 * len(at.cores))
            share = E * forms[:, 0].view(complex)
            slopes[part] += (E * E * share * (2 - share) @ at.poles.contour.weights).real
            largest[part] = np.abs(share).max(axis=1)

        parallel_map(fill, list(chunks(rows.size, cores.shape[1], 2**21)))
        return rows, slopes, largest

    @cached_property
    def of_rows(self) -> Array:
        """∂X_ii/∂Δ_i. The part through M matters only for the heavy rows."""
        out = self._own.copy()
        out[self._heavy_rows[0]] = self._heavy_rows[1]
        return np.asarray(np.clip(out, np.maximum(1e-3 * np.abs(self._own), 1e-14), 1.0))

    @property
    def coupled(self) -> Array:
        """The rows so strongly coupled that X_ii has no corner where φ(Δ_i) has."""
        rows, _, shares = self._heavy_rows
        return np.asarray(rows[shares > _COUPLED])

    @cached_property
    def _omega(self) -> Array:
        return divided_differences(self.at.W.block_delta, self.at.mu)

    @cached_property
    def _on_pairs(self) -> Array:
        """Half of Ω between linked rows."""
        pairs = self.at.W.delta[np.transpose(self.layout.links.pairs)]
        return np.asarray(divided_differences(pairs, self.at.mu)[:, 0, 1] / 2)

    @cached_property
    def _rule(self) -> _Rule:
        """A third of the poles, and complex64, where the least curvature does not drown in that."""
        at, least = self.at, self._on_vectors[1].min(initial=1.0)
        allowed = _NOTICED * min(least, 1 / max(self._cancellation, 1.0))
        # A block has directions of far less curvature than its diagonal shows.
        third = at.poles.contour.slope_error ** (1 / 3) < allowed and not self.layout.block.size
        chosen = slice(1, None, 3) if third else slice(None)
        sizes = np.abs(at.poles.contour.poles[[0, -1]])
        single = allowed > 1e-5 and sizes[0] > 1e-10 and sizes[1] < 1e10
        dtype = np.complex64 if single else complex
        matrices = (m[chosen].astype(dtype) for m in (at.cores, at.turned))
        return _Rule(chosen, at.weights[chosen] * (3 if third else 1), *matrices)

    def _squares(self, d: Array) -> Array:
        """E² for the poles in use, then the constant."""
        E = self.at.poles.resolvent(d)[:, self._rule.chosen]
        return np.column_stack([as_real(E * E), np.ones(d.size)])

    @cached_property
    def _block_rows(self) -> tuple[Array, Array, Array]:
        """E and EB on the block; and EB flattened."""
        at, chosen = self.at, self._rule.chosen
        rows = at.block_rows[chosen].astype(self._rule.cores.dtype)
        E = at.poles.resolvent(at.W.block_delta).T[chosen, :, None]
        return E, rows, flattened(rows)

    def times(self, h: Array) -> Array:
        W, layout, rule = self.at.W, self.layout, self._rule
        size, dtype = np.abs(h).max() or 1.0, rule.cores.dtype  # the size keeps float32 in range
        diagonal, block, core = layout.adjoint(h / size)
        block, own = W.rotation.T @ block @ W.rotation, layout.columns_of_vectors
        diagonal, on_pairs = diagonal @ W.turned.squares, diagonal @ W.turned.products
        sums = self._moving.gram(self._squares, diagonal)
        N, plain = as_complex(sums[:-1]), sums[-1]
        if block.size:
            E, rows, flat = self._block_rows
            pushed = (block.astype(flat.dtype) @ flat).view(dtype)
            pushed = pushed.reshape(len(block), len(N), -1).swapaxes(0, 1)
            N += rows.mT @ pushed
            plain += W.block_factor.T @ block @ W.block_factor
        small, change = core[own, own].astype(dtype), np.empty(N.shape, complex)

        def for_poles(part: slice) -> Array:
            M, T, moved = rule.cores[part], rule.turned[part], N[part].astype(dtype, copy=False)
            change[part] = -rule.weights[part] * (T @ small @ T.mT + M @ moved @ M)
            return np.asarray(np.sum(rule.weights[part] * (T.mT @ moved @ T), axis=0).real)

        between = plain[own, own] - sum(for_each_pole(for_poles, len(N), core.size))
        diagonal = self._own * diagonal + self._moving.forms(self._squares, real_part(change, core))
        diagonal = W.turned.squares @ diagonal + W.turned.products @ (self._on_pairs * on_pairs)
        if block.size:
            left = rows @ change + 2 * rule.weights * E * (pushed @ rule.cores)
            inside = flattened(left.conj().astype(dtype)) @ flat.T + self._omega * block
            inside += W.block_factor @ core @ W.block_factor.T
            block = W.rotation @ inside @ W.rotation.T
        return size * layout.measure(diagonal, block, between) + self._on_vectors[0](h)

    @cached_property
    def _on_vectors(self) -> tuple[Callable[[Array], Array], Array, Array | None]:
        """H among the constraints on vectors: its product; its diagonal on those, which
        `Layout.on_vectors` lists; and the matrix on those, if that is small."""
        layout, part, chosen = self.layout, self.layout.vectors, self.layout.on_vectors
        if part is None:
            return np.zeros_like, np.empty(0), None
        terms, coefficients = np.arange(part.rows.size), part.coefficients[chosen]
        if terms.size > _MOST_TERMS:
            diagonal = coefficients.power(2) @ self._among_vectors(terms, terms)
            return self._through_poles, diagonal, None
        matrix = coefficients @ (coefficients @ self._among_vectors(terms[:, None], terms)).T
        m = layout.A.m
        return lambda h: np.bincount(chosen, matrix @ h[chosen], m), matrix.diagonal(), matrix

    def _through_poles(self, h: Array) -> Array:
        layout, gamma, own = self.layout, self.at.between, self.layout.columns_of_vectors
        diagonal, block, core = layout.adjoint(h)
        plain, small = layout.gram[own, own], core[own, own]
        between = plain @ small @ plain - np.sum(self.at.weights * (gamma @ small @ gamma), 0).real
        return layout.measure(0 * diagonal, 0 * block, between)

    def _among_vectors(self, left: Array, right: Array) -> Array:
        """H between the terms on vectors that these index arrays pair up."""
        layout, part = self.layout, self.layout.vectors
        assert part is not None
        own, scale = layout.columns_of_vectors, np.outer(layout.lengths, layout.lengths)
        a, b, c, d = part.rows[left], part.cols[left], part.rows[right], part.cols[right]
        out = np.zeros(np.broadcast_shapes(left.shape, right.shape))
        weights = (1.0, *-self.at.poles.contour.weights)
        for weight, gamma in zip(weights, (layout.gram[own, own], *self.at.between), strict=True):
            gamma = gamma * scale
            out += (weight * (gamma[a, c] * gamma[b, d] + gamma[a, d] * gamma[b, c])).real / 2
        return out

    @cached_property
    def _on_span(self) -> tuple[Array, Array]:
        """W's eigenvectors on the span of the block and B, in the block's rows; and its values."""
        W, layout, size = self.at.W, self.layout, self.layout.block.size
        if not size:
            return np.empty((0, 0)), np.empty(0)
        inner, outside = layout.B[layout.block], W.delta.copy()
        outside[layout.block] = 0.0
        basis = whitening(layout.gram - inner.T @ inner, 1e-10)[0]
        B = np.vstack([inner, basis.T @ (layout.gram - inner.T @ inner)])
        small = B @ W.core @ B.T
        small[:size, :size] += W.rotation * W.block_delta @ W.rotation.T
        small[size:, size:] += basis.T @ cross(W.factor, W.factor, outside) @ basis
        values, vectors = np.linalg.eigh(small)
        return vectors[:size], values

    def _roughly(self) -> Callable[[Array], Array]:
        """Products without the poles, in which the block, the rows and the vectors are apart."""
        (inside, outside), (P, values) = self.layout.entries_apart, self._on_span
        omega = divided_differences(values, self.at.mu)
        seen, omega = RotatedConstraints.of(inside, P.astype(np.float32)), omega.astype(np.float32)
        on_rows = outside @ sp.diags_array(self._of_entries) @ outside.T
        return lambda h: seen.sandwich(h, omega) + on_rows @ h + self._on_vectors[0](h)

    @cached_property
    def _of_entries(self) -> Array:
        """∂X_ii/∂Δ_ii, in the original coordinates."""
        turned = self.at.W.turned
        return np.asarray(
            turned.squares.power(2) @ self.of_rows + turned.products.power(2) @ self._on_pairs
        )

    def hessian(self) -> Hessian:
        layout, diagonal = self.layout, np.zeros(self.layout.A.m)
        _, diagonal[layout.on_vectors], matrix = self._on_vectors
        if layout.entries is not None:
            vectors, values = self._on_span
            inside = vectors**2 @ divided_differences(values, self.at.mu) @ vectors.T**2
            inside *= (1 + np.eye(len(inside))) / 2
            diagonal += layout.entries.coefficients.power(2) @ layout.terms(
                self._of_entries, inside
            )
        elif matrix is not None or not diagonal.size:
            return Hessian.explicit(np.empty((0, 0)) if matrix is None else matrix)
        solver = None if matrix is None else _block_solver(layout.on_vectors, matrix)
        hessian = Hessian(self.times, np.maximum(diagonal, 1e-14), overlap=solver)
        if layout.block.size < _LARGE_BLOCK:
            return hessian
        return hessian._replace(rough=hessian._replace(times=self._roughly()))


def _block_solver(rows: Array, matrix: Array) -> Overlap:
    """Undoes the correlations among the free ones of these constraints."""
    scale = 1 / np.sqrt(np.maximum(matrix.diagonal(), 1e-14))
    correlations = matrix * scale * scale[:, None]

    @cache
    def inverse(chosen: tuple[bool, ...]) -> Array:
        values, vectors = np.linalg.eigh(correlations[np.ix_(chosen, chosen)])
        return np.asarray(vectors / np.maximum(values, _DEPENDENT) @ vectors.T)

    def solve(free: Array, h: Array) -> Array:
        out, chosen = h.copy(), rows[free[rows]]
        out[chosen] = inverse(tuple(free[rows].tolist())) @ h[chosen]
        return out

    return lambda free, ridge: partial(solve, free)
