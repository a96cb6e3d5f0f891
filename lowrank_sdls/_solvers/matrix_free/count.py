"""Settling the count: showing that X has no negative eigenvalue left.

X is in Schur form, so it is PSD exactly when the Ritz pairs in hand account for every negative
eigenvalue of W. `settle_count` tries the arguments for that in order, cheapest first. Each returns
evidence, or directions along which X is still negative, or None where it cannot tell.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ..._core.problem import Problem
from ..._core.warm_start import ProbeRecord, signature
from ..._operators import Factored, Operator, add, compress
from ..._operators.parts import SparseParts
from ..._operators.preconditioned import preconditioned
from ..._spectrum.certify import (
    BY_EIGENVALUES,
    BY_INERTIA,
    Evidence,
    by_factors,
    certify,
    countable,
    negative_inertia,
)
from ..._spectrum.krylov import longest_probe, probe_preconditioned
from ..._spectrum.ldl import ShiftedSolver, divided
from ..._support.limits import FORMABLE, MOST_FACTORS
from ..._support.linalg import Columns
from ..._support.types import EPS, TINY, Array
from .schur import PartialPoint

Verdict: TypeAlias = Evidence | Array

_MOST_MISSING = 16  # with more, one random start is cheaper than CG from each
MOST_BESIDE_A_PROBE = 2  # the same if G has to be probed too, as one probe of X could do it all
_FINE = 1e-9  # of ‖G‖₂: a probe takes 30,000 steps to get there
_STALE_TAU = 1.3  # a probe of G still serves if its τ is this much larger than today's
_STALE_RANK = 3  # and if its shift adds no more missing directions than this
_MOST_EXCESS = 0.35  # keeps κ·1.3τ, in `accurate_pairs`, below the shift of 1.95τ


@dataclass
class KnownInertia:
    """What is known of G's own negative eigenvalues. The arguments revise it as they learn."""

    problem: Problem
    negatives: int | None  # the most that there can be
    may_be_psd: bool
    probe: ProbeRecord | None
    solver: ShiftedSolver | None = None  # with the factors of G + τ

    @classmethod
    def of(cls, problem: Problem, probe: ProbeRecord | None) -> "KnownInertia":
        return cls(problem, problem.negatives, not problem.negatives, probe)

    def made_negative(self, y: Array) -> int | None:
        """The most eigenvalues that the constraints can have turned negative."""
        return self.problem.A.adjoint(-y).negative_bound()

    def most_negatives(self, y: Array) -> int | None:
        """The most negative eigenvalues that W(y) can have."""
        pushed = self.made_negative(y)
        return None if pushed is None or self.negatives is None else pushed + self.negatives

    @property
    def suits_cg(self) -> bool:
        """Whether CG from the missing directions can work, and no factorisation would be better."""
        is_open = self.may_be_psd and self.problem.A.is_low_rank
        return is_open and not (self.solver or self.problem.G.is_factorable)

    @property
    def needs_probe(self) -> bool:
        """Whether the count will rest on G ⪰ −τ, which needs better pairs than G ⪰ 0 does."""
        return self.suits_cg and self.negatives is None

    def proved(self, how: str) -> Evidence:
        return Evidence("proved", f"{how}, given assume_psd" if self.problem.assumed else how)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A point whose X is to be shown PSD."""

    problem: Problem
    point: PartialPoint

    @cached_property
    def correction(self) -> Operator:
        return self.point.solution().correction

    @cached_property
    def X(self) -> Operator:
        return add(self.problem.G, self.correction)

    @cached_property
    def tau(self) -> float:
        problem = self.problem
        return problem.psd_tolerance(problem.trace + float(self.correction.diagonal().sum()))

    @cached_property
    def notice(self) -> float:
        """τ; or less, if the objective is so small that eigenvalues above −τ would matter to it."""
        if self.point.ritz.count > _MOST_MISSING:
            return self.tau
        matters = np.sqrt(self.problem.allowance(self.point.objective))
        return min(float(max(matters, 100 * self.problem.rounding)), self.tau)

    @cached_property
    def adjoint_pairs(self) -> tuple[Array, Array]:
        """The eigenvectors and eigenvalues of A*y, for constraints of low rank."""
        parts = self.problem.A.parts
        return compress(self.X.n, [Factored(part.frame, part.core(self.point.y)) for part in parts])

    @cached_property
    def deflated(self) -> Operator:
        """A matrix that is above −τ only if X is, and has no cluster where X's pairs are."""
        problem, point, ritz = self.problem, self.point, self.point.ritz
        height = abs(problem.trace) / problem.G.n or problem.norm
        needed = 4 * ritz.errors**2 @ point.known / self.notice
        if point.lifts is None and (point.has_cancelled or needed > problem.norm):
            return add(self.X, Factored.weighted(ritz.vectors[:, point.known], height))
        return point.deflated(min(max(height, needed), problem.norm))

    def vectors(self, chosen: Array) -> Array:
        """Some of the negative Ritz vectors."""
        return self.point.ritz.vectors.take(np.arange(self.point.ritz.count)[chosen], axis=1)


