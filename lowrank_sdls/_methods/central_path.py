"""Following the central path, where Newton's method alone would crawl.

Eigenvalues of W that are tiny beside the others put kinks close to the optimum, and Newton's
model then holds for tiny steps only. Spread variances and tied entries both do that. With a
barrier of weight μ the dual is self-concordant (Nesterov and Nemirovski, 1994), so the number of
Newton steps to its maximiser does not depend on scaling. μ is lowered each time that is near, and
the path's tangent predicts the next maximiser.
"""

from collections.abc import Iterator

import numpy as np

from .._core.problem import Dual, SmoothedPoint
from .._core.quadratic_model import model_step
from .._support.types import Array
from .line_search import raise_bound

_CENTRED = 1.0  # twice the gain left, in units of μ, below which Newton's method is quadratic
_SHRINK = 0.1
_MOST_STEPS = 30  # at one μ; there is no path if no definite X is feasible
_FORCING = 1e-2


def path_steps(dual: Dual, y: Array, mu: float, last: float) -> Iterator[SmoothedPoint]:
    """Points from y on, as μ falls to `last`. There are none if the dual has no barrier."""
    problem, box = dual.problem, dual.problem.box

    def at(y: Array) -> SmoothedPoint:
        found = dual.smoothed(y, mu)
        assert found is not None
        return found

    point, steps = dual.smoothed(y, mu), 0
    while point is not None and steps < _MOST_STEPS:
        hessian = point.hessian()
        radius = 1e6 * (problem.norm + np.linalg.norm(point.y))
        damping = float(np.linalg.norm(box.ascent(point.y, point.values)) / radius)
        target = model_step(hessian, box, point.y, point.values, damping, _FORCING)
        if mu > last and point.predicted_gain(target, box) < _CENTRED * mu:
            lower = max(_SHRINK * mu, last)
            ahead = point.values + (lower - mu) * point.drift()
            mu, steps = lower, 0
            point = at(model_step(hessian, box, point.y, ahead, damping, _FORCING))
        else:
            point, steps = raise_bound(at, box, point, target), steps + 1
        if point is not None:
            yield point
