"""Projected gradient on the dual (Boyd and Xiao, 2005, section 3.1)."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Literal

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from ..._support.types import Array
from ..dual_ascent import MethodOn
from ..problem import Dual, Point, Problem
from .line_search import raise_bound

_RULES = ("spectral", "safe", "diminishing")


@dataclass(frozen=True)
class ProjectedGradient(MethodOn[Dual]):
    """Settings for the projected gradient method.

    Parameters
    ----------
    step : {"spectral", "safe", "diminishing"}, float or callable
        Steps refer to constraints scaled to ‖A_i‖_F = 1, and L is the gradient's Lipschitz
        constant. "spectral" is the step of Barzilai and Borwein (1988) with a nonmonotone line
        search. "safe" is 1/L, and "diminishing" is 4 / (1 + k/100) / L at iteration k. A number
        is a constant step, which converges if it is below 2/L. A callable maps k = 0, 1, … to
        the step.

    Examples
    --------
    >>> import lowrank_sdls as sdls
    >>> G = [[2.0, 1.0], [1.0, 2.0]]
    >>> view = sdls.Variance([1.0, 1.0], equal=4)
    >>> round(sdls.solve(G, view, method=sdls.ProjectedGradient(step="safe")).distance, 4)
    1.0
    """

    step: Literal["spectral", "safe", "diminishing"] | float | Callable[[int], float] = "spectral"

    name = "projected-gradient"
    maxiter = 10_000
    patience = 200
    spectrum = "negative"

    def __post_init__(self) -> None:
        is_constant = isinstance(self.step, Real) and 0 < float(self.step) < math.inf
        if not (is_constant or callable(self.step) or self.step in _RULES):
            raise ValueError(
                f"step must be a positive number, a callable or one of {_RULES}, not {self.step!r}"
            )

    def iterate(self, dual: Dual, start: Array | None) -> Iterator[Point]:
        problem = dual.problem
        if start is None:  # zero, as in the paper, unless W(0) may have a vast negative part
            start = np.zeros(problem.A.m) if problem.A.is_low_rank else problem.start_without_cone
        point = dual.at(start)
        yield point
        if self.step == "spectral":
            yield from _spectral_steps(dual, point)
            return
        for step in self._schedule(problem):
            point = dual.at(problem.box.prox(point.y, point.values, step))
            yield point

    def _schedule(self, problem: Problem) -> Iterator[float]:
        if callable(self.step):
            return map(self.step, itertools.count())
        if not isinstance(self.step, str):
            return itertools.repeat(self.step)
        safe = 1 / lipschitz(problem)
        if self.step == "safe":
            return itertools.repeat(safe)
        return (4 * safe / (1 + k / 100) for k in itertools.count())


def _spectral_steps(dual: Dual, point: Point) -> Iterator[Point]:
    box, step = dual.problem.box, 1 / lipschitz(dual.problem)
    level, recent = 0.0, deque([0.0], maxlen=10)  # the bound, summed from accurate gains
    while True:
        target = box.prox(point.y, point.values, step)
        found = raise_bound(dual.at, box, point, target, credit=level - min(recent))
        if found is None:
            return
        level += point.gain(found, box)
        recent.append(level)
        move = found.y - point.y
        curvature = move @ (point.values - found.values)
        step = min(move @ move / curvature if curvature > 0 else np.inf, 100 * step + 100)
        point = found
        yield point


def lipschitz(problem: Problem) -> float:
    """The largest eigenvalue of the Gram matrix ⟨A_i, A_j⟩.

    Boyd and Xiao sum squared spectral norms, which is too small for ranks above one.
    """
    m, gram = problem.A.m, problem.A.gram
    if m <= 30:
        matrix = np.array([gram(unit) for unit in np.eye(m)]).reshape(m, m)
        return float(np.linalg.eigvalsh(matrix).max(initial=1.0))
    start = problem.rng.standard_normal(m)
    largest = eigsh(LinearOperator((m, m), gram, dtype=float), 1, v0=start, tol=1e-4)[0][0]
    return float(largest) * (1 + 1e-4)
