"""Settling the count: showing that X has no negative eigenvalue left, cheapest argument first.

Write A*y = BBᵀ − (a PSD matrix). If G ⪰ 0, W has at most as many negative eigenvalues as B has
columns, and X is PSD once that many are in hand. If d are missing, rotate B so that its last d
columns B₂ are orthogonal to the known vectors. Those are then still Ritz vectors of W + B₂B₂ᵀ,
for which the count is complete, so X ⪰ −B₂B₂ᵀ. Any eigenvector of X below −τ must therefore
have a component of √τ in B₂, and CG from B₂ either finds it or proves that there is none. This
takes a third of the steps of a random start, and leaves nothing to chance.

When nothing is known of G, a random probe is needed too. It runs on G + N for N = ½|A*y|, and
the argument above then applies to W = (G + N) − (A*y + N), whose second term has as many
positive eigenvalues as A*y. N moves the lowest eigenvalues of G away from zero, which shortens
the probe severalfold; and the finding holds for any y, so a warm start need not repeat it.
Only if G is indefinite is X itself probed.
"""

from typing import NamedTuple

import numpy as np

from .._linalg import symmetrized
from .._operators import Factored, Operator, add, compress
from .._spectrum.certify import BY_INERTIA, Evidence, certify, countable, negative_inertia
from .._spectrum.eigensolvers import Backend, Search, glance
from .._spectrum.krylov import longest_probe, probe_from
from .._types import EPS, TINY, Array
from .problem import Dual, Problem
from .schur import PartialPoint

BYTES_PER_PAIR = 96
"""Peak bytes for each entry of the negative eigenvectors: basis, residuals and CG's vectors."""

_MOST_PAIRS = 2000
_MOST_MISSING = 16  # with more, one random start is cheaper


def capacity(problem: Problem) -> int:
    """How many negative eigenpairs the matrix-free routes can carry."""
    return int(min(problem.memory / (BYTES_PER_PAIR * problem.G.n), _MOST_PAIRS))


class Clearance(NamedTuple):
    """A probe found G + lift @ lift.T ⪰ −tau. `signature` recognises that G in a later solve."""

    tau: float
    lift: Array
    signature: Array


def signature(G: Operator) -> Array:
    return G.matmat(np.cos(np.arange(G.n, dtype=float) ** 2)[:, None])[:, 0]


