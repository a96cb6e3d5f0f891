"""The dual restricted to a growing subspace: one eigensolve for the whole problem.

The basis V always holds the constraint vectors and, for a factor model, the loadings. The dual
with its matrix multiplier confined to V is small and dense, and is solved without a product
with G. Its negative Ritz pairs then say how to enlarge V. Since the residuals are orthogonal
to the constraint vectors, X in Schur form meets low-rank constraints exactly at every step.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._core.dense_dual import DenseDual, DensePoint
from ..._core.problem import Point, Problem, Solution
from ..._core.warm_start import ProbeRecord
from ..._operators import Dense, Factored, Operator, add
from ..._spectrum.basis import Basis
from ..._spectrum.certify import Evidence, by_factorising, countable, factorable
from ..._spectrum.eigensolvers import (
    SHORT_PROBE,
    Backend,
    negative_part,
    restarted_lanczos,
    short_probe,
)
from ..._spectrum.ldl import ShiftedSolver
from ..._spectrum.ritz import Ritz, davidson, jacobi_davidson, shared_corrections
from ..._support.linalg import column_dots
from ..._support.types import EPS, Array
from .cluster import ClusterWatch
from .count import MOST_BESIDE_A_PROBE, Candidate, accurate_pairs, by_factors_of_g, settle_count
from .dual import MatrixFreeDual
from .lifts import Lifter, allows_lifts
from .schur import PartialPoint, schur_point

# Tuned for the fewest products on the sparse problems in benchmarks/. None affects a promise.
_STARTS, _DENSE_STARTS = 4, 16  # of the first short probe; a dense product costs the same for both
_MOST_STARTS, _LONGER_PROBE = 128, 250
_MOST_FIXED = 500
_WORTH_SHARING = 32  # corrections; fewer fit in two strips anyway
MANY_CONSTRAINTS = 600  # from here on, each of Newton's steps takes a run of CG
_GUARDS = 2  # when there is no telling how many more eigenvalues may turn negative
_FIRST_CG_STEPS, _CG_GROWTH, _GROWING_SWEEPS = 6, 1.7, 12  # CG's limit, sweep by sweep
_WARM_SWEEPS = 7  # where in that schedule a warm start enters
_CG_REDUCTION = 0.1, 0.4  # the range of the factor by which one sweep cuts a residual
_FLOAT32_SWEEPS = 30  # a run longer than this may be held back by float32
_GUARD_SWEEPS, _REFINING_SWEEPS = 4, 16  # after these, a long probe is cheaper than waiting
_DEEP = 4  # in units of τ: pairs this far down are worth refining for the probe of G
_ACCURATE = 0.15  # a residual of this share of its depth passes `accurate_pairs`
_ENTRY_REDUCTION = 0.3  # of the residuals, for each unit of error under constraints on entries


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
        split = countable(problem.G, self.search.tau) if factors_join_basis(problem) else None
        self._factors = None if split is None else split.factors
        self._may_factorise = factors_join_basis(problem)
        self._has_ladder, self._is_looking, self._is_counted = False, True, False
        if problem.A.is_low_rank:
            self._factorise(0)
        self._cluster, self._lifter = ClusterWatch(problem, self.search), Lifter(problem)
        self.basis = Basis(problem.G, (*(self._factors or ()), *problem.A.frames))
        self._sweeps, self._probe_steps = 0, SHORT_PROBE
        self._count = 0  # of negative pairs that the constraints cannot explain, at the last sweep
        self._starts = _DENSE_STARTS if problem.G.is_dense else _STARTS  # of a probe
        if problem.A.is_low_rank and (self._factors is not None or problem.negatives == 0):
            self._starts = 0  # an inertia count, or the guards, will find them all
        self._restricted: DenseDual | None = None
        self._excess = np.zeros(problem.A.m)  # what shifting a cluster adds to the values

    def _factorise(self, spent: int) -> None:
        """Factorise G, if that costs no more than these products."""
        problem, inertia, tau = self.problem, self.inertia, self.search.tau
        found = self._may_factorise and factorable(problem.G, tau, problem.memory, spent)
        if not found:
            return
        inertia.solver, self._may_factorise = ShiftedSolver.of(*found, tau), False
        if inertia.solver is not None:
            self._factors, self._has_ladder = found[0].rest.factors, not found[1].panels

    def _missing(self, point: SubspacePoint) -> Array | None:
        """Every negative direction that X has left, if a factorisation has become worth it."""
        problem, inertia = self.problem, self.inertia
        candidate, spent = Candidate(problem, point), self.spent() * bool(self._count)
        if problem.A.is_low_rank:
            self._factorise(spent)
            verdict = by_factors_of_g(candidate, inertia)
        else:
            verdict = by_factorising(candidate.X, candidate.tau, problem.memory, spent)
        return np.empty((problem.G.n, 0)) if isinstance(verdict, Evidence) else verdict

    def remember(self, vectors: Array) -> None:
        self._grow(vectors)
        self._sweeps, self._starts = _WARM_SWEEPS, 0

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
        ritz, W = point.ritz, self.problem.shifted(point.y)
        if self._is_looking and (missing := self._missing(point)) is not None:
            self._starts, self._is_looking, self._is_counted = 0, False, True
            self.search = replace(self.search, recount=lambda: 0)
            if self._factors and self._sweeps:
                self.basis = Basis(self.problem.G, (*self._factors, *self.problem.A.frames))
                missing = np.hstack([ritz.vectors, missing])
            if self._grow(missing):
                return True
        is_due = self._cluster.is_called_for(point, self.inertia, self._sweeps)
        is_due &= self._has_ladder or not self._is_counted
        if is_due and self._gather_cluster(point):
            return True
        if is_due and self._starts:
            self._probe_steps = _LONGER_PROBE
        targets = self._targets(point)
        chosen = np.flatnonzero(ritz.errors > targets)
        if self._excess.any() and not chosen.size:
            self._lifter.note_lag()
        split = W.split() if self._factors is not None else None
        if self.backend is not restarted_lanczos and ritz.count > chosen.min(initial=ritz.count):
            wanted = max(0.1 * ritz.errors[: ritz.count].max(), targets[: ritz.count].min())
            guards = ritz.values.size - ritz.count
            corrections = self.backend(W, ritz.vectors, guards, wanted, self.search).vectors
        elif self._has_ladder and self.inertia.solver is not None:
            corrections = self.inertia.solver.solve(ritz.residuals[:, chosen], -ritz.values[chosen])
        elif split is not None:
            corrections = davidson(
                split.without_negatives(self.search.tau / 2).diagonal, ritz, chosen, self.search.tau
            )
        else:
            corrections = self._by_cg(W, ritz, chosen, targets)
        if self._starts:
            # Several starts may find the same direction, so go by what the last ones added.
            pushed = self.inertia.made_negative(point.y) if self.problem.A.is_low_rank else None
            unexplained = max(ritz.count - (pushed or 0), 0)
            wider = min(2 * (unexplained - self._count), _MOST_STARTS)
            width = (
                max(wider, min(self._starts, 16) * (self._probe_steps > SHORT_PROBE))
                if self._sweeps
                else self._starts
            )
            found = self._short_probe(point, width) if width > 0 else corrections[:, :0]
            corrections = np.hstack([corrections, found])
            self._starts, self._count = found.shape[1], unexplained
        self._sweeps += 1
        self.basis.restart(point.inner.eigenvectors[:, : ritz.values.size])
        return self._grow(corrections) or point.lifts is not None  # then y has yet to catch up

    def _by_cg(self, W: Operator, ritz: Ritz, chosen: Array, targets: Array) -> Array:
        effort = self._steps, self.search.single and self._sweeps < _FLOAT32_SWEEPS
        is_close = ritz.values[chosen] > -2 * (self._cluster.edge or -np.inf)
        close, shared = chosen[is_close], None
        if close.size > _WORTH_SHARING:
            shared = shared_corrections(W, ritz, close, targets[close], *effort)
            chosen = chosen if shared is None else chosen[~is_close]
        reduction = np.clip(0.5 * targets[chosen] / ritz.errors[chosen], *_CG_REDUCTION)
        own = jacobi_davidson(W, ritz, chosen, reduction, *effort)
        return own if shared is None else np.hstack([own, shared])

    def _gather_cluster(self, point: SubspacePoint) -> bool:
        """Add the span of a cluster around zero to the basis, if there is one not yet in hand."""
        watch = self._cluster
        if not watch.may_look(self._sweeps) or point.has_cancelled:
            return False
        if self.inertia.solver is not None:  # the factorisation has found them already
            watch.edge = self._lifter.least(point, point.ritz.count)
            return True
        if (cluster := watch.gather(point)) is None:
            return False
        self.basis.restart(point.inner.eigenvectors[:, : point.ritz.values.size])
        self._grow(cluster)
        self._sweeps, self._starts = max(self._sweeps, _GROWING_SWEEPS - 2), 0
        self.inertia.may_be_psd = self._is_looking = False
        return True

    def _short_probe(self, point: SubspacePoint, starts: int) -> Array:
        return short_probe(
            add(self.problem.G, point.solution().correction), starts, self.search, self._probe_steps
        )

    @property
    def _steps(self) -> int:
        """CG's limit. Early on y is still moving, and an accurate correction would be wasted."""
        return int(_FIRST_CG_STEPS * _CG_GROWTH ** min(self._sweeps, _GROWING_SWEEPS))

    def _targets(self, point: SubspacePoint) -> Array:
        """The residual norm at which each pair stops needing work."""
        problem, ritz = self.problem, point.ritz
        depth, lifts = -ritz.values[: ritz.count], point.lifts
        is_rough = np.ones(ritz.count, bool)
        if lifts is not None:
            depth = depth + lifts.heights[: ritz.count]
            is_rough = (ritz.errors >= lifts.bearable)[: ritz.count]
        share = problem.allowance(point.bound(problem.box)) / (2 * max(ritz.count, 1))
        targets = np.sqrt(np.minimum(share, depth * np.sqrt(share)))
        shallow = depth <= self.search.tau  # these may instead stay out of Schur form
        targets[shallow] = np.maximum(0.1 * targets, share / depth)[shallow]
        if self._will_probe_g(point):
            targets = np.minimum(targets, _ACCURATE * np.maximum(depth, _DEEP * self.search.tau))
        if not problem.A.is_low_rank:  # constraints on entries feel R to first order
            worst = ritz.errors[: ritz.count][is_rough].max(initial=0.0)
            error = max(problem.scaled_error(point), 1.0)
            targets = np.minimum(targets, _ENTRY_REDUCTION * worst / error)
        # A guard is at rest once its error bar no longer reaches below zero.
        targets = np.concatenate([targets, ritz.values[ritz.count :] + self.search.tau])
        if lifts is not None:
            targets = np.maximum(targets, 0.8 * lifts.bearable)
        if self._cluster.edge is not None:  # most of a cluster's guards are only to be deflated
            targets[ritz.values > self._cluster.edge / 4] = np.inf
        return np.asarray(np.maximum(targets, problem.rounding))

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
        is_probed = self._factors is None and not self._is_counted
        if is_probed and not self.inertia.may_be_psd and self._gather_cluster(point):
            self._grow(verdict)
            return None
        if verdict.shape[1] == 1 and is_probed:  # where there is one, look for more
            X = add(self.problem.G, point.solution().correction)
            rough = 1e-2 * self.problem.norm
            more = negative_part(self.backend, X, verdict, rough, self.search).ritz
            verdict = np.hstack([verdict, more.vectors[:, : more.count]])
            self._starts = max(self._starts, 2 * more.count - 2)
        if is_probed:  # the short probes were too short
            self._starts, self._probe_steps = max(self._starts, verdict.shape[1]), _LONGER_PROBE
        if self._grow(verdict):
            return None
        return Evidence("unverified", "X has a negative direction that rounding will not resolve")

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
        if self._starts and point.ritz.count != self.inertia.most_negatives(point.y):
            return True
        if self._will_probe_g(point) and self._sweeps < _REFINING_SWEEPS:
            rough = ~accurate_pairs(point, tau)[0]
            if np.any(rough & (ritz.values[: ritz.count] < -_DEEP * tau)):
                return True
        restless = ritz.errors[ritz.count :] > ritz.values[ritz.count :] + tau
        return bool(restless.any()) and self._sweeps < _GUARD_SWEEPS
