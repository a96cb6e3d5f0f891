"""Bisection on the multiplier of one rank-one constraint (Boyd and Xiao, 2005, section 3.4)."""

import math
from dataclasses import dataclass
from typing import Literal

from ..problem import Point
from .one_constraint import Bracket, OneConstraint


@dataclass(frozen=True)
class Bisection(OneConstraint):
    """Settings for bisection on one rank-one constraint.

    Parameters
    ----------
    mean : {"geometric", "arithmetic"}
        Where to cut the bracket. The root usually lies near its lower end, which favours the
        geometric mean. That falls back to the arithmetic one while the lower end is not positive.

    Examples
    --------
    >>> import lowrank_sdls as sdls
    >>> G = [[2.0, 1.0], [1.0, 2.0]]
    >>> view = sdls.Variance([1.0, 1.0], equal=4)
    >>> round(sdls.solve(G, view, method=sdls.Bisection(mean="arithmetic")).distance, 4)
    1.0
    """

    mean: Literal["geometric", "arithmetic"] = "geometric"

    name = "bisection"

    def __post_init__(self) -> None:
        if self.mean not in ("geometric", "arithmetic"):
            raise ValueError(f"mean must be 'geometric' or 'arithmetic', not {self.mean!r}")

    def _next(self, bracket: Bracket, point: Point, nu: float) -> float:
        if bracket.high == math.inf:
            return bracket.beyond()
        if self.mean == "geometric" and bracket.low > 0:
            return math.sqrt(bracket.low * bracket.high)
        return (bracket.low + bracket.high) / 2
