"""The smoothed dual for diagonal plus low rank, at a cost that no count of eigenvalues enters.

X is φ(W), as in smoothed_dual.py, but by the sum over poles of expansion.py. That sum errs by
e(W) − e(Δ) for a scalar function e whose size and slope are known. Its norm is therefore at most
2 max|e|, and at most max|e′| ‖W − Δ‖_F. X gets a multiple of I that is larger, the *ridge*, and
so is PSD by construction.

With Z = X − W and XZ = μI, the objective is half of yᵀ(A(G) − A(X)) + nμ − ⟨G, Z⟩. No square of
y is in that, so it survives the large multipliers of small variances.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..._dual.constraints import Box
from ..._dual.problem import Dual, Evaluation, Point, Problem, Solution
from ..._dual.quadratic_model import Hessian
from ..._operators import Diag, Factored, Sparse, Split, add
from ..._spectrum.contour import REACH, contour, positive_side
from ..._spectrum.evidence import Evidence
from ..._support.caching import cached_property
from ..._support.deadline import checkpoint
from ..._support.types import EPS, Array
from .curvature import Curvature
from .expansion import Expansion, Poles
from .layout import Layout

# The objective would allow a smoothing, a ridge and early errors that swamp a small variable.
_MOST_EPSILON, _MOST_RIDGE, _ROUGHEST = 1e-2, 1e-4, 3e-2  # relative to the smallest variable's size
_SHARE = 0.1  # of the objective's allowance, for the smoothing and again for the ridge
_FINEST, _COARSEST = 1e-16, 1e-6  # relative errors of the sums
_SLOPE = 4  # the slope of the contour's error, over its relative size; measured
_MOST_SHRINKAGE = 16  # how far a variance is trusted to fall as 1/Δ² in one step


@dataclass(frozen=True, eq=False)
class ResolventPoint(Point):
    problem: Problem
    expansion: Expansion
    ridge: float
    error: float  # a bound on the norm of the sum's error
    price: float  # what the ridge costs the objective, for each unit of it
    cancellation: float  # as `Curvature` takes it

    @property
    def mu(self) -> float:
        return self.expansion.mu

    def gain(self, to: Evaluation, box: Box) -> float:
        """By the trapezoid rule alone, as the barrier's own value is not at hand."""
        return box.rise(self.y, to.y, (self.values + to.values) / 2)

    @cached_property
    def _curvature(self) -> Curvature:
        return Curvature(self.expansion, self.cancellation)

    def hessian(self) -> Hessian:
        hessian = self._curvature.hessian()

        def times(h: Array) -> Array:
            checkpoint()
            return hessian.times(h)

        return hessian._replace(times=times)

    def solution(self) -> Solution:
        terms = [self.expansion.correction(self.y), Diag(np.full(self.problem.G.n, self.ridge))]
        if (null := self.problem.null_vectors) is not None:  # W is zero there, and φ(0) is not
            terms.append(Factored.weighted(null, -np.sqrt(self.mu)))
        return Solution(add(*terms), singular=self.expansion.has_negatives(self.problem.rounding))

    def curved(self, target: Array, mu: float) -> Array:
        """A Newton step to `target`, corrected row by row for curvature and for a new μ.

        X_ii is φ(Δ_i) plus a part that is smooth in Δ_i. Newton's method takes both as linear, and
        with thousands of rows near the corner of φ, some are always far off. So each Δ_i goes
        where φ itself gives X_ii the value that the step promised it. And far below the corner,
        where X_ii falls as 1/Δ_i², the step is scaled to follow that.
        """
        at, box, curvature = self.expansion, self.problem.box, self._curvature
        if not at.layout.variances[0].size or box.is_soft[at.layout.variances[0]].all():
            return target
        has_corner = ~np.isin(at.layout.variances[1], curvature.coupled)
        lone, rows, scale = (array[has_corner] for array in at.layout.variances)
        before, corner = at.W.delta[rows], curvature.slopes[rows]
        smooth = np.maximum(curvature.of_rows[rows] - corner, 0.01 * curvature.of_rows[rows])
        plain = -at.layout.adjoint(target - self.y)[0][rows]

        wanted = (box.active(target, self.values) + box.softness * target)[lone]
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.clip(self.values[lone] / wanted, 1 / _MOST_SHRINKAGE, _MOST_SHRINKAGE)
        follows = (before < 0) & ((ratio - 1) * plain < 0)
        stretch = np.where(follows, 2 * ratio / (1 + np.sqrt(ratio)), 1.0)
        change = (corner + smooth * stretch) * plain

        level = positive_side(before, at.mu) + smooth * before + change
        phi = positive_side(level, smooth * (1 + smooth) * mu) / (1 + smooth)
        out = target.copy()
        out[lone] -= (phi - mu / phi - before - plain) / scale
        return box.keep_sides(out, np.sign(target))


