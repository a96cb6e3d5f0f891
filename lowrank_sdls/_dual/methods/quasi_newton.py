"""Limited-memory BFGS on the dual (Malick, 2004, algorithm 1), with bounds.

Multipliers keep their side during a step and stop at zero, as in the orthant-wise method of
Andrew and Gao (2007). SciPy's L-BFGS-B judges steps by function values alone, which lose all
their digits when the gradient has lost only half; `Evaluation.gain` does not.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from ..._support.types import Array
from ..constraints import Box
from ..dual_ascent import MethodOn
from ..problem import Dual, Point
from .line_search import E, raise_bound


@dataclass(frozen=True)
class QuasiNewton(MethodOn[Dual]):
    """Settings for the limited-memory quasi-Newton method.

    Parameters
    ----------
    memory : int
        How many recent steps shape the curvature estimate.

    Examples
    --------
    >>> import lowrank_sdls as sdls
    >>> G = [[2.0, 1.0], [1.0, 2.0]]
    >>> view = sdls.Variance([1.0, 1.0], equal=4)
    >>> round(sdls.solve(G, view, method=sdls.QuasiNewton(memory=5)).distance, 4)
    1.0
    """

    memory: int = 30

    name = "quasi-newton"
    maxiter = 3000
    patience = 100
    spectrum = "negative"

    def __post_init__(self) -> None:
        if not isinstance(self.memory, Integral) or self.memory < 1:
            raise ValueError(f"memory must be a positive integer, not {self.memory!r}")

    def iterate(self, dual: Dual, start: Array | None) -> Iterator[Point]:
        point = dual.at(dual.cold_start if start is None else start)
        yield point
        yield from bfgs_steps(dual.at, dual.problem.box, point, self.memory)


def bfgs_steps(
    evaluate: Callable[[Array], E], box: Box, point: E, memory: int, step: float = 1.0
) -> Iterator[E]:
    """Climb from `point`; `step` is the length of a gradient step while no curvature is known."""
    pairs: deque[tuple[Array, Array]] = deque(maxlen=int(memory))
    scale = 1 / (1 + box.softness)  # a soft bound adds its softness to a curvature of about one
    while True:
        ascent = box.ascent(point.y, point.values)
        sides = box.sides(point.y, ascent)
        direction = _two_loop(pairs, ascent, box.equality | (sides != 0), step, scale)
        found = None
        for length in (1.0, 0.1, 0.01):  # stopping at zero can spoil a long step, not a short one
            target = box.keep_sides(point.y + length * direction, sides)
            if point.predicted_gain(target, box) > 0:
                found = raise_bound(evaluate, box, point, target)
                break
        if found is None:
            if not pairs:
                return
            pairs.clear()
            continue
        move, change = (
            found.y - point.y,
            point.values - box.relaxed(found.y - point.y, found.values),
        )
        if move @ change > 1e-3 * (ascent @ move):
            pairs.append((move, change))
        else:  # all but linear along this step, so be bolder
            pairs.clear()
            step = 10 * float(np.linalg.norm(move) / np.linalg.norm(scale * ascent))
        point = found
        yield point


def _two_loop(
    pairs: Iterable[tuple[Array, Array]],
    gradient: Array,
    free: Array,
    step: float,
    scale: Array | float,
) -> Array:
    """The inverse Hessian estimate on the free multipliers, times the gradient."""
    masked = [(s * free, t * free) for s, t in pairs]
    usable = [(s, t, st) for s, t in masked if (st := s @ t) > 1e-10 * np.sqrt((s @ s) * (t @ t))]
    direction, weights = gradient.copy(), []
    for s, t, st in reversed(usable):
        weights.append(s @ direction / st)
        direction -= weights[-1] * t
    if usable:
        _, t, st = usable[-1]
        step = st / (t @ (scale * t))
    direction *= step * scale
    for (s, t, st), weight in zip(usable, reversed(weights), strict=True):
        direction += (weight - t @ direction / st) * s
    return direction
