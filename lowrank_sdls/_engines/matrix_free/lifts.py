"""How far to lift X's zero eigenvalues, so that rough eigenvectors will do. See schur.py.

The lifts spend a share of the objective's allowance, equally for each pair. In a cluster that is
a great deal beside the eigenvalues themselves, and the restricted problem has to aim off by what
it adds to the constraints. Otherwise they are kept so small that no constraint notices.
"""

import numpy as np

from ..._dual.problem import MARGIN, Point, Problem
from ..._spectrum.ritz import Ritz
from ..._support.limits import FORMABLE
from ..._support.types import Array
from .schur import Lifts

_SHARE = 0.25  # of the objective's allowance
_OVERLAP = 4  # an estimate of ‖Σ rrᵀ/ε‖₂ over its largest term; the last check catches a miss
_FREE_LAGS = 2  # y may follow new lifts for a sweep or two; each further one shrinks them tenfold


def allows_lifts(problem: Problem) -> bool:
    """Where accurate pairs come cheap, X is left exactly singular."""
    return problem.G.rank() is None and problem.G.n > FORMABLE


class Lifter:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._lags = 0  # sweeps in which only y was behind
        self._trust = 1.0  # in the guess at X's other eigenvalues

    def shrink(self) -> None:
        """The pairs are accurate, and y is still chasing the lifts. Then they are too large."""
        self._lags += 1

    def tighten(self) -> None:
        """The residuals that X left out made it indefinite. Then allow only smaller ones."""
        self._trust /= 10

    def _least(self, point: Point, pairs: int) -> float:
        """The lift of a zero eigenvalue."""
        problem = self._problem
        least = np.sqrt(_SHARE * 2 * problem.allowance(point.bound(problem.box)) / max(pairs, 1))
        return float(max(least * 0.1 ** max(self._lags - _FREE_LAGS, 0), problem.rounding))

    def in_cluster(self, point: Point, ritz: Ritz, edge: float) -> Lifts:
        """The eigenvalues outside the basis lie above `edge`."""
        least = self._least(point, ritz.count)
        heights = np.maximum(_even(least, ritz), ritz.values)
        return Lifts(heights, self._allowed_residuals(heights, edge))

    def unnoticed(self, point: Point, ritz: Ritz) -> Lifts:
        """For the negative pairs alone. The last guard stands for the other eigenvalues, unless
        it is tiny: a residual has little of itself at the low end of the spectrum."""
        problem, box = self._problem, self._problem.box
        typical, allowed = abs(problem.trace) / problem.G.n, MARGIN * problem.rtol / 2
        heights = np.minimum(_even(self._least(point, ritz.count), ritz), problem.rtol * typical)
        heights[ritz.count :] = 0.0
        met = box.clip(box.relaxed(point.y, point.values))
        heights *= allowed / max(box.worst_violation(met + self.excess(ritz, heights)), allowed)
        residuals = self._allowed_residuals(
            heights, np.clip(ritz.values[-1], typical / 10, typical) / 2
        )
        return Lifts(np.where(ritz.errors < residuals, heights, 0.0), residuals)

    def excess(self, ritz: Ritz, heights: Array) -> Array:
        """What the lifts add to the constraints' values."""
        added = np.maximum(heights - np.maximum(ritz.values, 0.0), 0.0)
        return self._problem.A.measure_outer(ritz.vectors * np.sqrt(added))

    def _allowed_residuals(self, heights: Array, others: float) -> Array:
        return np.asarray(np.sqrt(heights * others * self._trust / _OVERLAP))


def _even(least: float, ritz: Ritz) -> Array:
    """The lifts at which each pair adds least²/2 to the gap."""
    depth = np.maximum(-ritz.values, 0.0)
    return np.asarray(least**2 / (np.hypot(depth, least) + depth))
