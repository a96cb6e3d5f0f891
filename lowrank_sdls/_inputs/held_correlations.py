"""Correlations that hold the variances of their sides, but only once they have to.

With both variances held, a correlation is a linear constraint on the covariance. The first solve
leaves it out. If that answer breaks it, its variances are held at their values there, which is
where the other constraints put them, and the problem is solved again. So a correlation that is
met anyway changes nothing.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._dual.constraints import Box
from .._support.types import Array


@dataclass(frozen=True, eq=False)
class HeldCorrelations:
    places: Array  # 3 rows: each one's covariance and two variances, among all the constraints
    bounds: Box  # on the correlations themselves
    variances: Array  # for each constraint: the variance that it stands for is fixed there, or NaN
    is_given: Array  # whether an equality of the caller's fixes it already
    was_released: Array

    @property
    def units(self) -> Array:
        """What turns each correlation into a covariance; NaN for one that is left out."""
        return np.asarray(np.prod(np.sqrt(self.variances[self.places[1:]]), axis=0))

    def imposed_on(self, box: Box) -> Box:
        own, sides = self.places[0], np.unique(self.places[1:])
        box = box.scaled(np.ones(box.lower.size)).without(
            np.isin(np.arange(box.lower.size), self.places)
        )
        is_in = np.isfinite(self.units)
        linear, own = self.bounds.take(is_in).scaled(self.units[is_in]), own[is_in]
        box.lower[own], box.lower_size[own] = linear.lower, linear.lower_size
        box.upper[own], box.upper_size[own] = linear.upper, linear.upper_size
        held = sides[np.isfinite(self.variances[sides]) & ~self.is_given[sides]]
        for column in (box.lower, box.upper, box.lower_size, box.upper_size):
            column[held] = self.variances[held]
        return box

    def correlations(self, values: Array) -> Array:
        """Zero where a side has no variance."""
        covariance, product = (
            values[self.places[0]],
            np.prod(np.sqrt(values[self.places[1:]].clip(0)), axis=0),
        )
        return np.asarray(
            np.divide(covariance, product, out=np.zeros(product.size), where=product > 0)
        )

    def after(self, values: Array, rtol: float) -> "HeldCorrelations | None":
        """What to hold in the next solve, or None if the answer with these values is final.

        A correlation that others have made slack lets go of its variances. That happens only once
        to each, so the rounds come to an end.
        """
        room, is_in = self.bounds.room(self.correlations(values)), np.isfinite(self.units)
        is_broken = ~is_in & (room < -rtol / 2)
        is_equality = self.bounds.lower == self.bounds.upper
        if np.any(is_broken & is_equality):  # these are sure to bind, and may make the bounds slack
            is_broken &= is_equality
        is_needed = np.zeros(values.size, bool)
        is_needed[self.places[1:, is_broken | (is_in & (room <= 2 * rtol))]] = True
        is_held = np.isfinite(self.variances)
        released = is_held & ~(is_needed | self.is_given | self.was_released)
        if not (is_broken.any() or released.any()):
            return None
        variances = np.where(
            is_needed & ~is_held, values, np.where(released, np.nan, self.variances)
        )
        return replace(self, variances=variances, was_released=self.was_released | released)
