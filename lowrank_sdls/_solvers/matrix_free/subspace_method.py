"""The subspace method: solve the restricted dual by Newton's method, enlarge it, repeat."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._core.dual_ascent import MethodOn, converge
from ..._core.problem import Point
from ..._methods.newton import Newton
from ..._support.types import Array
from .subspace_dual import SubspaceDual


@dataclass(frozen=True)
class Subspace(MethodOn[SubspaceDual]):
    name = "subspace"
    patience = 12
    spectrum = "subspace"
    yields_start = False

    def iterate(self, dual: SubspaceDual, start: Array | None) -> Iterator[Point]:
        start, goal = dual.cold_start if start is None else start, 0.01
        while True:
            inner = converge(Newton(), dual.restricted, start, goal)
            point = dual.lift(inner)
            yield point
            if not dual.expand(point) and goal == 0.01:
                return
            # While the eigenvectors are rough, y need not be any better than they are.
            start = point.y
            goal = float(np.clip(0.01 * dual.problem.scaled_error(point), 0.01, 100))
