"""The floor as the standard form takes it off G, and what it promises at each variable's scale."""

from dataclasses import dataclass

import numpy as np

from ..._dual.scales import rounding_of
from ..._inputs.constraint_set import ConstraintSet
from ..._operators import Diag, Operator, add, is_zero
from ..._support.types import Array


@dataclass(frozen=True, eq=False)
class Floor:
    """The caller's floor, raised by `margin` if it is so small that rounding could break it."""

    raised: Operator
    margin: Array
    least: float  # of the caller's diagonal, which for a matrix stands in for its eigenvalues
    rtol: float

    @classmethod
    def of(
        cls, floor: Operator, rounding: Array, constraints: ConstraintSet, rtol: float
    ) -> "Floor":
        least = float(floor.diagonal().min())
        margin = np.maximum(rounding - rtol * least / 4, 0.0)
        if least > 0 and margin.any():
            raised = add(floor, Diag(margin))
            values = constraints.A.measure(raised)
            if not np.any((values - constraints.box.hard.clip(values)) * constraints.A.signs() > 0):
                return cls(raised, margin, least, rtol)
        return cls(floor, np.zeros(floor.n), least, rtol)

    @property
    def is_zero(self) -> bool:
        return is_zero(self.raised)

    def tolerances(self, sizes: Array, average: float, own_rtol: float) -> tuple[Array, Array]:
        """Two t, for each of which X − raised + diag(t) must be PSD: by X's average variance,
        and by each variable's own."""
        promised = self.rtol * min(average, self.least if self.least > 0 else np.inf)
        if self.margin.any():
            return promised + 0.75 * self.margin, own_rtol * sizes + 0.75 * self.margin
        rounding = rounding_of(sizes)
        return np.maximum(promised, rounding), np.maximum(own_rtol * sizes, rounding)
