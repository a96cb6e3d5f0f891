"""Deciding whether an operator has an eigenvalue below −τ, by proof where one is cheap."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._linalg import column_norms
from .._operators import Operator, Split
from .._types import EPS, TINY, Array
from .krylov import longest_probe, probe


class Evidence(NamedTuple):
    """Why X is taken to be PSD: `level` is "proved", "probed" or "unverified"."""

    level: str
    how: str


UNVERIFIED = Evidence("unverified", "the run ended before X was checked")
BY_EIGENVALUES = Evidence("proved", "dense eigenvalues")
BY_INERTIA = Evidence("proved", "an inertia count")
_BY_PROBE = Evidence("probed", "Lanczos from a random start")
_PROBE_UNFINISHED = Evidence("unverified", "the Lanczos probe reached its limit")


def certify(
    operator: Operator, tau: float, rng: np.random.Generator, memory: float
) -> Evidence | Array:
    """Evidence that no eigenvalue is below −tau, or else directions that are."""
    n = operator.n
    split = operator.split()
    if split is not None and split.columns.count <= n // 2:
        coefficients = negative_inertia(split, tau)
        if coefficients is not None and not coefficients.size:
            return BY_INERTIA
        if coefficients is not None:
            directions = split.columns.times(coefficients) / (split.diagonal + tau)[:, None]
            return np.asarray(directions / column_norms(directions))
    fits = operator.storage == "dense" and 16 * n**2 <= memory
    if fits and _has_cholesky(operator, tau):
        return Evidence("proved", "a Cholesky factorisation")
    directions, clear = probe(operator, tau, rng, 1, longest_probe(n))
    if directions.size:
        return directions
    return _BY_PROBE if clear else _PROBE_UNFINISHED


def negative_inertia(split: Split, tau: float) -> Array | None:
    """One column c for each negative eigenvalue of E + BCBᵀ, where E = D + τ.

    The vectors E⁻¹Bc span a negative subspace. None means that rounding could hide one.
    With K = BᵀE⁻¹B = HHᵀ, the matrix is congruent to I + HᵀCH padded by an identity.
    """
    shifted = split.diagonal + tau
    if shifted.min() <= 0:
        return None
    columns = split.columns
    gram = columns.gram(1 / shifted)
    size = np.sqrt(np.maximum(gram.diagonal(), TINY))
    squares, rotation = np.linalg.eigh(gram / size / size[:, None])
    half = size[:, None] * rotation * np.sqrt(np.maximum(squares, 0.0))
    weighted = split.core @ half
    values, vectors = np.linalg.eigh(half.T @ weighted)
    weighted = weighted @ vectors
    # To first order, an error δK moves an eigenvalue μ by cᵀ δK c / μ, with c the column here.
    moved = column_norms(size[:, None] * weighted) ** 2 / np.maximum(np.abs(values), 1.0)
    rounding = 8 * EPS * (squares.max(initial=1.0) * moved + np.abs(values).max(initial=1.0))
    negative = 1 + values < -rounding
    if np.any(~negative & (1 + values < rounding)):
        return None
    return np.asarray(weighted[:, negative])


def _has_cholesky(operator: Operator, tau: float) -> bool:
    array = operator.assembled()
    array[np.diag_indices(operator.n)] += tau
    return bool(scipy.linalg.lapack.dpotrf(array.T, lower=1, overwrite_a=1, clean=0)[1] == 0)
