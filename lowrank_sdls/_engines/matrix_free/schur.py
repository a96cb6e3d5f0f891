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
rest by r, which is harmless while rrᵀ/ε is below its other eigenvalues.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._dual.dense_dual import DensePoint
from ..._dual.problem import Point, Problem, Solution
from ..._dual.quadratic_model import Hessian
from ..._operators import Factored, Operator, add
from ..._spectrum.basis import Basis
from ..._spectrum.ritz import Ritz
from ..._support.caching import cached_property
from ..._support.linalg import chunks, column_dots, cross
from ..._support.types import Array

ROUGH = 0.15
"""Of its depth. A dozen pairs with smaller residuals can be held against a count, in count.py."""

# Tuned on `python -m benchmarks everyday`. It affects no promise.
_ENTRY_REDUCTION = 0.3  # of the residuals, for each unit of error under constraints on entries


class Lifts(NamedTuple):
    """For each pair, guards included: X's eigenvalue, and the residual that X may leave out."""

    heights: Array
    allowed: Array


@dataclass(frozen=True, eq=False)
class PartialPoint(Point):
    problem: Problem
    inner: DensePoint  # of the restricted dual
    ritz: Ritz
    root: Array  # X = W + root @ root.T
    exact: Array  # which negative pairs are in Schur form, so that they are X's eigenpairs
    lifts: Lifts | None
    stable: Factored | None = None  # X − G without cancellation, if W and the root dwarf their sum

    def solution(self) -> Solution:
        correction = add(self.problem.A.adjoint(-self.y), Factored.weighted(self.root))
        return Solution(self.stable or correction, None, self.ritz.count > 0)

    def hessian(self) -> Hessian:
        return self.inner.hessian()

    @cached_property
    def pushed(self) -> int | None:
        return made_negative(self.problem, self.y)

    @property
    def unexplained(self) -> int:
        """How many negative pairs the constraints cannot have made."""
        return max(self.ritz.count - (self.pushed or 0), 0)

    @cached_property
    def tau(self) -> float:
        """The PSD tolerance for this X."""
        problem = self.problem
        return problem.psd_tolerance(problem.trace + self.solution().correction.diagonal().sum())

    def without_cancellation(self, basis: Basis) -> "PartialPoint":
        """With X − G as V(X̃ − G̃)Vᵀ − QRᵀ − RQᵀ + R|Λ|⁻¹Rᵀ.

        A variance held to ε takes a multiplier near 1/√ε, and −A*y then all but cancels
        against the negative part. No term here is larger than G.
        """
        count = self.ritz.count
        coupling = -self.inner.eigenvectors[:, :count] * self.exact
        core = np.block(
            [
                [self.inner.positive_part() - basis.projected, coupling],
                [coupling.T, np.diag(self.exact / -self.ritz.values[:count])],
            ]
        )
        columns = np.hstack([basis.expand(np.eye(basis.size)), self.ritz.residuals[:, :count]])
        return replace(self, stable=Factored(columns, core))

    def deflation(self, level: float) -> Operator:
        """A change to G that gives X with its pairs moved up, so that they are no cluster at zero.

        Off the pairs, that matrix has no more than their Schur complement in X. So X has no
        eigenvalue below any negative level that it has none below. The pairs move high enough
        that their residuals take little of this `level`. Rough pairs would raise a false alarm,
        and then it is X itself, at twice the rank.
        """
        problem, ritz, pushed = self.problem, self.ritz, self.problem.A.adjoint(-self.y)
        known = np.pad(self.exact, (0, ritz.values.size - ritz.count))  # no guard is a pair of X
        typical = abs(problem.trace) / problem.G.n or problem.norm
        needed = 4 * ritz.errors**2 @ known / level
        is_rough = np.any(ritz.errors[known] > -ROUGH * ritz.values[known])
        if self.lifts is None and (self.stable or is_rough or needed > problem.norm):
            raised = Factored.weighted(ritz.vectors[:, known], typical)
            return add(self.solution().correction, raised)
        height = min(max(typical, needed), problem.norm)
        if self.lifts is None:
            weights = (height * known - ritz.values)[: ritz.count]
            return add(pushed, Factored.weighted(ritz.vectors[:, : ritz.count], weights))
        heights, plain = self.lifts.heights, ritz.errors < self.lifts.allowed
        weights = np.maximum(heights - ritz.values, 0.0) + height * (known | plain)
        scale = np.sqrt(heights[plain])
        coupled = ritz.vectors[:, plain] * scale + ritz.residuals[:, plain] / scale
        return add(
            pushed, Factored.weighted(ritz.vectors, weights), Factored.weighted(coupled, -1.0)
        )

    def is_negative_by_its_residuals(self, directions: Array) -> bool:
        """Whether X is negative along these only because of the residuals that it leaves out."""
        Q, W = self.ritz.vectors, self.problem.shifted(self.y)
        rest = directions - Q @ (Q.T @ directions)
        return bool(np.all(column_dots(rest, W.matmat(rest)) > 0))


