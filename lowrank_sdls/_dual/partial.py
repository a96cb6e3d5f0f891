"""The dual from the negative eigenpairs alone.

Given negative Ritz pairs (Λ, Q) of W with residuals R, X is formed as

    X = W + (WQ)|Λ|⁻¹(WQ)ᵀ        rather than        W + Q|Λ|Qᵀ.

This is the Schur complement of QᵀWQ in W. By the additivity of inertia it is PSD, to rounding,
as soon as Q holds as many negative directions as W has, however rough they are. Roughness
costs only optimality, and the duality gap says exactly how much: ‖R‖² + ½‖R|Λ|⁻¹Rᵀ‖². What is
left to establish is the count, which `verify` does.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._linalg import chunks
from .._operators import Factored, Operator, add
from .._spectrum.certify import Evidence, certify
from .._spectrum.eigensolvers import GLANCE, Backend, Search, negative_part
from .._spectrum.krylov import probe
from .._spectrum.ritz import Ritz, deflated_solve
from .._types import EPS, TINY, Array
from .problem import MARGIN, Dual, Hessian, Point, Problem, Solution, quadratic_part

BYTES_PER_PAIR = 96
"""Peak bytes for each entry of the negative eigenvectors: basis, residuals and CG's vectors."""

_MOST_PAIRS = 2000


def capacity(problem: Problem) -> int:
    """How many negative eigenpairs the matrix-free routes can carry."""
    return int(min(problem.memory / (BYTES_PER_PAIR * problem.G.n), _MOST_PAIRS))


@dataclass(frozen=True, eq=False)
class PartialPoint(Point):
    problem: Problem
    ritz: Ritz
    root: Array  # X = W + root @ root.T
    exact: Array  # which pairs are in Schur form, so that X annihilates their vectors

    def solution(self) -> Solution:
        correction = add(self.problem.A.adjoint(-self.y), Factored.weighted(self.root))
        return Solution(correction, None, self.ritz.vectors, bool(self.exact.any()))

    def hessian(self) -> Hessian:
        """The derivative of each eigenvector, (W − λ)⁺ A*(h) q, is one deflated CG solve."""
        A, W = self.problem.A, self.problem.shifted(self.y)
        Q, depth = self.ritz.vectors[:, : self.ritz.count], -self.ritz.values[: self.ritz.count]

        def times(h: Array) -> Array:
            pushed = A.adjoint(h).matmat(Q)
            turned = deflated_solve(W, Q, pushed, depth, np.full(depth.size, 1e-10), 20 * A.n)
            return A.gram(h) - A.measure_outer(Q @ (Q.T @ pushed) + 2 * turned * depth, Q)

        return Hessian.of(times, np.ones(A.m))


def schur_point(problem: Problem, y: Array, ritz: Ritz, tau: float) -> PartialPoint:
    count = ritz.count
    depth, errors = -ritz.values[:count], ritz.errors[:count]
    Q, R = ritz.vectors[:, :count], ritz.residuals[:, :count]
    gram_y = problem.A.gram(y)
    smooth, noise = quadratic_part(problem, y, gram_y, float(depth @ depth))
    # Dividing by an eigenvalue within the tolerance could blow up the gap for no gain.
    affordable = 0.1 * np.sqrt(problem.allowance(smooth - problem.box.support(y)))
    exact = (depth > tau) | (errors**2 < affordable * depth)
    weights = exact / np.sqrt(depth)
    root = np.empty(Q.shape)
    for part in chunks(*Q.shape):
        root[part] = Q[part] * np.sqrt(depth) - R[part] * weights
    gap = errors**2 @ exact + np.sum((R.T @ R * weights * weights[:, None]) ** 2) / 2
    values = problem.initial - gram_y + problem.A.measure_outer(root)
    noise += 2 * errors @ errors
    return PartialPoint(y, values, smooth, noise, float(gap), problem, ritz, root, exact)


