"""Bounds on the constraint values, and what they mean for the multipliers.

Each constraint has one multiplier y_i: positive when the upper bound is active, negative
for the lower. The box enters the dual through its support function,
σ(y) = Σ upper_i max(y_i, 0) + lower_i min(y_i, 0), which is linear for an equality and has a
kink at zero otherwise.

A bound of softness s may be missed at a cost of miss²/2s. That adds ½sy² to σ, and moves the bound
by s·y at the optimum.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._support.caching import cached_property
from ..._support.types import Array

_FIRST_ADMITTED = 50  # so few constraints cost no more than one does


@dataclass(frozen=True, eq=False)
class Box:
    """lower ≤ values ≤ upper. A bound may be missed by rtol times its `size`."""

    lower: Array
    upper: Array
    lower_size: Array
    upper_size: Array
    softness: Array | float = 0.0  # for constraints of unit norm, so that scaling leaves it alone

    @classmethod
    def equal(cls, values: Array, size: Array) -> "Box":
        return cls(values, values, size, size)

    @classmethod
    def stack(cls, *boxes: "Box") -> "Box":
        columns = zip(*((*box._arrays, box._each_softness) for box in boxes), strict=True)
        return cls(*map(np.concatenate, columns))

    @property
    def _each_softness(self) -> Array:
        return np.broadcast_to(self.softness, self.lower.shape)

    @cached_property
    def is_soft(self) -> Array:
        return np.asarray(self._each_softness > 0)

    def without(self, freed: Array) -> "Box":
        """With some of the bounds made infinite."""
        return replace(
            self,
            lower=np.where(freed, -np.inf, self.lower),
            upper=np.where(freed, np.inf, self.upper),
        )

    @cached_property
    def hard(self) -> "Box":
        """Without the soft bounds."""
        return self.without(self.is_soft)

    def relaxed(self, y: Array, values: Array) -> Array:
        """The values, less what the soft bounds give way at these multipliers."""
        return np.asarray(values - self.softness * y)

    def penalty(self, y: Array) -> float:
        return float(y @ (self.softness * y)) / 2

    @property
    def _arrays(self) -> tuple[Array, Array, Array, Array]:
        return self.lower, self.upper, self.lower_size, self.upper_size

    @cached_property
    def equality(self) -> Array:
        return np.asarray(self.lower == self.upper)

    @property
    def is_bounded(self) -> Array:
        return np.asarray(np.isfinite(self.lower) | np.isfinite(self.upper))

    def take(self, index: Array) -> "Box":
        return Box(*(array[index] for array in (*self._arrays, self._each_softness)))

    def scaled(self, factors: Array) -> "Box":
        return replace(Box(*(array * factors for array in self._arrays)), softness=self.softness)

    def shifted(self, offset: Array) -> "Box":
        return replace(self, lower=self.lower + offset, upper=self.upper + offset)

    def widened(self, fraction: Array) -> "Box":
        """Move each bound outwards by a fraction of its size."""
        lower = self.lower - fraction * self.lower_size
        return replace(self, lower=lower, upper=self.upper + fraction * self.upper_size)

    def clip(self, values: Array) -> Array:
        return np.asarray(np.clip(values, self.lower, self.upper))

    def violation(self, values: Array) -> Array:
        """How far each value lies outside, relative to the size of the bound it breaks."""
        excess = values - self.clip(values)
        return np.asarray(np.abs(excess) / self.active_size(excess))

    def room(self, values: Array) -> Array:
        """How far each value is inside its nearer bound, relative to that bound's size."""
        below, above = values - self.lower, self.upper - values
        return np.asarray(np.minimum(below / self.lower_size, above / self.upper_size))

    def worst_violation(self, values: Array) -> float:
        return float(self.violation(values).max(initial=0.0))

    def residual(self, values: Array) -> float:
        """The Euclidean distance from the values to the box."""
        return float(np.linalg.norm(values - self.clip(values)))

    def active(self, y: Array, otherwise: Array | float = 0.0) -> Array:
        """The bound that each multiplier makes active."""
        return np.where(y > 0, self.upper, np.where(y < 0, self.lower, otherwise))

    def active_size(self, y: Array) -> Array:
        """The size of the upper bound where y is positive, and of the lower elsewhere."""
        return np.where(y > 0, self.upper_size, self.lower_size)

    def support(self, y: Array) -> float:
        return float(y @ self.active(y)) + self.penalty(y)

    def rise(self, y: Array, to: Array, slope: Array) -> float:
        """slopeᵀ(to − y) − σ(to) + σ(y), accurate even when its terms all but cancel."""
        before, slope = self.active(y), self.relaxed((y + to) / 2, slope)
        after = self.active(to, before)
        return float((to - y) @ (slope - after) - y @ (after - before))

    def denoised(self, y: Array, values: Array, noise: Array) -> Array:
        """The values, with each that is within its noise of where it belongs put there."""
        wanted = self.active(y, self.clip(values)) + self.softness * y
        return np.where(np.abs(values - wanted) <= noise, wanted, values)

    def ascent(self, y: Array, values: Array) -> Array:
        """The steepest ascent direction of the dual at y; zero exactly at the optimum."""
        return np.asarray(self.relaxed(y, values) - self.active(y, self.clip(values)))

    def working_set(self, y: Array, values: Array) -> Array:
        """The constraints for the next step to work on: those with a multiplier, the equalities,
        and the most violated of the rest. Mending a few of those often mends the others."""
        is_in = self.equality | (y != 0)
        misses = np.abs(values - self.clip(values)) * ~is_in
        count = min(max(_FIRST_ADMITTED, 2 * np.count_nonzero(is_in)), np.count_nonzero(misses))
        is_in[np.argsort(-misses, kind="stable")[:count]] = True
        return np.flatnonzero(is_in)

    def prox(self, y: Array, values: Array, step: float) -> Array:
        """A proximal gradient step from y: the projected step, for one-sided bounds."""
        above, below = y + step * (values - self.upper), y + step * (values - self.lower)
        return np.asarray(
            np.where(above > 0, above, np.minimum(below, 0.0)) / (1 + step * self.softness)
        )

    def sides(self, y: Array, ascent: Array) -> Array:
        """The sign that each multiplier has, or is about to take."""
        return np.where(y != 0, np.sign(y), np.sign(ascent))

    def keep_sides(self, y: Array, sides: Array) -> Array:
        """Stop at the kink any multiplier that has left its side."""
        return np.where(self.equality | (y * sides > 0), y, 0.0)

    def admissible(self, y: Array) -> Array:
        """Zero any multiplier that is not finite or whose bound is missing."""
        return np.where(np.isfinite(y) & np.isfinite(self.active(y)), y, 0.0)
