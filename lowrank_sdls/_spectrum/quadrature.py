"""How many eigenvalues lie below a level, by stochastic Lanczos quadrature.

A run of Lanczos from a random start gives a Gauss rule for the start's share of each part of the
spectrum (Ubaru, Chen and Saad, 2017). The node next to a level may stand for eigenvalues on either
side of it, and a node just below zero may stand for thousands that are exactly zero. Without that
node, the weights are a true lower bound on the share, and with the next one an upper bound
(Chebyshev, Markov and Stieltjes).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from .._operators import Operator
from .._support.types import Array
from .lanczos import lanczos_runs

_UNLUCKY = 1e-6  # the chance that sampling error makes a lower bound false


@dataclass(frozen=True, eq=False)
class Quadrature:
    """For each run, the ascending nodes and the number of eigenvalues that each stands for."""

    rules: list[tuple[Array, Array]]

    @classmethod
    def of(
        cls, operator: Operator, rng: np.random.Generator, steps: int, dtype: type = float
    ) -> "Quadrature":
        return cls.of_runs(operator.n, lanczos_runs(operator, rng, min(steps, operator.n), dtype))

    @classmethod
    def of_runs(cls, n: int, runs: list[tuple[Array, Array]]) -> "Quadrature":
        rules = []
        for alpha, beta in runs:
            nodes, vectors = np.linalg.eigh(np.diag(alpha) + np.diag(beta, -1))
            rules.append((nodes, n * vectors[0] ** 2))
        return cls(rules)

    @property
    def extent(self) -> tuple[float, float]:
        """The least node and the greatest, which lie inside the spectrum."""
        return min(nodes[0] for nodes, _ in self.rules), max(nodes[-1] for nodes, _ in self.rules)

    def estimate(self, level: float) -> int:
        """A guess at the count, which may steer a method but must never be reported."""
        counts = [np.interp(level, x, np.cumsum(w) - w / 2, left=0.0) for x, w in self.rules]
        return round(float(np.mean(counts)))

    def limits(self, level: float) -> tuple[float, float]:
        """Bounds on the count from below and above, but for the sampling error."""
        places = [(np.searchsorted(x, level), np.cumsum(np.r_[0, 0, w, 0])) for x, w in self.rules]
        low, high = np.mean([sums[[below, below + 2]] for below, sums in places], axis=0)
        return float(low), float(high)

    def at_least(self, level: float) -> int:
        """A lower bound that allows for sampling error. The weight of k eigenvalues, summed over
        r runs, is χ² with k·r degrees of freedom."""
        runs, weight = len(self.rules), self.limits(level)[0]
        counts = np.arange(1, weight + 1)
        too_few = np.count_nonzero(chdtri(runs * counts, _UNLUCKY) < runs * weight)
        return int(too_few + (self.extent[0] < level))
