"""Raising the degree until X is near enough, and making it meet the constraints.

The root R = q(W) gives the constraints about the values that they have at the optimum. With Q a
basis for their vectors, they depend only on RᵀQ. The least change to those columns that makes the
values exact is of low rank, and X = R Rᵀ stays PSD under it.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._dual.driver import Iteration, Outcome
from ..._dual.monitor import Halt, Progress, Status
from ..._dual.problem import MARGIN, Problem, Solution
from ..._dual.warm_start import WarmStart
from ..._operators import Factored, add
from ..._spectrum.chebyshev import off_span
from ..._spectrum.check import Budget, check_psd
from ..._spectrum.density import Density, Probes
from ..._spectrum.evidence import BY_FORM, Evidence
from ..._spectrum.squared import Squared
from ..._support.limits import QUICK_EIGENVALUES
from ..._support.linalg import cross, symmetrized, times
from ..._support.types import Array
from .fit import Fit, fit_within, least_negative, negative_variance
from .outliers import KrylovSpace, Outliers, least_change

METHOD = "polynomial"
MOST_DEGREE = 8000  # a fit then takes seconds, and each product with X thousands with G

# Tuned on `python -m benchmarks polynomials`. None affects a promise.
_FIRST_STEPS = 24  # of Lanczos
_PATIENCE = 300  # steps without a negative eigenvalue, after which W may well have none
_DECAY = 2.5  # the excess falls at about this power of the degree
_LOW_RANK_SHARE = 0.04  # of the allowed gap, for the outliers' residuals, and again for y
_ATTEMPTS = 4  # each with a larger Krylov space, and smaller shares

_DISTANCE_ERROR, _MOST_PROBES = 0.015, 128  # the standard error aimed for, and what it may cost
_FINE_ERROR, _CHEAP = 0.002, 10**7  # a smaller one, as far as this many entries of products go


class _Iterate(NamedTuple):
    y: Array
    values: Array
    solution: Solution
    bound: float
    gap: float
    evidence: Evidence
    is_near: bool  # whether the gap is allowed, with room for the errors of the estimates


class PolynomialIteration(Iteration):
    """`rtol` is on the objective. Every iterate is PSD, and meets the constraints."""

    maxiter = 100

    def __init__(self, problem: Problem, rtol: float, room: int, start: Array | None) -> None:
        self._problem, self._rtol = problem, rtol
        self._iterates = self._all_iterates(room, start)
        self._tau = problem.psd_tolerance(abs(problem.trace))
        self._last: _Iterate | None = None
        self._why = ""

    def step(self) -> Progress:
        if (found := next(self._iterates, None)) is None:
            raise Halt(Status.STALLED)
        self._last, problem = found, self._problem
        bound, values = found.bound + problem.offset, problem.box.relaxed(found.y, found.values)
        return problem.progress(values, bound + found.gap, bound)

    def verdict(self) -> Status | None:
        return Status.CONVERGED if self._last and self._last.is_near else None

    def outcome(self, status: Status) -> Outcome:
        if (last := self._last) is None or status is Status.INFEASIBLE:
            return Outcome.unsolved(self._problem, status, METHOD)
        objective, degree = max(last.bound + last.gap, 0.0), last.solution.degree
        note = (
            f"X is a polynomial of degree {degree:,} in G, and a product with it takes as many "
            f"with G. The gap is {last.gap / (objective + self._problem.offset or 1):.2g}."
        )
        return Outcome(
            status=status,
            method=METHOD,
            y=last.y,
            solution=last.solution,
            objective=objective,
            bound=last.bound,
            objective_rtol=self._rtol,
            evidence=last.evidence,
            warm_start=WarmStart(last.y),
            note=note,
            headline=self._why * (status is Status.STALLED),
        )

    def _all_iterates(self, room: int, start: Array | None) -> Iterator[_Iterate]:
        space = KrylovSpace(self._problem, room, start)
        for attempt in range(_ATTEMPTS):
            outliers = space.outliers(_LOW_RANK_SHARE * self._rtol / 4**attempt)
            yield from self._rising_degrees(outliers, (1 - 2 * _LOW_RANK_SHARE) / 2**attempt)
            if self._why:
                return
        self._why = "Meeting the constraints takes X too far from the optimum. Raise rtol."

    def _rising_degrees(self, outliers: Outliers, share: float) -> Iterator[_Iterate]:
        """Until the polynomial's part of the gap is within its `share`."""
        problem, tau, steps, shown = self._problem, self._tau, _FIRST_STEPS, 0
        spectrum, may_be_psd = _Spectrum(problem, outliers), True
        while True:
            density = spectrum.density(steps)
            if may_be_psd and density.least > -tau:
                evidence = density.evidence if density.interval.low > -tau else None
                # No polynomial is near enough to an objective of zero, so that takes a full check.
                is_due = steps >= _PATIENCE and outliers.known <= problem.G.n * tau**2
                may_be_psd = not is_due
                if (evidence or is_due) and (found := self._of_low_rank(outliers, evidence, tau)):
                    yield found
                    return
            allowed = self._allowed(outliers.known + least_negative(density) / 2)
            fit = fit_within(density, 2 * share * allowed)
            shortfall = fit.most_excess / (2 * share * allowed)
            # Even an excess that fell as the cube of the degree would not get there.
            is_hopeless = steps > MOST_DEGREE / 8 and steps * shortfall ** (1 / 3) > MOST_DEGREE
            # Under constraints an iterate takes products of its own, so few are formed.
            if shortfall <= 1 or is_hopeless or steps >= 8 * shown or not problem.A.m:
                shown = steps
                yield self._iterate(outliers, density, fit, allowed)
            if shortfall <= 1:
                return
            if is_hopeless:
                self._why = (
                    f"A gap of {self._rtol:g} would take a polynomial of degree above "
                    f"{MOST_DEGREE:,}. X is PSD, and a larger rtol accepts it."
                )
                return
            steps = int(steps * np.clip(1.02 * shortfall ** (1 / _DECAY), 1.08, 2.0)) + 1

    def _allowed(self, bound: float) -> float:
        problem = self._problem
        rounding = problem.G.n * max(problem.rounding, problem.G.noise) ** 2
        return self._rtol * max(bound + problem.offset, 0.0) + rounding

    def _iterate(self, outliers: Outliers, density: Density, fit: Fit, allowed: float) -> _Iterate:
        problem, ritz, y = self._problem, outliers.ritz, outliers.point.y
        none, frame = np.empty((problem.G.n, 0)), sp.eye_array(problem.G.n, format="csc")
        on_outliers = ritz.vectors, np.sqrt(ritz.values.clip(0))
        X = Squared(
            problem.shifted(y), density.interval, fit.coefficients, *on_outliers, none, none, frame
        )
        X, cost = _meeting_constraints(X, outliers) if outliers.span.size else (X, 0.0)
        cost += self._low_rank_gap(outliers)
        bound = outliers.known + density.negative / 2
        gap = max(fit.excess / 2 + cost, 0.0)
        how = BY_FORM.how
        if np.isfinite(density.probes):
            error = (np.sqrt(negative_variance(density) * density.negative) + fit.error) / 4
            how += (
                "; the distance, the bound and the gap are estimates from random probes, with a "
                f"standard error of {error / (bound + gap + problem.offset or 1):.1%} in the first"
            )
        is_singular = ritz.count > 0 or density.least < -self._tau
        solution = Solution(add(X, problem.G.negated()), None, is_singular, None, X, X.degree)
        is_near = fit.most_excess / 2 + cost <= allowed and self._is_feasible(outliers)
        values, evidence = outliers.point.values, BY_FORM._replace(how=how)
        return _Iterate(y, values, solution, bound, gap, evidence, is_near)

    def _low_rank_gap(self, outliers: Outliers) -> float:
        """What the outliers' residuals add to the gap, and what y's own inaccuracy does."""
        point, box = outliers.point, self._problem.box
        misses = box.active(point.y) - box.relaxed(point.y, point.values)
        return float(np.sum(outliers.ritz.errors**2) + abs(point.y @ misses))

    def _is_feasible(self, outliers: Outliers) -> bool:
        point, box = outliers.point, self._problem.box
        violation = box.worst_violation(box.relaxed(point.y, point.values))
        return violation <= MARGIN * self._problem.rtol

    def _of_low_rank(
        self, outliers: Outliers, evidence: Evidence | None, tau: float
    ) -> _Iterate | None:
        """G plus a factored correction, if no eigenvalue but the outliers is below −tau. That is
        checked here, unless there is `evidence` of it."""
        problem, ritz, y = self._problem, outliers.ritz, outliers.point.y
        one, depths = np.eye(ritz.values.size), np.diag(ritz.values.clip(max=0))
        core = -np.block([[depths, one], [one, 0 * one]])
        taken_out = Factored(np.hstack([ritz.vectors, ritz.residuals]), core)
        correction = add(problem.A.adjoint(-y), taken_out)
        if evidence is None:
            verdict = check_psd(
                add(problem.G, correction), tau, problem.rng, Budget(problem.memory)
            )
            if not verdict.is_psd:
                return None
            evidence = verdict.evidence
        solution = Solution(correction, singular=ritz.count > 0, degree=1)
        gap = self._low_rank_gap(outliers)
        is_near = gap <= self._allowed(outliers.known) and self._is_feasible(outliers)
        values, evidence = outliers.point.values, evidence._replace(slack=tau)
        return _Iterate(y, values, solution, outliers.known, gap, evidence, is_near)


