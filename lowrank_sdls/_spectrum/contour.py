"""The smoothed negative part of a number, as a short sum of poles.

ψ(t) = (√(t² + ε²) − t) / 2 is max(−t, 0) with its corner rounded. For t ≥ −b/4 it is written as

    ψ(t) ≈ Re Σ_j c_j / (t − z_j),

so that ψ(W) is a sum of resolvents. The map u = (t − ε²/b) / (t + b) takes that half-line into
[−⅓, 1) and the branch points ±iε to ±iε/b, where Zolotarev's best approximation to the square root
applies (Hale, Higham and Trefethen, 2008, method 3). Its poles come back on an arc around the
negative axis, and its polynomial part is dropped. The error is then a multiple of b, however
large the positive eigenvalues are, and the number of poles grows as log(b/ε) log(1/error).
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._support.types import TINY, Array

REACH = 4
"""b is at least this many times the depth of the lowest eigenvalue, and ε."""

_TOP = 2.0  # u ends at 1, where the dropped polynomial takes derivatives of the error


class Contour(NamedTuple):
    """The sum differs from ψ by at most `error`, and its slope from ψ′ by at most `slope_error`.

    The middle pole of each three, at thrice its weight, is a rule with a third of the digits.
    """

    poles: Array
    weights: Array
    error: float
    slope_error: float


def positive_side(values: Array, mu: Array | float) -> Array:
    """φ(t) = t + ψ(t) = ψ(−t) for ε² = 4μ, without cancellation."""
    larger = (np.abs(values) + np.sqrt(values**2 + 4 * mu)) / 2
    return np.asarray(np.where(values > 0, larger, mu / larger))


def divided_differences(values: Array, mu: float) -> Array:
    """Those of φ between the values on the last axis; for μ = 0, those of max(t, 0)."""
    phi = positive_side(values, mu) if mu else np.maximum(values, 0.0)
    r = np.sqrt(values**2 + 4 * mu) if mu else np.abs(values) + TINY
    return np.asarray((phi[..., None, :] + phi[..., None]) / (r[..., None, :] + r[..., None]))


def contour(epsilon: float, b: float, error: float) -> Contour:
    """Poles for an error of about `error` times b, or as near as rounding allows."""
    poles, weights, found, slope_error = _unit_contour(epsilon / b, error)
    return Contour(b * poles, b * b * weights, b * found, slope_error)


@lru_cache(maxsize=16)
def _unit_contour(epsilon: float, error: float) -> Contour:
    """For b = 1. The errors are then measured, at several points on each of their ripples."""
    count = 3 * int(np.log(4 * _TOP / epsilon) * np.log(30 / error) / np.pi**2 / 3 + 1.2)
    nodes, weights = _zolotarev(np.longdouble(epsilon), count)
    u = 1j * np.hypot(nodes, epsilon)
    poles = (epsilon**2 + u) / (1 - u)
    weights = -weights * nodes**2 * (poles + 1) ** 3 / (2 * u * (1 + epsilon**2) ** 1.5)
    poles, weights = poles.astype(complex), weights.astype(complex)

    first, last = np.arcsinh(np.array([-1 / REACH, 1e4]) / epsilon)
    t = epsilon * np.sinh(np.arange(first, last, 0.04))
    exact, inverses = positive_side(-t, epsilon**2 / 4), 1 / (t[:, None] - poles)
    errors = (
        (inverses @ weights).real - exact,
        (inverses**2 @ weights).real - exact / np.hypot(t, epsilon),
    )
    return Contour(poles, weights, *(1.2 * float(np.abs(one).max()) for one in errors))


def _zolotarev(least: np.longdouble, count: int) -> tuple[Array, Array]:
    """t and w with 1/√x ≈ Σ w / (x + t²), for √x from `least` to `_TOP`.

    The nodes are Jacobi's sc at midpoints. It comes from Landen's recurrence in the small
    complementary modulus, which SciPy's `ellipj` would round away. Its large arguments cost two
    digits, which extended precision makes up for where there is any.
    """
    moduli = [least / _TOP]
    for _ in range(5):
        moduli.append((moduli[-1] / (1 + np.sqrt(1 - moduli[-1] ** 2))) ** 2)
    k, mean, geometric, pi = moduli[0], np.longdouble(1), moduli[0], np.arccos(np.longdouble(-1))
    for _ in range(12):
        mean, geometric = (mean + geometric) / 2, np.sqrt(mean * geometric)
    step = pi / (2 * mean * count)
    sc = np.sinh((np.arange(count) + 0.5) * step / np.prod(1 + np.array(moduli[1:])))
    for modulus in moduli[:0:-1]:
        sc = (1 + modulus) * sc / (1 - modulus * sc**2)
    return least * sc, 2 / pi * step * least * np.sqrt((1 + sc**2) * (1 + (k * sc) ** 2))
