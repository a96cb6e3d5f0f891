"""Alternating projections with Dykstra's correction (Higham, 2002), run on the dual.

Dykstra's matrix R_k is W(y_k), and projecting X_k onto the constraints changes it by A* of the
step that the dual would take if there were no cone. So the iterates are those of the primal
algorithm, at the cost of storing y instead of two matrices. For orthonormal A_i that step is
the gradient, which is theorem 5.1 of Malick (2004).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._support.types import Array
from ..dual_ascent import MethodOn
from ..problem import Dual, Point
from ..quadratic_model import Hessian, model_step


@dataclass(frozen=True)
class AlternatingProjections(MethodOn[Dual]):
    name = "alternating-projections"
    maxiter = 10_000
    patience = 200

    def iterate(self, dual: Dual, start: Array | None) -> Iterator[Point]:
        A, box = dual.problem.A, dual.problem.box
        gram = Hessian.of(A.gram, np.ones(A.m))
        y = np.zeros(A.m) if start is None else start
        while True:
            point = dual.at(y)
            yield point
            y = model_step(gram, box, y, point.values, 1e-12, 1e-10)