def settle_count(point: PartialPoint, inertia: KnownInertia) -> Verdict:
    candidate = Candidate(inertia.problem, point)
    arguments = _ARGUMENTS if point.lifts is None else _ARGUMENTS[-2:]
    verdicts = (argument(candidate, inertia) for argument in arguments)
    verdict = next(verdict for verdict in verdicts if verdict is not None)
    return verdict._replace(slack=2 * candidate.tau) if isinstance(verdict, Evidence) else verdict


def _lost_to_rounding(candidate: Candidate, inertia: KnownInertia) -> Verdict | None:
    """Every argument below has X annihilate the known vectors, which holds only to rounding.

    A tiny floor beside huge multipliers can ask for more than that, so then it is measured.
    """
    point, tau = candidate.point, candidate.tau
    if tau > 1e4 * EPS * (inertia.problem.norm + np.abs(point.y).max(initial=0.0)):
        return None
    Q = Columns(candidate.X.n, (candidate.vectors(point.exact),))
    if np.linalg.eigvalsh(candidate.X.project(Q)).min(initial=0.0) < -1.5 * tau:
        return Evidence("unverified", "in factored form, rounding exceeds the tolerance")
    return None


def _by_the_upper_bound(candidate: Candidate, inertia: KnownInertia) -> Verdict | None:
    """W has no more negative eigenvalues than G and −A*y together, and that many are in hand."""
    point = candidate.point
    most = inertia.most_negatives(point.y)
    if most is not None and point.ritz.count > most:
        inertia.negatives = None  # assume_psd was wrong
    elif point.exact.sum() == most:
        return inertia.proved("the count of negative eigenvalues")
    return None


def _by_eigenvalues(candidate: Candidate, inertia: KnownInertia) -> Verdict | None:
    """A probe may not resolve a level far below the usual τ, which a tiny objective or a tiny
    variable calls for. For a small X, forming it is cheaper than trying."""
    X, problem = candidate.X, inertia.problem
    small = X.n <= FORMABLE and 32 * X.n**2 <= problem.memory
    fine = candidate.notice < candidate.tau or candidate.tau < _FINE * problem.norm
    if not (fine and small) or X.split() is not None:
        return None
    values, vectors = np.linalg.eigh(X.assembled())
    negative = values < -candidate.notice
    return np.asarray(vectors[:, negative]) if negative.any() else BY_EIGENVALUES


def _by_missing_directions(candidate: Candidate, inertia: KnownInertia) -> Verdict | None:
    """If G ⪰ 0, a few short runs of CG account for the pairs that the ceiling leaves room for."""
    if not inertia.suits_cg or inertia.negatives is None:
        return None
    proof = inertia.proved("an inertia count by conjugate gradients")
    return _search_missing(
        candidate, _positive_factor(*candidate.adjoint_pairs), candidate.point.exact, 0.0, proof
    )


def _by_probing_g(candidate: Candidate, inertia: KnownInertia) -> Verdict | None:
    """If nothing is known of G, probe G + N for N = ½|A*y|, and then search as above.

    The search applies to W = (G + N) − (A*y + N), whose second term has as many positive
    eigenvalues as A*y. N moves the lowest eigenvalues of G away from zero, which shortens the
    probe severalfold; and the finding holds for any y, so a warm start need not repeat it.
    """
    if not inertia.needs_probe:
        return None
    trusted, magnification = accurate_pairs(candidate.point, candidate.tau)
    vectors, weights = candidate.adjoint_pairs
    count = int(np.count_nonzero(weights > 0))
    if not 0 <= count - trusted.sum() <= MOST_BESIDE_A_PROBE:
        return None
    B = None
    if inertia.probe is not None and inertia.probe.tau <= _STALE_TAU * candidate.tau:
        terms = [Factored.weighted(vectors, weights), Factored.weighted(inertia.probe.shift)]
        B = _positive_factor(*compress(len(vectors), terms))
    if B is None or B.shape[1] > count + _STALE_RANK:
        inertia.probe = _probe_g(candidate, vectors * np.sqrt(np.abs(weights) / 2))
        B = _positive_factor(vectors, weights + np.abs(weights) / 2)
    if inertia.probe is None:
        inertia.may_be_psd = False
        return None
    evidence = Evidence("probed", "Lanczos on G from a random start, and an inertia count")
    return _search_missing(candidate, B, trusted, magnification * inertia.probe.tau, evidence)


