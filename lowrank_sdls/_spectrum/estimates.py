"""Cheap estimates of an operator's size: its norm, and its diagonal."""

import numpy as np

from .._operators import Operator
from .._support.eigen import is_graded
from .._support.linalg import column_dots, column_norms
from .._support.types import TINY, Array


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
