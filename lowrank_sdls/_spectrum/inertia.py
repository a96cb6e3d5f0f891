"""Exact counts of negative eigenvalues, by Sylvester's law of inertia.

Diagonal plus low rank is congruent to a matrix of the size of its low-rank part. A sparse
factorisation brings sparse plus low rank to that form.
"""

import numpy as np
from scipy.linalg.lapack import dsytrf

from .._operators import Operator, Split
from .._operators.parts import SparseParts
from .._support.fill import Ordering
from .._support.limits import FORMABLE, MOST_FACTORS
from .._support.linalg import column_norms
from .._support.types import EPS, TINY, Array


def countable(operator: Operator, tau: float) -> Split | None:
    """The operator as a diagonal above −tau plus few enough factors for an inertia count."""
    split = operator.split()
    if split is None:
        return None
    split = split.without_negatives(tau / 2)
    return split if split.columns.count <= min(max(operator.n // 2, 50), MOST_FACTORS) else None


def factorable(
    operator: Operator, tau: float, memory: float, spent: float = 0
) -> tuple[SparseParts, Ordering] | None:
    """The parts and an order, if the operator is sparse plus low rank with little fill, and the
    rounding of a factorisation is well below tau. The more products have been `spent`, the more
    fill is worth it."""
    parts = SparseParts.of(operator) if operator.n > FORMABLE else None
    if parts is None or not memory or (ordering := parts.sparse.ordering(spent)) is None:
        return None
    rounding = EPS * (parts.sparse.largest_row_sum + np.abs(parts.rest.diagonal).max())
    fits = 8 * ordering.nbytes <= memory  # a preconditioner keeps several
    return (parts, ordering) if fits and tau > 100 * rounding else None


def negative_inertia(split: Split, tau: float, overlooked: float = 0.0) -> Array | None:
    """One column c for each negative eigenvalue of E + BCBᵀ, where E = D + τ.

    The vectors E⁻¹Bc span a negative subspace. None means that rounding could hide one, and
    that it exceeds `overlooked` as a share of E.
    With K = BᵀE⁻¹B = HHᵀ, the matrix is congruent to I + HᵀCH padded by an identity.
    """
    shifted = split.diagonal + tau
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
    if np.any(~negative & (1 + values < rounding) & (rounding > overlooked)):
        return None
    return np.asarray(weighted[:, negative])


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


def count_by_factorising(array: Array) -> int:
    """The negative eigenvalues of a symmetric array, which is overwritten, from its LDLᵀ.

    Bunch and Kaufman's pivots of size two each have one eigenvalue of either sign.
    """
    factors, pivots, _ = dsytrf(array.T, lower=1, lwork=64 * len(array), overwrite_a=1)
    return int(np.count_nonzero(factors.diagonal()[pivots > 0] < 0) + np.sum(pivots < 0) // 2)
