"""Newton's method, kept inside a bracket, for one rank-one constraint (Boyd and Xiao, 2005)."""

import math
from dataclasses import dataclass
from numbers import Real

from ..problem import Point
from .one_constraint import Bracket, OneConstraint


@dataclass(frozen=True)
class GuardedNewton(OneConstraint):
    """Settings for the guarded Newton method on one rank-one constraint.

    Parameters
    ----------
    guard : float in [0, 1)
        A Newton step is confined to this fraction of the bracket, about its centre; 0 gives
        bisection. The root ends up next to an end of the bracket, where the guard would hold
        convergence to a linear rate. So it is waived for a step inside the bracket, as long as
        the step before cut the residual by this same factor.

    Examples
    --------
    >>> import lowrank_sdls as sdls
    >>> G = [[2.0, 1.0], [1.0, 2.0]]
    >>> view = sdls.Variance([1.0, 1.0], equal=4)
    >>> round(sdls.solve(G, view, method=sdls.GuardedNewton(guard=0.5)).distance, 4)
    1.0
    """

    guard: float = 0.9

    name = "guarded-newton"

    def __post_init__(self) -> None:
        if not isinstance(self.guard, Real) or not 0 <= float(self.guard) < 1:
            raise ValueError(f"guard must be in [0, 1), not {self.guard!r}")

    def _next(self, bracket: Bracket, point: Point, nu: float) -> float:
        slope = float(point.hessian().diagonal[0])
        value = abs(float(point.values[0]))
        target = value - bracket.residual
        ratio = math.sqrt(value / target) if target > 0 and value else 1.0
        # The value decays like 1/ν², so Newton's method is applied to 1/√value, which is
        # nearly linear. The factor tends to 1 at the root.
        step = bracket.residual * 2 * ratio**2 / (1 + ratio)
        newton = nu + step / slope if slope > 0 else bracket.residual * math.inf
        converging = abs(bracket.residual) < self.guard * min(abs(bracket.before), 1e300)
        if converging and bracket.low < newton < bracket.high:
            return newton
        if bracket.high == math.inf:
            return bracket.beyond()
        centre, reach = (bracket.low + bracket.high) / 2, (bracket.high - bracket.low) / 2
        return min(max(newton, centre - self.guard * reach), centre + self.guard * reach)
