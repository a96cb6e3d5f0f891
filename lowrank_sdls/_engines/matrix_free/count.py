"""Settling the count: finding the negative directions that the basis lacks, or ruling them out.

X is in Schur form, so it is PSD exactly when the Ritz pairs in hand account for every negative
eigenvalue of W. `check_psd` decides that. The work here is to hand it the easiest matrix that will
do, and to spare it where the count has a known bound.
"""

import numpy as np

from ..._dual.problem import Problem
from ..._dual.warm_start import ProbeRecord, WarmStart, signature
from ..._operators import Factored, add, compress
from ..._operators.preconditioned import preconditioned
from ..._spectrum.check import Budget, check_psd
from ..._spectrum.evidence import Evidence, Verdict
from ..._spectrum.inertia import factorable
from ..._spectrum.probe import longest_probe, probe_from
from ..._support.limits import FORMABLE
from ..._support.types import Array
from .eigensolver import Eigensolver
from .schur import ROUGH, PartialPoint

# Tuned on `python -m benchmarks spectra everyday`. None affects a promise.
_STARTS, _MOST_STARTS, _LOOK_STEPS = 4, 128, (26, 250)  # of a short look
_MOST_MISSING = 16  # with more, one random start is cheaper than CG from each
_MOST_BESIDE_A_PROBE = 2  # the same if G has to be probed too, as one probe of X could do it all

_STALE_TAU = 1.3  # what was found at a τ this much larger than today's still serves
_MOST_EXCESS = 0.35  # keeps κ·1.3τ, in `accurate_pairs`, below the shift of 1.95τ


