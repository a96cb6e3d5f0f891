"""A model at some logarithms: its cost, the values of its views, and a step from there.

The logarithms are the level c, a number d for each asset that may be rescaled, and a symmetric H
for each block, whose T is exp(c + H). `min_share` bounds c, c + d and the eigenvalues of c + d + H
from below. So the iteration moves a state that has no bounds, and the logarithms are that state
clipped to them. How far it lies below a bound is the bound's multiplier.

Derivatives in H are taken in its eigenvectors, where each function of H acts entry by entry,
through its divided differences.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import exprel

from ..._dual.constraints import ConstraintMap, Terms
from ..._dual.quadratic_model import Hessian
from ..._support.batches import flatten, stacked_eigh
from ..._support.caching import cached_property
from ..._support.linalg import unit_vectors
from ..._support.types import TINY, Array, Matrix
from .curvature import view_hessian
from .joint import Joint
from .parts import Parts
from .single_assets import rescaling_slopes
from .views import ViewMap, turned

_LEAST_CURVATURE = 0.5
"""What a step takes the cost's curvature to be where it is flat or concave along the views. From
0.2 to 0.5 the stress run's updates converge alike."""


class Move(NamedTuple):
    """A step in the state, and what it does to the logarithms to first order."""

    state: Array
    level: float
    assets: Array
    blocks: Array  # in the eigenvectors
    slope: float  # of the Lagrangian

    @property
    def size(self) -> float:
        return float(np.abs(np.r_[self.level, self.assets, self.blocks]).max())