def _by_inertia(candidate: Candidate, inertia: KnownInertia) -> Verdict | None:
    """For diagonal plus low rank, count exactly: in W, which has fewer factors than X.

    Below a level, only accurate pairs can be held against the count. Below zero all can, so that
    is tried as well if the diagonal is positive.
    """
    point, level = candidate.point, candidate.notice
    if (split := countable(inertia.problem.shifted(point.y), level)) is None:
        return None
    accurate, exact = accurate_pairs(point, level)[0].sum(), point.exact.sum()
    counts = [(0.0, exact)] if accurate < exact and split.diagonal.min() > level else []
    for shift, in_hand in (*counts, (level, accurate)):
        found = negative_inertia(split, shift)
        if found is not None and found.shape[1] == in_hand:
            return BY_INERTIA
    return None


def by_factors_of_g(candidate: Candidate, inertia: KnownInertia) -> Verdict | None:
    """Under low-rank constraints X has G's sparse part, so one factorisation serves every y."""
    solver = inertia.solver
    if solver is None or solver.tau > _STALE_TAU * candidate.notice:
        return None
    if (parts := SparseParts.of(candidate.deflated)) is None:
        return None
    return by_factors(solver.first, divided(parts, solver.first), MOST_FACTORS)


def _by_checking_x(candidate: Candidate, inertia: KnownInertia) -> Verdict:
    """The last resort, which always has an answer: factorise or probe X itself."""
    problem, solver = candidate.problem, inertia.solver
    was_tried = solver and solver.ordering.panels and solver.tau <= _STALE_TAU * candidate.notice
    memory = 0.0 if was_tried else problem.memory
    return certify(candidate.deflated, candidate.tau, problem.rng, memory, candidate.notice)


_ARGUMENTS: tuple[Callable[[Candidate, KnownInertia], Verdict | None], ...] = (
    _lost_to_rounding,
    _by_the_upper_bound,
    _by_eigenvalues,
    _by_missing_directions,
    _by_probing_g,
    _by_inertia,
    by_factors_of_g,
    _by_checking_x,
)


def _search_missing(
    candidate: Candidate, B: Array, trusted: Array, level: float, evidence: Evidence
) -> Verdict | None:
    """For W ⪰ −level − BBᵀ, look for the negative eigenvalues that the `trusted` pairs leave.

    If d are missing, rotate B so that its last d columns B₂ are orthogonal to the known vectors.
    Those are then still Ritz vectors of W + B₂B₂ᵀ, for which the count is complete, so
    X ⪰ −level − B₂B₂ᵀ. Any eigenvector of X further down must have a large component in B₂, and
    CG from B₂ either finds it or proves that there is none. This takes a third of the steps of a
    random start, and leaves nothing to chance.
    """
    known = candidate.vectors(trusted)
    missing = B.shape[1] - known.shape[1]
    if not 0 <= missing <= _MOST_MISSING:
        return None
    starts = B @ np.linalg.svd(B.T @ known)[0][:, known.shape[1] :]
    shift = 1.95 * candidate.tau  # τ is half of what is promised
    form = preconditioned(candidate.X, shift, float)
    goal = np.sqrt((shift - level) / max(missing, 1)) / form.stretch
    found = probe_preconditioned(form, form.inward(starts), lambda _: goal, longest_probe(len(B)))
    if found.directions.size:
        return found.directions
    return evidence if found.clear else None


def _probe_g(candidate: Candidate, shift: Array) -> ProbeRecord | None:
    G, rng, memory = candidate.problem.G, candidate.problem.rng, candidate.problem.memory
    lifted = add(G, Factored.weighted(shift))
    verdict = certify(lifted, candidate.tau, rng, memory * G.is_sparse, candidate.notice)
    passed = isinstance(verdict, Evidence) and verdict.level != "unverified"
    return ProbeRecord(candidate.tau, shift, signature(G)) if passed else None


def _positive_factor(vectors: Array, weights: Array) -> Array:
    """B with BBᵀ the positive part of an eigendecomposition."""
    return np.asarray(vectors[:, weights > 0] * np.sqrt(weights[weights > 0]))


def accurate_pairs(point: PartialPoint, tau: float) -> tuple[Array, float]:
    """The pairs that stay negative in W + τ′ for τ′ ≤ 1.3τ, and κ such that X ⪰ −κτ′ − B₂B₂ᵀ.

    Their Schur complement in W + τ′ exceeds the one in W by τ′R|Λ(Λ + τ′)|⁻¹Rᵀ.
    """
    count = point.ritz.count
    depth, errors = -point.ritz.values[:count], point.ritz.errors[:count]
    margin = depth * (depth - _STALE_TAU * tau)
    excess = np.where(point.exact & (margin > 0), errors**2 / np.maximum(margin, TINY), np.inf)
    order = np.argsort(excess)
    trusted = np.empty(count, bool)
    trusted[order] = np.cumsum(excess[order]) <= _MOST_EXCESS
    return trusted, 1 + float(excess[trusted].sum())
