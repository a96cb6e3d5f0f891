"""Correlations whose variances are free, as a sequence of linear constraints.

√(ab) is the least of (ta + b/t)/2 over t. So for a given t, a correlation of ρ is the linear
constraint cov = ρ(ta + b/t)/2. The problem is solved, t is set to √(b/a), and so on until it
settles. There the linear constraint is tangent to the true one, which makes X stationary.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from .._dual.constraints import Box, ConstraintMap
from .._support.caching import cached_property
from .._support.types import TINY, Array, Matrix

_COLLAPSED = 1e-8  # of its value in G
_EXTRAPOLATION = -4.0, 0.8  # the range of Anderson's weight on the step before


@dataclass(frozen=True, eq=False)
class FreeCorrelations:
    """The first four are the constraints as they were stated, with each correlation's bounds on its
    covariance at the `units`. The first solve leaves the free ones out."""

    A: ConstraintMap
    box: Box
    initial: Array
    units: Array
    places: Array  # 3 rows: each one's covariance and two variances
    sides: Array | None = None  # whether each is held to its upper bound, and not its lower
    log_t: Array | None = None
    scale: Array | float = 1.0  # √(ab) at the latest answer
    wanted: Array | None = None  # the log t that it called for
    step: Array | None = None  # from the log t that it was solved with, to that
    has_collapsed: bool = False  # whether a variance fell to zero, which meets any linear stand-in

    @cached_property
    def bounds(self) -> Array:
        own = self.places[0]
        return np.asarray(np.array([self.box.lower[own], self.box.upper[own]]) / self.units[own])

    @cached_property
    def _mixing(self) -> Matrix:
        """What the linear constraints subtract from the values as they were stated."""
        (own, left, right), shape = self.places, (self.A.m,) * 2
        if self.log_t is None or self.sides is None:
            return sp.csr_array(shape)
        rho = np.nan_to_num(np.where(self.sides, *self.bounds[::-1]), posinf=0, neginf=0)
        entries = np.concatenate([rho * np.exp(self.log_t), rho * np.exp(-self.log_t)]) / 2
        return sp.csr_array((entries, (np.tile(own, 2), np.append(left, right))), shape)

    def as_stated(self, values: Array) -> Array:
        return np.asarray(values + self._mixing @ values)

    def linear(self) -> tuple[ConstraintMap, Box, Array]:
        """The map, the box and G's values for the next solve."""
        assert self.sides is not None
        own, mix, bounds = self.places[0], sp.eye_array(self.A.m) - self._mixing, self.bounds
        parts = tuple(
            replace(p, coefficients=sp.csr_array(mix @ p.coefficients)) for p in self.A.parts
        )
        box = self.box.scaled(np.ones(self.A.m))
        is_held = (np.array([~self.sides, self.sides]) | (bounds[0] == bounds[1])) & np.isfinite(
            bounds
        )
        box.lower[own], box.upper[own] = np.where(is_held, 0.0, [[-np.inf], [np.inf]])
        for sizes in (box.lower_size, box.upper_size):
            sizes[own] *= self.scale / self.units[own]
        return replace(self.A, parts=parts), box, mix @ self.initial

    def after(
        self, values: Array, y: Array, objective: float, rtol: float
    ) -> "FreeCorrelations | None":
        """The next linear stand-in, or None if the answer with these values needs none."""
        own, (covariance, a, b) = self.places[0], self.as_stated(values)[self.places]
        if self.log_t is not None and np.any([a, b] <= _COLLAPSED * self.initial[self.places[1:]]):
            return replace(self, has_collapsed=True)
        a, b = np.maximum([a, b], _COLLAPSED * self.initial[self.places[1:]] + TINY)
        scale, wanted, is_active = np.sqrt(a) * np.sqrt(b), (np.log(b) - np.log(a)) / 2, y[own] != 0
        box, correlation = self.box.take(own).scaled(1 / self.units[own]), covariance / scale
        is_upper = box.upper - correlation < correlation - box.lower
        sides = is_upper if self.sides is None else np.where(is_active, self.sides, is_upper)
        rho = np.nan_to_num(np.where(sides, box.upper, box.lower), posinf=0, neginf=0)
        step = 0 * wanted if self.log_t is None else (wanted - self.log_t) * is_active
        # An active bound is off by the error of the tangent, and any other must simply hold.
        error = np.abs(rho) * (np.cosh(np.minimum(np.abs(step), 50)) - 1)
        misses = np.where(
            is_active, error / box.active_size(sides - 0.5), box.violation(correlation)
        )
        holds = box.hard.worst_violation(correlation) <= 0.9 * rtol
        if (
            holds
            and misses.max() <= rtol / 2
            and np.abs(y[own]) @ (error * scale) <= rtol / 4 * objective
        ):
            return None
        log_t = wanted
        if (
            self.step is not None
            and self.wanted is not None
            and (turn := step - self.step).any()
            and self.step.any()
        ):
            log_t = (
                wanted
                - np.clip(step @ turn / (turn @ turn), *_EXTRAPOLATION)
                * (wanted - self.wanted)
                * is_active
            )
        return replace(self, sides=sides, log_t=log_t, scale=scale, wanted=wanted, step=step)
