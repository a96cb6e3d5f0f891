"""X from rough negative eigenpairs.

Given negative Ritz pairs (Λ, Q) of W with residuals R, X is formed as

    X = W + (WQ)|Λ|⁻¹(WQ)ᵀ        rather than        W + Q|Λ|Qᵀ.

This is the Schur complement of QᵀWQ in W. By the additivity of inertia it is PSD, to rounding,
as soon as Q holds as many negative directions as W has, however rough they are. Roughness
costs only optimality, and the duality gap says exactly how much: ‖R‖² + ½‖R|Λ|⁻¹Rᵀ‖². What is
left to establish is the count, which is the job of count.py.

A pair close to zero makes that gap large unless it is very accurate, and constraints on entries
feel R to first order. Both are helped by *lifts*, which lifts.py chooses: X gets the small
eigenvalues ε in place of zeros, with E = ε − Λ in place of |Λ|. That adds ½(‖E‖² − ‖Λ₋‖²) to the
gap. A lifted pair can do without its residual, as the *plain* term qEqᵀ. X then couples q to the
rest by r, which it can bear while rrᵀ/ε is below its other eigenvalues.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._core.problem import Point, Problem, Solution, quadratic_part
from ..._core.quadratic_model import Hessian
from ..._operators import Factored, Operator, add
from ..._spectrum.ritz import Ritz, deflated_solve
from ..._support.linalg import chunks, cross
from ..._support.types import Array


class Lifts(NamedTuple):
    """For each pair, guards included: X's eigenvalue, and the residual that it can bear."""

    heights: Array
    bearable: Array


@dataclass(frozen=True, eq=False)
class PartialPoint(Point):
    problem: Problem
    ritz: Ritz
    root: Array  # X = W + root @ root.T
    exact: Array  # which negative pairs are in Schur form, so that they are X's eigenpairs
    lifts: Lifts | None = field(default=None, kw_only=True)
    is_singular: bool = field(default=False, kw_only=True)  # within the tolerance

    @property
    def has_cancelled(self) -> bool:
        """Whether W and the root dwarf their sum."""
        return False

    @property
    def known(self) -> Array:
        """`exact`, for every pair. A guard is never an eigenpair of X."""
        return np.pad(self.exact, (0, self.ritz.values.size - self.ritz.count))

    def solution(self) -> Solution:
        correction = add(self.problem.A.adjoint(-self.y), Factored.weighted(self.root))
        return Solution(correction, None, self.is_singular)

    def deflated(self, height: float) -> Operator:
        """X with its pairs moved up by `height`, less some of what else it holds.

        Off the pairs, this has no more than the Schur complement of the pairs in X. So X has no
        eigenvalue below any negative level that this has none below.
        """
        ritz, known, W = self.ritz, self.known, self.problem.shifted(self.y)
        if self.lifts is None:
            weights = (height * known - ritz.values)[: ritz.count]
            return add(W, Factored.weighted(ritz.vectors[:, : ritz.count], weights))
        heights, plain = self.lifts.heights, ritz.errors < self.lifts.bearable
        weights = np.maximum(heights - ritz.values, 0.0) + height * (known | plain)
        scale = np.sqrt(heights[plain])
        coupled = ritz.vectors[:, plain] * scale + ritz.residuals[:, plain] / scale
        return add(W, Factored.weighted(ritz.vectors, weights), Factored.weighted(coupled, -1.0))

    def hessian(self) -> Hessian:
        """The derivative of each eigenvector, (W − λ)⁺ A*(h) q, is one deflated CG solve."""
        A, W = self.problem.A, self.problem.shifted(self.y)
        Q, depth = self.ritz.vectors[:, : self.ritz.count], -self.ritz.values[: self.ritz.count]

        def times(h: Array) -> Array:
            pushed = A.adjoint(h).matmat(Q)
            turned = deflated_solve(W, Q, pushed, depth, np.full(depth.size, 1e-10), 20 * A.n)
            return A.gram(h) - A.measure_outer(Q @ (Q.T @ pushed) + 2 * turned * depth, Q)

        return Hessian.of(times, np.ones(A.m))


def schur_point(
    problem: Problem, y: Array, ritz: Ritz, tau: float, lifts: Lifts | None = None
) -> PartialPoint:
    count, values, errors = ritz.count, ritz.values, ritz.errors
    depth, gram_y = -values[:count], problem.A.gram(y)
    smooth, noise = quadratic_part(problem, y, gram_y, float(depth @ depth))
    shifts, is_rough = depth, np.ones(count, bool)
    if lifts is not None:
        shifts = np.maximum(lifts.heights - values, 0.0)
        shifts = shifts[: max(count, np.flatnonzero(shifts).max(initial=-1) + 1)]
        is_rough = (errors >= lifts.bearable)[:count]
    # Dividing by an eigenvalue within the tolerance could blow up the gap for no gain.
    affordable = 0.1 * np.sqrt(problem.allowance(smooth - problem.box.support(y)))
    errors, own = errors[:count], shifts[:count]
    exact = is_rough & ((own > tau) | (errors**2 < affordable * own))
    weights, R = exact / np.sqrt(own), ritz.residuals[:, :count]
    root = ritz.vectors[:, : shifts.size] * np.sqrt(shifts)
    for part in chunks(*R.shape):
        root[part, :count] -= R[part] * weights
    gap = errors**2 @ exact + np.sum((cross(R, R) * weights * weights[:, None]) ** 2) / 2
    gap += errors * depth @ (is_rough & ~exact)  # their λ²/2 is uncertain by this much
    gap += ((own - depth) @ (own + depth) + shifts[count:] @ shifts[count:]) / 2
    measured = problem.initial - gram_y + problem.A.measure_outer(root)
    found = y, measured, smooth, noise + 2 * errors**2 @ is_rough, float(gap)
    is_singular = bool(np.any((exact | ~is_rough) & (own - depth <= tau)))
    return PartialPoint(*found, problem, ritz, root, exact, lifts=lifts, is_singular=is_singular)