def made_negative(problem: Problem, y: Array) -> int | None:
    """The most eigenvalues that multipliers y can turn negative, for constraints of low rank."""
    return problem.A.adjoint(-y).negative_bound() if problem.A.is_low_rank else None


def schur_point(
    problem: Problem, inner: DensePoint, ritz: Ritz, tau: float, lifts: Lifts | None
) -> PartialPoint:
    count, values, errors = ritz.count, ritz.values, ritz.errors
    y, depth = inner.y, -values[:count]
    shifts, is_rough = depth, np.ones(count, bool)
    if lifts is not None:
        shifts = np.maximum(lifts.heights - values, 0.0)
        shifts = shifts[: max(count, np.flatnonzero(shifts).max(initial=-1) + 1)]
        is_rough = (errors >= lifts.allowed)[:count]
    # Dividing by an eigenvalue within the tolerance could blow up the gap for no gain.
    affordable = 0.1 * np.sqrt(problem.allowance(inner.bound(problem.box)))
    errors, own = errors[:count], shifts[:count]
    exact = is_rough & ((own > tau) | (errors**2 < affordable * own))
    weights, R = exact / np.sqrt(own), ritz.residuals[:, :count]
    root = ritz.vectors[:, : shifts.size] * np.sqrt(shifts)
    for part in chunks(*R.shape):
        root[part, :count] -= R[part] * weights
    if lifts is not None and (null := problem.null_vectors) is not None:  # they must not be lifted
        root -= null @ (null.T @ root)
    gap = errors**2 @ exact + np.sum((cross(R, R) * weights * weights[:, None]) ** 2) / 2
    gap += errors * depth @ (is_rough & ~exact)  # their λ²/2 is uncertain by this much
    gap += ((own - depth) @ (own + depth) + shifts[count:] @ shifts[count:]) / 2
    measured = problem.initial - problem.A.gram(y) + problem.A.measure_outer(root)
    found = y, measured, inner.smooth, inner.noise, float(gap)
    return PartialPoint(*found, problem, inner, ritz, root, exact, lifts)


def residual_targets(
    point: PartialPoint, tau: float, edge: float | None, gap: float | None
) -> Array:
    """The residual norms at which the pairs add only `gap` to the duality gap, or by default the
    objective's allowance. `edge` is a cluster's."""
    problem, ritz, lifts, count = point.problem, point.ritz, point.lifts, point.ritz.count
    depth, errors = -ritz.values[:count], ritz.errors[:count]
    if lifts is not None:
        depth, errors = depth + lifts.heights[:count], errors[errors >= lifts.allowed[:count]]
    share = (gap or problem.allowance(point.bound(problem.box))) / (2 * max(count, 1))
    targets = np.sqrt(np.minimum(share, depth * np.sqrt(share)))
    shallow = depth <= tau  # these may instead stay out of Schur form
    targets[shallow] = np.maximum(0.1 * targets, share / depth)[shallow]
    if not (problem.A.is_low_rank or gap):  # constraints on entries feel R to first order
        error = max(problem.scaled_error(point), 1.0)
        targets = np.minimum(targets, _ENTRY_REDUCTION * errors.max(initial=0.0) / error)
    # A guard is at rest once its error bar no longer reaches below zero.
    targets = np.concatenate([targets, ritz.values[count:] + tau])
    if lifts is not None:
        targets = np.maximum(targets, 0.8 * lifts.allowed)
    if edge is not None:  # most of a cluster's guards are only there to be deflated
        targets[ritz.values > edge / 4] = np.inf
    return np.asarray(np.maximum(targets, problem.rounding))
