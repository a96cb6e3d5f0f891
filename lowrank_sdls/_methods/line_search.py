"""Backtracking on the dual bound."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from .._constraints import Box
from .._core.problem import Evaluation
from .._support.types import Array

E = TypeVar("E", bound=Evaluation)

_SUFFICIENT = 1e-4


def backtrack(
    evaluate: Callable[[Array], E], box: Box, point: E, target: Array, credit: float = 0.0
) -> E | None:
    """The first point towards `target` that passes Armijo's test, allowed to lose `credit`."""
    length, y = 1.0, target
    for _ in range(25):
        predicted = point.predicted_gain(y, box)
        if predicted <= 0:
            return None
        trial = evaluate(y)
        gain = point.gain(trial, box)
        if gain + credit >= _SUFFICIENT * predicted:
            return trial
        length *= float(
            np.clip(0.5 * predicted / (predicted - gain), 0.05, 0.5)
        )  # a parabola's top
        y = point.y + length * (target - point.y)
    return None