class ResolventDual(Dual):
    """`at` is for the present μ, which `aim` sets."""

    def __init__(self, problem: Problem, split: Split, links: Sparse | None = None) -> None:
        links = links or Sparse(sp.csr_array((problem.G.n,) * 2))
        self.problem, self.layout = problem, Layout(problem.A, split, links)
        sizes = np.abs(problem.G.diagonal()) if problem.sizes is None else problem.sizes
        self.typical = float(np.median(sizes)) or problem.norm
        self._traces = problem.A.measure(Diag(np.ones(problem.G.n)))
        least = max(sizes.min(), self.typical / 1e3 * (problem.sizes is None))
        signs, box = problem.A.signs(), problem.box
        caps = np.where(signs > 0, box.upper, box.lower)[signs != 0] / self._traces[signs != 0]
        self._smallest = float(caps[caps > 0].min(initial=least))  # of the variances in G or X
        # No constraint holds the ridge down on a null vector.
        share = min(_MOST_RIDGE, np.inf if problem.null_vectors is None else problem.rtol / 100)
        self._most_ridge = share * self._smallest
        self.mu, self._ridge, self._wanted_error = 0.0, 0.0, _ROUGHEST * self._smallest
        varying = self.layout.moving
        shares = self.layout.leverages[varying] / np.maximum(sizes[varying], self._smallest)
        self._exposure = float(shares.max(initial=0.0))
        self._poles: Poles | None = None
        self._reach = 0.0

    def last_mu(self, point: Point) -> float:
        """The μ that the promises need."""
        for_objective = _SHARE * self.problem.allowance(point.objective) / self.problem.G.n
        return min(for_objective, (_MOST_EPSILON * self._smallest) ** 2 / 4)

    def aim(self, mu: float, point: ResolventPoint | None = None) -> None:
        """Set μ; and the ridge and the accuracy, which stay as they are until the next call."""
        self.mu, self._poles = mu, None
        if point is not None:
            affordable = _SHARE * self.problem.allowance(point.objective) / point.price
            self._ridge = min(affordable, self._most_ridge)
            early = np.sqrt(max(mu / self.last_mu(point), 1.0))
            self._wanted_error = min(early * self._ridge / 2, _ROUGHEST * self._smallest)

    def is_stale(self, point: ResolventPoint) -> bool:
        """Whether the point shows that `aim` was called with a poor idea of the objective."""
        costly = point.gap > 6 * _SHARE * self.problem.allowance(point.objective)
        inexact = point.error > point.ridge and point.expansion.poles.error > _FINEST
        return costly or inexact or point.mu > 4 * self.last_mu(point)

    def obstacle(self, point: Point | None) -> str:
        return "Each step costs the cube of the number of factors and constraint vectors together."

    def verify(self, point: Point) -> Evidence | None:
        assert isinstance(point, ResolventPoint)
        if self.is_stale(point):
            self.aim(self.last_mu(point), point)
            return None
        slack = point.error - point.ridge
        return Evidence("proved", "a positive function of a matrix", slack if slack > 0 else None)

    def at(self, y: Array) -> ResolventPoint:
        problem, ridge, n = self.problem, self._ridge, self.layout.n
        checkpoint()
        W = self.layout.shifted(y)
        spectrum = self.layout.spectrum(W.core)
        depth = max(-W.shifts.min(), 0.0) - spectrum.min(initial=0.0)
        size = float(np.linalg.norm(spectrum))
        poles = self._poles_for(depth, size)
        expansion = Expansion(poles, W)
        values = expansion.values()
        objective = (float(y @ (problem.initial - values)) + n * self.mu - expansion.g_dot_z()) / 2

        of_sums = poles.error * min(self._reach, size)
        error = min(2 * poles.contour.error, poles.contour.slope_error * size) + of_sums
        price = abs(float(y @ self._traces)) + np.sqrt(2 * n * max(objective, 0.0)) + problem.norm
        noise = error * problem.norm + 8 * EPS * float(np.abs(y) @ np.abs(problem.initial))
        gap, values = n * self.mu + ridge * price, values + ridge * self._traces
        smooth = objective + float(y @ values) - gap
        found = ridge, error, price, -spectrum.min(initial=0.0) * self._exposure
        return ResolventPoint(y, values, smooth, noise, gap, problem, expansion, *found)

    def _poles_for(self, depth: float, size: float) -> Poles:
        """For eigenvalues down to −depth. They change seldom, as each change repeats some sums."""
        epsilon = 2 * np.sqrt(self.mu)
        needed = REACH * max(depth, epsilon)
        if self._poles is None or not needed <= self._reach <= 100 * needed:
            self._reach = 2 * needed
            error = self._wanted_error / min(2 * self._reach, _SLOPE * size + EPS * self._reach)
            error = float(np.clip(error, _FINEST, _COARSEST))
            found = contour(epsilon, self._reach, error)
            self._poles = Poles(self.layout, self.mu, found, max(error, _FINEST))
        return self._poles
