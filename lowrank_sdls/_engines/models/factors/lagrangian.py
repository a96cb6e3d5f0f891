"""The augmented Lagrangian for X = YYᵀ + diag(d), as a smooth function of Y alone.

Let x be X's diagonal and p that of YYᵀ. The link p ≤ x (or p = x, for a limited rank) and the
couplings have multipliers, each with a proximal term about its last estimate. Given Y, the best x
and the row multipliers have a closed form, and the couplings' multipliers solve a small problem.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...._dual.constraints import Terms
from ...._dual.quadratic_model import Hessian, model_step
from ...._support.caching import cached_property
from ...._support.linalg import cross
from ...._support.types import EPS, Array
from .target import Target

_MOST_INNER_STEPS = 30  # a guard against cycling, as one step on the right piece is exact
_EXACT = 1e8  # the penalty on a row without bounds, where x can follow p at no risk
_NEGLIGIBLE = 1e-20  # of a variance


class Rows(NamedTuple):
    """The best x, the multiplier μ of its link to p, and how they respond."""

    x: Array
    mu: Array
    following: Array  # ∂x/∂w
    curvature: Array  # ∂μ/∂p

    def is_on_the_piece_of(self, other: "Rows") -> bool:
        """Whether both have the same rows free, and the others on the same bounds."""
        same_bounds = np.all((self.x == other.x) | (self.following > 0))
        return bool(same_bounds and np.array_equal(self.following, other.following))


@dataclass(frozen=True, eq=False)
class FitPoint:
    Y: Array
    product: Array  # of the target's G with Y
    gram: Array  # YᵀY
    p: Array
    w: Array  # hg less the diagonal of A*(y), so that a variance on its own would be w/h
    rows: Rows
    y: Array
    values: Array  # of the couplings, less what the soft ones give way
    slope: Array  # half the gradient
    objective: float
    merit: float
    noise: float

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(self.gram)
        return np.maximum(values, 0.0), vectors

    def on_bounds(self, h: Array) -> Array:
        """The multipliers of the bounds on x, with each μ that is in use refitted to its row."""
        rows, radial = self.rows, np.einsum("ij,ij->i", self.slope, self.Y)
        mu = rows.mu - np.divide(
            radial, self.p, out=np.zeros(radial.size), where=rows.curvature * self.p > 0
        )
        return np.where(rows.following == 0, self.w - h * rows.x + mu, 0.0)


@dataclass(frozen=True, eq=False)
class Lagrangian:
    target: Target
    mu: Array  # the estimates of the multipliers
    y: Array
    penalties: Array  # on the rows
    metric: Array  # the inverse of the couplings' penalty, m×m

    @classmethod
    def first(cls, target: Target, Y: Array, y: Array) -> "Lagrangian":
        """With the μ that best hold the rows that start on a bound, and penalties so slight that
        a first point takes the multipliers as they are."""
        program, p = target.program, np.einsum("ij,ij->i", Y, Y)
        slope = target.fitted(Y, Y.T @ Y)[0] - target.G.matmat(Y) + program.A.adjoint(y).matmat(Y)
        mu = p - target.diagonal + program.diagonals @ y
        mu -= np.einsum("ij,ij->i", slope, Y) / np.maximum(p, _NEGLIGIBLE * program.sizes)
        mu = np.where(target.pinned, mu, np.maximum(mu, 0.0) * (p >= 0.999 * program.rows.upper))
        is_bounded = np.isfinite(program.rows.lower) | np.isfinite(program.rows.upper)
        return cls(target, mu, y, np.where(is_bounded, 1e-8, _EXACT), _EXACT * np.eye(y.size))

    def at(self, Y: Array, product: Array | None = None, guess: Array | None = None) -> FitPoint:
        target, program = self.target, self.target.program
        product = target.G.matmat(Y) if product is None else product
        gram, p, a = Y.T @ Y, np.einsum("ij,ij->i", Y, Y), program.diagonals
        apart = program.A.measure_outer(Y) - p @ a
        y, rows, priced = self._multipliers(apart, p, self.y if guess is None else guess)
        pushed, (slope, own) = a @ y, target.fitted(Y, gram)
        w = target.h * target.diagonal - pushed
        slope -= product
        slope += (rows.mu - p + target.diagonal - pushed)[:, None] * Y
        for term in program.A.adjoint(y).terms() if y.any() else ():
            slope += term.matmat(Y)
        objective, noise = target.objective(Y, product, own, p, rows.x)
        noise += 8 * EPS * float(np.abs(y) @ (np.abs(apart) + p @ abs(a)))
        values = program.box.relaxed(y, apart + rows.x @ a)
        found = p, w, rows, y, values, program.off_null(slope)
        return FitPoint(Y, product, gram, *found, objective, objective + priced, noise)

    def _rows(self, p: Array, w: Array) -> Rows:
        sigma, pinned, h = self.penalties, self.target.pinned, self.target.h
        estimate = self.mu + sigma * (p - w / h)
        is_linked = pinned | (estimate > 0)
        mu = np.where(is_linked, estimate * h / (h + sigma), 0.0)
        unbounded = np.where(is_linked, (w + self.mu + sigma * p) / (h + sigma), w / h)
        x = self.target.program.rows.clip(unbounded)
        is_free = (x == unbounded) & ~self.target.program.rows.equality
        estimate = np.where(is_free, mu, self.mu + sigma * (p - x))
        is_linked = pinned | (estimate > 0)
        following, curvature = is_free / (h + sigma * is_linked), sigma / (1 + sigma / h * is_free)
        return Rows(x, estimate * is_linked, following, is_linked * curvature)

    def _multipliers(self, apart: Array, p: Array, y: Array) -> tuple[Array, Rows, float]:
        """Newton's method on a piecewise quadratic. Also returns what the pricing adds."""
        program, g, h = self.target.program, self.target.diagonal, self.target.h
        a, box = program.diagonals, program.box

        def priced(y: Array) -> tuple[Rows, Array, float]:
            rows, pull = self._rows(p, h * g - a @ y), self.metric @ (y - self.y)
            values = apart + rows.x @ a
            added = (rows.mu - self.mu) @ ((rows.mu + self.mu) / self.penalties) / 2
            added += y @ (values - box.active(y)) - box.penalty(y) - (y - self.y) @ pull / 2
            return rows, values - pull, float(added)

        rows, slope, added = priced(y)
        for _ in range(_MOST_INNER_STEPS if y.size else 0):
            curvature = self.metric + (cross(a, a, rows.following) if rows.following.any() else 0)
            to = model_step(Hessian.explicit(curvature), box, y, slope, 0.0, 0.0)
            for halvings in range(20):
                found = priced(to)
                gain = found[2] - added
                gain += h * (found[0].x - rows.x) @ (found[0].x + rows.x - 2 * g) / 2
                is_same = found[0].is_on_the_piece_of(rows)
                if (is_exact := is_same and not halvings) or is_same or gain >= 0:
                    break
                to = (y + to) / 2
            y, (rows, slope, added) = to, found
            if is_exact:
                break
        return y, rows, added

    def penalty(self, point: FitPoint) -> float:
        """The quadratic term of the augmented Lagrangian."""
        mu, y = point.rows.mu - self.mu, point.y - self.y
        return float(mu @ (mu / self.penalties) + y @ self.metric @ y) / 2

    def updated(
        self, point: FitPoint, inverse: Array, leverages: Array, factors: tuple[float, float]
    ) -> "Lagrangian":
        """At the point's multipliers, with penalties that outweigh the objective's curvature by
        the factors `factors`, for the rows and the couplings. `inverse` is about (YᵀY)⁻¹."""
        program, Y = self.target.program, point.Y
        sizes = np.maximum(point.rows.x, 1e-3 * program.sizes)
        at_size = leverages * np.minimum(sizes / np.maximum(point.p, _NEGLIGIBLE * sizes), 1.0)
        spare = 1e-3 * sizes / (len(inverse) / inverse.trace() + np.maximum(point.rows.mu, 0.0))
        sensitivity = 2 * (at_size + spare)
        is_bounded = np.isfinite(program.rows.lower) | np.isfinite(program.rows.upper)
        penalties = np.where(is_bounded, factors[0] / np.minimum(sensitivity, 1.0), _EXACT)
        m = program.A.m
        metric = sum(
            (_sensitivity(part, Y, inverse, leverages) for part in program.A.parts),
            np.zeros((m, m)),
        )
        metric[np.diag_indices(m)] += 1e-3 * metric.diagonal() + 1e-14
        metric /= factors[1]
        return replace(self, mu=point.rows.mu, y=point.y, penalties=penalties, metric=metric)