class MatrixFreeDual(Dual):
    """What the duals that work through products share: settling the count."""

    def __init__(
        self, problem: Problem, backend: Backend, room: int, clearance: Clearance | None = None
    ) -> None:
        self.problem, self.backend = problem, backend
        typical = abs(problem.trace) / problem.G.n
        single = 1e-15 < problem.norm < min(1e3 * typical, 1e15)
        tau = problem.psd_tolerance(abs(problem.trace) or problem.norm)
        self.search = Search(problem.norm, tau, room, single, problem.rng)
        self.clearance = clearance
        self._negatives = problem.negatives
        by_probe = problem.G.storage not in ("diagonal", "factored", "dense")
        self._by_parts = by_probe and problem.A.is_low_rank and not problem.negatives

    def pushed_down(self, y: Array) -> int | None:
        """The most eigenvalues that the constraints can have turned negative."""
        return self.problem.A.adjoint(-y).negative_bound()

    def ceiling(self, y: Array) -> int | None:
        """The most negative eigenvalues that W(y) can have."""
        pushed = self.pushed_down(y)
        return None if pushed is None or self._negatives is None else pushed + self._negatives

    def tolerances(self, point: PartialPoint) -> tuple[float, float]:
        """τ for this X; and a smaller level worth noticing, when the objective is so small that
        a few eigenvalues above −τ would matter to it."""
        problem, correction = self.problem, point.solution().correction
        tau = problem.psd_tolerance(problem.trace + float(correction.diagonal().sum()))
        if point.ritz.count > _MOST_MISSING:
            return tau, tau
        notice = max(np.sqrt(problem.allowance(point.objective)), 100 * problem.rounding)
        return tau, min(float(notice), tau)

    def settle(self, point: PartialPoint) -> Evidence | Array:
        """Evidence that X is PSD, or else directions along which it is not."""
        tau, notice = self.tolerances(point)
        if self._lost_to_rounding(point, tau):
            return Evidence("unverified", "in factored form, rounding exceeds the tolerance")
        found, ceiling = int(point.exact.sum()), self.ceiling(point.y)
        if ceiling is not None and point.ritz.count > ceiling:  # the caller's word was wrong
            self._negatives = None
        elif found == ceiling:
            return Evidence("proved", f"the count of negative eigenvalues{self._word}")
        if self._by_parts and (verdict := self._settle_by_parts(point, tau, notice)) is not None:
            return verdict
        if self._count_agrees(point, notice):
            return BY_INERTIA
        # X annihilates the exact vectors. Lifting them off zero changes no verdict, and spares
        # the check a cluster there.
        known = Factored.weighted(point.ritz.vectors, self._lifts(point))
        lifted = add(self.problem.G, point.solution().correction, known)
        return certify(lifted, tau, self.problem.rng, self.problem.memory, notice)

    def _lost_to_rounding(self, point: PartialPoint, tau: float) -> bool:
        """Every argument here has X annihilate the known vectors, which holds only to rounding.

        A tiny floor beside huge multipliers can ask for more than that, so then it is measured.
        """
        if tau > 1e4 * EPS * (self.problem.norm + np.abs(point.y).max(initial=0.0)):
            return False
        Q = point.ritz.vectors[:, : point.ritz.count][:, point.exact]
        form = Q.T @ add(self.problem.G, point.solution().correction).matmat(Q)
        return bool(np.linalg.eigvalsh(symmetrized(form)).min(initial=0.0) < -1.5 * tau)

    def _count_agrees(self, point: PartialPoint, tau: float) -> bool:
        """For diagonal plus low rank, count in W, which has fewer factors than X."""
        split = countable(self.problem.shifted(point.y), tau)
        found = None if split is None else negative_inertia(split, tau)
        return found is not None and found.shape[1] == sharp_pairs(point, tau)[0].sum()

    def _lifts(self, point: PartialPoint) -> Array:
        typical = abs(self.problem.trace) / self.problem.G.n or self.problem.norm
        guards = point.ritz.values.size - point.ritz.count
        return np.pad(typical * point.exact, (0, guards))

    @property
    def _word(self) -> str:
        return ", given assume_psd" if self.problem.assumed else ""

    @property
    def rests_on_probe(self) -> bool:
        """Whether the count will be settled from G ⪰ −τ, which needs sharper pairs than G ⪰ 0."""
        return self._by_parts and self._negatives is None

    def _settle_by_parts(
        self, point: PartialPoint, tau: float, notice: float
    ) -> Evidence | Array | None:
        """The module's argument, or None where it does not apply."""
        problem, ritz = self.problem, point.ritz
        pushed = [Factored(part.frame, part.core(point.y)) for part in problem.A.parts]
        trusted, level = point.exact, 0.0
        if self.rests_on_probe:
            trusted, magnification = sharp_pairs(point, tau)
            clearance = self._clear(pushed, int(trusted.sum()), tau, notice)
            if clearance is None:
                return None
            level = magnification * clearance.tau
            pushed.append(Factored.weighted(clearance.lift))
        B = _positive_factor(problem.G.n, pushed)
        missing = B.shape[1] - int(trusted.sum())
        if not 0 <= missing <= _MOST_MISSING:
            return None
        known = ritz.vectors[:, : ritz.count][:, trusted]
        starts = B @ np.linalg.svd(B.T @ known)[0][:, known.shape[1] :]
        X = add(problem.G, point.solution().correction)
        shift = 1.95 * tau  # τ is half of what is promised
        goal = np.sqrt((shift - level) / max(missing, 1))
        found = probe_from(X, shift, starts, lambda _: goal, longest_probe(X.n))
        if found.directions.size:
            return found.directions
        if not found.clear:
            return None
        if self.rests_on_probe:
            return Evidence("probed", "Lanczos on G from a random start, and an inertia count")
        return Evidence("proved", f"an inertia count by conjugate gradients{self._word}")

    def _clear(
        self, pushed: list[Factored], found: int, tau: float, notice: float
    ) -> Clearance | None:
        """A clearance that leaves few pairs missing: the one in hand, or else a new probe's."""
        G, old = self.problem.G, self.clearance
        vectors, weights = compress(G.n, pushed)
        count = int(np.count_nonzero(weights > 0))
        if not 0 <= count - found <= _MOST_MISSING:
            return None
        if old is not None and old.tau <= 1.3 * tau:
            with_old = _positive_factor(G.n, [*pushed, Factored.weighted(old.lift)])
            if with_old.shape[1] <= count + 3:
                return old
        lift = vectors * np.sqrt(np.abs(weights) / 2)
        verdict = certify(add(G, Factored.weighted(lift)), tau, self.problem.rng, 0, notice)
        self._by_parts = isinstance(verdict, Evidence) and verdict.level != "unverified"
        self.clearance = Clearance(tau, lift, signature(G)) if self._by_parts else None
        return self.clearance

    def glance(self, point: PartialPoint, width: int) -> Array:
        """Clearly negative directions of X, from a short probe."""
        X = add(self.problem.G, point.solution().correction)
        return glance(X, width, self.search)


def _positive_factor(n: int, terms: list[Factored]) -> Array:
    """B with BBᵀ the positive part of a sum."""
    vectors, weights = compress(n, terms)
    return np.asarray(vectors[:, weights > 0] * np.sqrt(weights[weights > 0]))


def sharp_pairs(point: PartialPoint, tau: float) -> tuple[Array, float]:
    """The pairs that stay negative in W + τ′ for τ′ ≤ 1.3τ, and κ such that X ⪰ −κτ′ − B₂B₂ᵀ.

    Their Schur complement in W + τ′ exceeds the one in W by τ′R|Λ(Λ + τ′)|⁻¹Rᵀ.
    """
    count = point.ritz.count
    depth, errors = -point.ritz.values[:count], point.ritz.errors[:count]
    margin = depth * (depth - 1.3 * tau)
    excess = np.where(point.exact & (margin > 0), errors**2 / np.maximum(margin, TINY), np.inf)
    order = np.argsort(excess)
    trusted = np.empty(count, bool)
    trusted[order] = np.cumsum(excess[order]) <= 0.35
    return trusted, 1 + float(excess[trusted].sum())
