"""The polynomial q whose square is nearest to t ↦ t on a spectrum, and what that costs."""

from bisect import bisect_left
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import hankel, toeplitz

from ..._spectrum.chebyshev import at_nodes, interpolant, moments_of
from ..._spectrum.density import Density
from ..._support.deadline import checkpoint
from ..._support.types import Array

_DEVIATIONS = 4  # standard errors by which each estimate is taken to its safe side
_EVEN_SHARE = 1e-3  # of the eigenvalues, spread over the interval so that q stays tame in gaps
_MOST_STEPS, _LEAST_GAIN = 30, 3e-3  # of Newton's method, which takes three or four as a rule


class Fit(NamedTuple):
    """`excess` is ‖q(W)² − W‖² − ‖W₋‖², which is twice what q adds to the objective."""

    coefficients: Array
    excess: float
    most_excess: float  # allowing for the errors of that estimate
    error: float = 0.0  # the usual size of those errors


def fit_within(density: Density, allowed: float) -> Fit:
    """The least degree whose excess is allowed, or else the highest that the moments can judge."""
    at_degree = cache(lambda degree: _fit(density, degree))
    highest = (density.moments.size - 1) // 4
    if at_degree(highest).most_excess > allowed:
        return at_degree(highest)
    return at_degree(
        bisect_left(range(highest), True, 1, key=lambda d: at_degree(d).most_excess <= allowed)
    )


def negative_variance(density: Density) -> float:
    """The variance of the estimate of ‖W₋‖², over ‖W₋‖² itself."""
    ratio = density.variance_ratio(density.nodes.clip(max=0) ** 2)
    return ratio / (density.probes + density.more_probes)


def least_negative(density: Density) -> float:
    """‖W₋‖², allowing for the errors of its estimate."""
    return max(_limits(density.negative, negative_variance(density))[0] - density.doubt, 0.0)


def _limits(estimate: float, variance: float) -> tuple[float, float]:
    """The true values T for which the estimate is `_DEVIATIONS` times √(variance·T) away."""
    half = _DEVIATIONS * np.sqrt(variance) / 2
    root = np.sqrt(max(estimate, 0.0) + half**2)
    return float(root - half) ** 2, float(root + half) ** 2


def _fit(density: Density, degree: int) -> Fit:
    t, weights = density.nodes, density.weights
    coefficients = _least_squares(t, weights + _EVEN_SHARE * weights.mean(), degree)
    squares = at_nodes(coefficients, t.size) ** 2
    costs = np.where(t < 0, squares * (squares - 2 * t), (squares - t) ** 2)
    if np.isinf(density.probes):
        excess = max(float(weights @ (squares - t) ** 2) - density.negative, 0.0)
        return Fit(coefficients, excess, excess)
    excess = max(float(weights @ costs), 0.0)
    variance = density.variance_ratio(costs) / density.probes
    most = _limits(excess, variance)[1]
    error = (most - excess) / _DEVIATIONS + density.doubt
    return Fit(coefficients, excess, most + density.doubt, error)


def _least_squares(t: Array, weights: Array, degree: int) -> Array:
    """Minimise Σ weights·(q² − t)² by Newton's method, from a tapered series for √t₊."""

    def cost(q: Array) -> float:
        return float(weights @ ((q * q - t) ** 2 - t.clip(max=0) ** 2))

    taper = np.sqrt(np.cos(np.pi / 2 * np.arange(degree + 1) / (degree + 1)))
    q = at_nodes(taper * interpolant(np.sqrt(t.clip(0)))[: degree + 1], t.size)
    for _ in range(_MOST_STEPS):
        checkpoint()
        # T_i T_j is the mean of T_(i+j) and T_|i−j|, so the Hessian follows from moments alone.
        curvature = 3 * q * q - t
        moments = moments_of(weights * (curvature - 2 * min(curvature.min(), 0.0)))
        first, last = moments[: degree + 1], moments[degree : 2 * degree + 1]
        gradient = moments_of(weights * (q * q - t) * q)[: degree + 1]
        if not gradient.any():
            break
        hessian = (toeplitz(first) + hankel(first, last)) / 2
        step, before = at_nodes(np.linalg.solve(hessian, gradient), t.size), cost(q)
        q = min((q - length * step for length in (0, 1 / 16, 1 / 4, 1 / 2, 1, 2)), key=cost)
        if before - cost(q) <= _LEAST_GAIN * abs(before):
            break
    return interpolant(q)[: degree + 1]
