"""The dense dual with a barrier.

Adding −μ log det X to the objective replaces max(λ, 0) by φ(λ) = (λ + r)/2, with r = √(λ² + 4μ).
Then X = φ(W) is positive definite, its multiplier is φ(−W) = μX⁻¹, and the duality gap is under nμ.
The divided differences of φ are (φ_i + φ_j) / (r_i + r_j).
"""

from dataclasses import dataclass

import numpy as np

from .._operators import Factored, add
from .._spectrum.contour import positive_side
from .._support.types import EPS, Array
from .hessian import RotatedConstraints
from .problem import Evaluation, Problem, SmoothedPoint, Solution
from .quadratic_model import Hessian

_FEW_BOUNDS, _PATIENCE = 100, 5  # a step then takes up to a second


@dataclass(frozen=True, eq=False)
class SmoothedDensePoint(SmoothedPoint):
    problem: Problem
    eigenvectors: Array
    seen: RotatedConstraints
    phi: Array  # the eigenvalues of X
    mu: float
    complete: bool  # if not, the barrier is on the multiplier within a subspace

    @classmethod
    def of(
        cls,
        problem: Problem,
        plain: Evaluation,
        spectrum: tuple[Array, Array],
        seen: RotatedConstraints,
        mu: float,
        complete: bool,
    ) -> "SmoothedDensePoint":
        """From the point without a barrier, at the same y."""
        (eigenvalues, vectors), phi = spectrum, positive_side(spectrum[0], mu)
        excess = positive_side(-np.abs(eigenvalues), mu)  # φ(λ) − max(λ, 0)
        gap = float(excess @ (excess / 2 + np.maximum(-eigenvalues, 0.0)))
        logarithms = np.log(phi)
        noise = plain.noise + 8 * EPS * mu * float(np.abs(logarithms).sum())
        values = plain.values + seen.measure(excess)
        found = plain.y, values, plain.smooth, noise, gap
        barrier = gap - mu * logarithms.sum()
        return cls(*found, problem, vectors, seen, phi, mu, complete, barrier=barrier)

    @property
    def _r(self) -> Array:
        return np.asarray(self.phi + self.mu / self.phi)

    def drift(self) -> Array:
        return self.seen.measure(1 / self._r)

    def hessian(self) -> Hessian:
        seen = self.seen
        omega = (self.phi + self.phi[:, None]) / (self._r + self._r[:, None])
        if not self.complete:
            gram, diagonal = self.problem.A.gram, np.maximum(1 - seen.diagonal(1 - omega), EPS)
            return Hessian.of(lambda h: gram(h) - seen.sandwich(h, 1 - omega), diagonal)
        # The path is for problems on which CG has been slow. With few bounds, a step is one solve.
        is_plain = np.count_nonzero(~self.problem.box.equality) <= _FEW_BOUNDS
        if seen.fits(omega.size // 2, _PATIENCE if is_plain else 1):
            return Hessian.explicit(seen.full_matrix(omega))
        hessian = Hessian.of(lambda h: seen.sandwich(h, omega), seen.diagonal(omega))
        return hessian._replace(overlap=self.problem.overlap)

    def solution(self) -> Solution:
        multiplier = Factored.weighted(self.eigenvectors, self.mu / self.phi)
        root = self.eigenvectors * np.sqrt(self.phi)
        correction = add(self.problem.A.adjoint(-self.y), multiplier)
        return Solution(correction, root @ root.T, bool(self.phi.min() ** 2 < self.mu))
