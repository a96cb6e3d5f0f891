"""A crowd of eigenvalues around zero, which the subspace method raises rather than resolves."""

import numpy as np

from ..._core.problem import Point, Problem
from ..._operators import Factored, add
from ..._spectrum.eigensolvers import Search
from ..._support.limits import FORMABLE
from ..._support.types import Array
from .cluster import SHALLOW, crowd_basis, find_crowd
from .count import Prior
from .schur import PartialPoint

# Tuned for the fewest products on the sparse problems in benchmarks/. None affects a promise.
_CROWD = 3  # eigenvalues around zero
_FINE = 3e-9  # of ‖G‖₂
_FIRST_LOOK = 6  # sweeps; y has settled by then, and the crowd with it
_LIFT_SHARE = 0.25  # of the objective's allowance, that goes on raising a crowd


class Raising:
    """Whether there is a crowd, where it ends, and how far to raise it."""

    def __init__(self, problem: Problem, search: Search) -> None:
        self._problem, self._search = problem, search
        self.edge: float | None = None  # the top of the crowd, if there is one
        self.excess = np.zeros(problem.A.m)  # what the raising adds to the constraints' values
        self._lags = 0  # sweeps in which only y was behind; after two, the crowd is raised less
        self._next_look = _FIRST_LOOK

    def least_lift(self, point: Point, pairs: int) -> float:
        allowance = self._problem.allowance(point.bound(self._problem.box))
        least = np.sqrt(_LIFT_SHARE * 2 * allowance / max(pairs, 1))
        return float(max(least * 0.1 ** max(self._lags - 2, 0), self._problem.rounding))

    def review(self, point: PartialPoint) -> None:
        if not point.annihilates and point.gap <= self._problem.allowance(point.objective):
            self._lags += 1

    def targets(self, point: PartialPoint) -> Array:
        """The residual norms that suffice. Guards are there to be deflated, not sharpened."""
        least = self.least_lift(point, point.ritz.values.size)
        return np.where(point.exact & (point.ritz.values < least), 0.8 * least, np.inf)

    def is_called_for(self, point: PartialPoint, prior: Prior, sweeps: int) -> bool:
        """Whether several shallow eigenvalues are negative that the constraints do not explain;
        or a floor has made τ so small that any near zero would be too hard for a probe."""
        norm, ritz = self._problem.norm, point.ritz
        if self.edge is not None or sweeps < self._next_look:
            return False
        unexplained = ritz.count - (prior.pushed_down(point.y) or 0)
        shallow = int(np.count_nonzero(ritz.values[: ritz.count] > -SHALLOW * norm))
        is_fine = prior.needs_probe and self._search.tau < _FINE * norm
        return is_fine or min(unexplained, shallow) >= _CROWD

    def may_look(self, sweeps: int) -> bool:
        """Whether this kind of problem can be raised. The next look is put off either way."""
        problem, self._next_look = self._problem, 2 * sweeps + 2
        is_apt = problem.A.is_low_rank and problem.G.split() is None
        return is_apt and problem.G.n > FORMABLE

    def gather(self, point: PartialPoint) -> Array | None:
        """The span of a crowd that is not yet in hand, if there is one."""
        problem, search, ritz = self._problem, self._search, point.ritz
        known = point.exact.size if self.edge is None else ritz.values.size
        aside = Factored.weighted(ritz.vectors[:, :known], problem.norm / 4 - ritz.values[:known])
        rest = add(problem.shifted(point.y), aside)
        if (crowd := find_crowd(rest, search)) is None or crowd.size < _CROWD:
            return None
        search.admit(crowd.size // 2)
        self.edge = max(crowd.edge, self.edge or 0.0)
        return crowd_basis(rest, crowd, search)
