"""The whole negative part of an operator, through products alone.

A back end only refines a block of vectors towards the lowest eigenpairs. Neither can tell that
it has missed one (single-vector Krylov methods skip copies of a repeated eigenvalue), so the
count is this module's job: deflate what is known, probe from fresh random starts, and widen
the block for as long as the probe finds something.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._operators import Factored, Operator, add
from .._support.eigen import eigh
from .._support.types import EPS, Array
from .basis import Basis
from .krylov import probe_at_random
from .ritz import Ritz, jacobi_davidson

_WORTH_RECOUNTING = 100  # pairs; by then the iteration has cost as much
SHORT_PROBE = 26  # steps in a probe that looks only for clearly negative eigenvalues


class TooManyNegatives(Exception):
    """The negative part has outgrown the room it was given."""

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self.count = count


@dataclass(frozen=True)
class Search:
    """What an eigensolver knows besides the operator."""

    norm: float
    tau: float  # eigenvalues above −tau may be missed
    capacity: int  # the most negative eigenvalues there is room for
    single: bool  # whether float32 resolves the low end of this spectrum
    rng: np.random.Generator
    libraries: set[str] = field(default_factory=set)  # those outside NumPy that have run
    recount: Callable[[], int] = lambda: 0  # a costly estimate of how many there are in all

    @property
    def rounding(self) -> float:
        return 16 * EPS * self.norm

    def for_norm(self, norm: float) -> "Search":
        """For an operator that huge multipliers may have made far larger, and so noisier."""
        return self if norm < 100 * self.norm else replace(self, norm=norm, single=False)

    def roughly(self, operator: Operator) -> tuple[Operator, type]:
        """The operator in float32, if that will do and can be had; and its type."""
        rough = operator.single() if self.single else None
        return (operator, float) if rough is None else (rough, np.float32)

    def admit(self, count: int) -> None:
        if _WORTH_RECOUNTING < count <= self.capacity:
            count = max(count, self.recount())
        if count > self.capacity:
            raise TooManyNegatives(count)


Backend = Callable[[Operator, Array, int, float, Search], Ritz]
"""(operator, start, guards, residual tolerance, search) to the refined pairs."""


class NegativePart(NamedTuple):
    """`finished` is False if a pair missed the tolerance, or the count was still growing."""

    ritz: Ritz
    finished: bool


def negative_part(
    backend: Backend,
    operator: Operator,
    start: Array,
    tolerance: float,
    search: Search,
    *,
    bound: int | None = None,
    guards: int = 1,
) -> NegativePart:
    """The negative eigenpairs that `start` leads to or a probe reveals; at most `bound` exist."""
    tolerance = max(tolerance, search.rounding)
    width, known = 2, 0
    for _ in range(60):
        ritz = backend(operator, start, guards, tolerance, search)
        accurate = bool(np.all(ritz.errors[: ritz.count] <= 2 * tolerance))
        if ritz.count in (bound, operator.n):
            return NegativePart(ritz, accurate)
        found = short_probe(deflated(operator, ritz, search), width, search)
        if not found.size:
            return NegativePart(ritz, accurate)
        start = np.hstack([ritz.vectors, found])
        # Several starts may find the same direction, so go by what the last ones added.
        width = int(np.clip(2 * (ritz.count - known), 2, min(operator.n, 128)))
        known = ritz.count
    return NegativePart(ritz, False)


def short_probe(operator: Operator, width: int, search: Search, steps: int = SHORT_PROBE) -> Array:
    """Negative directions from a short probe. Finding none proves nothing."""
    operator, dtype = search.roughly(operator)
    starts: Array = search.rng.standard_normal((operator.n, width)).astype(dtype)
    tau = search.tau if dtype is float else max(search.tau, 1e-5 * search.norm)
    steps //= 2 if operator.is_dense else 1  # dense products are costly
    return probe_at_random(operator, tau, starts, lambda _: 1e-4, steps).directions


def deflated(operator: Operator, ritz: Ritz, search: Search) -> Operator:
    """The operator with its known negative pairs moved well above zero."""
    shifts = search.norm - ritz.values[: ritz.count]
    return add(operator, Factored.weighted(ritz.vectors[:, : ritz.count], shifts))


def lapack(operator: Operator, start: Array, guards: int, tolerance: float, search: Search) -> Ritz:
    """Form the matrix and decompose it."""
    values, vectors = eigh(operator.toarray())
    kept = slice(int(np.count_nonzero(values < -search.rounding)) + guards)
    return Ritz.of(operator, values[kept], vectors[:, kept], search.rounding)


def restarted_lanczos(
    operator: Operator, start: Array, guards: int, tolerance: float, search: Search
) -> Ritz:
    """Restarted Rayleigh–Ritz, each vector corrected by its own Lanczos (CG) run.

    Unlike ARPACK it starts from a whole block, which is what makes a warm start pay.
    """
    basis = Basis(operator)
    basis.extend(start)
    for sweep in range(100):
        values, coordinates = np.linalg.eigh(basis.projected)
        count = int(np.count_nonzero(values < -search.rounding))
        search.admit(count)
        coordinates = coordinates[:, : count + guards]
        values = values[: count + guards]
        ritz = Ritz.of(operator, values, basis.lift(coordinates), search.rounding)
        # Guards get one short sweep, and only while their error bars reach below zero.
        guard_goals = values[count:] + (np.inf if sweep else search.tau)
        chosen = np.flatnonzero(ritz.errors > np.append(np.full(count, tolerance), guard_goals))
        if not chosen.size:
            break
        # The error after an exact correction is of second order, so more accuracy is wasted.
        errors, depths = ritz.errors[chosen], np.maximum(-values[chosen], search.tau)
        reduction = np.clip(np.maximum(0.5 * tolerance / errors, 0.1 * errors / depths), 1e-4, 0.1)
        steps = 40 if chosen[-1] >= count else min(200 * 2 ** min(sweep, 5), 10 * operator.n)
        single = search.single and sweep < 20
        corrections = jacobi_davidson(operator, ritz, chosen, reduction, steps, single)
        basis.restart(coordinates)
        if not basis.extend(corrections):
            break
    return ritz