class Logarithms:
    def __init__(self, parts: Parts, state: Array) -> None:
        self.parts, self.state = parts, state
        level, assets, flat = parts.split(state)
        self.c = max(level, parts.floor)
        self.d = np.maximum(assets, parts.floor - self.c if parts.bounds_assets else -np.inf)
        spectra = [stacked_eigh(stack) for stack in parts.blocks.whole.stacks(flat)]
        self._unclipped = flatten([values for values, _ in spectra])
        self._vectors = [vectors for _, vectors in spectra]
        self._lowest = parts.lowest_assets(self.d)
        bounds = np.minimum(parts.floor - self.c - self._lowest @ self.d, 0.0)
        self.eigenvalues = np.maximum(self._unclipped, bounds)
        self.level_binds, self.asset_binds = level < self.c, assets < self.d
        self.eigenvalue_binds = self._unclipped < bounds

    @cached_property
    def objective(self) -> float:
        """Half the squared distance. Beyond one spread, d is charged linearly (Huber's loss)."""
        parts, spreads = self.parts, np.abs(self.d) / self.parts.asset_spread
        of_assets = np.where(spreads <= 1, spreads**2, 2 * spreads - 1).sum()
        of_level = (self.c / parts.prior.level) ** 2 if self.c else 0.0
        return float(of_level + of_assets + parts.precisions @ self.eigenvalues**2) / 2

    def distance_to(self, other: "Logarithms") -> float:
        """The largest difference in c, in a d or in an eigenvalue."""
        ours, theirs = (np.r_[each.c, each.d, each.eigenvalues] for each in (self, other))
        return float(np.abs(ours - theirs).max())

    # The model and its views

    def _composed(self, flat: Array) -> Array:
        """Flat blocks, from the eigenvectors' coordinates to the Ts'."""
        stacks = zip(self._vectors, self.parts.blocks.whole.stacks(flat), strict=True)
        return flatten([Q @ stack @ Q.mT for Q, stack in stacks])

    def _on_diagonal(self, values: Array) -> Array:
        flat = np.zeros(self.parts.entries[0].size)
        flat[self.parts.diagonal] = values
        return flat

    @cached_property
    def _growth(self) -> Array:
        """The eigenvalues of the Ts."""
        return np.asarray(np.exp(self.c + self.eigenvalues))

    @cached_property
    def _ts(self) -> Array:
        return self._composed(self._on_diagonal(self._growth))

    @cached_property
    def _scales(self) -> Array | None:
        if not self.d.any():
            return None
        scales = np.ones(self.parts.blocks.model.specific.n)
        scales[self.parts.rescaled] = np.exp(self.d / 2)
        return scales

    def model(self) -> Joint:
        others = 1.0 if self.parts.keeps_specific else float(np.exp(self.c))
        return self.parts.blocks.updated(self._ts, others, self._scales)

    @cached_property
    def _stated(self) -> ConstraintMap:
        """The views as the model sees them before its assets are rescaled."""
        A = self.parts.A
        if self._scales is None:
            return A
        return A.congruent(
            sp.diags_array(np.append(self._scales, np.ones(A.n - self._scales.size)))
        )

    @cached_property
    def _exposed(self) -> list[Terms]:
        return self.parts.exposures.of(self._stated)

    @cached_property
    def _views(self) -> ViewMap:
        if self._scales is None:
            return self.parts.views
        return ViewMap.on(self.parts.blocks, self._stated, self._exposed)

    @cached_property
    def values(self) -> Array:
        return np.asarray(self._views.of_flat(self._ts) + self.parts.kept)

    # First derivatives

    @cached_property
    def _ends(self) -> tuple[Array, Array]:
        """For each entry, the mean and the distance of its row's and its column's eigenvalues."""
        first, second = (self.eigenvalues[index] for index in self.parts.entries)
        return (first + second) / 2, np.abs(first - second)

    @cached_property
    def _exp_slopes(self) -> Array:
        mean, gap = self._ends
        return np.asarray(np.exp(self.c + mean - gap / 2) * exprel(gap))

    @cached_property
    def _clip_slopes(self) -> Array:
        (rows, cols), binds = self.parts.entries, self.eigenvalue_binds
        apart = np.abs(self._unclipped[rows] - self._unclipped[cols]) + TINY
        return np.where(binds[rows] | binds[cols], np.minimum(self._ends[1] / apart, 1.0), 1.0)

    @cached_property
    def _asset_slopes(self) -> Matrix:
        parts = self.parts
        if not parts.rescaled.size:
            return sp.csr_array((parts.A.m, 0))
        unscaled = parts.blocks.updated(self._ts, float(np.exp(self.c)))
        return rescaling_slopes(self._stated, self._exposed, unscaled, parts.rescaled)

    def _pulled_back(self, y: Array) -> Array:
        """The gradient of yᵀvalues in the Hs."""
        live = np.flatnonzero(y)
        is_few = 2 * live.size < y.size
        pushed = self._views.take(live).pushed(y[live]) if is_few else self._views.pushed(y)
        stacks = [pushed[0][None], *self._views.layout.stacks(pushed[1])]
        rotated = [Q.mT @ stack @ Q for Q, stack in zip(self._vectors, stacks, strict=True)]
        return np.asarray(self._exp_slopes * flatten(rotated))

    def response(self, move: Move) -> Array:
        """The change in the values, to first order."""
        flat = self._exp_slopes * (move.blocks + self._on_diagonal(np.array(move.level)))
        return np.asarray(
            self._views.of_flat(self._composed(flat)) + self._asset_slopes @ move.assets
        )

    # The metric of a step

    @cached_property
    def _stiffness(self) -> Array:
        """The cost's curvature in each entry of the state, over the prior's own.

        The views are linear in the Ts. So along them, the Lagrangian curves as ‖log T‖² does in T.
        With that curvature the steps are nearly Newton's, and do not swing about the solution.
        """
        (mean, gap), clipping = self._ends, self._clip_slopes
        sinhc = np.exp(-gap / 2) * exprel(gap)
        of_cost = np.maximum(sinhc * (np.cosh(gap / 2) - mean * sinhc), _LEAST_CURVATURE)
        return np.asarray(of_cost * clipping + exprel(gap) * (1 - clipping))

    @cached_property
    def _compliances(self) -> tuple[float, Array]:
        """One over the curvature in c and in d, with what they drag along on its bound."""
        parts, spread = self.parts, self.parts.asset_spread
        dragged = parts.precisions * self.eigenvalue_binds
        of_assets = np.maximum(1 + self.d, 1) / spread / np.maximum(spread, np.abs(self.d))
        of_assets += dragged @ self._lowest
        follows_asset = self._lowest @ self.asset_binds
        also = dragged @ (1 - 2 * follows_asset) + of_assets @ self.asset_binds
        variance = parts.prior.level**2
        return variance / (max(1 + self.c, 1) + variance * also), 1 / of_assets

    def move(self, y: Array) -> Move:
        """The step that minimises a quadratic model of the cost plus yᵀvalues."""
        parts, binds, (rows, _) = self.parts, self.eigenvalue_binds, self.parts.entries
        of_views = self._pulled_back(y)
        in_blocks = of_views + self._on_diagonal(parts.precisions * self.eigenvalues)
        held = in_blocks[parts.diagonal] * binds
        in_assets = np.clip(self.d / parts.asset_spread, -1, 1) / parts.asset_spread
        in_assets += y @ self._asset_slopes - held @ self._lowest
        in_level = self.c / parts.prior.level**2 if self.c else 0.0
        in_level += of_views[parts.diagonal].sum() - held.sum() - in_assets @ self.asset_binds

        c = -self._compliances[0] * in_level
        d = -self._compliances[1] * in_assets
        flat = self._on_diagonal(self._unclipped) + parts.variances[rows] * of_views
        flat /= -self._stiffness
        level, assets, _ = parts.split(self.state)
        state = np.r_[self.c - level + c, self.d - assets + d, self._composed(flat)]

        c *= not self.level_binds
        flat *= self._clip_slopes
        slope = in_level * c + in_assets @ (d * ~self.asset_binds) + in_blocks @ flat
        d = np.where(self.asset_binds, -c, d)
        flat[parts.diagonal] -= binds * (c + self._lowest @ d)
        return Move(state, c, d, flat, float(slope))

    def hessian(self, chosen: Array, scale: Array) -> Hessian:
        """How the `move` for some multipliers changes their values; both are times `scale`."""
        parts, views = self.parts, self._views.take(chosen).scaled(scale)
        binds, k = self.eigenvalue_binds, len(parts.blocks.model.covariance)
        in_assets = sp.diags_array(scale) @ self._asset_slopes[chosen]
        if (binds & (self._lowest.sum(axis=1) > 0)).any():
            own = turned(views.specific, views.layout, self._vectors[1:])
            own = own @ unit_vectors(own.shape[1], parts.diagonal[k:] - k**2)
            in_assets -= own @ sp.diags_array((self._growth * binds)[k:]) @ self._lowest[k:]
        in_level = views.of_flat(self._composed(self._on_diagonal(self._growth * ~binds)))
        in_level -= in_assets @ self.asset_binds
        of_level, of_assets = self._compliances
        weights = parts.variances[parts.entries[0]] * self._clip_slopes / self._stiffness
        return view_hessian(
            views,
            self._vectors,
            parts.blocks.whole.stacks(self._exp_slopes**2 * weights),
            in_assets @ sp.diags_array(np.sqrt(of_assets * ~self.asset_binds)),
            in_level * np.sqrt(of_level * (not self.level_binds)),
        )

    def prior_variances(self) -> Array:
        """How far each value would stray from the model as it is, squared."""
        parts, k = self.parts, len(self.parts.blocks.model.covariance)
        of_specific = parts.views.specific.power(2) @ parts.variances[parts.entries[0][k**2 :]]
        return np.asarray(
            (parts.prior.level * (self.values - parts.kept)) ** 2
            + parts.prior.factors**2 * parts.views.common.squared_norms()
            + parts.asset_spread**2 * self._asset_slopes.power(2).sum(axis=1)
            + of_specific
        )
