"""The subspace method: solve the restricted dual by Newton's method, enlarge it, repeat."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._dual.dual_ascent import MethodOn, converge
from ..._dual.methods.newton import Newton
from ..._dual.problem import Point
from ..._support.types import Array
from .subspace_dual import SubspaceDual

_MANY_CONSTRAINTS = 600  # from here on, each of Newton's steps takes a run of CG

_ROUGH_STEPS = 7  # of Newton's on many constraints, while the basis is still growing
_FINEST = 0.01  # of the tolerance, to which the restricted dual is solved


@dataclass(frozen=True)
class Subspace(MethodOn[SubspaceDual]):
    name = "subspace"
    patience = 12
    spectrum = "subspace"
    yields_start = False

    def iterate(self, dual: SubspaceDual, start: Array | None) -> Iterator[Point]:
        is_costly = dual.problem.A.m > _MANY_CONSTRAINTS
        start, loosest = dual.cold_start if start is None else start, np.inf if is_costly else 100
        goal, is_rough = 1e4 if is_costly else _FINEST, is_costly
        while True:
            # 1. Find y, by Newton's method on the basis.
            inner = converge(Newton(), dual.restricted, start, goal, _ROUGH_STEPS * is_rough)
            # 2. Form X. The run ends here, if X is accurate and passes the full check.
            yield (point := dual.at_full_size(inner))
            # 3. Look briefly for negative directions that the basis lacks.
            missed = dual.missed_directions(point)
            # 4. Enlarge the basis by those, and by Lanczos steps or corrections.
            has_grown = dual.enlarge(point, missed)
            if not has_grown and goal == _FINEST and not is_rough:
                return
            # While the eigenvectors are rough, y need not be any better than they are.
            start, is_rough = point.y, is_costly and has_grown
            goal = float(np.clip(_FINEST * dual.problem.scaled_error(point), _FINEST, loosest))
