"""The probe: ruling out negative eigenvalues through products alone.

It runs CG on (A + τI)x = b for Gaussian b. A direction of negative curvature shows an
eigenvalue below −τ. Without one, every Ritz value lies above −τ, so each residual polynomial
is at least 1 in size at any eigenvalue below it: the residual can never get smaller than b's
component along that eigenvector. That component is a standard normal number. Hence a residual
below δ rules the eigenvalue out except with probability δ, however many eigenvalues cluster
around zero and whether or not they are repeated. The least residual over the Krylov space,
(Σ_k ‖r_k‖⁻²)^(−1/2), obeys the same bound and gets there sooner. With k starts that all reach δ,
the probability is δᵏ, so where columns come cheap, several starts halve the number of steps.
"""

from collections.abc import Callable

import numpy as np

from .._operators.preconditioned import Preconditioned
from .._support.types import Array
from .evidence import Evidence, Verdict
from .krylov import conjugate_gradients

# An easy spectrum reaches the strict level in a few steps. A cluster at zero costs about
# √(‖A‖/τ) steps for each digit, so a long run settles for the lenient one.
_STRICT_MISS, _LENIENT_MISS, SHORT_RUN = 1e-9, 1e-3, 400


def longest_probe(n: int) -> int:
    return min(200_000, 1000 + 50 * n)


def miss_chance(steps: int) -> float:
    return _STRICT_MISS if steps < SHORT_RUN else _LENIENT_MISS


def probe(
    form: Preconditioned, starts: Array, chance: Callable[[int], float], steps: int
) -> Verdict:
    """From standard normal `starts`, until the chance of a miss is that allowed at its length."""
    count = starts.shape[1]
    verdict = probe_from(form, starts, lambda step: chance(step) ** (1 / count), steps)
    if not verdict.is_psd:
        return verdict
    how = f"Lanczos from a random start, whose chance of a miss is below {chance(verdict.steps):g}"
    return verdict._replace(evidence=Evidence("probed", how))


def probe_from(
    form: Preconditioned, starts: Array, goal: Callable[[int], float], steps: int
) -> Verdict:
    """It passes if no start has a component of `goal` on a negative eigenvector of the form."""
    solved = conjugate_gradients(form.system, starts, np.zeros(starts.shape[1]), goal, steps)
    if solved.indefinite.any():
        directions = form.outward(solved.columns[:, solved.indefinite]).astype(float)
        return Verdict.negative(directions, int(solved.steps[solved.indefinite].max()))
    verdict = Verdict(steps=int(solved.steps.max(initial=0)))
    passed = Evidence("proved", "an inertia count by conjugate gradients")
    return verdict._replace(evidence=passed) if solved.converged.all() else verdict