class CountCheck:
    def __init__(self, problem: Problem, eigensolver: Eigensolver, warm: WarmStart) -> None:
        self._problem, self._eigensolver = problem, eigensolver
        self._negatives = problem.negatives  # the most that G can have, if that is known
        self.probe, self.may_be_psd = warm.probe_of(problem.G), not problem.negatives  # of G
        self.has_counted = False  # whether a factorisation has given all the directions once
        self._missed = 0  # directions that the last full check found by probing
        is_covered = problem.A.is_low_rank and (
            (eigensolver.run.is_active and not problem.G.is_sparse) or problem.negatives == 0
        )
        self._seen = 0 if is_covered else -_STARTS // 2  # unexplained pairs, a sweep ago
        self._seen = self._seen if warm.vectors is None else warm.vectors.shape[1]

    def starts(self, point: PartialPoint) -> int:
        """Of the next look: twice the pairs that the last sweep found. A Lanczos run needs none."""
        is_needless = self.has_counted or self._eigensolver.run.is_active
        return 0 if is_needless else max(2 * (point.unexplained - self._seen), 0)

    def briefly(self, point: PartialPoint, spent: int) -> Verdict:
        """Look for missed directions. Short probes find a few in each sweep, the deepest first.

        A factorisation finds them all at once, and takes over when it costs no more than the
        products `spent` on a G that seems to have negative eigenvalues of its own.
        """
        problem, starts, spent = self._problem, self.starts(point), spent * (self._seen > 0)
        self._seen = point.unexplained
        if not self.has_counted and factorable(problem.G, point.tau, problem.memory, spent):
            self._eigensolver.factorise(spent)
            self.has_counted = True
            return self._of_x(point, spent, _LOOK_STEPS[0])
        return self._look(point, starts) if starts else Verdict()

    def fully(self, point: PartialPoint, spent: int) -> Verdict:
        """A repeated eigenvalue shows one copy to each start. So once a probe has found what was
        missed, looks with ever more starts go first, until one of them finds nothing."""
        verdict = self._look(point, 2 * self._missed) if self._missed else Verdict()
        if not verdict.is_negative:
            verdict = self._by_the_bound(point) or self._of_x(point, spent * self.has_counted)
        is_own = verdict.steps and point.unexplained and point.lifts is None
        self._missed = verdict.directions.shape[1] if is_own else 0
        return verdict._replace(evidence=verdict.evidence._replace(slack=2 * point.tau))

    def _look(self, point: PartialPoint, starts: int) -> Verdict:
        problem, eigensolver = self._problem, self._eigensolver
        X = eigensolver.run.flat(point.solution().correction)
        # Float32 sees nothing above −10⁻⁵‖G‖₂. That will not do beside a spike, or after a miss.
        single = eigensolver.single and not (
            X.is_external or eigensolver.run.dominant or self._missed
        )
        tau, steps = max(point.tau, 1e-5 * problem.norm * single), eigensolver.cg_steps
        budget = Budget(0, int(np.clip(steps, *_LOOK_STEPS)), min(starts, _MOST_STARTS), single)
        return check_psd(X, tau, problem.rng, budget)

    def _of_x(self, point: PartialPoint, spent: int, steps: int | None = None) -> Verdict:
        problem, solver, notice = self._problem, self._eigensolver.solver, self._notice(point)
        factors = solver.first if solver and solver.tau <= _STALE_TAU * notice else None
        budget = Budget(problem.memory, steps, spent=spent, factors=factors)
        X = self._eigensolver.run.flat(point.deflation(notice))
        return check_psd(X, point.tau, problem.rng, budget, notice)

    def _notice(self, point: PartialPoint) -> float:
        """τ; or less, if the objective is so small that eigenvalues above −τ would matter to it."""
        if point.ritz.count > _MOST_MISSING:
            return point.tau
        matters = np.sqrt(self._problem.allowance(point.objective))
        return min(float(max(matters, 100 * self._problem.rounding)), point.tau)

    @property
    def _suits_cg(self) -> bool:
        """Whether CG from the missing directions can work, and no factorisation would be better."""
        G = self._problem.G
        has_proof = self._eigensolver.solver or G.is_factorable or (G.is_sparse and G.n <= FORMABLE)
        return self.may_be_psd and self._problem.A.is_low_rank and not has_proof

    def residuals_needed(self, point: PartialPoint) -> Array:
        """If the constraints explain the count, it can rest on G ⪰ −τ, given pairs this good."""
        count = point.ritz.count
        spare, depth = (point.pushed or 0) - count, -point.ritz.values[:count]
        if self._suits_cg and self._negatives is None and 0 <= spare <= _MOST_BESIDE_A_PROBE:
            return ROUGH * np.maximum(depth, 4 * point.tau)
        return np.full(count, np.inf)

    def _by_the_bound(self, point: PartialPoint) -> Verdict | None:
        """W has no more negative eigenvalues than G and −A*y together. Find what that leaves."""
        problem, G = self._problem, self._problem.G
        pushed = problem.A.adjoint(-point.y).negative_bound()
        if pushed is None or point.lifts is not None:
            return None
        given = ", given assume_psd" * problem.assumed
        if self._negatives is not None and point.ritz.count > pushed + self._negatives:
            self._negatives = None  # assume_psd was wrong
        if self._negatives is not None and point.exact.sum() == pushed + self._negatives:
            return Verdict(Evidence("proved", f"the count of negative eigenvalues{given}"))
        if not self._suits_cg:
            return None
        terms = [Factored(part.frame, part.core(point.y)) for part in problem.A.parts]
        vectors, weights = compress(G.n, terms)
        if self._negatives is None:
            return self._by_probing_g(point, vectors, weights)
        evidence = Evidence("proved", f"an inertia count by conjugate gradients{given}")
        return self._search(point, _positive_root(vectors, weights), point.exact, 0.0, evidence)

    def _by_probing_g(self, point: PartialPoint, vectors: Array, weights: Array) -> Verdict | None:
        """Check G + N for N = ½|A*y|, given the eigenpairs of A*y. That bounds the count too.

        For W = (G + N) − (A*y + N), and the second term has as many positive eigenvalues as A*y.
        The finding holds for any y, so neither a later round nor a warm start need repeat it.
        """
        problem, pushed = self._problem, int(np.count_nonzero(weights > 0))
        trusted, magnification = accurate_pairs(point)
        if point.ritz.count > pushed or trusted.sum() < pushed - _MOST_BESIDE_A_PROBE:
            return None
        B = None
        if self.probe is not None and self.probe.tau <= _STALE_TAU * point.tau:
            terms = [Factored.weighted(vectors, weights), Factored.weighted(self.probe.shift)]
            B = _positive_root(*compress(len(vectors), terms))
        if self.probe is None or B is None or B.shape[1] > pushed + _MOST_BESIDE_A_PROBE + 1:
            shift = vectors * np.sqrt(np.abs(weights) / 2)
            raised = self._eigensolver.run.flat(Factored.weighted(shift))
            budget = Budget(problem.memory)
            verdict = check_psd(raised, point.tau, problem.rng, budget, self._notice(point))
            if not verdict.is_psd:
                self.may_be_psd = False
                return verdict if verdict.is_negative else None
            self.probe = ProbeRecord(point.tau, shift, signature(problem.G), verdict.evidence)
            B = _positive_root(vectors, weights + np.abs(weights) / 2)
        level, how, _ = self.probe.evidence
        evidence = Evidence(level, f"an inertia count, after checking G by {how}")
        return self._search(point, B, trusted, magnification * self.probe.tau, evidence)

    def _search(
        self, point: PartialPoint, B: Array, trusted: Array, level: float, evidence: Evidence
    ) -> Verdict | None:
        """For W ⪰ −level − BBᵀ, look for the negative eigenvalues that the `trusted` pairs leave.

        If d are missing, rotate B so that its last d columns B₂ are orthogonal to the known
        vectors. Those are then still Ritz vectors of W + B₂B₂ᵀ, for which the count is complete, so
        X ⪰ −level − B₂B₂ᵀ. Any eigenvector of X further down must have a large component in B₂, and
        CG from B₂ either finds it or proves that there is none. This takes a third of the steps of
        a random start, and leaves nothing to chance.
        """
        known = point.ritz.vectors[:, np.flatnonzero(trusted)]
        if not 0 <= (missing := B.shape[1] - known.shape[1]) <= _MOST_MISSING:
            return None
        if not missing:
            return Verdict(evidence)
        starts = B @ np.linalg.svd(B.T @ known)[0][:, known.shape[1] :]
        shift = 1.95 * point.tau  # τ is half of what is promised
        form = preconditioned(add(self._problem.G, point.solution().correction), shift, float)
        goal = np.sqrt((shift - level) / missing) / form.stretch
        verdict = probe_from(form, form.inward(starts), lambda _: goal, longest_probe(len(B)))
        if verdict.is_psd:
            return Verdict(evidence)
        return verdict if verdict.is_negative else None


def _positive_root(vectors: Array, weights: Array) -> Array:
    """B with BBᵀ the positive part of an eigendecomposition."""
    return np.asarray(vectors[:, weights > 0] * np.sqrt(weights[weights > 0]))


def accurate_pairs(point: PartialPoint) -> tuple[Array, float]:
    """The pairs that stay negative in W + τ′ for τ′ ≤ 1.3τ, and κ such that X ⪰ −κτ′ − B₂B₂ᵀ.

    Their Schur complement in W + τ′ exceeds the one in W by τ′R|Λ(Λ + τ′)|⁻¹Rᵀ.
    """
    count = point.ritz.count
    depth, errors = -point.ritz.values[:count], point.ritz.errors[:count]
    margin = depth * (depth - _STALE_TAU * point.tau)
    is_deep = point.exact & (margin > errors**2)  # no other could be trusted
    excess = np.divide(errors**2, margin, out=np.full(count, np.inf), where=is_deep)
    order = np.argsort(excess)
    trusted = np.empty(count, bool)
    trusted[order] = np.cumsum(excess[order]) <= _MOST_EXCESS
    return trusted, 1 + float(excess[trusted].sum())
