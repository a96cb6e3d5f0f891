"""The dual restricted to a growing subspace: one eigensolve for the whole problem.

The basis V always holds the constraint vectors and, for a factor model, the loadings. The dual
with its matrix multiplier confined to V is small and dense, and is solved without a product
with G. Its negative Ritz pairs then say how to enlarge V. Since the residuals are orthogonal
to the constraint vectors, X in Schur form meets low-rank constraints exactly at every step.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ..._core.dense_dual import DenseDual, DensePoint
from ..._core.problem import Point, Problem, Solution
from ..._core.warm_start import ProbeRecord
from ..._operators import Dense, Factored, add
from ..._spectrum.basis import Basis
from ..._spectrum.certify import Evidence, countable
from ..._spectrum.eigensolvers import (
    Backend,
    negative_part,
    restarted_lanczos,
)
from ..._spectrum.ritz import Ritz, davidson
from ..._support.linalg import column_dots
from ..._support.types import EPS, Array, Matrix
from .cluster_watch import ClusterWatch
from .corrections import DEEP, GROWING_SWEEPS, by_cg, residual_targets
from .count import MOST_BESIDE_A_PROBE, accurate_pairs, settle_count
from .discovery import Discovery
from .dual import MatrixFreeDual
from .lifts import Lifter, allows_lifts
from .schur import PartialPoint, schur_point

# Tuned for the fewest products on the sparse problems in benchmarks/. None affects a promise.
_MOST_FIXED = 500
MANY_CONSTRAINTS = 600  # from here on, each of Newton's steps takes a run of CG
_GUARDS = 2  # when there is no telling how many more eigenvalues may turn negative
_WARM_SWEEPS = 7  # where a warm start enters in the schedule of CG's limits
_GUARD_SWEEPS, _REFINING_SWEEPS = 4, 16  # after these, a long probe is cheaper than waiting


@dataclass(frozen=True, eq=False)
class SubspacePoint(PartialPoint):
    inner: DensePoint
    stable: Factored | None  # the correction without cancellation, when that is needed

    @property
    def has_cancelled(self) -> bool:
        return self.stable is not None

    def solution(self) -> Solution:
        plain = super().solution()
        return plain if self.stable is None else plain._replace(correction=self.stable)


def factors_join_basis(problem: Problem) -> bool:
    """Whether G's factors, if it has any, belong in the basis. Too many cost more than products,
    and are not needed for the count if G is known to be PSD."""
    return problem.negatives != 0 or (problem.G.rank() or 0) <= _MOST_FIXED


class SubspaceDual(MatrixFreeDual):
    def __init__(
        self, problem: Problem, backend: Backend, room: int, probe: ProbeRecord | None = None
    ) -> None:
        super().__init__(problem, backend, room, probe)
        joins = factors_join_basis(problem)
        self._split = countable(problem.G, self.search.tau) if joins else None
        self._discovery = Discovery(problem, self.search, self.inertia, may_factorise=joins)
        self._cluster, self._lifter = ClusterWatch(problem, self.search), Lifter(problem)
        self.basis, self._sweeps = self._first_basis(), 0
        self._has_solved = False  # whether any correction has come from a factorisation
        if problem.A.is_low_rank and (self._factors is not None or problem.negatives == 0):
            self._discovery.starts = 0  # an inertia count, or the guards, will find them all
        self._restricted: DenseDual | None = None
        self._excess = np.zeros(problem.A.m)  # what lifting a cluster adds to the values

    @property
    def _factors(self) -> tuple[Matrix, ...] | None:
        """G's, if an inertia count will settle how many of its eigenvalues are negative."""
        if (solver := self.inertia.solver) is not None:
            return solver.parts.rest.factors
        return None if self._split is None else self._split.factors

    def _first_basis(self) -> Basis:
        return Basis(self.problem.G, (*(self._factors or ()), *self.problem.A.frames))

    def remember(self, vectors: Array) -> None:
        self._grow(vectors)
        self._sweeps, self._discovery.starts = _WARM_SWEEPS, 0

    def _grow(self, directions: Array) -> bool:
        self._restricted = None
        return self.basis.extend(directions) > 0

    @property
    def restricted(self) -> DenseDual:
        if self._restricted is None:
            problem, basis = self.problem, self.basis
            A = problem.A.seen_in(basis.size, basis.coordinates)
            problem = replace(problem, box=problem.box.shifted(-self._excess))
            if problem.A.is_low_rank:  # then it is a problem of the same kind, only small
                self._restricted = DenseDual(problem.in_basis(Dense(basis.projected), A))
            else:
                self._restricted = DenseDual(problem, (basis.projected, A))
            self._restricted.final = False
            self._restricted.rough_steps = self.search.single and problem.A.m > MANY_CONSTRAINTS
        return self._restricted

    def at(self, y: Array) -> SubspacePoint:
        return self.lift(self.restricted.at(y))

    def lift(self, inner: Point) -> SubspacePoint:
        """The full-size X for a point of the restricted dual."""
        assert isinstance(inner, DensePoint)
        problem, y = self.problem, inner.y
        rounding = max(problem.rounding, 16 * EPS * np.abs(y).max(initial=0.0))
        count = int(np.count_nonzero(inner.eigenvalues < -rounding))
        self.search.admit(count)
        kept = slice(count + self._guards(inner, count))
        vectors = self.basis.lift(inner.eigenvectors[:, kept])
        ritz = Ritz.of(problem.shifted(y), inner.eigenvalues[kept], vectors, rounding)
        sizes = np.minimum(problem.box.lower_size, problem.box.upper_size)
        cancels = problem.A.is_low_rank and np.any(10 * rounding > problem.rtol * sizes)
        lifts, excess, edge = None, np.zeros(problem.A.m), self._cluster.edge
        if cancels:
            ritz = replace(ritz, residuals=ritz.residuals - self.basis.inside(ritz.residuals))
        elif edge is not None:
            lifts = self._lifter.in_cluster(inner, ritz, edge)
            excess = self._lifter.excess(ritz, lifts.heights)
        elif count and not problem.A.is_low_rank and allows_lifts(problem):
            lifts = self._lifter.unnoticed(inner, ritz)
        self._allow_for(excess)
        point = schur_point(problem, y, ritz, self.search.tau, lifts)
        values = inner.values + excess if problem.A.is_low_rank else point.values
        return SubspacePoint(
            *(y, values, inner.smooth, inner.noise, point.gap),
            *(problem, ritz, point.root, point.exact, inner),
            self._without_cancellation(inner, point) if cancels else None,
            lifts=lifts,
            is_singular=point.is_singular,
        )

    def _allow_for(self, excess: Array) -> None:
        """Have the restricted problem aim off by what the full X adds to the values."""
        if excess.any() or self._excess.any():
            self._excess, self._restricted = excess, None

    def _guards(self, inner: DensePoint, count: int) -> int:
        """As many as could still turn negative, or a few when there is no telling."""
        if self._cluster.edge is not None:
            inside = int(np.count_nonzero(inner.eigenvalues < self._cluster.edge))
            return max(inside - count, count // 4)
        if not self.problem.A.is_low_rank:
            return _GUARDS
        if self._factors is not None:
            return 0  # the inertia count supplies what is missing
        return max((self.inertia.made_negative(inner.y) or 0) - count, 0)

    def _without_cancellation(self, inner: DensePoint, point: PartialPoint) -> Factored:
        """X − G as V(X̃ − G̃)Vᵀ − QRᵀ − RQᵀ + R|Λ|⁻¹Rᵀ.

        A variance held to ε takes a multiplier near 1/√ε, and −A*y then all but cancels
        against the negative part. No term here is larger than G.
        """
        count = point.ritz.count
        coupling = -inner.eigenvectors[:, :count] * point.exact
        core = np.block(
            [
                [inner.positive_part() - self.basis.projected, coupling],
                [coupling.T, np.diag(point.exact / -point.ritz.values[:count])],
            ]
        )
        V = self.basis.lift(np.eye(self.basis.size))
        return Factored(np.hstack([V, point.ritz.residuals[:, :count]]), core)

    def expand(self, point: SubspacePoint) -> bool:
        """Enlarge the basis where the point needs it. False if nothing new was found."""
        discovery, ritz = self._discovery, point.ritz
        if self._add_counted_directions(point):
            return True
        is_slow = self._has_solved or not discovery.has_counted
        progress = self._sweeps * (3 if self._has_solved else 1)  # solves settle y sooner
        if is_slow and self._cluster.is_called_for(point, self.inertia, progress):
            if self._gather_cluster(point):
                return True
            if discovery.starts:
                discovery.probe_deeper()
        corrections = self._corrections(point)
        found = discovery.by_probing(point, is_first=not self._sweeps)
        self._sweeps += 1
        self.basis.restart(point.inner.eigenvectors[:, : ritz.values.size])
        has_grown = self._grow(np.hstack([corrections, found]) if found.size else corrections)
        return has_grown or point.lifts is not None  # then y has yet to catch up

    def _add_counted_directions(self, point: SubspacePoint) -> bool:
        """Take in all that X lacks, if a factorisation can now tell. False if that is nothing."""
        before, missing = self._factors, self._discovery.by_factorising(point, self.spent())
        if missing is not None:
            self.search = replace(self.search, recount=lambda: 0)
        if self._factors and before is None:  # they have to join the basis
            self.basis = self._first_basis()
            self._grow(np.hstack([point.ritz.vectors, *([] if missing is None else [missing])]))
            return True
        return missing is not None and missing.size > 0 and self._grow(missing)

    def _corrections(self, point: SubspacePoint) -> Array:
        ritz, W, search = point.ritz, self.problem.shifted(point.y), self.search
        edge, solver = self._cluster.edge, self.inertia.solver
        targets = residual_targets(
            point, search.tau, edge, for_probe_of_g=self._will_probe_g(point)
        )
        chosen = np.flatnonzero(ritz.errors > targets)
        if self._excess.any() and not chosen.size:
            self._lifter.note_lag()
        if self.backend is not restarted_lanczos and ritz.count > chosen.min(initial=ritz.count):
            wanted = max(0.1 * ritz.errors[: ritz.count].max(), targets[: ritz.count].min())
            guards = ritz.values.size - ritz.count
            return self.backend(W, ritz.vectors, guards, wanted, search).vectors
        if self._split is not None and (split := W.split()) is not None:
            diagonal = split.without_negatives(search.tau / 2).diagonal
            return davidson(diagonal, ritz, chosen, search.tau)
        if solver is None:
            return by_cg(point, chosen, targets, search, self._sweeps, edge)
        # A rough pair's eigenvalue lies deeper than its Ritz value. Too small a shift would drown
        # its correction in the directions that G all but annihilates.
        shifts = np.maximum(-ritz.values, ritz.errors / 3)[chosen]
        pays = solver.pays_for(shifts, search.norm) | (self._sweeps >= GROWING_SWEEPS)
        self._has_solved |= bool(pays.any())
        aside = cache(
            lambda: self.basis.with_fixed(point.inner.eigenvectors[:, : ritz.values.size])
        )
        solved = solver.solve(ritz.residuals[:, chosen[pays]], shifts[pays], aside)
        if pays.all():
            return solved
        return np.hstack([solved, by_cg(point, chosen[~pays], targets, search, self._sweeps, edge)])

    def _gather_cluster(self, point: SubspacePoint) -> bool:
        """Add the span of a cluster around zero to the basis, if there is one not yet in hand."""
        watch = self._cluster
        if not watch.may_look(self._sweeps) or point.has_cancelled:
            return False
        solver = self.inertia.solver
        cluster = watch.gather(point) if solver is None else watch.gather_guards(point, solver)
        if cluster is None:
            return False
        self.basis.restart(point.inner.eigenvectors[:, : point.ritz.values.size])
        self._grow(cluster)
        self.search = replace(self.search, recount=lambda: 0)  # the cluster has been measured
        self._sweeps, self._discovery.starts = max(self._sweeps, GROWING_SWEEPS - 2), 0
        self.inertia.may_be_psd = self._discovery.may_factorise = False
        return True

    def verify(self, point: Point) -> Evidence | None:
        assert isinstance(point, SubspacePoint)
        if self._worth_another_sweep(point) and self.expand(point):
            return None
        verdict = settle_count(point, self.inertia)
        if isinstance(verdict, Evidence):
            return verdict
        if point.lifts is not None and self._is_strained(point, verdict):
            self._lifter.note_strain()
            self._grow(verdict)
            return None
        if self._factors is None and not self._discovery.has_counted:
            if not self.inertia.may_be_psd and self._gather_cluster(point):
                self._grow(verdict)
                return None
            verdict = self._with_more_like(verdict, point)
        if self._grow(verdict):
            return None
        return Evidence("unverified", "X has a negative direction that rounding will not resolve")

    def _with_more_like(self, missed: Array, point: SubspacePoint) -> Array:
        """Where the short probes missed one direction, they will have missed more."""
        starts = missed.shape[1]
        if starts == 1:
            X, rough = add(self.problem.G, point.solution().correction), 1e-2 * self.problem.norm
            more = negative_part(self.backend, X, missed, rough, self.search).ritz
            missed = np.hstack([missed, more.vectors[:, : more.count]])
            starts = max(missed.shape[1], 2 * more.count - 2)
        self._discovery.probe_deeper(starts)
        return missed

    def _will_probe_g(self, point: SubspacePoint) -> bool:
        if not self.inertia.needs_probe:
            return False
        return (self.inertia.made_negative(point.y) or 0) - point.ritz.count <= MOST_BESIDE_A_PROBE

    def _is_strained(self, point: SubspacePoint, directions: Array) -> bool:
        """Whether X is negative along these because of the plain pairs' residuals alone."""
        Q, W = point.ritz.vectors, self.problem.shifted(point.y)
        rest = directions - Q @ (Q.T @ directions)
        return bool(np.all(column_dots(rest, W.matmat(rest)) > 0))

    def _worth_another_sweep(self, point: SubspacePoint) -> bool:
        """Whether more work on the pairs in hand may spare a long probe."""
        if self._factors is not None or self._cluster.edge is not None:
            return False
        tau, ritz = self.search.tau, point.ritz
        if self._discovery.starts and point.ritz.count != self.inertia.most_negatives(point.y):
            return True
        if self._will_probe_g(point) and self._sweeps < _REFINING_SWEEPS:
            rough = ~accurate_pairs(point, tau)[0]
            if np.any(rough & (ritz.values[: ritz.count] < -DEEP * tau)):
                return True
        restless = ritz.errors[ritz.count :] > ritz.values[ritz.count :] + tau
        return bool(restless.any()) and self._sweeps < _GUARD_SWEEPS
