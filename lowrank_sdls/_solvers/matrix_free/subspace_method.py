"""The subspace method: solve the restricted dual by Newton's method, enlarge it, repeat."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._core.dual_ascent import MethodOn, converge
from ..._core.problem import Point
from ..._methods.newton import Newton
from ..._support.types import Array
from .subspace_dual import MANY_CONSTRAINTS, SubspaceDual

_ROUGH_STEPS = 7  # of Newton's on many constraints, while the basis is still growing


@dataclass(frozen=True)
class Subspace(MethodOn[SubspaceDual]):
    name = "subspace"
    patience = 12
    spectrum = "subspace"
    yields_start = False

    def iterate(self, dual: SubspaceDual, start: Array | None) -> Iterator[Point]:
        is_costly = dual.problem.A.m > MANY_CONSTRAINTS
        start, loosest = dual.cold_start if start is None else start, np.inf if is_costly else 100
        goal, is_rough = 1e4 if is_costly else 0.01, is_costly
        while True:
            inner = converge(Newton(), dual.restricted, start, goal, _ROUGH_STEPS * is_rough)
            point = dual.lift(inner)
            yield point
            if not (has_grown := dual.expand(point)) and goal == 0.01 and not is_rough:
                return
            # While the eigenvectors are rough, y need not be any better than they are.
            start, is_rough = point.y, is_costly and has_grown
            goal = float(np.clip(0.01 * dual.problem.scaled_error(point), 0.01, loosest))
