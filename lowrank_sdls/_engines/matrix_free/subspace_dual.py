"""The dual restricted to a growing subspace: one eigensolve for the whole problem.

The basis V always holds the constraint vectors and, for a factor model, the loadings. The dual
with its matrix multiplier confined to V is small and dense, and is solved without a product
with G. Its negative Ritz pairs then say how to enlarge V. Since the residuals are orthogonal
to the constraint vectors, X in Schur form meets low-rank constraints exactly at every step.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._dual.dense_dual import DenseDual, DensePoint
from ..._dual.problem import Dual, Point, Problem
from ..._dual.warm_start import WarmStart, signature
from ..._operators import Dense
from ..._spectrum.backends import Backend
from ..._spectrum.evidence import Evidence
from ..._spectrum.quadrature import Quadrature
from ..._spectrum.ritz import Ritz
from ..._support.types import EPS, Array
from .cluster import Clusters
from .count import CountCheck, accurate_pairs
from .eigensolver import FULL_SWEEP, Eigensolver
from .lifts import Lifter, allows_lifts
from .schur import PartialPoint, made_negative, residual_targets, schur_point
from .too_many import EarlyCount, TooManyNegatives

# Tuned on `python -m benchmarks spectra everyday`. None affects a promise.

_GUARDS = 2  # when there is no telling how many more eigenvalues may turn negative
_SPARE_GUARDS = 6  # they widen the gap for shallow pairs, and fit in the same strips
_GUARD_SWEEPS, _REFINING_SWEEPS = 4, 20  # after these, a long probe is cheaper than waiting
_FIRST_RECOUNT, _RECOUNT_STEPS = 128, (30, 500)  # pairs; and the range of Lanczos steps


class SubspaceDual(Dual):
    """`room` is the most negative eigenpairs that it may hold. `spent` counts the products."""

    def __init__(
        self,
        problem: Problem,
        room: int,
        warm: WarmStart,
        backend: Backend | None = None,
        spent: Callable[[], int] = lambda: 0,
        early: EarlyCount | None = None,
    ) -> None:
        self.problem, self._room, self._spent = problem, room, spent
        self.eigensolver, self._early = Eigensolver(problem, backend, warm), early
        if (solver := self.eigensolver.solver) is not None:  # its pivots have counted them
            low_rank = solver.parts.rest.columns.count + problem.A.rank
            self._admit(int(np.count_nonzero(solver.first.pivots < 0)) - low_rank)
        self.check = CountCheck(problem, self.eigensolver, warm)
        self._clusters, self._lifter = Clusters(problem, self.eigensolver), Lifter(problem)
        self._restricted: DenseDual | None = None
        # Noisy products measure the constraints in the basis differently from the first time.
        self._excess = self._mismatch = np.zeros(problem.A.m)  # X's values over the basis's
        if problem.A.is_low_rank and problem.G.noise:
            inside = self.restricted.problem
            self._excess = self._mismatch = problem.initial - inside.A.measure(inside.G)
            self._restricted = None
        self._next_recount = min(_FIRST_RECOUNT, max(room // 16, 2))

    @property
    def restricted(self) -> DenseDual:
        if self._restricted is None:
            problem, basis = self.problem, self.eigensolver.basis
            A = problem.A.seen_in(basis.size, basis.coordinates)
            problem = replace(problem, box=problem.box.shifted(-self._excess))
            if problem.A.is_low_rank:  # then it is a problem of the same kind, only small
                self._restricted = DenseDual(problem.in_basis(Dense(basis.projected), A))
            else:
                self._restricted = DenseDual(problem, (basis.projected, A))
            self._restricted.final = False
        return self._restricted

    def at(self, y: Array) -> PartialPoint:
        return self.at_full_size(self.restricted.at(y))

    def at_full_size(self, inner: Point) -> PartialPoint:
        """The X for a point of the restricted dual."""
        assert isinstance(inner, DensePoint)
        problem, basis = self.problem, self.eigensolver.basis
        rounding = max(problem.rounding, 16 * EPS * np.abs(inner.y).max(initial=0.0))
        count = int(np.count_nonzero(inner.eigenvalues < -max(rounding, problem.G.noise)))
        self._admit(count)
        kept = slice(count + self._guards(inner, count))
        vectors = basis.expand(inner.eigenvectors[:, kept])
        product = basis.product(inner.eigenvectors[:, kept], vectors)
        product += problem.A.adjoint(-inner.y).matmat(vectors)
        ritz = Ritz.of(inner.eigenvalues[kept], vectors, product, count)
        sizes = np.minimum(problem.box.lower_size, problem.box.upper_size)
        cancels = problem.A.is_low_rank and bool(np.any(10 * rounding > problem.rtol * sizes))
        lifts, excess, edge = None, self._mismatch, self._clusters.edge
        if cancels or problem.G.noise:  # R is then not quite orthogonal to V
            ritz = replace(ritz, residuals=ritz.residuals - basis.inside(ritz.residuals))
        if edge is not None and not cancels:
            lifts = self._lifter.in_cluster(inner, ritz, edge)
            excess = excess + self._lifter.excess(ritz, lifts.heights)
        elif count and not problem.A.is_low_rank and self._may_lift:
            lifts = self._lifter.unnoticed(inner, ritz)
        if np.any(excess != self._excess):  # the restricted problem has to aim off by it
            self._excess, self._restricted = excess, None
        point = schur_point(problem, inner, ritz, self.eigensolver.tau, lifts)
        if problem.A.is_low_rank:
            point = replace(point, values=inner.values + excess)
        return point.without_cancellation(basis) if cancels else point

    @property
    def _may_lift(self) -> bool:
        return allows_lifts(self.problem)

    def _guards(self, inner: DensePoint, count: int) -> int:
        """As many as could still turn negative, or a few when there is no telling."""
        if (edge := self._clusters.edge) is not None:
            return max(int(np.count_nonzero(inner.eigenvalues < edge)) - count, count // 4)
        if (pushed := made_negative(self.problem, inner.y)) is None:
            return _GUARDS
        if self.eigensolver.is_counted:
            return 0  # the inertia count supplies what is missing
        if self.eigensolver.run.is_active:
            return max(pushed - count, int(self.problem.negatives != 0))
        return max(pushed - count, 0) + min(count // 6, _SPARE_GUARDS) * self.problem.G.is_sparse

    def _admit(self, count: int) -> None:
        if count > self._room:
            raise TooManyNegatives(count)

    def missed_directions(self, point: PartialPoint) -> Array:
        """What a short look finds. Each time that the count has doubled, bound it from below too,
        so that a hopeless problem is given up early."""
        problem, check = self.problem, self.check
        if self._clusters.edge is not None:  # then the low end of the spectrum is all in the basis
            return np.empty((problem.G.n, 0))
        if self._early and point.unexplained and not self.eigensolver.is_counted:
            self._early.go_on(self._spent(), -point.tau)
        if point.unexplained > self._next_recount and not check.has_counted:
            self._next_recount = 2 * point.ritz.count
            W = self.eigensolver.run.flat(problem.A.adjoint(-point.y))
            rules = Quadrature.of(W, problem.rng, np.clip(self._spent() // 16, *_RECOUNT_STEPS))
            self._admit(rules.at_least(-point.tau))
        return check.briefly(point, self._spent()).directions

    def add(self, directions: Array) -> bool:
        """False if the basis held them already."""
        self._restricted = None
        return directions.size > 0 and self.eigensolver.basis.extend(directions) > 0

    def enlarge(self, point: PartialPoint, missed: Array, gap: float | None = None) -> bool:
        """Add the missed directions, and improve the pairs until their part of the duality gap is
        within `gap`. False if there was nothing to add."""
        eigensolver, ritz, coordinates = self.eigensolver, point.ritz, point.inner.eigenvectors
        if missed.size and self.check.has_counted:
            return self.add(missed)
        is_by_cg = not (eigensolver.run.is_active or self.check.has_counted)
        if is_by_cg and self._may_lift and not point.stable:
            cluster = self._clusters.gather(point, self._spent)
            if cluster is not None:
                eigensolver.restart(coordinates[:, : ritz.values.size])
                eigensolver.sweeps = max(eigensolver.sweeps, FULL_SWEEP - 3)
                return self.add(cluster)
        targets = residual_targets(point, eigensolver.tau, self._clusters.edge, gap)
        targets[: ritz.count] = targets[: ritz.count].clip(max=self.check.residuals_needed(point))
        has_grown = eigensolver.refine(point.y, ritz, coordinates, targets)
        if self._clusters.edge and np.all(ritz.errors <= targets):
            self._lifter.shrink()
        is_behind = point.lifts is not None  # y may yet have to catch up with them
        return self.add(missed) or has_grown or is_behind

    def verify(self, point: Point) -> Evidence | None:
        assert isinstance(point, PartialPoint)
        if self._is_unsettled(point) and self.enlarge(point, self.missed_directions(point)):
            return None
        may_be_psd = self.check.may_be_psd
        verdict = self.check.fully(point, self._spent())
        if not verdict.is_negative:
            return verdict.evidence
        if point.lifts is not None and point.is_negative_by_its_residuals(verdict.directions):
            self._lifter.tighten()
            self.add(verdict.directions)
            return None
        self.eigensolver.run.resume()
        if self.add(verdict.directions) or may_be_psd != self.check.may_be_psd:  # they were G's
            return None
        return Evidence("unverified", "X has a negative direction that is lost in rounding")

    def _is_unsettled(self, point: PartialPoint) -> bool:
        """Whether one more sweep may find what would otherwise take a long probe to find."""
        eigensolver, ritz, count = self.eigensolver, point.ritz, point.ritz.count
        if eigensolver.is_counted or self._clusters.edge is not None:
            return False
        is_rough = ritz.errors[:count] > self.check.residuals_needed(point)
        is_rough &= ~accurate_pairs(point)[0]
        if self.check.starts(point) or (is_rough.any() and eigensolver.sweeps < _REFINING_SWEEPS):
            return True
        may_turn = np.any(ritz.errors[count:] > ritz.values[count:] + point.tau)
        return bool(may_turn) and (eigensolver.run.is_active or eigensolver.sweeps < _GUARD_SWEEPS)

    def obstacle(self, point: Point | None) -> str:
        problem, many = self.problem, self.problem.too_many_vectors
        if not isinstance(point, PartialPoint):
            return f"The first step had not ended. {many}".strip()
        if problem.scaled_error(point) > 1:
            return f"It was refining {point.ritz.count:,} negative eigenvalues. {many}".strip()
        return (
            f"It had dealt with {point.ritz.count:,} negative eigenvalues, and was looking for "
            "more, which is slow where eigenvalues cluster around zero."
        )

    def warm_start(self, point: Point) -> WarmStart:
        assert isinstance(point, PartialPoint)
        warm = WarmStart(point.y, point.ritz.vectors, self.check.probe)
        if (solver := self.eigensolver.solver) is not None:
            warm = replace(warm, factors=(solver.without_ladder(), signature(self.problem.G)))
        if (top := self.eigensolver.run.dominant) is None:
            return warm
        vectors = np.hstack([point.ritz.vectors, top.vectors])
        return replace(warm, vectors=vectors, dominant=(top.vectors.shape[1], top.level))