def _sensitivity(part: Terms, Y: Array, inverse: Array, leverages: Array) -> Array:
    """2 tr(YᵀA_iA_jY · inverse): how far multiplier j moves the value of i."""
    C, r, c = part.coefficients, part.rows, part.cols
    if part.frame is None:
        on_diagonal = 2 * cross(C.T, C.T, leverages[r] * (r == c))
        if part.is_diagonal:
            return np.asarray(on_diagonal)
        return np.asarray(on_diagonal + _of_entries(part, Y @ np.linalg.cholesky(inverse)))
    seen = part.view(Y)
    own, through = part.frame_gram, seen @ inverse @ seen.T
    pairs = ((r, r, c, c), (r, c, c, r), (c, r, r, c), (c, c, r, r))
    terms = sum(own[np.ix_(i, j)] * through[np.ix_(k, m)] for i, j, k, m in pairs)
    return np.asarray(C @ (C @ terms).T / 2)


def _of_entries(part: Terms, Z: Array) -> Array:
    """2 tr(ZᵀB_iB_jZ), for the parts B_i of the constraints that are off the diagonal."""
    off, k = np.flatnonzero(part.rows != part.cols), Z.shape[1]
    own, other = (
        np.append(a[off], b[off]) for a, b in [(part.rows, part.cols), (part.cols, part.rows)]
    )
    places = np.tile(np.repeat(off, k), 2), (own[:, None] * k + np.arange(k)).ravel()
    products = part.coefficients @ sp.csr_array(
        (Z[other].ravel() / 2, places), (part.rows.size, Z.size)
    )
    return np.asarray(2 * (products @ products.T).toarray())