class _Spectrum:
    """W off the outliers' span: from all its eigenvalues if it is small, and else from probes."""

    def __init__(self, problem: Problem, outliers: Outliers) -> None:
        W, V = problem.shifted(outliers.point.y), outliers.ritz.vectors
        self._known = outliers.known + problem.offset
        rounding = problem.rounding * (1 + np.abs(outliers.point.y).max(initial=0) / problem.norm)
        self._width = 100 * max(rounding, problem.G.noise)
        self._source: Array | Probes
        if W.n <= QUICK_EIGENVALUES and 32 * W.n**2 <= problem.memory:
            values = np.linalg.eigvalsh(symmetrized(off_span(V, off_span(V, W.toarray()).T)))
            self._source = np.delete(values, np.argsort(np.abs(values))[: V.shape[1]])
        else:
            self._source = Probes(W, V if V.size else None, problem.rng, self._width)

    def density(self, steps: int) -> Density:
        if not isinstance(probes := self._source, Probes):
            return Density.exactly(probes, steps, self._width)
        density = probes.density(steps)
        square = 2 * self._known + density.negative  # of the distance
        if not density.doubt < _DISTANCE_ERROR * square:
            return density
        variance = negative_variance(density) * density.negative / (2 * square) ** 2
        variance *= density.probes + density.more_probes  # of one probe's estimate
        cheap = min(variance / _FINE_ERROR**2, _CHEAP / (steps * density.moments[0]))
        probes.add_short_runs(
            density, int(max(cheap, min(variance / _DISTANCE_ERROR**2, _MOST_PROBES)))
        )
        return probes.density(steps)


def _meeting_constraints(X: Squared, outliers: Outliers) -> tuple[Squared, float]:
    """X with exact constraint values, and what that adds to ½‖X − W‖²."""
    Q, half = outliers.span, X.root_transposed_times(outliers.span)
    U, change = least_change(half, outliers.target)
    left, RU = times(Q, change.T), X.root_times(U)
    # X changes by left·Kᵀ + K·leftᵀ, and XQ = R·half is known from RU.
    K, off = RU + left / 2, times(RU, cross(U, half)) - outliers.product
    mixed = cross(K, left)
    size = np.sum(cross(K, K) * cross(left, left)) + np.sum(mixed * mixed.T)
    return replace(X, left=left, right=U), float(size + 2 * np.sum(cross(K, off) * change))