class Clearance(NamedTuple):
    """A probe found G ⪰ −tau. `signature` recognises that G in a later solve."""

    tau: float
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
        self._may_be_psd = problem.negatives is None and problem.A.is_low_rank

    def pushed_down(self, y: Array) -> int | None:
        """The most eigenvalues that the constraints can have turned negative."""
        return self.problem.A.adjoint(-y).negative_bound()

    def ceiling(self, y: Array) -> int | None:
        """The most negative eigenvalues that W(y) can have."""
        pushed = self.pushed_down(y)
        return None if pushed is None or self._negatives is None else pushed + self._negatives

    def tolerance(self, point: PartialPoint) -> float:
        """τ for this X, and tighter when what hides under τ could matter to a small objective."""
        correction = point.solution().correction
        tau = self.problem.psd_tolerance(self.problem.trace + float(correction.diagonal().sum()))
        if not point.objective:
            return tau
        return float(np.clip(np.sqrt(self.problem.allowance(point.objective)), tau / 30, tau))

    def settle(self, point: PartialPoint) -> Evidence | Array:
        """Evidence that X is PSD, or else directions along which it is not."""
        found, ceiling = int(point.exact.sum()), self.ceiling(point.y)
        if ceiling is not None and point.ritz.count > ceiling:  # the caller's word was wrong
            self._negatives = None
        elif found == ceiling:
            word = ", given assume_psd" if self.problem.assumed else ""
            return Evidence("proved", f"the count of negative eigenvalues is at its bound{word}")
        tau = self.tolerance(point)
        if self.rests_on_G(point) and self.magnification(point, tau) * self._clear(tau) < 1.8 * tau:
            return Evidence("probed", "Lanczos from a random start on G, and an inertia count")
        # X annihilates the exact vectors. Lifting them off zero changes no verdict, and spares
        # the check a cluster there.
        known = Factored.weighted(point.ritz.vectors, self._lifts(point))
        lifted = add(self.problem.G, point.solution().correction, known)
        return certify(lifted, tau, self.problem.rng, self.problem.memory)

    def _lifts(self, point: PartialPoint) -> Array:
        typical = abs(self.problem.trace) / self.problem.G.n or self.problem.norm
        return typical * np.pad(point.exact, (0, point.ritz.values.size - point.ritz.count))

    def rests_on_G(self, point: PartialPoint) -> bool:
        """Whether G ⪰ −τ would settle the count, and a probe is the way to show that.

        G is cheaper to probe than X, and the finding outlives this solve.
        """
        G = self.problem.G
        if not self._may_be_psd or G.storage in ("diagonal", "factored", "dense"):
            return False
        return bool(point.exact.all()) and point.ritz.count == self.pushed_down(point.y)

    def magnification(self, point: PartialPoint, tau: float) -> float:
        """κ such that G ⪰ −τ gives X ⪰ −κτ.

        The Schur complement in W + τ is PSD, and exceeds X + τ by τR|Λ(Λ + τ)|⁻¹Rᵀ.
        """
        depth, R = -point.ritz.values[: point.ritz.count], point.ritz.residuals
        if np.any(depth <= 1.3 * tau):
            return np.inf
        weights = 1 / np.sqrt(depth * (depth - 1.3 * tau))
        gram = (R.T @ R)[: depth.size, : depth.size] * weights * weights[:, None]
        return 1 + float(np.linalg.eigvalsh(gram).max(initial=0.0))

    def _clear(self, tau: float) -> float:
        """A level that no eigenvalue of G lies below, probing for one if need be."""
        G = self.problem.G
        if self.clearance is None or self.clearance.tau > 1.3 * tau:
            if not isinstance(verdict := certify(G, tau, self.problem.rng, 0), Evidence):
                self._may_be_psd = False
                return np.inf
            if verdict.level == "unverified":
                return np.inf
            self.clearance = Clearance(tau, signature(G))
        return self.clearance.tau

    def glance(self, point: PartialPoint, width: int) -> Array:
        """Clearly negative directions of X, from a short probe."""
        X = add(self.problem.G, point.solution().correction)
        return probe(X, self.search.tau, self.problem.rng, width, GLANCE).directions


class PartialDual(MatrixFreeDual):
    """One warm-started eigensolve for each y, only as accurate as the residual there needs."""

    _vectors: Array | None = None
    _accuracy = np.inf
    _sharp = False

    def remember(self, vectors: Array) -> None:
        self._vectors = vectors

    def sharpen(self) -> None:
        self._sharp = True

    def at(self, y: Array) -> PartialPoint:
        problem = self.problem
        W, ceiling = problem.shifted(y), self.ceiling(y)
        start = self._first_vectors() if self._vectors is None else self._vectors
        accuracy = min(self._accuracy, 1e-2 * abs(problem.trace) / W.n or problem.norm)
        for _ in range(12):
            ritz, _ = negative_part(self.backend, W, start, accuracy, self.search, bound=ceiling)
            point = schur_point(problem, y, ritz, self.search.tau)
            start, wanted = ritz.vectors, self._wanted_accuracy(point)
            reached = float(ritz.errors[: ritz.count].max(initial=0.0))
            if reached <= 2 * wanted or accuracy <= wanted:
                break
            accuracy = wanted
        self._vectors, self._accuracy = start, wanted
        return point

    def _first_vectors(self) -> Array:
        frames = [np.asarray(f @ np.eye(f.shape[1])) for f in self.problem.A.frames]
        return np.hstack([np.empty((self.problem.G.n, 0)), *frames])

    def _wanted_accuracy(self, point: PartialPoint) -> float:
        """A residual norm that disturbs the gradient by a small part of its length."""
        problem, box, count = self.problem, self.problem.box, max(point.ritz.count, 1)
        allowance = problem.allowance(point.bound(box))
        pressed = np.where(point.y > 0, box.upper_size, box.lower_size)[point.y != 0]
        shallowest = -point.ritz.values[: point.ritz.count][point.exact].max(initial=-np.inf)
        final = min(
            0.1 * MARGIN * problem.rtol * pressed.min(initial=np.inf),
            0.1 * allowance / max(np.abs(point.y).sum(), TINY),
            0.1 * np.sqrt(allowance / count),
            0.1 * np.sqrt(shallowest * np.sqrt(allowance / count)),
            0.1 * shallowest,
        )
        gradient = np.linalg.norm(box.ascent(point.y, point.values))
        rough = 0.0 if self._sharp else 0.03 * gradient / np.sqrt(count)
        return float(max(final, rough, 4 * EPS * problem.norm))

    def verify(self, point: Point) -> Evidence | None:
        assert isinstance(point, PartialPoint)
        verdict = self.settle(point)
        if isinstance(verdict, Evidence):
            return verdict
        self._vectors = np.hstack([point.ritz.vectors, verdict])
        return None
