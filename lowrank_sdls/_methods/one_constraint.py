"""Root finding for one rank-one constraint (Boyd and Xiao, 2005, section 3.4).

The residual r(ν) = cᵀ(G − νccᵀ)₊c − b falls as ν grows. Since X ⪰ W, its root is at least
cᵀGc − b, and is that very number when W is PSD there, so no iteration is needed. As the dual
bound is nonnegative at the root, the root is at most ‖G‖²_F / 2b. Where that norm is unknown,
the bracket grows by doubling instead.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._core.dual_ascent import MethodOn
from .._core.problem import Dual, Point, Problem
from .._support.types import Array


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
        point = None if box.equality.all() and problem.A.m else dual.at(np.zeros(problem.A.m))
        target = box.lower if point is None else box.clip(point.values)
        if point is not None and np.array_equal(target, point.values):
            yield point
            return
        sign = float(problem.A.signs()[0])  # A = sign·ccᵀ and ν = sign·y
        b = sign * float(target[0])
        nu = sign * float(problem.initial[0]) - b
        high = math.inf
        if point is not None:  # an active bound fixes the multiplier's sign
            nu, high = (max(nu, 0.0), high) if sign * point.values[0] > b else (nu, 0.0)
        if b > 0 and (norm := problem.G.frobenius_norm()) is not None:
            high = min(high, norm**2 / (2 * b))
        bracket = Bracket(nu, high, abs(nu) or b)
        while True:
            point = dual.at(np.array([sign * nu]))
            yield point
            bracket.before, bracket.residual = bracket.residual, sign * float(point.values[0]) - b
            if bracket.residual > 0:
                bracket.low = nu
            else:
                bracket.high = nu
            nu = self._next(bracket, point, nu)
            if not bracket.low < nu < bracket.high:
                return
