"""The inexact smoothing Newton method (Sun, 2008).

The optimum solves clip(cy + A(W₊)) − A(W₊) = 0 for any c > 0, with two kinks: the cone's and the
box's. Both are rounded off by φ(ε, t), a smooth max(t, 0), and Newton's method drives ε to zero
along with the residual. The Jacobian is not symmetric when there are inequalities, so BiCGStab
solves for the step, with a diagonal preconditioner.

Departures from the slides:

* φ is Huber's function, which equals max(t, 0) outside ±ε/2, so slack multipliers end at zero.
* Everything is measured in units of a typical bound, for independence of scale.
* c follows the Hessian's diagonal instead of being 1. That is how far a value moves with its
  multiplier; with c = 1, a two-sided bound flips from side to side.
* If the residual stops falling, as it can with dependent or barely feasible constraints,
  semismooth Newton finishes. Its line search is on the dual bound, which has no flat spots.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, bicgstab

from ..._support.caching import cached_property
from ..._support.types import Array
from ..dense_dual import DenseDual, DensePoint
from ..dual_ascent import MethodOn
from ..hessian import RotatedConstraints
from ..problem import Point
from .line_search import HALVING, backtrack
from .newton import newton_steps

_FIRST_EPSILON = 0.05  # of a typical bound
_SHRINK = 0.2  # ε aims at this share of its first value, times the merit
_KAPPA = 1e-3  # the ridge, as a share of ε; it keeps the Jacobian regular
_MOST_STEPS = 35  # then semismooth Newton finishes


@dataclass(frozen=True)
class SmoothingNewton(MethodOn[DenseDual]):
    name = "smoothing-newton"
    takes_soft = False
    patience = 40

    def iterate(self, dual: DenseDual, start: Array | None) -> Iterator[Point]:
        box = dual.problem.box
        point = dual.at(dual.cold_start if start is None else start)
        yield point
        unit = float(np.median(np.maximum(box.lower_size, box.upper_size)))
        state = _Smoothed(point, _FIRST_EPSILON * unit, unit)
        for _ in range(_MOST_STEPS):
            if (found := state.advanced()) is None:
                break
            state = _Smoothed(found.point, found.epsilon, unit)
            yield _presentable(dual, state.point)
        yield from newton_steps(dual, dual.at(box.admissible(state.point.y)))


def _presentable(dual: DenseDual, point: DensePoint) -> DensePoint:
    """Near the end, set the multipliers of slack constraints to exactly zero."""
    box = dual.problem.box
    if dual.problem.box.worst_violation(point.values) > dual.problem.rtol:
        return point
    y = np.where(box.prox(point.y, point.values, 1.0) * point.y > 0, point.y, 0.0)
    y = np.where(box.equality, point.y, y)
    return point if np.array_equal(y, point.y) else dual.at(y)


def _huber(epsilon: float, t: Array) -> tuple[Array, Array, Array]:
    """φ(ε, t), ∂φ/∂t and ∂φ/∂ε."""
    slope = np.clip(t / epsilon + 0.5, 0.0, 1.0)
    return np.where(slope < 1, epsilon * slope**2 / 2, t), slope, slope * (1 - slope) / 2


class _Smoothed:
    """The smoothed equation at (ε, y)."""

    def __init__(self, point: DensePoint, epsilon: float, unit: float, c: float = 0.0) -> None:
        box = point.dual.problem.box
        self.point, self.epsilon, self._unit = point, epsilon, unit
        self._spectrum = _huber(epsilon, point.eigenvalues)
        values = point.seen.measure(self._spectrum[0])
        self.c = c or max(0.3 * float(np.median(self._jacobian_parts[2])), 1e-6)
        z = self.c * point.y + values
        above, below = _huber(epsilon, z - box.upper), _huber(epsilon, box.lower - z)
        self._active = np.where(box.equality, 1.0, above[1] + below[1])
        self._drift = np.where(box.equality, 0.0, below[2] - above[2])
        on_bounds = self.c * point.y - above[0] + below[0]
        equation = np.where(box.equality, box.lower - values, on_bounds)
        self._ridge = _KAPPA * epsilon / max(unit, np.abs(point.y).max())
        self._equation = equation + self._ridge * point.y
        self.merit = float(epsilon**2 + self._equation @ self._equation) / unit**2

    def advanced(self) -> "_Smoothed | None":
        unit = self._unit
        shrink = min(_SHRINK * _FIRST_EPSILON * unit * min(1.0, self.merit) - self.epsilon, 0.0)
        step = self._newton_step(shrink)

        def trial(length: float) -> tuple[_Smoothed, float, float]:
            epsilon = max(self.epsilon + length * shrink, 1e-16 * unit)
            moved = self.point.dual.at(self.point.y + length * step)
            found = _Smoothed(moved, epsilon, unit, self.c)
            return found, self.merit - found.merit, length * self.merit

        return backtrack(trial, 10, HALVING)

    def _newton_step(self, shrink: float) -> Array:
        """The change in y that goes with changing ε by `shrink`."""
        (seen, omega, estimate), y, active = self._jacobian_parts, self.point.y, self._active
        by_epsilon = self._drift - active * seen.measure(self._spectrum[2])
        rhs = -self._equation - shrink * (by_epsilon + self._ridge / self.epsilon * y)
        plain = self.c * (1 - active) + self._ridge + 1e-13
        diagonal = plain + active * estimate

        def jacobian(h: Array) -> Array:
            return np.asarray(plain * h + active * seen.sandwich(h, omega))

        size, shape = np.linalg.norm(rhs) or 1.0, (y.size, y.size)  # SciPy's tests are absolute
        step, _ = bicgstab(
            LinearOperator(shape, jacobian, dtype=float),
            rhs / size,
            rtol=float(np.clip(0.1 * np.sqrt(self.merit), 1e-4, 0.01)),
            maxiter=200,
            M=LinearOperator(shape, lambda h: h / diagonal, dtype=float),
        )
        return np.asarray(size * np.nan_to_num(step))

    @cached_property
    def _jacobian_parts(self) -> tuple[RotatedConstraints, Array, Array]:
        """The eigenvectors and Ω, in float32 where that saves time, and the Hessian's diagonal."""
        dtype = np.float32 if self.point.eigenvalues.size > 300 else float
        seen, omega = self.point.seen.astype(dtype), self._divided_differences().astype(dtype)
        return seen, omega, seen.diagonal(omega)

    def _divided_differences(self) -> Array:
        eigenvalues, (smoothed, slope, _) = self.point.eigenvalues, self._spectrum
        apart = eigenvalues[:, None] - eigenvalues
        close = np.abs(apart) < 1e-6 * self.epsilon + 1e-10 * np.abs(eigenvalues)
        omega = (slope[:, None] + slope) / 2
        np.divide(smoothed[:, None] - smoothed, apart, out=omega, where=~close)
        return np.asarray(np.clip(omega, 0.0, 1.0))
