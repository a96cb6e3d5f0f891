"""Root finding for one rank-one constraint (Boyd and Xiao, 2005, section 3.4).

The residual r(ν) = cᵀ(G − νccᵀ)₊c − b falls as ν grows. Since X ⪰ W, its root is at least
cᵀGc − b, and is that very number when W is PSD there, so no iteration is needed. As the dual
bound is nonnegative at the root, the root is at most ‖G‖²_F / 2b. Where that norm is unknown,
the bracket grows by doubling instead.

A partial eigensolve gives r to a tenth of itself, if it has all the negative eigenvalues. One that
it missed would add to r. So a positive residual can be trusted, and a negative one is settled by a
check of the count before the bracket is narrowed on it.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._support.types import Array
from ..dual_ascent import MethodOn
from ..problem import Dual, Point, Problem


@dataclass
class Bracket:
    low: float
    high: float  # infinite until the root has been passed
    stride: float
    residual: float = math.inf  # at the latest point
    before: float = math.inf  # at the one before

    def beyond(self) -> float:
        self.stride *= 2
        return self.low + self.stride


class OneConstraint(MethodOn[Dual]):
    spectrum = "negative"
    takes_soft = False
    patience = 100

    def objection(self, problem: Problem) -> str | None:
        if problem.A.m > 1 or np.any(problem.A.term_counts() > 1) or not problem.A.signs().all():
            return "it needs exactly one constraint, of rank one, such as a single Variance"
        return None

    @abstractmethod
    def _next(self, bracket: Bracket, point: Point, nu: float) -> float: ...

    def iterate(self, dual: Dual, start: Array | None) -> Iterator[Point]:
        problem, box = dual.problem, dual.problem.box
        dual.use_full_accuracy()
        if not problem.A.m:
            yield dual.at(np.zeros(0))
            return
        sign = float(problem.A.signs()[0])  # A = sign·ccᵀ and ν = sign·y

        def at(nu: float) -> tuple[Point, float]:
            """The point, and by how much its value exceeds the bound that is active there."""
            point = dual.at(np.array([sign * nu]))
            if sign * box.ascent(point.y, point.values)[0] < 0:
                point = dual.settled(point)
            return point, sign * float(box.ascent(point.y, point.values)[0])

        low, high = -math.inf, math.inf
        if start is not None and start[0]:  # an earlier point is one end of the bracket
            point, residual = at(nu := sign * float(start[0]))
            yield point
            low, high = (nu, high) if residual > 0 else (low, nu)
        if (
            low < 0 < high and not box.equality[0]
        ):  # then it takes ν = 0 to tell which bound is active
            point, residual = at(0.0)
            if not residual:
                yield point
                return
            low, high = (0.0, high) if residual > 0 else (low, 0.0)
        b = sign * float((box.upper if (low >= 0) == (sign > 0) else box.lower)[0])
        least = sign * float(problem.initial[0]) - b
        if b > 0 and (norm := problem.G.frobenius_norm()) is not None:
            high = min(high, norm**2 / (2 * b))
        nu = min(max(least, low), high)
        bracket = Bracket(nu, high, abs(nu) or b)
        while True:
            point, residual = at(nu)
            yield point
            bracket.before, bracket.residual = bracket.residual, residual
            if bracket.residual > 0:
                bracket.low = nu
            else:
                bracket.high = nu
            nu = self._next(bracket, point, nu)
            if not bracket.low < nu < bracket.high:
                return
