"""Explicit factors for an operator of low numerical rank, from its products."""

import numpy as np

from .._support.eigen import eigh
from .._support.linalg import chunks, column_norms
from .._support.memory import require
from .._support.orthonormal import orthonormalize
from .._support.types import Array
from .base import Operator

_FIRST_BLOCK, _BLOCK = 8, 128  # random vectors at a time; the blocks double from one to the other


def product_rounding(operator: Operator, rng: np.random.Generator) -> float:
    """The error in a product with a Gaussian vector, seen as a failure to be linear."""
    u, v = rng.standard_normal((2, operator.n, 4))
    first, second, both = np.hsplit(operator.matmat(np.hstack([u, v, u + v])), 3)
    return float(column_norms(first + second - both).max())


class RankTooHigh(Exception):
    pass


def eigenpairs_above(
    operator: Operator, level: float, memory: float, remedy: str = "", most: float = np.inf
) -> tuple[Array, Array]:
    """Orthonormal F and weights w, with F diag(w) Fᵀ within about `level` of the operator.

    The basis grows until random products lie in it (Halko, Martinsson and Tropp, 2011), as far as
    their rounding can tell. The operator is then projected on it, and eigenvalues under `level`
    are dropped. Raises `RankTooHigh` if the basis outgrows `most`.
    """
    n, rng = operator.n, np.random.default_rng(0)
    enough = max(level, 30 * product_rounding(operator, rng))
    blocks: list[Array] = []

    def inside(block: Array) -> Array:
        return sum((known @ (known.T @ block) for known in blocks), np.zeros(block.shape))

    size = 0
    while size < n:
        width = min(max(_FIRST_BLOCK, size), _BLOCK, n - size)
        require(16.0 * n * (size + 4 * width), memory, "Writing a matrix out in factors", remedy)
        sample = operator.matmat(rng.standard_normal((n, width)))
        sample -= inside(sample)
        if column_norms(sample).max() <= enough:
            break
        if not (new := orthonormalize(sample, inside)).size:
            break
        blocks.append(new)
        if (size := size + new.shape[1]) > most:
            raise RankTooHigh
    edges = np.cumsum([0, *(block.shape[1] for block in blocks)])
    projected = np.zeros((size, size))
    for j, block in enumerate(blocks):
        product = operator.matmat(block)
        for i, other in enumerate(blocks[: j + 1]):
            projected[edges[j] : edges[j + 1], edges[i] : edges[i + 1]] = product.T @ other
    weights, rotation = eigh(np.tril(projected) + np.tril(projected, -1).T)
    kept = np.abs(weights) > level
    factors, rotation = np.empty((n, kept.sum())), rotation[:, kept]
    for part in chunks(n, size):
        factors[part] = (
            np.hstack([np.empty((part.stop - part.start, 0)), *(b[part] for b in blocks)])
            @ rotation
        )
    return factors, weights[kept]


def distance(first: Operator, second: Operator) -> float:
    """An estimate of ‖first − second‖₂ from below, by a few steps of subspace iteration."""
    block = np.random.default_rng(1).standard_normal((first.n, min(first.n, 16)))
    for _ in range(4):
        block = np.linalg.qr(block).Q
        block = first.matmat(block) - second.matmat(block)
    return float(np.linalg.norm(block, 2))
