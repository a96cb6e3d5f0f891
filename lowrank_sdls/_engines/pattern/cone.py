"""Whether a matrix on the pattern is PSD, and making it so."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from ..._operators import Operator, Sparse
from ..._spectrum.check import Budget, check_psd
from ..._spectrum.evidence import BY_FACTORISATION, Evidence
from ..._spectrum.lanczos import extreme_eigenvalues
from ..._spectrum.ldl import is_definite
from ..._support.caching import cached_property
from ..._support.fill import Ordering, affordable_ordering
from ..._support.limits import FORMABLE
from ..._support.types import EPS, TINY, Array
from .pattern_program import PatternProgram

_LOOK = 100  # products in a short look for negative curvature
_SEEN = 1e-3  # it finds an eigenvalue about this far below zero
_CHEAP = 1000  # a factorisation's work for each entry, at which it costs as much as that look
_FULL_BAND = 6  # entries of a band for each nonzero, up to which its dense panels are quickest
_LEAST_SHARE = 1e-20  # keeps a move that costs nothing finite


class Cone:
    """Judges each variable at its own size, which is never taken below its size in `first`."""

    def __init__(self, program: PatternProgram, first: Array) -> None:
        self._program, self._rng = program, program.problem.rng
        self.least_sizes = _expected_variances(program, first)

    @cached_property
    def ordering(self) -> Ordering | None:
        triangle = self._program.triangle
        pattern = triangle.matrix(np.ones(triangle.size, bool))
        memory, band = self._program.problem.memory, Sparse(pattern).band
        if band.entries <= max(_FULL_BAND * pattern.nnz, FORMABLE**2) and 8 * band.nbytes <= memory:
            return band
        return affordable_ordering(pattern, memory)

    def sizes(self, x: Array) -> Array:
        return np.asarray(np.maximum(self.least_sizes, x[self._program.triangle.diagonal]))

    def _scaled(self, x: Array, tau: float = 0.0) -> Sparse:
        """X as a correlation matrix, plus tau·I and what rounding may have taken from it."""
        triangle = self._program.triangle
        x = x * triangle.outer(self.sizes(x) ** -0.5)
        x[triangle.diagonal] += tau + 16 * EPS * (1 + triangle.matrix(np.abs(x)).sum(axis=1))
        return Sparse(triangle.matrix(x))

    def extremes(self, x: Array) -> tuple[float, float]:
        """The least and the greatest eigenvalue of that correlation matrix, from inside."""
        return extreme_eigenvalues(self._scaled(x), self._rng, min(_LOOK, self.least_sizes.size))

    def depth(self, x: Array, least: float) -> float:
        """How far the least eigenvalue lies below zero, to a factor of two and from above. Lanczos
        has found `least`, and cannot see one that is tiny. It needs an ordering."""
        low, high = max(-least, EPS), max(-2 * least, _SEEN)
        return _least_that(lambda tau: self.evidence(x, tau) is not None, low, high)

    def evidence(self, x: Array, tau: float = 0.0, *, quickly: bool = False) -> Evidence | None:
        """That no eigenvalue is below −tau, or None."""
        C, ordering = self._scaled(x, tau), self.ordering
        is_cheap = ordering is not None and (
            bool(ordering.panels) or ordering.work <= _CHEAP * x.size
        )
        if not is_cheap and self._looks_indefinite(C):
            return None
        slack = tau * float(self.sizes(x).max()) or None
        verdict = (
            is_definite(C.matrix, ordering) if ordering and (is_cheap or not quickly) else None
        )
        if verdict is not None:
            return BY_FACTORISATION._replace(slack=slack) if verdict else None
        probed = check_psd(C, 0.0, self._rng, Budget(memory=0))
        return probed.evidence._replace(slack=slack) if probed.is_psd else None

    def _looks_indefinite(self, C: Operator) -> bool:
        look = Budget(memory=0, steps=_LOOK, sizes=np.ones(C.n))
        return check_psd(C, 0.0, self._rng, look).is_negative

    def repaired(self, x: Array, *, quickly: bool) -> tuple[Array, Evidence]:
        """A PSD matrix near x with its diagonal within bounds. Other constraints may suffer."""
        program = self._program
        size = program.objective(x) + float(program.weights @ x**2) + TINY
        low, high = 1e-9 * program.objective(x) + EPS**2 * size, size
        # Lanczos narrows the search, and the test itself ends it.
        cost = _least_that(lambda cost: self.extremes(self.inward(x, cost))[0] > 0, low, high)
        test = cache(lambda cost: self.evidence(self.inward(x, cost), quickly=quickly))
        evidence = test(cost := _least_that(test, cost / 2, cost))
        assert evidence is not None
        return self.inward(x, cost), evidence

    def inward(self, x: Array, cost: float, most: Array | float = np.inf) -> Array:
        """x moved into the cone by way of its diagonal, at about this cost to the objective.

        A variance is raised; or if it is bounded, its covariances are shrunk. Half the cost goes
        on the same share of every variance, and half on an equal cost for each. That would buy a
        small variable a large share, so no share goes beyond `most`.
        """
        program = self._program
        triangle = self._program.triangle
        d = self._program.triangle.diagonal
        sizes, change, h2 = self.sizes(x), x - program.target, program.weights
        beside = x * h2 * (triangle.copies - 1)
        shrinks = x[d] + sizes > program.upper[d]
        # The cost of a move u is linear·u + square·u².
        linear = np.where(
            shrinks, -2 * triangle.matrix(beside * change).sum(axis=1), h2[d] * change[d] * sizes
        )
        of_row = 2 * triangle.matrix(beside * x).sum(axis=1)
        square = np.where(shrinks, of_row, h2[d] * sizes**2 / 2)
        linear = np.maximum(linear, 0.0)

        def move(linear: Any, square: Any, cost: float) -> Any:
            divisor = linear + np.sqrt(linear**2 + 4 * square * cost)
            return 2 * cost / np.maximum(divisor, _LEAST_SHARE * cost + TINY)

        moves = np.maximum(
            move(linear, square, cost / 2 / d.size), move(linear.sum(), square.sum(), cost / 2)
        )
        moves = np.minimum(moves, most)
        moves[shrinks] = np.maximum(1 - moves[shrinks], _LEAST_SHARE) ** -2 - 1
        return program.raised(x, moves * sizes * ((triangle.degrees > 0) | (x[d] < 0)))


def _least_that(passes: Callable[[float], object], low: float, high: float) -> float:
    """The least number above `low` that passes, to a factor of two. `high` is a guess at one."""
    while not passes(high):
        low, high = high, high * min(high / low, 1e4) * 2
    while high > 2 * low:
        middle = float(np.sqrt(low) * np.sqrt(high))
        low, high = (low, middle) if passes(middle) else (middle, high)
    return high


def _expected_variances(program: PatternProgram, x: Array) -> Array:
    """Those of x, or what a row's largest entry calls for, within their bounds."""
    d, X = program.triangle.diagonal, program.triangle.matrix(np.abs(x))
    called_for = X.data * (X.data / (np.maximum(np.abs(x[d])[X.indices], X.data) + TINY))
    sizes = np.maximum.reduceat(called_for, X.indptr[:-1])
    sizes = np.clip(sizes, program.lower[d], program.upper[d])
    known = sizes > EPS**2 * program.problem.norm
    return np.where(known, sizes, np.median(sizes[known]) if known.any() else program.problem.norm)
