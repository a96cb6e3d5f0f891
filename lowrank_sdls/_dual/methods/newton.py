"""Semismooth Newton (Qi and Sun, 2006), with bounds.

The generalised Hessian is singular when constraints are dependent or W has few positive
eigenvalues, so it is damped by μ = ‖gradient‖ / radius. That keeps a step within the radius
and vanishes at the optimum, which preserves quadratic convergence. The radius grows while full
steps succeed: a tiny variance needs a huge multiplier, and infeasibility shows itself soon.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._support.types import Array
from ..dual_ascent import MethodOn
from ..problem import Dual, Point
from ..quadratic_model import model_step
from .central_path import path_steps
from .line_search import raise_bound

# Chosen on the stress run. The slowest that healthy runs get is a factor of 2 a step.
_WINDOW, _PROGRESS = 8, 10.0  # a run is slow if so many steps gain less than this factor
_AHEAD = 100  # the path starts at a gap of this many times the recent gains
_LAST_GAP = 1e-2  # and ends at this share of the objective's allowance


@dataclass(frozen=True)
class Newton(MethodOn[Dual]):
    name = "newton"

    def iterate(self, dual: Dual, start: Array | None) -> Iterator[Point]:
        point = dual.at(dual.cold_start if start is None else start)
        yield point
        yield from newton_steps(dual, point)


def newton_steps(dual: Dual, point: Point) -> Iterator[Point]:
    """Semismooth steps, with one stretch along the central path if they turn slow."""
    problem, steps = dual.problem, _semismooth_steps(dual, point)
    best, gains = [problem.scaled_error(point)], []
    for found in steps:
        yield found
        best.append(min(best[-1], problem.scaled_error(found)))
        gains.append(point.gain(found, problem.box))
        point = found
        if len(best) > _WINDOW and best[-1] > best[-1 - _WINDOW] / _PROGRESS:
            break
    objective, n, end = point.bound(problem.box), problem.G.n, None
    gap = min(_AHEAD * sum(gains[-_WINDOW // 2 :]), objective)  # a guess at what is left to gain
    gap = gap if gap > 0 else problem.allowance(objective)
    last = min(_LAST_GAP * problem.allowance(objective), gap)
    for end in path_steps(dual, point.y, gap / n, last / n):
        if dual.final:
            yield end
    if end is not None:
        steps = _semismooth_steps(dual, dual.at(end.y))
    yield from steps


def _semismooth_steps(dual: Dual, point: Point) -> Iterator[Point]:
    problem, box = dual.problem, dual.problem.box
    radius = 100 * (problem.norm + float(np.linalg.norm(point.y)))
    before, failures = np.inf, 0
    while failures < 3:
        gradient = float(np.linalg.norm(box.ascent(point.y, point.values)))
        if not gradient:
            return
        forcing = _forcing(gradient / before, problem.scaled_error(point))
        target = model_step(point.hessian(), box, point.y, point.values, gradient / radius, forcing)
        found = raise_bound(dual.at, box, point, target)
        if found is None:
            dual.use_full_accuracy()
            point = dual.at(point.y)
            radius = gradient * 10.0 ** (2 - failures)
            failures = failures + 1
            continue
        moved = float(np.linalg.norm(found.y - point.y))
        if np.array_equal(found.y, target):
            radius = min(max(10 * radius, 100 * moved), 1e16 * problem.norm)
        else:
            radius = max(3 * moved, gradient)
        point, before, failures = found, gradient, 0
        yield point


def _forcing(rate: float, scaled_error: float) -> float:
    """How far CG should go: as far as the last step suggests Newton's own error allows."""
    if not rate:
        return 0.03
    return float(np.clip(max(0.3 * rate**2, 0.2 / max(scaled_error, 1.0)), 1e-6, 0.01))
