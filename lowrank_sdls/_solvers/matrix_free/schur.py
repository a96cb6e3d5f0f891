"""X from rough negative eigenpairs.

Given negative Ritz pairs (Λ, Q) of W with residuals R, X is formed as

    X = W + (WQ)|Λ|⁻¹(WQ)ᵀ        rather than        W + Q|Λ|Qᵀ.

This is the Schur complement of QᵀWQ in W. By the additivity of inertia it is PSD, to rounding,
as soon as Q holds as many negative directions as W has, however rough they are. Roughness
costs only optimality, and the duality gap says exactly how much: ‖R‖² + ½‖R|Λ|⁻¹Rᵀ‖². What is
left to establish is the count, which is the job of count.py.

A pair close to zero makes that gap large unless it is very accurate. In a cluster, each is
instead shifted up by a little more than |λ|: X = W + (QE − R)E⁻¹(QE − R)ᵀ has the eigenvectors Q
with the eigenvalues Λ + E, and the extra gap is ½(‖E‖² − ‖Λ₋‖²).
"""

from dataclasses import dataclass, field

import numpy as np

from ..._core.problem import Point, Problem, Solution, quadratic_part
from ..._core.quadratic_model import Hessian
from ..._operators import Factored, add
from ..._spectrum.ritz import Ritz, deflated_solve
from ..._support.linalg import chunks
from ..._support.types import Array


@dataclass(frozen=True, eq=False)
class PartialPoint(Point):
    problem: Problem
    ritz: Ritz
    root: Array  # X = W + root @ root.T
    exact: Array  # which pairs are in Schur form, so that their vectors are X's eigenvectors
    annihilates: bool = field(default=True, kw_only=True)  # whether with the eigenvalue zero

    def solution(self) -> Solution:
        correction = add(self.problem.A.adjoint(-self.y), Factored.weighted(self.root))
        return Solution(correction, None, self.annihilates and bool(self.exact.any()))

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
    gap += errors * depth @ ~exact  # the others' λ²/2 is uncertain by this much
    values = problem.initial - gram_y + problem.A.measure_outer(root)
    noise += 2 * errors @ errors
    return PartialPoint(y, values, smooth, noise, float(gap), problem, ritz, root, exact)


def shifted_point(problem: Problem, y: Array, ritz: Ritz, least: float) -> PartialPoint:
    """With E² = Λ₋² + least². Guards take part if they are accurate, which shortens a probe."""
    depth = np.maximum(-ritz.values, 0.0) * (np.arange(ritz.values.size) < ritz.count)
    exact = (depth > 0) | (ritz.errors < 1.5 * least)
    shifts, R = np.hypot(depth, least)[exact], ritz.residuals[:, exact]
    R /= np.sqrt(shifts)
    root = ritz.vectors[:, exact] * np.sqrt(shifts) - R
    squares = ritz.errors**2 @ exact
    gap = squares + np.sum((R.T @ R) ** 2) / 2 + shifts.size * least**2 / 2
    gram_y = problem.A.gram(y)
    smooth, noise = quadratic_part(problem, y, gram_y, float(depth @ depth))
    values = problem.initial - gram_y + problem.A.measure_outer(root)
    found = y, values, smooth, noise + 2 * squares, float(gap)
    return PartialPoint(*found, problem, ritz, root, exact, annihilates=False)
