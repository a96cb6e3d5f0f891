"""Sparse LDLᵀ, by SuperLU with its pivots held to the diagonal."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from .._support.types import Matrix
from .fill import Ordering, for_superlu


def factorised(matrix: Matrix, ordering: Ordering) -> Any:
    """SuperLU's factors of the reordered matrix, or None if a pivot was zero."""
    matrix = for_superlu(matrix[ordering.order][:, ordering.order])
    try:
        factors = splu(matrix, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    return factors if np.array_equal(factors.perm_r, factors.perm_c) else None


def is_definite(matrix: Matrix, ordering: Ordering) -> bool:
    """With positive pivots this is Cholesky's method, and as stable."""
    factors = factorised(matrix, ordering)
    return factors is not None and bool(np.all(factors.U.diagonal() > 0))
