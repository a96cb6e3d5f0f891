"""Newton's method along the central path, for diagonal plus low rank.

That dual exists only with a barrier. Its steps are corrected row by row, which carries them to the
next μ too, so μ can fall as soon as the gain that is left is below the barrier's own gap.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.linalg import LinAlgError

from ..._dual.dual_ascent import MethodOn
from ..._dual.methods.line_search import backtrack, towards
from ..._dual.quadratic_model import model_step
from ..._support.types import Array
from .dual import ResolventDual, ResolventPoint

# Tuned on the factor models in benchmarks/; a factor of three in any changes a step or two.
_FIRST_EPSILON, _WARM_EPSILON = 0.1, 1e-3  # of a typical variance
_CENTRED = 1.0  # the predicted gain, in units of nμ, below which μ falls
_SHRINK, _DEEPEST_SHRINK = 0.03, 1e-4
_FORCING, _ROUGHEST = 0.03, 0.25


@dataclass(frozen=True)
class PathFollowing(MethodOn[ResolventDual]):
    name = "central-path"
    maxiter = 150

    def iterate(self, dual: ResolventDual, start: Array | None) -> Iterator[ResolventPoint]:
        problem = dual.problem
        if start is None or not dual.mu:
            epsilon = _FIRST_EPSILON if start is None else _WARM_EPSILON
            dual.aim((epsilon * dual.typical) ** 2 / 4)
        # Contradictory constraints give multipliers so large that a core is singular to rounding.
        try:
            point = dual.at(problem.start_without_cone if start is None else start)
        except LinAlgError:
            point = dual.at(np.zeros(problem.A.m))
        with suppress(LinAlgError):
            yield from _path(dual, point)


def _path(dual: ResolventDual, point: ResolventPoint) -> Iterator[ResolventPoint]:
    problem, box, n = dual.problem, dual.problem.box, dual.problem.G.n
    before, size = np.inf, dual.layout.block.size
    while True:
        yield point
        gradient = float(np.linalg.norm(box.ascent(point.y, point.values)))
        # With a block the model is costly, and need be solved no better than it has been fitting.
        forcing = float(np.clip(0.5 * gradient / before, _FORCING, _ROUGHEST if size else _FORCING))
        before = gradient or np.inf
        damping = gradient / (1e4 * (problem.norm + np.linalg.norm(point.y)))
        target = model_step(point.hessian(), box, point.y, point.values, damping, forcing)
        left = point.predicted_gain(target, box) / (n * dual.mu)
        if left < _CENTRED and dual.is_stale(point):
            shrink = float(np.clip(0.3 * left, _DEEPEST_SHRINK, _SHRINK))
            dual.aim(max(shrink * dual.mu, dual.last_mu(point)), point)
            point = dual.at(point.curved(target, dual.mu))
        elif (found := _search(dual, point, target)) is not None:
            point = found
        else:
            return


def _search(dual: ResolventDual, point: ResolventPoint, target: Array) -> ResolventPoint | None:
    box = dual.problem.box

    def trial(length: float) -> tuple[ResolventPoint, float, float] | None:
        straight = towards(point, target, length)
        for y in (point.curved(straight, dual.mu), straight):
            if (predicted := point.predicted_gain(y, box)) > 0:
                return (found := dual.at(y)), point.gain(found, box), predicted
        return None

    return backtrack(trial, 12, (0.1, 0.6), sufficient=0.1)
