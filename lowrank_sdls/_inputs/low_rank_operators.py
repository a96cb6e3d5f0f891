"""The matrix of a `Linear` constraint, given as an operator: its factors, from products."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._dual.constraints import Terms
from .._operators import Operator
from .._operators.sketch import RankTooHigh, eigenpairs_above, product_rounding
from .._support.linalg import column_dots
from .._support.memory import current_limit
from .._support.types import Array
from .matrices.matrix import StructuredMatrix
from .reading.labels import row_labels
from .reading.space import Space
from .reading.symmetry import read_operator

MOST_RANK = 500  # each factor is a constraint vector, and their cost grows as the square
_NEGLIGIBLE = 1e-14  # of the Frobenius norm


def factored_terms(value: Any, space: Space, name: str) -> Terms:
    """One constraint, as a weighted sum of the variances along the operator's eigenvectors."""
    if tuple(value.shape) != (space.n, space.n):
        raise ValueError(f"{name} has shape {value.shape}; expected {(space.n, space.n)}")
    value = getattr(value, "_matrix", value)  # if it came from `aspylops`
    if isinstance(value, StructuredMatrix):
        operator = value._operator
    else:
        operator = read_operator(value, "average", name)[0]
    try:
        vectors, weights = _eigenpairs(operator)
    except RankTooHigh:
        raise ValueError(
            f"{name} is not of low rank: an operator or model may have rank {MOST_RANK} at most. "
            "If its entries are at hand, pass them as an array or a sparse array. For the identity "
            "there is Trace."
        ) from None
    if (labels := row_labels(value)) is not None:
        vectors = vectors[space.order(labels, name)]
    index, frame = np.arange(weights.size), np.pad(vectors, ((0, space.height - space.n), (0, 0)))
    return Terms(space.n, frame, index, index, sp.csr_array(weights[None]))


def _eigenpairs(operator: Operator) -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    once = operator.matmat(rng.standard_normal((operator.n, 8)))
    if not (size := float(np.sqrt(np.mean(column_dots(once, once))))):
        return once[:, :0], np.empty(0)
    # (Σλ²)²/Σλ⁴ is at most the rank, which exposes a flat spectrum in a few products.
    twice = operator.matmat(once / size) / size
    if 8 * MOST_RANK * np.mean(column_dots(twice, twice)) < 1:
        raise RankTooHigh
    level = max(_NEGLIGIBLE * size, 3 * product_rounding(operator, rng))
    remedy = "Give this constraint by its factors, as LowRank, or raise max_memory."
    return eigenpairs_above(operator, level, current_limit(), remedy, MOST_RANK)
