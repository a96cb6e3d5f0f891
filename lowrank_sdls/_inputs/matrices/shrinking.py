"""The least weight α on a definite B for which αB + (1 − α)A is PSD.

It is μ/(μ − 1), for μ the least eigenvalue of the pencil (A, B), if that is negative.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._dual.monitor import Halt, Monitor, Status
from ..._operators import Diag, Operator, watch
from ..._spectrum.lanczos import Tridiagonal, growing_runs
from ..._support.threads import own_threads
from ..._support.types import EPS, Array
from .matrix import StructuredMatrix

_MOST_STEPS = 100_000  # ten times what a long band takes, whose lowest eigenvalues cluster


class NotDefinite(Exception):
    """B is not."""


class Weight(NamedTuple):
    alpha: float
    status: Status
    psd: str


def _weight(level: float) -> float:
    return float(level / (level - 1)) if level < 0 else 0.0


@dataclass(frozen=True, eq=False)
class Pencil:
    """Its methods raise `NotDefinite` if B is not."""

    A: Operator
    B: Operator
    may_be_singular: bool  # whether an A that is PSD only to the tolerance will do as it is

    def densely(self) -> Weight:
        scale = 1 / np.sqrt(self.B.diagonal())
        A, B = (M.toarray() * scale * scale[:, None] for M in (self.A, self.B))
        squares, vectors = (np.ones(1), None) if isinstance(self.B, Diag) else np.linalg.eigh(B)
        if squares[0] <= 4 * len(B) * EPS * squares[-1]:
            raise NotDefinite
        values = scipy.linalg.eigvalsh(A, None if vectors is None else B)
        rounding = 8 * np.sqrt(len(B)) * EPS * (np.abs(values).max() + abs(values[0]) / squares[0])
        is_valid = self.may_be_singular and values[0] >= -rounding
        return Weight(
            0.0 if is_valid else _weight(values[0] - rounding), Status.CONVERGED, "proved"
        )

    @own_threads()
    def by_lanczos(self, rtol: float, monitor: Monitor, rng: np.random.Generator) -> Weight:
        run, status = None, Status.STALLED
        divide, start = self._division(rng.standard_normal((self.A.n, 1)))
        try:
            with monitor.running():
                for run in growing_runs(watch(self.A, monitor.count), start, divide):
                    if (alpha := self._within(run, rtol)) is not None:
                        return Weight(alpha, Status.CONVERGED, "probed")
                    most = _MOST_STEPS if monitor.maxiter is None else monitor.maxiter
                    if run.diagonal.size >= most:
                        raise Halt(Status.MAX_ITERATIONS)
        except Halt as halt:
            status = halt.status
        if run is not None:  # the nearest level that is ruled out so far
            least = run.least()
            for level in least - (1 + abs(least)) * np.geomspace(rtol, 1e3, 100):
                if run.rules_out(level):
                    return Weight(_weight(level), status, "probed")
        return Weight(1.0, status, "probed")

    def _within(self, run: Tridiagonal, rtol: float) -> float | None:
        least = run.least()
        if least > 0 and run.rules_out(0.0):
            return 0.0
        rounding = 64 * EPS * float(np.abs(run.diagonal).max() + run.beside.max())
        level = min(least, 0.0) - max(rtol / 2 * (1 - min(least, 0.0)), rounding)
        if not run.rules_out(level):
            return None
        return 0.0 if self.may_be_singular and least >= -rounding else _weight(level)

    def _division(self, noise: Array) -> tuple[Callable[[Array], Array], Array]:
        """The product with B⁻¹, and a draw from N(0, B)."""
        if isinstance(self.B, Diag):
            values = self.B.values[:, None]
            return lambda block: block / values, np.sqrt(values) * noise
        B = StructuredMatrix(self.B)
        try:
            B.solve(noise)  # where that iterates, it is a probe of B
            return B.solve, B.root(rtol=1e-3).matmat(noise)
        except np.linalg.LinAlgError:
            raise NotDefinite from None
