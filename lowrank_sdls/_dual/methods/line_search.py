"""Backtracking, for every method that searches along a step."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..._support.types import Array
from ..constraints import Box
from ..problem import Evaluation

T = TypeVar("T")
E = TypeVar("E", bound=Evaluation)

HALVING = 0.5, 0.5  # as `cuts`, for a search that only halves its step


def backtrack(
    trial: Callable[[float], tuple[T, float, float] | None],
    tries: int,
    cuts: tuple[float, float],
    *,
    sufficient: float = 1e-4,
    credit: float = 0.0,
    length: float = 1.0,
) -> T | None:
    """The first point that passes Armijo's test, in which it may lose `credit`.

    For a length, `trial` gives the point, its gain and the gain that the slope predicts; or None to
    give up. Each cut aims at the top of the parabola through those, within the range `cuts`.
    """
    for _ in range(tries):
        if (found := trial(length)) is None:
            break
        point, gain, predicted = found
        if gain + credit >= sufficient * predicted:
            return point
        length *= float(np.clip(0.5 * predicted / (predicted - gain), *cuts))
    return None


def towards(point: Evaluation, target: Array, length: float) -> Array:
    return target if length == 1 else point.y + length * (target - point.y)


def raise_bound(
    evaluate: Callable[[Array], E], box: Box, point: E, target: Array, credit: float = 0.0
) -> E | None:
    """Backtracking on the dual bound, from `target` towards the point."""

    def trial(length: float) -> tuple[E, float, float] | None:
        y = towards(point, target, length)
        if (predicted := point.predicted_gain(y, box)) <= 0:
            return None
        return (found := evaluate(y)), point.gain(found, box), predicted

    return backtrack(trial, 25, (0.05, 0.5), credit=credit)
