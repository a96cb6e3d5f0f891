"""Solves, determinants and square roots of an operator that has no factorisation."""

import numpy as np
import scipy.sparse as sp
from numpy.linalg import LinAlgError
from scipy.linalg import eigh_tridiagonal

from ..._operators import Diag, Operator, add
from ..._spectrum.estimates import rough_diagonal
from ..._spectrum.krylov import conjugate_gradients
from ..._spectrum.lanczos import extreme_eigenvalues, lanczos_runs
from ..._support.linalg import column_norms
from ..._support.threads import own_threads
from ..._support.types import EPS, Array
from ..reading.labels import Labels
from ..reading.space import Space
from .labelled import LabelledOperator
from .roots import NOT_PSD, PSD_SLACK, SINGULAR

_BATCH, _MOST_RUNS, _MOST_STEPS = 16, 20_000, 2560  # of Lanczos, for a determinant


@own_threads()
def estimate_logdet(operator: Operator, rtol: float) -> float:
    """Stochastic Lanczos quadrature (Ubaru, Chen and Saad, 2017), on X scaled to unit variances.

    The runs are lengthened until that changes the estimate by under a quarter of the tolerance,
    and repeated until three standard errors fit in the rest.
    """
    rng, n = np.random.default_rng(0), operator.n
    if (variances := rough_diagonal(operator, rng)).min() <= 0:
        raise LinAlgError(SINGULAR)
    scaled, known = operator.congruent(sp.diags_array(variances**-0.5)), np.log(variances).sum()
    steps, samples = min(20, n), np.empty(0)
    while True:
        runs = lanczos_runs(scaled, rng, steps, float, _BATCH)
        short, full = (
            known + n * np.array([_log_quadrature(a[:k], b[: k - 1]) for a, b in runs])
            for k in ((steps + 1) // 2, steps)
        )
        allowed = rtol * abs(np.append(samples, full).mean())
        if not samples.size and abs(np.mean(short - full)) > allowed / 4:
            if (steps := 2 * steps) > _MOST_STEPS:
                raise LinAlgError(f"Lanczos did not settle in {_MOST_STEPS:,} steps. {SINGULAR}")
            continue
        steps = steps if samples.size else (steps + 1) // 2  # which has proved long enough
        samples = np.append(samples, full)
        error = 4 * samples.std(ddof=1)  # that of one run, over the share of the tolerance
        if error <= allowed * np.sqrt(samples.size):
            return float(samples.mean())
        if error > allowed * np.sqrt(_MOST_RUNS):
            enough = 2 * error / np.sqrt(_MOST_RUNS) / abs(samples.mean())
            raise ValueError(
                f"logdet(rtol={rtol:g}) would take more than {_MOST_RUNS:,} runs of Lanczos. "
                f"Ask for rtol={enough:.1e} or more."
            )


def _log_quadrature(diagonal: Array, beside: Array) -> float:
    nodes, vectors = eigh_tridiagonal(diagonal, beside, lapack_driver="stev")  # stemr can fail
    if nodes[0] <= 64 * EPS * nodes[-1]:
        raise LinAlgError(NOT_PSD if nodes[0] < -PSD_SLACK else SINGULAR)
    return float(vectors[0] ** 2 @ np.log(nodes))


def iterative_solve(operator: Operator, block: Array, rtol: float) -> Array:
    """Conjugate gradients, to a true residual of rtol times each right-hand side."""
    size, steps = column_norms(block), min(20 * operator.n, 20_000)
    shifts = np.zeros(block.shape[1])
    solved = conjugate_gradients(operator, block, shifts, rtol * size / 2, steps)
    residual = column_norms(operator.matmat(solved.columns) - block)
    if solved.indefinite.any() or np.any(residual > rtol * size):
        raise LinAlgError(f"Conjugate gradients did not reach rtol = {rtol:g}. {SINGULAR}")
    return solved.columns


class PolynomialRoot(LabelledOperator):
    """p(X) for a Chebyshev polynomial p, with ‖p(X)² − X‖₂ ≤ rtol ‖X‖₂.

    A product takes about 1/√rtol products with X, which holds for a singular X too. If X
    is PSD only to a tolerance, it is shifted by its least eigenvalue first.
    """

    def __init__(self, operator: Operator, rtol: float, valid: bool, labels: Labels) -> None:
        super().__init__(Space(operator.n, labels))
        degree = 16
        while self._fit(degree) > rtol / 1.1:
            degree += degree // 4
        # The polynomial explodes outside its interval. A Lanczos run twice as long finds any
        # eigenvalue far enough out for that.
        least, greatest = extreme_eigenvalues(operator, np.random.default_rng(0), 2 * degree + 80)
        if not valid and least < -max(rtol, PSD_SLACK) * greatest:
            raise LinAlgError(NOT_PSD)
        shift = 1.05 * max(-least, 0.0)
        self._operator = add(operator, Diag(np.full(operator.n, shift)))
        self._top = 1.05 * (greatest + shift) or 1.0

    def _fit(self, degree: int) -> float:
        """Interpolate √t on [0, 1]; return the worst error of its square on a finer grid."""

        from scipy.fft import dct  # kept off the package's import time

        def nodes(count: int) -> Array:
            return np.asarray((1 + np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2)

        self._coefficients = dct(np.sqrt(nodes(degree))) / (2 * degree)
        fine = dct(self._coefficients, type=3, n=8 * degree)
        return float(np.abs(fine**2 - nodes(8 * degree)).max())

    def _matmat(self, block: Array) -> Array:
        def mapped(vectors: Array) -> Array:
            return self._operator.matmat(vectors) * (2 / self._top) - vectors

        previous = np.asarray(block, dtype=float)
        current, out = mapped(previous), self._coefficients[0] * previous
        for coefficient in self._coefficients[1:]:
            out += 2 * coefficient * current
            previous, current = current, 2 * mapped(current) - previous
        return np.asarray(np.sqrt(self._top) * out)

    def _adjoint(self) -> "PolynomialRoot":
        return self

    _transpose = _adjoint
