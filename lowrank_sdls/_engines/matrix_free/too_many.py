"""Finding out early that there are more negative eigenvalues than the basis has room for."""

import numpy as np

from ..._operators import Operator
from ..._spectrum.lanczos import growing_runs
from ..._spectrum.quadrature import Quadrature

# Chosen on `python -m benchmarks polynomials spectra`. None affects a promise.
_FIRST_LOOK, _LONGEST = 30, 700  # steps of Lanczos
_CLOSE = 1.5  # bounds within this factor of each other settle the count
_HUNDREDS, _RESOLVED, _FRONTIER = 200, 8, 3  # eigenvalues; negative nodes; and the last of those


class TooManyNegatives(Exception):
    """Its argument is a lower bound on their number."""


class EarlyCount:
    """One run of Lanczos on G beside the solve, for when a polynomial X could take over.

    That is no refusal, so besides a lower bound above the `room`, two estimates count. One is from
    bounds that are close. The other is for negative eigenvalues that crowd towards zero, where no
    run of affordable length tells them from the positive ones.
    """

    def __init__(self, G: Operator, room: int) -> None:
        self._n, self._room = G.n, room
        self._runs = growing_runs(G, np.random.default_rng(0).standard_normal((G.n, 1)))
        self._steps, self._is_over = 0, False

    def go_on(self, steps: int, level: float) -> None:
        """Up to about this length. It raises `TooManyNegatives`, or may find that they are few."""
        while not self._is_over and self._steps < max(steps, _FIRST_LOOK):
            wanted = max(_FIRST_LOOK, 1.25 * self._steps)
            run = next((run for run in self._runs if run.diagonal.size >= wanted), None)
            self._steps = _LONGEST if run is None else run.diagonal.size
            self._is_over = self._steps >= _LONGEST
            if run is not None:
                self._judge(Quadrature.of_runs(self._n, [(run.diagonal, run.beside[:-1])]), level)

    def _judge(self, rule: Quadrature, level: float) -> None:
        room, (low, high), (nodes, weights) = self._room, rule.limits(level), rule.rules[0]
        counted = weights[nodes < level][:-1]
        is_resolved = counted.size >= _RESOLVED
        is_rising = is_resolved and counted[-_FRONTIER:].sum() > low / 2
        is_close = high <= _CLOSE * low
        if (
            rule.at_least(level) > room
            or (is_close and low > _HUNDREDS and (low + high) / 2 > room)
            or (is_rising and low > max(_HUNDREDS, room / 4) and high > 4 * room)
        ):
            raise TooManyNegatives(rule.at_least(level))
        self._is_over |= high <= room or is_close or (is_resolved and low < _HUNDREDS / 20)
