"""Limited-memory BFGS on Y, scaled so that a market factor and a weak one converge alike."""

import numpy as np
from scipy.linalg import solve_triangular

from ...._dual.methods.line_search import backtrack
from ...._support.types import TINY, Array
from .lagrangian import FitPoint, Lagrangian
from .target import Target

# Tuned for the least time on the problems in benchmarks/. None affects a promise.
MEMORY = 8
_DAMPING = 1.0  # times the root mean square eigenvalue of X − G


class Scaling:
    """The inverse of each row's own block of the Hessian: r_i YᵀY + μ_i I + (2κ_i − r_i) y_i y_iᵀ.

    r is the target's `row_weights`. They err on the low side, so that a fit does not end too soon.
    """

    def __init__(self, point: FitPoint, target: Target, emphasis: Array | float = 1.0) -> None:
        values, self._turn = point.spectrum
        misfit = np.sqrt(2 * max(point.objective, point.noise) / len(point.Y))
        damping, r = _DAMPING * misfit + 1e-12 * target.program.problem.norm, target.row_weights
        self.inverse = self._turn / (r.mean() * values + damping) @ self._turn.T
        self._weights = r[:, None] * values
        self._weights += (damping + np.maximum(point.rows.mu, 0.0))[:, None]
        np.reciprocal(self._weights, out=self._weights)
        turned = point.Y @ self._turn
        self._along = turned * self._weights
        leverages = np.einsum("ij,ij->i", turned, self._along)
        extra = 2 * emphasis * point.rows.curvature - r
        self.leverages = leverages
        self._gains = extra / np.maximum(1 + extra * leverages, 0.3)

    def __call__(self, block: Array) -> Array:
        turned = block @ self._turn
        shares = self._gains * np.einsum("ij,ij->i", turned, self._along)
        turned *= self._weights
        turned -= shares[:, None] * self._along
        return np.asarray(turned @ self._turn.T)


class Descent:
    """The pairs are held in float32, in the compact form of Byrd, Nocedal and Schnabel (1994)."""

    def __init__(self, size: int) -> None:
        self._steps, self._changes = np.zeros((2, MEMORY, size), np.float32)  # of unit length
        self._products = np.zeros((MEMORY, MEMORY))  # steps × changes
        self._ratios = np.zeros(MEMORY)  # of their true lengths
        self._order: list[int] = []
        self._gamma = 1.0

    def step(self, lagrangian: Lagrangian, point: FitPoint, scaling: Scaling) -> FitPoint | None:
        """None if even a plain scaled gradient gains nothing."""
        while point.slope.any():
            direction = lagrangian.target.program.off_null(self._direction(point.slope, scaling))
            if (found := _search(lagrangian, point, direction)) is not None:
                return found
            if not self._order:
                break
            self._order = []
        return None

    def _direction(self, slope: Array, scaling: Scaling) -> Array:
        size, order = float(np.linalg.norm(slope)) + TINY, self._order
        if not order:
            return -scaling(slope)
        upper, weights = np.triu(self._products[np.ix_(order, order)]), np.zeros(MEMORY, np.float32)
        weights[order] = first = solve_triangular(upper, (self._steps @ _unit(slope, size))[order])
        known = (weights @ self._changes).astype(float).reshape(slope.shape)
        scaled = scaling(slope - size * known)
        scaled *= self._gamma
        length = float(np.linalg.norm(scaled)) + TINY
        seen = (self._changes @ _unit(scaled, length))[order]
        wanted = size * upper.diagonal() * self._ratios[order] * first - length * seen
        second = solve_triangular(upper, wanted, trans="T")
        largest = float(np.abs(second).max()) + TINY
        weights[order] = second / largest
        scaled += largest * (weights @ self._steps).astype(float).reshape(slope.shape)
        return np.negative(scaled, out=scaled)

    def learn(self, before: FitPoint, after: FitPoint, scaling: Scaling) -> None:
        step, change = after.Y - before.Y, after.slope - before.slope
        lengths = [float(np.linalg.norm(block)) + TINY for block in (step, change)]
        if np.vdot(step, change) <= 1e-4 * lengths[0] * lengths[1]:
            return
        self._gamma = float(np.vdot(step, change) / np.vdot(change, scaling(change)))
        slot = self._order.pop(0) if len(self._order) == MEMORY else len(self._order)
        self._order.append(slot)
        self._steps[slot], self._changes[slot] = _unit(step, lengths[0]), _unit(change, lengths[1])
        self._products[:, slot] = self._steps @ self._changes[slot]
        self._ratios[slot] = lengths[0] / lengths[1]


def _unit(block: Array, length: float) -> Array:
    return np.multiply(block.ravel(), 1 / length, out=np.empty(block.size, np.float32))


def _search(lagrangian: Lagrangian, point: FitPoint, direction: Array) -> FitPoint | None:
    """It takes one product with G. Where the merit drowns in rounding, slopes stand in."""
    if not (rate := 2 * float(np.vdot(point.slope, direction))) < 0:
        return None
    product = lagrangian.target.G.matmat(direction)

    def trial(length: float) -> tuple[FitPoint, float, float]:
        Y = point.Y + length * direction
        found = lagrangian.at(Y, point.product + length * product, point.y)
        if abs(change := found.merit - point.merit) <= 10 * point.noise:
            change = length * (rate / 2 + float(np.vdot(found.slope, direction)))
        return found, -change, -length * rate

    longest = float(np.linalg.norm(point.Y) / np.linalg.norm(direction))
    return backtrack(trial, 20, (0.1, 0.5), length=min(1.0, longest))
