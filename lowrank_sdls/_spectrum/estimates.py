"""Cheap estimates of a spectrum: its extent, and how much of it is negative."""

from collections import deque
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal
from scipy.linalg.lapack import dsytrf

from .._operators import Operator, Split
from .._support.eigen import is_graded
from .._support.linalg import column_dots, column_norms
from .._support.types import TINY, Array
from .lanczos import lanczos_runs, lanczos_steps
from .recurrences import PlainBlock


def spectral_norm(operator: Operator, rng: np.random.Generator) -> float:
    """‖A‖₂ from below, usually within a factor of two."""
    vector = rng.standard_normal((operator.n, 1))
    for _ in range(4):
        vector = operator.matmat(vector / max(float(np.linalg.norm(vector)), TINY))
    return float(np.linalg.norm(vector))


def rough_diagonal(operator: Operator, rng: np.random.Generator) -> Array:
    """The diagonal; for a large black box, an estimate of its sum (Hutchinson), shared out.

    Tolerances are taken from it, so the estimate leans towards zero by two standard errors.
    """
    if not operator.is_black_box or operator.n <= 64:
        return operator.diagonal()
    traces, squares = np.empty(0), np.zeros(operator.n)
    for _ in range(4):
        signs = rng.choice([-1.0, 1.0], (operator.n, 8))
        product = operator.matmat(signs)
        traces = np.append(traces, column_dots(signs, product))
        squares += column_dots(product.T, product.T)
    total = max(traces.mean() - 2 * traces.std() / np.sqrt(traces.size), traces.mean() / 2)
    shares = _equilibration(operator, rng) if is_graded(squares) else np.ones(operator.n)
    return np.asarray(total * shares / shares.sum())


def _equilibration(operator: Operator, rng: np.random.Generator) -> Array:
    """d for which the rows of A_ij / √(d_i d_j) have about equal norms (Bradley and Murray, 2011).

    Each pass halves the error in log d.
    """
    sizes = np.ones(operator.n)
    for _ in range(8):
        scale = 1 / np.sqrt(sizes)[:, None]
        product = scale * operator.matmat(scale * rng.standard_normal((operator.n, 8)))
        norms = column_norms(product.T)
        sizes *= np.where(norms > 0, norms / np.median(norms[norms > 0]), 1.0)
    return np.asarray(sizes * (norms > 0))


class SpectrumEstimate(NamedTuple):
    """An estimated count of negative eigenvalues, limits on it that are sure up to sampling
    error, and the least Ritz value."""

    negatives: int
    at_least: int
    at_most: int
    least: float


def estimate_spectrum(
    operator: Operator, tau: float, rng: np.random.Generator, steps: int, dtype: type = float
) -> SpectrumEstimate:
    """Count the eigenvalues below −tau by stochastic Lanczos quadrature.

    Each start gives a Gauss rule for the spectral density (Ubaru, Chen and Saad, 2017). Ritz
    values stay inside the spectrum, so a PSD operator is never reported otherwise. The nodes
    next to −tau may stand for eigenvalues on either side of it. So the estimate averages rules
    of several lengths, and the limits leave those nodes out or take them in (Chebyshev, Markov,
    Stieltjes).
    """
    n, steps = operator.n, min(steps, operator.n)
    lengths = np.linspace(0.7 * steps, steps, 6 if steps < 500 else 1).round().astype(int)
    counts, least = [], np.inf
    for alpha, beta in zip(*lanczos_runs(operator, rng, steps, dtype), strict=True):
        shares = []
        for length in (*lengths[:-1], steps):
            T = np.diag(alpha[:length]) + np.diag(beta[: length - 1], -1)
            nodes, vectors = np.linalg.eigh(T)
            weights, below = vectors[0] ** 2, int(np.count_nonzero(nodes < -tau))
            shares.append(weights[:below].sum())
        doubtful = weights * (np.abs(beta[-1] * vectors[-1]) > np.abs(nodes + tau))
        sure, most = weights[: max(below - 1, 0)].sum(), shares[-1] + doubtful[below:][:2].sum()
        counts.append((max(np.mean(shares), sure), sure, most))
        least = min(least, float(nodes[weights > 1e-30][0]))
    estimate, sure, most = (round(n * share) for share in np.mean(counts, axis=0))
    return SpectrumEstimate(max(estimate, int(least < -tau)), sure, most, least)


def extreme_eigenvalues(
    operator: Operator, rng: np.random.Generator, steps: int
) -> tuple[float, float]:
    """The least and greatest Ritz values of one run of Lanczos."""
    (alpha,), (beta,) = lanczos_runs(operator, rng, steps, float, 1)
    length = np.append(beta[:-1], 0.0).argmin() + 1
    least, greatest = (
        eigvalsh_tridiagonal(alpha[:length], beta[: length - 1], "i", (i, i))[0]
        for i in (0, length - 1)
    )
    return float(least), float(greatest)


def least_ritz_vector(operator: Operator, rng: np.random.Generator, steps: int) -> Array:
    """By two runs of Lanczos from one start, so that the basis need not be stored."""
    start = rng.standard_normal((operator.n, 1))
    start /= column_norms(start)
    alpha, beta = np.array(
        list(islice(lanczos_steps(PlainBlock(operator, None), start, 1e-12), steps))
    )[..., 0].T
    length = int(np.append(beta[:-1], 0.0).argmin()) + 1
    weights = iter(
        eigh_tridiagonal(alpha[:length], beta[: length - 1], select="i", select_range=(0, 0))[1][
            :, 0
        ]
    )
    vector = np.zeros(operator.n)

    class Summing(PlainBlock):
        def multiply(self, x: Array, out: Array) -> None:
            vector[:] += next(weights) * x[:, 0]
            super().multiply(x, out)

    deque(islice(lanczos_steps(Summing(operator, None), start, 1e-12), length), 0)
    return vector


def count_by_factorising(array: Array) -> int:
    """The negative eigenvalues of a symmetric array, which is overwritten, from its LDLᵀ.

    Bunch and Kaufman's pivots of size two each have one eigenvalue of either sign.
    """
    factors, pivots, _ = dsytrf(array.T, lower=1, lwork=64 * len(array), overwrite_a=1)
    return int(np.count_nonzero(factors.diagonal()[pivots > 0] < 0) + np.sum(pivots < 0) // 2)


def count_in_split(split: Split, tau: float) -> int:
    """The eigenvalues of diagonal plus low rank below −tau, by Haynsworth's inertia formula."""
    shifted = split.diagonal + tau
    shifted[shifted == 0] = tau
    gram = split.columns.gram(1 / shifted)
    lengths = np.sqrt(np.maximum(split.columns.gram(1 / np.abs(shifted)).diagonal(), TINY))
    values, rotation = np.linalg.eigh(split.core * lengths * lengths[:, None])
    half = rotation * np.sqrt(np.abs(values)) / lengths[:, None]
    signs = np.where(values < 0, -1.0, 1.0)
    complement = np.linalg.eigvalsh(np.diag(signs) + half.T @ gram @ half)
    return max(int(np.sum(shifted < 0)) + int(np.sum(complement > 0)) - int(np.sum(signs > 0)), 0)
