"""Solves, determinants and square roots of an operator that has no factorisation."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from numpy.linalg import LinAlgError

from ..._operators import Diag, Operator, add
from ..._spectrum.chebyshev import Interval, at_nodes, interpolant, polynomial_times
from ..._spectrum.estimates import rough_diagonal
from ..._spectrum.krylov import conjugate_gradients
from ..._spectrum.lanczos import extreme_eigenvalues, lanczos_runs
from ..._support.linalg import column_dots, column_norms
from ..._support.threads import own_threads
from ..._support.types import EPS, TINY, Array
from ..reading.labels import Labels
from ..reading.space import Space
from .labelled import LabelledOperator
from .roots import NOT_PSD, PSD_SLACK, SINGULAR

_BATCH, _MOST_RUNS, _MOST_STEPS = 16, 20_000, 2560  # of Lanczos, for a determinant


def estimate_logdet(operator: Operator, rtol: float) -> float:
    """On X scaled to unit variances."""
    if (variances := rough_diagonal(operator, np.random.default_rng(1))).min() <= 0:
        raise LinAlgError(SINGULAR)
    scaled = operator.congruent(sp.diags_array(variances**-0.5))
    return estimate_log_trace(scaled, float(np.log(variances).sum()), rtol)


@own_threads()
def estimate_log_trace(
    A: Operator,
    known: float,
    rtol: float,
    function: Callable[[Array], Array] = np.asarray,
    basis: Array | None = None,
    steps: int = 20,
) -> float:
    """known + tr log function(A), off the span of any `basis`, by stochastic Lanczos quadrature
    (Ubaru, Chen and Saad, 2017).

    The runs are lengthened until that changes the estimate by under a quarter of the tolerance,
    and repeated until three standard errors fit in the rest.
    """
    rng, n = np.random.default_rng(0), A.n - (0 if basis is None else basis.shape[1])
    steps, samples = min(max(steps, 20), n), np.empty(0)
    while True:
        runs = lanczos_runs(A, rng, steps, float, _BATCH, basis)
        short, full = (
            known + n * np.array([_log_quadrature(a[:k], b[: k - 1], function) for a, b in runs])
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


def _log_quadrature(diagonal: Array, beside: Array, function: Callable[[Array], Array]) -> float:
    nodes, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
    if (nodes := function(nodes)).min() <= 64 * EPS * nodes.max():
        raise LinAlgError(NOT_PSD if nodes.min() < -PSD_SLACK else SINGULAR)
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


def preconditioned_solve(
    X: Operator, rough: Callable[[Array], Array], block: Array, rtol: float, steps: int
) -> tuple[Array, float]:
    """Conjugate gradients with a `rough` inverse, and the worst relative residual they leave."""
    sizes, residual = column_norms(block) + TINY, np.array(block, float)
    solution, direction, square = 0 * residual, 0 * residual, np.ones(block.shape[1])
    for _ in range(steps):
        if np.all(column_norms(residual) <= rtol * sizes / 2):
            break
        descent = rough(residual)
        square, before = column_dots(residual, descent), square
        direction = descent + square / (before + TINY) * direction
        product = X.matmat(direction)
        length = square / (column_dots(direction, product) + TINY)
        solution, residual = solution + length * direction, residual - length * product
    return solution, float(np.max(column_norms(X.matmat(solution) - block) / sizes, initial=0.0))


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
        unit = Interval(0.0, 1.0)
        self._coefficients = interpolant(np.sqrt(unit.nodes(degree)))
        fine = at_nodes(self._coefficients, 8 * degree)
        return float(np.abs(fine**2 - unit.nodes(8 * degree)).max())

    def _matmat(self, block: Array) -> Array:
        interval, coefficients = Interval(0.0, self._top), np.sqrt(self._top) * self._coefficients
        return polynomial_times(self._operator, interval, coefficients, np.asarray(block, float))

    def _adjoint(self) -> "PolynomialRoot":
        return self

    _transpose = _adjoint
