"""The spectral density of an operator, by which the trace of any function of it is estimated.

For Gaussian z, the mean of zᵀf(W)z is tr f(W). A run of k Lanczos steps from z gives that number
exactly for every polynomial f of degree below 2k, and so it gives the Chebyshev moments of the
density. The same runs show an interval that holds the spectrum, as lanczos.py explains.
"""

from bisect import bisect_left
from dataclasses import dataclass
from itertools import islice

import numpy as np

from .._operators import Operator
from .._operators.parts import SparseParts
from .._support.caching import cached_property
from .._support.deadline import checkpoint
from .._support.linalg import column_norms
from .._support.types import EPS, Array
from .chebyshev import Interval, at_nodes, interpolant, off_span
from .evidence import BY_EIGENVALUES, Evidence
from .lanczos import Tridiagonal, lanczos_steps
from .recurrences import on_blocks

_MISS = 1e-6  # the chance that an eigenvalue lies beyond one end of the interval
_PROBES, _ON_A_STRIP = 4, 8  # in a batch; a strip of eight costs no more than one column
_NODES = 4  # for each moment; they also resolve the kink of the functions that are summed
_SETTLED = 0.1  # a short run serves if it has the negative part to this share


@dataclass(frozen=True, eq=False)
class Density:
    """tr f(W) is about `weights` @ f(`nodes`). Single weights may be negative."""

    interval: Interval
    least: float  # some eigenvalue is as low as this
    moments: Array  # tr T_j(W) on the interval
    negative: float  # ‖W₋‖²
    doubt: float = 0.0  # how far that may be off, for want of more moments
    probes: float = np.inf  # behind the moments; there is no error with infinitely many
    more_probes: float = 0.0  # that went into `negative` alone

    @classmethod
    def exactly(cls, eigenvalues: Array, steps: int, least_width: float) -> "Density":
        """With as many moments as this many steps would give."""
        low, high = eigenvalues.min(initial=0.0), eigenvalues.max(initial=0.0)
        interval = Interval(float(low) - least_width, float(high) + least_width)
        angles = np.arccos((eigenvalues - interval.centre) / interval.radius)
        moments = np.cos(np.outer(np.arange(2 * steps), angles)).sum(axis=1)
        return cls(interval, float(low), moments, float(np.sum(eigenvalues.clip(max=0) ** 2)))

    @property
    def evidence(self) -> Evidence:
        """That no eigenvalue lies below the interval."""
        how = f"Lanczos from random starts, whose chance of a miss is below {_MISS:g}"
        return BY_EIGENVALUES if np.isinf(self.probes) else Evidence("probed", how)

    @cached_property
    def nodes(self) -> Array:
        return self.interval.nodes(_NODES * self.moments.size)

    @cached_property
    def weights(self) -> Array:
        doubled = np.append(self.moments[0], 2 * self.moments[1:])
        return at_nodes(doubled, self.nodes.size) / self.nodes.size

    def variance_ratio(self, values: Array) -> float:
        """For an f ≥ 0 with these values, the variance of one probe's estimate over tr f(W)."""
        weighted = np.abs(self.weights) * values
        return 2 * float(weighted @ values / (weighted.sum() or 1.0))


class Probes:
    """Lanczos runs on W, off the span of `basis`, which go on as more moments are asked for.

    The interval always holds zero, which is how W acts on that span.
    """

    def __init__(
        self, W: Operator, basis: Array | None, rng: np.random.Generator, least_width: float
    ) -> None:
        self._W, self._basis, self._rng, self._least_width = W, basis, rng, least_width
        self._count = _ON_A_STRIP if SparseParts.for_strips(W, float) else _PROBES
        start = off_span(basis, rng.standard_normal((W.n, self._count)))
        self._lengths = column_norms(start)
        start /= self._lengths
        (self._steps,) = on_blocks(
            lambda block, _: lanczos_steps(block, start, 4 * EPS), W, start, basis
        )
        self._entries: list[tuple[Array, Array]] = []
        self._shift, self._more = 0.0, 0  # what further probes have added to the negative part

    def density(self, steps: int) -> Density:
        runs = self._runs(steps)
        ends = [Tridiagonal(-run.diagonal, run.beside, run.length) for run in runs]
        low, high = _lower_end(runs, self._least_width), -_lower_end(ends, self._least_width)
        moments = _moments(runs, interval := Interval(low, high))
        sums = _negative_sums(moments, interval)
        negative, doubt = max(sums[-1] + self._shift, 0.0), np.abs(sums[steps:] - sums[-1]).max()
        least = min(run.least() for run in runs)
        return Density(interval, least, moments, negative, float(doubt), self._count, self._more)

    def add_short_runs(self, density: Density, total: int) -> None:
        """Take ‖W₋‖² from this many probes. If they are few, the deepest eigenvalues make up most
        of it, and a short run finds those."""
        sums = _negative_sums(density.moments, density.interval)
        is_off = np.abs(sums - sums[-1]) > _SETTLED * abs(sums[-1])
        steps = int(np.flatnonzero(is_off).max(initial=0)) // 2 + 2
        steps = min(steps, sums.size // 2)
        while self._count + self._more < total:
            runs = Probes(self._W, self._basis, self._rng, self._least_width)._runs(steps)
            found = _negative_sums(_moments(runs, density.interval), density.interval)[-1]
            self._more += self._count
            share = self._count / (self._count + self._more)
            self._shift += share * (float(found - sums[2 * steps - 1]) - self._shift)

    def _runs(self, steps: int) -> list[Tridiagonal]:
        for entry in islice(self._steps, max(steps - len(self._entries), 0)):
            self._entries.append(entry)
            checkpoint()
        diagonals, besides = np.transpose(self._entries[:steps], (1, 2, 0))
        return list(map(Tridiagonal, diagonals, besides, self._lengths))


def _lower_end(runs: list[Tridiagonal], least_width: float) -> float:
    """The highest level on a ladder that every run rules out."""
    least, chance = min(0.0, *(run.least() for run in runs)), _MISS ** (1 / len(runs))
    width = max(least_width, *(float(run.beside.max()) for run in runs))
    levels = (least - np.geomspace(least_width, 10 * width, 256)).tolist()
    place = bisect_left(levels, True, key=lambda t: all(r.rules_out(t, chance) for r in runs))
    return float(levels[min(place, len(levels) - 1)])


def _moments(runs: list[Tridiagonal], interval: Interval) -> Array:
    """By Chebyshev's recurrence on the tridiagonal matrices, two moments to a step."""
    diagonal = np.array([run.diagonal - interval.centre for run in runs]) / interval.radius
    beside = np.array([run.beside[:-1] for run in runs]) / interval.radius
    now, before = np.zeros((2, *diagonal.shape))
    now[:, 0], products = [run.length for run in runs], []
    for step in range(diagonal.shape[1]):
        after = diagonal * now
        after[:, 1:] += beside * now[:, :-1]
        after[:, :-1] += beside * now[:, 1:]
        before, now = now, 2 * after - before if step else after
        products.append([np.vdot(before, before), np.vdot(before, now)])
    return np.ravel(2 * np.array(products) - products[0]) / len(runs)


def _negative_sums(moments: Array, interval: Interval) -> Array:
    """‖W₋‖², as the moments up to each degree give it."""
    squares = interval.nodes(_NODES * moments.size).clip(max=0) ** 2
    return np.cumsum(interpolant(squares)[: moments.size] * moments)
