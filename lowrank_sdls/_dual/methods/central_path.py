"""Following the central path, where Newton's method alone would crawl.

Eigenvalues of W that are tiny beside the others put kinks close to the optimum, and Newton's
model then holds for tiny steps only. Spread variances and tied entries both do that. With a
barrier of weight μ the dual is self-concordant (Nesterov and Nemirovski, 1994), so the number of
Newton steps to its maximiser does not depend on scaling. μ is lowered each time that is near, and
the path's tangent predicts the next maximiser.

If no definite X is feasible, or none that double precision can hold, that maximiser lies at
infinity. A proximal term of the order of μ, about the last maximiser, keeps it near.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._support.types import Array
from ..problem import Dual, Evaluation, SmoothedPoint
from ..quadratic_model import model_step
from .line_search import raise_bound

_CENTRED = 1.0  # twice the gain left, in units of μ, below which Newton's method is quadratic
_SHRINK = 0.1  # of μ at each centre, which gains a digit of the gap

_MOST_STEPS = 30  # at one μ
_PULL = 100.0  # in units of μ/‖y‖²; from 10 to 1,000 all serve on Hankel matrices
_FORCING = 1e-2  # of the residual that CG leaves; a step need only reach the next centre's region


@dataclass(frozen=True, eq=False)
class _Proximal(Evaluation):
    """A point, with the proximal term in its value and gradient."""

    point: SmoothedPoint


def path_steps(dual: Dual, y: Array, mu: float, last: float) -> Iterator[SmoothedPoint]:
    """Points from y on, as μ falls to `last`. There are none if the dual has no barrier."""
    problem, box, centre, steps = dual.problem, dual.problem.box, y, 0

    def weight() -> float:
        return float(_PULL * mu / (problem.norm + np.linalg.norm(centre)) ** 2)

    def pulled(point: SmoothedPoint | None) -> _Proximal:
        assert point is not None
        pull = weight() * (point.y - centre)
        barrier = point.barrier - float(pull @ (point.y - centre)) / 2
        return _Proximal(
            point.y, point.values - pull, point.smooth, point.noise, point, barrier=barrier
        )

    def at(y: Array) -> _Proximal:
        return pulled(dual.smoothed(y, mu))

    here = None if (first := dual.smoothed(y, mu)) is None else pulled(first)
    while here is not None and steps < _MOST_STEPS:
        point, hessian = here.point, here.point.hessian()
        radius = 1e6 * (problem.norm + np.linalg.norm(point.y))
        damping = weight() + float(np.linalg.norm(box.ascent(point.y, here.values)) / radius)
        target = model_step(hessian, box, point.y, here.values, damping, _FORCING)
        if mu > last and here.predicted_gain(target, box) < _CENTRED * mu:
            lower = max(_SHRINK * mu, last)
            ahead = point.values + (lower - mu) * point.drift()
            mu, centre, steps = lower, point.y, 0
            here = at(model_step(hessian, box, point.y, ahead, damping, _FORCING))
        else:
            here, steps = raise_bound(at, box, here, target), steps + 1
        if here is not None:
            yield here.point
