"""BFGS while far away, then Newton: the hybrid of Qi and Sun (2006, section 5)."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ..._support.types import Array
from ..dual_ascent import MethodOn
from ..problem import Dual, Point
from .newton import newton_steps
from .quasi_newton import QuasiNewton

_MOST_BFGS_STEPS = 50  # then Newton takes over, even if the gradient is still large


@dataclass(frozen=True)
class BfgsNewton(MethodOn[Dual]):
    name = "bfgs-newton"
    maxiter = 250

    def iterate(self, dual: Dual, start: Array | None) -> Iterator[Point]:
        box = dual.problem.box
        # The paper switches at a gradient of 1, for a unit diagonal: one typical bound.
        switch = np.median(np.minimum(box.lower_size, box.upper_size)) if box.lower.size else 0.0
        for point in islice(QuasiNewton().iterate(dual, start), _MOST_BFGS_STEPS):
            yield point
            if np.linalg.norm(box.ascent(point.y, point.values)) <= switch:
                break
        yield from newton_steps(dual, point)
