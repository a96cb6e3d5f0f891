"""What the presolve finds out."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._dual.constraints import Box, Terms
from ..._support.types import Array, Matrix

FLOOR_TAKES_PART = "The floor contributes to this, so a lower one may help."


class Implied(NamedTuple):
    """Equalities on X − floor that follow from the caller's, as the rows of `combination` say."""

    terms: Terms
    values: Array
    combination: Matrix


class Contradiction(Exception):
    """Some constraints that cannot hold together, and why."""

    def __init__(self, indices: Array, why: str) -> None:
        super().__init__(why)
        self.indices, self.why = indices, why


@dataclass
class Presolved:
    """Bounds on X − floor with repeats merged into one, and vectors that X − floor annihilates."""

    box: Box
    sources: Array  # 2×m: the constraint that each lower and upper bound came from
    factors: Array  # 2×m: and what it was multiplied by
    null_vectors: list[Matrix]
    unbounded: Array  # the sign of each multiplier that is infinite, or zero
    given: Box  # the bounds before any of this, of which the soft ones stand as they are
    implied: list[Implied] = field(default_factory=list)

    @property
    def combination(self) -> Matrix:
        """The matrix that takes the values of the caller's constraints to the implied ones."""
        nothing = sp.csr_array((0, self.unbounded.size))
        return sp.vstack([nothing, *(one.combination for one in self.implied)], format="csr")

    @property
    def whole_box(self) -> Box:
        """With the implied equalities, which are between correlations and so of size one."""
        implied = (Box.equal(one.values, np.ones(one.values.size)) for one in self.implied)
        given, box = self.given, self.box
        lower, upper = np.where(given.is_soft, [given.lower, given.upper], [box.lower, box.upper])
        return Box.stack(replace(box, lower=lower, upper=upper, softness=given.softness), *implied)
