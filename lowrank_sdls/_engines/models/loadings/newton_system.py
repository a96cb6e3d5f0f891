"""The linear system of one interior-point step with given loadings.

In the barrier's model, the multiplier of each value v changes by curvature·Δv − offset. Row by
row, that eliminates d and the multipliers on d and on X's diagonal. What is left acts on ΔF as

    ΔF + W⁻¹ ΔF W⁻¹ + Σ_i θ_i (q_iᵀ ΔF q_i) q_i q_iᵀ,

bordered by the couplings. The first two terms are diagonal in the eigenvectors of the scaling W.
A row adds at most |θ_i| times its leverage, which is tiny when n ≫ k. The heaviest rows join the
border and are solved for exactly, and conjugate gradients account for the rest.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ...._support.deadline import checkpoint
from ...._support.linalg import cross, symmetrized
from ...._support.memory import spare_entries
from ...._support.types import TINY, Array, Matrix
from .coordinates import Coordinates, Pair

BORDER_ENTRIES = 4_000_000
"""The heavy rows are as many as fit in this, with a k×k matrix for each."""

# Tuned on the stress run. None affects a promise.
_MOST_HEAVY, _LIGHT = 500, 3e-3
_CG_REDUCTION, _MOST_CG_STEPS = 1e-3, 200
_RIDGE = 1e-12  # the couplings may depend on each other, or on fixed variances


def most_heavy_rows(n: int, k: int) -> int:
    return min(_MOST_HEAVY, spare_entries(BORDER_ENTRIES) // max(k * k, 1), n)


class NewtonSystem:
    def __init__(self, space: Coordinates, curvature: Array, root: Array) -> None:
        """W = root @ root.T."""
        self._space, Q, a = space, space.loadings.Q, space.program.diagonals
        self._on_d, on_x, self._on_couplings = space.parted(curvature)
        # The shares of a row's curvature: of the bound on d, that on x, and the objective.
        self._gamma = 1 / (1 + self._on_d + on_x)
        self._alpha, self._beta = self._on_d * self._gamma, on_x * self._gamma
        self._absorbed = self._beta + self._gamma  # the share of Δp that d makes up for
        theta = self._on_d * self._absorbed - 1

        weights = np.abs(theta) * space.leverages
        most = most_heavy_rows(len(Q), len(root))
        heavy = np.argpartition(-weights, most - 1)[:most]
        self._heavy = heavy = heavy[weights[heavy] > (_LIGHT if len(Q) > most else 1e-12)]
        self._light, self._theta = theta.copy(), theta[heavy]
        self._light[heavy] = weights[heavy] = 0.0
        self._is_exact = weights.max() <= _LIGHT
        # The light rows' mean effect goes into the preconditioner.
        self._mean = max(2 * self._light @ space.leverages**2 / max(root.size + len(root), 1), 0.0)

        self._turn, singular, _ = np.linalg.svd(root)
        self._products = products = np.outer(singular**2, singular**2)
        self._inverse = products / (1 + (1 + self._mean) * products)
        couplings = space.matrices - _weighted_grams(Q, a, self._absorbed)
        seen = Q[heavy] @ self._turn
        border = [self._turn.T @ couplings @ self._turn, seen[:, :, None] * seen[:, None]]
        self._border = np.concatenate(border).reshape(len(couplings) + heavy.size, root.size)
        schur, m = self._border * self._inverse.ravel() @ self._border.T, len(couplings)
        compliances = 1 / self._on_couplings + space.program.box.softness
        schur[:m, :m] += cross(a, a, self._gamma) + np.diag(compliances)
        alone = schur.diagonal()[:m] + (a * a).T @ (1 / (1 + self._on_d))  # were the rows free
        schur[np.diag_indices(m)] += _RIDGE * alone
        extra = np.append(np.full(m, TINY), 1 / abs(theta[heavy]))
        self._scale = 1 / np.sqrt(schur.diagonal() + extra)
        schur[m:, m:] += np.diag(1 / theta[heavy])
        schur *= self._scale * self._scale[:, None]
        self._factors = scipy.linalg.lapack.dgetrf(schur)[:2] if schur.size else None

    def solve(self, residual: Pair, offsets: Array) -> tuple[Pair, Array, Array]:
        """The step that cancels the Lagrangian's gradient; its `on_rows`; the multipliers' step."""
        space, a = self._space, self._space.program.diagonals
        alpha, beta, gamma = self._alpha, self._beta, self._gamma
        on_d, on_x, on_couplings = space.parted(offsets)
        # Δd and the changes in the row multipliers, if F and y stood still.
        d = gamma * (on_d + on_x - residual.d)
        zeta = alpha * (on_x - residual.d) - self._absorbed * on_d
        eta = beta * (on_d - residual.d) - (alpha + gamma) * on_x
        wanted = on_couplings / self._on_couplings - d @ a
        F, y, p = self._conjugate_gradients(-residual.F - space.on_factors(d + eta), wanted)
        y, on_heavy = np.split(y, [wanted.size])
        is_large = self._theta > 1  # their θ·Δp is known to more digits than Δp
        common, p = p, p.copy()
        p[self._heavy[is_large]] = (on_heavy / self._theta)[is_large]
        push = a @ y
        d -= gamma * push + self._absorbed * p
        zeta -= alpha * push + self._on_d * self._absorbed * p
        eta += beta * (self._on_d * p - push)
        return Pair(F, d), common, np.concatenate([zeta, eta, y])

    def blended(self, linear: Array, target: Array, F: Array) -> Array:
        """ΔZ: `linear` near the cone's boundary, and target − W⁻¹ ΔF W⁻¹ far from it."""
        linear, target, F = (self._turn.T @ M @ self._turn for M in (linear, target, F))
        turned = np.where(self._products < 1, linear, target - F / self._products)
        return symmetrized(self._turn @ turned @ self._turn.T)

    def _without_light_rows(self, rhs: Array, wanted: Array) -> tuple[Array, Array]:
        free = self._inverse * (self._turn.T @ rhs @ self._turn)
        excess = self._border @ free.ravel() - np.pad(wanted, (0, self._heavy.size))
        if self._factors is not None:
            solved = scipy.linalg.lapack.dgetrs(*self._factors, self._scale * excess)[0]
            excess = self._scale * solved
        free -= self._inverse * (excess @ self._border).reshape(free.shape)
        return symmetrized(self._turn @ free @ self._turn.T), excess

    def _conjugate_gradients(self, rhs: Array, wanted: Array) -> tuple[Array, Array, Array]:
        """ΔF, the border's multipliers and Δp. A recurrence gives the preconditioner's product."""
        space = self._space
        F, y = self._without_light_rows(rhs, wanted)
        p = space.on_rows(F)
        if self._is_exact:
            return F, y, p
        residual = self._mean * F - space.on_factors(self._light * p)
        direction, image, along = np.zeros(F.shape), np.zeros(F.shape), np.zeros(y.size)
        goal, size = _CG_REDUCTION * np.linalg.norm(F), np.inf
        for _ in range(_MOST_CG_STEPS):
            checkpoint()
            descent, dy = self._without_light_rows(residual, np.zeros(wanted.size))
            previous, size = size, float(np.vdot(residual, descent))
            if size <= 0 or (1 + self._mean) * np.linalg.norm(descent) <= goal:
                break
            direction, image, along = (
                new + size / previous * old
                for new, old in ((descent, direction), (residual, image), (dy, along))
            )
            seen = space.on_rows(direction)
            product = image + space.on_factors(self._light * seen) - self._mean * direction
            if (curvature := np.vdot(direction, product)) <= 0:
                break
            length = size / curvature
            F, y, p = F + length * direction, y + length * along, p + length * seen
            residual = residual - length * product
        return F, y, p


def _weighted_grams(Q: Array, columns: Matrix, weights: Array) -> Array:
    """Qᵀ diag(column ∘ weights) Q for each column."""
    out = np.empty((columns.shape[1], Q.shape[1], Q.shape[1]))
    for j in range(len(out)):
        if sp.issparse(columns):
            own = slice(*columns.indptr[j : j + 2])
            rows, values = columns.indices[own], columns.data[own]
        else:
            rows, values = slice(None), columns[:, j]
        seen = Q[rows]
        out[j] = cross(seen, seen, values * weights[rows])
    return out
